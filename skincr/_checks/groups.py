"""Signs of what is amiss within a group, though the whole cohort may hide it."""

from collections.abc import Iterator

import numpy as np

from .._findings import Finding, check
from .._model.cohort import Cohort
from .._strategies.forms import Axis
from .._utils.typing import Array
from .cohort import do_few_remain


@check(
    "groups",
    "A group has under 50 outcomes, 10 treated subjects, 5 events or 5 clusters.",
    "Merging it with another",
)
def small_group(cohort: Cohort, axis: Axis, groups: list[Array]) -> Iterator[Finding]:
    def count(marked: Array) -> Array:
        return np.array([marked[rows].sum() for rows in groups])

    n_units = np.array([len(np.unique(cohort.units[rows])) for rows in groups])
    treated = count(cohort.treated)
    # A group in which nobody can be treated has no effect, and that much is exact.
    small = (
        (count(~cohort.dropped) < 50)
        | (n_units < 5)
        | (cohort.is_binary & (count(cohort.outcome == 1) < 5))
        | ((treated > 0) & (treated < 10))
    )
    if small.any():
        yield Finding(
            f"The group {axis.describe(small)} is small, so its intervals may not "
            "hold: it has under 50 outcomes, 10 treated subjects, 5 events or 5 "
            "clusters. Merge it with another.",
            shareable="A group is too small for its intervals to hold.",
        )


@check(
    "groups",
    "As `few_remain`, within a group.",
    "An earlier horizon, or leaving that group out",
)
def few_remain_in_group(
    cohort: Cohort, axis: Axis, groups: list[Array]
) -> Iterator[Finding]:
    if (lost := np.array([do_few_remain(cohort, rows) for rows in groups])).any():
        yield Finding(
            f"In the group {axis.describe(lost)}, few subjects or none remain at the "
            f"horizon ({cohort.show(cohort.horizon)}). Nothing shows how its dropouts "
            "fared, so its estimates can be far off. Fit again with an earlier "
            "horizon, or without that group.",
            shareable="A group is hardly followed to the horizon, so its estimates can "
            "be far off.",
        )


@check(
    "groups",
    "Within a group, a strategy meets the rule of `extreme_weights`, `mean_weight`, "
    "`coarse_grid` or `few_stand_ins`.",
    "Merging groups, or a smaller change",
)
def extreme_weights_in_group(
    groups: Axis, axis: Axis, marked: Array
) -> Iterator[Finding]:
    where, which = np.nonzero(marked)
    if len(where):
        yield Finding(
            f"In the group {groups.describe(where)}, the data hardly "
            f"support {axis.describe(np.unique(which))}: few subjects carry the "
            "weight, or it does not average 1, so the intervals may not hold. Merge "
            "groups, or ask for a smaller change.",
            shareable="The data of a group hardly support some interventions, so its "
            "intervals may not hold.",
        )
