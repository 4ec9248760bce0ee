"""A subject's covariates over time: a row for each visit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._columns.tables import take_cells
from .._formulas.runs import ranges
from .._pickles import recorded
from .._utils.typing import Array, Column


@recorded("Measured")
@dataclass(frozen=True, eq=False)
class Measured:
    """One covariate's `values`, and the `visits` at which they were measured.

    Every baseline visit is among those, even if blank. A covariate is stored only
    where it was measured, since most visits measure few of a record's many tests.
    """

    visits: Array
    values: Column

    def places(self, visits: Array, since: Array, previous: bool = False) -> Array:
        """Find the value that holds at each of some visits, or the `previous` one.

        `since` has the times of all visits. A value at baseline is its own previous.
        """
        if len(self.visits) == len(since):
            latest = visits
        elif 16 * len(visits) < len(since):
            latest = np.searchsorted(self.visits, visits, side="right") - 1
        else:
            lasting = np.diff(self.visits, append=len(since))
            latest = np.repeat(np.arange(len(self.visits)), lasting)[visits]
        return latest - (since[self.visits[latest]] > -np.inf) if previous else latest


@recorded("Visits")
@dataclass(frozen=True, eq=False)
class Visits:
    """Subject i has the visits bounds[i]:bounds[i + 1], in order of time.

    `since` is the time of each, and -inf for the baseline. `repeats` marks those with
    all the values of the visit before. `columns` has the history's covariates, under
    their labels in X.
    """

    bounds: Array
    since: Array
    repeats: Array
    columns: dict[Any, Measured]

    @classmethod
    def unchanging(cls, n_subjects: int) -> Self:
        """Give every subject one visit."""
        since = np.full(n_subjects, -np.inf)
        return cls(np.arange(n_subjects + 1), since, np.zeros(n_subjects, bool), {})

    @property
    def names(self) -> list[str]:
        """The names of the history's covariates."""
        return [str(label) for label in self.columns]

    @cached_property
    def subject(self) -> Array:
        """Each visit's subject."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def current(self, label: Any, visits: Array) -> Column:
        """Give a covariate's value at some visits."""
        column = self.columns[label]
        return take_cells(column.values, column.places(visits, self.since))

    def previous(self, label: Any, visits: Array) -> Column:
        """Give its value before its latest measurement, or else at baseline."""
        column = self.columns[label]
        return take_cells(column.values, column.places(visits, self.since, True))

    def of_subjects(self, subjects: Array) -> Array:
        """List the visits of the subjects at the given positions."""
        return ranges(self.bounds[subjects], self.bounds[subjects + 1])[1]

    def take(self, subjects: Array) -> Self:
        """Copy those visits."""
        first, stop = self.bounds[subjects], self.bounds[subjects + 1]
        rows, bounds = ranges(first, stop)[1], np.append(0, np.cumsum(stop - first))
        columns, shift = {}, bounds[:-1] - first
        for label, column in self.columns.items():
            edges = self._edges[label]
            owner, kept = ranges(edges[subjects], edges[subjects + 1])
            shifted = column.visits[kept] + shift[owner]
            columns[label] = Measured(shifted, take_cells(column.values, kept))
        return type(self)(bounds, self.since[rows], self.repeats[rows], columns)

    @cached_property
    def _edges(self) -> dict[Any, Array]:
        """The `bounds` of each subject's measurements of each covariate."""
        columns = self.columns.items()
        return {k: np.searchsorted(own.visits, self.bounds) for k, own in columns}

    def without_repeats(self) -> Self | None:
        """Forget the visits that changed nothing; None if no other is left."""
        kept = ~self.repeats
        before = np.append(0, np.cumsum(kept))
        if before[-1] == len(self.bounds) - 1:
            return None
        columns = {}
        for label, column in self.columns.items():
            rows = np.flatnonzero(kept[column.visits])
            values = take_cells(column.values, rows)
            columns[label] = Measured(before[column.visits[rows]], values)
        bounds = before[self.bounds]
        return type(self)(bounds, self.since[kept], self.repeats[kept], columns)

    def at(self, subjects: Array, times: Array) -> Array:
        """Find each subject's latest visit by a time, that time included."""
        # Complex numbers sort by their real part first, so one search serves all.
        keys = self.subject + 1j * np.maximum(self.since, -1)
        return np.searchsorted(keys, subjects + 1j * times, side="right") - 1
