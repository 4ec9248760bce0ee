"""Turn a table of dispensings into each subject's first course."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns.clock import TIED
from .._columns.dates import read_dates
from .._columns.series import (
    as_series,
    as_text,
    check_no_empty_rows,
    holds_durations,
    read_coded_ids,
    read_labels,
    read_numbers,
)
from .._columns.tables import read_frame
from .._formulas.runs import changes
from .._utils.messages import count_rows, show_values
from .._utils.settings import MAX_HISTORY_ROWS
from .._utils.typing import Array
from .stops import GAP_NOTE

_USUAL_GAP = 30.0  # days, as in OMOP's drug eras
_EPOCH, _DAY = pd.Timestamp(0).as_unit("us"), pd.Timedelta(days=1)


def from_dispensings(
    frame: Any,
    *,
    id: str,
    time: str,
    supply: str | None = None,
    end: str | None = None,
    drug: str | None = None,
    gap: Any = None,
    stockpile: bool = False,
) -> pd.DataFrame:
    """Find each subject's first start, stop and restart in a table of dispensings.

    A supply of s days that is dispensed on day d covers [d, d + s). The course goes on
    if more is dispensed by day d + s + gap. Otherwise it stops on that day, and not
    when the supply ran out, which would be known only from the future.

    Parameters
    ----------
    frame : data frame
        A pandas, polars or Arrow table, with a row per dispensing in any order. It must
        cover all of follow-up. The other parameters name its columns.
    id : str
        The subject.
    time : str
        When it was dispensed: dates, durations or numbers. Dates count in whole days,
        so a time of day is dropped.
    supply : str, optional
        How long the supply lasts: in days, or with numbers in the unit of `time`.
    end : str, optional
        Instead of `supply`: when it runs out, which is the first day not covered.
    drug : str, optional
        What was dispensed. Another drug than the first is a switch: a stop and a
        restart at once. Several drugs on the first day have a label of their own, such
        as "A + B", and that course ends when any of them does.
    gap : float or duration, optional
        The longest time without a supply that a course may hold. With dates it is in
        days, and 30 by default. With numbers it must be given.
    stockpile : bool, default=False
        Whether an early refill is used only once the supply before it has run out.

    Returns
    -------
    DataFrame
        A pandas frame, indexed by id, of ``start``, ``stop``, ``restart`` and any
        ``drug``. Every course has a stop, which a target ignores if it comes after the
        end of follow-up. ``restart`` is blank for never.

    Notes
    -----
    The gap is part of the question. Days without a supply count as days on treatment,
    so ``Strategy(stop=0)`` means "never more than `gap` days without a supply".

    Examples
    --------
    >>> import pandas as pd
    >>> from skincr import from_dispensings
    >>> fills = pd.DataFrame({"who": [1, 1, 2, 2], "day": [0, 25, 0, 61], "days": 30})
    >>> from_dispensings(fills, id="who", time="day", supply="days", gap=30)
    ... # doctest: +NORMALIZE_WHITESPACE
         start  stop  restart
    who
    1      0.0  85.0      NaN
    2      0.0  60.0     61.0
    """
    if (supply is None) == (end is None):
        raise ValueError("from_dispensings needs exactly one of supply= and end=.")
    if not isinstance(stockpile, bool | np.bool_):
        raise TypeError(f"stockpile must be True or False; got {stockpile!r}.")
    roles = {"id": id, "time": time, "supply": supply, "end": end, "drug": drug}
    columns = _read_columns(frame, {k: v for k, v in roles.items() if v is not None})
    subject, index = _read_subjects(columns["id"], id)
    clock = _Clock.of(columns["time"])
    dispensed = clock.read(columns["time"], "time")
    drugs, labels = _read_drugs(columns.get("drug"), len(subject))
    rows = _Rows(subject, drugs, dispensed, _read_supply(columns, clock, dispensed))
    allowed = _read_gap(gap, clock)

    start = _earliest(rows.subject, rows.time, len(index))
    firsts = np.unique(rows.pairs[rows.time == start[rows.subject]])
    stop, restart = _end_of_course(rows, firsts, len(index), allowed, stockpile)
    times = {"start": start, "stop": stop, "restart": restart}
    courses = pd.DataFrame({name: clock.write(own) for name, own in times.items()})
    if drug is not None:
        courses["drug"] = _first_drugs(firsts, labels)
    courses = courses.set_axis(index)
    with suppress(TypeError):  # ids of several kinds have no order
        courses = courses.sort_index()
    courses.attrs[GAP_NOTE] = allowed
    return courses


class _Rows(NamedTuple):
    """The dispensings, with codes for the `subject` and the `drug`."""

    subject: Array
    drug: Array
    time: Array
    supply: Array

    @property
    def pairs(self) -> Array:
        """One number for each subject and drug."""
        return self.subject.astype(np.int64) << 32 | self.drug


class _Clock(NamedTuple):
    """The kind of the table's times: `dates` as an empty column, or else numbers."""

    dates: pd.Series | None
    in_days: bool

    @classmethod
    def of(cls, column: pd.Series) -> "_Clock":
        dates = read_dates(column, "time")
        if dates is None:
            return cls(None, holds_durations(column))
        return cls(dates.iloc[:0], True)

    def read(self, column: pd.Series, name: str) -> Array:
        """Give numbers, or the days on the calendar where the dates were written."""
        if column.dtype.kind == "b":
            raise TypeError(f"{name} holds true/false values. Name a column of times.")
        dates = read_dates(column, name)
        if dates is None:
            values = read_numbers(column, name)
        else:
            values = np.floor((dates.dt.tz_localize(None) - _EPOCH) / _DAY).to_numpy()
        _refuse(
            ~np.isfinite(values),
            f"{name} is missing",
            column,
            "Fill it in. A row that is dropped can turn a refill into a stop.",
        )
        is_alike = (dates is None) == (self.dates is None)
        if not is_alike or (dates is None and holds_durations(column) != self.in_days):
            raise TypeError(
                "end and time are not on one clock. Give both as dates, or both as "
                "numbers. If end is a length of time, pass it as supply=."
            )
        return values

    def write(self, values: Array) -> pd.Series:
        """Give times as the table has them; infinite ones are blank."""
        numbers = pd.Series(np.where(np.isinf(values), np.nan, values))
        if not self.in_days:
            return numbers
        elapsed = pd.to_timedelta((numbers * 86_400).round(), unit="s")
        if self.dates is None:
            return elapsed
        # Where a zone skips or repeats midnight, the day begins as soon as it can.
        dates = (_EPOCH + elapsed.dt.as_unit("s")).dt.tz_localize(
            self.dates.dt.tz, np.ones(len(values), bool), "shift_forward"
        )
        return dates.dt.as_unit(self.dates.dt.unit)


