"""Likelihoods of the spline learners, expanded to second order around given terms."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ..._data._tables import row_blocks
from ..._utils._typing import Array
from .._base import safe_exp
from .._risk_sets import RiskSets, log_chance_of_treatment, treatment_derivatives
from ._terms import CONSTANT, Terms

_ROWS_PER_BLOCK = 2048  # the features of one block stay in the cache


@dataclass(eq=False)
class Expansion:
    """The deviance, with derivatives of the log-likelihood (curvatures as positive).

    `gradient` and `hessian` are by coefficient. `score` and `curvature` are by
    subject, for a shift of the linear predictor at all times.
    """

    deviance: float
    gradient: Array
    hessian: Array
    score: Array
    curvature: Array


class Likelihood:
    """Observations with sampling weights, and the features of their times."""

    is_gaussian = False

    def __init__(self, time_features: Array, weights: Array) -> None:
        self.time_features = time_features
        # Unequal weights carry less information than their count: scale their sum to
        # Kish's effective size, or noise would pass for evidence.
        self.weights = weights * weights.sum() / (weights @ weights)

    def expand(self, features: list[Array], terms: Terms) -> Expansion:
        """Expand around the terms' coefficients, with a noise variance of 1."""
        raise NotImplementedError

    def _start(self, terms: Terms) -> Expansion:
        size, n = len(terms.coef), len(self.weights)
        zeros = np.zeros(size), np.zeros((size, size)), np.zeros(n), np.zeros(n)
        return Expansion(0.0, *zeros)

    def _blocks(
        self, features: list[Array], rows: Array
    ) -> Iterator[tuple[slice, Array]]:
        for block in row_blocks(len(self.weights), _ROWS_PER_BLOCK):
            yield block, np.array([features[row][block] for row in rows])


class OutcomeLikelihood(Likelihood):
    """One observation per subject, normal or 0/1; time features are by subject."""

    def __init__(
        self, time_features: Array, weights: Array, outcome: Array, is_gaussian: bool
    ) -> None:
        super().__init__(time_features, weights)
        self.outcome, self.is_gaussian = outcome, is_gaussian

    def expand(self, features: list[Array], terms: Terms) -> Expansion:
        """Expand around the terms' coefficients."""
        result = self._start(terms)
        for block, design in self._blocks(features, terms.feature):
            for row in np.flatnonzero(terms.time_feature != CONSTANT):
                design[row] *= self.time_features[terms.time_feature[row], block]
            eta, y, weights = (
                terms.coef @ design,
                self.outcome[block],
                self.weights[block],
            )
            if self.is_gaussian:
                mean, variance, deviance = eta, 1.0, (y - eta) ** 2
            else:
                mean = expit(eta)
                variance = mean * (1 - mean)
                deviance = 2 * (np.logaddexp(0, eta) - y * eta)
            result.deviance += weights @ deviance
            result.score[block] = weights * (y - mean)
            result.curvature[block] = weights * variance
            result.gradient += design @ result.score[block]
            design *= np.sqrt(result.curvature[block])
            result.hessian += design @ design.T
        return result


class HazardLikelihood(Likelihood):
    """One observation per subject and period at risk; time features are by period.

    The table of those observations is never built. Most terms are constant in time,
    and one Gram matrix serves them; only the few others need one per period.
    """

    def __init__(self, time_features: Array, risk: RiskSets) -> None:
        super().__init__(time_features, risk.weights)
        self.risk = risk
        crude = risk.crude_increments()
        self._offset = np.log(np.where(crude > 0, crude, 1.0))[:, None]
        # A last period in which everyone is treated says nothing about covariates.
        self._event = risk.event & (np.append(crude, 0)[risk.waited] > 0)

    def expand(self, features: list[Array], terms: Terms) -> Expansion:
        """Expand around the terms' coefficients."""
        result = self._start(terms)
        used, slot = np.unique(terms.feature, return_inverse=True)
        profiles = self.time_features[terms.time_feature].T
        loadings = (profiles * terms.coef) @ np.eye(len(used))[slot]
        periods = np.arange(len(profiles))
        is_timed = terms.time_feature != CONSTANT
        timed, timed_slot = np.unique(slot[is_timed], return_inverse=True)
        gram = np.zeros((len(used), len(used)))
        by_period = np.zeros((len(periods), len(timed), len(used)))

        for block, design in self._blocks(features, used):
            weights, waited = self.weights[block], self.risk.waited[block]
            increments = safe_exp(loadings @ design + self._offset)
            curvature = increments * (periods[:, None] < waited) * weights
            score = -curvature
            result.deviance += 2 * curvature.sum()

            treated = np.flatnonzero(self._event[block])
            cells, weights = (waited[treated], treated), weights[treated]
            first, second = treatment_derivatives(increments[cells])
            score[cells], curvature[cells] = weights * first, weights * second
            result.deviance -= 2 * weights @ log_chance_of_treatment(increments[cells])

            result.score[block] = score.sum(axis=0)
            result.curvature[block] = curvature.sum(axis=0)
            result.gradient += (profiles * (score @ design.T)[:, slot]).sum(axis=0)
            scaled = (curvature[:, None] * design[timed]).reshape(-1, design.shape[1])
            by_period += (scaled @ design.T).reshape(by_period.shape)
            design *= np.sqrt(result.curvature[block])
            gram += design @ design.T

        result.hessian = gram[slot][:, slot]
        cross = by_period[:, timed_slot][:, :, slot] * profiles[:, None]
        rows = np.einsum("kc,kcd->cd", profiles[:, is_timed], cross)
        result.hessian[is_timed], result.hessian[:, is_timed] = rows, rows.T
        return result
