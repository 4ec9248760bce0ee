"""Warnings of what is amiss in the data, whatever the learners and interventions."""

import numpy as np

from .._cohort._cohort import Cohort
from .._utils._messages import warn
from .._utils._typing import Array
from ._design import remains, share_late, warn_about_design

_FEW = 10
_AT_ZERO = "Starts at time 0 stand out: they may have come before baseline, or never."


def warn_about_cohort(cohort: Cohort) -> None:
    """Run every check on the subjects who count."""
    _warn_about_starts(cohort)
    _warn_about_follow_up(cohort)
    _warn_about_clusters(cohort)
    warn_about_design(cohort)


def few_remain(cohort: Cohort, rows: Array) -> bool:
    """Tell whether too few of some subjects are left to stand in for their dropouts."""
    stayed = remains(cohort)[rows]
    enough = max(_FEW, min(0.02 * len(stayed), 100))
    return bool(cohort.dropped[rows].any() and stayed.sum() < enough)


def _warn_about_starts(cohort: Cohort) -> None:
    times, counts = np.unique(cohort.time[cohort.treated], return_counts=True)
    as_at_visits = len(cohort) * _chance_at_a_visit(cohort)
    too_many = max(_FEW, 5 * counts[1:].max(initial=0), 3 * as_at_visits)
    if times[0] == 0 and counts[0] >= too_many:
        warn(
            f"{counts[0]:,} subjects start treatment at time 0, far more than at any "
            "other time. Leave out people who were already on treatment; and if 0 "
            "stands for 'never', make it missing.",
            shareable=_AT_ZERO,
        )
    elif (
        times[0] == 0
        and len(times) > 1
        and times[1] > 0.8 * times[-1]
        and (len(times) > 2 or times[1] > 1000)
    ):
        warn(
            f"{counts[0]:,} subjects start treatment at time 0, and the others from "
            f"{times[1]:g} to {times[-1]:g}. If 0 stands for 'never', make it missing; "
            "for calendar times, pass baseline= too.",
            shareable=_AT_ZERO,
        )
    weights = cohort.weights_or_ones
    if cohort.treated[weights > 0].all():
        warn(
            "Everybody is treated, so slower treatment (theta < 1) extrapolates to "
            "waits that nobody had, and its intervals do not hold. Check that the "
            "untreated are in the data, or choose an earlier horizon.",
            shareable=True,
        )
    n_treated, horizon = cohort.treated[weights > 0].sum(), cohort.show(cohort.horizon)
    late = share_late(cohort)
    if n_treated < min(_FEW, len(cohort) / 20):
        warn(
            f"Only {n_treated} of {len(cohort):,} subjects are treated by the horizon "
            f"({horizon}), too few for the intervals to hold. Check that the times and "
            "the horizon share a unit, or choose a later horizon.",
            shareable="Too few subjects are treated for the intervals to hold.",
        )
    elif cohort.treated.mean() < min(0.1, late / 5):
        warn(
            f"Only {cohort.treated.mean():.1%} of subjects are treated by the horizon "
            f"({horizon}), and {late:.0%} after it. Check that the times and the "
            "horizon share a unit.",
            shareable="Far more subjects are treated after the horizon than before.",
        )


def _chance_at_a_visit(cohort: Cohort) -> float:
    """Give the chance of starting at a later visit, since time 0 is a visit too."""
    since, subject = cohort.states.since, cohort.states.subject
    waiting = (since > 0) & (since <= cohort.time[subject])
    starts = waiting & (since == cohort.time[subject]) & cohort.treated[subject]
    return float(starts.sum() / max(waiting.sum(), 1))


def _warn_about_follow_up(cohort: Cohort) -> None:
    counted, horizon = cohort.weights_or_ones > 0, cohort.show(cohort.horizon)
    if few_remain(cohort, counted):
        n_remaining = remains(cohort)[counted].sum()
        warn(
            f"Few subjects remain at the horizon ({horizon}): {n_remaining} of "
            f"{counted.sum():,}. They stand in for all who dropped out, so the "
            "intervals may not hold. Choose an earlier horizon.",
            shareable="Few subjects remain at the horizon, so intervals may not hold.",
            lasting=True,
        )
    if cohort.has_events and (n_events := (cohort.outcome[counted] == 1).sum()) < _FEW:
        warn(
            f"Events are few: {n_events} by the horizon ({horizon}), too few for the "
            "intervals to hold. Check the event flag, or choose a later horizon.",
            shareable="Events are too few for the intervals to hold.",
        )


def _warn_about_clusters(cohort: Cohort) -> None:
    if cohort.clusters is None:
        return
    weights = cohort.weights_or_ones
    shares = np.bincount(cohort.clusters, weights) / weights.sum()
    if (n_clusters := np.count_nonzero(shares)) < 10:
        warn(
            f"There are only {n_clusters} clusters, so standard errors are rough. "
            "Try finer clusters, if those are independent, or gather more.",
            shareable="Clusters are few, so standard errors are rough.",
        )
    elif shares.max() > 0.25:
        warn(
            f"One cluster dominates, with {shares.max():.0%} of the data, so intervals "
            "may be too narrow. Try finer clusters, or analyse that one separately.",
            shareable="One cluster dominates, so intervals may be too narrow.",
        )
