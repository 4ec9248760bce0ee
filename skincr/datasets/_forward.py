"""True values, from carrying the law of those who still wait forwards in steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._formulas.runs import ratio
from .._model.choices import Choices
from .._model.transitions import CHOICE, START
from .._strategies.choosing import Choosing, read_choosing
from .._strategies.deadlines import StartWithin, Within
from .._strategies.forms import Member, choice_of, parts_of
from .._utils.typing import Array
from ._adherence import DRUGS, AdherenceDesign
from ._baseline_designs import (
    HORIZON,
    BaselineDesign,
    as_frame,
    read_rule,
    sobol_points,
    with_levels,
)
from ._clinic_designs import DAILY_MOVES, FIRST_SEVERITY, N_DAYS, ClinicDesign
from ._continuous import FollowUpDesign
from ._courses import risk_from_start

AnyDesign = BaselineDesign | FollowUpDesign | ClinicDesign | AdherenceDesign
HEALTH_RECORDS = ClinicDesign, AdherenceDesign

# Steps centred on these times have an error of the second order.
_TIMES = np.linspace(0, HORIZON, 201)
_EDGES = np.concatenate([[0], (_TIMES[:-1] + _TIMES[1:]) / 2, [HORIZON]])


class Chain(NamedTuple):
    """A design in steps, in each of which all starts happen at one time.

    A cell's last two axes are the measured level and the point among the covariates.
    """

    edges: Array
    times: Array  # at which each step's starts happen, and rules are read
    table: pd.DataFrame  # the covariates, with a row for each level and point
    first: Array  # the share in each cell
    hazard: Callable[[int], Array]  # of starting in a step; has every axis of a cell
    if_started: Callable[[int], Array]  # the mean outcome of those who do
    # From shares (groups, *cell): those at the next step, and the outcome meanwhile.
    wait: Callable[[int, Array], tuple[Array, float]]
    at_horizon: Array | float = 0.0

    def read(self, rule: Any, t: float) -> Any:
        """Give a rule's value in each cell."""
        return read_rule(rule, t, self.table, self.first.shape[-2])


class Truth(NamedTuple):
    """The mean outcome, and the share who start."""

    outcome: float
    uptake: float


def carry_forward(law: AnyDesign, member: Member) -> Truth:
    """Follow a design's law under an intervention."""
    parts = parts_of(member)
    theta = parts[START]
    if isinstance(theta, StartWithin):
        theta = theta._in_numbers(in_days=isinstance(law, HEALTH_RECORDS))
    choosing = _choosing(law, member)
    if isinstance(law, AdherenceDesign):
        rules = parts | ({CHOICE: choosing.at} if choosing else {})
        points = _clinic_points(rules, is_costly=True)
        chain = _adherence_chain(law, parts, choosing, *points)
    elif len(parts) > 1:
        raise ValueError(
            f"{member!r} changes stops or restarts, and this design has none. Use "
            "'adherence', 'adherence_no_benefit', 'refills' or 'two_drugs'."
        )
    elif isinstance(law, ClinicDesign):
        # A deadline keeps a cell for each day of a window.
        is_costly = isinstance(theta, StartWithin)
        chain = _clinic_chain(law, *_clinic_points(parts, is_costly=is_costly))
    elif isinstance(law, FollowUpDesign):
        chain = _follow_up_chain(law)
    else:
        chain = _baseline_chain(law)

    outcome, uptake = 0.0, 0.0
    # Row 0 of the shares has no window yet. Each later row's opened at one time.
    shares, opened = chain.first[None], np.empty(0)
    for k, t in enumerate(chain.times):
        if isinstance(theta, StartWithin):
            shares, opened = _open_windows(theta, chain, k, shares, opened)
            not_starting = _not_starting(theta, chain, k, opened)
        else:
            not_starting = np.exp(-chain.read(theta, t) * chain.hazard(k))
        waiting = shares * not_starting
        started = shares.sum(axis=0) - waiting.sum(axis=0)
        shares, meanwhile = chain.wait(k, waiting)
        outcome += (started * chain.if_started(k)).sum() + meanwhile
        uptake += started.sum()
    return Truth(float(outcome + (shares * chain.at_horizon).sum()), float(uptake))


