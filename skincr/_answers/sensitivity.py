"""The share whose start an intervention changes, and the sensitivity that follows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._engine.fit import Fit
from .._inference import SHARE, Sensitivity
from .._intervals.strategies import BinnedTheta
from .._nuisances.outcomes import OUTCOME, START, Question
from .._strategies.forms import ThetaFunction
from .._utils.typing import Array, Table


def sensitivity(fit: Fit, theta: BinnedTheta, known: Array | None) -> Sensitivity:
    """Set the contrasts beside the shares moved; phi may be `known` from the fit.

    A start is added or cancelled at the rate |theta - 1| times the hazard. So the share
    moved is the mean of |theta - 1| / max(theta, 1) at the subject's start, under the
    intervention max(theta, 1).
    """
    members, axis = theta.interventions.members, theta.interventions.axis
    is_deadline = [not isinstance(m, float | ThetaFunction) for m in members]
    if any(is_deadline):
        raise ValueError(
            f"sensitivity cannot bound {axis.describe(np.array(is_deadline))}. Its "
            "bounds rest on the share whose start a multiplier adds or cancels, and a "
            "deadline is no multiplier. Pass only numbers and functions as theta."
        )
    evaluation = fit.ask(theta, *[OUTCOME] * (known is None))
    fit.diagnose(theta, evaluation)
    phi = evaluation.phi[0] if known is None else known
    moved = np.zeros((len(fit.cohort), len(theta) + 1))
    constant = np.flatnonzero(~theta.is_function)
    if len(constant):
        values = np.array([members[k] for k in constant])
        uptake = fit.ask(fit.read(_faster(values)), START).phi[0, :, :-1]
        moved[:, constant] = uptake * _worth(values)
    for k, member in enumerate(members):
        if isinstance(member, ThetaFunction):
            question = Question("start", worth=fit.read(_Of(_worth, member)))
            moved[:, k] = fit.ask(fit.read(_Of(_faster, member)), question).phi[0, :, 0]
    contrast = fit.curve(fit.estimate(phi), axis).contrast()
    shares = fit.estimate(moved).within(SHARE)
    return Sensitivity(fit.curve(shares, axis, "Share whose start changes"), contrast)


def _faster(theta: Array) -> Array:
    return np.maximum(theta, 1)


def _worth(theta: Array) -> Array:
    return np.abs(theta - 1) / _faster(theta)


@dataclass(frozen=True)
class _Of:
    """A function of an intervention, which workers can be sent."""

    outer: Callable[[Array], Array]
    theta: ThetaFunction

    def __call__(self, t: Array, X: Table) -> Array:
        return self.outer(self.theta(t, X))
