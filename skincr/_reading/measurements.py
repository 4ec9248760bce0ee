"""Match a history's rows to subjects and times, and turn them into their visits."""

import re
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from .._columns.clock import restore_ties, slack_of
from .._columns.covariates import holds_quantities
from .._columns.series import holds_durations, is_date, read_labels
from .._columns.tables import (
    as_column_like,
    column_labels,
    column_names,
    is_frame,
    read_frame,
    replace_columns,
)
from .._findings import Finding, Found, check
from .._model.cohort import RowCounts
from .._model.visits import Measured, Visits
from .._utils.messages import show_values
from .._utils.typing import Array, Table
from .follow_up import Target
from .history import History
from .ids import match_ids
from .measured_values import (
    CarriedForward,
    MeasuredRows,
    holds_flags,
    infinite_measurements,
    other_units_in_history,
)

_FEW = 10
_SAME_CLOCK = (
    "They must count from each subject's baseline, in the target's unit: for dates or "
    "calendar times, pass baseline= to History."
)
NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class MatchedRows:
    """Each row's `subject` and `time`, which is NaN without a subject or a date.

    `inside` marks the rows from time 0 to the end of the subject's follow-up.
    """

    subject: Array
    time: Array
    inside: Array


def _match_rows(history: History, target: Target) -> tuple[MatchedRows, list[Finding]]:
    """Match the rows of all tables, end to end."""
    tables, follow_up = history._tables, target.follow_up
    horizon = follow_up.horizon
    if any(table.in_days not in (None, target.in_days) for table in tables):
        raise TypeError(
            "One of the history's time and the target's is in dates or durations, and "
            "the other in bare numbers, whose unit is unknown. Give both the same way."
        )
    subject, findings = match_ids(tables, np.asarray(target.ids))
    time = np.concatenate([table.times for table in tables])
    time[(subject < 0) | np.isinf(time)] = np.nan
    (time,) = restore_ties(horizon, time)
    rounding = max(table.rounding for table in tables)
    slack = slack_of(rounding, horizon)
    # A measurement at the time of a start or a stop must not slip behind it.
    for anchor in (follow_up.end, *(own.time for own in follow_up.course)):
        is_near = np.abs(time - anchor[subject]) <= slack
        time[is_near] = anchor[subject[is_near]]
    rows = MatchedRows(subject, time, (time >= 0) & (time <= follow_up.end[subject]))

    known = time[~np.isnan(time)]
    are_flags = all(c.values is None for s in tables for c in s.columns.values())
    least = _FEW if are_flags else 1  # a few events may all come late
    if len(known) >= least and not (rows.inside | (time < 0)).any():
        raise ValueError(
            f"The history has no measurement inside follow-up. {_spans(known, horizon)}"
        )
    if history._past != "all":  # under which earlier rows have a use of their own
        findings += _history_before_baseline(known, horizon)
    bounds = np.cumsum([0, *(len(table.who) for table in tables)])
    for table, (low, high) in zip(tables, pairwise(bounds), strict=True):
        own = MatchedRows(subject[low:high], time[low:high], rows.inside[low:high])
        names = show_values(table.columns, 3)
        findings += table.findings + _history_on_another_clock(own, target, names)
        findings += _measured_hours_after_start(own, target, names)
    return rows, findings


def _spans(time: Array, horizon: float) -> str:
    return (
        f"Its times run from {np.nanmin(time):g} to {np.nanmax(time):g}, and follow-up "
        f"from 0 to {horizon:g}. {_SAME_CLOCK}"
    )


@check("data")
def _history_before_baseline(known: Array, horizon: float) -> Found:
    """The history has rows before baseline, and none after it."""
    if len(known) >= _FEW and known.min() < 0 and known.max() <= 0:
        yield Finding(
            "The history has no row after baseline, so it only fills in X. For "
            "summaries of its rows, pass past='all'. If later ones exist, check its "
            f"times. {_spans(known, horizon)}",
            shareable="The history has no measurement after baseline.",
        )


@check("data")
def _history_on_another_clock(rows: MatchedRows, target: Target, names: str) -> Found:
    """Most rows of a table lie after follow-up, or all long before most starts."""
    follow_up, time = target.follow_up, rows.time
    later = time > 0
    if later.sum() < _FEW:
        return
    shareable = "The times of the history may be on another clock than follow-up."
    if 2 * rows.inside.sum() < np.sum(time >= 0) or not rows.inside[later].any():
        yield Finding(
            f"{np.sum(later & ~rows.inside):,} of the {np.sum(time >= 0):,} rows of "
            f"{names} from baseline on lie outside follow-up, and play no part. That "
            "is as expected if the records run well past the horizon. "
            f"{_spans(time, follow_up.horizon)}",
            shareable=shareable,
        )
    starts = follow_up.time[follow_up.treated]
    if len(starts) and 3 * np.nanmax(time) < np.median(starts):
        yield Finding(
            f"The history of {names} ends long before most treatments start. "
            f"{_spans(time, follow_up.horizon)}",
            shareable=shareable,
        )


