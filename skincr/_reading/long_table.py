"""Read (start, stop] rows and panels into covariates, a target and a history."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns.clock import Times
from .._columns.series import (
    as_series,
    check_aligned,
    check_no_empty_rows,
    is_blank,
    read_flags_or_blanks,
    read_labels,
)
from .._columns.tables import read_frame, select_columns, take_rows
from .._findings import Finding, Found, check
from .._model.past import PastSetting
from .._utils.messages import show_values
from .._utils.settings import MAX_HISTORY_ROWS
from .._utils.typing import Array, Column, Table
from .far_values import check_late_times
from .follow_up import FINEST_COARSE, FollowUp, read_outcome
from .history import History, read_past
from .long_rows import IntervalRows, read_interval_rows
from .miscoded import censoring_as_event
from .target import assemble, notes_on_names, read_clusters

_FEW, _NEARLY_ALL = 20, 0.95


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
        counts.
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
    past = read_past(past)
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    flags = {"treated": treated, "event": event, "competing": competing}
    roles = flags | {"id": id, "start": start, "stop": stop, "outcome": outcome}
    columns, by_role = _read_columns(frame, roles, clusters, covariates)
    every_row, stops, findings = read_interval_rows(
        columns[id], columns[start], columns.get(stop), horizon
    )
    measured = {name: columns[name] for name in covariates}
    every_row = _without_padding(every_row, by_role, measured)
    ends = _read_ends(every_row, by_role, stops)
    rows = ends.rows
    time, n_stopped = _read_starts(rows, by_role["treated"])
    findings += _flag_at_stop(every_row, by_role["treated"], measured)
    time = np.minimum(time, ends.end)
    follow_up = FollowUp(
        time < ends.end, time, ends.end, ends.outcome, rows.horizon, ends.competing
    )

    first = rows.position[rows.is_first]
    ids = columns[id].iloc[first]
    history = _history_of(rows, measured, id, start, past)
    outcome_name = outcome or (None if _is_column(event) else event)
    notes = notes_on_names(outcome_name, rows.in_days)
    n_late = int((every_row.start < rows.horizon).sum()) - len(rows.start)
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


class _Ends(NamedTuple):
    """The `rows` up to each subject's end, and the fields of `FollowUp`."""

    rows: IntervalRows
    end: Array
    outcome: Array
    competing: Array | None
    findings: list[Finding]


def _without_padding(
    rows: IntervalRows, by_role: dict[str, pd.Series], covariates: dict[Any, pd.Series]
) -> IntervalRows:
    """Drop the rows that say nothing, with which a panel goes on after dropout.

    If only the treated have any, `treated` may just be left blank after the start.
    """
    said = [
        by_role[k] for k in ("treated", "event", "competing", "outcome") if k in by_role
    ]
    blanks = np.array([is_blank(column)[rows.position] for column in said])
    is_empty = blanks.all(axis=0) & ~rows.is_first
    if not is_empty.any():
        return rows
    is_empty &= _is_repeat(rows, covariates)
    is_padding = is_empty & ~rows.precedes(~is_empty)
    has_started = rows.follows(_read_exits(rows, by_role["treated"], "treated") == 1)
    is_needed = (is_padding & ~has_started & (rows.start < rows.horizon)).any()
    return rows.select(~is_padding) if is_needed else rows


def _is_repeat(rows: IntervalRows, covariates: dict[Any, pd.Series]) -> Array:
    """Mark the later rows at which no covariate changes."""
    changes = [_changes(rows, c.iloc[rows.position], k) for k, c in covariates.items()]
    return ~np.any([rows.is_first, *changes], axis=0)