def _choosing(law: AnyDesign, member: Member) -> Choosing | None:
    if (choose := choice_of(member)) is None:
        return None
    if not (isinstance(law, AdherenceDesign) and law.has_drugs):
        raise ValueError(
            f"{member!r} changes the choice of treatment, and this design has none. "
            "Use 'two_drugs'."
        )
    return read_choosing(choose, Choices(DRUGS, np.arange(0)), repr(member))


def _open_windows(
    deadline: StartWithin, chain: Chain, k: int, shares: Array, opened: Array
) -> tuple[Array, Array]:
    """Drop the windows that have closed, and add any that opens in step k."""
    is_open = opened + deadline.length >= chain.edges[k]
    shares, opened = shares[np.append(True, is_open)], opened[is_open]
    if chain.edges[k + 1] > deadline.after:
        holds = deadline._holds if deadline.when else True
        new = shares[0] * chain.read(holds, max(chain.times[k], deadline.after))
        if new.any():
            shares = np.concatenate([[shares[0] - new], shares[1:], [new]])
            opened = np.append(opened, max(chain.edges[k], deadline.after))
    return shares, opened


def _not_starting(deadline: StartWithin, chain: Chain, k: int, opened: Array) -> Array:
    """Give each group's chance of not starting in step k."""
    begin, end = chain.edges[k : k + 2]
    left = opened + deadline.length - np.array([[begin], [end]])
    # The chance that the appointment is still to come, at the step's two ends.
    to_come = (left / deadline.catch_up).clip(0, 1) if deadline.catch_up else left >= 0
    not_due = np.append(1, ratio(to_come[1], to_come[0]))
    inside = np.append(0, ((end - opened) / (end - begin)).clip(max=1))
    theta = inside * deadline.during + (1 - inside) * deadline.before
    levels, level = np.unique(theta, return_inverse=True)
    unhurried = np.exp(-np.multiply.outer(levels, chain.hazard(k)))[level]
    return (not_due * unhurried.T).T


def _clinic_points(parts: dict[str, Any], *, is_costly: bool) -> tuple[Array, Array]:
    """Give points and weights: a few, which are exact, unless a rule reads x0 or x1."""
    points = sobol_points(2, (-1, 1), 7 if is_costly else 10)
    table, days = with_levels(points, "lab", 3), np.arange(N_DAYS, dtype=float)
    rules = (
        p._holds if isinstance(p, Within) and p.when else p for p in parts.values()
    )
    daily = (
        read_rule(r, day, table, 3) for r in filter(callable, rules) for day in days
    )
    if any(np.ptp(values * 1.0, axis=1).any() for values in daily):
        return points, np.full(len(points), 1 / len(points))
    x0, weights = np.polynomial.legendre.leggauss(4)
    return np.column_stack([x0, x0]), weights / 2