@check("data")
def _measured_hours_after_start(rows: MatchedRows, target: Target, names: str) -> Found:
    """Results have a time of day and starts have none, so for at least {_FEW} subjects,
    and 5% of the treated, that day's count as after the start. Likewise for stops.
    """
    for transition in target.follow_up.course if target.in_days else ():
        name, times = transition.name, transition.time[transition.happened]
        if (times % 1).any():
            continue
        time = np.where(transition.happened, transition.time, np.nan)[rows.subject]
        wait = rows.time - time
        n_same_day = len(np.unique(rows.subject[(wait > 0) & (wait < 1)]))
        if n_same_day >= max(_FEW, 0.05 * len(times)):
            yield Finding(
                f"The history of {names} has times of day, and the {name}s of "
                "treatment have none. So what was measured on the day that "
                f"{n_same_day:,} subjects {transition.kind.done} counts as after the "
                f"{name}, and is not adjusted for. If it came first, drop the time of "
                "day from the history's dates, with "
                "pd.to_datetime(pd.Series(column)).dt.normalize().",
                shareable=f"Measurements on the day of a {name} count as after it.",
            )
            return


def check_paired(history: object, target: Target) -> None:
    """Refuse ids without a history, and the reverse."""
    if not isinstance(history, History | None):
        raise TypeError(
            f"history must be a History, got {type(history).__name__}. Write "
            "History(frame, id=..., time=...)."
        )
    if history is None and target.ids is not None:
        raise ValueError(
            "y has ids, but no history was passed, so later measurements would be "
            "ignored. Call fit(X, y, history=history), or build y without ids."
        )
    if history is not None and target.ids is None:
        raise ValueError(
            "A history was passed, but y has no ids to match it by. Pass ids= to "
            "make_target or make_event_target."
        )


def unmeasured_columns(history: History, X: Table) -> dict[str, pd.Series]:
    """Give each covariate that X lacks as one cell: blank, or 0 for a flag."""
    if X.shape[1] and not is_frame(X):
        raise ValueError(
            f"The history has the columns {show_values(history._names)}, but X has no "
            "column names. Pass a data frame. If a pipeline transforms X before the "
            "estimator, move that step inside the learners: it would not reach the "
            "history."
        )
    own = column_names(X) or []
    added = [name for name in history._names if name not in own]
    return {name: _blank_cell(name, history._gather(name)[1]) for name in added}


def read_history(
    history: History, X: Table, target: Target, n_own: int
) -> tuple[Table, dict[str, Any], list[Finding]]:
    """Carry the history's values forward from X, whose first `n_own` are the user's.

    Gives X with the values of time 0, and the fields of a cohort that tell of the rest.
    """
    rows, findings = _match_rows(history, target)
    ids = np.asarray(target.ids)
    names = column_names(X) or []
    findings += _near_names(names[:n_own], history._names)
    findings += _unseen_in_fit(history._names, names)
    visits, visit = _list_visits(rows, X.shape[0])
    used = rows.inside.copy()
    at_baseline, earlier = {}, {}
    updated = set(history._names)
    for position, (label, name) in enumerate(zip(column_labels(X), names, strict=True)):
        if name not in updated:
            continue
        given = read_frame(X, [label], "X")[label]
        may_be_flag = holds_flags(given) if position < n_own else given.notna().all()
        at, values = history._gather(name, may_be_flag=bool(may_be_flag))
        kept = rows.inside[at] | (rows.time[at] < 0)
        at, values = at[kept], None if values is None else values[kept]
        measured = MeasuredRows(at, rows.subject[at], rows.time[at], visit[at], values)
        column = CarriedForward.of(given, measured, name, ids, is_own=position < n_own)
        used[column.rows.position] = True
        if history._past is not False:
            counts_x, strict = position < n_own, history._past == "all"
            earlier[label] = column.records(measured, counts_x=counts_x, strict=strict)
        at, codes, conflicts = column.place(visits)
        findings += infinite_measurements(column) + other_units_in_history(column)
        findings += conflicts
        visits.repeats[at[1:][codes[1:] != codes[:-1]]] = False
        cells = column.decode(codes, np.searchsorted(at, visits.bounds[:-1]))
        visits.columns[label] = Measured(at, as_column_like(X, label, cells))
        at_baseline[label] = visits.current(label, visits.bounds[:-1])

    X = replace_columns(X, at_baseline)
    n_measured = int(np.count_nonzero(np.bincount(rows.subject[used])))
    n_ignored = int(np.sum(~np.isnan(rows.time) & ~used))
    counts = RowCounts(int(used.sum()), n_ignored, unmeasured=len(ids) - n_measured)
    later = visits if len(visits.since) > len(ids) else None
    if _are_markers(visits, target):
        counts = replace(counts, markers=int(visits.repeats.sum()))
        later = visits.without_repeats()
    fields = {"later_visits": later, "row_counts": counts, "earlier": earlier}
    return X, fields | {"past": history._past}, findings


