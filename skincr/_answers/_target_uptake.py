"""The constant theta that reaches a share treated, and the outcome that follows."""

from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._columns._series import as_series, read_numbers
from .._fitting._fit import Fit
from .._inference import EffectCurve
from .._theta._interventions import Axis
from .._utils._messages import show_values, warn
from .._utils._typing import Array
from .._values._questions import START
from ._solver import Goal, Solution, solve

_LADDER = np.concatenate([[0], 2.0 ** np.arange(-5, 0), 2.0 ** (np.arange(25) / 4)])


def theta_for_uptake(fit: Fit, wanted: Any) -> Array | float:
    """Give the smallest theta at which the estimated uptake is each share."""
    solutions, _ = _solve(fit, _read_shares(wanted))
    theta = np.concatenate([solution.theta for solution in solutions])
    return float(theta[0]) if np.ndim(wanted) == 0 else theta


def at_uptake(fit: Fit, wanted: Any) -> EffectCurve:
    """Estimate the outcome at those theta, allowing for their being estimated."""
    shares = _read_shares(wanted)
    solutions, unchanged = _solve(fit, shares)
    phi = [
        solution.outcome - solution.worth[0] * (solution.uptakes[:, 0] - share)
        for solution, share in zip(solutions, shares, strict=True)
    ]
    estimates = fit.estimate(np.transpose(phi), unchanged)
    return fit.curve(estimates, Axis(shares, "uptake", "family"))


def _solve(fit: Fit, shares: Array) -> tuple[list[Solution], Array]:
    """Give a solution for each share, and the outcome's phi with no intervention."""
    guesses = _guess(fit, shares)[:, None]
    goals = [
        Goal(slice(None), *pair) for pair in zip(shares[:, None], guesses, strict=True)
    ]
    solutions, evaluation = solve(fit, np.array([fit.cohort.horizon]), goals)
    theta = np.concatenate([solution.theta for solution in solutions])
    if (missed := np.concatenate([s.missed for s in solutions])).any():
        raise ValueError(
            f"No theta was found for a share of {show_values(shares[missed])}: the "
            "estimated uptake is too erratic there. Choose a share nearer to the "
            "observed one."
        )
    uptakes = np.hstack([s.uptakes * s.inverse for s in solutions])
    errors = fit.estimate(uptakes, uptakes[:, 0]).std_errors()[:-1]
    if (flat := errors > 0.25 * theta).any():
        warn(
            f"Uptake is too flat near {show_values(shares[flat])} to tell which theta "
            "reaches it: its standard error is over a quarter of its size, so the "
            "intervals may not hold. Choose a share nearer to the observed one.",
            shareable=True,
        )
    fit.diagnose(fit.read(theta), evaluation.first(len(theta)))
    return solutions, evaluation.phi[0, :, -1]


def _read_shares(wanted: Any) -> Array:
    shares = read_numbers(
        as_series([wanted] if np.ndim(wanted) == 0 else wanted, "shares"), "shares"
    )
    if len(shares) == 0 or not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(
            f"shares must lie between 0 and 1, such as 0.8 for 80%; got {wanted!r}."
        )
    return shares


def _guess(fit: Fit, shares: Array) -> Array:
    """Give a theta near the first at which each share is reached."""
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
    guess = fine[nearest, np.arange(len(shares))]
    return np.where(shares > 0, np.maximum(guess, fine[1]), 0)
