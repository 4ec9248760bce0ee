"""Linear proportional hazards, exact for tied times, and the case of no covariates."""

from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np

from .._formulas.features import FeatureMatrix
from .._model.past import Past
from .._pickles import recorded
from .._utils.parallel import single_threaded
from .._utils.settings import is_number
from .._utils.typing import Array, Table
from . import constants
from .base import Baseline, StepHazardLearner, safe_exp
from .encoding import Encoder
from .risk_sets import RiskSets, log_chance_of_treatment, treatment_derivatives


@recorded("ProportionalHazard")
class ProportionalHazard(StepHazardLearner):
    """Linear proportional hazards for grouped time.

    This is complementary log-log regression with an intercept per treatment time,
    which tends to Cox's model as ties vanish. It takes weights, text, categories,
    missing values and redundant columns.

    Parameters
    ----------
    alpha : float, default=0.001
        Ridge penalty on the coefficients of the standardised covariates. The
        default only keeps them finite.

    Attributes
    ----------
    unique_times_ : ndarray
        The distinct treatment times seen in `fit`.

    Examples
    --------
    >>> from skincr.datasets import make_cohort
    >>> from skincr.learners import ProportionalHazard
    >>> X, y = make_cohort(500, random_state=0)
    >>> model = ProportionalHazard().fit(X, y)
    >>> model.predict_cumulative_hazard(X, [0.5, 1, 2]).shape
    (500, 3)
    """

    def __init__(self, *, alpha: float = 1e-3) -> None:
        self.alpha = alpha

    @single_threaded
    def _fit(self, X: Table, risk: RiskSets) -> Baseline:
        if not (is_number(self.alpha) and 0 <= self.alpha < np.inf):
            raise ValueError(f"alpha must be a number from 0 up, got {self.alpha!r}.")
        self._encoder = Encoder()
        features = self._encoder.fit_transform(X, self._past)[:]
        self._coef, increments = fit_linear(features, risk, max(self.alpha, 1e-8))
        return Baseline(increments, risk.periods(1))

    def _predict(self, X: Table, baseline: Array) -> Array:
        return baseline * safe_exp(self._coef @ self._encoder.transform(X))


@recorded("KaplanMeierHazard")
class KaplanMeierHazard(StepHazardLearner):
    """Minus the log of the Kaplan–Meier curve, the same for every subject.

    Right when treatment times do not depend on the covariates. If everyone left is
    treated at the last time, the chance of that is taken as 0.99. On rows with an
    ``entry``, a time without a tie takes the Nelson–Aalen step instead.

    Attributes
    ----------
    unique_times_ : ndarray
        The distinct treatment times seen in `fit`.

    Examples
    --------
    >>> import numpy as np
    >>> from skincr import make_target
    >>> from skincr.learners import KaplanMeierHazard
    >>> y = make_target([1, 2, 5, 5], [0, 0, 0, 0], horizon=5)
    >>> model = KaplanMeierHazard().fit(None, y)
    >>> np.exp(-model.predict_cumulative_hazard(None, [0, 1, 2])).round(2)
    array([[1.  , 0.75, 0.5 ]])
    """

    def _fit(self, X: Table, risk: RiskSets) -> Baseline:
        return Baseline(risk.crude_increments(), risk.periods(1))

    def _predict(self, X: Table, baseline: Array) -> Array:
        return np.tile(baseline, X.shape[0])


class Pilot(NamedTuple):
    """A rough linear fit, by which to measure the rows' time at risk.

    The crude hazard would not do: it also follows who is at risk, as when everybody
    has just had a visit, and would credit time with the covariates' effects. Each
    row's factor `on_clocks` is that of its time since a visit or a record.
    """

    baseline: Array
    on_clocks: Array

    @classmethod
    def of(cls, X: Table, past: Past | None, risk: RiskSets) -> Self:
        """Use X if we can: what suits another learner may be free text, or wide."""
        features = FeatureMatrix.of(np.empty((0, X.shape[0])))
        is_clock = np.empty(0, bool)
        if X.shape[1] <= constants.MOST_COLUMNS_TO_ENCODE:
            with suppress(TypeError, ValueError):
                encoder = Encoder()
                features, is_clock = encoder.fit_transform(X, past), encoder.is_clock
        coef, baseline = fit_pilot(features, risk)
        return cls(baseline, safe_exp(coef[is_clock] @ features[is_clock]))


