"""Find the subject and the time of each row of a history, and check that they fit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._columns.clock import TIED, restore_ties
from .._findings import Finding, check
from .._utils.messages import show_values
from .._utils.typing import Array
from .given_target import Target
from .history_tables import HistoryTable

_FEW = 10
_SAME_IDS = (
    "Read the ids of every table as text, as with read_csv(..., dtype={'id': str}), "
    "and write them alike; if all are digits, make them numbers with pd.to_numeric."
)
_SAME_CLOCK = (
    "They must count from each subject's baseline, in the target's unit: for dates or "
    "calendar times, pass baseline= to History."
)


@dataclass(frozen=True, eq=False)
class MatchedRows:
    """Each row's `subject` and `time`, which is NaN without a subject or a date.

    `inside` marks the rows from time 0 to the end of the subject's follow-up.
    """

    subject: Array
    time: Array
    inside: Array


def match_rows(
    tables: tuple[HistoryTable, ...], target: Target
) -> tuple[MatchedRows, list[Finding]]:
    """Match the rows of all tables, end to end."""
    follow_up, horizon = target.follow_up, target.follow_up.horizon
    if any(table.in_days not in (None, target.in_days) for table in tables):
        raise TypeError(
            "One of the history's time and the target's is in dates or durations, and "
            "the other in bare numbers, whose unit is unknown. Give both the same way."
        )
    subject, findings = _match_ids(tables, np.asarray(target.ids))
    time = np.concatenate([table.times for table in tables])
    time[(subject < 0) | np.isinf(time)] = np.nan
    (time,) = restore_ties(horizon, time)
    rounding = max(table.rounding for table in tables)
    slack = max(TIED * horizon, min(rounding, 1e-4 * horizon))
    # A measurement at the instant of a start must not slip behind it by rounding.
    for instants in (follow_up.end, follow_up.time):
        is_near = np.abs(time - instants[subject]) <= slack
        time[is_near] = instants[subject[is_near]]
    rows = MatchedRows(subject, time, (time >= 0) & (time <= follow_up.end[subject]))

    known = time[~np.isnan(time)]
    are_flags = all(c.values is None for s in tables for c in s.columns.values())
    least = _FEW if are_flags else 1  # a few events may all come late
    if len(known) >= least and not (rows.inside | (time < 0)).any():
        raise ValueError(
            f"The history has no measurement inside follow-up. {_spans(known, horizon)}"
        )
    findings += _history_before_baseline(known, horizon)
    bounds = np.cumsum([len(table.who) for table in tables])[:-1]
    parts = (np.split(field, bounds) for field in (subject, time, rows.inside))
    for table, *fields in zip(tables, *parts, strict=True):
        own, names = MatchedRows(*fields), show_values(table.columns, 3)
        findings += table.findings + _history_on_another_clock(own, target, names)
        findings += _measured_hours_after_start(own, target, names)
    return rows, findings


def _match_ids(
    tables: tuple[HistoryTable, ...], ours: Array
) -> tuple[Array, list[Finding]]:
    index = pd.Index(ours)
    if not index.is_unique:
        raise ValueError(
            f"y has repeated ids, such as {show_values(ours[index.duplicated()], 3)}. "
            "A target needs one row per subject."
        )
    found = []
    for table in tables:
        if table.ids.dtype.kind != ours.dtype.kind:
            raise TypeError(
                "The history's ids are of another type than y's: "
                f"{_examples(table.ids, ours)}. {_SAME_IDS}"
            )
        found.append(index.get_indexer(table.ids))
    if not any((subject >= 0).any() for subject in found):
        raise ValueError(_none_of_the_ids(tables[0], ours))
    subjects, findings = [], []
    for table, subject in zip(tables, found, strict=True):
        subjects.append(subject[table.who])
        findings += _table_matches_nobody(table, subject, ours)
        if (subject >= 0).any():
            findings += _misspelt_ids(table.ids[subject < 0], ours)
    return np.concatenate(subjects), findings


@check(
    "data",
    f"One table of the history has {_FEW} ids or more, and none of those of `y`.",
    "The table of these subjects",
)
def _table_matches_nobody(
    table: HistoryTable, subject: Array, ours: Array
) -> Iterator[Finding]:
    # A search's split may well lack a rare diagnosis.
    if len(subject) >= _FEW and (subject < 0).all():
        message = _none_of_the_ids(table, ours)
        yield Finding(message, "A table of the history matches no subject.")


def _none_of_the_ids(table: HistoryTable, ours: Array) -> str:
    return (
        f"The history of {show_values(table.columns, 3)} holds none of y's ids: "
        f"{_examples(table.ids, ours)}. Pass the history of these subjects. "
        f"{_SAME_IDS}"
    )


def _examples(theirs: Array, ours: Array) -> str:
    return f"{show_values(theirs, 3)} against {show_values(ours, 3)}"


@check(
    "data",
    "Ids of the history match nobody, but differ from one of `y` only in how they "
    "are written.",
    "Reading all ids as text",
)
def _misspelt_ids(unmatched: Array, ours: Array) -> Iterator[Finding]:
    if unmatched.dtype.kind != "U" or len(unmatched) == 0:
        return
    spelled = {_bare(label): label for label in ours.tolist()}
    twins = {
        v: spelled[key] for v in unmatched.tolist() if (key := _bare(v)) in spelled
    }
    if twins:
        theirs, own = next(iter(twins.items()))
        yield Finding(
            f"{len(twins):,} of the history's ids match nobody in y, but differ from "
            f"one only in how they are written, such as {theirs!r} and {own!r}. Their "
            f"rows play no part. {_SAME_IDS}",
            shareable="Some measurements match no subject, as their ids are misspelt.",
        )


def _bare(label: str) -> tuple[str, ...]:
    """Reduce an id to its words and numbers, without case or leading zeros."""
    parts = re.findall(r"\d+|[^\W\d_]+", label.casefold().removesuffix(".0"))
    return tuple(part.lstrip("0") for part in parts)


def _spans(time: Array, horizon: float) -> str:
    return (
        f"Its times run from {np.nanmin(time):g} to {np.nanmax(time):g}, and follow-up "
        f"from 0 to {horizon:g}. {_SAME_CLOCK}"
    )


@check(
    "data",
    "The history has rows before baseline, and none after it.",
    "Checking its times",
)
def _history_before_baseline(known: Array, horizon: float) -> Iterator[Finding]:
    if len(known) >= _FEW and known.min() < 0 and known.max() <= 0:
        yield Finding(
            "The history has no row after baseline, so it only fills in X. If that is "
            f"not meant, check its times. {_spans(known, horizon)}",
            shareable="The history has no measurement after baseline.",
        )


@check(
    "data",
    "Most rows of a table lie after follow-up, or all of them long before most starts.",
    "Times since baseline, or `baseline=`",
)
def _history_on_another_clock(
    rows: MatchedRows, target: Target, names: str
) -> Iterator[Finding]:
    follow_up, time = target.follow_up, rows.time
    later, n_inside = time > 0, rows.inside.sum()
    if later.sum() < _FEW:
        return
    shareable = "The times of the history may be on another clock than follow-up."
    if 2 * n_inside < np.sum(time >= 0) or not rows.inside[later].any():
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


@check(
    "data",
    f"Results have a time of day and starts have none, so for at least {_FEW} "
    "subjects, and 5% of the treated, that day's count as after the start.",
    "Dropping the time of day",
)
def _measured_hours_after_start(
    rows: MatchedRows, target: Target, names: str
) -> Iterator[Finding]:
    follow_up = target.follow_up
    starts = follow_up.time[follow_up.treated]
    if target.in_days and not (starts % 1).any():
        start = np.where(follow_up.treated, follow_up.time, np.nan)[rows.subject]
        wait = rows.time - start
        n_same_day = len(np.unique(rows.subject[(wait > 0) & (wait < 1)]))
        if n_same_day >= max(_FEW, 0.05 * len(starts)):
            yield Finding(
                f"The history of {names} has times of day, and the starts of treatment "
                f"have none. So what was measured on the day that {n_same_day:,} "
                "subjects started counts as after the start, and is not adjusted for. "
                "If it came first, drop the time of day with column.dt.normalize().",
                shareable="Measurements on the day of a start count as after it.",
            )
