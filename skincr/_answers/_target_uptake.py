"""The constant theta that reaches a share treated, and the outcome that follows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._columns._series import as_series, read_numbers
from .._fitting._fit import Fit
from .._inference import EffectCurve
from .._theta._interventions import Axis
from .._utils._messages import show_values, warn
from .._utils._typing import Array
from .._values._questions import OUTCOME, START

_LADDER = np.concatenate([[0], 2.0 ** np.arange(-5, 0), 2.0 ** (np.arange(25) / 4)])
_STEP = 1e-4  # of the finite differences


@dataclass(frozen=True, eq=False)
class _Solution:
    """Per share: theta, and there phi and its slope for the outcome and the uptake."""

    shares: Array
    theta: Array
    phi: Array
    slopes: Array
    reference: Array


def theta_for_uptake(fit: Fit, shares: Any) -> Array | float:
    """Give the smallest theta at which the estimated uptake is each share."""
    theta = _solve(fit, shares).theta
    return float(theta[0]) if np.ndim(shares) == 0 else theta


def at_uptake(fit: Fit, shares: Any) -> EffectCurve:
    """Estimate the outcome at those theta, allowing for their being estimated."""
    found = _solve(fit, shares)
    outcome, uptake = found.phi
    phi = outcome - found.slopes[0] / found.slopes[1] * (uptake - found.shares)
    return fit.curve(
        fit.estimate(phi, found.reference), Axis(found.shares, "uptake", "family")
    )


def _solve(fit: Fit, wanted: Any) -> _Solution:
    shares = _read_shares(wanted)
    low, theta, high = _bracket(fit, shares)
    weights = fit.cohort.weights_or_ones / fit.cohort.weights_or_ones.sum()
    for _ in range(30):  # Newton's method, kept inside the bracket
        step = _STEP * np.maximum(theta, 0.01)
        binned = fit.read(np.append(theta, theta + step))
        phi = fit.ask(binned, OUTCOME, START).phi
        at, beside = np.split(
            np.einsum("i,qig->qg", weights, phi[:, :, :-1]), 2, axis=1
        )
        slopes, excess = (beside - at) / step, at[1] - shares
        if np.abs(excess).max() < 1e-6:
            break
        low, high = np.where(excess < 0, theta, low), np.where(excess > 0, theta, high)
        newton = theta - excess / np.maximum(slopes[1], 1e-12)
        theta = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)

    errors = fit.estimate(phi[1]).std_errors()[: len(shares)]
    if (flat := errors > 0.25 * slopes[1] * theta).any():
        warn(
            f"Uptake is too flat near {show_values(shares[flat])} to tell which theta "
            "reaches it: its standard error is over a quarter of its size, so the "
            "intervals may not hold. Choose a share nearer to the observed one."
        )
    slopes[1] = np.maximum(slopes[1], 1e-12)
    return _Solution(shares, theta, phi[:, :, : len(shares)], slopes, phi[0, :, -1])


def _read_shares(wanted: Any) -> Array:
    shares = read_numbers(
        as_series([wanted] if np.ndim(wanted) == 0 else wanted, "shares"), "shares"
    )
    if len(shares) == 0 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(
            f"shares must lie between 0 and 1, such as 0.8 for 80%; got {wanted!r}."
        )
    return shares


def _bracket(fit: Fit, shares: Array) -> tuple[Array, Array, Array]:
    """Give a theta below, near and above the first at which each share is reached."""
    ladder = fit.read(_LADDER)
    evaluation = fit.ask(ladder, START)
    # Beyond the first theta that would draw a warning, the estimate is noise.
    strained = fit.is_strained(evaluation)
    theta = _LADDER[np.cumsum(strained & (_LADDER > 1)) == 0]
    uptake = fit.estimate(evaluation.phi[0]).values[: len(theta)]
    uptake[0] = 0  # but for rounding
    if (outside := shares > uptake.max()).any():
        raise ValueError(
            f"A share of {show_values(shares[outside])} is out of reach. The data "
            f"support shares from 0 to {uptake.max():.3f}, at theta from 0 to "
            f"{theta[-1]:.3g}."
        )
    above = np.maximum(np.argmax(uptake >= shares[:, None], axis=1), 1)
    fine = np.linspace(theta[above - 1], theta[above], 200)
    nearest = np.abs(PchipInterpolator(theta, uptake)(fine) - shares).argmin(axis=0)
    return fine[0], fine[nearest, np.arange(len(shares))], fine[-1]
