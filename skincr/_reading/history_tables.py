"""One table of a history, in the form that all layouts share."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._columns.clock import Times, read_times
from .._columns.series import (
    as_text,
    check_no_empty_rows,
    is_blank,
    read_coded_ids,
    read_labels,
)
from .._columns.tables import read_frame
from .._findings import Finding, check
from .._pickles import recorded
from .._utils.messages import count_rows, show_values
from .._utils.settings import MAX_HISTORY_ROWS
from .._utils.typing import Array

MAX_NAMES = 1_000


@recorded("HistoryColumn")
@dataclass(frozen=True, eq=False)
class HistoryColumn:
    """One covariate's `values` in some `rows` of a table; None for a flag."""

    rows: Array
    values: pd.Series | None


@recorded("HistoryTable")
@dataclass(frozen=True, eq=False)
class HistoryTable:
    """Row i is a visit of the subject ids[who[i]], at times[i] unless that is NaN.

    `in_days` and `rounding` are as in `Times`.
    """

    ids: Array
    who: Array
    times: Array
    in_days: bool | None
    rounding: float
    columns: dict[str, HistoryColumn]
    findings: list[Finding] = field(default_factory=list)


def read_wide(frame: Any, id: str, time: str, baseline: str | None) -> HistoryTable:
    """Read a table with a row per visit, and a column per covariate."""
    keys = _read_keys(frame, id, time, baseline)
    values = {
        k: v for k, v in read_frame(frame, None, "History").items() if k not in keys
    }
    if not values:
        raise ValueError(
            "The history has no column of measurements. Include the covariates that "
            "change, under their names in X."
        )
    check_names(len(values))
    check_no_empty_rows(keys | values, id)
    columns = {}
    for name, column in values.items():
        rows = np.flatnonzero(column.notna())
        columns[str(name)] = HistoryColumn(rows, column.iloc[rows].copy())
    return _table(keys[id], _read_clock(keys, time, baseline), columns)


def read_long(
    frame: Any, id: str, time: str, baseline: str | None, name: str, value: str | None
) -> HistoryTable:
    """Read a table with a row per result, or without `value` per diagnosis."""
    keys = _read_keys(frame, id, time, baseline, name, value)
    codes, labels = read_labels(keys[name], "The history's name")
    check_names(len(labels), f" Check that name={name!r} is the column of test names.")
    check_no_empty_rows(keys, id)
    unnamed = codes < 0
    unnamed[unnamed] = ~is_blank(keys[time if value is None else value][unnamed])
    if unnamed.any():
        raise ValueError(
            f"The history's name is missing in {count_rows(unnamed, keys[name])}. Fill "
            "it in, or drop those rows. If the name is 'NA', as for sodium, read the "
            "file with keep_default_na=False."
        )
    if not labels:
        raise ValueError(f"The history's column {name!r} is empty.")
    merged, names = pd.factorize(np.array([as_text(v) for v in labels], dtype=object))
    codes = np.append(merged, -1).astype(np.int16)[codes]  # 16 bits sort in linear time
    if value is not None:
        codes[keys[value].isna().to_numpy()] = -1
    order = np.argsort(codes, kind="stable")
    bounds = np.cumsum(np.bincount(codes + 1, minlength=len(names) + 1))
    values = None if value is None else keys[value].iloc[order]
    if values is not None and isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)  # the levels are those of all tests together
    columns = {
        label: HistoryColumn(
            order[low:high], None if values is None else values.iloc[low:high]
        )
        for label, low, high in zip(names, bounds[:-1], bounds[1:], strict=True)
    }
    return _table(keys[id], _read_clock(keys, time, baseline), columns)


def read_events(
    frame: Any, id: str, columns: dict[str, str], baseline: str | None
) -> list[HistoryTable]:
    """Read a table from each column of times, as each has its own rounding."""
    check_names(len(columns))
    keys = _read_keys(frame, id, baseline) | _read_keys(frame, *columns.values())
    check_no_empty_rows(keys, id)
    who, ids = read_coded_ids(keys[id], "The history's id")
    tables = []
    for name, column in columns.items():
        times = read_times(
            keys[column], f"The history's {column!r}", keys.get(baseline)
        )
        rows = np.flatnonzero(np.isfinite(times.values))
        flag = {str(name): HistoryColumn(np.arange(len(rows)), None)}
        clock = times.values[rows], times.in_days, times.rounding
        tables.append(
            HistoryTable(ids, who[rows], *clock, flag, _never_as_a_time(times))
        )
    return tables


def check_names(n_names: int, advice: str = "") -> None:
    """Refuse more covariates than a history may have."""
    if n_names > MAX_NAMES:
        raise ValueError(
            f"The history has {n_names:,} names, above the limit of {MAX_NAMES:,}: "
            f"each becomes a covariate. Keep those that matter, or group them.{advice}"
        )


@check(
    "data",
    "A column of event times is never blank, and over a quarter of it is one value "
    "of 0 or less.",
    'Blanks for "never"',
)
def _never_as_a_time(times: Times) -> Iterator[Finding]:
    """Find a flag, or a code for 'never', in the place of times and blanks."""
    distinct, counts = np.unique(times.values, return_counts=True)
    advice = "Pass the time at which it happened, and a blank if it never did."
    if len(times.values) < 10:
        return
    if not times.in_days and set(distinct[~np.isnan(distinct)]) == {0, 1}:
        raise ValueError(f"{times.name} holds only 0 and 1, as a flag does. {advice}")
    usual = distinct[np.argmax(counts)]
    if usual <= 0 and counts.max() > counts.sum() / 4 and not np.isnan(distinct).any():
        yield Finding(
            f"{times.name} is never blank, and is {usual:g} in {counts.max():,} rows, "
            f"whose flag is then on from baseline. {advice}",
            shareable=f"{times.name} seems to hold a code for 'never' as a time.",
        )


def _read_keys(frame: Any, *names: str | None) -> dict[Any, pd.Series]:
    given = [name for name in names if name is not None]
    if any(given.count(name) > 1 for name in given):
        raise ValueError(f"History was given one column in two roles, among {given}.")
    return read_frame(frame, given, "History", MAX_HISTORY_ROWS)


def _read_clock(keys: dict[Any, pd.Series], time: str, baseline: str | None) -> Times:
    return read_times(keys[time], "The history's time", keys.get(baseline))


def _table(
    id: pd.Series, times: Times, columns: dict[str, HistoryColumn]
) -> HistoryTable:
    who, ids = read_coded_ids(id, "The history's id")
    undated, blank = ~np.isfinite(times.values), np.zeros(len(who), bool)
    for results in columns.values():
        rows, values = results.rows, results.values
        lost = undated[rows]
        if values is not None and lost.any():
            lost[lost] = ~is_blank(values[lost])
        blank[rows[lost]] = True
    if blank.any():
        raise ValueError(
            f"The history's time is missing in {times.rows(blank)}, for the id "
            f"{show_values(ids[who[blank]], 3)}. Fill it in, or drop those rows."
        )
    return HistoryTable(ids, who, times.values, times.in_days, times.rounding, columns)
