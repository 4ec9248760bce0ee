"""How each subject's follow-up ended, and whether a start came before that."""

from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._columns.clock import (
    Times,
    blame_hours,
    is_at,
    is_nearly_at,
    read_horizon,
    restore_ties,
)
from .._columns.series import read_numbers
from .._findings import Finding, Found, check
from .._model.choices import Choices
from .._model.transitions import DROPOUT, START, Transition
from .._utils.messages import count_rows, show_values
from .._utils.settings import check_choice
from .._utils.typing import Array

TIES = ("rounded", "treatment_first", "exit_first")  # stored by position: only append
FINEST_COARSE = 1 / 128


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Per subject: whether and when they started, when they left, and their outcome.

    Times stop at the horizon, and the untreated's `time` is their `end`. A dropout's
    outcome is NaN. `competing` is None unless the outcome is an event. `later` has the
    times of any stops and restarts, with NaN for never, and `choices` any labels.
    """

    treated: Array
    time: Array
    end: Array
    outcome: Array
    horizon: float
    competing: Array | None = None
    findings: list[Finding] = field(default_factory=list)
    later: dict[str, Array] = field(default_factory=dict)
    choices: Choices | None = None

    @property
    def exited(self) -> Array:
        """Whose follow-up was ended by something that settles their outcome."""
        if self.competing is None:
            return (self.end < self.horizon) & ~np.isnan(self.outcome)
        return (self.outcome == 1) | self.competing

    @property
    def course(self) -> list[Transition]:
        """The start, and then each transition whose clock the one before it starts."""
        course = [Transition(START, self.time, self.treated)]
        for name, time in self.later.items():
            entry = np.where(course[-1].happened, course[-1].time, np.inf)
            happened = ~np.isnan(time)
            until = np.where(happened, time, self.end)
            course.append(Transition(name, until, happened, entry))
        return course

    def transitions(self) -> dict[str, Transition]:
        """Give the course and dropout. A target marks dropout by a blank outcome."""
        start, *later = self.course
        dropout = Transition(DROPOUT, self.end, np.isnan(self.outcome))
        return {transition.name: transition for transition in (start, dropout, *later)}

    def fields(self, ties: Any, in_days: bool) -> dict[str, Array]:
        """Give the fields of a target."""
        n = len(self.time)
        fields = {
            "treated": self.treated,
            "time": self.time,
            "outcome": self.outcome,
            "horizon": np.full(n, self.horizon),
            "end_time": self.end,
            "ties": np.full(n, TIES.index(self._choose(ties)), np.int8),
            "in_days": np.full(n, in_days),
        }
        if self.competing is not None:
            fields["competing"] = self.competing
        # These flags tell our fields from a user's own columns of the same names.
        if self.choices is not None:
            fields |= {"has_choice": np.ones(n, bool), "choice": self.choices.field()}
        if self.later:
            fields["has_stops"] = np.ones(n, bool)
        return fields | {f"{name}_time": time for name, time in self.later.items()}

    def _choose(self, ties: Any) -> str:
        if ties is not None:
            check_choice(ties, "ties", TIES)
            return ties
        left = (self.end < self.horizon) | self.exited
        for transition in self.course:
            shared = self.end[transition.is_reached & ~transition.happened & left]
            shared = shared[np.isin(shared, transition.time[transition.happened])]
            if len(shared) and is_coarse(transition.time, self.end, self.horizon):
                self._ask_for_ties(transition.name, shared)
        return "rounded"

    def _ask_for_ties(self, name: str, shared: Array) -> NoReturn:
        who = "untreated subjects" if name == START else "subjects"
        raise ValueError(
            f"Times are coarse against the horizon ({self.horizon:g}), and "
            f"{len(shared):,} {who} leave at a time when others {name} "
            f"({show_values(np.sort(shared), 3)}). Whether they had that chance to "
            f"{name} changes the result, so pass ties=: 'rounded' if exact times were "
            f"rounded, 'treatment_first' if {name}s open a period and exits close it, "
            f"or 'exit_first' if exits at a time come before the {name}s at that time."
        )


@dataclass(frozen=True, eq=False)
class Target:
    """What a `y` holds. `in_days` and `period` are None where it does not say."""

    follow_up: FollowUp
    clusters: Array | None
    notes: dict[str, Any] = field(default_factory=dict)
    ties: str = "rounded"
    in_days: bool | None = None
    period: float | None = None
    ids: Array | None = None
    findings: list[Finding] = field(default_factory=list)


def read_outcome(column: pd.Series, *, may_be_missing: bool) -> Array:
    """Read outcomes, with NaN for a dropout's if there may be any."""
    outcome = read_numbers(column, "outcome", words=True)
    unknown = np.isinf(outcome) if may_be_missing else ~np.isfinite(outcome)
    if unknown.any():
        raise ValueError(
            f"outcome is missing or infinite in {count_rows(unknown, column)}. "
            "Dropping such rows can bias the result. If these subjects dropped out, "
            "leave their outcome blank and pass end_time=: when each was last seen, "
            "or the horizon if they only missed the last visit."
        )
    return outcome


