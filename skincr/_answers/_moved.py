"""The share whose start an intervention changes, and the sensitivity that follows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._fitting._fit import Fit
from .._inference import Sensitivity
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import ThetaFunction
from .._utils._typing import Array, Table
from .._values._questions import START, Question


def sensitivity(fit: Fit, theta: BinnedTheta, phi: Array) -> Sensitivity:
    """Set the contrasts of phi, (n, G + 1), beside the shares moved.

    A start is added or cancelled at the rate |theta - 1| times the hazard. So the share
    moved is the mean of |theta - 1| / max(theta, 1) at the subject's start, under the
    intervention max(theta, 1).
    """
    members, axis = theta.interventions.members, theta.interventions.axis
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
    return Sensitivity(
        fit.curve(fit.estimate(moved), axis, "Share whose start changes"), contrast
    )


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
