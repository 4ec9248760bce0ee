"""Summaries of one covariate's records, as of some visits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .._columns.covariates import numbers_if_any
from .._columns.series import as_series, read_labels
from .._columns.tables import read_column, take_cells
from .._formulas.runs import changes, places_in_runs, ranges
from .._pickles import recorded
from .._utils.typing import Array
from .visits import Measured, Visits

OF_QUANTITIES = "change", "mean", "min", "max"
OF_ANY_COLUMN = "count", "time_since"
# A value at baseline may be a mere state, and a table may repeat a value at each visit.
CLOCKS = "time_since", "time_since_event", "time_since_change"
SEARCHED = "count", "size_of_change", *OF_QUANTITIES, *CLOCKS  # the first wins a tie
_NAME = "The history"


@recorded("EarlierRecords")
@dataclass(frozen=True, eq=False)
class EarlierRecords:
    """A covariate's records up to baseline, in order of `subject` and `time`.

    The `values` of text are NaN.
    """

    subject: Array
    time: Array
    values: Array

    def take(self, subjects: Array) -> Self:
        """Keep those that go with `cohort.take(subjects)`."""
        owner, rows = ranges(*np.searchsorted(self.subject, [subjects, subjects + 1]))
        return type(self)(owner, self.time[rows], self.values[rows])


class Summaries:
    """Each attribute has a value for each of the `rows`, which are visits.

    It depends on no record after that visit, and is NaN before the first.
    """

    def __init__(
        self,
        earlier: EarlierRecords,
        later: Measured | None,
        visits: Visits,
        rows: Array,
    ) -> None:
        self._earlier, self._visits, self._rows = earlier, visits, rows
        self._later = later = later or Measured(np.arange(0), np.empty(0))
        if len(rows) < len(visits.bounds) / 2:  # most subjects' records are not needed
            asked = np.unique(visits.subject[rows])
            bounds = visits.bounds[[asked, asked + 1]]
            kept = ranges(*np.searchsorted(later.visits, bounds))[1]
            self._later = Measured(later.visits[kept], take_cells(later.values, kept))
        self._is_later = visits.since[self._later.visits] > -np.inf
        at = self._later.visits[self._is_later]
        visit = np.append(visits.bounds[earlier.subject], at)
        self._order = np.argsort(visit, kind="stable")
        self._visit = visit[self._order]
        self._time = np.append(earlier.time, visits.since[at])[self._order]
        self._subject = visits.subject[self._visit]

    @property
    def records(self) -> tuple[Array, Array, Array, Array]:
        """Each record's visit, that up to which it is the last, its time and number."""
        following = np.append(self._visit, len(self._visits.since))[1:]
        stop = np.minimum(following, self._visits.bounds[self._subject + 1])
        return self._visit, stop, self._time, self._number

    @property
    def change(self) -> Array:
        """The last record less the one before; 0 at the first."""
        steps = np.diff(self._values, prepend=0)
        return self._at_rows(np.where(changes(self._subject), 0, steps))

    @property
    def size_of_change(self) -> Array:
        return np.abs(self.change)

    @property
    def mean(self) -> Array:
        return self._at_rows(self._by_subject.cumsum().to_numpy() / self._number)

    @property
    def min(self) -> Array:
        return self._at_rows(self._by_subject.cummin().to_numpy())

    @property
    def max(self) -> Array:
        return self._at_rows(self._by_subject.cummax().to_numpy())

    @property
    def count(self) -> Array:
        """The number of records, which is 0 before the first."""
        return np.nan_to_num(self._at_rows(self._number))

    @property
    def time_since(self) -> Array:
        """From the last record to the visit."""
        return self._now - self._at_rows(self._time)

    @property
    def time_since_event(self) -> Array:
        """The same, but a record at baseline itself does not count."""
        counts = self._time != 0
        return self._since(self._visit[counts], self._time[counts])

    @property
    def time_since_change(self) -> Array:
        """From the last record after baseline that differs from the one before."""
        codes = read_labels(as_series(self._later.values, _NAME), _NAME)[0]
        at = self._later.visits[changes(codes) & self._is_later]
        return self._since(at, self._visits.since[at])

    @cached_property
    def _values(self) -> Array:
        numbers = numbers_if_any(read_column(self._later.values, _NAME))
        if numbers is None:
            numbers = np.full(len(self._is_later), np.nan)
        return np.append(self._earlier.values, numbers[self._is_later])[self._order]

    @cached_property
    def _by_subject(self) -> "pd.api.typing.SeriesGroupBy":
        return pd.Series(self._values).groupby(self._subject, sort=False)

    @cached_property
    def _number(self) -> Array:
        return places_in_runs(self._subject) + 1.0

    @cached_property
    def _now(self) -> Array:
        return np.maximum(self._visits.since[self._rows], 0)

    @cached_property
    def _last(self) -> Array:
        return self._last_among(self._visit)

    def _last_among(self, listed: Array) -> Array:
        """Find each row's latest among some visits in order; -1 if it has none."""
        last = np.searchsorted(listed, self._rows, side="right") - 1
        baseline = self._visits.bounds[self._visits.subject[self._rows]]
        return np.where(np.append(listed, -1)[last] >= baseline, last, -1)

    def _since(self, listed: Array, times: Array) -> Array:
        return self._now - np.append(times, np.nan)[self._last_among(listed)]

    def _at_rows(self, by_record: Array) -> Array:
        return np.append(by_record, np.nan)[self._last]