def _read_columns(frame: Any, names: dict[str, Any]) -> dict[str, pd.Series]:
    for role, name in names.items():
        if not pd.api.types.is_hashable(name):
            raise TypeError(f"{role} must be the name of a column of the table.")
    if len(set(names.values())) < len(names):
        raise ValueError(f"Each of {show_values(names)} needs a column of its own.")
    table = read_frame(frame, [*names.values()], "from_dispensings", MAX_HISTORY_ROWS)
    check_no_empty_rows(table, names["id"])
    return {role: table[name] for role, name in names.items()}


def _read_subjects(column: pd.Series, name: Any) -> tuple[Array, pd.Index]:
    """Give each row's code, and the ids as they were written, which a join needs."""
    codes, ids = read_coded_ids(column, "id")
    written = pd.Index(column.drop_duplicates(), name=name)
    if len(written) > len(ids):
        own = pd.Index(codes[~column.duplicated().to_numpy()])
        raise ValueError(
            "Some ids are written in several ways, such as "
            f"{show_values(written[own.duplicated(keep=False)], 2)}, so a join would "
            "miss them. Make them alike, as with .astype(str).str.strip()."
        )
    if isinstance(written, pd.CategoricalIndex):
        written = written.astype(written.categories.dtype)
    return codes, written


def _read_drugs(column: pd.Series | None, n_rows: int) -> tuple[Array, list[Any]]:
    if column is None:
        return np.zeros(n_rows, np.int64), []
    codes, labels = read_labels(column, "drug")
    advice = "Fill it in, or leave drug= out to take all rows for one treatment."
    _refuse(codes < 0, "drug is missing", column, advice)
    return codes, labels


