"""Who was at risk at each treatment time, and the baseline hazard that follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._formulas.runs import ratio
from .._utils.typing import Array
from . import constants


def make_survival_target(
    event: Array, time: Array, entry: Array | None = None
) -> Array:
    """Return scikit-survival's (event, time) array, with a field for any entry."""
    fields = {"event": event, "time": time}
    if entry is not None:
        fields["entry"] = entry
    y = np.empty(len(time), [(k, bool if k == "event" else float) for k in fields])
    for name, values in fields.items():
        y[name] = values
    return y


def read_survival_target(y: Any, n_rows: int) -> tuple[Array, Array, Array | None]:
    """Give the event and its time, which are the first two fields, and any entry."""
    names = y.dtype.names if isinstance(y, np.ndarray) else None
    if names is None or len(names) < 2 or y[names[0]].dtype != bool:
        raise ValueError(
            "y must be a structured array of a boolean event and its time, as from "
            "skincr.make_target or sksurv.util.Surv.from_arrays."
        )
    has_entry = "entry" in names[1:] and len(names) > 2
    time_field = names[2] if has_entry and names[1] == "entry" else names[1]
    event, time = y[names[0]], y[time_field].astype(float)
    if len(y) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows and y has {len(y):,}.")
    if not (np.isfinite(time) & (time >= 0)).all():
        raise ValueError("The times in y must be finite and at least 0.")
    if not has_entry:
        return event, time, None
    entry = y["entry"].astype(float)
    if not ((entry == 0) | (entry > 0) & (entry < time)).all():
        raise ValueError("Each entry in y must be 0, or between 0 and the row's time.")
    return event, time, entry


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Row i waited through times[entered[i]:waited[i]].

    If `event[i]`, it was treated at the next one. Rows that share one of the `units`
    are not independent; None means that all are.

    A time is a period in which each row has the chance 1 - exp(-increment), unless it
    `is_exact`: then its increment is the expected count, as in Cox's model. That stays
    unbiased where a few short rows hold most of the hazard.
    """

    times: Array
    entered: Array
    waited: Array
    event: Array
    weights: Array
    units: Array | None
    is_exact: Array
    may_enter_late: bool

    @classmethod
    def of(
        cls,
        event: Array,
        time: Array,
        entry: Array | None,
        weights: Array,
        units: Array | None = None,
    ) -> Self:
        """Index rows (entry, time] by the distinct treatment times.

        A row with entry 0 includes time 0. Given an `entry`, rows `may_enter_late`,
        and times without a tie are exact, but for the stragglers of coarse data.
        """
        times, counts = np.unique(time[event], return_counts=True)
        is_lone = counts == 1
        is_fine = is_lone.sum() > min(len(times) / 2, constants.MOST_STRAGGLERS)
        entered = np.zeros(len(time), int)
        if entry is not None:
            entered = np.searchsorted(times, entry, side="right") * (entry > 0)
        return cls(
            times=times,
            entered=entered,
            waited=np.searchsorted(times, time, side="right") - event,
            event=event,
            weights=weights,
            units=units,
            is_exact=is_lone & (entry is not None and is_fine),
            may_enter_late=entry is not None,
        )

    def at_next_time(self, values: Array, beyond: int = 0) -> Array:
        """Give each row the value of the time after its wait; `beyond` if none is."""
        return np.append(values, beyond)[self.waited]

    def sum_treated(self, values: Array) -> Array:
        """Sum values over the subjects treated at each time."""
        return np.bincount(self.waited, values * self.event, len(self.times) + 1)[:-1]

    def sum_waiting(self, values: Array) -> Array:
        """Sum values over the rows still waiting after each time."""
        size = len(self.times) + 1
        totals = np.bincount(self.waited, values, size)
        if not self.has_entry:
            return np.cumsum(totals[:0:-1])[::-1]
        totals -= np.bincount(self.entered, values, size)
        return np.cumsum(totals[:0:-1])[::-1] * ~self._is_emptied

    @cached_property
    def has_entry(self) -> bool:
        """Whether any row joins after the first time."""
        return bool(self.entered.any())

    @cached_property
    def _is_emptied(self) -> Array:
        size = len(self.times) + 1
        joined, left = (np.bincount(k, None, size) for k in (self.entered, self.waited))
        return np.cumsum(joined - left)[:-1] == 0

    @property
    def exhausted(self) -> Array:
        """The times at which everyone at risk was treated, unless exact."""
        return self._is_emptied & ~self.is_exact

    @cached_property
    def ends_exactly(self) -> Array:
        """The rows that are treated at an exact time."""
        return self.at_next_time(self.is_exact, beyond=False) & self.event

    def periods(self, most: int) -> Array:
        """Give each time its period, with about as many treatments in each."""
        if len(self.times) <= most:
            return np.arange(len(self.times))
        counts = np.bincount(self.waited[self.event])
        period = (2 * np.cumsum(counts) - counts) * most // (2 * counts.sum())
        return np.unique(period, return_inverse=True)[1]

    def is_ragged(self, periods: Array) -> bool:
        """Tell whether any row joins, or leaves untreated, within a period."""
        inside = np.append(np.diff(periods, prepend=-1) == 0, False)
        return bool((inside[self.entered] | inside[self.waited] & ~self.event).any())

    def coarsen(self, periods: Array, *, at_middle: bool = False) -> Self:
        """Merge times into periods, each waited through by those there at its end.

        With `at_middle`, those there at its middle count, so that the errors of
        joining and leaving within a period cancel.
        """
        last = np.flatnonzero(np.diff(periods, append=periods[-1] + 1))
        marks = last - np.diff(last, prepend=-1) // 2 if at_middle else last
        own = self.at_next_time(periods, beyond=len(last))
        waited = np.where(self.event, own, np.searchsorted(marks, self.waited))
        entered = np.minimum(np.searchsorted(marks, self.entered), waited)
        return replace(
            self,
            times=self.times[last],
            entered=entered,
            waited=waited,
            is_exact=np.zeros(len(last), bool),
        )

    def sample(self, n_events: int, n_others: int) -> tuple[Array | slice, Self]:
        """Draw about so many rows, always the same, weighted to stand for all."""
        counts = np.bincount(self.event, minlength=2).clip(1)
        chances = np.minimum([n_others, n_events] / counts, 1)
        if chances.min() == 1:
            return slice(None), self
        chance = chances[self.event.astype(int)]
        rows = np.flatnonzero(np.random.default_rng(0).random(len(chance)) < chance)
        # The positions of the times serve as times.
        time = (self.waited + self.event)[rows]
        entry = self.entered[rows] if self.may_enter_late else None
        weights = self.weights[rows] * chances[1] / chance[rows]
        return rows, self.of(self.event[rows], time, entry, weights)

    def time_at_risk(self, increments: Array) -> Array:
        """Sum increments over the times that each row waited through."""
        total = np.append(0, np.cumsum(increments))
        return total[self.waited] - total[self.entered]

    def at_risk(self) -> Array:
        """Mark who is at risk at each time, (times, rows); for few times only."""
        positions = np.arange(len(self.times))[:, None]
        return (positions >= self.entered) & (positions < self.waited + self.event)

    def crude_increments(self) -> Array:
        """Give the increase of -log S at each time, over all rows; 0 if exhausted."""
        treated = self.sum_treated(self.weights)
        return self._increments(treated, self.sum_waiting(self.weights))

    def _increments(self, treated: Array, waiting: Array) -> Array:
        """Take Nelson and Aalen's step at exact times, else Kaplan and Meier's."""
        grouped = np.log1p(ratio(treated, waiting))
        return np.where(self.is_exact, ratio(treated, treated + waiting), grouped)

    def fit_baseline(self, periods: Array, relative: Callable[[int], Array]) -> Array:
        """Give the baseline's increments, given each period's relative hazards."""
        own_period = self.at_next_time(periods, beyond=-1)
        own = np.ones(len(own_period))
        waiting = np.empty(len(periods))
        for period in range(periods[-1] + 1):
            values = relative(period)
            within = periods == period
            own = np.where(own_period == period, values, own)
            waiting[within] = self.sum_waiting(self.weights * values)[within]
        return self.fit_increments(own, waiting)

    def own_hazards(
        self, increments: Array, periods: Array, relative: Callable[[int], Array]
    ) -> Array:
        """Give the hazard that each row waited through, and that up to its start.

        The second is infinite without a start, or for one that everybody made.
        """
        waited, following = np.zeros((2, len(self.waited)))
        for period in range(periods[-1] + 1):
            values = relative(period)
            within = increments * (periods == period)
            waited += values * self.time_at_risk(within)
            following += values * self.at_next_time(within)
        is_timed = self.event & (following > 0)
        return np.array([waited, np.where(is_timed, waited + following, np.inf)])

    def fit_increments(self, relative: Array, waiting: Array) -> Array:
        """Maximise the likelihood of the baseline, given relative hazards.

        `relative` is each subject's at their own treatment time, and `waiting` sums
        weight × relative hazard over those still waiting after each time.
        """
        when, weights = self.waited[self.event], self.weights[self.event]
        relative = relative[self.event]
        treated = np.bincount(when, weights)
        mean_relative = np.bincount(when, weights * relative) / treated
        increments = self._increments(treated * mean_relative, waiting) / mean_relative
        is_exact = self.is_exact[when]
        # The score is convex and decreasing in the increment, so Newton is safe.
        for _ in range(50):
            own = increments[when] * relative
            score, curvature = treatment_derivatives(own, is_exact)
            excess = np.bincount(when, weights * score) - increments * waiting
            slope = np.bincount(when, weights * curvature) + increments * waiting
            step = ratio(excess, slope) * (waiting > 0)
            increments *= 1 + step
            if np.abs(step).max() < 1e-5:  # the next step would be its square
                break
        return increments


def treatment_derivatives(increment: Array, is_exact: Array) -> tuple[Array, Array]:
    """Differentiate `log_chance_of_treatment` in log(increment): score, curvature."""
    clipped = increment.clip(1e-100, 500)  # against 0 / 0, and overflow
    score = clipped / np.expm1(clipped)
    curvature = np.maximum(score * (score + clipped - 1), 0)
    score = np.where(is_exact, 1 - increment, score)
    return score, np.where(is_exact, increment, curvature)


def log_chance_of_treatment(increment: Array, is_exact: Array) -> Array:
    """Return log(1 - exp(-increment)), or where exact, Poisson's log chance of one."""
    increment = np.maximum(increment, 1e-100)  # an underflow must not give log(0)
    chance = np.where(is_exact, increment, -np.expm1(-increment))
    return np.log(chance) - is_exact * increment