def _clinic_chain(law: ClinicDesign, points: Array, weights: Array) -> Chain:
    """Give a chain whose cells are (Z, P, gap, M, point)."""
    x0 = points[:, 0]
    levels = np.arange(3)
    Z, P, gap, M, _ = np.indices((3, 3, len(law.by_gap), 3, 1), sparse=True)
    hazard = np.array(law.by_gap)[gap] * law.urgency(x0, M, P)
    event, treated_event = law.event(x0, Z, 0), law.event(x0, levels[:, None], 1)

    treated_risk = np.zeros((N_DAYS + 1, 3, len(x0)))
    for day in reversed(range(N_DAYS)):
        later = DAILY_MOVES @ treated_risk[day + 1]
        treated_risk[day] = treated_event + (1 - treated_event) * later

    def wait(day: int, shares: Array) -> tuple[Array, float]:
        events = (shares.sum(axis=0) * event).sum()
        alive = (shares * (1 - event)).reshape(len(shares), 3, -1)
        moved = (DAILY_MOVES @ alive).reshape(shares.shape)
        coming = moved.sum(axis=(2, 3)) * law.visit(levels)[:, None, None]
        moved *= 1 - law.visit(Z)
        tomorrow = np.zeros_like(moved)
        tomorrow[:, :, :, 1:] = moved[:, :, :, :-1]
        tomorrow[:, :, :, -1] += moved[:, :, :, -1]
        for z in levels:
            tomorrow[:, z, :, 0, z] = coming[:, z]
        return tomorrow, events

    at_baseline = (Z == M) & (P == M) & (gap == 0)
    return Chain(
        edges=np.arange(N_DAYS + 1.0),
        times=np.arange(N_DAYS, dtype=float),
        table=with_levels(points, "lab", 3),
        first=at_baseline * np.array(FIRST_SEVERITY)[Z] * weights,
        hazard=lambda day: hazard,
        if_started=lambda day: treated_risk[day][:, None, None, None],
        wait=wait,
    )


def _adherence_chain(
    law: AdherenceDesign,
    parts: dict[str, Any],
    choosing: Choosing | None,
    points: Array,
    weights: Array,
) -> Chain:
    """Give a chain whose cells are (Z, whether at a visit, M, point)."""
    x0, levels, table = points[:, 0], np.arange(3), with_levels(points, "lab", 3)
    Z, at_visit, M, _ = np.indices((3, 2, 3, 1), sparse=True)
    hazard, event = law.start(x0, M, at_visit), law.on_drug(0).event(x0, Z, 0)
    drugs = range(len(DRUGS) if law.has_drugs else 1)
    risks = [risk_from_start(law.on_drug(drug), parts, table) for drug in drugs]

    def if_started(day: int) -> Array:
        if not law.has_drugs:
            return risks[0][day][:, None]
        second = law.second_drug(x0, levels[:, None]).ravel()
        shares = np.array([1 - second, second])
        if choosing is not None:
            shares *= choosing.odds_for(
                choosing.at(np.full(len(table), 1.0 * day), table)
            )
        shares = (shares / shares.sum(axis=0)).reshape(2, 3, -1)
        return np.einsum("amp,azmp->zmp", shares, [own[day] for own in risks])[:, None]

    def wait(day: int, shares: Array) -> tuple[Array, float]:
        alive = (shares * (1 - event)).sum(axis=2)
        moved = (DAILY_MOVES @ alive.reshape(len(shares), 3, -1)).reshape(alive.shape)
        tomorrow, chance = np.zeros_like(shares), law.visit(levels)[:, None]
        tomorrow[:, :, 0] = moved * (1 - chance[..., None])
        tomorrow[:, levels, 1, levels] = moved.sum(axis=2) * chance
        return tomorrow, (shares * event).sum()

    return Chain(
        edges=np.arange(N_DAYS + 1.0),
        times=np.arange(N_DAYS, dtype=float),
        table=table,
        first=(Z == M) * at_visit * np.array(FIRST_SEVERITY)[Z] * weights,
        hazard=lambda day: hazard,
        if_started=if_started,
        wait=wait,
    )


def _follow_up_chain(law: FollowUpDesign) -> Chain:
    """Give a chain whose cells are (marker, point)."""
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

    return Chain(
        edges=_EDGES,
        times=_TIMES,
        table=with_levels(points, "marker", len(L)),
        first=first,
        hazard=hazard,
        if_started=lambda k: if_started[k],
        wait=wait,
        at_horizon=law.at_horizon(x, L, 0),
    )


def _baseline_chain(law: BaselineDesign) -> Chain:
    """Give a chain whose cells are (1, point), since nothing happens but starts."""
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
