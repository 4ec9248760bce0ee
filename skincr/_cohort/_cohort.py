"""Covariates, target, history and weights, matched to each other and kept together."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._columns._series import as_series, check_aligned, read_labels, read_numbers
from .._columns._tables import (
    assemble_rows,
    convert_like,
    drop_columns,
    iter_columns,
    read_table,
    take_rows,
)
from .._utils._messages import count_rows, show_values
from .._utils._typing import Array, Column, Table
from ._history import History
from ._measurements import (
    Tally,
    check_paired,
    read_history,
    unmeasured_columns,
    with_unmeasured,
)
from ._past import Past, choose_past
from ._states import States
from ._stored_target import Target, read_target


@dataclass(frozen=True, eq=False)
class Cohort:
    """A private copy of the data, with a row per subject.

    The fields of the target are as in `FollowUp`. `weights` is None when all are
    equal, and `changes` without visits after baseline. `rank` orders the subjects by
    their data, so that choices among them do not depend on the order of the rows.
    `past` is the history's setting of who sees the `past_columns`. X ends with the
    columns that only the history had, and `added` has their cell until measured.
    `labels` tell the user who each subject is, and `label_name` what kind they are.
    """

    X: Table
    treated: Array
    time: Array
    outcome: Array
    horizon: float
    weights: Array | None
    clusters: Array | None
    end: Array
    exited: Array
    has_events: bool
    ties: str
    changes: States | None
    tally: Tally | None
    rank: Array | None
    notes: dict[str, Any]
    past: bool | None = False
    past_columns: Past | None = None
    added: dict[str, pd.Series] = field(default_factory=dict)
    labels: Array | None = None
    label_name: str = "position"

    def __len__(self) -> int:
        return len(self.time)

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument to the cluster once, rather than
        # with every task, only if it reports a large size.
        n_changes = 0 if self.changes is None else len(self.changes.since)
        return 8 * len(self) * (self.X.shape[1] + 4) + 16 * n_changes

    @property
    def weights_or_ones(self) -> Array:
        """The weights, for formulas that need not tell the two cases apart."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def units(self) -> Array:
        """Each subject's independent unit: their cluster, or else themselves."""
        return np.arange(len(self)) if self.clusters is None else self.clusters

    @property
    def dropped(self) -> Array:
        """Who dropped out, and so has no outcome."""
        return np.isnan(self.outcome)

    @property
    def states(self) -> States:
        """The covariates' states, also if nothing changes."""
        return self.changes or States.unchanging(len(self))

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's case: no exits, no dropout and no changes."""
        leaves = self.exited.any() or self.dropped.any()
        return not (self.has_events or leaves or self.changes)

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

    def covariates(
        self, states: Array | None = None, delay: Array | None = None
    ) -> Table:
        """Give X as it stands in some states, by default all.

        With `delay`, the time since each of them began, the past's columns follow.
        """
        if states is None and self.changes is None and delay is None:
            return self.X
        if states is None:
            states = np.arange(len(self.states.since))
        changes, past = self.states, {}
        now = {label: changes.current(label, states) for label in changes.columns}
        if delay is not None:
            past = Past.of(self).columns(self.X, changes, states, delay)
        return assemble_rows(self.X, changes.subject[states], now, past)

    def without_repeats(self) -> Self:
        """Forget the visits at which no value changed."""
        return replace(self, changes=self.changes and self.changes.without_repeats())

    def take(self, rows: Array) -> Self:
        """Copy the subjects at the given positions."""
        fields: dict[str, Any] = {
            name: value[rows]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray) and name != "X"
        }
        changes = self.changes and self.changes.take(rows)
        return replace(self, X=take_rows(self.X, rows), changes=changes, **fields)

    def ranked(self) -> Self:
        """Fill in `rank`."""
        rank = np.zeros(len(self), dtype=np.int64)
        for key in self._sort_keys():
            codes = np.unique(key, return_inverse=True)[1]
            distinct, rank = np.unique(rank * len(self) + codes, return_inverse=True)
            if len(distinct) == len(self):
                break
        return replace(self, rank=np.argsort(np.argsort(rank, kind="stable")))

    def _sort_keys(self) -> Iterator[Array]:
        yield from (self.treated, self.end, self.time, self.dropped)
        for label, column in iter_columns(self.X):
            yield _sortable(label, column)
        yield from (self.outcome, self.weights_or_ones)
        if self.changes is not None:
            subject, since = self.changes.subject, np.maximum(self.changes.since, 0)
            yield np.bincount(subject, since / self.horizon).round(6)
            for name, measured in self.changes.columns.items():
                values = _sortable(name, as_series(measured.values, name))
                yield np.bincount(subject[measured.states], values)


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


