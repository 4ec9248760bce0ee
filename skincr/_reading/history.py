"""Measurements after baseline as the user recorded them, in any layout."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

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
from .._findings import Finding, Found, check, warn_of
from .._model.past import PastSetting
from .._pickles import Stored, recorded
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
        rows = np.flatnonzero(column.notna() & (not _has_only_blanks(column)))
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


@recorded("History")
class History(Stored):
    """Measurements of covariates that change.

    The table has a row per visit and a column per covariate, or with `name` a row per
    result. A covariate updates the column of ``X`` with the same name; if there is
    none, it is blank until measured. A blank means "not measured", and values carry
    forward. The last value at or before time 0 fills a blank in ``X``.

    Each time with a row is a visit. Rows after a subject's follow-up play no part, and
    neither do subjects who are not in ``y``, so a search can pass the history whole.

    Parameters
    ----------
    frame : data frame
        A pandas, polars or Arrow table, with its rows in any order.
    id : str
        The column of labels that match the ``ids`` of the target.
    time : str
        The column of times: since baseline, in the target's unit, or else on the
        clock of `baseline`. A value at time 0 must agree with any in ``X``.
    baseline : str, optional
        The column that holds the subject's time zero.
    name : str, optional
        The column that says what each row is of, with at most 1,000 different names.
        Columns without a role are then ignored. Without `value`, as in a table of
        diagnoses, each name is a flag that is 0 until its first row.
    value : str, optional
        With `name`, the column of results. A name that has none in any row, as a
        diagnosis among lab results, is a flag.
    past : bool or "all", optional
        Who sees the past: ``time_since_visit``, and ``<column>_previous`` and
        ``<column>_baseline`` for what changes. By default skincr's spline learners
        do, with any summaries that they find to matter. With True, every learner sees
        those three, and so do functions such as theta; with False, none sees any.
        With "all", they all also see the summaries of each column's records so far:
        ``<column>_count`` and ``_time_since``, and for numbers ``_change``, ``_mean``,
        ``_min`` and ``_max``. A column of yours with such a name wins.

    Examples
    --------
    >>> import pandas as pd
    >>> from skincr import History
    >>> visits = pd.DataFrame({"who": [1, 1, 2], "day": [30, 95, 41], "cd4": 350})
    >>> History(visits, id="who", time="day")
    History(3 rows for 2 subjects: 'cd4')
    >>> labs = pd.DataFrame({"who": 1, "day": 3, "test": ["hb", "cd4"], "is": [9, 350]})
    >>> History(labs, id="who", time="day", name="test", value="is")
    History(2 rows for 1 subject: 'cd4', 'hb')
    """

    # No __len__, shape or __array__: scikit-learn would slice it by rows.

    _tables: tuple[HistoryTable, ...]
    _past: PastSetting

    def __init__(
        self,
        frame: Any,
        *,
        id: str,
        time: str,
        baseline: str | None = None,
        name: str | None = None,
        value: str | None = None,
        past: PastSetting = None,
    ) -> None:
        self._past = read_past(past)
        if name is not None:
            self._tables = (read_long(frame, id, time, baseline, name, value),)
        elif value is None:
            self._tables = (read_wide(frame, id, time, baseline),)
        else:
            raise ValueError(
                "History needs name= with value=: the column that says which test each "
                "result is of. If all are of one test, leave both out, and give the "
                "column of results that test's name."
            )

    @classmethod
    def from_events(
        cls,
        frame: Any,
        *,
        id: str,
        columns: Iterable[str] | Mapping[str, str],
        baseline: str | None = None,
        past: PastSetting = None,
    ) -> Self:
        """Make flags that turn on when something happens, such as a relapse.

        Parameters
        ----------
        frame : data frame
            A pandas, polars or Arrow table, usually with a row per subject.
        id : str
            The column of labels that match the ``ids`` of the target.
        columns : list of str, or mapping
            Columns with the time at which something happened, and a blank if it never
            did. Each becomes a flag of that name. A mapping from new name to column
            renames them.
        baseline : str, optional
            The column that holds the subject's time zero, if times are not since then.
        past : bool or "all", optional
            Who sees the past, as in :class:`History`.

        Returns
        -------
        History

        Examples
        --------
        >>> import pandas as pd
        >>> from skincr import History
        >>> people = pd.DataFrame({"who": [1, 2, 3], "relapse_day": [200, None, 90]})
        >>> History.from_events(people, id="who", columns={"relapsed": "relapse_day"})
        History(2 rows for 2 subjects: 'relapsed')
        """
        if isinstance(columns, str):
            columns = [columns]
        if not isinstance(columns, Mapping):
            columns = {name: name for name in columns}
        if not columns:
            raise ValueError("History.from_events needs at least one of columns=.")
        tables = read_events(frame, id, dict(columns), baseline)
        warn_of(finding for table in tables for finding in table.findings)
        return cls._of(tables, read_past(past))

    @classmethod
    def combine(cls, *histories: "History") -> Self:
        """Make one history from several, such as those of labs and of diagnoses.

        Parameters
        ----------
        *histories : History
            They must agree on `past`. A name that several have is one covariate.

        Returns
        -------
        History

        Examples
        --------
        >>> import pandas as pd
        >>> from skincr import History
        >>> rows = pd.DataFrame({"who": [1, 2], "day": [30, 41], "cd4": [350, 500]})
        >>> relapses = History.from_events(rows, id="who", columns={"relapsed": "day"})
        >>> History.combine(History(rows, id="who", time="day"), relapses)
        History(4 rows for 2 subjects: 'cd4', 'relapsed')
        """
        if not histories or not all(isinstance(h, History) for h in histories):
            found = show_values(type(history).__name__ for history in histories)
            raise TypeError(
                f"History.combine takes histories, and got {found or 'none'}. Write "
                "History.combine(first, second), or History.combine(*several)."
            )
        pasts = [history._past for history in histories]
        if len(set(pasts)) > 1:
            found = show_values(pasts)
            raise ValueError(
                f"The histories differ in past ({found}). Give each the same past=."
            )
        tables = [table for history in histories for table in history._tables]
        kinds = {(k, v.values is None) for s in tables for k, v in s.columns.items()}
        if both := sorted(k for k, is_flag in kinds if is_flag and (k, False) in kinds):
            raise ValueError(
                f"{show_values(both)} is a flag in one history, and has values in "
                "another. Rename one of them."
            )
        check_names(len(kinds))
        return cls._of(tables, pasts[0])

    @classmethod
    def _of(cls, tables: Iterable[HistoryTable], past: PastSetting) -> Self:
        history = cls.__new__(cls)
        history._tables, history._past = tuple(tables), past
        return history

    @property
    def _names(self) -> list[str]:
        return sorted({name for table in self._tables for name in table.columns})

    def _gather(
        self, name: str, *, may_be_flag: bool = True
    ) -> tuple[Array, pd.Series | None]:
        """Give a covariate's rows among those of all tables, and its values.

        A flag has none, and nor has a name whose rows are all blank, if it may be one.
        """
        rows = []
        values = []
        offset = 0
        for table in self._tables:
            if (results := table.columns.get(name)) is not None:
                rows.append(results.rows + offset)
                values += [] if results.values is None else [results.values]
            offset += len(table.who)
        values = [part for part in values if len(part)] or values[:1]
        if not values or (may_be_flag and all(map(_has_only_blanks, values))):
            return np.concatenate(rows), None
        return np.concatenate(rows), pd.concat(values) if values[1:] else values[0]

    def __repr__(self) -> str:
        n_rows = sum(len(table.who) for table in self._tables)
        seen = [table.ids[np.unique(table.who)].tolist() for table in self._tables]
        n = len(set().union(*seen))
        rows = "row" if n_rows == 1 else "rows"
        subjects = "subject" if n == 1 else "subjects"
        names = show_values(self._names, 8)
        return f"History({n_rows:,} {rows} for {n:,} {subjects}: {names})"


def _has_only_blanks(values: pd.Series) -> bool:
    return bool(is_blank(values.iloc[:1]).any() and is_blank(values).all())


def read_past(past: Any) -> PastSetting:
    """Check the setting of who sees the past."""
    if isinstance(past, str) and past == "all":
        return "all"
    if not isinstance(past, bool | np.bool_ | None):
        raise TypeError(f"past must be True, False, 'all' or None; got {past!r}.")
    return None if past is None else bool(past)
