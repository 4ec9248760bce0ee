"""The model behind both spline learners: sums of f(covariates) × g(time)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._columns.tables import row_blocks
from ..._model.past import Past
from ..._pickles import recorded
from ..._utils.settings import check_choice, check_count
from ..._utils.typing import Array, Learner, Table
from .. import constants
from ..base import ROWS_PER_BLOCK
from ..encoding import Encoder
from .background import fit_background, needs_background
from .basis import (
    Basis,
    Step,
    best_step,
    flexible_groups,
    linear_groups,
    promise_of_shapes,
)
from .likelihoods import Likelihood
from .shrinkage import PenalisedFit, fit_terms
from .terms import CONSTANT, Group, Terms


class Settings:
    """The checked parameters that both spline learners have."""

    def __init__(self, learner: Learner, n_rows: int) -> None:
        check_choice(learner.interactions, "interactions", (True, False))
        n_knots = learner.n_knots
        if n_knots is None:  # grows slowly, so that the bias shrinks with the noise
            n_knots = int(np.clip(round(1.6 * n_rows**0.2), 6, 10))
        self.n_knots = check_count(n_knots, "n_knots", 2, 100)
        self.interactions = learner.interactions
        self.max_steps = check_count(learner.max_steps, "max_steps", 0, 100)


@recorded("AdditiveModel")
class AdditiveModel:
    """Chooses and fits terms for a likelihood.

    `main_groups` are the terms in time alone, and `time_groups` the sets of time
    features by which a covariate's effect may vary.
    """

    def fit_transform(
        self,
        X: Table,
        past: Past | None,
        likelihood: Likelihood,
        main_groups: list[Group],
        time_groups: list[list[int]],
        settings: Settings,
    ) -> Iterator[Array]:
        """Fit the model, and give the `features` of X, a block of rows at a time."""
        self._encoder = Encoder()
        encoded = self._encoder.fit_transform(X, past)
        likelihood.prepare(encoded)
        self._background = None
        if needs_background(self._encoder.category):
            self._background = fit_background(
                likelihood, encoded, self._encoder, main_groups
            )
        covariates, category = (
            encoded[self._chosen],
            self._encoder.category[self._chosen],
        )
        del encoded
        sample, rows = _sample_to_choose(likelihood)
        fit, features = self._choose(
            sample, covariates[:, rows], category, main_groups, time_groups, settings
        )
        if sample is not likelihood:
            self._basis.cover(covariates)
            features = self._basis.expand(covariates, fit.terms.feature).features
            terms = fit.terms
            if likelihood.units is not None:
                around = likelihood.expand(features, terms)
                terms = likelihood.with_design_effects(features, terms, around)
            fit = fit_terms(likelihood, features, terms)

        self._terms = terms = fit.terms
        self._used, self._slot = np.unique(terms.feature, return_inverse=True)
        self._coef = np.zeros((len(likelihood.time_features), len(self._used)))
        np.add.at(self._coef, (terms.time_feature, self._slot), terms.coef)
        inflation = np.sqrt(terms.design_effect)
        self._covariance = fit.covariance() * np.outer(inflation, inflation)
        information = fit.expansion.curvature + 1e-12
        totals = np.array([features[row] @ information for row in self._used])
        self._typical = totals / information.sum()
        kept = [*(features[row] for row in self._used), likelihood.offset]
        blocks = row_blocks(X.shape[0], ROWS_PER_BLOCK)
        return (np.array([row[block] for row in kept]) for block in blocks)

    @property
    def _chosen(self) -> Array | slice:
        return slice(None) if self._background is None else self._background.chosen

    def _choose(
        self,
        likelihood: Likelihood,
        covariates: Array,
        category: Array,
        main: list[Group],
        time_groups: list[list[int]],
        settings: Settings,
    ) -> tuple[PenalisedFit, list[Array]]:
        """Build the basis, and keep the terms that the data support."""
        groups = main + linear_groups(category)
        straight = _fit_linear(likelihood, covariates, main, groups)
        flexible = _screen(covariates, straight)
        n_paired = constants.MOST_PAIRED if settings.interactions else 0
        self._basis = Basis(covariates, flexible, n_paired, settings.n_knots)
        layout = self._basis.expand(covariates)
        varying = time_groups if settings.interactions else []
        groups += flexible_groups(layout, len(covariates), varying)
        features = layout.features
        terms = Terms.of(groups)
        if straight is not None:
            terms = likelihood.with_design_effects(features, terms, straight.expansion)
        fit = fit_terms(likelihood, features, terms, constants.WARM_UP)

        searched = flexible.tolist() if settings.max_steps else []
        orders = {j: np.argsort(covariates[j]) for j in searched}
        steps = self._basis.steps
        while len(steps) < settings.max_steps:
            found = _try_step(likelihood, features, covariates, fit, orders, steps)
            if found is None:
                break
            step, fit = found
            steps.append(step)
            features.append(step.holds(covariates).astype(float))
        return fit, features

    def varies_with(self, time_features: list[int]) -> bool:
        """Tell whether any term uses these features of time."""
        return bool(self._coef[time_features].any())

    def features(self, X: Table) -> Array:
        """Give the covariate features that the fit kept, and last the background."""
        encoded, offset = self._encoder.transform(X), np.zeros(X.shape[0])
        if self._background is not None:
            offset = self._background.coef @ encoded
        features = self._basis.expand(encoded[self._chosen], self._used).features
        return np.array([*(features[row] for row in self._used), offset])

    def loadings(self, features: Array) -> Array:
        """Give each subject's coefficient of each feature of time."""
        loadings = self._coef @ features[:-1]
        loadings[CONSTANT] += features[-1]
        return loadings

    def variance(self, features: Array, time_features: Array) -> Array:
        """Give the posterior variance, at one time, relative to a typical subject."""
        mixing = np.eye(len(self._used))[self._slot].T
        mixing = mixing * time_features[self._terms.time_feature]
        centred = features[:-1] - self._typical[:, None]
        return ((mixing @ self._covariance @ mixing.T @ centred) * centred).sum(axis=0)


