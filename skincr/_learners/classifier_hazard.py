"""Any probabilistic classifier as a hazard model, and the rows that it learns from."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from sklearn.base import clone

from .._columns.tables import (
    append_columns,
    column_names,
    cross_with_times,
    take_rows,
)
from .._formulas.runs import ratio
from .._model.past import Past
from .._pickles import recorded
from .._utils.composites import may_offer
from .._utils.settings import MAX_BINS, check_count
from .._utils.typing import Array, Learner, Table
from . import constants
from .base import Baseline, StepHazardLearner
from .calls import fit_learner, shielded
from .proportional_hazard import Pilot
from .risk_sets import RiskSets


class ClassifierRows(NamedTuple):
    """Each example's row of y, period and label, in the order of those rows.

    That order lets unshuffled inner splits keep a subject's rows together. In each
    period, the hazard is proportional to log(1 + `scales` × the odds of the label).
    """

    row: Array
    period: Array
    started: Array
    scales: Array


def whole_periods(risk: RiskSets, periods: Array) -> ClassifierRows:
    """Give a row for each period at risk."""
    coarse = risk.coarsen(periods)
    row, period = np.nonzero(coarse.at_risk().T)
    started = period == coarse.waited[row]
    return ClassifierRows(row, period, started, scales=np.ones(periods[-1] + 1))


def sampled_moments(
    X: Table, past: Past | None, risk: RiskSets, periods: Array
) -> ClassifierRows:
    """Give the starts, and moments of waiting in proportion to the baseline hazard."""
    baseline = Pilot.of(X, past, risk).baseline
    starts = np.flatnonzero(risk.event)
    time_at_risk = risk.time_at_risk(baseline)
    n_moments = max(constants.MOMENTS_PER_START * len(starts), len(time_at_risk))
    density = n_moments / max(time_at_risk.sum(), 1e-300)  # 0 if nobody waits

    # Evenly along the rows laid end to end, which adds less noise than chance would.
    ends = np.cumsum(time_at_risk)
    moments = (np.arange(n_moments if ends[-1] else 0) + 0.5) / density
    waiting = np.searchsorted(ends, moments)
    accrued = np.append(0, np.cumsum(baseline))
    reached = accrued[risk.waited[waiting]] - (ends[waiting] - moments)
    time = (np.searchsorted(accrued, reached) - 1).clip(0, len(periods) - 1)

    row = np.append(waiting, starts)
    period = periods[np.append(time, risk.waited[starts])]
    order = np.argsort(row, kind="stable")
    # Odds of a start against moments, times the moments per time, are the odds of
    # starting at that time. At exact times they are the hazard itself, as with scale 0.
    counts = risk.sum_treated(risk.weights)
    typical = np.bincount(periods, counts * baseline * ~risk.is_exact)
    scales = (density * typical / np.bincount(periods, counts)).clip(1e-9)
    return ClassifierRows(row[order], period[order], order >= len(waiting), scales)


@recorded("ClassifierHazard")
class ClassifierHazard(StepHazardLearner):
    """A hazard from a classifier, fitted on one row per subject and period at risk.

    The classifier sees X followed by the period's number, named
    ``treatment_period`` in a data frame, and predicts treatment in that period. One
    factor per period then makes expected and observed treatments agree, so a linear
    classifier need not model time. Within a period, the hazard is spread over time
    as in the Kaplan–Meier curve.

    If rows join or leave within periods, it tells treatments from moments that are
    sampled in proportion to the time at risk, so that a short row counts as short.

    Parameters
    ----------
    classifier : estimator
        Any classifier with ``predict_proba``. Regularise it well: an overfitted
        hazard biases the effect.
    n_periods : int, default=12
        The most periods to use. They hold about equal numbers of treatments.

    Attributes
    ----------
    classifier_ : estimator
        The fitted clone of `classifier`, or None if every row was a treatment.
    unique_times_ : ndarray
        The distinct treatment times seen in `fit`.

    Examples
    --------
    >>> from sklearn.ensemble import HistGradientBoostingClassifier
    >>> from skincr.datasets import make_cohort
    >>> from skincr.learners import ClassifierHazard
    >>> X, y = make_cohort(500, design="nonlinear", random_state=0)
    >>> model = ClassifierHazard(HistGradientBoostingClassifier(max_depth=2))
    >>> model.fit(X, y).score(X, y) > 0
    True
    """

    def __init__(self, classifier: Learner, *, n_periods: int = 12) -> None:
        self.classifier = classifier
        self.n_periods = n_periods

    def _fit(self, X: Table, risk: RiskSets) -> Baseline:
        lacking = TypeError(
            f"ClassifierHazard needs predict_proba, which {self.classifier!r} "
            "lacks. Choose another, or wrap it in CalibratedClassifierCV."
        )
        if not may_offer(self.classifier, "predict_proba"):
            raise lacking
        if "treatment_period" in (column_names(X) or ()):
            raise ValueError("Rename X's column 'treatment_period': the name is taken.")
        periods = risk.periods(check_count(self.n_periods, "n_periods", 1, MAX_BINS))
        is_ragged = risk.is_ragged(periods)
        if is_ragged:
            examples = sampled_moments(X, self._past, risk, periods)
        else:
            examples = whole_periods(risk, periods)
        subject, period, started, self._scales = examples
        weights = risk.weights[subject]

        self.classifier_ = None
        table = _with_period(take_rows(X, subject), period)
        if not started.all():
            self.classifier_ = clone(self.classifier)
            given = weights if np.ptp(weights) > 0 else None
            units = subject if risk.units is None else risk.units[subject]
            fit_learner(self.classifier_, table, started.astype(int), given, units)
            if not hasattr(self.classifier_, "predict_proba"):
                raise lacking

        if is_ragged or risk.exhausted[:-1].any() or risk.is_exact.any():
            increments = risk.fit_baseline(periods, partial(self._in_period, X))
            return Baseline(increments, periods)
        predicted = self._predict_increments(table, period)
        crude = risk.crude_increments()
        factors = np.empty(periods[-1] + 1)
        for k in range(len(factors)):
            own = period == k
            factors[k] = _matching_factor(predicted[own], started[own], weights[own])
        if risk.exhausted[-1]:  # only the times before the last are left to explain
            mean = predicted[period == periods[-1]].mean()
            factors[-1] = crude[periods == periods[-1]].sum() / mean
        shares = ratio(crude, np.bincount(periods, crude)[periods])
        return Baseline(shares * factors[periods], periods)

    def _in_period(self, X: Table, period: int) -> Array:
        periods = np.full(X.shape[0], period)
        return self._predict_increments(_with_period(X, periods), periods)

    def _predict(self, X: Table, baseline: Array) -> Array:
        numbers = np.arange(baseline.shape[1])
        period, repeated = cross_with_times(X, numbers)
        increments = self._predict_increments(_with_period(repeated, period), period)
        return baseline @ increments.reshape(len(numbers), -1)

    def _predict_increments(self, table: Table, period: Array) -> Array:
        if self.classifier_ is None:
            return np.ones(table.shape[0])
        table = shielded(self.classifier_, table)
        chance = self.classifier_.predict_proba(table)[:, 1].astype(float)
        chance = chance.clip(1e-12, constants.MAX_CHANCE)
        scale = self._scales[period]
        return np.log1p(scale * chance / (1 - chance)) / scale


def _with_period(X: Table, period: Array) -> Table:
    return append_columns(X, {"treatment_period": period.astype(float)})


def _matching_factor(increments: Array, started: Array, weights: Array) -> float:
    """Scale increments so that as many treatments are expected as were observed."""
    if started.all():
        return 0.0
    observed = weights @ started

    def excess(log_factor: float) -> float:
        return weights @ -np.expm1(-np.exp(log_factor) * increments) - observed

    return float(np.exp(brentq(excess, -60, 60)))