def read_cohort(
    X: Any,
    y: Any,
    sample_weight: Column | None,
    history: History | None = None,
    like: Cohort | None = None,
) -> Cohort:
    """Check the arguments of `fit` or `score`, and copy them.

    The result has the columns of `like`, the cohort that the learners were fitted to.
    """
    target = read_target(y)
    follow_up, n = target.follow_up, len(target.follow_up.time)
    table = read_table(X, n)
    if table.shape[0] != n:
        raise ValueError(
            f"X has {table.shape[0]:,} rows and y has {n:,}: inconsistent "
            "numbers of samples. Build both from the same rows."
        )
    weights = read_weights(sample_weight, n)
    check_aligned({"X": X, "y": y, "sample_weight": sample_weight})
    check_paired(history, target)
    changes, tally, n_own, added = None, None, table.shape[1], {}
    if like is not None:
        table, added = like.complete(table), like.added
    elif history is not None:
        added = unmeasured_columns(history, table)
        table = with_unmeasured(table, added)
    if history is not None:
        table, changes, tally = read_history(history, table, target, n_own)
    labels, label_name = _labels(target, X, y)
    cohort = Cohort(
        X=table,
        treated=follow_up.treated,
        time=follow_up.time,
        outcome=follow_up.outcome,
        horizon=follow_up.horizon,
        weights=weights,
        clusters=target.clusters,
        end=follow_up.end,
        exited=follow_up.exited,
        has_events=follow_up.competing is not None,
        ties=target.ties,
        changes=changes,
        tally=tally,
        rank=None,
        notes=target.notes | ({"in_days": True} if target.in_days else {}),
        past=history is not None and history._past,
        past_columns=None if history is None else choose_past(table, changes),
        added=added,
        labels=labels,
        label_name=label_name,
    )
    if like is not None:
        cohort = replace(cohort, past=like.past, past_columns=like.past_columns)
    return cohort.take(np.arange(n))


def _labels(target: Target, *tables: Any) -> tuple[Array, str]:
    if target.ids is not None:
        return target.ids, "id"
    positions = pd.RangeIndex(len(target.follow_up.time))
    for table in tables:
        if isinstance(table, pd.DataFrame) and (
            table.index.name is not None or not table.index.equals(positions)
        ):
            return table.index.to_numpy(), str(table.index.name or "row")
    return positions.to_numpy(), "position"


def read_weights(sample_weight: Column | None, n_rows: int) -> Array | None:
    """Check sampling weights and scale them to mean 1; None if they are all equal."""
    if sample_weight is None:
        return None
    is_plain = type(sample_weight) is np.ndarray and sample_weight.dtype == float
    if is_plain and sample_weight.ndim == 1:  # the bootstrap comes here many times
        weights = sample_weight
    else:
        column = as_series(sample_weight, "sample_weight")
        weights = read_numbers(column, "sample_weight")
    if len(weights) != n_rows:
        raise ValueError(
            f"sample_weight has {len(weights):,} values for {n_rows:,} rows."
        )
    if (invalid := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"sample_weight is negative, missing or infinite in {count_rows(invalid)}."
            " Give every subject a finite weight of at least 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in all rows. Some must be positive.")
    if (weights == weights[0]).all():
        return None
    relative = weights / weights.max()  # first, so that the sum cannot overflow
    return relative / relative.mean()
