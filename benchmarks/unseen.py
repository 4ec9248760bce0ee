"""Designs that played no part in building the default learners.

Do not tune the learners on them: they stand for data that we have not seen.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from skincr import make_target
from skincr.datasets._continuous import FollowUpDesign
from skincr.learners import KnownHazard, KnownOutcome


@dataclass(frozen=True)
class Law:
    """A cumulative hazard of rate(X) × (t / horizon) ** shape, and normal noise."""

    covariates: Callable[[np.random.Generator, int], pd.DataFrame]
    rate: Callable[[pd.DataFrame], pd.Series]
    shape: float
    horizon: float
    mean: Callable[[np.ndarray, pd.DataFrame, np.ndarray], pd.Series]

    def draw(self, n: int, random_state: int) -> tuple[pd.DataFrame, np.ndarray]:
        """Give X and y."""
        rng = np.random.default_rng(random_state)
        X = self.covariates(rng, n)
        start = self._time_at(rng.exponential(size=n), X)
        treated, time = start < self.horizon, np.minimum(start, self.horizon)
        outcome = rng.normal(self.mean(time, X, treated), 0.5)
        return X, make_target(time, outcome, treated=treated, horizon=self.horizon)

    def oracle(self) -> tuple[KnownOutcome, KnownHazard]:
        """Give the true models."""
        return KnownOutcome(self.mean), KnownHazard(
            lambda t, X: self.rate(X) * (t / self.horizon) ** self.shape
        )

    def truth(self, thetas: list[float]) -> np.ndarray:
        """Integrate over time by Gauss's rule, and over 500,000 draws of X."""
        X = self.covariates(np.random.default_rng([0, 1]), 500_000)
        points, weights = np.polynomial.legendre.leggauss(24)
        means = []
        for theta in thetas:
            treated = -np.expm1(-theta * self.rate(X).to_numpy())
            mean = (1 - treated) * self.mean(np.full(len(X), self.horizon), X, False)
            for point, weight in zip((points + 1) / 2, weights / 2, strict=True):
                time = self._time_at(-np.log1p(-point * treated) / theta, X)
                mean += weight * treated * self.mean(time, X, True)
            means.append(mean.mean())
        return np.array(means)

    def _time_at(self, hazard: np.ndarray, X: pd.DataFrame) -> np.ndarray:
        return self.horizon * (hazard / self.rate(X).to_numpy()) ** (1 / self.shape)