def _sample_to_choose(likelihood: Likelihood) -> tuple[Likelihood, Array | slice]:
    """Give the rows on which terms are chosen, if much fewer than all will do."""
    is_event = likelihood.informative()
    n_events, n_others = max(is_event.sum(), 1), max((~is_event).sum(), 1)
    # Terms that a quarter of a large cohort cannot show would move no estimate. And a
    # few other rows for each event tell nearly as much as all.
    share = min(np.clip(n_events / 4, *likelihood.events_to_choose) / n_events, 1)
    chance = share * np.where(is_event, 1, min(max(5 * n_events, 2000) / n_others, 1))
    if len(chance) <= constants.MANY_ROWS or chance.mean() >= 0.6:
        return likelihood, slice(None)
    return likelihood.sample(chance)


def _fit_linear(
    likelihood: Likelihood, covariates: Array, main: list[Group], groups: list[Group]
) -> PenalisedFit | None:
    """Fit the linear terms, if screening or design effects need the residuals."""
    if likelihood.units is None and len(covariates) <= constants.MOST_PAIRED:
        return None
    features = [np.ones(covariates.shape[1]), *covariates]
    terms = Terms.of(groups)
    if likelihood.units is not None:
        crude = fit_terms(likelihood, features, Terms.of(main))
        terms = likelihood.with_design_effects(features, terms, crude.expansion)
    return fit_terms(likelihood, features, terms, warm_up=1)


def _screen(covariates: Array, fit: PenalisedFit | None) -> Array:
    """Choose the covariates that get more than a linear term."""
    n_covariates, n_rows = covariates.shape
    everything = np.arange(n_covariates)
    if fit is None or n_covariates <= constants.MOST_PAIRED:
        return everything
    terms, expansion = fit.terms, fit.expansion
    linear = terms.coef**2 * expansion.hessian.diagonal() / terms.design_effect
    promise = np.bincount(terms.feature, linear, n_covariates + 1)[1:]
    promise += promise_of_shapes(covariates, everything, expansion)
    n_flexible = int(np.clip(n_rows // 100, constants.MOST_PAIRED, 30))
    return np.argsort(-promise, kind="stable")[:n_flexible]


def _try_step(
    likelihood: Likelihood,
    features: list[Array],
    covariates: Array,
    fit: PenalisedFit,
    orders: dict[int, Array],
    steps: list[Step],
) -> tuple[Step, PenalisedFit] | None:
    """Refit with the most promising step, and return both if it clearly wins.

    `orders` sorts the rows by each covariate that may have a step.
    """
    regions = [Step(), *steps, *(step.other_side() for step in steps)]
    candidates = []
    for region in regions:
        inside = region.holds(covariates)
        for j, order in orders.items():
            rows = order[inside[order]] if region.conditions else order
            if found := best_step(covariates, j, rows, fit.expansion, region):
                candidates.append(found[0])
    if not candidates:
        return None

    # Score tests, allowing for what the fitted terms would absorb.
    indicators = [step.holds(covariates).astype(float) for step in candidates]
    groups = [Group([len(features) + i], variance=4.0) for i in range(len(candidates))]
    extended = features + indicators
    added = likelihood.with_design_effects(extended, Terms.of(groups), fit.expansion)
    joint = likelihood.expand(extended, fit.terms.extended(added))
    size = len(fit.terms.coef)
    cross = joint.hessian[:size, size:]
    absorbed = (cross * (fit.covariance() @ cross)).sum(axis=0) / fit.noise
    information = np.maximum(joint.hessian.diagonal()[size:] - absorbed, 0) + 0.25
    score = joint.gradient[size:]
    z_squared = score**2 / information / fit.noise / added.design_effect
    best = int(np.argmax(z_squared))

    # The threshold was the best of many, so it pays for the search: about 20
    # independent ones for each covariate and region. And a false step does much harm.
    search = np.log(20 * len(covariates) * len(regions))
    if z_squared[best] < 2 * search + constants.DECISIVE_EVIDENCE:  # not worth a refit
        return None
    effect = added.design_effect[[best]]
    terms = fit.terms.extended(replace(Terms.of(groups[:1]), design_effect=effect))
    with_step = [*features, indicators[best]]
    stepped = fit_terms(likelihood, with_step, terms, constants.WARM_UP)
    gain = (stepped.evidence - fit.evidence) / effect[0]
    wins = gain > search + constants.DECISIVE_EVIDENCE
    return (candidates[best], stepped) if wins else None