@check("data", lasting=True)
def _flag_at_stop(
    rows: IntervalRows, treated: pd.Series, covariates: dict[Any, pd.Series]
) -> Found:
    """A table of intervals seems cut for the start where the first treated row stops,
    and not where it starts.
    """
    if rows.period is not None:
        return
    flags = np.zeros(len(rows.start), bool)
    with suppress(ValueError):  # rows after follow-up may be untidy
        flags = read_flags_or_blanks(treated, "treated")[rows.position] == 1
    is_later = rows.follows(flags)
    first = np.flatnonzero(flags & ~is_later)
    if len(first) < _FEW or rows.is_last[first].mean() > 1 - _NEARLY_ALL:
        return
    # A row that changes no covariate was begun for some other reason.
    is_repeat = _is_repeat(rows, covariates)
    after = first[~rows.is_last[first]] + 1
    others = is_repeat[~(rows.is_first | flags | is_later)]
    if len(others) >= _FEW and others.mean() > 0.5:  # then that tells nothing
        is_suspect = (flags & is_later).sum() <= (1 - _NEARLY_ALL) * len(first)
    else:
        is_suspect = is_repeat[after].mean() > 0.8 and is_repeat[first].mean() < 0.5
    if is_suspect:
        yield Finding(
            "treated seems to mark the row that ends with the start, as tmerge's "
            "event() and cumevent() do, where tdc() marks the rows after it. The start "
            "is then dated too early, at the start of that row. If so, sort the rows "
            "by id and time, and with the flag as 0/1 pass treated="
            "flag.groupby(frame[id]).cumsum() > flag. If treatment begins where that "
            "row does, all is well.",
            shareable="Starts may be dated one row too early, which would bias the "
            "estimates.",
        )


def _read_ends(
    rows: IntervalRows, by_role: dict[str, pd.Series], stops: Times
) -> _Ends:
    events = _read_exits(rows, by_role.get("event"), "event")
    others = _read_exits(rows, by_role.get("competing"), "competing")
    findings = _final_status_on_every_row(rows, events, "event")
    findings += _final_status_on_every_row(rows, others, "competing")
    findings += _check_events(rows, events == 1, by_role.get("event"), stops)
    happens, unseen = events == 1, np.isnan(events)
    competes, unsure = others == 1, np.isnan(others)
    unsure &= ~unseen & ~happens
    unseen &= ~competes
    unseen &= ~rows.precedes(~unseen)  # whoever is seen again has not dropped out
    counted = ~rows.follows(happens | competes | unseen) & (rows.start < rows.horizon)
    rows.refuse(
        counted & happens & competes,
        "event and competing are both true",
        "Keep the one that came first.",
    )
    rows.refuse(counted & unsure, "competing is missing", "Fill in true or false.")
    rows = rows.select(counted)
    last = np.flatnonzero(counted)[rows.is_last]
    final = rows.select(rows.is_last)
    end, within = np.minimum(final.stop, rows.horizon), final.stop <= rows.horizon
    happens, unseen, competes = happens[last], unseen[last], competes[last]
    if (outcome := by_role.get("outcome")) is None:
        known = ~unseen & (happens | competes | (end == rows.horizon))
        result = np.where(known, happens & within, np.nan)
        end = np.where(unseen, (final.start + end) / 2, end)
        return _Ends(rows, end, result, competes & within, findings)
    result = read_outcome(outcome.iloc[final.position], may_be_missing=True)
    final.refuse(
        competes & within & np.isnan(result),
        "The outcome is missing at an exit",
        "Put the value that you assign to an exit on its row.",
    )
    # The value of an exit after the horizon says nothing of the outcome at it.
    known = np.where(competes, within, end == rows.horizon)
    return _Ends(rows, end, np.where(known, result, np.nan), None, findings)


def _check_events(
    rows: IntervalRows, happens: Array, column: pd.Series | None, stops: Times
) -> list[Finding]:
    """Run the checks that an event target has."""
    if column is None:
        return []
    has_event = np.zeros(len(stops.values), bool)
    has_event[rows.position] = happens
    findings = check_late_times(stops, has_event, rows.horizon)
    ends = happens[rows.is_last], rows.stop[rows.is_last]
    return findings + censoring_as_event(column, *ends, rows.horizon)


