"""What is done to one transition: a multiplier, and appointments, on each interval."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, NoReturn, Self

import numpy as np

from .._formulas.runs import ranges
from .._model.cohort import Cohort
from .._pickles import recorded
from .._strategies.choosing import Choosing
from .._strategies.deadlines import Within
from .._strategies.forms import ThetaFunction
from .._utils.messages import show_values
from .._utils.typing import Array, Table
from .conditions import opening_times
from .intervals import Intervals
from .support import Support, Timeline


@recorded("Cuts")
@dataclass(frozen=True, eq=False)
class Cuts:
    """The times, and the gap times, between which a function counts as constant."""

    times: Array
    gaps: Array

    def equals(self, other: Self) -> bool:
        """Tell whether two functions can share their intervals."""
        same_times = np.array_equal(self.times, other.times)
        return same_times and np.array_equal(self.gaps, other.gaps)


class Window(NamedTuple):
    """Where each interval stands towards a deadline.

    The window `is_open`, or `is_certain` to open later. `left` is the share of it that
    is still to come: 1 until it opens, and at most 0 once it is over.
    """

    is_open: Array
    is_certain: Array
    left: Array


@dataclass(frozen=True, eq=False)
class IntervenedHazards:
    """One state's intervals, cut further, with `theta` and `push` as in the formulas.

    `parent` tells which of the uncut intervals each comes from. A start may also have
    a `choosing` of its label.
    """

    intervals: Intervals
    parent: Array
    theta: Array
    push: Array
    window: Window | None = None
    choosing: Choosing | None = None

    @classmethod
    def by_constants(cls, theta: Array, intervals: Intervals) -> Self:
        """Multiply by numbers that are the same for everyone, at all times."""
        n = len(intervals)
        return cls(intervals, np.arange(n), theta[:, None], np.zeros(n))

    def keeping(self, rows: Array, intervals: Intervals) -> Self:
        """Keep the entries at some rows, which have become these intervals."""
        theta = self.theta if self.theta.shape[1] == 1 else self.theta[:, rows]
        window = self.window and Window._make(values[rows] for values in self.window)
        parent, push = self.parent[rows], self.push[rows]
        return type(self)(intervals, parent, theta, push, window, self.choosing)


class AtRisk:
    """Some subjects' intervals at risk of a transition, on its clock."""

    def __init__(
        self, cohort: Cohort, timeline: Timeline, name: str, intervals: Intervals
    ) -> None:
        self.cohort, self._timeline = cohort, timeline
        self.transition, self.since_baseline = cohort.transitions[name], intervals
        self._cells: _Cells | None = None

    @property
    def support(self) -> Support:
        """Where the transition can happen. Constants need none."""
        return self._timeline.supports[self.transition.name]

    @cached_property
    def intervals(self) -> Intervals:
        """The intervals on the clock."""
        return self.since_baseline.on_clock(self.transition, self.support)

    def cells(self, cuts: Cuts) -> "_Cells":
        """Cut for a function. The members of a family can often share the result."""
        if self._cells is None or not self._cells.cuts.equals(cuts):
            self._cells = _Cells(cuts, self)
        return self._cells


class Intervention:
    """What numbers, functions and deadlines have in common.

    One that `is_constant` does the same to everyone at all times, so that many can be
    evaluated at once. One that `has_appointments` makes the transition happen.
    """

    is_constant: ClassVar[bool] = False
    has_appointments: ClassVar[bool] = False

    def on(self, at_risk: AtRisk) -> IntervenedHazards:
        """Cut the intervals where needed, and say what is done on each.

        The times of the result count from baseline.
        """
        raise NotImplementedError

    def at(self, t: Array, X: Table) -> Array:
        """Give the values of any function of the user's that it rests on."""
        return np.zeros(len(t))


@recorded("Constant")
@dataclass(frozen=True, eq=False)
class Constant(Intervention):
    """One multiplier, or several that are evaluated side by side."""

    theta: Array
    is_constant = True

    def on(self, at_risk: AtRisk) -> IntervenedHazards:
        """Leave the intervals whole, which takes no clock."""
        return IntervenedHazards.by_constants(self.theta, at_risk.since_baseline)


NO_CHANGE = Constant(np.ones(1))


@recorded("Varying")
@dataclass(frozen=True, eq=False)
class Varying(Intervention):
    """A multiplier that is a function, and counts as constant between its `cuts`."""

    function: ThetaFunction
    cuts: Cuts

    def on(self, at_risk: AtRisk) -> IntervenedHazards:
        """Read the function once in each cell."""
        cells = at_risk.cells(self.cuts)
        theta = self.at(cells.time, cells.X) if len(cells.time) else np.empty(0)
        push = np.zeros(len(theta))
        return IntervenedHazards(cells.intervals, cells.parent, theta[None], push)

    def at(self, t: Array, X: Table) -> Array:
        """Give the multiplier, row by row."""
        return self.function(t, X)


