"""Linear proportional hazards, exact for tied times."""

import numpy as np

from .._utils._parallel import single_threaded
from .._utils._settings import is_number
from .._utils._typing import Array, Table
from ._base import Baseline, StepHazardLearner, safe_exp
from ._encoding import Encoder
from ._risk_sets import RiskSets, log_chance_of_treatment, treatment_derivatives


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
        features = self._encoder.fit_transform(X)
        profile = _Profile(features, risk, max(self.alpha, 1e-8))

        coef = np.zeros(len(features))
        value, increments = profile.at(coef)
        for _ in range(100):
            step, gain = profile.newton_step(coef, increments)
            for _ in range(30):
                new_value, new_increments = profile.at(coef + step)
                if new_value >= value - 1e-9 * abs(value):
                    coef, value, increments = coef + step, new_value, new_increments
                    break
                step /= 2
            if gain < 1e-4:  # the next gain would be about its square
                break
        self._coef = coef
        return Baseline(increments, risk.periods(1))

    def _predict(self, X: Table, baseline: Array) -> Array:
        return baseline * safe_exp(self._coef @ self._encoder.transform(X))


class _Profile:
    """The penalised log-likelihood of the coefficients, at the best baseline."""

    def __init__(self, features: Array, risk: RiskSets, alpha: float) -> None:
        self.features, self.risk, self.alpha = features, risk, alpha

    def at(self, coef: Array) -> tuple[float, Array]:
        risk = self.risk
        relative = safe_exp(coef @ self.features)
        waiting = risk.sum_waiting(risk.weights * relative)
        increments = risk.fit_increments(relative, waiting)
        own = np.append(increments, 0)[risk.waited] * relative
        treated = (risk.weights * risk.event) @ log_chance_of_treatment(
            own + (own == 0)
        )
        return treated - increments @ waiting - self.alpha / 2 * coef @ coef, increments

    def newton_step(self, coef: Array, increments: Array) -> tuple[Array, float]:
        risk, features = self.risk, self.features
        relative = safe_exp(coef @ features)
        own = np.append(increments, 0)[risk.waited] * relative
        # A last time at which everyone is treated has increment 0, and says nothing.
        informative = risk.weights * (risk.event & (own > 0))
        score, curvature = (informative * d for d in treatment_derivatives(own))
        hazard = risk.weights * relative
        total = np.append(0, np.cumsum(increments))
        exposure = hazard * (total[risk.waited] - total[risk.entered])

        def with_baseline(values: Array) -> Array:
            treated = risk.sum_treated(curvature * values)
            return treated + increments * risk.sum_waiting(hazard * values)

        diagonal = with_baseline(np.ones(len(own)))
        cross = np.array([with_baseline(feature) for feature in features])
        cross = cross.reshape(len(features), len(diagonal))
        hessian = (features * (curvature + exposure)) @ features.T
        hessian -= (cross / np.maximum(diagonal, 1e-300)) @ cross.T
        gradient = features @ (score - exposure) - self.alpha * coef
        step = np.linalg.solve(hessian + self.alpha * np.eye(len(coef)), gradient)
        return step, float(step @ gradient)