def fit_pilot(features: FeatureMatrix, risk: RiskSets) -> tuple[Array, Array]:
    """Give a pilot's coefficients, and the increments of its baseline."""
    rows, sample = risk.sample(constants.EVENTS_IN_PILOT, 3 * constants.EVENTS_IN_PILOT)
    some = features.take(rows)
    chosen = np.arange(len(features))
    if len(features) > constants.MOST_IN_PILOT:
        expected = sample.time_at_risk(sample.crude_increments())
        promise = np.abs(some @ (sample.weights * (sample.event - expected)))
        chosen = np.argsort(-promise, kind="stable")[: constants.MOST_IN_PILOT]
    coef = np.zeros(len(features))
    coef[chosen] = fit_linear(some[chosen], sample, alpha=1.0, tolerance=1.0)[0]
    # A row that the sample lacked may be far out. Sums of rows that come and go would
    # then lose all the others to rounding.
    predictor = coef @ features
    highest = predictor[rows][sample.event].max() + constants.MOST_BEYOND_PILOT
    relative = safe_exp(np.minimum(predictor, highest))
    waiting = risk.sum_waiting(risk.weights * relative)
    return coef, risk.fit_increments(relative, waiting)


def fit_linear(
    features: Array, risk: RiskSets, alpha: float, tolerance: float = 1e-4
) -> tuple[Array, Array]:
    """Give the coefficients under a ridge penalty, and the baseline's increments."""
    coef = np.zeros(len(features))
    value, increments = _profile(features, risk, alpha, coef)
    for _ in range(100):
        step, gain = _newton_step(features, risk, alpha, coef, increments)
        for _ in range(30):
            new_value, new_increments = _profile(features, risk, alpha, coef + step)
            if new_value >= value - 1e-9 * abs(value):
                coef, value, increments = coef + step, new_value, new_increments
                break
            step /= 2
        if gain < tolerance:  # the next gain would be about its square
            break
    return coef, increments


def _profile(
    features: Array, risk: RiskSets, alpha: float, coef: Array
) -> tuple[float, Array]:
    """Give the penalised log-likelihood at the best baseline, and that baseline."""
    relative = safe_exp(coef @ features)
    waiting = risk.sum_waiting(risk.weights * relative)
    increments = risk.fit_increments(relative, waiting)
    own = risk.at_next_time(increments) * relative
    log_chance = log_chance_of_treatment(own + (own == 0), risk.ends_exactly)
    treated = (risk.weights * risk.event) @ log_chance
    return treated - increments @ waiting - alpha / 2 * coef @ coef, increments


def _newton_step(
    features: Array, risk: RiskSets, alpha: float, coef: Array, increments: Array
) -> tuple[Array, float]:
    """Give the step on the profile likelihood, and twice its expected gain."""
    relative = safe_exp(coef @ features)
    own = risk.at_next_time(increments) * relative
    # A last time at which everyone is treated has increment 0, and says nothing.
    informative = risk.weights * (risk.event & (own > 0))
    derivatives = treatment_derivatives(own, risk.ends_exactly)
    score, curvature = (informative * d for d in derivatives)
    hazard = risk.weights * relative
    expected = hazard * risk.time_at_risk(increments)

    def with_baseline(values: Array) -> Array:
        treated = risk.sum_treated(curvature * values)
        return treated + increments * risk.sum_waiting(hazard * values)

    diagonal = with_baseline(np.ones(len(own)))
    cross = np.array([with_baseline(feature) for feature in features])
    cross = cross.reshape(len(features), len(diagonal))
    hessian = (features * (curvature + expected)) @ features.T
    # At a time with increment 0, the diagonal and the cross terms are both 0.
    hessian -= (cross / np.maximum(diagonal, 1e-300)) @ cross.T
    gradient = features @ (score - expected) - alpha * coef
    step = np.linalg.solve(hessian + alpha * np.eye(len(coef)), gradient)
    return step, float(step @ gradient)