def _list_visits(rows: MatchedRows, n_subjects: int) -> tuple[Visits, Array]:
    """List each baseline and each later visit, and give each row's."""
    later = rows.inside & (rows.time > 0)
    codes, times = pd.factorize(rows.time[later], sort=True)
    times = np.append(-np.inf, times)
    baselines = np.arange(n_subjects) * len(times)
    keys = np.concatenate([baselines, baselines[rows.subject[later]] + codes + 1])
    keys, position = np.unique(keys, return_inverse=True)
    since = times[keys % len(times)]
    firsts = position[:n_subjects]
    visit = firsts[rows.subject]
    visit[later] = position[n_subjects:]
    return Visits(np.append(firsts, len(keys)), since, since > 0, {}), visit


@check("data")
def _unseen_in_fit(names: list[str], own: list[str]) -> Found:
    """The history that is passed to `score` has a column that `fit` did not see."""
    if unknown := sorted(set(names) - set(own)):
        yield Finding(
            f"The history has {show_values(unknown)}, which the estimator did not see "
            "in fit, so those values play no part.",
            shareable=True,
        )


def _blank_cell(name: str, values: pd.Series | None) -> pd.Series:
    # From all rows of the history, so that each split of a search gets the same kind.
    if values is None:
        return pd.Series([0])
    if any(map(is_date, read_labels(values.iloc[:1], name)[1])):
        raise ValueError(
            f"The history's column {name!r} holds dates. Drop it; or if it tells when "
            "something happened, pass it to History.from_events."
        )
    if holds_quantities(values):
        kind = "timedelta64[us]" if holds_durations(values) else float
        return pd.Series([None], dtype=kind)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Series([None], dtype=values.dtype)
    levels = sorted(read_labels(values, name)[1], key=str)
    return pd.Series([None], dtype=pd.CategoricalDtype(levels))


@check("data")
def _near_names(own: list[str], updated: list[str]) -> Found:
    """A name in the history nearly equals a column of `X`, or another name."""
    added = [name for name in updated if name not in own]
    seen = {_bare_name(name): name for name in own}
    waiting = sorted(set(own) - set(updated))[:1000]
    for name in added:
        twin = seen.setdefault(_bare_name(name), name)
        if twin == name:
            twin = next((other for other in waiting if _are_near(name, other)), name)
        if twin != name:
            where = "X's column" if twin in own else "its"
            yield Finding(
                f"The history's {name!r} nearly equals {where} {twin!r}, but is read "
                "as a covariate of its own. If they are the same, give them one name.",
                shareable=True,
            )


def _bare_name(name: str) -> str:
    """Drop case and separators, but keep the dot of E11.9 and the sign of HER2-."""
    folded = normalize("NFKC", name).casefold()
    return re.sub(r"[\s_]|(?<!\d)[-.](?=\w)|\.$", "", folded)


def _are_near(first: str, second: str) -> bool:
    """Allow a slip of typing; another digit or first letter is another test."""
    first, second = _bare_name(first), _bare_name(second)
    return (
        first[:1] == second[:1]
        and re.findall(r"\d+", first) == re.findall(r"\d+", second)
        and SequenceMatcher(None, first, second).ratio() >= 0.85
    )


def _are_markers(visits: Visits, target: Target) -> bool:
    """Tell whether the rows that change nothing only mark a transition, or the exit.

    As visits they would foretell it perfectly, and theta would do nothing. Rows in
    other states are no evidence against that: such tables are cut at every change.
    """
    subject, since = visits.subject[visits.repeats], visits.since[visits.repeats]
    follow_up, is_marked = target.follow_up, np.zeros(len(since), bool)
    for transition in follow_up.course:
        time = transition.time[subject]
        marks = (since == time) & transition.happened[subject]
        is_at_risk = (since > transition.origin(subject)) & (since < time)
        if marks.sum() > NEARLY_ALL * np.sum(marks | is_at_risk):
            return True
        is_marked |= marks
    at_exit = since == follow_up.end[subject]
    return bool(at_exit.sum() >= _FEW and (at_exit | is_marked).mean() > NEARLY_ALL)
