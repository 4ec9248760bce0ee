"""True values, from carrying the law of those who still wait forwards in steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._theta._interventions import ThetaFunction
from .._utils._typing import Array
from ._clinic_designs import DAILY_MOVE, FIRST_SEVERITY, N_DAYS, ClinicDesign
from ._designs import as_frame, sobol_points


class Chain(NamedTuple):
    """A design in steps, each of which opens with its starts.

    A state's last two axes are the measured level and the point among the covariates.
    """

    edges: Array
    table: pd.DataFrame  # the covariates, with a row for each level and point
    first: Array  # the share in each state
    hazard: Callable[[int], Array]  # of starting in a step
    if_started: Callable[[int], Array]  # the mean outcome of those who do
    # From shares (groups, *state): those at the next step, and the outcome meanwhile.
    wait: Callable[[int, Array], tuple[Array, float]]
    at_horizon: Array | float = 0.0


class Truth(NamedTuple):
    """The mean outcome, and the share who start."""

    outcome: float
    uptake: float


def clinic_truth(law: ClinicDesign, theta: float | ThetaFunction) -> Truth:
    """Follow a clinic's law day by day."""
    points = sobol_points(2, (-1, 1), 10)
    weights = np.full(len(points), 1 / len(points))
    if not _tells_points_apart(theta, _with_levels(points, "lab", 3)):
        x0, weights = np.polynomial.legendre.leggauss(4)
        points, weights = np.column_stack([x0, x0]), weights / 2
    return _carry(_clinic_chain(law, points, weights), theta)


def _carry(chain: Chain, theta: float | ThetaFunction) -> Truth:
    shares, outcome, uptake = chain.first[None], 0.0, 0.0
    for k, t in enumerate(chain.edges[:-1]):
        multiplier = _read(theta, t, chain.table, shares.shape[-1])
        started = shares * -np.expm1(-multiplier * chain.hazard(k))
        shares, meanwhile = chain.wait(k, shares - started)
        outcome += (started * chain.if_started(k)).sum() + meanwhile
        uptake += started.sum()
    return Truth(float(outcome + (shares * chain.at_horizon).sum()), float(uptake))


def _read(rule: Any, t: float, table: pd.DataFrame, n_points: int) -> Any:
    if not callable(rule):
        return rule
    return np.reshape(rule(np.full(len(table), t), table), (-1, n_points))


def _tells_points_apart(rule: Any, table: pd.DataFrame) -> bool:
    """Whether a rule reads x0 or x1. If not, a few points integrate exactly."""
    return callable(rule) and any(
        np.ptp(_read(rule, day, table, len(table) // 3) * 1.0, axis=1).any()
        for day in range(N_DAYS)
    )


def _with_levels(points: Array, name: str, n_levels: int) -> pd.DataFrame:
    table = as_frame(np.tile(points, (n_levels, 1)))
    if n_levels > 1:
        table[name] = np.repeat(np.arange(n_levels), len(points))
    return table


def _clinic_chain(law: ClinicDesign, points: Array, weights: Array) -> Chain:
    """Give a chain whose states are (Z, P, delay, M, point)."""
    x0, levels = points[:, 0], np.arange(3)
    Z, P, delay, M, _ = np.indices((3, 3, len(law.by_delay), 3, 1), sparse=True)
    moves = np.eye(3) + DAILY_MOVE * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])
    hazard = np.array(law.by_delay)[delay] * law.urgency(x0, M, P)
    event, treated_event = law.event(x0, Z, 0), law.event(x0, levels[:, None], 1)

    treated_risk = np.zeros((N_DAYS + 1, 3, len(x0)))
    for day in reversed(range(N_DAYS)):
        later = moves @ treated_risk[day + 1]
        treated_risk[day] = treated_event + (1 - treated_event) * later

    def wait(day: int, shares: Array) -> tuple[Array, float]:
        events = (shares.sum(axis=0) * event).sum()
        alive = (shares * (1 - event)).reshape(len(shares), 3, -1)
        moved = (moves @ alive).reshape(shares.shape)
        coming = moved.sum(axis=(2, 3)) * law.visit(levels)[:, None, None]
        moved *= 1 - law.visit(Z)
        tomorrow = np.zeros_like(moved)
        tomorrow[:, :, :, 1:] = moved[:, :, :, :-1]
        tomorrow[:, :, :, -1] += moved[:, :, :, -1]
        for z in levels:
            tomorrow[:, z, :, 0, z] = coming[:, z]
        return tomorrow, events

    at_baseline = (Z == M) & (P == M) & (delay == 0)
    return Chain(
        edges=np.arange(N_DAYS + 1.0),
        table=_with_levels(points, "lab", 3),
        first=at_baseline * np.array(FIRST_SEVERITY)[Z] * weights,
        hazard=lambda day: hazard,
        if_started=lambda day: treated_risk[day][:, None, None, None],
        wait=wait,
    )
