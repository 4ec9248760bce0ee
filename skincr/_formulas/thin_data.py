"""The variance that influence values do not show, where few follow a strategy.

The manual's method derives it. For n subjects, `shares` are their sampling weights over
the total, and D is a subject's capped weight less that under the reference.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .runs import ratio

_BEYOND_CHANCE = 2  # standard errors
# These two were chosen in simulations; the benchmarks say on which designs.
_ENOUGH_HEAVY = 0.5  # caps' worth of heavy weight, for the values to rest on it wholly
_SHARED_ERROR = 0.5  # the correlation of a subject's own error with that in the values


class Summands(NamedTuple):
    """Each subject's influence value, and weight before any cap; (n,) or (n, G)."""

    phi: Array
    weight: Array

    @classmethod
    def side_by_side(cls, columns: "list[Summands]") -> "Summands":
        """Join those of single strategies."""
        return cls._make(map(np.column_stack, zip(*columns, strict=True)))

    def column(self, k: int) -> "Summands":
        """Keep one strategy."""
        return Summands(self.phi[:, k], self.weight[:, k])

    def take(self, rows: Array | slice) -> "Summands":
        """Keep some subjects."""
        return Summands(self.phi[rows], self.weight[rows])


def usual_cap(n: int) -> float:
    """Give the largest weight, at the rate of Gruber et al. (2022)."""
    return max(10.0, float(np.sqrt(n) * np.log(n) / 5))


def unseen_variance(
    own: Summands, base: Summands, shares: Array, cap: float, *, trusts: bool
) -> float:
    """Give what the variance of a change lacks; 0 if no weight is heavy or missing.

    Values that it `trusts` are given the benefit of the doubt about their bias.
    """
    n, usual = len(shares), usual_cap(len(shares))
    W = np.minimum(own.weight, cap)
    D = W - np.minimum(base.weight, cap)
    # Those whom a low cap holds back still inform the values.
    informing, of_base = (np.minimum(s.weight, max(cap, usual)) for s in (own, base))
    absent = min(n * _lack_beyond_chance(informing - of_base, shares), usual)
    heavy = np.where(own.weight > cap, 1, _heaviness(D, usual))
    mass = np.append(heavy * n * shares * informing, _heaviness(absent, usual) * absent)
    if not mass.any():
        return 0.0

    change = own.phi - base.phi
    effect = shares @ change
    # A level's noise includes what the covariates explain, but may be exactly 0.
    of_level = _pooled_noise(own.phi - shares @ own.phi, W, shares)
    if (noise := min(of_level, _noise_of_change(change, D, shares))) == 0:
        return 0.0
    shortfall = (shares**2 * heavy) @ (D**2 * noise - (change - effect) ** 2)

    leverage = max(-shares @ D, 0) * mass / max(mass.sum(), _ENOUGH_HEAVY * usual)
    shared = 2 * _SHARED_ERROR * leverage[:n] @ (shares * D.clip(0))
    of_values = noise * (leverage @ leverage + shared)
    squared_bias = effect**2
    if trend := _trend(change, D, shares):
        beyond_chance = max(trend.size**2 - noise * trend.variance, 0)
        squared_bias = min(beyond_chance, effect**2) if trusts else trend.size**2
    return max(shortfall, 0) + of_values + leverage.sum() ** 2 * squared_bias


def _heaviness(D: Array | float, usual: float) -> Array:
    """Rise from 0 to 1, as D² goes from the usual cap to twice that."""
    return (np.maximum(D, 0) ** 2 / usual - 1).clip(0, 1)


def _lack_beyond_chance(differences: Array, shares: Array) -> float:
    mean = shares @ differences
    error = np.linalg.norm(shares * (differences - mean))
    return max(-mean - _BEYOND_CHANCE * error, 0)


def _noise_of_change(change: Array, D: Array, shares: Array) -> float:
    """Take that of those who gain weight, and everyone's in so far as they are few."""
    rows = np.flatnonzero(D > 1)
    theirs = _pooled_noise(change[rows], D[rows], shares[rows])
    everyones = _pooled_noise(change - shares @ change, D, shares)
    return np.average([theirs, everyones], weights=[len(rows), usual_cap(len(D))])


def _pooled_noise(residual: Array, weight: Array, shares: Array) -> float:
    """Fit residual² = weight² × noise, without letting the heavy decide it."""
    counts = shares / np.maximum(np.abs(weight), 1)
    observed, expected = counts @ residual**2, counts @ weight**2
    return np.inf if observed and not expected else float(ratio(observed, expected))


class _Trend(NamedTuple):
    """The values' error at the largest D, and its `variance` over that of one error."""

    size: float
    variance: float


def _trend(change: Array, D: Array, shares: Array) -> _Trend | None:
    """Fit the errors of those who gain weight by a line in log D, if they can be."""
    rows = np.flatnonzero(D > 1)
    x = np.log(D[rows] / D.max())
    if len(rows) < 3 or np.ptp(x) < 1e-6:
        return None
    counts = shares[rows] / shares[rows].sum()
    centred = x - counts @ x
    parts = counts * (1 - centred * (counts @ x) / (counts @ centred**2))
    return _Trend(parts @ (change[rows] / D[rows]), parts @ parts)
