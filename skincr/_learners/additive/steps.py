"""Steps: thresholds, such as eligibility rules, that splines would only smear."""

from dataclasses import dataclass

import numpy as np

from ..._pickles import recorded
from ..._utils.typing import Array
from .likelihoods import Expansion

_SMALLEST_SIDE = 10


@recorded("Step")
@dataclass(frozen=True)
class Step:
    """Those who meet every condition: (covariate, threshold, whether above it)."""

    conditions: tuple[tuple[int, float, bool], ...] = ()

    def holds(self, covariates: Array) -> Array:
        """Mark those subjects."""
        inside = np.ones(covariates.shape[1], dtype=bool)
        for covariate, threshold, above in self.conditions:
            inside &= (covariates[covariate] > threshold) == above
        return inside

    def other_side(self) -> "Step":
        """Reverse the last condition."""
        *earlier, (covariate, threshold, above) = self.conditions
        return Step((*earlier, (covariate, threshold, not above)))


class ThresholdFinder:
    """Finds where a shift in one covariate would best explain what a fit left."""

    def __init__(self, covariates: Array, candidates: Array) -> None:
        self._covariates = covariates
        self._orders = {int(j): np.argsort(covariates[j]) for j in candidates}

    def best_steps(
        self, score: Array, curvature: Array, region: Step
    ) -> dict[int, tuple[Step, float]]:
        """Give each covariate's best step within a region, with its squared z."""
        inside = region.holds(self._covariates)
        found = {}
        for covariate, order in self._orders.items():
            rows = order[inside[order]] if region.conditions else order
            values = self._covariates[covariate][rows]
            last = np.flatnonzero(np.diff(values) > 1e-9)
            last = last[
                (last + 1 >= _SMALLEST_SIDE) & (last < len(rows) - _SMALLEST_SIDE)
            ]
            if len(last) == 0:
                continue
            scores, weights = np.cumsum(score[rows]), np.cumsum(curvature[rows])
            share = weights[last] / max(weights[-1], 1e-12)
            excess = scores[last] - share * scores[-1]
            # The 1 keeps a side with no information from winning by a fluke.
            z_squared = excess**2 / (share * (1 - share) * weights[-1] + 1)
            best = np.argmax(z_squared)
            threshold = float(values[last[best] : last[best] + 2].mean())
            # The smaller side, so that a covariate's sign does not matter.
            above = bool(share[best] > 0.5)
            step = Step((*region.conditions, (covariate, threshold, above)))
            found[covariate] = step, float(z_squared[best])
        return found


def promise_of_shapes(
    covariates: Array, candidates: Array, expansion: Expansion
) -> Array:
    """Give the squared z of a U-shape or a threshold in each of the candidates."""
    score, curvature = expansion.score, expansion.curvature
    promise = np.zeros(len(covariates))
    for j in candidates.tolist():
        found = ThresholdFinder(covariates, np.array([j])).best_steps(
            score, curvature, Step()
        )
        bowl = np.abs(covariates[j])
        bowl = bowl - np.average(bowl, weights=curvature + 1e-12)
        u_shape = (bowl @ score) ** 2 / (bowl**2 @ curvature + 1)
        promise[j] = max(u_shape, found[j][1] / 2 if found else 0)
    return promise


def promise_of_products(
    covariates: Array, factors: Array, expansion: Expansion
) -> Array:
    """Give the largest squared z of each covariate times one of a few `factors`."""
    gradient = covariates @ (factors * expansion.score).T
    information = covariates**2 @ (factors**2 * expansion.curvature).T
    return (gradient**2 / (information + 1)).max(axis=1, initial=0)
