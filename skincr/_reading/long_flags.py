"""What the flags of a long table say: starts, ends, and rows that only pad it."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._columns.clock import Times
from .._columns.series import (
    is_blank,
    read_flags_or_blanks,
    read_labels,
)
from .._findings import Finding, Found, check
from .._model.choices import NO_LABEL, Choices
from .._model.transitions import RESTART, START, STOP
from .._utils.messages import show_values
from .._utils.typing import Array
from .choices import BLANK_IF_UNTREATED, LABEL_EVERY_START, code_choices
from .far_values import check_late_times
from .follow_up import read_outcome
from .long_rows import IntervalRows
from .miscoded import censoring_as_event

_FEW, _NEARLY_ALL = 20, 0.95


class _Ends(NamedTuple):
    """The `rows` up to each subject's end, and the fields of `FollowUp`."""

    rows: IntervalRows
    end: Array
    outcome: Array
    competing: Array | None
    findings: list[Finding]


def without_padding(
    rows: IntervalRows,
    by_role: dict[str, pd.Series],
    covariates: dict[Any, pd.Series],
    *,
    reads_stops: bool,
) -> IntervalRows:
    """Drop the rows that say nothing, with which a panel goes on after dropout.

    If only the treated have any, `treated` may just be left blank after the start,
    unless the caller `reads_stops`.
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
    has_started &= not reads_stops
    is_needed = (is_padding & ~has_started & (rows.start < rows.horizon)).any()
    return rows.select(~is_padding) if is_needed else rows


def _is_repeat(rows: IntervalRows, covariates: dict[Any, pd.Series]) -> Array:
    """Mark the later rows at which no covariate changes."""
    changes = [
        mark_changes(rows, c.iloc[rows.position], k) for k, c in covariates.items()
    ]
    return ~np.any([rows.is_first, *changes], axis=0)


@check("data", lasting=True)
def flag_at_stop(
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


def read_ends(rows: IntervalRows, by_role: dict[str, pd.Series], stops: Times) -> _Ends:
    """Find where each subject's follow-up ends, and how."""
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


def read_course(
    rows: IntervalRows, treated: pd.Series, *, reads_stops: bool
) -> dict[str, Array]:
    """Give each subject's first start, stop and restart; NaN for never."""
    flags = read_flags_or_blanks(treated.iloc[rows.position], "treated")
    is_first: dict[str, Array] = {}
    is_at_risk = np.ones(len(flags), bool)
    for name, flag in ((START, 1), (STOP, 0), (RESTART, 1)):
        changed = is_at_risk & (flags == flag)
        is_at_risk = rows.follows(changed)
        is_first[name] = changed & ~is_at_risk
    last_read = is_first[RESTART if reads_stops else START]
    rows.refuse(
        np.isnan(flags) & ~rows.follows(last_read),
        "treated is missing",
        "Drop such rows if the subject was not yet, or no longer, followed. Otherwise "
        f"fill in true or false: where no {'change' if reads_stops else 'start'} was "
        "recorded, as on the row before.",
    )
    first_rows = np.flatnonzero(rows.is_first)
    return {
        name: np.fmin.reduceat(np.where(marked, rows.start, np.nan), first_rows)
        for name, marked in is_first.items()
    }


def check_labels_have_starts(
    rows: IntervalRows, treated: pd.Series, choice: pd.Series
) -> None:
    """Refuse a label for a subject who is not treated in any row, however late."""
    is_ever_treated = rows.count(_read_exits(rows, treated, "treated") == 1) > 0
    rows.refuse(
        ~is_blank(choice)[rows.position] & ~is_ever_treated[rows.subject],
        "choice has a label with no start",
        f"If they were treated, correct treated. Otherwise {BLANK_IF_UNTREATED}",
    )


def read_choices(
    rows: IntervalRows, choice: pd.Series, course: dict[str, Array]
) -> tuple[Choices, dict[str, Array]]:
    """Give the label of each start, and the course with any switch as its end."""
    codes, labels = read_labels(choice.iloc[rows.position], "choice")
    is_start = rows.start == course[START][rows.subject]
    rows.refuse(
        is_start & (codes < 0), "choice is blank at the start", LABEL_EVERY_START
    )
    first = np.full(len(course[START]), NO_LABEL)
    first[rows.subject[is_start]] = codes[is_start]
    differs = rows.follows(is_start) & (codes >= 0) & (codes != first[rows.subject])
    times = np.where(differs, rows.start, np.nan)
    switch = np.fmin.reduceat(times, np.flatnonzero(rows.is_first))
    switches = switch < np.nan_to_num(course[STOP], nan=np.inf)
    ends = {k: np.where(switches, switch, course[k]) for k in (STOP, RESTART)}
    return code_choices(first, labels, first >= 0), course | ends


def mark_changes(rows: IntervalRows, column: pd.Series, name: str) -> Array:
    """Mark the rows whose value differs from the subject's last one."""
    codes = read_labels(column, f"The covariate {name!r}")[0]
    has_value = (codes >= 0) | rows.is_first
    held = codes[np.maximum.accumulate(np.where(has_value, np.arange(len(codes)), 0))]
    return ~rows.is_first & (held != np.roll(held, 1))