class _Cells:
    """Intervals cut so that a function is constant on each, and where it is read.

    That is midway between two cuts, and not in the middle of the interval, whose end
    depends on what happens in it.
    """

    def __init__(self, cuts: Cuts, at_risk: AtRisk) -> None:
        whole = at_risk.intervals
        slack = at_risk.support.slack
        horizon = at_risk.support.grid.horizon
        rows, times = _between(cuts.times, whole.begin, whole.end)
        more, gaps = _between(cuts.gaps, whole.gap, whole.end - whole.since)
        times = np.append(times, gaps + whole.since[more])
        self.parent, parts = whole.cut(np.append(rows, more), times, slack)
        self.cuts, inside = cuts, parts.inside(slack)
        self.intervals = parts.off_clock(at_risk.transition)
        time = _middle(cuts.times, inside - slack, horizon)
        gap = _middle(cuts.gaps, inside - slack - parts.since, horizon)
        if len(cuts.gaps) == 0:
            gap = np.maximum(time - parts.since, 0)
        self.time = np.where(parts.is_continuous, time, parts.begin)
        gap = np.where(parts.is_continuous, gap, parts.gap)
        self.X = at_risk.cohort.seen_by_theta(parts.visit, gap)


def _between(cuts: Array, low: Array, high: Array) -> tuple[Array, Array]:
    rows, k = ranges(np.searchsorted(cuts, low), np.searchsorted(cuts, high))
    return rows, cuts[k]


def _middle(cuts: Array, values: Array, horizon: float) -> Array:
    edges = np.concatenate([[0], cuts, [horizon]])
    return ((edges[:-1] + edges[1:]) / 2)[np.searchsorted(cuts, values)]


@recorded("Deadline")
@dataclass(frozen=True, eq=False)
class Deadline(Intervention):
    """A `rule` whose lengths are numbers, in the unit of the target.

    Any condition is tried in every bin of time, and at least once in each `step`.
    """

    rule: Within
    step: float = np.inf
    has_appointments = True

    def on(self, at_risk: AtRisk) -> IntervenedHazards:
        """Cut where each window opens and closes, and give out appointments."""
        deadline, intervals, support = self.rule, at_risk.intervals, at_risk.support
        slack, length = support.slack, deadline.length
        opens = opening_times(deadline, self.step, at_risk.cohort, intervals, support)
        offsets = np.unique([0, length - deadline.catch_up, length])
        rows = np.tile(np.arange(len(intervals)), len(offsets))
        times = opens[intervals.subject] + offsets[:, None]
        parent, parts = intervals.cut(rows, times.ravel(), slack)

        opens, time = opens[parts.subject], parts.inside(slack)
        is_open = time >= opens - slack
        closes = np.where(is_open, opens + length, np.inf)
        is_due = (time >= closes - deadline.catch_up - slack) & (time <= closes + slack)
        push = np.zeros(len(parts))
        is_atom = parts.are_atoms_of(at_risk.transition.name)
        if len(support.periods):
            k = np.flatnonzero(is_atom & is_open & (time <= closes + slack))
            n_later = _count_periods(support, closes[k])
            n_later -= _count_periods(support, time[k])
            k, n_later = k[n_later >= 0], n_later[n_later >= 0]
            push[k] = (is_due[k] | (n_later == 0)) / (n_later + 1)
        elif deadline.catch_up <= slack:
            push[is_atom & is_due] = 1
        else:
            has_time = parts.begin < closes - slack
            k = np.flatnonzero(parts.is_continuous & is_due & has_time)
            push[k] = 1 / (closes[k] - parts.begin[k])
        if len(support.periods) or deadline.catch_up <= slack:
            is_called = np.isin(parts.subject, parts.subject[push == 1])
            if ((time > closes + slack) & ~is_called).any():
                _refuse(deadline, support, at_risk.transition.name)

        left = np.where(is_open, (closes - parts.begin - slack) / max(length, slack), 1)
        theta = np.where(is_open, deadline.during, deadline.before)[None].astype(float)
        window = Window(is_open, ~is_open & (deadline.when is None), left)
        parts = parts.off_clock(at_risk.transition)
        return IntervenedHazards(parts, parent, theta, push, window)

    def at(self, t: Array, X: Table) -> Array:
        """Tell where any condition holds."""
        return super().at(t, X) if self.rule.when is None else self.rule._holds(t, X)


def _count_periods(support: Support, time: Array) -> Array:
    """Count the periods up to some times; they go on beyond the horizon."""
    periods, time = support.periods, time + support.slack
    step = np.median(np.diff(periods)) if len(periods) > 1 else np.inf
    beyond = np.floor(np.maximum(time - periods[-1], 0) / step)
    # Uneven periods end before the horizon, and no more can be made up until then.
    beyond *= time >= support.grid.horizon
    return np.searchsorted(periods, time) + beyond


def _refuse(deadline: Within, support: Support, name: str) -> NoReturn:
    """Refuse a deadline that passes someone by, for want of an atom."""
    if len(support.periods):
        raise ValueError(
            f"{deadline!r} has a window that holds no period in which people {name}. "
            f"They {name} at {show_values(support.periods, 4)}. Make it longer, or "
            "open it at one of those times."
        )
    which = "length" if deadline.length == 0 else "catch_up"
    raise ValueError(
        f"{deadline!r} makes people {name} at one exact time, but the data have no "
        f"moment then at which people do {name}, such as a visit. That has no reliable "
        f"estimate. Give a positive {which}, long enough to hold some real {name}s; on "
        f"whole days, {which}=1 is the last day alone."
    )
