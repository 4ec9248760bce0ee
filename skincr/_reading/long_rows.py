"""Put (start, stop] rows in order on each subject's clock, and check that they join."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._columns.clock import (
    TIED,
    Times,
    blame_hours,
    is_nearly_at,
    read_horizon,
    read_times,
    restore_ties,
)
from .._columns.dates import Periods, count_periods, to_dates_code
from .._columns.series import holds_durations, is_blank, read_coded_ids, read_numbers
from .._findings import Finding, Found, check
from .._utils.messages import show_values
from .._utils.settings import is_number
from .._utils.typing import Array

_INCLUSIVE = (
    "A row must stop where the next starts. If stop is the last that it covers,"
)
_LENGTHEN = (
    "Give every row a positive length: where follow-up ends on the day that a row "
    "starts, add half a day to its stop."
)


@dataclass(frozen=True, eq=False)
class IntervalRows:
    """Rows by subject and then by time, with their `position` in the user's table."""

    position: Array
    ids: Array
    is_first: Array
    start: Array
    stop: Array
    horizon: float
    in_days: bool

    @property
    def subject(self) -> Array:
        """Each row's subject."""
        return np.cumsum(self.is_first) - 1

    @property
    def is_last(self) -> Array:
        """Which rows are their subject's last."""
        return np.append(self.is_first[1:], True)

    @property
    def period(self) -> float | None:
        """The length of a panel's rows, of which a subject's last may be shorter."""
        lengths = np.minimum(self.stop, self.horizon) - self.start
        is_whole = lengths > lengths.max() - TIED * self.horizon
        return float(lengths.max()) if (is_whole | self.is_last).all() else None

    def select(self, kept: Array) -> "IntervalRows":
        """Keep the marked rows."""
        arrays: dict[str, Any] = {
            k: v[kept] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **arrays)

    def follows(self, marked: Array) -> Array:
        """Mark the rows that come after a marked row of the same subject."""
        before = np.cumsum(marked) - marked
        return before > before[self.is_first][self.subject]

    def precedes(self, marked: Array) -> Array:
        """Mark the rows that come before a marked row of the same subject."""
        so_far = np.cumsum(marked)
        return so_far < so_far[self.is_last][self.subject]

    def count(self, marked: Array) -> Array:
        """Count each subject's marked rows."""
        return np.add.reduceat(marked.astype(int), np.flatnonzero(self.is_first))

    def refuse(self, affected: Array, fault: str, advice: str) -> None:
        """Raise an error that names the subjects of any affected rows."""
        if affected.any():
            raise ValueError(
                f"{fault} for the id {show_values(self.ids[affected], 3)}, first at "
                f"{self.start[affected][0]:g} after the subject's first row. {advice}"
            )


def read_interval_rows(
    id_: pd.Series, start: pd.Series, stop: pd.Series | None, horizon: Any
) -> tuple[IntervalRows, Times, list[Finding]]:
    """Sort all rows, and check those before the horizon. Give their stops too."""
    subject, ids = read_coded_ids(id_, "id")
    for name, column in (("start", start), ("stop", stop)):
        if column is not None and (blank := is_blank(column)).any():
            raise ValueError(
                f"{name} is missing for the id {show_values(ids[subject[blank]], 3)}. "
                "Fill it in; or if that is a totals row or a note, drop it."
            )
    periods = count_periods(start, stop, subject)
    if periods is not None and is_number(horizon):
        start, stop = _in_periods(periods, start, stop, subject)
    clock = read_times(start, "start", start, origin=0).values
    order = np.lexsort((clock, subject))
    is_first = np.diff(subject[order], prepend=-1) > 0
    origin = order[is_first][subject]
    begins = read_times(start, "start", start, origin=origin)
    findings = []
    if periods is not None and begins.in_days:
        findings += _months_in_days(begins.values[order], is_first, stop is None)
    if stop is None:
        period = _period(begins.values[order], is_first, begins.in_days)
        ends = replace(begins, values=begins.values + period)
    else:
        ends = read_times(stop, "stop", start, origin=origin)
    horizon, in_days = read_horizon(horizon, begins, ends)
    times = (
        np.where(is_nearly_at(t, horizon), horizon, t.values) for t in (begins, ends)
    )
    begin, end = restore_ties(horizon, *(t[order] for t in times))
    ids = ids[subject[order]]
    rows = IntervalRows(order, ids, is_first, begin, end, horizon, in_days)
    _check_joins(rows, ends, stop is not None)
    if begins.has_hours is None and periods is None:
        entry = read_numbers(start.iloc[order[is_first]], "start")
        findings += _late_entry(rows, entry)
    return rows, ends, findings


def _add_a_day(stop: pd.Series) -> str:
    is_text = stop.dtype.kind != "M" and not holds_durations(stop)
    column = to_dates_code(stop) if is_text else "stop"
    return (
        f"{_INCLUSIVE} add a day to stop in every row: {column} + pd.Timedelta(days=1)."
    )


