"""A subject's covariates over time: a baseline state, and one after each visit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._columns.tables import frame_of, take_cells
from .._formulas.runs import ranges
from .._pickles import recorded
from .._utils.typing import Array, Column, Table


@recorded("Measured")
@dataclass(frozen=True, eq=False)
class Measured:
    """One covariate's `values`, and the `states` that began with them.

    Every baseline state is among those, even if blank. A covariate is stored only
    where it was measured, since most visits measure few of a record's many tests.
    """

    states: Array
    values: Column

    def latest(self, states: Array, n_states: int) -> Array:
        """Find the value that holds in each of some states."""
        if len(self.states) == n_states:
            return states
        if 16 * len(states) < n_states:
            return np.searchsorted(self.states, states, side="right") - 1
        lasting = np.diff(self.states, append=n_states)
        return np.repeat(np.arange(len(self.states)), lasting)[states]


@recorded("States")
@dataclass(frozen=True, eq=False)
class States:
    """Subject i has the states bounds[i]:bounds[i + 1], in order of time.

    `since` is when each began, and -inf for the baseline. `repeats` marks those with
    all the values of the state before. `columns` has the history's covariates, under
    their labels in X.
    """

    bounds: Array
    since: Array
    repeats: Array
    columns: dict[Any, Measured]

    @classmethod
    def unchanging(cls, n_subjects: int) -> Self:
        """Give every subject one state."""
        since = np.full(n_subjects, -np.inf)
        return cls(np.arange(n_subjects + 1), since, np.zeros(n_subjects, bool), {})

    @property
    def names(self) -> list[str]:
        """The names of the history's covariates."""
        return [str(label) for label in self.columns]

    @property
    def values(self) -> Table:
        """A row per state of the history's covariates."""
        states = np.arange(len(self.since))
        return frame_of({label: self.current(label, states) for label in self.columns})

    @cached_property
    def subject(self) -> Array:
        """Each state's subject."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def current(self, label: Any, states: Array) -> Column:
        """Give a covariate's value in some states."""
        column = self.columns[label]
        return take_cells(column.values, column.latest(states, len(self.since)))

    def previous(self, label: Any, states: Array) -> Column:
        """Give its value before its latest measurement, or else at baseline."""
        column = self.columns[label]
        latest = column.latest(states, len(self.since))
        is_later = self.since[column.states[latest]] > -np.inf
        return take_cells(column.values, latest - is_later)

    def of_subjects(self, subjects: Array) -> Array:
        """List the states of the subjects at the given positions."""
        return ranges(self.bounds[subjects], self.bounds[subjects + 1])[1]

    def take(self, subjects: Array) -> Self:
        """Copy those states."""
        first, stop = self.bounds[subjects], self.bounds[subjects + 1]
        rows, bounds = ranges(first, stop)[1], np.append(0, np.cumsum(stop - first))
        columns = {}
        for label, column in self.columns.items():
            low, high = np.searchsorted(column.states, [first, stop])
            owner, kept = ranges(low, high)
            states = column.states[kept] + (bounds[:-1] - first)[owner]
            columns[label] = Measured(states, take_cells(column.values, kept))
        return type(self)(bounds, self.since[rows], self.repeats[rows], columns)

    def without_repeats(self) -> Self | None:
        """Forget the visits that changed nothing; None if no other is left."""
        kept = ~self.repeats
        before = np.append(0, np.cumsum(kept))
        if before[-1] == len(self.bounds) - 1:
            return None
        columns = {}
        for label, column in self.columns.items():
            rows = np.flatnonzero(kept[column.states])
            values = take_cells(column.values, rows)
            columns[label] = Measured(before[column.states[rows]], values)
        bounds = before[self.bounds]
        return type(self)(bounds, self.since[kept], self.repeats[kept], columns)

    def at(self, subjects: Array, times: Array) -> Array:
        """Find each subject's state at a time; a visit at that instant is in it."""
        # Complex numbers sort by their real part first, so one search serves all.
        keys = self.subject + 1j * np.maximum(self.since, -1)
        return np.searchsorted(keys, subjects + 1j * times, side="right") - 1
