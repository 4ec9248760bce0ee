"""Find where a user's function of time jumps, by trying it on a few rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._columns.tables import cross_with_times, take_rows
from .._model.grid import TimeGrid
from .._strategies.forms import ThetaFunction
from .._utils.typing import Array, Table

TableAt = Callable[[Array], tuple[Array, Table]]


class Jumps(NamedTuple):
    """The last instant before each jump, and whether it also `drifts` in between."""

    times: Array
    drifts: bool


class Scan:
    """A few rows at many `times`, shared by all functions.

    Jumps are sought after each of the times at `gaps`, up to the next.
    """

    def __init__(self, table_at: TableAt, times: Array, gaps: Array) -> None:
        self._table_at, self._times, self._gaps = table_at, times, gaps
        self._table = table_at(times)
        self._table_of_middles = table_at((times[gaps] + times[gaps + 1]) / 2)

    def jumps(self, function: ThetaFunction) -> Jumps:
        """Find where a function jumps."""
        values = function(*self._table)
        self._check_row_by_row(function, values)
        values = values.reshape(len(self._times), -1)
        before, after = values[self._gaps], values[self._gaps + 1]
        change = _distance(before, after)
        if not change.any():
            return Jumps(np.empty(0), False)

        # Halving a gap halves a smooth change, but leaves a jump whole on one side.
        middle = function(*self._table_of_middles).reshape(before.shape)
        kept = np.maximum(_distance(before, middle), _distance(middle, after))
        moves = change > 1e-6 * before.sum(axis=1)
        abrupt = moves & (kept > 0.75 * change)
        drifts = bool((moves & ~abrupt).any())
        gaps, before, after = self._gaps[abrupt], before[abrupt], after[abrupt]
        low, high = self._times[gaps], self._times[gaps + 1]
        for _ in range(60 if len(gaps) else 0):  # down to neighbouring floats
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
