"""The columns that a model sees beside X: the past, and what a search has found."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from .._columns.covariates import CovariateBasis, numbers_if_any
from .._columns.series import as_series, is_blank, read_labels
from .._columns.tables import column_at, column_labels, column_names, insert_columns
from .._pickles import recorded
from .._utils.typing import Array, Column, Table
from .summaries import EarlierRecords, Summaries
from .visits import Measured, Visits

GAP_COLUMN = "time_since_visit"
VALUES = "current", "previous", "baseline"

PastSetting: TypeAlias = bool | Literal["all"] | None


@recorded("Recalled")
@dataclass(frozen=True)
class Recalled:
    """One of the `VALUES` of X's column at `position`, or one of its summaries.

    A clock with `cuts` is seen in their classes, and otherwise as of the latest visit.
    The 0 of a column that `is_flag` of the history alone is no record.
    """

    name: str
    position: int
    which: str
    cuts: tuple[float, ...] = ()
    is_flag: bool = False

    def in_classes(self, clock: Array) -> Array:
        """Round times down to the cuts; a class includes its upper one."""
        lower = np.append(0.0, self.cuts)[np.searchsorted(self.cuts, clock)]
        return np.where(np.isnan(clock), np.nan, lower)

    def from_table(self, table: Table) -> Column:
        """Give it for subjects whose only records are the table's own values."""
        column = column_at(table, self.position)
        if self.which in VALUES:
            return column
        series = as_series(column, self.name)
        values = numbers_if_any(series)
        values = np.where(is_blank(series), np.nan, 1.0) if values is None else values
        values = np.where(self.is_flag & (values == 0), np.nan, values)
        known = np.flatnonzero(~np.isnan(values))
        records = EarlierRecords(known, np.zeros(len(known)), values[known])
        rows = np.arange(len(values))
        summaries = Summaries(records, None, Visits.unchanging(len(rows)), rows)
        return getattr(summaries, self.which)


@recorded("Combination")
@dataclass(frozen=True)
class Combination:
    """The "product" of some `parts` of X, or their "score" with some `weights`.

    A part is met where its weight, which is then a sign, takes it over its threshold.
    Of those that are met there is the "count", and whether there is "any".
    """

    name: str
    how: str
    parts: CovariateBasis = field(compare=False)
    weights: tuple[float, ...]
    thresholds: tuple[float, ...]

    def from_table(self, table: Table) -> Array:
        """Compute it from a table that begins with X."""
        parts = self.parts.matrix(table)
        if self.how == "product":
            return parts[:].prod(axis=0)
        weights, thresholds = np.array(self.weights), np.array(self.thresholds)
        if self.how == "score":
            return weights @ parts
        met = parts.mapped(
            lambda own, k: 1.0 * (own * weights[k, None] > thresholds[k, None])
        )
        count = np.ones(len(met)) @ met
        return count if self.how == "count" else np.minimum(count, 1)


Feature: TypeAlias = Recalled | Combination


@recorded("Past")
@dataclass(frozen=True)
class Past:
    """Which columns follow the `n_columns` of X, for one model. It holds nobody's data.

    They are the gap time, whose classes the `cuts` divide, what is `recalled` for all
    who see the past, and what a search has `found`. Only skincr's splines see any,
    unless it `is_shared`: then every learner sees all but those that were found. A
    model that is one of skincr's own, in no wrapper, gets tables that are `packed`.
    """

    n_columns: int
    has_gap: bool = True
    recalled: tuple[Recalled, ...] = ()
    cuts: tuple[float, ...] = ()
    found: tuple[Feature, ...] = ()
    is_shared: bool = False
    packed: bool = False

    @classmethod
    def none(cls, X: Table) -> Self:
        """Give the layout of X alone."""
        return cls(X.shape[1], has_gap=False)

    @property
    def features(self) -> tuple[Feature, ...]:
        """The added columns, but for the gap time."""
        return *self.recalled, *self.found

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the added columns."""
        return (GAP_COLUMN,) * self.has_gap + tuple(f.name for f in self.features)

    @property
    def shared(self) -> Self | None:
        """The part that every learner sees."""
        return replace(self, found=()) if self.is_shared else None

    @property
    def cuts_by_position(self) -> dict[int, tuple[float, ...]]:
        """The cuts of each column that is seen in classes."""
        numbered = enumerate(self.features, self.n_columns + self.has_gap)
        clocks = {k: f.cuts for k, f in numbered if isinstance(f, Recalled) and f.cuts}
        return clocks | ({self.n_columns: self.cuts} if self.has_gap else {})

    def with_cuts(self, cuts: Array, clocks: Iterable[Recalled] = ()) -> Self:
        """Take the classes of the gap time, and of any other clocks."""
        by_name = {clock.name: clock for clock in clocks}
        recalled = tuple(by_name.get(own.name, own) for own in self.recalled)
        return replace(self, recalled=recalled, cuts=tuple(map(float, cuts)))

    def with_found(self, features: Iterable[Feature]) -> Self:
        """Add the features whose names are new. Combinations of columns come last."""
        new = {f.name: f for f in features if f.name not in self.names}
        every = *self.found, *new.values()
        found = sorted(every, key=lambda feature: isinstance(feature, Combination))
        return replace(self, found=tuple(found))

    def is_in(self, table: Table) -> bool:
        """Tell whether a table has these columns in their place, as far as it shows."""
        stop = self.n_columns + len(self.names)
        if (names := column_names(table)) is None:
            return table.shape[1] >= stop
        return tuple(names[self.n_columns : stop]) == self.names

    def fill(self, table: Table, width: int) -> Table:
        """Bring a table to its `width`, if it lacks the past or what was found."""
        n_missing = width - table.shape[1]
        if n_missing not in (len(self.names), len(self.found)):
            return table
        is_whole = column_names(table) and self.is_in(table)
        return table if is_whole else self.complete(table, len(self.names) - n_missing)

    def complete(self, table: Table, n_given: int = 0) -> Table:
        """Insert the past of a subject at baseline, in a table that begins with X.

        The first `n_given` of its columns are there already.
        """
        if not (missing := self.names[n_given:]):
            return table
        added: dict[str, Column] = {GAP_COLUMN: np.zeros(table.shape[0])}
        added |= {f.name: f.from_table(table) for f in self.features[-len(missing) :]}
        position = self.n_columns + n_given
        return insert_columns(table, position, {name: added[name] for name in missing})


def choose_past(X: Table, visits: Visits | None, summaries: Iterable[Recalled]) -> Past:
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
    return Past(X.shape[1], GAP_COLUMN not in taken, (*recalled, *summaries))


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
