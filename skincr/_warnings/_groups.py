"""Warnings of what is amiss within a group, though the whole cohort may hide it."""

import numpy as np

from .._cohort._cohort import Cohort
from .._theta._interventions import Axis
from .._utils._messages import warn
from .._utils._typing import Array
from ._cohort import few_remain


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
