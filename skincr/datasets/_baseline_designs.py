"""The simulation designs: covariates, hazard and mean outcome."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import qmc

from .._utils.typing import Array, Table

HORIZON = 2.0
NOISE = 0.5


@dataclass(frozen=True)
class BaselineDesign:
    """Uniform covariates, and a cumulative hazard of rate(x) × t ** shape(x)."""

    n_covariates: ClassVar[int] = 5
    bounds: ClassVar[tuple[float, float]] = (-1, 1)
    n_periods: ClassVar[int | None] = None  # if set, times are rounded up to periods
    is_binary: ClassVar[bool] = False

    def cumulative_hazard(self, t: Array, X: Table) -> Array:
        """Give -log S(t | x), row by row."""
        x = np.asarray(X, dtype=float).T
        if self.n_periods is not None:
            t = np.floor(t * self.n_periods / HORIZON + 1e-6) * HORIZON / self.n_periods
        return self.rate(x) * t ** self.shape(x)

    def mean_outcome(self, t: Array, X: Table, treated: Array) -> Array:
        """Give the mean outcome, row by row."""
        return self.mean(t, np.asarray(X, dtype=float).T, treated)

    def rate(self, x: Array) -> Array:
        """Give the cumulative hazard at time 1; `x[j]` is covariate j."""
        raise NotImplementedError

    def shape(self, x: Array) -> Array | float:
        """Give the power of time."""
        return 1.0

    def mean(self, t: Array, x: Array, treated: Array) -> Array:
        """Give the mean outcome; `t` is the horizon for the untreated."""
        raise NotImplementedError


class _Linear(BaselineDesign):
    n_covariates, bounds = 1, (0, 2)

    def rate(self, x: Array) -> Array:
        return np.exp(0.2 * x[0])

    def mean(self, t: Array, x: Array, treated: Array) -> Array:
        return 1 - 0.6 * x[0] + t


class _InPeriods(_Linear):
    n_periods = 12


class _Nonlinear(BaselineDesign):
    def rate(self, x: Array) -> Array:
        bends = 0.7 * np.sin(np.pi * x[0]) + 1.5 * (x[1] ** 2 - 1 / 3)
        return 0.6 * np.exp(bends + x[0] * x[2])

    def mean(self, t: Array, x: Array, treated: Array) -> Array:
        baseline = np.sin(np.pi * x[0]) + 2 * x[1] ** 2 + x[0] * x[2]
        return baseline + t * (1 + 0.5 * x[3]) - 0.5 * treated


class _Crossing(BaselineDesign):
    def rate(self, x: Array) -> Array:
        return 0.7 * np.exp(0.4 * x[1])

    def shape(self, x: Array) -> Array:
        return np.exp(0.6 * x[0])

    def mean(self, t: Array, x: Array, treated: Array) -> Array:
        return x[0] + x[1] + np.exp(-t) * (2 + 2 * x[0])


class _Ineligible(BaselineDesign):
    def rate(self, x: Array) -> Array:
        return np.where(x[0] > 0.4, 0, np.exp(0.6 * x[1]))

    def mean(self, t: Array, x: Array, treated: Array) -> Array:
        return 2 * (x[0] > 0.4) + x[1] + t


class _Rare(BaselineDesign):
    is_binary = True

    def rate(self, x: Array) -> Array:
        return 0.5 * np.exp(0.6 * x[0] - 0.4 * x[1])

    def mean(self, t: Array, x: Array, treated: Array) -> Array:
        return expit(-3.5 + 0.8 * x[0] + 0.6 * t)


DESIGNS = {
    "linear": _Linear(),
    "periods": _InPeriods(),
    "nonlinear": _Nonlinear(),
    "crossing": _Crossing(),
    "ineligible": _Ineligible(),
    "rare": _Rare(),
}


def sobol_points(n_covariates: int, bounds: tuple[float, float], power: int) -> Array:
    """Give 2 ** power equally weighted points that fill a cube evenly."""
    net = qmc.Sobol(n_covariates, scramble=False).random_base2(power)
    return qmc.scale(net + 0.5 / len(net), *bounds)


def as_frame(X: Array) -> pd.DataFrame:
    """Name the covariates x0, x1 and so on."""
    return pd.DataFrame(X, columns=[f"x{j}" for j in range(X.shape[1])])


def with_levels(points: Array, name: str, n_levels: int) -> pd.DataFrame:
    """Repeat the points for each level of a measured covariate, if there is one."""
    table = as_frame(np.tile(points, (n_levels, 1)))
    if n_levels > 1:
        table[name] = np.repeat(np.arange(n_levels), len(points))
    return table


def read_rule(rule: Any, t: float, table: pd.DataFrame, n_levels: int) -> Any:
    """Give a rule's values on such a table, (levels, points); a constant stays one."""
    if not callable(rule):
        return rule
    return rule(np.full(len(table), t), table).reshape(n_levels, -1)
