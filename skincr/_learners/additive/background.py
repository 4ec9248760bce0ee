"""Hundreds of covariates, at a cost that is linear in their number.

The few that stand out from chance go on to the full model. The rest, whose effects are
each too small to tell, form a background: a ridge regression that is solved by
conjugate gradients, and that the full model takes as an offset.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.stats import median_abs_deviation

from ..._formulas.features import FeatureMatrix
from ..._pickles import recorded
from ..._utils.typing import Array
from .. import constants
from ..encoding import Encoder
from .basis import promise_of_products, promise_of_shapes
from .likelihoods import Likelihood
from .shrinkage import PenalisedFit, fit_terms
from .terms import Group, Terms


@recorded("Background")
@dataclass(frozen=True, eq=False)
class Background:
    """The `chosen` covariates, and coefficients for all, which are 0 for those."""

    chosen: Array
    coef: Array


def crowded_columns(category: Array) -> list[Array]:
    """List the features of each column that has too many levels for the full model."""
    sources, counts = np.unique(category[category >= 0], return_counts=True)
    crowded = sources[counts > constants.MOST_LEVELS_WITHOUT_BACKGROUND]
    return [np.flatnonzero(category == source) for source in crowded]


def needs_background(category: Array) -> bool:
    """Tell whether there are too many features for the full model."""
    is_wide = len(category) > constants.MOST_WITHOUT_BACKGROUND
    return is_wide or bool(crowded_columns(category))


def fit_background(
    likelihood: Likelihood,
    covariates: FeatureMatrix,
    encoder: Encoder,
    main: list[Group],
) -> Background:
    """Choose covariates, and leave the background as the likelihood's offset."""
    crude = fit_terms(likelihood, [np.ones(covariates.n_rows)], Terms.of(main))
    # Of the many rows of a history, most expect next to no event, and say as little.
    expected = crude.expansion.curvature / (crude.expansion.curvature.sum() + 1e-300)
    is_event = likelihood.informative()
    chance = (constants.ROWS_PER_EVENT * is_event.sum() * expected + is_event).clip(
        0, 1
    )
    if len(chance) <= constants.MANY_FOR_BACKGROUND or chance.mean() > 0.5:
        return _fit(likelihood, covariates, encoder, main, crude)
    sample, rows = likelihood.sample(chance)
    crude = fit_terms(sample, [np.ones(len(rows))], crude.terms)
    background = _fit(sample, covariates.take(rows), encoder, main, crude)
    likelihood.offset = background.coef @ covariates
    return background


