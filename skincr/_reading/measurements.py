"""Turn a history into each subject's visits, and fill in X from it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from difflib import SequenceMatcher
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from .._columns.casting import as_column_like
from .._columns.covariates import holds_quantities
from .._columns.series import holds_durations, is_date, read_labels
from .._columns.tables import (
    column_labels,
    column_names,
    is_frame,
    read_frame,
    replace_columns,
)
from .._findings import Finding, check
from .._model.cohort import RowCounts
from .._model.visits import Measured, Visits
from .._utils.messages import show_values
from .._utils.typing import Array, Table
from .given_target import Target
from .history import History
from .history_rows import MatchedRows, match_rows
from .measured_values import (
    CarriedForward,
    MeasuredRows,
    infinite_measurements,
    other_units_in_history,
)

NEARLY_ALL = 0.9


class Reading(NamedTuple):
    """X with the values of time 0, and the visits; None without later ones."""

    X: Table
    visits: Visits | None
    row_counts: RowCounts
    findings: list[Finding]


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


def read_history(history: History, X: Table, target: Target, n_own: int) -> Reading:
    """Carry the history's values forward from X, whose first `n_own` are the user's."""
    rows, findings = match_rows(history._tables, target)
    ids, names = np.asarray(target.ids), column_names(X) or []
    findings += _near_names(names[:n_own], history._names) + _unseen_in_fit(
        history._names, names
    )
    visits, visit = _list_visits(rows, X.shape[0])
    used, at_baseline = rows.inside.copy(), {}
    updated = set(history._names)
    for position, (label, name) in enumerate(zip(column_labels(X), names, strict=True)):
        if name not in updated:
            continue
        given = read_frame(X, [label], "X")[label]
        at, values = history._gather(name)
        kept = rows.inside[at] | (rows.time[at] < 0)
        at, values = at[kept], None if values is None else values[kept]
        measured = MeasuredRows(at, rows.subject[at], rows.time[at], visit[at], values)
        column = CarriedForward.of(given, measured, name, ids, is_own=position < n_own)
        used[column.rows.position] = True
        at, codes, conflicts = column.place(visits)
        findings += infinite_measurements(column) + other_units_in_history(column)
        findings += conflicts
        visits.repeats[at[1:][codes[1:] != codes[:-1]]] = False
        cells = column.decode(codes, np.searchsorted(at, visits.bounds[:-1]))
        visits.columns[label] = Measured(at, as_column_like(X, label, cells))
        at_baseline[label] = visits.current(label, visits.bounds[:-1])

    X, row_counts = replace_columns(X, at_baseline), _count_rows(rows, used, X.shape[0])
    if _are_markers(visits, target):
        row_counts = replace(row_counts, markers=int(visits.repeats.sum()))
        return Reading(X, visits.without_repeats(), row_counts, findings)
    return Reading(
        X, visits if len(visits.since) > X.shape[0] else None, row_counts, findings
    )


def _list_visits(rows: MatchedRows, n_subjects: int) -> tuple[Visits, Array]:
    """List each baseline and each later visit, and give each row's."""
    later = rows.inside & (rows.time > 0)
    codes, times = pd.factorize(rows.time[later], sort=True)
    times = np.append(-np.inf, times)
    baselines = np.arange(n_subjects) * len(times)
    keys = np.concatenate([baselines, baselines[rows.subject[later]] + codes + 1])
    keys, position = np.unique(keys, return_inverse=True)
    since, firsts = times[keys % len(times)], position[:n_subjects]
    visit = firsts[rows.subject]
    visit[later] = position[n_subjects:]
    return Visits(np.append(firsts, len(keys)), since, since > 0, {}), visit


@check(
    "data",
    "The history that is passed to `score` has a column that `fit` did not see.",
    "The columns of `fit`",
)
def _unseen_in_fit(names: list[str], own: list[str]) -> Iterator[Finding]:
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


@check(
    "data",
    "A name in the history nearly equals a column of `X`, or another name.",
    "One name for both",
)
def _near_names(own: list[str], updated: list[str]) -> Iterator[Finding]:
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
    return re.sub(
        r"[\s_]|(?<!\d)[-.](?=\w)|\.$", "", normalize("NFKC", name).casefold()
    )


def _are_near(first: str, second: str) -> bool:
    """Allow a slip of typing; another digit or first letter is another test."""
    first, second = _bare_name(first), _bare_name(second)
    return (
        first[:1] == second[:1]
        and re.findall(r"\d+", first) == re.findall(r"\d+", second)
        and SequenceMatcher(None, first, second).ratio() >= 0.85
    )


def _count_rows(rows: MatchedRows, used: Array, n_subjects: int) -> RowCounts:
    n_measured = int(np.count_nonzero(np.bincount(rows.subject[used])))
    n_ignored = int(np.sum(~np.isnan(rows.time) & ~used))
    return RowCounts(int(used.sum()), n_ignored, unmeasured=n_subjects - n_measured)


def _are_markers(visits: Visits, target: Target) -> bool:
    """Tell whether the rows that change nothing are only there to mark the start.

    As visits they would foretell it perfectly, and theta would do nothing. Rows after
    the start are no evidence either way: such tables are also cut where it stops.
    """
    subject, since = visits.subject[visits.repeats], visits.since[visits.repeats]
    start = target.follow_up.time[subject]
    at_start = (since == start) & target.follow_up.treated[subject]
    return bool(at_start.sum() > NEARLY_ALL * np.sum(at_start | (since < start)))
