"""Check a history against X and y, and turn it into each subject's states."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._columns._clock import TIED, restore_ties
from .._columns._tables import column_names, read_frame, replace_columns
from .._utils._messages import show_values, warn
from .._utils._typing import Array, Table
from ._carried import Carried, as_column_like
from ._history import History
from ._states import Measured, States
from ._stored_target import Target

NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Tally:
    """How many rows of the history lay inside follow-up, and how many outside.

    `at_own_visit` counts the starts at a measurement whose time few others share.
    `cuts` counts the rows that were only cuts at a start, and not visits, and
    `unmeasured` the subjects without any row.
    """

    used: int
    ignored: int
    at_own_visit: int
    cuts: int = 0
    unmeasured: int = 0


def read_history(
    history: History, X: Table, target: Target
) -> tuple[Table, States | None, Tally]:
    """Give X with the values of time 0, and the states; None without later visits."""
    baseline = _baseline_columns(history, X)
    rows, subject, time, tally = _rows_in_follow_up(history, target)
    n, ids = X.shape[0], np.asarray(target.ids)

    # A state for each subject's baseline, and for each later time with a row.
    keys = np.concatenate([np.arange(n), subject + 1j * time])
    keys, position = np.unique(keys, return_inverse=True)
    since, firsts = np.where(keys.imag == 0, -np.inf, keys.imag), position[:n]
    states = States(np.append(firsts, len(keys)), since, since > 0, {})
    for label, first in baseline.items():
        column = Carried.of(first, history._values[str(label)].iloc[rows], str(label))
        column.check_units(subject, time == 0, ids)
        at, codes = column.place(position[n:], states, ids)
        states.repeats[at[1:][codes[1:] != codes[:-1]]] = False
        values = as_column_like(X, label, column.decode(codes))
        states.columns[label] = Measured(at, values)

    X = replace_columns(X, {k: states.current(k, firsts) for k in states.columns})
    tally = replace(tally, unmeasured=n - len(np.unique(subject)))
    if _are_cuts(states, target):
        tally = replace(tally, cuts=int(states.repeats.sum()))
        return X, states.without_repeats(), tally
    return X, states if len(since) > n else None, tally


def _are_cuts(states: States, target: Target) -> bool:
    """Tell whether the rows that change nothing are only there to mark the start.

    As visits they would foretell it perfectly, and theta would do nothing. Rows after
    the start are no evidence either way: such tables are also cut where it stops.
    """
    subject, since = states.subject[states.repeats], states.since[states.repeats]
    start = target.follow_up.time[subject]
    at_start = (since == start) & target.follow_up.treated[subject]
    return bool(at_start.sum() > NEARLY_ALL * np.sum(at_start | (since < start)))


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


def _baseline_columns(history: History, X: Table) -> dict[object, pd.Series]:
    names = column_names(X)
    if names is None:
        raise ValueError(
            f"The history updates the columns {show_values(history._values)} of X, "
            "but X has no column names. Pass a data frame. If a pipeline transforms X "
            "before the estimator, move that step inside the learners: it would not "
            "reach the history."
        )
    if absent := [name for name in history._values if name not in names]:
        raise ValueError(
            f"The history has the column {show_values(absent)}, which X lacks. Put "
            "its baseline value in X, blank if unknown, or drop it from the history."
        )
    labels = list(X.columns) if isinstance(X, pd.DataFrame) else names
    wanted = [labels[names.index(name)] for name in history._values]
    return read_frame(X, wanted, "X")


def _rows_in_follow_up(
    history: History, target: Target
) -> tuple[Array, Array, Array, Tally]:
    """Give the rows of the history that count, with their subjects and times."""
    follow_up, horizon = target.follow_up, target.follow_up.horizon
    subject = _match(history._ids, np.asarray(target.ids))
    if history._in_days not in (None, target.in_days):
        raise TypeError(
            "One of the history's time and the target's is in dates or durations, and "
            "the other in bare numbers, whose unit is unknown. Give both the same way."
        )
    rows = np.flatnonzero((subject >= 0) & np.isfinite(history._times))
    subject, (time,) = subject[rows], restore_ties(horizon, history._times[rows])
    slack = max(TIED * horizon, min(history._rounding, 1e-4 * horizon))
    # A measurement at the instant of a start must not slip behind it by rounding.
    start, end = follow_up.time[subject], follow_up.end[subject]
    for instant in (end, start):
        time = np.where(np.abs(time - instant) <= slack, instant, time)
    inside = (time >= 0) & (time <= end)
    _check_clock(time, inside, target)
    # Where everyone is measured at the same times, each of those is simply a bin.
    _, codes, counts = np.unique(time, return_inverse=True, return_counts=True)
    is_own = (counts[codes] < 0.05 * len(follow_up.time)) & (time > 0)
    at_start = np.unique(subject[is_own & (time == start) & follow_up.treated[subject]])
    tally = Tally(int(inside.sum()), int((~inside).sum()), len(at_start))
    return rows[inside], subject[inside], time[inside], tally


def _match(theirs: Array, ours: Array) -> Array:
    examples = f"{show_values(theirs, 3)} against {show_values(ours, 3)}"
    if theirs.dtype.kind != ours.dtype.kind:
        raise TypeError(
            f"The history's ids are of another type than y's: {examples}. Make both "
            "numbers, or both text."
        )
    index = pd.Index(ours)
    if not index.is_unique:
        raise ValueError(
            f"y has repeated ids, such as {show_values(ours[index.duplicated()], 3)}. "
            "A target needs one row per subject."
        )
    subject = index.get_indexer(theirs)
    if (subject < 0).all():
        raise ValueError(
            f"The history holds none of y's ids: {examples}. Pass the history of "
            "these subjects as history=."
        )
    return subject


def _check_clock(time: Array, inside: Array, target: Target) -> None:
    follow_up = target.follow_up
    span = f"{time.min(initial=np.inf):g} to {time.max(initial=-np.inf):g}"
    advice = (
        f"Its times run from {span}, and follow-up from 0 to {follow_up.horizon:g}. "
        "They must count from each subject's baseline, in the target's unit: for "
        "dates or calendar times, pass baseline= to History."
    )
    if not inside.any():
        raise ValueError(f"The history has no measurement inside follow-up. {advice}")
    later = time > 0
    if inside.mean() < 0.5 or (later.sum() >= 10 and not inside[later].any()):
        warn(
            f"{np.sum(~inside):,} of the history's {len(time):,} measurements lie "
            f"outside follow-up, and play no part. {advice}"
        )
    starts = follow_up.time[follow_up.treated]
    if later.sum() >= 10 and len(starts) and 3 * time.max() < np.median(starts):
        warn(f"The history ends long before most treatments start. {advice}")
