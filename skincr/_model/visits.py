"""A subject's covariates over time: a row for each visit, and the past at each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._columns.series import as_series, read_labels
from .._columns.tables import column_at, column_labels, insert_columns, take_cells
from .._formulas.runs import ranges
from .._pickles import recorded
from .._utils.typing import Array, Column, Table

GAP_COLUMN = "time_since_visit"


@recorded("Measured")
@dataclass(frozen=True, eq=False)
class Measured:
    """One covariate's `values`, and the `visits` at which they were measured.

    Every baseline visit is among those, even if blank. A covariate is stored only
    where it was measured, since most visits measure few of a record's many tests.
    """

    visits: Array
    values: Column

    def latest(self, visits: Array, n_visits: int) -> Array:
        """Find the value that holds at each of some visits."""
        if len(self.visits) == n_visits:
            return visits
        if 16 * len(visits) < n_visits:
            return np.searchsorted(self.visits, visits, side="right") - 1
        lasting = np.diff(self.visits, append=n_visits)
        return np.repeat(np.arange(len(self.visits)), lasting)[visits]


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
        return take_cells(column.values, column.latest(visits, len(self.since)))

    def previous(self, label: Any, visits: Array) -> Column:
        """Give its value before its latest measurement, or else at baseline."""
        column = self.columns[label]
        latest = column.latest(visits, len(self.since))
        is_later = self.since[column.visits[latest]] > -np.inf
        return take_cells(column.values, latest - is_later)

    def of_subjects(self, subjects: Array) -> Array:
        """List the visits of the subjects at the given positions."""
        return ranges(self.bounds[subjects], self.bounds[subjects + 1])[1]

    def take(self, subjects: Array) -> Self:
        """Copy those visits."""
        first, stop = self.bounds[subjects], self.bounds[subjects + 1]
        rows, bounds = ranges(first, stop)[1], np.append(0, np.cumsum(stop - first))
        columns = {}
        for label, column in self.columns.items():
            low, high = np.searchsorted(column.visits, [first, stop])
            owner, kept = ranges(low, high)
            shifted = column.visits[kept] + (bounds[:-1] - first)[owner]
            columns[label] = Measured(shifted, take_cells(column.values, kept))
        return type(self)(bounds, self.since[rows], self.repeats[rows], columns)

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


@recorded("Recalled")
@dataclass(frozen=True)
class Recalled:
    """The "previous" or "baseline" value of the column of X at `position`."""

    name: str
    position: int
    which: str


@recorded("Past")
@dataclass(frozen=True)
class Past:
    """Which columns follow the `n_columns` of X. It holds nobody's data.

    `cuts` divide the gap times into classes.
    """

    n_columns: int
    has_gap: bool = True
    recalled: tuple[Recalled, ...] = ()
    cuts: tuple[float, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the added columns."""
        return (GAP_COLUMN,) * self.has_gap + tuple(r.name for r in self.recalled)

    def complete(self, table: Table) -> Table:
        """Insert the past of a subject at baseline, in a table that begins with X."""
        added: dict[str, Column] = {GAP_COLUMN: np.zeros(table.shape[0])}
        added |= {r.name: column_at(table, r.position) for r in self.recalled}
        return insert_columns(table, self.n_columns, {n: added[n] for n in self.names})

    def columns(
        self, X: Table, visits: Visits, rows: Array, gap: Array
    ) -> dict[str, Column]:
        """Give the past at some visits, of subjects whose baseline is X."""
        added: dict[str, Column] = {GAP_COLUMN: np.array(gap)} if self.has_gap else {}
        labels, subjects = column_labels(X), visits.subject[rows]
        for recalled in self.recalled:
            label = labels[recalled.position]
            if recalled.which == "previous" and label in visits.columns:
                added[recalled.name] = visits.previous(label, rows)
            else:
                baseline = column_at(X, recalled.position)
                added[recalled.name] = take_cells(baseline, subjects)
        return added


def choose_past(X: Table, visits: Visits | None) -> Past:
    """Leave out what says nothing new, and what the user has a column for."""
    labels = column_labels(X)
    taken, recalled = set(map(str, labels)), []
    for position, label in enumerate(labels):
        if visits is not None and label in visits.columns:
            recalled += [
                Recalled(f"{label}_{which}", position, which)
                for which in _worth_recalling(visits.columns[label], visits.since)
                if f"{label}_{which}" not in taken
            ]
    return Past(X.shape[1], GAP_COLUMN not in taken, tuple(recalled))


def _worth_recalling(column: Measured, since: Array) -> list[str]:
    codes = read_labels(as_series(column.values, "The history"), "The history")[0]
    is_first = since[column.visits] == -np.inf
    first = codes[is_first][np.cumsum(is_first) - 1]
    previous = np.where(is_first, codes, np.roll(codes, 1))
    worth = {
        "previous": (previous != first).any(),
        "baseline": (codes != first).any() and np.ptp(first) > 0,
    }
    return [which for which, is_worth in worth.items() if is_worth]
