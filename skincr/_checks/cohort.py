"""Warnings of what is amiss in the data, whatever the learners and interventions."""

import numpy as np

from .._model.cohort import Cohort
from .._strategies.forms import Axis
from .._utils.messages import warn
from .._utils.typing import Array
from .design import remains, share_late, warn_about_design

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
    since, subject = cohort.visits.since, cohort.visits.subject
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


def warn_about_groups(cohort: Cohort, axis: Axis, groups: list[Array]) -> None:
    """Run the checks that need no intervention, on the rows of each group."""

    def count(marked: Array) -> Array:
        return np.array([marked[rows].sum() for rows in groups])

    n_units = np.array([len(np.unique(cohort.units[rows])) for rows in groups])
    is_binary = np.isin(cohort.outcome[~cohort.dropped], (0, 1)).all()
    treated = count(cohort.treated)
    # A group in which nobody can be treated has no effect, and that much is exact.
    small = (
        (count(~cohort.dropped) < 50)
        | (n_units < 5)
        | (is_binary & (count(cohort.outcome == 1) < 5))
        | ((treated > 0) & (treated < 10))
    )
    if small.any():
        warn(
            f"The group {axis.describe(small)} is small, so its intervals may not "
            "hold: it has under 50 outcomes, 10 treated subjects, 5 events or 5 "
            "clusters. Merge it with another.",
            shareable="A group is too small for its intervals to hold.",
        )
    if (lost := np.array([few_remain(cohort, rows) for rows in groups])).any():
        warn(
            f"In the group {axis.describe(lost)}, few subjects or none remain at the "
            f"horizon ({cohort.show(cohort.horizon)}). Nothing shows how its dropouts "
            "fared, so its estimates can be far off. Fit again with an earlier "
            "horizon, or without that group.",
            shareable="A group is hardly followed to the horizon, so its estimates can "
            "be far off.",
        )


def warn_of_strained_groups(groups: Axis, axis: Axis, strained: Array) -> None:
    """Name the groups and interventions that are marked, (groups, interventions)."""
    where, which = np.nonzero(strained)
    if len(where):
        warn(
            f"In the group {groups.describe(where)}, the data hardly "
            f"support {axis.describe(np.unique(which))}: few subjects carry the "
            "weight, or it does not average 1, so the intervals may not hold. Merge "
            "groups, or ask for a smaller change.",
            shareable="The data of a group hardly support some interventions, so its "
            "intervals may not hold.",
        )