def _fit(
    likelihood: Likelihood,
    covariates: FeatureMatrix,
    encoder: Encoder,
    main: list[Group],
    fit: PenalisedFit,
) -> Background:
    n_covariates = len(covariates)
    ones = np.ones(covariates.n_rows)
    effect = likelihood.design_effects(covariates, fit.expansion)

    def refit(chosen: Array, last: PenalisedFit, warm_up: int) -> PenalisedFit:
        linear = Terms.of([Group(range(1, len(chosen) + 1), variance=0.1)])
        terms = Terms.of(main).extended(replace(linear, design_effect=effect[chosen]))
        features = [ones, *covariates[chosen]]
        return fit_terms(likelihood, features, terms.starting_from(last.terms), warm_up)

    # In rounds, so that a strong covariate neither hides others nor lends them
    # strength.
    crowds = crowded_columns(encoder.category)
    chosen = np.setdiff1d(np.arange(n_covariates), np.hstack([-1, *crowds]))
    if len(chosen) <= constants.MOST_CHOSEN:  # then only levels need a background
        fit = refit(chosen, fit, warm_up=1)
    else:
        chosen = chosen[:0]
    bar = 2 * np.log(n_covariates) + 4
    may_bend = np.setdiff1d(np.flatnonzero(~encoder.is_flag), chosen)
    for round_ in range(constants.MOST_CHOSEN // constants.MOST_A_ROUND):
        promise = _promise_alone(covariates, crowds, fit)
        if round_ < 2:
            shapes = promise_of_shapes(covariates, may_bend, fit.expansion)
            promise = np.maximum(promise, shapes)
        factors = np.vstack([covariates[_strongest(chosen, fit)], likelihood.trend()])
        products = promise_of_products(covariates, factors, fit.expansion)
        promise = np.maximum(promise, products - 4 * fit.noise)
        promise /= fit.noise * effect
        promise[chosen] = 0
        best = np.argsort(-promise, kind="stable")[: constants.MOST_A_ROUND]
        if not (promise[best] > bar).any():
            break
        chosen = np.append(chosen, best[promise[best] > bar])
        fit = refit(chosen, fit, warm_up=1)

    ridge = _ManyEffects(covariates, encoder.category, effect, chosen, fit)
    for step in range(4 if ridge.variance.any() else 0):
        fit = refit(chosen, fit, warm_up=0) if step else fit
        likelihood.offset = ridge.update(fit, likelihood.offset)
    return Background(np.sort(chosen), ridge.coef)


def _promise_alone(
    covariates: FeatureMatrix, crowds: list[Array], fit: PenalisedFit
) -> Array:
    """Give each covariate's squared z. One of a crowd must stand out from the others.

    Their shared prior serves levels that merely differ, as hospitals do.
    """
    information = covariates.squared() @ fit.expansion.curvature
    z = covariates @ fit.expansion.score / np.sqrt(information + 1)
    for levels in crowds:
        spread = median_abs_deviation(z[levels], scale="normal") / fit.noise**0.5
        z[levels] = (z[levels] - np.median(z[levels])) / max(spread, 1)
    return z**2


def _strongest(chosen: Array, fit: PenalisedFit) -> Array:
    """Give the five of the chosen that have the clearest effects."""
    terms = fit.terms
    sizes = terms.coef**2 * fit.expansion.hessian.diagonal()
    by_covariate = np.bincount(terms.feature, sizes, len(chosen) + 1)[1:]
    return chosen[np.argsort(-by_covariate, kind="stable")[:5]]


class _ManyEffects:
    """One prior variance for each many-levelled column, and one for the rest."""

    def __init__(
        self,
        covariates: FeatureMatrix,
        category: Array,
        effect: Array,
        chosen: Array,
        fit: PenalisedFit,
    ) -> None:
        self._covariates, self._effect = covariates, effect
        self._group = np.unique(category, return_inverse=True)[1]
        self._is_chosen = np.isin(np.arange(len(covariates)), chosen)
        self.coef = np.zeros(len(covariates))
        # By moments, and 0 for a group whose scores are no larger than chance makes
        # them.
        information = self._information(fit)
        score = covariates @ fit.expansion.score
        z_squared = score**2 / information / fit.noise / effect
        size = self._sum(np.ones(len(covariates)))
        excess = self._sum(z_squared - 1)
        total = np.maximum(self._sum(information / effect), 1e-9)
        variance = excess * fit.noise / total
        self.variance = np.where(excess > np.sqrt(2 * size), variance, 0)

    def update(self, fit: PenalisedFit, offset: Array) -> Array:
        """Take a Newton step, tune the variances, and give the new offset."""
        X = self._covariates
        curvature = fit.expansion.curvature
        information = self._information(fit)
        # The intercept and the chosen covariates may move too, though that is not kept.
        total = curvature.sum()
        mean = X @ curvature / total
        working = fit.expansion.score + curvature * offset
        target = X @ working - mean * working.sum()
        solution = self.coef
        shape = len(X), len(X)
        for _ in range(2):
            prior = np.maximum(self.variance[self._group], 1e-12) / self._effect
            penalty = np.where(self._is_chosen, 1.0, fit.noise / prior)

            def product(b: Array, penalty: Array = penalty) -> Array:
                centring = total * mean * (mean @ b)
                return X @ (curvature * (b @ X)) - centring + penalty * b

            diagonal = information + penalty
            jacobi = LinearOperator(shape, lambda b, d=diagonal: b / d, dtype=float)
            matrix = LinearOperator(shape, product, dtype=float)
            solution, _ = cg(matrix, target, solution, rtol=1e-3, maxiter=30, M=jacobi)
            # The diagonal gives the degrees of freedom: exactly for the levels of one
            # column, and otherwise too many, which errs towards more shrinkage.
            freedom = np.maximum(self._sum(information / diagonal), 1e-12)
            self.variance = self._sum(solution**2) / freedom * (self.variance > 0)
        self.coef = np.where(self._is_chosen, 0, solution)
        return self.coef @ X

    def _information(self, fit: PenalisedFit) -> Array:
        return self._covariates.squared() @ fit.expansion.curvature + 1e-9

    def _sum(self, values: Array) -> Array:
        return np.bincount(self._group, values * ~self._is_chosen)
