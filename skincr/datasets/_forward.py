"""True values, from carrying the law of those who still wait forwards in steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._strategies.forms import Member, StartWithin
from .._utils.typing import Array
from ._baseline_designs import HORIZON, BaselineDesign, as_frame, sobol_points
from ._clinic_designs import DAILY_MOVE, FIRST_SEVERITY, N_DAYS, ClinicDesign
from ._continuous import FollowUpDesign

AnyDesign = BaselineDesign | FollowUpDesign | ClinicDesign

# Steps centred on these times have an error of the second order.
_TIMES = np.linspace(0, HORIZON, 201)
_EDGES = np.concatenate([[0], (_TIMES[:-1] + _TIMES[1:]) / 2, [HORIZON]])


class Chain(NamedTuple):
    """A design in steps, in each of which all starts happen at one time.

    A state's last two axes are the measured level and the point among the covariates.
    """

    edges: Array
    times: Array  # at which each step's starts happen, and rules are read
    table: pd.DataFrame  # the covariates, with a row for each level and point
    first: Array  # the share in each state
    hazard: Callable[[int], Array]  # of starting in a step; has every axis of a state
    if_started: Callable[[int], Array]  # the mean outcome of those who do
    # From shares (groups, *state): those at the next step, and the outcome meanwhile.
    wait: Callable[[int, Array], tuple[Array, float]]
    at_horizon: Array | float = 0.0


class Truth(NamedTuple):
    """The mean outcome, and the share who start."""

    outcome: float
    uptake: float


def carry_forward(law: AnyDesign, theta: Member) -> Truth:
    """Follow a design's law under an intervention."""
    if isinstance(theta, StartWithin):
        theta = theta._in_numbers(in_days=isinstance(law, ClinicDesign))
    if isinstance(law, ClinicDesign):
        chain = _clinic_chain(law, *_clinic_points(theta))
    elif isinstance(law, FollowUpDesign):
        chain = _follow_up_chain(law)
    else:
        chain = _plain_chain(law)

    outcome, uptake = 0.0, 0.0
    # Row 0 of the shares has no window yet. Each later row's opened at one time.
    shares, opened = chain.first[None], np.empty(0)
    for k, t in enumerate(chain.times):
        if isinstance(theta, StartWithin):
            shares, opened = _open_windows(theta, chain, k, shares, opened)
            staying = _staying(theta, chain, k, opened)
        else:
            staying = np.exp(-_read(theta, t, chain) * chain.hazard(k))
        waiting = shares * staying
        started = shares.sum(axis=0) - waiting.sum(axis=0)
        shares, meanwhile = chain.wait(k, waiting)
        outcome += (started * chain.if_started(k)).sum() + meanwhile
        uptake += started.sum()
    return Truth(float(outcome + (shares * chain.at_horizon).sum()), float(uptake))


def _open_windows(
    deadline: StartWithin, chain: Chain, k: int, shares: Array, opened: Array
) -> tuple[Array, Array]:
    """Drop the windows that have closed, and add any that opens in step k."""
    is_open = opened + deadline.length >= chain.edges[k]
    shares, opened = shares[np.append(True, is_open)], opened[is_open]
    if chain.edges[k + 1] > deadline.after:
        holds = deadline._holds if deadline.when else True
        new = shares[0] * _read(holds, max(chain.times[k], deadline.after), chain)
        if new.any():
            shares = np.concatenate([[shares[0] - new], shares[1:], [new]])
            opened = np.append(opened, max(chain.edges[k], deadline.after))
    return shares, opened


def _staying(deadline: StartWithin, chain: Chain, k: int, opened: Array) -> Array:
    """Give each group's chance of not starting in step k."""
    begin, end = chain.edges[k : k + 2]
    left = opened + deadline.length - np.array([[begin], [end]])
    # The chance that the appointment is still to come, at the step's two ends.
    to_come = (left / deadline.catch_up).clip(0, 1) if deadline.catch_up else left >= 0
    not_due = np.append(1, to_come[1] / np.maximum(to_come[0], 1e-300))
    inside = np.append(0, ((end - opened) / (end - begin)).clip(max=1))
    theta = inside * deadline.during + (1 - inside) * deadline.before
    levels, level = np.unique(theta, return_inverse=True)
    unhurried = np.exp(-np.multiply.outer(levels, chain.hazard(k)))[level]
    return (not_due * unhurried.T).T


