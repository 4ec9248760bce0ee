"""How well the two learners predict: R² for the outcome, Brier skill for the hazard."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._utils._typing import Array
from ._influence import accumulate


@dataclass(frozen=True)
class BrierSums:
    """Weighted sums over subjects and bins, which add up across blocks of rows.

    Observed and predicted waiting are both taken as deviations from the share still
    waiting in each bin, the prediction that ignores covariates. Scores by slot also
    keep `crude`, the sum of that prediction's squared chances.
    """

    observed: float = 0.0
    product: float = 0.0
    predicted: float = 0.0
    crude: float = 0.0

    @classmethod
    def of(cls, observed: Array, predicted: Array, weights: Array) -> Self:
        """Sum deviations of shape (bins, subjects)."""
        pairs = (observed, observed), (observed, predicted), (predicted, predicted)
        sums = (np.einsum("ki,ki->i", *pair) * weights for pair in pairs)
        return cls(*(float(values.sum()) for values in sums))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.observed + other.observed,
            self.product + other.product,
            self.predicted + other.predicted,
            self.crude + other.crude,
        )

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


def share_waiting(bins: Array, n_bins: int, weights: Array) -> Array:
    """Give the share of subjects still waiting after each bin."""
    at_or_after = np.cumsum(np.bincount(bins, weights, n_bins + 1)[::-1])[::-1]
    return at_or_after[1:] / at_or_after[0]


def brier_sums(
    delta: Array, bins: Array, weights: Array, shares: Array
) -> list[BrierSums]:
    """Compare increments, (bins, subjects), with what happened, per row of `shares`."""
    waiting = np.arange(len(delta))[:, None] < bins
    survival = np.exp(-accumulate(delta))
    return [BrierSums.of(waiting - s, survival - s, weights) for s in shares[..., None]]


def slot_brier_sums(
    surprise: Array, happened: Array, at_risk: Array, weights: Array, chances: Array
) -> list[BrierSums]:
    """Score a - h over the cells at risk, against each row of crude `chances`."""
    sums = []
    for chance in chances:
        observed = happened - chance[:, None] * at_risk
        crude = float(chance**2 @ np.einsum("ki,i->k", at_risk, weights))
        sums.append(
            replace(BrierSums.of(observed, observed - surprise, weights), crude=crude)
        )
    return sums
