"""The columns that tell a learner of the past."""

from dataclasses import dataclass

import numpy as np

from .._columns.series import as_series, read_labels
from .._columns.tables import column_at, column_labels, insert_columns, take_cells
from .._pickles import recorded
from .._utils.typing import Array, Column, Table
from .visits import Measured, Visits

GAP_COLUMN = "time_since_visit"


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
