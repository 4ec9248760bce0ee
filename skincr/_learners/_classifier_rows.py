"""The rows from which a classifier learns a hazard."""

from typing import NamedTuple

import numpy as np

from .._cohort._past import Past
from .._utils._typing import Array, Table
from ._encoding import Encoder
from ._linear import pilot_baseline
from ._risk_sets import RiskSets

_MOMENTS_PER_START = 10
_MOST_COLUMNS_TO_ENCODE = 200


class Rows(NamedTuple):
    """Each row's spell, period and label, in the order of the spells.

    That order lets unshuffled inner splits keep a subject's rows together. In each
    period, the hazard is proportional to log(1 + `scales` × the odds of the label).
    """

    spell: Array
    period: Array
    started: Array
    scales: Array


def whole_periods(risk: RiskSets, periods: Array) -> Rows:
    """Give a row for each period at risk."""
    coarse = risk.coarsen(periods)
    spell, period = np.nonzero(coarse.at_risk().T)
    return Rows(spell, period, period == coarse.waited[spell], np.ones(periods[-1] + 1))


def sampled_moments(
    X: Table, past: Past | None, risk: RiskSets, periods: Array
) -> Rows:
    """Give the starts, and moments of waiting in proportion to the baseline hazard."""
    baseline = pilot_baseline(_features(X, past), risk)
    starts, exposure = np.flatnonzero(risk.event), risk.exposure(baseline)
    n_moments = max(_MOMENTS_PER_START * len(starts), len(exposure))
    density = n_moments / max(exposure.sum(), 1e-300)

    # Evenly along the spells laid end to end, which adds less noise than chance would.
    ends = np.cumsum(exposure)
    moments = (np.arange(n_moments if ends[-1] else 0) + 0.5) / density
    waiting = np.searchsorted(ends, moments)
    accrued = np.append(0, np.cumsum(baseline))
    reached = accrued[risk.waited[waiting]] - (ends[waiting] - moments)
    time = (np.searchsorted(accrued, reached) - 1).clip(0, len(periods) - 1)

    spell = np.append(waiting, starts)
    period = periods[np.append(time, risk.waited[starts])]
    order = np.argsort(spell, kind="stable")
    # Odds of a start against moments, times the moments per time, are the odds of
    # starting at that time. At exact times they are the hazard itself, as with scale 0.
    counts = risk.sum_treated(risk.weights)
    typical = np.bincount(periods, counts * baseline * ~risk.is_exact)
    scales = (density * typical / np.bincount(periods, counts)).clip(1e-9)
    return Rows(spell[order], period[order], order >= len(waiting), scales)


def _features(X: Table, past: Past | None) -> Array:
    """Encode X if we can: what suits a classifier may be free text, or very wide."""
    nothing = np.empty((0, X.shape[0]))
    if X.shape[1] > _MOST_COLUMNS_TO_ENCODE:
        return nothing
    try:
        return Encoder().fit_transform(X, past)
    except (TypeError, ValueError):
        return nothing
