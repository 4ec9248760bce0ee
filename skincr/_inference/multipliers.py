"""The multiplier bootstrap: how far the worst point of a curve strays by chance."""

from collections.abc import Iterator

import numpy as np

from .._columns.tables import row_blocks
from .._utils.parallel import single_threaded
from .._utils.settings import MAX_DRAWS, check_choice, check_count
from .._utils.typing import Array
from .estimates import Estimates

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


def draw_joint_errors(
    members: list[Estimates], covariance: Array, n_draws: int, seed: int
) -> Iterator[Array]:
    """Yield blocks of standardised Gaussian errors, (draws, members, points)."""
    check_count(n_draws, "n_draws", 1, MAX_DRAWS)
    errors = np.sqrt(covariance.diagonal())
    scale = np.divide(1, errors, out=np.zeros(len(errors)), where=errors > 0)
    with single_threaded:
        loadings = _square_root(covariance * scale * scale[:, None]) * (errors > 0)
    rng = np.random.default_rng(seed)
    # Members with the same clusters share the error in their standard errors.
    df = [member.degrees_of_freedom for member in members]
    df = df[:1] if members[0].units is None else df
    for block in row_blocks(n_draws, _CELLS_PER_BLOCK // (len(errors) * len(members))):
        size = block.stop - block.start
        with single_threaded:
            draws = rng.normal(size=(size, len(errors))) @ loadings
        draws = draws.reshape(size, len(members), -1)
        if None not in df:
            freedom = np.array(df, dtype=float)
            draws /= np.sqrt(rng.chisquare(freedom, (size, len(df))) / freedom)[
                ..., None
            ]
        yield draws


def monte_carlo_pvalue(maxima: Array, statistic: float) -> float:
    """Count the observed statistic among the draws, so that the result is never 0."""
    return (1 + int((maxima >= statistic).sum())) / (1 + len(maxima))


def _square_root(correlation: Array) -> Array:
    # Nearly singular, which rules out Cholesky. The symmetric root does not depend
    # on the arbitrary signs of eigenvectors.
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _signs(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    octets = rng.integers(256, size=(shape[0], -(-shape[1] // 8)), dtype=np.uint8)
    bits = np.unpackbits(octets, axis=1, count=shape[1]).view(np.int8)
    return (2 * bits - 1).astype(float)
