"""Covariates, target, history and weights, matched to each other and kept together."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from .._columns.series import as_series, read_labels, read_numbers
from .._columns.tables import (
    append_columns,
    assemble_rows,
    convert_like,
    drop_columns,
    iter_columns,
    new_column_like,
    take_cells,
    take_rows,
)
from .._formulas.runs import changes
from .._pickles import recorded
from .._utils.machine import check_memory
from .._utils.messages import show_values
from .._utils.typing import Array, Table
from .past import Past, choose_past
from .transitions import DROPOUT, START, Transition
from .visits import Visits


@recorded("RowCounts")
@dataclass(frozen=True)
class RowCounts:
    """How many rows of the history were `used`, and how many lay outside follow-up.

    `markers` counts the rows that only marked a start, and were no visits, and
    `unmeasured` the subjects without any row that was used.
    """

    used: int
    ignored: int
    markers: int = 0
    unmeasured: int = 0


@recorded("Cohort")
@dataclass(frozen=True, eq=False)
class Cohort:
    """A private copy of the data, with a row per subject.

    The start and dropout are its `transitions`. A dropout's `outcome` is NaN, and those
    who `exited` left early with one. `weights` is None when all are equal, and
    `later_visits` if there are none. `ordinal` orders the subjects by their data, so
    that choices among them do not depend on the order of the rows.

    `past` is the history's setting of who sees the `past_columns`. X ends with the
    columns that only the history had, and `added` has their cell until measured.
    `labels` tell the user who each subject is, and `label_name` what kind they are.
    """

    X: Table
    transitions: dict[str, Transition]
    outcome: Array
    horizon: float
    weights: Array | None
    clusters: Array | None
    exited: Array
    has_events: bool
    ties: str
    later_visits: Visits | None
    row_counts: RowCounts | None
    ordinal: Array | None
    notes: dict[str, Any]
    past: bool | None = False
    past_columns: Past | None = None
    added: dict[str, pd.Series] = field(default_factory=dict)
    labels: Array | None = None
    label_name: str = "position"

    def __len__(self) -> int:
        return len(self.outcome)

    @property
    def weights_or_ones(self) -> Array:
        """The weights, for formulas that need not tell the two cases apart."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def units(self) -> Array:
        """Each subject's independent unit: their cluster, or else themselves."""
        return np.arange(len(self)) if self.clusters is None else self.clusters

    @property
    def course(self) -> list[Transition]:
        """The transitions between states: the one out of each state but the last."""
        return [t for t in self.transitions.values() if not t.kind.censors]

    @property
    def treated(self) -> Array:
        """Who started treatment."""
        return self.transitions[START].happened

    @property
    def time(self) -> Array:
        """When each subject started, or else their `end`."""
        return self.transitions[START].time

    @property
    def dropped(self) -> Array:
        """Who dropped out."""
        return self.transitions[DROPOUT].happened

    @property
    def end(self) -> Array:
        """When each subject's follow-up ended."""
        return self.transitions[DROPOUT].time

    @property
    def n_counted(self) -> int:
        """The number of subjects who have any weight."""
        return int(np.count_nonzero(self.weights_or_ones))

    @property
    def is_binary(self) -> bool:
        """Whether every known outcome is 0 or 1."""
        return bool(np.isin(self.outcome[~self.dropped], (0, 1)).all())

    @property
    def visits(self) -> Visits:
        """Everyone's visits, also if there is none after baseline."""
        return self.later_visits or Visits.unchanging(len(self))

    @property
    def is_baseline_only(self) -> bool:
        """Whether this is the paper's case: no exits, no dropout and no changes."""
        leaves = self.exited.any() or self.dropped.any()
        return not (self.has_events or leaves or self.later_visits)

    @property
    def unit(self) -> str:
        """The unit of time, which is known only for dates and durations."""
        return "days" if self.notes.get("in_days") else ""

    def show(self, time: float) -> str:
        """Write a time for a message."""
        return f"{time:g} {self.unit}".strip()

    def name(self, row: int) -> str:
        """Say who a subject is, for a message."""
        label = row if self.labels is None else self.labels[row]
        return f"{self.label_name} {show_values([label])}"

    @property
    def given_X(self) -> Table:
        """The user's own columns of X."""
        n_columns = self.X.shape[1]
        if len(self.added) == n_columns:
            return np.empty((len(self), 0)) if self.added else self.X
        return drop_columns(self.X, n_columns - len(self.added), n_columns)

    def complete(self, X: Table) -> Table:
        """Add the columns that only the history had to a table of the user's own."""
        if not self.added:
            return X
        return with_unmeasured(convert_like(X, self.given_X), self.added)

    def layout_of_past(self, cuts: Any = ()) -> Past:
        """Give the columns of the past, which any part of the cohort shares."""
        past = self.past_columns or choose_past(self.X, None)
        return replace(past, cuts=tuple(map(float, cuts)))

    def covariates(self, rows: Array | None = None, gap: Array | None = None) -> Table:
        """Give X as it stands from some visits on, by default from all.

        With `gap`, the time since each of them, the past's columns follow.
        """
        if rows is None and self.later_visits is None and gap is None:
            return self.X
        visits, past = self.visits, {}
        if rows is None:
            rows = np.arange(len(visits.since))
        now = {label: visits.current(label, rows) for label in visits.columns}
        if gap is not None:
            past = self.layout_of_past().columns(self.X, visits, rows, gap)
        return assemble_rows(self.X, visits.subject[rows], now, past)

    def seen_by_theta(self, rows: Array, gap: Array) -> Table:
        """Give those rows as a user's function gets them."""
        return self.covariates(rows, gap if self.past is True else None)

    def without_repeats(self) -> Self:
        """Forget the visits at which no value changed."""
        visits = self.later_visits
        return replace(self, later_visits=visits and visits.without_repeats())

    def take(self, rows: Array) -> Self:
        """Copy the subjects at the given positions."""
        fields: dict[str, Any] = {
            name: value[rows]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and name != "X"
        }
        fields["transitions"] = {k: t.take(rows) for k, t in self.transitions.items()}
        fields["later_visits"] = self.later_visits and self.later_visits.take(rows)
        return replace(self, X=take_rows(self.X, rows), **fields)

    def divide(self, size: float) -> Iterator[tuple[slice, Self]]:
        """Cut into blocks of about `size` subjects, and fewer with many visits."""
        bounds, n = self.visits.bounds, len(self)
        work = (bounds[:-1] * (n / bounds[-1]) + np.arange(n)) / 2
        starts = np.flatnonzero(changes(work // size))
        for start, stop in pairwise([*starts, n]):
            part = self if len(starts) == 1 else self.take(np.arange(start, stop))
            yield slice(start, stop), part

    def counted(self) -> Self:
        """Leave out the subjects whose weight is 0."""
        if self.n_counted == len(self):
            return self
        return self.take(np.flatnonzero(self.weights_or_ones))

    def one_in(self, stride: int) -> Array:
        """Mark one subject in so many, whatever the order of the rows.

        They come in pairs, since the coin for ties falls by an ordinal's parity.
        """
        ordinal = np.arange(len(self)) if self.ordinal is None else self.ordinal
        return ordinal // 2 % stride == 0

    def with_ordinals(self) -> Self:
        """Fill in `ordinal`."""
        ordinal = np.zeros(len(self), dtype=np.int64)
        for key in self._sort_keys():
            codes = np.unique(key, return_inverse=True)[1]
            distinct, ordinal = np.unique(
                ordinal * len(self) + codes, return_inverse=True
            )
            if len(distinct) == len(self):
                break
        return replace(self, ordinal=np.argsort(np.argsort(ordinal, kind="stable")))

    def _sort_keys(self) -> Iterator[Array]:
        yield from (self.treated, self.end, self.time, self.dropped)
        for label, column in iter_columns(self.X):
            yield _sortable(label, column)
        yield from (self.outcome, self.weights_or_ones)
        if self.later_visits is not None:
            subject = self.later_visits.subject
            since = np.maximum(self.later_visits.since, 0)
            yield np.bincount(subject, since / self.horizon).round(6)
            for name, measured in self.later_visits.columns.items():
                values = _sortable(name, as_series(measured.values, name))
                yield np.bincount(subject[measured.visits], values)


def _sortable(label: str, column: Array | pd.Series) -> Array:
    if not isinstance(column, pd.Series):
        return column
    if column.dtype.kind in "biufm":
        return read_numbers(column, label)
    try:
        codes, labels = read_labels(column, label)
    except TypeError:  # lists and the like, which only the user's learners can read
        return np.zeros(len(column))
    return np.unique([*map(str, labels), ""], return_inverse=True)[1][codes]


def with_unmeasured(X: Table, cells: dict[str, pd.Series]) -> Table:
    """Append covariates that only a history has to X, each as its one cell."""
    if not cells:
        return X
    n = X.shape[0]
    check_memory(32 * n * len(cells))
    X = X if X.shape[1] else pd.DataFrame(index=pd.RangeIndex(n))
    first = np.zeros(n, np.intp)
    columns = {k: take_cells(new_column_like(X, k, v), first) for k, v in cells.items()}
    return append_columns(X, columns)