def is_coarse(time: Array, end: Array, horizon: float) -> bool:
    """Tell whether times come in steps of over 1/128 of the horizon."""
    times = np.concatenate([time[time < end], end[end < horizon]])
    distinct, counts = np.unique(times, return_counts=True)
    if counts[counts > 1].sum() > 0.9 * len(times):  # a few odd times change nothing
        distinct = distinct[counts > 1]
    return bool((np.diff(distinct) > FINEST_COARSE * horizon).all())


def follow_to_end(
    start: Times,
    flags: Array | None,
    end: Times,
    outcome: Array,
    horizon: float,
    competing: Array | None = None,
) -> FollowUp:
    """Combine a target's columns. With `competing`, an outcome of 1 is an event."""
    event = outcome == 1
    if competing is not None:
        _check_events(end, event, competing)
    time, last, findings = _place(start, flags, end, horizon)
    if competing is not None:
        event, competing = event & (last <= horizon), competing & (last <= horizon)
        outcome = np.where(event | competing | (last >= horizon), event, np.nan)
        time[event & (time > last)] = np.inf  # the event may be what prompted it
    treated = time <= horizon
    last = np.minimum(last, horizon)
    if (impossible := treated & (time > last)).any():
        hints = "".join(f" {finding.text}" for finding in findings)
        raise ValueError(
            f"Treatment starts after follow-up has ended in {start.rows(impossible)}. "
            "Check that treatment_time and end_time are not swapped, and correct the "
            f"times, or leave treatment_time blank there.{hints}"
        )
    time = np.where(treated, time, last)
    return FollowUp(treated, time, last, outcome, horizon, competing, findings)


def _check_events(end: Times, event: Array, competing: Array) -> None:
    if (both := event & competing).any():
        raise ValueError(
            f"event and competing are both true in {end.rows(both)}. Follow-up ends "
            "with whichever came first: keep that one."
        )
    blank = np.isnan(end.values) | np.isinf(end.values) & (event | competing)
    if blank.any():
        raise ValueError(
            f"end_time is missing in {end.rows(blank)}. It is when follow-up ended, "
            "for any reason: for those without an event, fill in when they were last "
            "seen."
        )


def _place(
    start: Times, flags: Array | None, end: Times, horizon: float
) -> tuple[Array, Array, list[Finding]]:
    """Give the start and the end, each infinite if none was seen."""
    given = start.values if flags is None else np.where(flags, start.values, np.nan)
    time, last = (np.where(np.isnan(v), np.inf, v) for v in (given, end.values))
    time[(given > horizon) & is_nearly_at(start, horizon)] = horizon
    last[is_nearly_at(end, horizon)] = horizon
    time, last = restore_ties(horizon, time, last)
    _refuse_before_baseline(start, time < 0)
    _refuse_before_baseline(end, last < 0)
    findings = []
    if start.has_hours and end.has_hours is False:
        same_day = (time > last) & (time < np.minimum(last, horizon) + 1)
        findings = _start_hours_after_end(start, same_day)
    at_end = (time == last) | (time == horizon)
    if flags is None and np.isfinite(time).all() and at_end.sum() > 1:
        raise ValueError(
            "treatment_time is never blank, and equals end_time or the horizon in "
            f"{start.rows(at_end)}. Those subjects may or may not have started: pass "
            "treated= to say."
        )
    return time, last, findings


