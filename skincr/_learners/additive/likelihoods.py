"""Likelihoods of the spline learners, expanded to second order around given terms."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit

from ..._columns.tables import row_blocks
from ..._formulas.features import FeatureMatrix, design_effects
from ..._formulas.runs import ratio
from ..._utils.typing import Array
from ..base import safe_exp
from ..proportional_hazard import fit_pilot
from ..risk_sets import RiskSets, log_chance_of_treatment, treatment_derivatives
from .terms import CONSTANT, Terms

_CELLS_PER_BLOCK = 150_000  # the features of one block stay in the cache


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

    @classmethod
    def zeros(cls, n_terms: int, n_rows: int) -> Self:
        """Give an expansion to which blocks of rows can be added."""
        gradient, hessian = np.zeros(n_terms), np.zeros((n_terms, n_terms))
        return cls(0.0, gradient, hessian, np.zeros(n_rows), np.zeros(n_rows))


class Likelihood:
    """Observations with sampling weights, and the features of their times.

    Rows that share one of the `units` are not independent; None means that all are.
    `offset` is added to each row's linear predictor.
    """

    is_gaussian = False
    events_to_choose = 10_000, np.inf  # the fewest and the most to choose terms on
    _BY_ROW: ClassVar[tuple[str, ...]]  # the attributes that have an entry per row

    def __init__(
        self, time_features: Array, weights: Array, units: Array | None
    ) -> None:
        self.time_features, self.units = time_features, units
        self.offset = np.zeros(len(weights))
        # Unequal weights carry less information than their count: scale their sum to
        # Kish's effective size, or noise would pass for evidence.
        self.weights = weights * weights.sum() / (weights @ weights)

    def expand(self, features: list[Array], terms: Terms) -> Expansion:
        """Expand around the terms' coefficients, with a noise variance of 1."""
        raise NotImplementedError

    def prepare(self, covariates: FeatureMatrix) -> None:
        """Learn whatever needs the encoded covariates, before any expansion."""

    def trend(self) -> Array:
        """Give each row a standardised measure of when it was treated, or left."""
        raise NotImplementedError

    def informative(self) -> Array:
        """Mark the rows that carry most of the information: the events, if any."""
        raise NotImplementedError

    def sample(self, chance: Array) -> tuple[Self, Array]:
        """Draw rows with some chance, always the same; give their likelihood too."""
        rows = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        part = copy.copy(self)
        for name in ("weights", "offset", *self._BY_ROW):
            setattr(part, name, getattr(self, name).take(rows, axis=-1))
        part.weights *= chance.max() / chance[rows]
        part.units = None if self.units is None else self.units[rows]
        return part, rows

    def with_design_effects(
        self, features: list[Array], terms: Terms, around: Expansion
    ) -> Terms:
        """Give each term the factor by which dependent rows inflate its variance."""
        pairs = zip(terms.feature, terms.time_feature, strict=True)
        effects = np.ones(len(terms.coef))
        if self.units is not None and np.ptp(self.units):
            values = (self._by_row(features[k], time) for k, time in pairs)
            effects = design_effects(values, around.score, self.units, self.weights)
        return replace(terms, design_effect=effects)

    def design_effects(self, covariates: FeatureMatrix, around: Expansion) -> Array:
        """Give those of the covariates' linear terms."""
        if self.units is None or np.ptp(self.units) == 0:
            return np.ones(len(covariates))
        return covariates.design_effects(around.score, self.units, self.weights)

    def _by_row(self, feature: Array, time_feature: int) -> Array:
        return feature

    def _blocks(
        self, features: list[Array], rows: Array
    ) -> Iterator[tuple[slice, Array]]:
        size = max(_CELLS_PER_BLOCK // max(len(rows), 30), 1024)
        for block in row_blocks(len(self.weights), size):
            yield block, np.array([features[row][block] for row in rows])


class OutcomeLikelihood(Likelihood):
    """One observation per subject, normal or 0/1; time features are by subject."""

    _BY_ROW = "time_features", "outcome"

    def __init__(
        self,
        time_features: Array,
        weights: Array,
        units: Array | None,
        outcome: Array,
        is_gaussian: bool,
    ) -> None:
        super().__init__(time_features, weights, units)
        self.outcome, self.is_gaussian = outcome, is_gaussian

    def _by_row(self, feature: Array, time_feature: int) -> Array:
        return feature * self.time_features[time_feature]

    def trend(self) -> Array:
        """Give the time of treatment."""
        return self.time_features[2]

    def informative(self) -> Array:
        """Mark all rows, or those of the rarer outcome."""
        return (self.outcome == (self.outcome.mean() < 0.5)) | self.is_gaussian

    def expand(self, features: list[Array], terms: Terms) -> Expansion:
        """Expand around the terms' coefficients."""
        result = Expansion.zeros(len(terms.coef), len(self.weights))
        for block, design in self._blocks(features, terms.feature):
            for row in np.flatnonzero(terms.time_feature != CONSTANT):
                design[row] *= self.time_features[terms.time_feature[row], block]
            eta = terms.coef @ design + self.offset[block]
            y = self.outcome[block]
            weights = self.weights[block]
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

    _BY_ROW = "_period", "_own", "_is_exact", "_entered", "_waited"

    def __init__(self, time_features: Array, risk: RiskSets, periods: Array) -> None:
        # Rows that take turns, as a subject's do, add up like independent rows.
        units = risk.units
        if units is not None and np.bincount(units, risk.event).max() <= 1:
            units = None
        super().__init__(time_features, risk.weights, units)
        if risk.has_entry:  # each event comes with many rows, which cost time
            self.events_to_choose = 2_000, 25_000
        self._period = risk.at_next_time(periods)
        # Where rows join or leave within periods, each is at risk for its own part of
        # the baseline. Otherwise, nothing is lost by counting whole periods.
        if not risk.is_ragged(periods):
            risk = risk.coarsen(periods)
            periods = np.arange(len(risk.times))
        self._risk, self._periods = risk, periods
        self._is_exact = risk.ends_exactly

    def prepare(self, covariates: FeatureMatrix) -> None:
        """Fix the baseline's shape within periods; it adds up to the crude hazard."""
        risk, periods = self._risk, self._periods
        baseline = crude = risk.crude_increments()
        if risk.has_entry and len(periods) > periods[-1] + 1:
            baseline = fit_pilot(covariates, risk)[1]
            totals = np.bincount(periods, baseline)
            baseline *= ratio(np.bincount(periods, crude), totals)[periods]
        accrued = np.append(0, np.cumsum(baseline))
        self._entered, self._waited = accrued[risk.entered], accrued[risk.waited]
        bounds = np.searchsorted(periods, np.arange(periods[-1] + 2))
        self._begins, self._ends = accrued[bounds[:-1], None], accrued[bounds[1:], None]
        # A time at which everyone is treated says nothing about covariates.
        self._own = risk.at_next_time(baseline) * risk.event

    def trend(self) -> Array:
        """Give nothing: a row's score is already summed over time."""
        return np.zeros(len(self.weights))

    def informative(self) -> Array:
        """Mark the treatments."""
        return self._own > 0

    def expand(self, features: list[Array], terms: Terms) -> Expansion:
        """Expand around the terms' coefficients."""
        result = Expansion.zeros(len(terms.coef), len(self.weights))
        used, slot = np.unique(terms.feature, return_inverse=True)
        profiles = self.time_features[terms.time_feature].T
        loadings = (profiles * terms.coef) @ np.eye(len(used))[slot]
        is_timed = terms.time_feature != CONSTANT
        timed, timed_slot = np.unique(slot[is_timed], return_inverse=True)
        is_proportional = used[timed].tolist() == [CONSTANT]
        levels = safe_exp(loadings[:, :1] - loadings[0, 0])
        gram = np.zeros((len(used), len(used)))
        by_period = np.zeros((len(profiles), len(timed), len(used)))
        of_events = np.zeros((len(profiles), len(used)))

        for block, design in self._blocks(features, used):
            weights, own = self.weights[block], self._own[block]
            time_at_risk = np.minimum(self._waited[block], self._ends)
            time_at_risk -= np.maximum(self._entered[block], self._begins)
            if is_proportional:  # one exponential a row then serves every period
                relative = levels * safe_exp(loadings[0] @ design + self.offset[block])
            else:
                relative = safe_exp(loadings @ design + self.offset[block])
            curvature = np.maximum(time_at_risk, 0, out=time_at_risk)
            curvature *= relative
            curvature *= weights
            expected = curvature.sum(axis=0)
            result.deviance += 2 * expected.sum()

            treated = np.flatnonzero(own)
            cells = self._period[block][treated], treated
            weights = weights[treated]
            increments = relative[cells] * own[treated]
            is_exact = self._is_exact[block][treated]
            first, second = weights * treatment_derivatives(increments, is_exact)
            curvature[cells] += second
            log_chance = log_chance_of_treatment(increments, is_exact)
            result.deviance -= 2 * weights @ log_chance

            result.score[block], result.curvature[block] = -expected, expected
            result.score[block][treated] += first
            result.curvature[block][treated] += second
            in_period = cells[0] == np.arange(len(profiles))[:, None]
            of_events += (in_period * (first + second)) @ design[:, treated].T
            scaled = (curvature[:, None] * design[timed]).reshape(-1, design.shape[1])
            by_period += (scaled @ design.T).reshape(by_period.shape)
            design *= np.sqrt(result.curvature[block])
            gram += design @ design.T

        # But for the events, the score is minus the curvature, which the periods'
        # intercepts have summed already.
        result.gradient = (profiles * (of_events - by_period[:, 0])[:, slot]).sum(
            axis=0
        )
        result.hessian = gram[np.ix_(slot, slot)]
        cross = by_period[:, timed_slot][:, :, slot] * profiles[:, None]
        rows = np.einsum("kc,kcd->cd", profiles[:, is_timed], cross)
        result.hessian[is_timed], result.hessian[:, is_timed] = rows, rows.T
        return result
