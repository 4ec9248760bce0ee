"""Linear proportional hazards, by Newton's method on the profile likelihood."""

import numpy as np

from .._utils._typing import Array
from ._base import safe_exp
from ._risk_sets import RiskSets, log_chance_of_treatment, treatment_derivatives

_MOST_IN_PILOT = 20
_EVENTS_IN_PILOT = 2_000


def pilot_baseline(features: Array, risk: RiskSets) -> Array:
    """Give the shape of the baseline, by which to measure the spells' exposure.

    The crude hazard would not do: it also follows who is at risk, as when everybody
    has just had a visit, and would credit time with the covariates' effects.
    """
    rows, sample = risk.sample(_EVENTS_IN_PILOT, 3 * _EVENTS_IN_PILOT)
    some, chosen = features[:, rows], np.arange(len(features))
    if len(features) > _MOST_IN_PILOT:
        expected = sample.exposure(sample.crude_increments())
        promise = np.abs(some @ (sample.weights * (sample.event - expected)))
        chosen = np.argsort(-promise, kind="stable")[:_MOST_IN_PILOT]
    coef = np.zeros(len(features))
    coef[chosen] = fit_linear(some[chosen], sample, alpha=1.0, tolerance=1.0)[0]
    relative = safe_exp(coef @ features)
    return risk.fit_increments(relative, risk.sum_waiting(risk.weights * relative))


def fit_linear(
    features: Array, risk: RiskSets, alpha: float, tolerance: float = 1e-4
) -> tuple[Array, Array]:
    """Give the coefficients under a ridge penalty, and the baseline's increments."""
    profile = _Profile(features, risk, alpha)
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
        if gain < tolerance:  # the next gain would be about its square
            break
    return coef, increments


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
            own + (own == 0), risk.ends_exactly
        )
        return treated - increments @ waiting - self.alpha / 2 * coef @ coef, increments

    def newton_step(self, coef: Array, increments: Array) -> tuple[Array, float]:
        risk, features = self.risk, self.features
        relative = safe_exp(coef @ features)
        own = np.append(increments, 0)[risk.waited] * relative
        # A last time at which everyone is treated has increment 0, and says nothing.
        informative = risk.weights * (risk.event & (own > 0))
        score, curvature = (
            informative * d for d in treatment_derivatives(own, risk.ends_exactly)
        )
        hazard = risk.weights * relative
        exposure = hazard * risk.exposure(increments)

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