def _refuse_before_baseline(times: Times, early: Array) -> None:
    if not early.any():
        return
    same_day = early & (times.values > -1)
    if times.lacks_hours_of_baseline and same_day.any():
        early, advice = same_day, blame_hours("baseline", times.name, times.baseline)
    else:
        advice = (
            "Leave out people who were treated, or had left, before baseline; if such "
            "a value means 'never', make it missing."
        )
        if times.name == "treatment_time":
            advice += (
                " For a study of deprescribing, keep only those who are on treatment "
                "at baseline, start them there by passing baseline (or zeros) as "
                "treatment_time, and pass the end of that course as stop_time."
            )
    raise ValueError(
        f"{times.name} is before baseline: it is negative in {times.rows(early)}. "
        f"{advice}"
    )


@check("data")
def _start_hours_after_end(start: Times, same_day: Array) -> Found:
    """A start has a time of day, and falls later on the day that follow-up ends, which
    has none.
    """
    if same_day.any():
        yield Finding(
            f"Treatment seems to start after follow-up has ended in "
            f"{start.rows(same_day)}. "
            + blame_hours(start.name, "end_time", start.column),
            shareable="Some starts seem to come hours after the end of follow-up.",
        )


def follow_everyone(
    start: Times, flags: Array | None, outcome: pd.Series, horizon: Any
) -> tuple[FollowUp, bool]:
    """Combine the columns of `make_target`, and tell whether they are in days."""
    time = start.values
    _refuse_before_baseline(start, time < 0)
    if flags is not None and horizon is None:
        horizon, in_days = _shared_horizon(start, flags), bool(start.in_days)
    else:
        horizon, in_days = read_horizon(horizon, start)
    time[is_at(time, horizon)] = horizon
    started = _started_by_horizon(start, flags, horizon)
    values = read_outcome(outcome, may_be_missing=False)
    end = np.full(len(time), horizon)
    time = np.where(started, time, horizon)
    return FollowUp(started, time, end, values, horizon), in_days


def _shared_horizon(start: Times, treated: Array) -> float:
    time, ends = start.values, start.values[~treated]
    horizon = float(ends.max()) if len(ends) else np.nan
    if 0 < horizon < np.inf and not is_at(ends, horizon).all():
        horizon = float(np.sort(ends)[len(ends) // 2])
    if not (0 < horizon < np.inf and is_nearly_at(start, horizon)[~treated].all()):
        found = f"have the times {show_values(ends)}" if len(ends) else "number 0"
        raise ValueError(
            "Pass horizon=: it cannot be inferred, because the untreated subjects "
            f"share no time (they {found})."
        )
    if (later := treated & (time > horizon) & ~is_at(time, horizon)).any():
        raise ValueError(
            f"Pass horizon=: the untreated share the time {horizon:g}, but treatment "
            f"starts later than that in {start.rows(later)}."
        )
    return horizon


def _started_by_horizon(start: Times, treated: Array | None, horizon: float) -> Array:
    time = start.values
    waiting = (time < horizon) & ~is_nearly_at(start, horizon)
    if treated is None:
        missing, at_horizon = np.isnan(time), time == horizon
        if missing.any() and at_horizon.any():
            raise ValueError(
                f"treatment_time is missing in {count_rows(missing)} and equals the "
                f"horizon in {start.rows(at_horizon)}. The latter may or may not have "
                "been treated: pass treated= to say."
            )
        # Where blanks mark the untreated, a time just short of the horizon is a start.
        return time < horizon if missing.any() else waiting
    if (dropped_out := ~treated & waiting).any():
        raise ValueError(
            f"treatment_time is before the horizon ({horizon:g}) for untreated "
            f"subjects in {start.rows(dropped_out)}. That is dropout, or death. For "
            "the risk of an event, use make_event_target; for an outcome at the "
            "horizon, pass end_time=."
        )
    return treated & (time <= horizon)