def _read_supply(columns: dict[str, pd.Series], clock: _Clock, time: Array) -> Array:
    if (column := columns.get("end")) is not None:
        supply = clock.read(column, "end") - time
        advice = "If end is the last day that is covered, add a day to it in every row."
        _refuse(supply <= 0, "end does not come after time", column, advice)
        return supply
    column = columns["supply"]
    if (
        column.dtype.kind == "b"
        or read_dates(column.dropna().iloc[:1], "supply") is not None
    ):
        raise TypeError(
            "supply must hold lengths of time. For the date on which each runs out, "
            "pass end= instead."
        )
    _check_has_unit(column, "supply", clock)
    supply = read_numbers(column, "supply")
    faults = {"blank": ~np.isfinite(supply), "0": supply == 0, "negative": supply < 0}
    counts = [f"{k} in {own.sum():,}" for k, own in faults.items() if own.any()]
    _refuse(
        np.any(list(faults.values()), axis=0),
        "supply is no positive length",
        column,
        f"Of all {len(supply):,} rows, it is {', and '.join(counts)}. Fill in what is "
        "usual for the drug, as with supply.where(supply > 0, 30). Drop only rows that "
        "were no dispensings, since a refill that is dropped can become a stop.",
    )
    return supply


def _read_gap(gap: Any, clock: _Clock) -> float:
    if gap is None and not clock.in_days:
        raise ValueError(
            "time holds bare numbers, whose unit is unknown, so pass gap=: the longest "
            "time without a supply that a course may hold, such as gap=30 for days."
        )
    if gap is None:
        return _USUAL_GAP
    if pd.api.types.is_scalar(gap) and not isinstance(gap, bool | np.bool_ | str):
        _check_has_unit(column := as_series([gap], "gap"), "gap", clock)
        if 0 <= (value := float(read_numbers(column, "gap")[0])) < np.inf:
            return value
    raise ValueError(
        f"gap must be one number or duration, finite and at least 0; got {gap!r}."
    )


def _check_has_unit(column: pd.Series, name: str, clock: _Clock) -> None:
    if holds_durations(column) and not clock.in_days:
        raise TypeError(
            f"{name} is a duration, but time holds bare numbers, whose unit is "
            "unknown. Give it as a number in their unit."
        )


def _refuse(affected: Array, fault: str, column: pd.Series, advice: str) -> None:
    if affected.any():
        raise ValueError(f"{fault} in {count_rows(affected, column)}. {advice}")


def _earliest(subject: Array, time: Array, n_subjects: int) -> Array:
    """Give each subject's first time, and infinity if they have none."""
    first = np.full(n_subjects, np.inf)
    np.minimum.at(first, subject, time)
    return first


def _end_of_course(
    rows: _Rows, firsts: Array, n_subjects: int, gap: float, stockpile: bool
) -> tuple[Array, Array]:
    """Give the stop and the restart, given the pairs of each subject's first drugs."""
    is_first = np.isin(rows.pairs, firsts)
    switch = _earliest(rows.subject[~is_first], rows.time[~is_first], n_subjects)
    slack = TIED * (gap + float(np.median(rows.supply)))
    lapses = _lapses(_Rows._make(own[is_first] for own in rows), gap + slack, stockpile)
    lapses += gap
    lapse = _earliest(firsts >> 32, lapses, n_subjects)
    others_go_on = -_earliest(firsts >> 32, -lapses, n_subjects) > lapse + slack
    stop = np.where(switch <= lapse + slack, switch, lapse)
    is_later = rows.time > stop[rows.subject] + slack
    refill = _earliest(rows.subject[is_later], rows.time[is_later], n_subjects)
    return stop, np.where((stop == switch) | others_go_on, stop, refill)


def _lapses(rows: _Rows, longest: float, stockpile: bool) -> Array:
    """Give, for each pair in order, when its supply first runs out for too long."""
    order = np.lexsort((rows.time, pairs := rows.pairs))
    is_new, time, supply = changes(pairs[order]), rows.time[order], rows.supply[order]
    pair = np.cumsum(is_new) - 1

    def so_far(values: Array, how: str) -> Array:
        return pd.Series(values).groupby(pair, sort=False).transform(how).to_numpy()

    if stockpile:  # each supply begins as it is dispensed, or as the last one ends
        total = so_far(supply, "cumsum")
        runs_out = total + so_far(time - (total - supply), "cummax")
    else:
        runs_out = so_far(time + supply, "cummax")
    ends = np.roll(is_new, -1) | (np.roll(time, -1) > runs_out + longest)
    return _earliest(pair[ends], runs_out[ends], pair[-1] + 1)


def _first_drugs(firsts: Array, labels: list[Any]) -> pd.Series:
    """Label each subject by their first drug, or by all of several."""
    subject = firsts >> 32
    drugs = pd.Series(labels).take(firsts & 0xFFFFFFFF).set_axis(subject)
    is_shared = drugs.index.duplicated(keep=False)
    if not is_shared.any():
        return drugs
    joined = (
        drugs[is_shared].map(as_text).sort_values().groupby(level=0).agg(" + ".join)
    )
    return pd.concat([drugs[~is_shared], joined]).sort_index()
