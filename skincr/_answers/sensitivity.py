"""The share whose start an intervention changes, and the sensitivity that follows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._engine.fit import Fit
from .._inference import Sensitivity
from .._model.outcomes import OUTCOME, SHARE, UPTAKE, Quantity, Uptake
from .._model.transitions import START
from .._strategies.forms import StartWithin, ThetaFunction, read_theta
from .._utils.settings import is_number
from .._utils.typing import Array, Table, Theta
from .curves import Answer, ask


def sensitivity(fit: Fit, theta: Theta) -> Answer[Sensitivity]:
    """Set the contrasts beside the shares moved.

    A start is added or cancelled at the rate |theta - 1| times the hazard. So the share
    moved is the mean of |theta - 1| / max(theta, 1) at the subject's start, under the
    intervention max(theta, 1).
    """
    given = fit.read(None).given if theta is None else read_theta(theta)
    members, axis = given.members, given.axis
    if (is_deadline := np.array([isinstance(m, StartWithin) for m in members])).any():
        raise ValueError(
            f"sensitivity cannot bound {axis.describe(is_deadline)}. Its bounds rest "
            "on the share whose start a multiplier adds or cancels, and a deadline is "
            "no multiplier. Pass only numbers and functions as theta."
        )
    evaluation, findings = ask(fit, given, OUTCOME)
    moved = np.zeros((len(fit.cohort), len(given) + 1))
    if numbers := [k for k, member in enumerate(members) if is_number(member)]:
        values = np.array([members[k] for k in numbers])
        uptake = fit.evaluate(fit.read(_faster(values)), UPTAKE).phi[0, :, :-1]
        moved[:, numbers] = uptake * _worth(values)
    for k, member in enumerate(members):
        if isinstance(member, ThetaFunction):
            outcome = Uptake(worth=fit.read(_Of(_worth, member)).members[0][START])
            faster = fit.read(_Of(_faster, member))
            moved[:, k] = fit.evaluate(faster, outcome).phi[0, :, 0]
    contrast = fit.curve(fit.estimate(evaluation.phi[0]), axis).contrast()
    quantity = Quantity("Share whose start changes", SHARE)
    shares = fit.curve(fit.estimate(moved), axis, quantity)
    return Answer(Sensitivity(shares, contrast), findings)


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
