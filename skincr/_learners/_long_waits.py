"""Lower the hazard of those who have waited far longer than their covariates suggest.

Under a right model, each subject's cumulative hazard at their start is a unit
exponential. Hidden frailty, or a few who can never start, give it a heavier tail, and
the weights of those subjects explode. So beyond a knee the tail is Pareto's, as under
gamma frailty, with the variance that the training rows show.
"""

import numpy as np

from .._utils._typing import Array

_KNEE = 2.0  # one in seven waits longer
_FRAILTIES = np.geomspace(1e-3, 4, 32)
_PRIOR_MEAN = 0.5


def temper(cumulative: Array, variance: Array | float, most: float = np.inf) -> Array:
    """Give -log S, averaged over a gamma factor of mean 1 on the hazard.

    Waiting lowers that factor, until the cumulative hazard reaches `most`.
    """
    scaled = variance * np.minimum(cumulative, most)
    tempered = np.divide(np.log1p(scaled, out=scaled), variance, out=scaled)
    if most < np.inf:
        tempered += np.maximum(cumulative - most, 0) / (1 + variance * most)
    return tempered


def with_heavy_tail(cumulative: Array, frailty: float) -> Array:
    """Temper what lies beyond the knee."""
    if not frailty:
        return cumulative
    beyond = (cumulative - _KNEE).clip(0)
    return np.minimum(cumulative, _KNEE) + temper(beyond, frailty)


def fit_frailty(waited: Array, by_start: Array, weights: Array) -> float:
    """Estimate the frailty from the rows' `own_hazards`."""
    rows = np.where(np.isfinite(by_start), by_start, waited) > _KNEE
    waited, by_start, weights = waited[rows], by_start[rows], weights[rows]

    def log_likelihood(frailty: float) -> float:
        before, after = (with_heavy_tail(c, frailty) for c in (waited, by_start))
        return weights @ (np.log(-np.expm1(before - after) + 1e-300) - before)

    values = np.array([log_likelihood(frailty) for frailty in _FRAILTIES])
    # The posterior mean, which is never 0: the one long wait may well be held out.
    prior = np.exp(-_FRAILTIES / _PRIOR_MEAN) * np.gradient(_FRAILTIES)
    return float(np.average(_FRAILTIES, weights=prior * np.exp(values - values.max())))
