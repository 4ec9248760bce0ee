"""Signs that stops were dated from the future, or that the data give them away."""

from typing import NamedTuple

import numpy as np

from .._columns.clock import TIED
from .._findings import Finding, Found, check
from .._intervals.inferring import excess
from .._model.cohort import Cohort
from .._model.transitions import STOP
from .._utils.typing import Array
from .design import count_lost_at

_FEW = 10
_CROWDED = 2.0  # times the rate at any other time
_BEYOND_CHANCE = 9.0  # a gain in log-likelihood; luck gives it once in 50,000 windows
_WINDOWS = 2.0 ** -np.arange(2, 11)  # as shares of the horizon
_SHARE_WITHOUT_STOPS, _STRAY = 0.5, 0.02


def check_stops(cohort: Cohort) -> list[Finding]:
    """Run every check of how the stops were recorded."""
    if not cohort.has_stops:
        return []
    findings = _not_seen_after_stop(cohort) or _stops_before_events(cohort)
    return findings + _dispensings_in_history(cohort)


@check("data", lasting=True)
def _not_seen_after_stop(cohort: Cohort) -> Found:
    """At least 5 of those who stop, and half of them, drop out as they do."""
    if counts := count_lost_at(cohort, cohort.transitions[STOP]):
        n_lost, n_early = counts
        yield Finding(
            f"Follow-up ends at the stop for {n_lost:,} of the {n_early:,} who "
            "stop, so the data cannot show what follows one. Only strategies with "
            "stop=0 can be estimated, and usual care and changes from it cannot. Add "
            "their later follow-up. If stop_time is only when they were last seen, "
            "leave it blank for them.",
            shareable="Most people are not seen after they stop, so only strategies "
            "under which nobody stops can be estimated, and usual care cannot.",
        )


class _Rate(NamedTuple):
    events: float
    time: float

    def is_far_above(self, other: "_Rate") -> bool:
        """Compare two counts, allowing for the chance in both."""
        if min(self.time, other.time) <= 0:
            return self.events >= _FEW and other.time > 0
        common = (self.events + other.events) / (self.time + other.time)
        gain = sum(excess(own.events, common * own.time) for own in (self, other))
        is_higher = self.events * other.time > _CROWDED * other.events * self.time
        return bool(self.events >= _FEW and is_higher and gain > _BEYOND_CHANCE)


@check("data", lasting=True)
def _stops_before_events(cohort: Cohort) -> Found:
    """Just after a stop, events come at over {_CROWDED:g} times their rate on treatment
    and later off it, far beyond chance.
    """
    stop, *restart = cohort.course[1:]
    off_until = restart[0].time if restart else cohort.end
    is_off = stop.happened & ~(restart[0].happened if restart else np.False_)
    off = (off_until - stop.time)[stop.happened]
    ends = (cohort.exited & is_off)[stop.happened]
    on = _Rate(
        (cohort.exited & stop.is_reached & ~stop.happened).sum(),
        stop.duration[stop.is_reached].sum(),
    )
    if (ends & (off == 0)).any():  # times are rounded, so the stop's own day counts
        off = off + _resolution(cohort)
    for window in cohort.horizon * _WINDOWS[::-1]:
        soon = _Rate((ends & (off <= window)).sum(), np.minimum(off, window).sum())
        later = _Rate(ends.sum() - soon.events, off.sum() - soon.time)
        if soon.is_far_above(on) and (later.time == 0 or soon.is_far_above(later)):
            yield Finding(
                f"Stops crowd just before events: {soon.events:,} come within "
                f"{cohort.show(float(f'{window:.2g}'))} of a stop, far more than at "
                "other times on or off treatment. If stops were dated when the supply "
                "ran out, as in most tables of episodes, whoever died before a refill "
                "seems to have stopped, and staying on looks far better than it is. "
                "Date each at the end of the allowed gap, as from_dispensings does. If "
                "treatment is withdrawn from the dying, that confounds too, unless a "
                "covariate records it. If stopping itself brings the event on, all is "
                "well.",
                shareable="Stops crowd just before events. If they were dated with "
                "hindsight, or prompted by decline, staying on treatment looks better "
                "than it is.",
            )
            return


def _resolution(cohort: Cohort) -> float:
    steps = np.diff(np.unique(np.append(cohort.transitions[STOP].time, cohort.end)))
    return float(steps[steps > TIED * cohort.horizon].min(initial=cohort.horizon))


@check("data", lasting=True)
def _dispensings_in_history(cohort: Cohort) -> Found:
    """Almost no stop comes soon after a record of some column of the history, though
    that is over {_SHARE_WITHOUT_STOPS:.0%} of the time on treatment.
    """
    for label, column in cohort.visits.columns.items():
        spans, stops = _after_records(cohort, column.visits)
        if stops.sum() < 2 * _FEW:
            continue
        quiet = np.quantile(spans[stops], _STRAY, method="lower")
        if np.minimum(spans, quiet).sum() > _SHARE_WITHOUT_STOPS * spans.sum():
            yield Finding(
                f"Stops come only once the history has had no record of {label!r} for "
                f"{cohort.show(float(f'{quiet:.3g}'))}. If those rows are the "
                "dispensings, a long gap foretells the stop. It is then all but "
                "certain, so a strategy has nothing left to change, and its estimate "
                "is wrong. Leave the dispensings, and what is derived from them, out "
                "of the history.",
                shareable=f"The records of {label!r} foretell who stops, so strategies "
                "that change stopping are not estimated correctly.",
            )
            return


def _after_records(cohort: Cohort, visits: Array) -> tuple[Array, Array]:
    """Give the time from each record during a course to the next, or to its end.

    Also mark those that a stop ends. A switch is a dispensing, and so ends none.
    """
    stop, subject = cohort.transitions[STOP], cohort.visits.subject[visits]
    since, slack = cohort.visits.since[visits], TIED * cohort.horizon
    is_during = (since > stop.origin(subject) + slack) & (since <= stop.time[subject])
    subject, since = subject[is_during], since[is_during]
    is_last = np.diff(subject, append=-1) != 0
    spans = np.where(is_last, stop.time[subject], np.roll(since, -1)) - since
    stops = stop.happened
    for restart in cohort.course[2:]:
        stops = stops & ~(restart.happened & (restart.duration <= slack))
    return spans, is_last & stops[subject]