def _read(rule: Any, t: float, chain: Chain) -> Any:
    if not callable(rule):
        return rule
    values = rule(np.full(len(chain.table), t), chain.table)
    return np.reshape(values, (-1, chain.first.shape[-1]))


def _clinic_points(theta: Member) -> tuple[Array, Array]:
    """Give points and weights: a few, which are exact, unless a rule reads x0 or x1."""
    rule: Any = theta
    power = 10
    if isinstance(theta, StartWithin):  # which keeps a state for each day of a window
        rule, power = theta._holds if theta.when else 1, 7
    points = sobol_points(2, (-1, 1), power)
    table = _with_levels(points, "lab", 3)
    if callable(rule) and any(
        np.ptp(rule(np.full(len(table), day), table).reshape(3, -1) * 1.0, axis=1).any()
        for day in np.arange(N_DAYS, dtype=float)
    ):
        return points, np.full(len(points), 1 / len(points))
    x0, weights = np.polynomial.legendre.leggauss(4)
    return np.column_stack([x0, x0]), weights / 2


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
        times=np.arange(N_DAYS, dtype=float),
        table=_with_levels(points, "lab", 3),
        first=at_baseline * np.array(FIRST_SEVERITY)[Z] * weights,
        hazard=lambda day: hazard,
        if_started=lambda day: treated_risk[day][:, None, None, None],
        wait=wait,
    )


def _follow_up_chain(law: FollowUpDesign) -> Chain:
    """Give a chain whose states are (marker, point)."""
    points = sobol_points(law.n_covariates, law.bounds, 11)
    x, L = points.T, np.arange(len(law.first_marker))[:, None]
    first = np.array(law.first_marker)[L] * np.full(len(points), 1 / len(points))
    if_started = law.values(x, lambda _: np.zeros(1), _TIMES)[:, 1]
    up, down = law.moves(x, L, 0)

    def slope(t: float, shares: Array) -> Array:
        leaving = law.event(t, x, L, 0) + law.competing(t, x, L, 0) + up + down
        coming = np.roll(shares * up, 1, axis=1) + np.roll(shares * down, -1, axis=1)
        return coming - leaving * shares

    def wait(k: int, shares: Array) -> tuple[Array, float]:
        step = _TIMES[min(k + 1, len(_TIMES) - 1)] - _TIMES[k]
        middle = _TIMES[k] + step / 2
        halfway = shares + step / 2 * slope(_TIMES[k], shares)
        events = step * (halfway * law.event(middle, x, L, 0)).sum()
        return shares + step * slope(middle, halfway), events

    def hazard(k: int) -> Array:
        begin, end = _EDGES[k : k + 2]
        rate = law.start((begin + end) / 2, x, L)
        return np.broadcast_to((end - begin) * rate, first.shape)

    table = _with_levels(points, "marker", len(L))
    at_horizon = law.at_horizon(x, L, 0)
    return Chain(
        _EDGES, _TIMES, table, first, hazard, if_started.__getitem__, wait, at_horizon
    )


def _plain_chain(law: BaselineDesign) -> Chain:
    """Give a chain whose states are (1, point), since nothing happens but starts."""
    if law.n_periods is not None:
        raise ValueError(
            "true_effect has no deadlines for a design in periods. Use 'linear', which "
            "is the same with exact times."
        )
    points = sobol_points(law.n_covariates, law.bounds, 12)
    x = points.T[:, None]
    return Chain(
        edges=_EDGES,
        times=_TIMES,
        table=as_frame(points),
        first=np.full((1, len(points)), 1 / len(points)),
        hazard=lambda k: (
            law.rate(x) * (_EDGES[k + 1] ** law.shape(x) - _EDGES[k] ** law.shape(x))
        ),
        if_started=lambda k: law.mean(_TIMES[k], x, np.array(True)),
        wait=lambda k, shares: (shares, 0.0),
        at_horizon=law.mean(np.array(HORIZON), x, np.array(False)),
    )
