"""Interventions on the grid: theta averaged over the treatment times of each bin."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._cohort._grid import TimeGrid, mean_times
from .._columns._tables import cross_with_times, row_blocks, take_rows
from .._utils._typing import Array, Table
from ._interventions import Interventions, ThetaFunction

_GAPS_PER_BIN = 8
_FUNCTIONS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class _Pieces:
    """The parts into which jumps cut some bins, and each part's share of its bin."""

    bins: Array
    times: Array
    shares: Array


class BinnedTheta:
    """Evaluates interventions for any rows, once their jumps in time are located.

    A smooth theta is read at each bin's node. That would move a jump to the edge of
    its bin, so a bin with a jump averages its sides by their shares of treatments.
    Jumps are sought in the rows `probe` of X, and in any others that are unlike those.
    """

    def __init__(
        self, interventions: Interventions, grid: TimeGrid, X: Table, probe: Array
    ) -> None:
        self.interventions = interventions
        self._nodes = grid.nodes
        members = interventions.members
        self.is_function = np.array([callable(member) for member in members])
        self._constants = np.array([m for m in members if not callable(m)])
        functions = [member for member in members if callable(member)]
        self._functions: list[tuple[ThetaFunction, _Pieces | None]] = []
        if functions:
            scan = _Scan(grid, take_rows(X, _with_outliers(probe, X, functions, grid)))
            self._functions = [(f, _cut_bins(grid, scan.jumps(f))) for f in functions]

    def __len__(self) -> int:
        return len(self.interventions)

    def batches(
        self, X: Table, rows: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield positions on the curve and their theta, shaped as `_influence` asks.

        `rows`, (bins, subjects), tells which row of X holds for a subject in each bin.
        """
        if len(self._constants):
            yield np.flatnonzero(~self.is_function), self._constants
        if not self._functions:
            return
        positions = np.flatnonzero(self.is_function)
        at_nodes = cross_with_times(X, self._nodes, rows)
        shape = (len(self._nodes), X.shape[0]) if rows is None else rows.shape
        for batch in row_blocks(len(positions), _FUNCTIONS_AT_ONCE):
            functions = self._functions[batch]
            theta = np.empty((len(functions), *shape))
            for values, (function, pieces) in zip(theta, functions, strict=True):
                values[:] = function(*at_nodes).reshape(shape)
                if pieces is not None:
                    own = None if rows is None else rows[pieces.bins]
                    parts = function(*cross_with_times(X, pieces.times, own))
                    parts = parts.reshape(-1, shape[1]) * pieces.shares[:, None]
                    values[pieces.bins] = 0
                    np.add.at(values, pieces.bins, parts)
            yield positions[batch], theta.transpose(1, 0, 2)


class _Scan:
    """A few probe rows at many times within each bin, shared by all functions."""

    def __init__(self, grid: TimeGrid, probe: Table) -> None:
        self._probe = probe
        marks = grid.quantiles_within_bins(np.linspace(0, 1, _GAPS_PER_BIN + 1))
        self._times = np.unique(marks)
        self._table = cross_with_times(probe, self._times)
        # Gaps between bins hold no treatment, so a jump there needs no care.
        self._gaps = np.flatnonzero(~np.isin(self._times[:-1], marks[:, -1]))
        self._middles = (self._times[self._gaps] + self._times[self._gaps + 1]) / 2
        self._table_of_middles = cross_with_times(probe, self._middles)

    def jumps(self, function: ThetaFunction) -> Array:
        """Return the last instant before each jump."""
        values = function(*self._table)
        self._check_row_by_row(function, values)
        values = values.reshape(len(self._times), -1)
        before, after = values[self._gaps], values[self._gaps + 1]
        change = _distance(before, after)
        if not change.any():
            return np.empty(0)

        # Halving a gap halves a smooth change, but leaves a jump whole on one side.
        middle = function(*self._table_of_middles).reshape(before.shape)
        kept = np.maximum(_distance(before, middle), _distance(middle, after))
        abrupt = (kept > 0.75 * change) & (change > 1e-6 * before.sum(axis=1))
        gaps, before, after = self._gaps[abrupt], before[abrupt], after[abrupt]
        low, high = self._times[gaps], self._times[gaps + 1]
        for _ in range(60 if len(gaps) else 0):  # down to neighbouring floats
            half = (low + high) / 2
            middle = function(*cross_with_times(self._probe, half))
            middle = middle.reshape(before.shape)
            early = _distance(before, middle) >= _distance(middle, after)
            low, high = np.where(early, low, half), np.where(early, half, high)
            before = np.where(early[:, None], before, middle)
            after = np.where(early[:, None], middle, after)
        return low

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


def _with_outliers(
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


def _cut_bins(grid: TimeGrid, jumps: Array) -> _Pieces | None:
    if len(jumps) == 0:
        return None
    bounds = np.union1d(grid.bounds, np.searchsorted(grid.starts, jumps, side="right"))
    bins = np.searchsorted(grid.bounds, bounds[:-1], side="right") - 1
    shares = np.diff(bounds) / np.diff(grid.bounds)[bins]
    is_cut = shares < 1
    if not is_cut.any():
        return None
    times = mean_times(grid.starts, bounds)
    return _Pieces(bins[is_cut], times[is_cut], shares[is_cut])
