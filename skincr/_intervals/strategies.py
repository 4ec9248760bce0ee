"""Interventions, made ready for one cohort's times."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._columns.tables import cross_with_times, row_blocks, sample_rows
from .._model.cohort import Cohort
from .._model.grid import TimeGrid, mean_times
from .._pickles import recorded
from .._strategies.forms import Axis, GivenTheta, ThetaFunction
from .._strategies.start_within import StartWithin
from .._utils.settings import is_number
from .._utils.typing import Array, Table
from .jumps import Scan, TableAt, with_outliers

_PROBE_STATES = 64, 4096  # those scanned at many times, and those at a few
_GAPS_PER_BIN = 8
_GAPS_IN_ALL = 256
_FUNCTIONS_AT_ONCE = 16
_FINE_STEPS = 32
_FEW_JUMPS = 8  # more suggest that each subject has their own


@recorded("Parts")
@dataclass(frozen=True, eq=False)
class _Parts:
    """The parts into which jumps cut some bins, and each part's share of its bin."""

    bins: Array
    times: Array
    shares: Array


@recorded("Cuts")
@dataclass(frozen=True, eq=False)
class Cuts:
    """The times, and the delays, between which a function counts as constant."""

    times: Array
    delays: Array

    def equals(self, other: "Cuts") -> bool:
        """Tell whether two functions can share their pieces."""
        return np.array_equal(self.times, other.times) and np.array_equal(
            self.delays, other.delays
        )


@recorded("Strategies")
class Strategies:
    """The interventions by kind, with the jumps of any functions located.

    In the paper's case a function is read at each bin's node. That would move a jump
    to the edge of its bin, so a bin with a jump averages its sides by their shares of
    treatments. With follow-up, the functions are `stepped`: pieces are cut at the
    jumps.
    """

    def __init__(
        self, interventions: GivenTheta, grid: TimeGrid, cohort: Cohort
    ) -> None:
        self.given, self._nodes = interventions, grid.nodes
        members = interventions.members
        self.is_function = np.array([callable(member) for member in members])
        self.is_constant = np.array([is_number(member) for member in members])
        self.constants = np.array([member for member in members if is_number(member)])
        self.deadlines = {
            position: member._in_numbers(bool(cohort.unit))
            for position, member in enumerate(members)
            if isinstance(member, StartWithin)
        }
        self._functions: list[tuple[ThetaFunction, _Parts | None]] = []
        self.stepped: dict[int, tuple[ThetaFunction, Cuts]] = {}
        few, more = (sample_rows(cohort.visits.since, size) for size in _PROBE_STATES)
        states = np.append(few, more)
        functions = {
            k: m for k, m in enumerate(members) if isinstance(m, ThetaFunction)
        }
        conditional = [d for d in self.deadlines.values() if d.when is not None]
        if functions or conditional:
            X = seen_by_theta(cohort, states, np.zeros(len(states)))
            for deadline in conditional:
                deadline._try_on(np.linspace(0, grid.horizon, len(states)), X)
        if functions:
            rows = with_outliers(np.arange(len(few)), X, [*functions.values()], grid)
            self._locate(functions, grid, cohort, states[rows])

    def __len__(self) -> int:
        return len(self.given)

    @property
    def axis(self) -> Axis:
        return self.given.axis

    @property
    def has_appointments(self) -> Array:
        return ~(self.is_constant | self.is_function)

    @property
    def is_usual(self) -> Array:
        return np.array([m == 1 for m in self.given.members])

    def batches(self, X: Table) -> Iterator[tuple[Array, Array]]:
        """Yield positions on the curve and their theta, as the closed form takes it."""
        if len(self.constants):
            yield np.flatnonzero(self.is_constant), self.constants
        if not self._functions:
            return
        positions = np.flatnonzero(self.is_function)
        at_nodes = cross_with_times(X, self._nodes)
        shape = len(self._nodes), X.shape[0]
        for batch in row_blocks(len(positions), _FUNCTIONS_AT_ONCE):
            functions = self._functions[batch]
            theta = np.empty((len(functions), *shape))
            for values, (function, cut) in zip(theta, functions, strict=True):
                values[:] = function(*at_nodes).reshape(shape)
                if cut is not None:
                    parts = function(*cross_with_times(X, cut.times))
                    parts = parts.reshape(-1, shape[1]) * cut.shares[:, None]
                    values[cut.bins] = 0
                    np.add.at(values, cut.bins, parts)
            yield positions[batch], theta.transpose(1, 0, 2)

    def _locate(
        self,
        functions: dict[int, ThetaFunction],
        grid: TimeGrid,
        cohort: Cohort,
        states: Array,
    ) -> None:
        X = seen_by_theta(cohort, states, np.zeros(len(states)))
        over_time: TableAt = partial(cross_with_times, X)
        marks = grid.quantiles_within_bins(np.linspace(0, 1, _GAPS_PER_BIN + 1))
        if cohort.is_plain:
            times = np.unique(marks)
            # Gaps between bins hold no treatment, so a jump there needs no care.
            gaps = np.flatnonzero(~np.isin(times[:-1], marks[:, -1]))
            scan = Scan(over_time, times, gaps)
            self._functions = [
                (f, _cut_bins(grid, scan.jumps(f).times)) for f in functions.values()
            ]
            return

        def over_delay(delays: Array) -> tuple[Array, Table]:
            rows, delay = np.tile(states, len(delays)), np.repeat(delays, len(states))
            return np.full(len(rows), grid.horizon / 2), cohort.covariates(rows, delay)

        times = np.union1d(marks, np.linspace(0, grid.horizon, _GAPS_IN_ALL + 1))
        axes = [over_time, over_delay][: 1 + (cohort.past is True)]
        scans = [Scan(axis, times, np.arange(len(times) - 1)) for axis in axes]
        fine = np.linspace(0, grid.horizon, _FINE_STEPS + 1)[1:-1]
        for position, function in functions.items():
            cuts = [grid.edges[1:-1], np.empty(0)]
            for k, (jumps, drifts) in enumerate(s.jumps(function) for s in scans):
                needs_fine = drifts or len(jumps) > _FEW_JUMPS
                cuts[k] = np.unique([*cuts[k], *jumps, *(fine if needs_fine else ())])
            self.stepped[position] = function, Cuts(*cuts)


def seen_by_theta(cohort: Cohort, states: Array, delay: Array) -> Table:
    """Give the table that a user's function gets."""
    return cohort.covariates(states, delay if cohort.past is True else None)


def _cut_bins(grid: TimeGrid, jumps: Array) -> _Parts | None:
    if len(jumps) == 0:
        return None
    bounds = np.union1d(grid.bounds, np.searchsorted(grid.starts, jumps, side="right"))
    bins = np.searchsorted(grid.bounds, bounds[:-1], side="right") - 1
    shares = np.diff(bounds) / np.diff(grid.bounds)[bins]
    is_cut = shares < 1
    if not is_cut.any():
        return None
    times = mean_times(grid.starts, bounds)
    return _Parts(bins[is_cut], times[is_cut], shares[is_cut])
