"""Interventions on the pieces: what each asks of a subject who is still waiting."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._columns.tables import row_blocks
from .._formulas.runs import changes, ranges
from .._model.cohort import Cohort
from .._strategies.forms import ThetaFunction
from .._strategies.start_within import StartWithin
from .._utils.messages import show_values
from .._utils.typing import Array
from .intervals import MAY_DROP, MAY_START, STRETCH, Pieces
from .strategies import Cuts, Strategies, seen_by_theta
from .support import Schedule

_BISECTIONS = 32


class Window(NamedTuple):
    """Where each piece stands towards a deadline.

    The window `is_open`, or `is_certain` to open later. `left` is the share of it that
    is still to come: 1 until it opens, and at most 0 once it is over.
    """

    is_open: Array
    is_certain: Array
    left: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """The interventions at some `positions` of a curve, on the same `pieces`.

    Those are a phase's pieces, cut further; `parent` tells which each comes from.
    `theta` and `push` are as in the formulas.
    """

    positions: Array
    pieces: Pieces
    parent: Array
    theta: Array
    push: Array
    window: Window | None = None
    is_constant: bool = False

    @classmethod
    def of_constants(cls, positions: Array, theta: Array, pieces: Pieces) -> Self:
        """Plan multipliers that are the same for everyone, at all times."""
        n = len(pieces)
        return cls(
            positions, pieces, np.arange(n), theta[:, None], np.zeros(n), None, True
        )

    def in_batches(self, n_cells: int) -> Iterator[Self]:
        """Share out many constants, so that the arrays for each batch stay small."""
        for some in row_blocks(
            len(self.positions), n_cells // max(len(self.pieces), 1)
        ):
            yield replace(self, positions=self.positions[some], theta=self.theta[some])

    def keeping(self, rows: Array, pieces: Pieces) -> Self:
        """Keep the entries at some rows, which have become these pieces."""
        return replace(
            self,
            pieces=pieces,
            parent=self.parent[rows],
            theta=self.theta if self.is_constant else self.theta[:, rows],
            push=self.push[rows],
            window=self.window and Window(*(values[rows] for values in self.window)),
        )


def iter_plans(
    theta: Strategies, cohort: Cohort, schedule: Schedule, pieces: Pieces
) -> Iterator[Plan]:
    """Plan every intervention; the first plan has the constants, and last of them 1."""
    positions = np.append(np.flatnonzero(theta.is_constant), len(theta))
    yield Plan.of_constants(positions, np.append(theta.constants, 1), pieces)
    shared = None
    for position, (function, cuts) in theta.stepped.items():
        if shared is None or not shared.cuts.equals(cuts):
            shared = _Cells(cuts, cohort, schedule, pieces)
        yield shared.plan(position, function)
    for position, deadline in theta.deadlines.items():
        yield plan_deadline(position, deadline, cohort, schedule, pieces)


class _Cells:
    """Pieces cut so that a function is constant on each, and where it is read.

    That is the middle of the cell, and not of the piece, whose end depends on what
    happens in it.
    """

    def __init__(
        self, cuts: Cuts, cohort: Cohort, schedule: Schedule, pieces: Pieces
    ) -> None:
        slack, horizon = schedule.slack, schedule.grid.horizon
        (rows, times), (more, delays) = (
            _between(cuts.times, pieces.begin, pieces.end),
            _between(cuts.delays, pieces.delay, pieces.end - pieces.since),
        )
        self.cuts = cuts
        self._parent, self._pieces = _, parts = pieces.cut(
            np.append(rows, more), np.append(times, delays + pieces.since[more]), slack
        )
        inside, is_stretch = parts.inside(slack), parts.kind == STRETCH
        time = _middle(cuts.times, inside - slack, horizon)
        delay = _middle(cuts.delays, inside - slack - parts.since, horizon)
        self._time = np.where(is_stretch, time, parts.begin)
        if len(cuts.delays) == 0:
            delay = np.maximum(time - parts.since, 0)
        self._X = seen_by_theta(
            cohort, parts.state, np.where(is_stretch, delay, parts.delay)
        )

    def plan(self, position: int, function: ThetaFunction) -> Plan:
        n = len(self._time)
        theta = function(self._time, self._X) if n else np.empty(0)
        where = np.array([position]), self._pieces, self._parent
        return Plan(*where, theta[None], np.zeros(n))


def _between(cuts: Array, low: Array, high: Array) -> tuple[Array, Array]:
    rows, k = ranges(np.searchsorted(cuts, low), np.searchsorted(cuts, high))
    return rows, cuts[k]


def _middle(cuts: Array, values: Array, horizon: float) -> Array:
    edges = np.concatenate([[0], cuts, [horizon]])
    return ((edges[:-1] + edges[1:]) / 2)[np.searchsorted(cuts, values)]


def plan_deadline(
    position: int,
    deadline: StartWithin,
    cohort: Cohort,
    schedule: Schedule,
    pieces: Pieces,
) -> Plan:
    """Cut where each subject's window opens and closes, and give out appointments."""
    slack, length = schedule.slack, deadline.length
    opens = _opening(deadline, cohort, pieces, slack)
    offsets = np.unique([0, length - deadline.catch_up, length])
    rows = np.tile(np.arange(len(pieces)), len(offsets))
    parent, parts = pieces.cut(
        rows, (opens[pieces.subject] + offsets[:, None]).ravel(), slack
    )

    opens, time = opens[parts.subject], parts.inside(slack)
    is_open = time >= opens - slack
    closes = np.where(is_open, opens + length, np.inf)
    is_due = (time >= closes - deadline.catch_up - slack) & (time <= closes + slack)
    push, is_instant = np.zeros(len(parts)), parts.kind == MAY_START
    if len(schedule.periods):
        k = np.flatnonzero(is_instant & is_open & (time <= closes + slack))
        n_later = _count_periods(schedule, closes[k]) - _count_periods(
            schedule, time[k]
        )
        k, n_later = k[n_later >= 0], n_later[n_later >= 0]
        push[k] = (is_due[k] | (n_later == 0)) / (n_later + 1)
    elif deadline.catch_up <= slack:
        push[is_instant & is_due] = 1
    else:
        k = np.flatnonzero(
            (parts.kind == STRETCH) & is_due & (parts.begin < closes - slack)
        )
        push[k] = 1 / (closes[k] - parts.begin[k])
    if len(schedule.periods) or deadline.catch_up <= slack:
        _check_kept(deadline, parts, time > closes + slack, push == 1, schedule)

    left = np.where(is_open, (closes - parts.begin - slack) / max(length, slack), 1)
    theta = np.where(is_open, deadline.during, deadline.before)[None].astype(float)
    window = Window(is_open, ~is_open & (deadline.when is None), left)
    return Plan(np.array([position]), parts, parent, theta, push, window)


