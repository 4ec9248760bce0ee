"""Estimates with the matrix R, whose product RᵀR is their covariance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse, stats

from .._utils._parallel import single_threaded
from .._utils._typing import Array

_ROUNDING = 2e-14  # about a hundred units in the last place
_MOST_ROWS_FOR_RADEMACHER = 10_000


@dataclass(frozen=True, eq=False)
class Estimates:
    """A column per intervention, and a last one for the reference.

    R has a row per independent unit. `noise` is the standard error that rounding
    alone could give each column. `degrees_of_freedom` is None without clusters.
    """

    values: Array
    R: Array
    noise: Array
    degrees_of_freedom: int | None
    default_multiplier: str

    @single_threaded
    def covariance(self) -> Array:
        """Give RᵀR."""
        return self.R.T @ self.R

    def std_errors(self) -> Array:
        """Give the square roots of its diagonal."""
        return _column_norms(self.R)

    def pointwise_critical_value(self, confidence_level: float) -> float:
        """Give the normal quantile, or Student's under clusters."""
        upper = (1 + confidence_level) / 2
        if self.degrees_of_freedom is None:
            return float(stats.norm.ppf(upper))
        return float(stats.t.ppf(upper, self.degrees_of_freedom))

    def transformed(self, values: Array, slopes: Array) -> Self:
        """Apply the delta method, for a function with these values and slopes."""
        return replace(
            self, values=values, R=self.R * slopes, noise=self.noise * slopes
        )

    def relative_to(self, column: int) -> Self:
        """Subtract one column from each; the new reference is exactly 0."""
        errors = self.std_errors()
        noise = self.noise + self.noise[column] + 1e-10 * (errors + errors[column])
        values, R = self.values - self.values[column], self.R - self.R[:, [column]]
        # Rounding must not pass for variance: at theta = 1, the ratio of two rounding
        # errors would make a test reject.
        same = _column_norms(R) <= noise
        values[same & (np.abs(values) <= noise * np.sqrt(len(R)))] = 0
        same[-1], values[-1] = True, 0
        R[:, same] = 0
        return replace(self, values=values, R=R, noise=noise)


def from_influence(
    phi: Array, reference: Array, weights: Array, clusters: Array | None
) -> Estimates:
    """Average influence values, (n, G), and those of the reference, (n,)."""
    R = np.column_stack([phi, reference])
    shares = weights / weights.sum()
    size = np.maximum(R.max(axis=0), -R.min(axis=0))
    # Around one subject's values, so that a constant column comes out exact.
    origin = R[np.argmax(shares)].copy()
    R -= origin
    offset = np.einsum("i,ig->g", shares, R)
    R -= offset

    if clusters is None:
        R *= shares[:, None]
        degrees_of_freedom = None
    else:
        R = sum_by_group(R, clusters, clusters.max() + 1, shares)
        shares = np.bincount(clusters, shares)
        R = R[shares > 0]
        degrees_of_freedom = len(R) - 1
        R *= np.sqrt(len(R) / degrees_of_freedom)
    noise = _ROUNDING * size * np.sqrt((shares**2).sum())
    R[:, _column_norms(R) <= noise] = 0
    is_papers_case = clusters is None and len(R) <= _MOST_ROWS_FOR_RADEMACHER
    multiplier = "rademacher" if is_papers_case else "gaussian"
    return Estimates(origin + offset, R, noise, degrees_of_freedom, multiplier)


def from_replicates(point: Estimates, replicates: Array) -> Estimates:
    """Keep the estimates, and take their covariance from bootstrap replicates."""
    R = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)
    if point.degrees_of_freedom is not None:
        # Over C clusters, the Bayesian bootstrap gives a mean (C - 1) / (C + 1) of
        # its unbiased variance.
        R *= np.sqrt(1 + 2 / point.degrees_of_freedom)
    noise = _ROUNDING * np.abs(replicates).max(axis=0)
    R[:, _column_norms(R) <= noise] = 0
    return Estimates(point.values, R, noise, point.degrees_of_freedom, "gaussian")


def sum_by_group(values: Array, groups: Array, n_groups: int, weights: Array) -> Array:
    """Give the weighted sum of the rows of each group."""
    n = len(groups)
    return sparse.csc_array((weights, groups, np.arange(n + 1)), (n_groups, n)) @ values


def _column_norms(R: Array) -> Array:
    return np.sqrt(np.einsum("ig,ig->g", R, R))