def _read_exits(rows: IntervalRows, column: pd.Series | None, name: str) -> Array:
    """Give a flag on each row, with NaN where it is blank."""
    flags = np.zeros(len(rows.start))
    within = rows.start < rows.horizon
    if column is not None:
        flags[within] = read_flags_or_blanks(column.iloc[rows.position[within]], name)
        if name == "event" and np.isnan(flags[within]).all():
            raise ValueError("event is blank in every row. Check how it was read.")
        flags[~within] = np.nan
        with suppress(ValueError):  # later rows are only evidence, and may be untidy
            flags = read_flags_or_blanks(column, name)[rows.position]
    return flags


@check("data")
def _final_status_on_every_row(rows: IntervalRows, flags: Array, name: str) -> Found:
    """An event flag of a long table is true on all rows of most who have it."""
    # Padding after a real event is sound, and leaves some rows false.
    n_true, n_false = rows.count(flags == 1), rows.count(flags == 0)
    is_constant = (n_true > 1) & (n_false == 0)
    n_varying = np.sum((n_true > 0) & (n_false > 0))
    if is_constant.sum() <= max(1, 9 * n_varying):
        return
    message = (
        f"{name} is true on every row of {is_constant.sum():,} subjects, such as the "
        f"id {show_values(rows.ids[rows.is_first][is_constant], 3)}, so it looks like "
        "each subject's final status. It would be dated at the stop of their first "
        "row. Keep it true on their last row only: with the rows sorted by time, pass "
        f"{name}=flag & ~frame.duplicated(id, keep='last')."
    )
    if n_varying == 0 and is_constant.sum() >= 10:
        raise ValueError(message)
    yield Finding(
        message, shareable=f"The {name} flag looks like a final status on every row."
    )


def _read_starts(rows: IntervalRows, treated: pd.Series) -> tuple[Array, int]:
    """Give each subject's first start, and the number who stop again."""
    flags = read_flags_or_blanks(treated.iloc[rows.position], "treated")
    has_started = rows.follows(flags == 1)
    rows.refuse(
        np.isnan(flags) & ~has_started,
        "treated is missing",
        "Drop such rows if the subject was not yet, or no longer, followed. Otherwise "
        "fill in true or false: where no start was recorded, as on the row before.",
    )
    starts = np.where(flags == 1, rows.start, np.inf)
    n_stopped = np.count_nonzero(rows.count(has_started & (flags == 0)))
    return np.minimum.reduceat(starts, np.flatnonzero(rows.is_first)), int(n_stopped)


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
        if (is_new := _changes(rows, ordered, name)).any():
            measured[name] = ordered.where(rows.is_first | is_new).array
            is_visit |= is_new
    if not measured:
        return None
    since = pd.to_timedelta(rows.start, unit="D") if rows.in_days else rows.start
    table = pd.DataFrame({id: rows.ids, time: since} | measured).set_axis(ordered.index)
    return History(table[is_visit], id=id, time=time, past=past)


def _changes(rows: IntervalRows, column: pd.Series, name: str) -> Array:
    """Mark the rows whose value differs from the subject's last one."""
    codes = read_labels(column, f"The covariate {name!r}")[0]
    has_value = (codes >= 0) | rows.is_first
    held = codes[np.maximum.accumulate(np.where(has_value, np.arange(len(codes)), 0))]
    return ~rows.is_first & (held != np.roll(held, 1))


def _one_each(rows: IntervalRows, column: pd.Series) -> pd.Series:
    clusters = column.iloc[rows.position]
    codes = read_clusters(clusters)
    other = codes != codes[rows.is_first][rows.subject]
    rows.refuse(other, "clusters changes", "Use each subject's first label throughout.")
    return clusters[rows.is_first]
