"""The default hazard model."""

import numpy as np

from .._pickles import recorded
from .._utils.parallel import single_threaded
from .._utils.settings import check_count
from .._utils.typing import Array, Table
from . import constants
from .additive.likelihoods import HazardLikelihood
from .additive.model import AdditiveModel, Settings
from .additive.terms import CONSTANT, Group
from .base import Baseline, StepHazardLearner, safe_exp
from .risk_sets import RiskSets

_TRENDS = [1, 2]  # the linear and the quadratic among the features of time


@recorded("SplineHazard")
class SplineHazard(StepHazardLearner):
    """A flexible hazard model that needs no tuning.

    The log hazard has linear terms, splines, products of covariates, effects that
    change with time, and steps. Each group of terms has its own penalty, chosen by
    marginal likelihood, so those that the data do not need vanish. It takes weights,
    text, categories, missing values, and unscaled or redundant columns.

    If `y` has a field ``entry``, and no row enters late, it also checks whether long
    waits are more common than the covariates explain, and lowers their hazard to fit.

    Parameters
    ----------
    n_knots : int, optional
        Knots per spline. By default 6, rising to 10 on large data.
    interactions : bool, default=True
        Whether to try products of covariates, and effects that change with time.
    max_steps : int, default=4
        The most thresholds, such as eligibility rules, to add.
    n_periods : int, default=6
        Periods of about equal numbers of treatments on which covariate effects are
        fitted. The baseline has a step at every treatment time regardless.

    Attributes
    ----------
    unique_times_ : ndarray
        The distinct treatment times seen in `fit`.

    Examples
    --------
    >>> from skincr.datasets import make_cohort
    >>> from skincr.learners import ProportionalHazard, SplineHazard
    >>> X, y = make_cohort(1000, design="nonlinear", random_state=0)
    >>> new = make_cohort(1000, design="nonlinear", random_state=1)
    >>> linear = ProportionalHazard().fit(X, y)
    >>> SplineHazard().fit(X, y).score(*new) > linear.score(*new)
    True
    """

    _wants_past = True

    def __init__(
        self,
        *,
        n_knots: int | None = None,
        interactions: bool = True,
        max_steps: int = 4,
        n_periods: int = 6,
    ) -> None:
        self.n_knots = n_knots
        self.interactions = interactions
        self.max_steps = max_steps
        self.n_periods = n_periods

    @single_threaded
    def _fit(self, X: Table, risk: RiskSets) -> Baseline:
        settings = Settings(self, X.shape[0])
        periods = risk.periods(check_count(self.n_periods, "n_periods", 1, 100))
        n_periods = periods[-1] + 1
        time_features = np.vstack([_polynomials(risk, periods), np.eye(n_periods)])
        intercepts = Group([CONSTANT], range(3, 3 + n_periods), rivals=None)
        likelihood = HazardLikelihood(time_features, risk, periods)
        trends = [_TRENDS[: n_periods - 1]] if n_periods > 1 else []
        self._model = AdditiveModel()
        blocks = self._model.fit_transform(
            X, self._past, likelihood, [intercepts], trends, settings
        )

        # The intercepts give way to a baseline with a step at every treatment time.
        varies = self._model.varies_with(_TRENDS)
        fine = risk.periods(constants.FINE_PERIODS if varies else 1)
        self._time_features = _polynomials(risk, fine)
        self._latest = time_features[:, -1]
        # A late row has not lasted from time 0, and may be brief and intense.
        self._most_waited = constants.MOST_WAITED if risk.has_entry else np.inf
        has_frailty = risk.may_enter_late and not risk.has_entry
        by_block, variances = [], []
        for features in blocks:
            by_block.append(self._model.loadings(features)[:3].copy())
            if has_frailty:
                variances.append(self._variance(features))
        loadings = np.hstack(by_block)

        def relative(period: int) -> Array:
            return safe_exp(self._time_features[:, period] @ loadings)

        increments = risk.fit_baseline(fine, relative)
        self._frailty = 0.0
        if has_frailty:
            hazards = risk.own_hazards(increments, fine, relative)
            waited, by_start = temper(hazards, np.concatenate(variances))
            self._frailty = fit_frailty(waited, by_start, risk.weights)
        return Baseline(increments, fine)

    @single_threaded
    def _predict(self, X: Table, baseline: Array) -> Array:
        features = self._model.features(X)
        relative = safe_exp(self._time_features.T @ self._model.loadings(features)[:3])
        # Weights grow as exp(hazard), so one overestimate can swamp a sample. Hence
        # survival is averaged over the uncertainty of the relative hazard, taken as
        # gamma, which tempers the hazard only where it is both high and unsure.
        variance = self._variance(features)
        cumulative = temper(baseline @ relative, variance, self._most_waited)
        return with_heavy_tail(cumulative, self._frailty)

    def _variance(self, features: Array) -> Array:
        return self._model.variance(features, self._latest).clip(1e-12, None)


def _polynomials(risk: RiskSets, periods: Array) -> Array:
    """Give a constant, a line and a parabola in the rank of each period's times.

    Ranks make the unit and the skew of time irrelevant.
    """
    counts = np.bincount(periods[risk.waited[risk.event]])
    rank = (2 * np.cumsum(counts) - counts) / counts.sum() - 1
    return np.array([np.ones(len(rank)), 3**0.5 * rank, (3 * rank**2 - 1) / 2])


def temper(cumulative: Array, variance: Array | float, most: float = np.inf) -> Array:
    """Give -log S, averaged over a gamma factor of mean 1 on the hazard.

    Waiting lowers that factor, until the cumulative hazard reaches `most`.
    """
    scaled = np.minimum(cumulative, most)
    scaled *= variance
    tempered = np.divide(np.log1p(scaled, out=scaled), variance, out=scaled)
    if cumulative.max(initial=0) > most:
        tempered += np.maximum(cumulative - most, 0) / (1 + variance * most)
    return tempered


def with_heavy_tail(cumulative: Array, frailty: float) -> Array:
    """Temper what lies beyond the knee."""
    if not frailty:
        return cumulative
    beyond = (cumulative - constants.KNEE).clip(0)
    return np.minimum(cumulative, constants.KNEE) + temper(beyond, frailty)


def fit_frailty(waited: Array, by_start: Array, weights: Array) -> float:
    """Estimate the frailty from the rows' `own_hazards`."""
    rows = np.where(np.isfinite(by_start), by_start, waited) > constants.KNEE
    waited, by_start, weights = waited[rows], by_start[rows], weights[rows]

    def log_likelihood(frailty: float) -> float:
        before, after = (with_heavy_tail(c, frailty) for c in (waited, by_start))
        # A start with chance 0 would rule out every frailty alike.
        return weights @ (np.log(-np.expm1(before - after) + 1e-300) - before)

    frailties = constants.FRAILTIES
    values = np.array([log_likelihood(frailty) for frailty in frailties])
    # The posterior mean, which is never 0: the one long wait may well be held out.
    prior = np.exp(-frailties / constants.FRAILTY_PRIOR_MEAN) * np.gradient(frailties)
    return float(np.average(frailties, weights=prior * np.exp(values - values.max())))
