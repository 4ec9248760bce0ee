"""The multiplier bootstrap: how far the worst point of a curve strays by chance."""

import numpy as np

from .._data._tables import row_blocks
from .._utils._parallel import single_threaded
from .._utils._settings import MAX_DRAWS, check_choice, check_count
from .._utils._typing import Array
from ._estimates import Estimates

MAX_SIGNS = 100_000_000_000
_CELLS_PER_BLOCK = 1_000_000


@single_threaded
def draw_maxima(
    estimates: Estimates,
    covariance: Array,
    n_draws: int,
    multiplier: str,
    seed: int,
) -> Array:
    """Draw the largest standardised error over the columns that `covariance` covers.

    Columns without variance are left out; if that is all of them, every draw is 0.
    """
    check_count(n_draws, "n_draws", 1, MAX_DRAWS)
    check_choice(multiplier, "multiplier", ("auto", "rademacher", "gaussian"))
    if multiplier == "auto":
        multiplier = estimates.default_multiplier
    varying = np.flatnonzero(covariance.diagonal() > 0)
    if len(varying) == 0:
        return np.zeros(n_draws)
    errors = np.sqrt(covariance.diagonal()[varying])

    rng = np.random.default_rng(seed)
    if multiplier == "gaussian":
        # The sum is exactly normal, so it is drawn at a cost free of n.
        correlation = covariance[np.ix_(varying, varying)] / errors / errors[:, None]
        loadings = _square_root(correlation)
    else:
        if n_draws * len(estimates.R) > MAX_SIGNS:
            raise ValueError(
                f"n_draws × subjects is above the limit of {MAX_SIGNS:,} for "
                "Rademacher multipliers. Use multiplier='gaussian'."
            )
        loadings = estimates.R[:, varying] / errors

    maxima = np.empty(n_draws)
    for block in row_blocks(n_draws, _CELLS_PER_BLOCK // max(loadings.shape)):
        shape = (block.stop - block.start, len(loadings))
        draws = (
            rng.normal(size=shape) if multiplier == "gaussian" else _signs(rng, shape)
        )
        maxima[block] = np.abs(draws @ loadings).max(axis=1)
    if (df := estimates.degrees_of_freedom) is not None:
        maxima /= np.sqrt(rng.chisquare(df, n_draws) / df)
    return maxima


def _square_root(correlation: Array) -> Array:
    # Nearly singular, which rules out Cholesky. The symmetric root does not depend
    # on the arbitrary signs of eigenvectors.
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _signs(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    octets = rng.integers(256, size=(shape[0], -(-shape[1] // 8)), dtype=np.uint8)
    bits = np.unpackbits(octets, axis=1, count=shape[1]).view(np.int8)
    return (2 * bits - 1).astype(float)
