"""The Brier skill of a hazard, from sums that add up across blocks of subjects."""

import operator
from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from .._utils.typing import Array


@dataclass(frozen=True)
class BrierSums:
    """Sums of squares and products of what was observed, and what was predicted.

    Both are taken as deviations from a crude chance that ignores covariates, and
    `crude` is the sum of that chance's own squares.
    """

    observed: float = 0.0
    product: float = 0.0
    predicted: float = 0.0
    crude: float = 0.0

    @classmethod
    def of(cls, by_cell: Array, others: Array) -> Self:
        """Score sums by cell, against the crude chances in those of some `others`."""
        at_risk, events, expected, squares, hits = by_cell
        chance = np.minimum(others[1] / np.maximum(others[0], 1e-300), 1)
        crude = at_risk * chance**2
        sums = (
            events * (1 - 2 * chance) + crude,
            hits - (events + expected) * chance + crude,
            squares - 2 * expected * chance + crude,
            crude,
        )
        return cls(*(float(values.sum()) for values in sums))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(operator.add, astuple(self), astuple(other)))

    def skill(self, mix: float = 1.0) -> float:
        """Give the skill of a mix of the prediction and the covariate-free one."""
        if self.observed < 1e-12:
            return 0.0
        return mix * (2 * self.product - mix * self.predicted) / self.observed

    def gain_from_shrinking(self) -> float:
        """Give the skill that the best mix adds; an overfitted model gains much."""
        if self.predicted <= 0:
            return 0.0
        best = min(max(self.product / self.predicted, 0.0), 1.0)
        return self.skill(best) - self.skill()


def sum_chances(
    cell: Array, size: int, at_risk: Array, events: Array, chance: Array
) -> Array:
    """Sum the numbers at risk and the events by cell, with their predicted chances."""
    terms = at_risk, events, at_risk * chance, at_risk * chance**2, events * chance
    return np.array([np.bincount(cell, values, size) for values in terms])


def sum_waiting(survival: Array, waiting: Array, weights: Array) -> Array:
    """Give the same sums for still waiting after each bin, from (bins, subjects)."""
    weights = np.broadcast_to(weights, survival.shape)
    weighted = survival * weights
    products = (weights, waiting), (weighted, survival), (weighted, waiting)
    events, squares, hits = (np.einsum("ki,ki->k", *pair) for pair in products)
    return np.array([weights.sum(axis=1), events, weighted.sum(axis=1), squares, hits])
