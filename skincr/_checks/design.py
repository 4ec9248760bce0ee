"""Signs that a cohort seems set up in a way that cannot answer the question.

Each pattern can also be sound, so each message says when it is.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._columns.covariates import read_covariates
from .._columns.tables import iter_columns, sample_rows, take_rows
from .._findings import Finding, Found, check
from .._model.cohort import Cohort
from .._model.transitions import START, Transition
from .._reading.follow_up import is_coarse
from .._utils.typing import Array, Table

_FEW = 10
_NEARLY_ALL = 0.95
_PROBE_ROWS = 20_000
_SURPRISING = 7  # expected events, of which none is seen once in a thousand times


def check_design(cohort: Cohort) -> list[Finding]:
    """Run every check of how people entered the cohort, and how they left it."""
    checks = [_not_seen_after_start, _known_only_if_treated, _never_followed]
    if cohort.has_events:
        checks += [_selected_on_treatment, _no_event_after_start, _no_early_events]
        times = cohort.first_timed.time
        if not is_coarse(times, cohort.end, cohort.horizon):  # or ties are usual
            checks += [_events_at_start, _event_flag_reversed]
    return [finding for run in checks for finding in run(cohort)]


@check("data", lasting=True)
def _not_seen_after_start(cohort: Cohort) -> Found:
    """At least 5 of the treated, and half of them, drop out as they start."""
    if (counts := count_lost_at(cohort, cohort.transitions[START])) is None:
        return
    n_lost, n_early = counts
    is_all = n_lost == n_early
    who = "Nobody is" if is_all else "Most of the treated are not"
    recipe = (
        "let the start end follow-up as a competing event, which gives the risk before "
        "treatment: make_event_target(start, end, event, competing=start.notna(), ...)"
        if cohort.has_events
        else "give them the outcome that you assign to an exit"
    )
    yield Finding(
        f"{who} seen after starting: follow-up ends at the start for {n_lost:,} of "
        f"{n_early:,}. They count as dropouts, so the data cannot show what "
        "treatment does, and a narrow interval means nothing. Add their later "
        f"follow-up, or {recipe}.",
        shareable=f"{who} seen after starting, so the data cannot show what treatment "
        "does.",
    )


@check("data", lasting=True)
def _selected_on_treatment(cohort: Cohort) -> Found:
    """At least {_NEARLY_ALL:.0%} start at some time, and no event comes before a start,
    where over {_SURPRISING} would be expected.
    """
    before, after, waited, since = _events_and_times(cohort)
    # Where only treatment can bring the event, many are never treated.
    ever = cohort.treated.mean() + share_late(cohort)
    if before == 0 and after * waited > _SURPRISING * since > 0 and ever >= _NEARLY_ALL:
        yield Finding(
            f"The cohort seems selected on later treatment: {ever:.0%} start at some "
            f"time, and none of the {after:,} events comes before a start. Waiting "
            "then looks safe, as those who had the event while waiting are missing. "
            "Include everyone who was eligible at baseline, treated or not. If the "
            "event cannot precede treatment, all is well.",
            shareable="The cohort seems selected on later treatment, as no event comes "
            "before a start. That would make waiting look safe.",
        )


@check("data")
def _no_event_after_start(cohort: Cohort) -> Found:
    """No event follows a start, where the rate among the untreated would give over
    twice {_SURPRISING}.
    """
    before, after, waited, since = _events_and_times(cohort)
    if after == 0 and before * since > 2 * _SURPRISING * waited > 0:
        yield Finding(
            f"No event follows a start, where the rate among the untreated would give "
            f"{before * since / waited:,.0f}. If events after treatment were not "
            "recorded, it looks like a cure: add them. If treatment rules the event "
            "out, all is well.",
            shareable="No event follows a start. If such events went unrecorded, "
            "treatment looks better than it is.",
        )


def _events_and_times(cohort: Cohort) -> tuple[int, int, float, float]:
    """Give the events before and after a start, and then the time at risk of each."""
    events = cohort.outcome == 1
    before, after = (events & ~cohort.treated).sum(), (events & cohort.treated).sum()
    return before, after, cohort.time.sum(), (cohort.end - cohort.time).sum()


@check("data")
def _no_early_events(cohort: Cohort) -> Found:
    """Events begin all at once, after at least a tenth of the starts."""
    exits = np.unique(cohort.end[cohort.exited])
    first = exits.min(initial=np.inf)
    soon, later = np.searchsorted(exits, [1.25 * first, 2 * first], side="right")
    n_starts = (cohort.treated & (cohort.time < first)).sum()
    if soon >= max(20, later / 5) and n_starts >= max(_FEW, 0.1 * cohort.treated.sum()):
        yield Finding(
            f"Nobody has an event before {cohort.show(first)}, and then many do at "
            f"once, while {n_starts:,} start before that. If people had to survive "
            "that long to be included, the cohort is selected on something that "
            "treatment may change. Include the others, or move baseline to that time "
            "and keep only those still untreated. If the event cannot come sooner, all "
            "is well.",
            shareable="Nobody has an early event. If survival was a condition of "
            "entry, the estimates are biased.",
        )


@check("data")
def _events_at_start(cohort: Cohort) -> Found:
    """At least {_FEW} of the events among the treated fall exactly at the start, and
    half of them.
    """
    treated_events = cohort.treated & (cohort.outcome == 1)
    n_tied = (treated_events & (cohort.end == cohort.time)).sum()
    if n_tied >= max(_FEW, 0.5 * treated_events.sum()):
        yield Finding(
            f"{n_tied:,} of the {treated_events.sum():,} events among the treated fall "
            "exactly at the start, and count as coming after it. If the event prompted "
            "the treatment, leave treatment_time blank for them; and check that the "
            "event flag does not include the treatment itself. If treatment causes or "
            "reveals these events, all is well.",
            shareable="Most events among the treated fall exactly at the start. If "
            "they prompted it, treatment looks harmful.",
        )


@check("data", lasting=True)
def _event_flag_reversed(cohort: Cohort) -> Found:
    """Everyone who reaches the horizon has the event exactly then."""
    events = cohort.outcome == 1
    last = cohort.end == cohort.horizon
    if last.sum() >= _FEW and events[last].all() and cohort.dropped.any():
        yield Finding(
            f"All {last.sum():,} subjects who reach the horizon have the event exactly "
            "then, while others leave earlier without it. The flag may be the wrong "
            "way round: event must be true for those who had the event, and not for "
            "those who were censored.",
            shareable="Everyone who reaches the horizon has the event then, so the "
            "event flag may be the wrong way round.",
        )


@check("data", lasting=True)
def _known_only_if_treated(cohort: Cohort) -> Found:
    """Most of the treated have a value in a column, and at least {_NEARLY_ALL:.0%} of
    the never treated have none.
    """
    treated = cohort.treated
    n_late = share_late(cohort) * len(cohort)
    n_never = (~treated).sum() - n_late
    if treated.sum() < 2 * _FEW or n_never < max(2 * _FEW, n_late / 2):
        return
    for label, column in iter_columns(cohort.X):
        known = ~np.asarray(pd.isna(column))
        # Those who start too late to count may have a value too.
        unexplained = known[~treated].sum() - n_late
        if known[treated].mean() > 0.5 and unexplained <= (1 - _NEARLY_ALL) * n_never:
            yield Finding(
                f"The {label} is known almost only for those who are treated, so it "
                "was probably recorded at the start, and not at baseline. It then "
                "gives the future away, and hides the effect. Drop it, or pass it in a "
                "history with the time at which it became known.",
                shareable=f"The {label} is known almost only for the treated, so it "
                "may not be a baseline value.",
            )


@check("data", lasting=True)
def _never_followed(cohort: Cohort) -> Found:
    """Nobody remains at a level of a covariate, or beyond some value, and those
    dropouts are over 2% of the cohort.
    """
    # The dropout model has a check of its own, but may smooth just this away.
    rows = sample_rows(cohort.end, _PROBE_ROWS)
    dropped, stayed = cohort.dropped[rows], remains(cohort)[rows]
    if min(dropped.sum(), stayed.sum()) < _FEW:
        return
    cases = beyond_range(take_rows(cohort.X, rows), stayed)
    counted = ((int(dropped[out].sum()), name, where) for out, name, where in cases)
    count, name, where = max(counted, default=(0, "", ""))
    if count > too_many_beyond(len(rows), dropped.sum() / stayed.sum()):
        yield Finding(
            f"{where}, nobody is followed to the horizon. Nothing shows how those who "
            "left fared, so the estimates can be far off. Choose a horizon that some "
            "of them reach, or leave out all such subjects, whatever became of them.",
            shareable=f"For some values of {name!r} nobody is followed to the horizon, "
            "so the estimates can be far off.",
        )


def too_many_beyond(n_rows: int, odds_against: float) -> float:
    """Give a count of rows in which, were they like the rest, many would be marked."""
    return max(0.02 * n_rows, 2 * _SURPRISING * (1 + odds_against))


def beyond_range(X: Table, marked: Array) -> Iterator[tuple[Array, str, str]]:
    """Yield the rows outside the `marked` ones' range in each feature.

    Each comes with the column's name, and words for those rows.
    """
    for name, covariate, column in read_covariates(X):
        if covariate is None:
            continue
        features = covariate.expand(*column)
        for part, feature in zip(covariate.parts(), features, strict=True):
            low, high = feature[marked].min(), feature[marked].max()
            if part:  # a flag
                yield feature > high, name, f"Where {name}{part}"
                yield feature < low, name, f"Except where {name}{part}"
            else:
                yield feature > high, name, f"Where {name} is above {high:g}"
                yield feature < low, name, f"Where {name} is below {low:g}"


def count_lost_at(cohort: Cohort, transition: Transition) -> tuple[int, int] | None:
    """Count those who drop out at a transition, and all who could have, if many do."""
    early = transition.happened & (transition.time < 0.98 * cohort.horizon)
    # Tables of intervals need a row to show it, so theirs end a little later.
    is_brief = cohort.end - transition.time <= 0.01 * cohort.horizon
    n_lost, n_early = int(np.sum(early & cohort.dropped & is_brief)), int(early.sum())
    return (n_lost, n_early) if n_lost >= max(5, 0.5 * n_early) else None


def remains(cohort: Cohort) -> Array:
    """Mark those who are followed to the horizon."""
    return (cohort.end == cohort.horizon) & ~cohort.dropped


def share_late(cohort: Cohort) -> float:
    """Give the share who start too late to count, where the target remembers it."""
    return float(cohort.notes.get("n_late", 0) / cohort.notes.get("n_rows", 1))
