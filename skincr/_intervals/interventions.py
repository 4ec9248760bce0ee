"""What is done to one transition: a multiplier, and appointments, on each interval."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._formulas.runs import ranges
from .._model.cohort import Cohort
from .._pickles import recorded
from .._strategies.forms import ThetaFunction
from .._utils.typing import Array, Table
from .intervals import Intervals
from .jumps import Cuts
from .support import Timeline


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

    `parent` tells which of the uncut intervals each comes from.
    """

    intervals: Intervals
    parent: Array
    theta: Array
    push: Array
    window: Window | None = None

    @classmethod
    def by_constants(cls, theta: Array, intervals: Intervals) -> Self:
        """Multiply by numbers that are the same for everyone, at all times."""
        n = len(intervals)
        return cls(intervals, np.arange(n), theta[:, None], np.zeros(n))

    def keeping(self, rows: Array, intervals: Intervals) -> Self:
        """Keep the entries at some rows, which have become these intervals."""
        theta = self.theta if self.theta.shape[1] == 1 else self.theta[:, rows]
        window = self.window and Window._make(values[rows] for values in self.window)
        return type(self)(intervals, self.parent[rows], theta, self.push[rows], window)


class AtRisk:
    """Some subjects' intervals at risk of a transition, on its clock."""

    def __init__(
        self, cohort: Cohort, timeline: Timeline, name: str, intervals: Intervals
    ) -> None:
        self.cohort, self.support = cohort, timeline.supports[name]
        self.transition = cohort.transitions[name]
        self.intervals = intervals.on_clock(self.transition)
        self._cells: _Cells | None = None

    def under(self, intervention: "Intervention") -> IntervenedHazards:
        """Intervene, and give times since baseline again."""
        found = intervention.on(self)
        return replace(
            found, intervals=found.intervals.on_clock(self.transition, back=True)
        )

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
        """Cut the intervals where needed, and say what is done on each."""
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
        """Leave the intervals whole."""
        return IntervenedHazards.by_constants(self.theta, at_risk.intervals)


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
        return IntervenedHazards(
            cells.intervals, cells.parent, theta[None], np.zeros(len(theta))
        )

    def at(self, t: Array, X: Table) -> Array:
        """Give the multiplier, row by row."""
        return self.function(t, X)


class _Cells:
    """Intervals cut so that a function is constant on each, and where it is read.

    That is midway between two cuts, and not in the middle of the interval, whose end
    depends on what happens in it.
    """

    def __init__(self, cuts: Cuts, at_risk: AtRisk) -> None:
        whole, slack, horizon = (
            at_risk.intervals,
            at_risk.support.slack,
            at_risk.support.grid.horizon,
        )
        rows, times = _between(cuts.times, whole.begin, whole.end)
        more, gaps = _between(cuts.gaps, whole.gap, whole.end - whole.since)
        times = np.append(times, gaps + whole.since[more])
        self.parent, parts = whole.cut(np.append(rows, more), times, slack)
        self.cuts, self.intervals, inside = cuts, parts, parts.inside(slack)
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
