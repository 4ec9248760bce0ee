"""Ridge regression whose penalties, one per group, maximise the marginal likelihood.

Each round takes a Newton step on the data, and in between updates the groups' prior
variances on the Hessian alone, by MacKay's fixed point with a toll:

    variance = sum of squared coefficients / (degrees of freedom + toll).

The toll drives the variance of a group with weak evidence to exactly 0.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..._utils.typing import Array
from .. import constants
from .likelihoods import Expansion, Likelihood
from .terms import Terms


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """Fitted terms, the expansion around them, and the log marginal likelihood."""

    terms: Terms
    expansion: Expansion
    noise: float
    evidence: float

    def covariance(self) -> Array:
        """Give the posterior covariance of the coefficients, for independent rows."""
        deviation = np.sqrt(self.terms.prior_variance)
        scaled = self.expansion.hessian * np.outer(deviation, deviation) / self.noise
        root = _invert_root(scaled)[0] * deviation
        return root.T @ root


def fit_terms(
    likelihood: Likelihood, features: list[Array], terms: Terms, warm_up: int = 0
) -> PenalisedFit:
    """Fit coefficients and penalties, starting from those of `terms`.

    A dropped group never returns, so `warm_up` Newton steps can come first, for the
    penalties to be judged near the optimum. On large data a sample does for those.
    """
    n_effective = likelihood.weights.sum() if likelihood.is_gaussian else None
    is_large = len(likelihood.weights) > constants.MANY_ROWS
    # With N events, a Newton step of some size leaves about its square over N to go.
    small_enough = max(0.05, is_large * np.sqrt(likelihood.informative().sum() / 100))
    if warm_up and is_large and not likelihood.is_gaussian:
        terms = _warm_up_on_sample(likelihood, features, terms, warm_up + 1)
        warm_up = 0
    expansion = likelihood.expand(features, terms)
    for round_ in range(50):
        tuning = likelihood.is_gaussian or round_ >= warm_up
        proposal, noise, evidence = _tune(terms, expansion, n_effective, tuning)
        if kept := _keep_separators(likelihood, features, terms, expansion, proposal):
            terms = kept
            proposal, noise, evidence = _tune(terms, expansion, n_effective, tuning)
        step = proposal.coef - terms.coef
        size = step @ expansion.hessian @ step
        terms, expansion = _advance(likelihood, features, terms, expansion, proposal)
        if likelihood.is_gaussian or (tuning and size < small_enough):
            break
    return PenalisedFit(terms, expansion, noise, evidence)


def _keep_separators(
    likelihood: Likelihood,
    features: list[Array],
    terms: Terms,
    around: Expansion,
    proposal: Terms,
) -> Terms | None:
    """Fix the penalty of large effects that the proposal would wrongly drop.

    Where a covariate tells exactly who has the event, the likelihood is flat, and the
    expansion takes the strongest effect for one without evidence.
    """
    is_lost = np.abs(terms.coef) > np.maximum(1, 10 * np.abs(proposal.coef))
    if likelihood.is_gaussian or not is_lost.any():
        return None
    expected = _predict_deviance(around, proposal.coef - terms.coef)
    cost = likelihood.expand(features, proposal).deviance - expected
    if cost < constants.DECISIVE_DEVIANCE * terms.design_effect[is_lost].max():
        return None
    is_kept = np.isin(np.arange(len(terms.variance)), terms.group[is_lost])
    variance = np.where(is_kept, np.maximum(terms.variance, 4), terms.variance)
    return replace(terms, variance=variance, toll=np.where(is_kept, np.nan, terms.toll))


def _warm_up_on_sample(
    likelihood: Likelihood, features: list[Array], terms: Terms, n_steps: int
) -> Terms:
    # About as many events as other rows, however rare they are.
    is_event = likelihood.informative()
    counts = np.where(is_event, is_event.sum(), (~is_event).sum())
    chance = np.clip(constants.ROWS_TO_WARM_UP / 2 / counts, 1 / 16, 1)
    sample, rows = likelihood.sample(chance)
    features = [feature[rows] for feature in features]
    expansion = sample.expand(features, terms)
    for _ in range(n_steps):
        proposal = _tune(terms, expansion, None, tuning=False)[0]
        terms, expansion = _advance(sample, features, terms, expansion, proposal)
    return terms


def _advance(
    likelihood: Likelihood,
    features: list[Array],
    terms: Terms,
    around: Expansion,
    proposal: Terms,
) -> tuple[Terms, Expansion]:
    """Move towards the proposal, as far as the quadratic approximation holds."""
    step = proposal.coef - terms.coef
    for _ in range(20):
        moved = replace(proposal, coef=terms.coef + step)
        moved = moved.select((moved.variance[moved.group] > 0) | (moved.coef != 0))
        expansion = likelihood.expand(features, moved)
        allowance = 0.75 * step @ around.hessian @ step + 1
        if expansion.deviance <= _predict_deviance(around, step) + allowance:
            break
        step = step / 2
    return moved, expansion


def _tune(
    terms: Terms, expansion: Expansion, n_effective: float | None, tuning: bool
) -> tuple[Terms, float, float]:
    """Return new terms, noise variance and evidence under the quadratic expansion."""
    response = expansion.gradient + expansion.hessian @ terms.coef
    is_tuned = ~np.isnan(terms.toll)
    variance = terms.variance
    before = np.full(len(variance), np.inf)
    noise = 1.0
    if n_effective is not None:
        noise = max(expansion.deviance / n_effective, constants.SMALLEST_NOISE)

    live, hessian = np.arange(len(response)), expansion.hessian
    for _ in range(100):
        if not (is_live := variance[terms.group[live]] > 0).all():
            live, hessian = live[is_live], hessian[np.ix_(is_live, is_live)]
        group = terms.group[live]
        scale = np.sqrt(variance[group] / terms.design_effect[live] / noise)
        precision = hessian * scale * scale[:, None]
        root_inverse, log_determinant = _invert_root(precision)
        whitened = root_inverse.T @ (root_inverse @ (scale * response[live]))
        coef = np.zeros(len(terms.coef))
        coef[live] = scale * whitened
        deviance = _predict_deviance(expansion, coef - terms.coef)
        evidence = -((deviance + whitened @ whitened) / noise + log_determinant) / 2

        freedom = np.bincount(group, 1 - (root_inverse**2).sum(axis=0), len(variance))
        noise_before = noise
        if n_effective is not None:
            evidence -= n_effective * np.log(noise) / 2
            residual_freedom = max(n_effective - freedom.sum(), 1)
            noise = max(deviance / residual_freedom, constants.SMALLEST_NOISE)
        settled = abs(noise / noise_before - 1) < 0.01
        if not tuning or (settled and np.abs(freedom - before).max() < 0.005):
            break
        squares = np.bincount(group, coef[live] ** 2, len(variance))
        tuned = np.minimum(squares / np.maximum(freedom + terms.toll, 1e-12), 1e4)
        variance = np.where(is_tuned, tuned * (freedom > 1e-3), variance)
        before = freedom
    return replace(terms, coef=coef, variance=variance), noise, float(evidence)


def _invert_root(information: Array) -> tuple[Array, float]:
    """Invert the Cholesky factor of identity + information; give its log det too."""
    diagonal = np.einsum("ii->i", information)  # a view
    # The relative nudge outweighs rounding when collinear terms fit without noise.
    diagonal *= 1 + 1e-12
    diagonal += 1
    # It is symmetric, and LAPACK takes its transpose without a copy.
    root, failed = lapack.dpotrf(information.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the penalised Hessian is not positive definite")
    log_determinant = 2 * np.log(root.diagonal()).sum()
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0], log_determinant


def _predict_deviance(around: Expansion, step: Array) -> float:
    return around.deviance - 2 * around.gradient @ step + step @ around.hessian @ step
