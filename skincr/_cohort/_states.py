"""A subject's covariates over time: a baseline state, and one after each change."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._columns._tables import take_rows
from .._utils._typing import Array, Table


@dataclass(frozen=True, eq=False)
class States:
    """Subject i has the states bounds[i]:bounds[i + 1], in order of time.

    `since` is when each began, and -inf for the baseline. `values` has a row per
    state and only the columns that change; it is None if there are none.
    """

    bounds: Array
    since: Array
    values: Table | None

    @classmethod
    def unchanging(cls, n_subjects: int) -> Self:
        """Give every subject one state."""
        return cls(np.arange(n_subjects + 1), np.full(n_subjects, -np.inf), None)

    @cached_property
    def subject(self) -> Array:
        """Each state's subject."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def of_subjects(self, subjects: Array) -> Array:
        """List the states of the subjects at the given positions."""
        counts = self.bounds[subjects + 1] - self.bounds[subjects]
        rows = np.repeat(self.bounds[subjects] - np.cumsum(counts) + counts, counts)
        return rows + np.arange(len(rows))

    def take(self, subjects: Array) -> Self:
        """Copy those states."""
        counts = self.bounds[subjects + 1] - self.bounds[subjects]
        rows = self.of_subjects(subjects)
        values = None if self.values is None else take_rows(self.values, rows)
        return type(self)(np.append(0, np.cumsum(counts)), self.since[rows], values)

    def at(self, subjects: Array, times: Array) -> Array:
        """Find each subject's state at a time; a change at that instant is in it."""
        # Complex numbers sort by their real part first, so one search serves all.
        keys = self.subject + 1j * np.maximum(self.since, -1)
        return np.searchsorted(keys, subjects + 1j * times, side="right") - 1
