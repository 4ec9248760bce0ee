"""Find the covariates that deserve more than a linear term, in time linear in them."""

import numpy as np

from ..._utils._typing import Array
from ._likelihoods import Expansion
from ._steps import CutFinder, Step


def promise_of_shapes(
    covariates: Array, candidates: Array, expansion: Expansion
) -> Array:
    """Give the squared z of a U-shape or a threshold in each of the candidates."""
    score, curvature = expansion.score, expansion.curvature
    promise = np.zeros(len(covariates))
    for j in candidates.tolist():
        found = CutFinder(covariates, np.array([j])).best_steps(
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
