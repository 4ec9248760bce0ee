"""Read one table of a history, in any layout."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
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
from .._findings import Finding, Found, check
from .._pickles import recorded
from .._utils.messages import count_rows, show_values
from .._utils.settings import MAX_HISTORY_ROWS
from .._utils.typing import Array
from .far_values import check_record_times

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
    table = read_frame(frame, None, "History")
    values = {name: column for name, column in table.items() if name not in keys}
    if not values:
        raise ValueError(
            "The history has no column of measurements. Include the covariates that "
            "change, under their names in X."
        )
    check_names(len(values))
    check_no_empty_rows(keys | values, id)
    columns = {}
    for name, column in values.items():
        rows = np.flatnonzero(column.notna() & (not has_only_blanks(column)))
        columns[str(name)] = HistoryColumn(rows, column.iloc[rows].copy())
    return _table(keys[id], keys[time], keys.get(baseline), columns)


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
    findings = []
    if value is not None:
        # A name that never has a value is a diagnosis, and keeps its rows.
        blank = is_blank(keys[value])
        n_values = np.bincount(codes[~blank] + 1, minlength=len(names) + 1)
        n_blanks = np.bincount(codes[blank] + 1, minlength=len(names) + 1)
        findings = _mostly_without_values(list(names), n_values[1:], n_blanks[1:])
        codes[keys[value].isna().to_numpy() & (n_values[codes + 1] > 0)] = -1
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
    table = _table(keys[id], keys[time], keys.get(baseline), columns)
    if value is not None:
        findings += _undated_codes(table, list(names[n_values[1:] == 0]))
    return replace(table, findings=table.findings + findings)


@check("data")
def _mostly_without_values(names: list[str], n_values: Array, n_blanks: Array) -> Found:
    """A name in a table of results has a value in some rows, but in under a tenth."""
    if (rare := (n_values > 0) & (n_blanks > 9 * n_values)).any():
        listed = show_values(np.array(names)[rare], 3)
        yield Finding(
            f"The history's {listed} has no value in over 90% of its rows, which then "
            "say nothing. If it is a diagnosis or a procedure, blank its few values "
            "too: a name without any is read as a flag.",
            shareable=f"Most rows of {listed} have no value, and play no part.",
        )


@check("data")
def _undated_codes(table: HistoryTable, flags: list[str]) -> Found:
    """In a table of results, a name without values has rows without a time."""
    is_dated = np.isfinite(table.times)
    if undated := [k for k in flags if not is_dated[table.columns[k].rows].all()]:
        listed = show_values(undated, 3)
        yield Finding(
            f"The history has rows of {listed} with no time and no value, which play "
            "no part. If they hold from the outset, as sex does, give them the time "
            "of baseline.",
            shareable=f"Some rows of {listed} have no time, and play no part.",
        )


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
        label = f"The history's {column!r}"
        times = read_times(keys[column], label, keys.get(baseline))
        rows = np.flatnonzero(np.isfinite(times.values))
        table = HistoryTable(
            ids=ids,
            who=who[rows],
            times=times.values[rows],
            in_days=times.in_days,
            rounding=times.rounding,
            columns={str(name): HistoryColumn(np.arange(len(rows)), None)},
            findings=_never_as_a_time(times),
        )
        tables.append(table)
    return tables


def check_names(n_names: int, advice: str = "") -> None:
    """Refuse more covariates than a history may have."""
    if n_names > MAX_NAMES:
        raise ValueError(
            f"The history has {n_names:,} names, above the limit of {MAX_NAMES:,}: "
            f"each becomes a covariate. Keep those that matter, or group them.{advice}"
        )


@check("data")
def _never_as_a_time(times: Times) -> Found:
    """A column of event times is never blank, and over a quarter of it is one value of
    0 or less.
    """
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
    if not all(isinstance(name, Hashable) for name in given):
        raise TypeError(
            "id, time and baseline of History are names of the table's columns, and "
            "not columns. If baseline is in another table, merge it into this one."
        )
    if any(given.count(name) > 1 for name in given):
        raise ValueError(f"History was given one column in two roles, among {given}.")
    return read_frame(frame, given, "History", MAX_HISTORY_ROWS)


def _table(
    id: pd.Series,
    time: pd.Series,
    baseline: pd.Series | None,
    columns: dict[str, HistoryColumn],
) -> HistoryTable:
    times = read_times(time, "The history's time", baseline)
    who, ids = read_coded_ids(id, "The history's id")
    undated = ~np.isfinite(times.values)
    blank = np.zeros(len(who), bool)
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
    findings = check_record_times(times)
    return HistoryTable(
        ids, who, times.values, times.in_days, times.rounding, columns, findings
    )


def has_only_blanks(values: pd.Series) -> bool:
    """Tell whether there are cells, and all are blank."""
    return bool(is_blank(values.iloc[:1]).any() and is_blank(values).all())
