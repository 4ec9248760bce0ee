"""Features of the covariates for the spline learners, in groups."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from ..._utils._typing import Array
from ._smooth import Smooth
from ._steps import Step
from ._terms import Group

_UNREAD = np.empty(0)


@dataclass
class Layout:
    """Features, and the positions among them of each kind."""

    features: list[Array] = field(default_factory=list)
    trends: dict[int, int] = field(default_factory=dict)
    bends: dict[int, range] = field(default_factory=dict)
    products: range = range(0)

    def add(self, rows: list[Array]) -> range:
        """Append features, and return their positions."""
        self.features += rows
        return range(len(self.features) - len(rows), len(self.features))


class Basis:
    """A constant, the covariates, splines and products of some of them, and steps.

    `flexible` lists the covariates that may bend, the most promising first, and the
    first `n_paired` of them are multiplied in pairs.
    """

    def __init__(
        self, covariates: Array, flexible: Array, n_paired: int, n_knots: int
    ) -> None:
        self.cover(covariates)
        self._flexible = flexible.tolist()
        self._pairs = list(combinations(self._flexible[:n_paired], 2))
        smooths = {j: Smooth.of(covariates[j], n_knots) for j in self._flexible}
        self._smooths = {j: s for j, s in smooths.items() if s is not None}
        self.steps: list[Step] = []

    def cover(self, covariates: Array) -> None:
        """Set the range beyond which covariates count as constant."""
        self._low = covariates.min(axis=1, keepdims=True)
        self._high = covariates.max(axis=1, keepdims=True)

    def expand(self, covariates: Array, needed: Array | None = None) -> Layout:
        """Compute the features; covariate j is feature j + 1, and steps come last.

        Given the `needed` positions, features that no one will read are left empty.
        """
        wanted = None if needed is None else set(needed.tolist())

        def is_needed(first: int, count: int = 1) -> bool:
            return wanted is None or not wanted.isdisjoint(range(first, first + count))

        covariates = covariates.clip(self._low, self._high)
        layout = Layout([np.ones(covariates.shape[1]), *covariates])
        layout.trends = {j: j + 1 for j in self._flexible}
        for j, smooth in self._smooths.items():
            first = len(layout.features) + int(smooth.is_skewed)
            has_bends = is_needed(first, smooth.n_bends)
            if has_bends or smooth.is_skewed:
                trend, *bends = smooth.transform(covariates[j], bends=has_bends)
            if not has_bends:
                bends = [_UNREAD] * smooth.n_bends
            if smooth.is_skewed:
                (layout.trends[j],) = layout.add([trend])
            layout.bends[j] = layout.add(bends)
        trends = {j: layout.features[row] for j, row in layout.trends.items()}
        layout.products = layout.add(
            [
                trends[a] * trends[b] if is_needed(row) else _UNREAD
                for row, (a, b) in enumerate(self._pairs, len(layout.features))
            ]
        )
        layout.add([step.holds(covariates).astype(float) for step in self.steps])
        return layout


def linear_groups(category: Array) -> list[Group]:
    """Group the covariates: one group per many-levelled column, one for the rest."""
    members = [np.flatnonzero(category == source) + 1 for source in np.unique(category)]
    return [Group(rows.tolist(), variance=0.3 / len(rows)) for rows in members]


def flexible_groups(
    layout: Layout, n_covariates: int, time_groups: list[list[int]]
) -> list[Group]:
    """Give the groups that enter only on evidence, against rivals of their kind."""
    singles = {*layout.trends.values(), *(j + 1 for j in layout.trends)}
    n_pairs = n_covariates * (n_covariates - 1) // 2
    groups = [Group(bends, rivals=n_covariates) for bends in layout.bends.values()]
    groups += [Group([row], rivals=n_pairs) for row in layout.products]
    groups += [
        Group([row], times, rivals=n_covariates * len(time_groups))
        for row in layout.trends.values()
        for times in time_groups
    ]
    if len(singles) > 1:  # lets a few strong covariates escape their shared penalty
        groups += [Group([row], rivals=n_covariates) for row in sorted(singles)]
    return groups
