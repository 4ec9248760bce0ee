"""The columns that tell a learner of the past: the delay, and earlier values."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._columns.series import as_series, read_labels
from .._columns.tables import column_at, column_labels, insert_columns, take_cells
from .._pickles import recorded
from .._utils.typing import Array, Column, Table
from .visits import Measured, States

if TYPE_CHECKING:
    from .cohort import Cohort

DELAY_COLUMN = "time_since_visit"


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

    `cuts` divide the delays into classes.
    """

    n_columns: int
    has_delay: bool = True
    recalled: tuple[Recalled, ...] = ()
    cuts: tuple[float, ...] = ()

    @classmethod
    def of(cls, cohort: "Cohort", cuts: Any = ()) -> "Past":
        """Give a cohort's columns, which any part of that cohort shares."""
        past = cohort.past_columns or choose_past(cohort.X, None)
        return replace(past, cuts=tuple(map(float, cuts)))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the added columns."""
        return (DELAY_COLUMN,) * self.has_delay + tuple(r.name for r in self.recalled)

    def complete(self, table: Table) -> Table:
        """Insert the past of a subject at baseline, in a table that begins with X."""
        added: dict[str, Column] = {DELAY_COLUMN: np.zeros(table.shape[0])}
        added |= {r.name: column_at(table, r.position) for r in self.recalled}
        return insert_columns(table, self.n_columns, {n: added[n] for n in self.names})

    def columns(
        self, X: Table, changes: States, states: Array, delay: Array
    ) -> dict[str, Column]:
        """Give the past in some states, of subjects whose baseline is X."""
        added: dict[str, Column] = (
            {DELAY_COLUMN: np.array(delay)} if self.has_delay else {}
        )
        labels, subjects = column_labels(X), changes.subject[states]
        for recalled in self.recalled:
            label = labels[recalled.position]
            if recalled.which == "previous" and label in changes.columns:
                added[recalled.name] = changes.previous(label, states)
            else:
                baseline = column_at(X, recalled.position)
                added[recalled.name] = take_cells(baseline, subjects)
        return added


def choose_past(X: Table, changes: States | None) -> Past:
    """Leave out what says nothing new, and what the user has a column for."""
    labels = column_labels(X)
    taken, recalled = set(map(str, labels)), []
    for position, label in enumerate(labels):
        if changes is not None and label in changes.columns:
            recalled += [
                Recalled(f"{label}_{which}", position, which)
                for which in _worth_recalling(changes.columns[label], changes.since)
                if f"{label}_{which}" not in taken
            ]
    return Past(X.shape[1], DELAY_COLUMN not in taken, tuple(recalled))


def _worth_recalling(column: Measured, since: Array) -> list[str]:
    codes = read_labels(as_series(column.values, "The history"), "The history")[0]
    is_first = since[column.states] == -np.inf
    first = codes[is_first][np.cumsum(is_first) - 1]
    previous = np.where(is_first, codes, np.roll(codes, 1))
    worth = {
        "previous": (previous != first).any(),
        "baseline": (codes != first).any() and np.ptp(first) > 0,
    }
    return [which for which, is_worth in worth.items() if is_worth]
