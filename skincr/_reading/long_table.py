"""Read (start, stop] rows and panels into covariates, a target and a history."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._columns.series import (
    as_series,
    check_aligned,
    check_no_empty_rows,
)
from .._columns.tables import read_frame, select_columns, take_rows
from .._model.past import PastSetting
from .._model.transitions import START, STOP
from .._utils.messages import show_values
from .._utils.settings import MAX_HISTORY_ROWS
from .._utils.typing import Array, Column, Table
from .follow_up import FINEST_COARSE, FollowUp
from .history import History, read_past
from .long_flags import (
    check_labels_have_starts,
    flag_at_stop,
    mark_changes,
    read_choices,
    read_course,
    read_ends,
    without_padding,
)
from .long_rows import IntervalRows, read_interval_rows
from .target import assemble, notes_on_names, read_clusters


def from_intervals(
    frame: Any,
    *,
    id: str,
    start: str,
    stop: str | None = None,
    treated: str | Column,
    covariates: list[str],
    horizon: Any,
    event: str | Column | None = None,
    competing: str | Column | None = None,
    outcome: str | None = None,
    clusters: str | None = None,
    past: PastSetting = None,
    discontinuation: bool = False,
    choice: str | None = None,
) -> tuple[Table, Array, History | None]:
    """Turn a table with several rows per subject into ``X``, ``y`` and a history.

    It reads (start, stop] rows, as from R's ``tmerge`` or lifelines, and panels with a
    row per period. Time counts from each subject's first row. Rows may come in any
    order, but must leave no gaps and must not overlap. A subject whose rows end before
    the horizon has dropped out, unless an event ends them.

    Parameters
    ----------
    frame : data frame
        A pandas, polars or Arrow table. The other parameters name its columns. A flag
        may also be a column itself, such as ``frame["status"] == 1``.
    id : str
        The subject.
    start, stop : str
        When the row begins and ends: numbers, durations, dates or pandas periods.
        Without `stop`, a row lasts one period, which is the step between a subject's
        rows.
    treated : str or array-like
        Whether the subject is on treatment from the row's start. Only the first start
        counts, unless `discontinuation` is true.
    covariates : list of str
        Values that hold from the row's start. A blank keeps the value before it.
    horizon : float or duration
        The length of follow-up to analyse. Later rows play no part. For rows by
        calendar month, or pandas periods, it is the number of those.
    event : str or array-like, optional
        Whether the event happens at the row's stop. A blank means dropout halfway
        through the row's part before the horizon, unless a later row has a value. Last
        rows that are blank in `treated` too, and change nothing, only pad a panel.
    competing : str or array-like, optional
        Whether a competing event happens at the row's stop. With `outcome`, it marks
        an exit, whose outcome is on that row.
    outcome : str, optional
        Instead of `event`: the outcome at the horizon, read from the row that reaches
        it. A blank means dropout.
    clusters : str, optional
        Labels of groups of subjects who are not independent.
    past : bool or "all", optional
        Who sees the past, as in :class:`History`.
    discontinuation : bool, default=False
        Whether to read each subject's first stop and restart from `treated` too, so
        that a :class:`Strategy` can change them. (`stop` is only where a row ends.)
    choice : str, optional
        Which treatment the subject is on: up to 20 labels. The label of a start is on
        its row, and a later blank keeps it. Another label during the first course is a
        switch: with `discontinuation`, a stop and a restart at once. It must be blank
        for a subject who is never treated.

    Returns
    -------
    X : data frame
        Baseline covariates, in order of first appearance, and indexed by id in pandas.
    y : ndarray
        The target. Exits at a time come before the starts at that time. For a panel of
        128 periods or more, it has their length in the field ``period``.
    history : History or None
        For ``fit(X, y, history=history)``; None if no covariate changes.

    Examples
    --------
    >>> import pandas as pd
    >>> from skincr import from_intervals
    >>> long = pd.DataFrame(
    ...     [[7, 0, 500, 0, 0], [7, 1, 320, 1, 1],
    ...      [8, 0, 610, 0, 0], [8, 1, 610, 0, 0]],
    ...     columns=["id", "month", "cd4", "on_drug", "died"],
    ... )
    >>> X, y, history = from_intervals(
    ...     long, id="id", start="month", treated="on_drug", covariates=["cd4"],
    ...     event="died", horizon=2,
    ... )
    >>> X["cd4"].tolist(), y["time"].tolist(), y["outcome"].tolist()
    ([500, 610], [1.0, 2.0], [1.0, 0.0])
    """
    if (event is None) == (outcome is None):
        raise ValueError("from_intervals needs exactly one of event= and outcome=.")
    if treated is None:
        raise TypeError("from_intervals needs treated=: who is on treatment in a row.")
    if not isinstance(discontinuation, bool | np.bool_):
        raise TypeError(
            "discontinuation must be True or False: stops are read from treated. Got "
            f"{discontinuation!r}."
        )
    past = read_past(past)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    flags = {"treated": treated, "event": event, "competing": competing}
    roles = flags | {"id": id, "start": start, "stop": stop, "outcome": outcome}
    roles["choice"] = choice
    columns, by_role = _read_columns(frame, roles, clusters, covariates)
    every_row, stops, findings = read_interval_rows(
        columns[id], columns[start], columns.get(stop), horizon
    )
    measured = {name: columns[name] for name in covariates}
    every_row = without_padding(
        every_row, by_role, measured, reads_stops=discontinuation
    )
    ends = read_ends(every_row, by_role, stops)
    rows = ends.rows
    course = read_course(rows, by_role["treated"], reads_stops=discontinuation)
    choices = None
    if choice is not None:
        check_labels_have_starts(every_row, by_role["treated"], columns[choice])
        choices, course = read_choices(rows, columns[choice], course)
    findings += flag_at_stop(every_row, by_role["treated"], measured)
    time = np.fmin(course.pop(START), ends.end)
    follow_up = FollowUp(
        time < ends.end, time, ends.end, ends.outcome, rows.horizon, ends.competing
    )
    later = course if discontinuation else {}
    follow_up = replace(follow_up, later=later, choices=choices)

    first = rows.position[rows.is_first]
    ids = columns[id].iloc[first]
    history = _history_of(rows, measured, id, start, past)
    outcome_name = outcome or (None if _is_column(event) else event)
    notes = notes_on_names(outcome_name, rows.in_days)
    n_late = int((every_row.start < rows.horizon).sum()) - len(rows.start)
    n_stopped = int(np.isfinite(course[STOP]).sum())
    notes |= {"n_rows": len(first), "n_stopped": n_stopped, "n_rows_after_end": n_late}
    labels = {} if history is None else {"ids": ids}
    if clusters is not None:
        labels["clusters"] = _one_each(rows, columns[clusters])
    fields = follow_up.fields("exit_first", rows.in_days)
    if (period := rows.period) and period <= FINEST_COARSE * rows.horizon:
        # Longer periods show in the times, but these would pass for exact dates.
        fields["period"] = np.full(len(first), period)
    y = assemble(fields, labels, notes, findings + ends.findings)
    X = take_rows(select_columns(frame, covariates, len(columns[id])), first)
    if isinstance(X, pd.DataFrame):
        X.index = pd.Index(ids, name=id)
    return X, y, history


def _is_column(given: Any) -> bool:
    return hasattr(given, "__len__") and not isinstance(given, str | tuple)


def _read_columns(
    frame: Any, roles: dict[str, Any], clusters: Any, covariates: list[Any]
) -> tuple[dict[Any, pd.Series], dict[str, pd.Series]]:
    """Give the table's columns by name, and those with a role by that role."""
    named = {k: v for k, v in roles.items() if v is not None and not _is_column(v)}
    given = {k: as_series(v, k) for k, v in roles.items() if _is_column(v)}
    if unnamed := sorted(given.keys() - {"treated", "event", "competing"}):
        raise TypeError(f"{unnamed[0]} must be the name of a column of the table.")
    taken = [*named.values(), *(column.name for column in given.values())]
    if leaked := [name for name in covariates if name in taken]:
        raise ValueError(
            f"covariates includes {show_values(leaked)}, which has another role. Drop "
            "it, or make a copy under another name if it is known at the row's start."
        )
    names = [*named.values(), *([] if clusters is None else [clusters]), *covariates]
    columns = read_frame(frame, names, "from_intervals", MAX_HISTORY_ROWS)
    check_no_empty_rows(columns, roles["id"])
    index = columns[roles["id"]].index
    for role, column in given.items():
        if len(column) != len(index):
            raise ValueError(
                f"{role} has {len(column):,} values for the table's {len(index):,} "
                "rows. Give it one for each row, or pass the name of a column."
            )
        check_aligned({"The table": frame, role: roles[role]})
    by_role = {role: columns[name] for role, name in named.items()}
    return columns, by_role | {k: v.set_axis(index) for k, v in given.items()}


def _history_of(
    rows: IntervalRows,
    covariates: dict[Any, pd.Series],
    id: str,
    time: str,
    past: PastSetting,
) -> History | None:
    """Make a visit of each first row, and each row at which a covariate changes."""
    measured = {}
    is_visit = rows.is_first.copy()
    for name, column in covariates.items():
        ordered = column.iloc[rows.position]
        if (is_new := mark_changes(rows, ordered, name)).any():
            measured[name] = ordered.where(rows.is_first | is_new).array
            is_visit |= is_new
    if not measured:
        return None
    since = pd.to_timedelta(rows.start, unit="D") if rows.in_days else rows.start
    table = pd.DataFrame({id: rows.ids, time: since} | measured).set_axis(ordered.index)
    return History(table[is_visit], id=id, time=time, past=past)


def _one_each(rows: IntervalRows, column: pd.Series) -> pd.Series:
    clusters = column.iloc[rows.position]
    codes = read_clusters(clusters)
    other = codes != codes[rows.is_first][rows.subject]
    rows.refuse(other, "clusters changes", "Use each subject's first label throughout.")
    return clusters[rows.is_first]
