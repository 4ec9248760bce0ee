"""Covariates, target, history and weights, matched to each other and kept together."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby, pairwise
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._columns.clock import TIED
from .._columns.covariates import holds_numbers
from .._columns.packed import PackedTable
from .._columns.series import as_series, read_labels, read_numbers
from .._columns.tables import (
    RESTART_COLUMNS,
    STOP_COLUMNS,
    TREATMENT_COLUMNS,
    append_columns,
    as_column_like,
    assemble_rows,
    column_at,
    column_labels,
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
from .._utils.typing import Array, Column, Table
from .choices import NO_LABEL, Choices
from .packed_cohort import PackedCohort
from .past import GAP_COLUMN, VALUES, Past, PastSetting, Recalled
from .summaries import CLOCKS, OF_ANY_COLUMN, EarlierRecords, Summaries
from .transitions import DROPOUT, RESTART, START, STOP, WAITING, Transition
from .visits import Measured, Visits

# What a model sees of each transition: its time, and whether it has happened.
COLUMNS_OF = {START: TREATMENT_COLUMNS, STOP: STOP_COLUMNS, RESTART: RESTART_COLUMNS}


@recorded("RowCounts")
@dataclass(frozen=True)
class RowCounts:
    """How many rows of the history were `used`, and how many lay outside follow-up.

    `markers` counts the rows that only marked a start or an exit, and so were no
    visits, and `unmeasured` the subjects without any row that was used.
    """

    used: int
    ignored: int
    markers: int = 0
    unmeasured: int = 0


class Occasions(NamedTuple):
    """Moments at which a `subject` starts, or might: a `gap` after some `visit`."""

    subject: Array
    visit: Array
    time: Array
    gap: Array

    def take(self, rows: Array | slice) -> "Occasions":
        """Copy some of them."""
        return Occasions._make(values[rows] for values in self)


@recorded("Cohort")
@dataclass(frozen=True, eq=False)
class Cohort:
    """A private copy of the data, with a row per subject.

    The start, dropout, and any stop and restart are its `transitions`. A dropout's
    `outcome` is NaN, and those who `exited` left early with one. `weights` is None when
    all are equal, and `later_visits` if there are none. `ordinal` orders the subjects
    by their data, so that choices among them do not depend on the order of the rows. If
    it `starts_at_baseline`, as a trial does, the start has no hazard. Any
    `choices` tell which treatment was started.

    `past` is the history's setting of who sees the `past_columns`. X ends with the
    columns that only the history had, and `added` has their cell until measured.
    `earlier` has the records up to baseline of each column of the history.
    `labels` tell the user who each subject is, and `label_name` what kind they are.
    `period` is that of a panel too long for its times to show it.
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
    past: PastSetting = False
    past_columns: Past | None = None
    added: dict[str, pd.Series] = field(default_factory=dict)
    labels: Array | None = None
    label_name: str = "position"
    earlier: dict[Any, EarlierRecords] = field(default_factory=dict)
    splits_clusters: bool = False
    period: float | None = None
    starts_at_baseline: bool = False
    choices: Choices | None = None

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
    def kept_together(self) -> Array:
        """The units that folds and learners keep whole, unless it `splits_clusters`."""
        return np.arange(len(self)) if self.splits_clusters else self.units

    @property
    def course(self) -> list[Transition]:
        """The transitions between states: the one out of each state but the last."""
        return [t for t in self.transitions.values() if not t.kind.censors]

    @property
    def has_stops(self) -> bool:
        """Whether the target records them, even if nobody does stop."""
        return STOP in self.transitions

    @property
    def first_timed(self) -> Transition:
        """The first transition whose time may vary; if there is no other, dropout."""
        return [*self.course, self.transitions[DROPOUT]][self.starts_at_baseline]

    @property
    def modelled(self) -> list[Transition]:
        """The transitions that have a hazard, beginning with the course's first."""
        listed = list(self.transitions.values())
        if self.starts_at_baseline:
            listed = [*self.course[1:], self.transitions[DROPOUT]]
        return [transition for transition in listed if transition.happened.any()]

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

    @cached_property
    def visits(self) -> Visits:
        """Everyone's visits, also if there is none after baseline."""
        return self.later_visits or Visits.unchanging(len(self))

    @property
    def is_baseline_only(self) -> bool:
        """Whether this is the paper's case: only starts happen, and no past is seen."""
        leaves = self.has_events or self.exited.any() or self.dropped.any()
        has_more = self.has_stops or self.choices is not None or self.later_visits
        return not (leaves or has_more or self.past == "all")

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

    def layout_of_past(self, *, is_seen: bool = True) -> Past:
        """Give the columns of the past, which any part of the cohort shares."""
        return self.past_columns if is_seen and self.past_columns else Past.none(self.X)

    @property
    def default_past(self) -> Past:
        """What the default learners see of it."""
        return self.layout_of_past(is_seen=self.past is not False)

    def summaries(self, position: int, rows: Array) -> Summaries:
        """Summarise a column of the history, as of some visits."""
        label, visits = column_labels(self.X)[position], self.visits
        # New subjects, as in `score`, may have no history of it.
        earlier = self.earlier.get(label) or EarlierRecords(*np.empty((3, 0), int))
        return Summaries(earlier, visits.columns.get(label), visits, rows)

    def list_summaries(self, kinds: Iterable[str]) -> list[Recalled]:
        """List those that suit each column of the history, and whose names are free."""
        labels, listed = column_labels(self.X), []
        taken = set(map(str, labels))
        for position, label in enumerate(labels):
            if label in self.earlier:
                is_quantity = holds_numbers(column_at(self.X, position))
                is_flag = label in self.added and self.added[label].notna().all()
                listed += [
                    Recalled(f"{label}_{which}", position, which, is_flag=bool(is_flag))
                    for which in kinds
                    if (is_quantity or which in (*OF_ANY_COLUMN, *CLOCKS))
                    and f"{label}_{which}" not in taken
                ]
        return listed

    def recall(
        self, recalled: Iterable[Recalled], rows: Array, elapsed: Array | float = 0
    ) -> Iterator[Column]:
        """Give columns of the past at some visits, or some time after them."""
        labels, visits = column_labels(self.X), self.visits
        for position, group in groupby(recalled, attrgetter("position")):
            summaries = None
            for own in group:
                if own.which == "previous" and labels[position] in visits.columns:
                    yield visits.previous(labels[position], rows)
                elif own.which == "current" and labels[position] in visits.columns:
                    yield visits.current(labels[position], rows)
                elif own.which in VALUES:
                    yield take_cells(column_at(self.X, position), visits.subject[rows])
                else:
                    summaries = summaries or self.summaries(position, rows)
                    values = getattr(summaries, own.which)
                    yield own.in_classes(values + elapsed) if own.cuts else values

    def covariates(
        self,
        rows: Array | None = None,
        past: Past | None = None,
        gap: Array | None = None,
        elapsed: Array | None = None,
    ) -> Table:
        """Give X as it stands from some visits on, by default from all, and any `past`.

        `gap` is the time since each of them, by default 0. If it stands for a class,
        `elapsed` is the time itself.
        """
        past = past or Past.none(self.X)
        if past.packed:
            return self.packed(rows, past, gap, elapsed)
        if rows is None and self.later_visits is None and not past.names:
            return self.X
        visits = self.visits
        rows = np.arange(len(visits.since)) if rows is None else rows
        gap = np.zeros(len(rows)) if gap is None else np.array(gap)
        now = {label: visits.current(label, rows) for label in visits.columns}
        recalled = [f for f in past.features if isinstance(f, Recalled)]
        columns = self.recall(recalled, rows, gap if elapsed is None else elapsed)
        added = {GAP_COLUMN: gap} if past.has_gap else {}
        added |= dict(zip((own.name for own in recalled), columns, strict=True))
        table = assemble_rows(self.X, visits.subject[rows], now, added)
        return past.complete(table, len(added))

    def packed(
        self,
        rows: Array | None = None,
        past: Past | None = None,
        gap: Array | None = None,
        elapsed: Array | None = None,
    ) -> PackedTable:
        """Give the same as `covariates`, for skincr's own use."""
        past = past or Past.none(self.X)
        rows = np.arange(len(self.visits.since)) if rows is None else rows
        gap = np.zeros(len(rows)) if gap is None else np.array(gap)
        recalled = [f for f in past.features if isinstance(f, Recalled)]
        keys = ((own.position, own.which) for own in recalled if own.which in VALUES)
        others = (own for own in recalled if own.which not in VALUES)
        values = iter(self._packed.columns(keys, rows))
        summaries = self.recall(others, rows, gap if elapsed is None else elapsed)
        added: dict[str, Column] = {GAP_COLUMN: gap} if past.has_gap else {}
        added |= {
            f.name: next(values if f.which in VALUES else summaries) for f in recalled
        }
        return past.complete(self._packed.table(rows).extended(added), len(added))

    def width(self, past: Past) -> int:
        """Count the columns of X that take room in each row of a model's table."""
        return self._packed.width if past.packed else self.X.shape[1]

    @cached_property
    def _packed(self) -> PackedCohort:
        return PackedCohort(self.X, self.visits)

    def course_so_far(
        self,
        subjects: Array,
        state: Array,
        entered: Array | None = None,
        label: int | None = None,
    ) -> dict[str, Array]:
        """Give each transition's time and flag, and any choice, as of some states.

        The time is the horizon until it happens, and the start comes last. The states
        may be imagined to be `entered` at some times, and the start to have a `label`.
        """
        columns: dict[str, Array] = {}
        for k, transition in enumerate(self.course):
            time = transition.time[subjects]
            if entered is not None:
                time = np.where(state == k + 1, entered, time)
            known = np.where(state > k, time, self.horizon), 1.0 * (state > k)
            names = COLUMNS_OF[transition.name]
            columns = dict(zip(names, known, strict=True)) | columns
        if self.choices is None:
            return columns
        codes = self.choices.codes[subjects] if label is None else label
        chosen = np.where(state > WAITING, codes, NO_LABEL)
        return self.choices.columns(chosen) | columns

    def starts(self) -> Occasions:
        """List the starts, in the order of the subjects."""
        subject, visits = np.flatnonzero(self.treated), self.visits
        time = self.time[subject]
        visit = visits.at(subject, time + TIED * self.horizon)
        gap = time - visits.since[visit].clip(0, time)
        return Occasions(subject, visit, time, gap)

    def seen_by_theta(self, rows: Array, gap: Array) -> Table:
        """Give those rows as a user's function gets them."""
        return self.covariates(rows, self.layout_of_past(is_seen=bool(self.past)), gap)

    def with_columns(self, columns: dict[str, Array]) -> Self:
        """Append covariates to X, each with a number for every visit."""
        visits, past = self.visits, self.past_columns
        X = append_columns(
            self.X, {k: v[visits.bounds[:-1]] for k, v in columns.items()}
        )
        past = past and replace(past, n_columns=X.shape[1])
        if self.later_visits is None:
            return replace(self, X=X, past_columns=past)
        every = np.arange(len(visits.since))
        measured = {
            k: Measured(every, as_column_like(X, k, pd.Series(v)))
            for k, v in columns.items()
        }
        visits = replace(visits, columns=visits.columns | measured)
        return replace(self, X=X, past_columns=past, later_visits=visits)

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
        fields["choices"] = self.choices and self.choices.take(rows)
        fields["earlier"] = {
            k: records.take(rows) for k, records in self.earlier.items()
        }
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
        for transition in self.course[1:]:
            yield from (transition.happened, transition.time)
        for label, column in iter_columns(self.X):
            yield _sortable(label, column)
        if self.choices is not None:
            yield self.choices.codes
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
    check_memory(64 * n * len(cells))
    X = X if X.shape[1] else pd.DataFrame(index=pd.RangeIndex(n))
    first = np.zeros(n, np.intp)
    columns = {k: take_cells(new_column_like(X, k, v), first) for k, v in cells.items()}
    return append_columns(X, columns)