def _in_periods(
    periods: Periods, start: pd.Series, stop: pd.Series | None, subject: Array
) -> tuple[pd.Series, pd.Series | None]:
    if periods.step > 1:
        frequency = {3: "Q", 12: "Y"}.get(periods.step, f"{periods.step}M")
        raise ValueError(
            f"The rows are dated {periods.step} months apart, so a horizon that is a "
            "bare number could count months or rows. Make start and any stop periods, "
            f"with {to_dates_code(start)}.dt.to_period({frequency!r}): the horizon "
            "then counts rows."
        )
    if periods.stop is not None:  # the last day of a month would pass for a gap
        has_next = periods.start < periods.start.groupby(subject).transform("max")
        if has_next.any() and (periods.stop[has_next] % 1 > 0).all():
            raise ValueError(f"Rows stop just short of the next. {_add_a_day(stop)}")
    return periods.start, periods.stop


@check("data")
def _months_in_days(begin: Array, is_first: Array, is_panel: bool) -> Found:
    """The rows of a long table are calendar months, and the horizon is in days."""
    steps = np.diff(begin)[~is_first[1:]]
    if not (steps % steps.min(initial=np.inf, where=steps > 0)).any():
        return
    message = (
        "The rows start whole months apart, and months differ in length, so a horizon "
        "in days falls in different rows for different subjects. Count periods "
        "instead, as in horizon=12 for twelve months."
    )
    if is_panel:
        raise ValueError(message)
    yield Finding(
        f"{message} Otherwise some whose rows end there count as dropouts.",
        shareable="The rows are calendar months, and the horizon is in days.",
    )


def _period(start: Array, is_first: Array, in_days: bool | None) -> float:
    steps = np.diff(start)[~is_first[1:]]
    distinct, counts = np.unique(steps[steps > 0], return_counts=True)
    if len(distinct) == 0:
        return 1.0
    period = distinct[np.argmax(counts)]
    multiples = distinct / period
    if np.abs(multiples - multiples.round()).max() > 1e-10 * multiples.max():
        unit = " days" if in_days else ""
        raise ValueError(
            f"Without stop=, rows must be one period apart, but the steps are "
            f"{show_values(distinct)}{unit}. Pass stop=, or number the periods; "
            "calendar months may be given as dates."
        )
    return float(period)


def _check_joins(rows: IntervalRows, ends: Times, has_stop: bool) -> None:
    begin, previous_end = rows.start, np.roll(rows.stop, 1)
    gap = np.where(rows.is_first, 0, begin - previous_end)
    joins = ~rows.is_first & (np.minimum(begin, previous_end) < rows.horizon)
    is_short = joins & np.isclose(gap, 1)
    if has_stop and 2 * is_short.sum() > max(joins.sum(), 2):
        advice = f"{_INCLUSIVE} add 1 to every stop."
        advice = _add_a_day(ends.column) if rows.in_days else advice
        rows.refuse(is_short, "Rows stop just short of the next", advice)
    is_empty = ~(rows.stop > begin) & (begin < rows.horizon)
    is_same_day = is_empty & (rows.stop > begin - 1) & ends.lacks_hours_of_baseline
    fault = "A row does not stop after its start"
    if is_same_day.any():
        hours = blame_hours("start", "stop", ends.baseline)
        rows.refuse(is_same_day, fault, f"{hours} {_LENGTHEN}")
    rows.refuse(is_empty, fault, _LENGTHEN)
    rows.refuse(
        joins & (gap < 0), "Rows overlap", "Keep one row for each stretch of time."
    )
    rows.refuse(
        joins & (gap > 0),
        "There is a gap between rows",
        "Add a row for it, with treatment as on the row before, no event, and blanks "
        "for the covariates.",
    )


@check("data")
def _late_entry(rows: IntervalRows, entry: Array) -> Found:
    """Most first rows of a long table start at 0 or 1, and over 1% do not."""
    zero = max((0, 1), key=lambda time: np.sum(entry == time))
    differs = entry != zero
    if differs.mean() <= 0.9 and differs.sum() > max(1, 0.01 * len(entry)):
        ids = rows.ids[rows.is_first][differs]
        yield Finding(
            f"The first row starts at {zero} for {np.sum(~differs):,} subjects, and at "
            f"{entry[differs].min():g} to {entry[differs].max():g} for "
            f"{differs.sum():,}, such as the id {show_values(ids, 3)}. Time counts "
            "from each subject's own first row, so their clocks restart. If start "
            f"counts from a baseline such as diagnosis, keep only the rows from {zero} "
            f"on, of subjects who have a row at {zero}: late entry is not supported. "
            "If it is calendar time, subtract each subject's first start from start "
            "and stop.",
            shareable="Some subjects may have entered late, and their clocks restart.",
        )