def _registry(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Make 36 columns of six kinds; neighbours have a latent correlation of 0.6."""
    latent = lfilter([0.8], [1, -0.6], rng.normal(size=(n, 46)))[:, 10:]
    regions = ["north", "east", "south", "west"]
    kinds = {
        "age": lambda z: 55 + 12 * z,
        "flag": lambda z: z > 0.5,
        "income": lambda z: np.exp(10 + 0.7 * z),
        "region": lambda z: pd.cut(z, [-99, -0.8, 0, 0.6, 99], labels=regions),
        "visits": lambda z: np.floor(np.exp(0.5 + 0.6 * z)),
        "lab": lambda z: np.where(rng.random(n) < 0.1, np.nan, z),
    }
    columns = {
        f"{name}{group}": kind(latent[:, 6 * group + position])
        for group in range(6)
        for position, (name, kind) in enumerate(kinds.items())
    }
    return pd.DataFrame(columns)


def _registry_rate(X: pd.DataFrame) -> pd.Series:
    age, income = (X["age0"] - 55) / 12, np.log(X["income2"]) - 10
    others = 0.5 * X["flag0"] + 0.4 * income - 0.5 * (X["region3"] == "south")
    return 1.3 * np.exp(0.6 * np.tanh(age) + others)


def _registry_mean(t: np.ndarray, X: pd.DataFrame, treated: np.ndarray) -> pd.Series:
    age, income = (X["age0"] - 55) / 12, np.log(X["income2"]) - 10
    others = -0.5 * income + 0.6 * (X["region3"] == "south") + 0.1 * X["visits4"]
    return 0.5 * age + 0.2 * age**2 + others + t / 5 * (1.5 + X["flag0"])


def _clinic(rng: np.random.Generator, n: int) -> pd.DataFrame:
    columns = rng.normal(size=n), rng.random(n) < 0.3, rng.exponential(size=n)
    return pd.DataFrame(dict(zip(["severity", "urgent", "km"], columns, strict=True)))


def _clinic_rate(X: pd.DataFrame) -> pd.Series:
    return 1.5 * np.exp(0.3 * X["severity"] + 0.4 * X["urgent"] - 0.2 * X["km"])


def _clinic_mean(t: np.ndarray, X: pd.DataFrame, treated: np.ndarray) -> pd.Series:
    return 0.7 * X["severity"] + np.log1p(t) * (0.25 + 0.15 * X["urgent"])


LAWS = {
    "registry": Law(_registry, _registry_rate, 1.3, 5.0, _registry_mean),
    # Of the treated, half start within four days, and a tenth within four minutes.
    "skewed": Law(_clinic, _clinic_rate, 0.25, 365.0, _clinic_mean),
}


def _normal(rng: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, 4)).clip(-2.5, 2.5), columns=[*"abcd"])


def _bowl_rate(X: pd.DataFrame) -> pd.Series:
    return np.exp(0.35 * X["a"] ** 2 + 0.3 * X["b"] - 0.2)


def _bowl_mean(t: np.ndarray, X: pd.DataFrame, treated: np.ndarray) -> pd.Series:
    return 0.6 * X["a"] ** 2 + 0.5 * X["c"] + t


def _saddle_rate(X: pd.DataFrame) -> pd.Series:
    return 1.2 * np.exp(0.9 * np.tanh(X["a"] * X["b"]) + 0.5 * np.cos(2 * X["c"]))


def _saddle_mean(t: np.ndarray, X: pd.DataFrame, treated: np.ndarray) -> pd.Series:
    return X["a"] * X["b"] + X["d"] + np.sqrt(t)


# For the warning of underfitting: no linear hazard fits these.
CURVED = {
    "bowl": Law(_normal, _bowl_rate, 1.0, 2.0, _bowl_mean),
    "saddle": Law(_normal, _saddle_rate, 1.5, 2.0, _saddle_mean),
}


class Curved(FollowUpDesign):
    """Curved hazards that change with time, and about 41% who drop out."""

    def start(self, t, x, L):
        """Give the rate of starting."""
        return (0.5 + 0.5 * t) * np.exp(0.7 * np.sin(np.pi * x[0]) + x[1] ** 2 - 0.4)

    def event(self, t, x, L, A):
        """Give the rate of the event."""
        curved = 0.6 * np.sin(np.pi * x[0]) + 0.9 * x[1] ** 2 + 0.4 * x[2]
        return (0.3 - 0.05 * t) * np.exp(curved) * 0.5**A

    def competing(self, t, x, L, A):
        """Give the rate of the competing event."""
        return 0.05 * np.exp(x[3] ** 2)

    def dropout(self, t, x, L, A):
        """Give the rate of dropping out."""
        return (0.3 + 0.1 * t) * np.exp(0.8 * x[1] ** 2 + 0.5 * x[0] * x[2]) * 0.7**A


class HiddenFrailty(FollowUpDesign):
    """Each person's rate of starting has a hidden gamma factor, of variance 0.6.

    The keen start early, so the rate among those who still wait falls, and falls most
    where it began highest. The factor has no bearing on the outcome.
    """

    def start(self, t, x, L):
        """Give the rate of starting, averaged over those who still wait."""
        rate = 3 * np.exp(0.8 * x[0] + 0.3 * x[3])
        return rate / (1 + 0.6 * rate * t)

    def event(self, t, x, L, A):
        """Give the rate of the event."""
        return 0.25 * np.exp(0.7 * x[0] - 0.4 * x[1]) * 0.45**A

    def dropout(self, t, x, L, A):
        """Give the rate of dropping out."""
        return 0.12 * np.exp(0.5 * x[1]) * 0.8**A
