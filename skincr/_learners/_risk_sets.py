"""Who was at risk at each treatment time, and the baseline hazard that follows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._utils._typing import Array

# A period in which everyone at risk is treated would have an infinite hazard.
MAX_CHANCE = 0.99
MAX_INCREMENT = float(-np.log1p(-MAX_CHANCE))


def make_survival_target(event: Array, time: Array) -> Array:
    """Return scikit-survival's (event, time) array."""
    y = np.empty(len(time), dtype=[("event", bool), ("time", float)])
    y["event"], y["time"] = event, time
    return y


def read_survival_target(y: Any, n_rows: int) -> tuple[Array, Array]:
    """Check a structured array whose first two fields are the event and its time."""
    names = y.dtype.names if isinstance(y, np.ndarray) else None
    if names is None or len(names) < 2 or y[names[0]].dtype != bool:
        raise ValueError(
            "y must be a structured array of a boolean event and its time, as from "
            "skincr.make_target or sksurv.util.Surv.from_arrays."
        )
    event, time = y[names[0]], y[names[1]].astype(float)
    if len(y) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows and y has {len(y):,}.")
    if not (np.isfinite(time) & (time >= 0)).all():
        raise ValueError("The times in y must be finite and at least 0.")
    return event, time


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Subject i waited through the first `waited[i]` of `times`.

    If `event[i]`, they were treated at the next one.
    """

    times: Array
    waited: Array
    event: Array
    weights: Array

    @classmethod
    def of(cls, event: Array, time: Array, weights: Array) -> Self:
        """Index subjects by the distinct treatment times."""
        times = np.unique(time[event])
        waited = np.searchsorted(times, time, side="right") - event
        return cls(times, waited, event, weights)

    def sum_treated(self, values: Array) -> Array:
        """Sum values over the subjects treated at each time."""
        return np.bincount(self.waited, values * self.event, len(self.times) + 1)[:-1]

    def sum_waiting(self, values: Array) -> Array:
        """Sum values over the subjects still waiting after each time."""
        totals = np.bincount(self.waited, values, len(self.times) + 1)
        return np.cumsum(totals[:0:-1])[::-1]

    @property
    def is_exhausted(self) -> bool:
        """Whether everyone at risk at the last time was treated then."""
        return bool(self.waited.max() < len(self.times))

    def periods(self, most: int) -> Array:
        """Give each time its period, with about as many treatments in each."""
        if len(self.times) <= most:
            return np.arange(len(self.times))
        counts = np.bincount(self.waited[self.event])
        period = (2 * np.cumsum(counts) - counts) * most // (2 * counts.sum())
        return np.unique(period, return_inverse=True)[1]

    def coarsen(self, periods: Array) -> Self:
        """Merge times into periods; censoring within one counts as before it."""
        last = np.flatnonzero(np.diff(periods, append=periods[-1] + 1))
        waited = np.append(periods, len(last))[self.waited]
        return type(self)(self.times[last], waited, self.event, self.weights)

    def crude_increments(self) -> Array:
        """Give the Kaplan–Meier increase of -log S at each time; 0 if exhausted."""
        return np.log1p(
            _ratio(self.sum_treated(self.weights), self.sum_waiting(self.weights))
        )

    def fit_increments(self, relative: Array, waiting: Array) -> Array:
        """Maximise the likelihood of the baseline, given relative hazards.

        `relative` is each subject's at their own treatment time, and `waiting` sums
        weight × relative hazard over those still waiting after each time.
        """
        when, weights = self.waited[self.event], self.weights[self.event]
        relative = relative[self.event]
        treated = np.bincount(when, weights)
        mean_relative = np.bincount(when, weights * relative) / treated
        increments = np.log1p(_ratio(treated * mean_relative, waiting)) / mean_relative
        # The score is convex and decreasing in the increment, so Newton is safe.
        for _ in range(50):
            score, curvature = treatment_derivatives(increments[when] * relative)
            excess = np.bincount(when, weights * score) - increments * waiting
            slope = np.bincount(when, weights * curvature) + increments * waiting
            step = _ratio(excess, slope) * (waiting > 0)
            increments *= 1 + step
            if np.abs(step).max() < 1e-5:  # the next step would be its square
                break
        return increments


def treatment_derivatives(increment: Array) -> tuple[Array, Array]:
    """Differentiate log(1 - exp(-increment)) in log(increment): score, curvature."""
    increment = increment.clip(1e-100, 500)
    score = increment / np.expm1(increment)
    return score, np.maximum(score * (score + increment - 1), 0)


def log_chance_of_treatment(increment: Array) -> Array:
    """Return log(1 - exp(-increment))."""
    return np.log(-np.expm1(-np.maximum(increment, 1e-100)))


def _ratio(numerator: Array, denominator: Array) -> Array:
    zeros = np.zeros(len(numerator))
    return np.divide(numerator, denominator, out=zeros, where=denominator > 0)
