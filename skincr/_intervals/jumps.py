"""Find where a user's function of time jumps, by trying it on a few rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .._columns.tables import cross_with_times, take_rows
from .._model.cohort import Cohort
from .._model.constants import FEW_JUMPS, FINE_STEPS, SPANS_IN_ALL, SPANS_PER_BIN
from .._model.grid import TimeGrid
from .._pickles import recorded
from .._strategies.forms import ThetaFunction
from .._utils.typing import Array, Table

TableAt = Callable[[Array], tuple[Array, Table]]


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


class Jumps(NamedTuple):
    """The last time before each jump, and whether it also `drifts` in between."""

    times: Array
    drifts: bool


class Scan:
    """A few rows at many `times`, shared by all functions.

    Jumps are sought after each of the times at `spans`, up to the next.
    """

    def __init__(self, table_at: TableAt, times: Array, spans: Array) -> None:
        self._table_at, self._times, self._spans = table_at, times, spans
        self._table = table_at(times)
        self._table_of_middles = table_at((times[spans] + times[spans + 1]) / 2)

    def jumps(self, function: ThetaFunction) -> Jumps:
        """Find where a function jumps."""
        values = function(*self._table)
        self._check_row_by_row(function, values)
        values = values.reshape(len(self._times), -1)
        before, after = values[self._spans], values[self._spans + 1]
        change = _distance(before, after)
        if not change.any():
            return Jumps(np.empty(0), False)

        # Halving a span halves a smooth change, but leaves a jump whole on one side.
        middle = function(*self._table_of_middles).reshape(before.shape)
        kept = np.maximum(_distance(before, middle), _distance(middle, after))
        moves = change > 1e-6 * before.sum(axis=1)
        abrupt = moves & (kept > 0.75 * change)
        drifts = bool((moves & ~abrupt).any())
        spans, before, after = self._spans[abrupt], before[abrupt], after[abrupt]
        low, high = self._times[spans], self._times[spans + 1]
        for _ in range(60 if len(spans) else 0):  # down to neighbouring floats
            half = (low + high) / 2
            middle = function(*self._table_at(half))
            middle = middle.reshape(before.shape)
            early = _distance(before, middle) >= _distance(middle, after)
            low, high = np.where(early, low, half), np.where(early, half, high)
            before = np.where(early[:, None], before, middle)
            after = np.where(early[:, None], middle, after)
        return Jumps(low, drifts)

    def _check_row_by_row(self, function: ThetaFunction, values: Array) -> None:
        # Rows arrive in blocks, so X["age"] > X["age"].median() would silently use
        # another median in each.
        t, X = self._table
        for row in {values.argmin(), values.argmax()}:
            twice = np.array([row, row])
            alone = function(t[twice], take_rows(X, twice))[0]
            if abs(alone - values[row]) > 1e-5 * values.max():
                raise ValueError(
                    f"{function.name} must work row by row, but its value for a row "
                    "depends on the other rows, or on chance. Compute means, medians "
                    "and the like beforehand, and use them as constants."
                )


def find_cuts_of(
    functions: list[ThetaFunction], cohort: Cohort, grid: TimeGrid, visits: Array
) -> list[Cuts]:
    """Cut at the bins and the jumps, and finely where a function drifts."""

    def over_gap(gaps: Array) -> tuple[Array, Table]:
        rows, gap = np.tile(visits, len(gaps)), np.repeat(gaps, len(visits))
        return np.full(len(rows), grid.horizon / 2), cohort.covariates(rows, gap)

    X = cohort.seen_by_theta(visits, np.zeros(len(visits)))
    marks = grid.quantiles_within_bins(np.linspace(0, 1, SPANS_PER_BIN + 1))
    times = np.union1d(marks, np.linspace(0, grid.horizon, SPANS_IN_ALL + 1))
    spans = np.arange(len(times) - 1)
    fine = np.linspace(0, grid.horizon, FINE_STEPS + 1)
    in_time = Scan(partial(cross_with_times, X), times, spans)
    in_gap = Scan(over_gap, times, spans) if cohort.past is True else None

    def needed(scan: Scan, function: ThetaFunction) -> Array:
        jumps, drifts = scan.jumps(function)
        needs_fine = drifts or len(jumps) > FEW_JUMPS
        return np.union1d(jumps, fine[1:-1] if needs_fine else [])

    return [
        Cuts(
            np.union1d(grid.edges[1:-1], needed(in_time, f)),
            needed(in_gap, f) if in_gap else np.empty(0),
        )
        for f in functions
    ]


def with_outliers(
    probe: Array, X: Table, functions: list[ThetaFunction], grid: TimeGrid
) -> Array:
    """Add rows of small subgroups, whose theta changes in time unlike the probes'."""
    times = grid.starts[np.linspace(0, len(grid.starts) - 1, 9).astype(int)]
    table = cross_with_times(X, times)
    added: dict[int, None] = {}
    for function in functions:
        changes = np.diff(function(*table).reshape(len(times), -1), axis=0)
        low, high = changes[:, probe].min(axis=1), changes[:, probe].max(axis=1)
        for row, beyond in [
            (changes.argmin(axis=1), low - changes.min(axis=1)),
            (changes.argmax(axis=1), changes.max(axis=1) - high),
        ]:
            added |= dict.fromkeys(row[beyond > (high - low) / 2 + 1e-9])
    return np.append(probe, list(added)[: len(probe)]).astype(int)


def _distance(first: Array, second: Array) -> Array:
    return np.abs(first - second).sum(axis=1)
