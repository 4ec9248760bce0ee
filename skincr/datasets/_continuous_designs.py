"""Designs with exits, dropout and a changing marker: their rates and true values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._utils.typing import Array, Table
from ._baseline_designs import HORIZON

Multiplier = Callable[[float], Array]  # theta at a time, (marker levels, subjects)


@dataclass(frozen=True)
class FollowUpDesign:
    """Rates at time t, for covariates x[j], the marker L and the treated flag A.

    Each rate is constant or monotone in time. Arguments broadcast.
    """

    n_covariates: ClassVar[int] = 5
    bounds: ClassVar[tuple[float, float]] = (-1, 1)
    first_marker: ClassVar[tuple[float, ...]] = (1.0,)  # the chance of each level
    has_event: ClassVar[bool] = True

    def start(self, t: Any, x: Array, L: Any) -> Any:
        """Give the rate of starting treatment."""
        raise NotImplementedError

    def dropout(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        """Give the rate of dropping out."""
        raise NotImplementedError

    def event(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        """Give the rate of the event."""
        return 0.0

    def competing(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        """Give the rate of the competing event."""
        return 0.0

    def moves(self, x: Array, L: Any, A: Any) -> tuple[Any, Any]:
        """Give the rates at which the marker goes up, and down."""
        return 0.0, 0.0

    def at_horizon(self, x: Array, L: Any, A: Any) -> Any:
        """Give the mean outcome of those who get there."""
        return 0.0

    def values(
        self, x: Array, theta: Multiplier, times: Array, *, event_free: bool = False
    ) -> Array:
        """Solve Kolmogorov's backward equation for the expected outcome in each state.

        `times` increase to the horizon in small steps, and theta is read between them.
        The shape is (times, A, L, subjects). With `event_free`, the outcome is the time
        still to come without either event.
        """
        A, L = np.indices((2, len(self.first_marker)))[..., None]
        up, down = self.moves(x, L, A)

        def slope(t: float, V: Array, multiplier: Array) -> Array:
            event = self.event(t, x, L, A)
            change = (1 if event_free else event) - (
                event + self.competing(t, x, L, A)
            ) * V
            if V.shape[1] > 1:
                change += up * (np.roll(V, -1, 1) - V) + down * (np.roll(V, 1, 1) - V)
            change[0] += multiplier * self.start(t, x, L[0]) * (V[1] - V[0])
            return change

        V = np.zeros((len(times), 2, L.shape[1], x.shape[1]))
        V[-1] += self.at_horizon(x, L, A)
        for k in reversed(range(len(times) - 1)):  # the classical Runge–Kutta step
            step, middle = times[k + 1] - times[k], (times[k + 1] + times[k]) / 2
            multiplier, later = theta(middle), V[k + 1]
            a = slope(times[k + 1], later, multiplier)
            b = slope(middle, later + step / 2 * a, multiplier)
            c = slope(middle, later + step / 2 * b, multiplier)
            d = slope(times[k], later + step * c, multiplier)
            V[k] = later + step / 6 * (a + 2 * b + 2 * c + d)
        return V

    def cumulative_hazard(self, t: Array, X: Table) -> Array:
        """Give that of starting, row by row, for a rate that is linear in time."""
        x = np.asarray(X, dtype=float).T
        return t * self.start(t / 2, x, self._marker(x))

    def mean_outcome(self, t: Array, X: Table, treated: Array) -> Array:
        """Give the value with no intervention; the last column is the time now."""
        x = np.asarray(X, dtype=float).T
        covariates, row = np.unique(x[: self.n_covariates], axis=1, return_inverse=True)
        V = self.values(covariates, lambda _: np.ones(1), np.linspace(0, HORIZON, 17))
        position = (16 * x[-1] / HORIZON).clip(0, 16 - 1e-9)
        below, state = position.astype(int), (treated * 1, self._marker(x), row.ravel())
        return V[below, *state] + position % 1 * (
            V[below + 1, *state] - V[below, *state]
        )

    def _marker(self, x: Array) -> Any:
        return x[self.n_covariates].astype(int) if len(self.first_marker) > 1 else 0


class _WaitingList(FollowUpDesign):
    benefit: ClassVar[float] = 0.4

    def start(self, t: Any, x: Array, L: Any) -> Any:
        return 0.8 * np.exp(0.7 * x[0] - 0.4 * x[1])

    def event(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        return 0.3 * np.exp(0.8 * x[0] + 0.5 * x[2]) * self.benefit**A

    def competing(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        return 0.1 * np.exp(0.5 * x[2])

    def dropout(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        return 0.25 * np.exp(0.8 * x[0]) * np.exp(-0.7 * A)


class _NoBenefit(_WaitingList):
    benefit = 1.0


class _FastTrack(_WaitingList):
    def start(self, t: Any, x: Array, L: Any) -> Any:
        return 2 * np.exp(x[0] - 0.4 * x[1])


class _Marker(FollowUpDesign):
    first_marker = (0.6, 0.3, 0.1)

    def start(self, t: Any, x: Array, L: Any) -> Any:
        return 0.25 * np.exp(L) * np.exp(0.4 * x[0])

    def event(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        return 0.06 * np.exp(1.1 * L) * np.exp(0.5 * x[0])

    def dropout(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        return 0.12 * np.exp(0.6 * L - 0.5 * A)

    def moves(self, x: Array, L: Any, A: Any) -> tuple[Any, Any]:
        return 0.8 * 0.3**A * (L < 2) * np.exp(0.4 * x[1]), 0.2 * 4.0**A * (L > 0)


class _Attrition(_Marker):
    has_event = False

    def event(self, t: Any, x: Array, L: Any, A: Any) -> Any:
        return 0.0

    def at_horizon(self, x: Array, L: Any, A: Any) -> Any:
        return 2 - L + 0.5 * x[0] + 0.5 * A


FOLLOW_UP_DESIGNS = {
    "waiting_list": _WaitingList(),
    "no_benefit": _NoBenefit(),
    "fast_track": _FastTrack(),
    "marker": _Marker(),
    "attrition": _Attrition(),
}