def _opening(
    deadline: StartWithin, cohort: Cohort, pieces: Pieces, slack: float
) -> Array:
    """Find when each subject's window opens; never, if not while they are waiting."""
    if deadline.when is None:
        return np.full(len(cohort), deadline.after)

    def holds(rows: Array, time: Array) -> Array:
        if len(rows) == 0:
            return np.zeros(0, bool)
        X = seen_by_theta(cohort, pieces.state[rows], time - pieces.since[rows])
        return deadline._holds(time, X)

    # At its very end, a stretch's covariates may have given way to the next ones.
    end = np.maximum(pieces.end - 2 * slack, pieces.begin)
    rows = np.flatnonzero((pieces.kind != MAY_DROP) & (end >= deadline.after - slack))
    low = np.maximum(pieces.begin[rows], deadline.after)
    high = np.where(holds(rows, low), low, np.inf)
    later = np.flatnonzero((high > low) & (end[rows] > low))
    later = later[holds(rows[later], end[rows[later]])]
    high[later] = end[rows[later]]

    first = np.flatnonzero(high < np.inf)
    first = first[changes(pieces.subject[rows[first]])]
    rows, low, high = rows[first], low[first], high[first]
    k = np.flatnonzero(high > low)
    for _ in range(_BISECTIONS if len(k) else 0):
        middle = (low[k] + high[k]) / 2
        is_past = holds(rows[k], middle)
        low[k], high[k] = np.where(is_past, [low[k], middle], [middle, high[k]])
    opens = np.full(len(cohort), np.inf)
    opens[pieces.subject[rows]] = high
    return opens


def _count_periods(schedule: Schedule, time: Array) -> Array:
    """Count the periods up to some times; they go on beyond the horizon."""
    periods, time = schedule.periods, time + schedule.slack
    step = np.median(np.diff(periods)) if len(periods) > 1 else np.inf
    beyond = np.floor(np.maximum(time - periods[-1], 0) / step)
    # Uneven periods end before the horizon, and no more can be made up until then.
    beyond *= time >= schedule.grid.horizon
    return np.searchsorted(periods, time) + beyond


def _check_kept(
    deadline: StartWithin,
    parts: Pieces,
    is_late: Array,
    is_last_call: Array,
    schedule: Schedule,
) -> None:
    """Refuse a deadline that passes someone by, for want of an instant."""
    missed = is_late & ~np.isin(parts.subject, parts.subject[is_last_call])
    if not missed.any():
        return
    if len(schedule.periods):
        raise ValueError(
            f"{deadline!r} has a window that holds no period in which people start. "
            f"They start at {show_values(schedule.periods, 4)}. Make it longer, or "
            "open it at one of those times."
        )
    which = "length" if deadline.length == 0 else "catch_up"
    raise ValueError(
        f"{deadline!r} makes people start at one exact time, but the data have no "
        "moment then at which people do start, such as a visit. That has no reliable "
        f"estimate. Give a positive {which}, long enough to hold some real starts."
    )
