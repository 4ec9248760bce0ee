"""Read when each subject stopped treatment, and when they took it up again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._columns.clock import (
    Times,
    blame_hours,
    is_nearly_at,
    read_times,
    restore_ties,
    slack_of,
    snap,
)
from .._model.transitions import RESTART, STOP, Transition
from .._utils.typing import Array
from .follow_up import FollowUp

GAP_NOTE = "allowed_gap"  # in a column's attrs, and in a target's notes
_ARGUMENT_BEFORE = {STOP: "treatment_time", RESTART: "stop_time"}


def how_to_record(name: str) -> str:
    """Say what to pass, so that a target records stops or restarts."""
    return (
        f"Pass {name}_time= to make_event_target or make_target, or "
        "discontinuation=True to from_intervals"
    )


def read_later_times(columns: dict[str, pd.Series]) -> dict[str, Times]:
    """Read any columns "stop_time" and "restart_time", by their transitions."""
    if "restart_time" in columns and "stop_time" not in columns:
        raise ValueError("restart_time needs stop_time: when the first course ended.")
    given = {name: f"{name}_time" for name in (STOP, RESTART)}
    return {
        name: read_times(columns[argument], argument, columns.get("baseline"))
        for name, argument in given.items()
        if argument in columns
    }


def with_later_times(follow_up: FollowUp, later: dict[str, Times]) -> FollowUp:
    """Add the stops and restarts that came during follow-up."""
    for name, times in later.items():
        before = follow_up.course[-1]
        time = _placed(times, before, follow_up)
        _check_not_filled(name, times, time, before, follow_up.end)
        time[~(time <= follow_up.end)] = np.nan
        _check_order(name, times, time, before)
        follow_up = replace(follow_up, later=follow_up.later | {name: time})
    return follow_up


def _placed(times: Times, before: Transition, follow_up: FollowUp) -> Array:
    """Undo the rounding that would part a time from the subject's own, or others'."""
    horizon, time = follow_up.horizon, times.values.copy()
    time[(time > horizon) & is_nearly_at(times, horizon)] = horizon
    slack = slack_of(times.rounding, horizon)
    known = np.unique([follow_up.end, *(own.time for own in follow_up.course)])
    time = snap(restore_ties(horizon, time)[0], known, slack)
    for anchor in (follow_up.end, before.time):
        time = np.where(np.abs(time - anchor) <= slack, anchor, time)
    return time


def _check_not_filled(
    name: str, times: Times, time: Array, before: Transition, end: Array
) -> None:
    """Refuse a column in which the end of follow-up seems to stand for "never"."""
    had_time = before.happened & (before.time < end)
    at_end = had_time & (time == end)
    # Where the column runs on beyond follow-up, a few are tied by chance.
    by_chance = max(1, np.sum(had_time & (time > end)), had_time.sum() / 20)
    if at_end.sum() > by_chance and np.isfinite(time[had_time]).all():
        raise ValueError(
            f"{times.name} is never blank for those who could {name}, and equals "
            f"end_time or the horizon in {times.rows(at_end)}. Leave it blank for "
            f"those who did not {name} while they were followed, as with "
            f"{times.name}.where({times.name} < end_time)."
        )


def _check_order(name: str, times: Times, time: Array, before: Transition) -> None:
    earlier = _ARGUMENT_BEFORE[name]
    if (alone := ~np.isnan(time) & ~before.happened).any():
        raise ValueError(
            f"{times.name} falls within follow-up, with no {before.name} before it, in "
            f"{times.rows(alone)}. Fill in {earlier}, or leave {times.name} blank "
            "there; if such a value means 'never', make it missing."
        )
    if (early := time < before.time).any():
        advice = (
            f"It is on the same clock as {earlier}, and is no length of time since "
            f"then: add {earlier} to such a length. If a value means 'never', make it "
            "missing."
        )
        if times.has_hours is False and (before.time - time)[early].max() < 1:
            advice = blame_hours(earlier, times.name, times.column)
        raise ValueError(
            f"{times.name} comes before {earlier} in {times.rows(early)}. {advice}"
        )
