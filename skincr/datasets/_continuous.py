"""Designs with exits, dropout and a changing marker: their cohorts and true values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._reading.history import History
from .._reading.target import make_event_target, make_target
from .._strategies.forms import ThetaFunction
from .._utils.settings import check_choice, check_count, draw_seed
from .._utils.typing import Array, Seed, Table
from ._adherence import ADHERENCE_DESIGNS, simulate_adherence
from ._baseline_designs import (
    HORIZON,
    NOISE,
    as_frame,
    read_rule,
    sobol_points,
    with_levels,
)
from ._clinic_designs import CLINIC_DESIGNS, simulate_clinic

Multiplier = Callable[[float], Array]  # theta at a time, (marker levels, subjects)
_START, _UP, _DOWN, _EVENT, _COMPETING, _DROPOUT, _NOTHING = range(7)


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
            leaving = event + self.competing(t, x, L, A)
            change = (1 if event_free else event) - leaving * V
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
        below = position.astype(int)
        before, after = V[[below, below + 1], treated * 1, self._marker(x), row.ravel()]
        return before + position % 1 * (after - before)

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


def make_follow_up(
    n_samples: int = 1000, *, design: str = "waiting_list", random_state: Seed = None
) -> tuple[pd.DataFrame, Array, History | None]:
    """Simulate a cohort with deaths, dropout or a changing marker, and known effects.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of subjects.
    design : str, default="waiting_list"
        With a horizon of 2: "waiting_list" (an event, a competing event and dropout),
        "no_benefit" (the same, with a treatment that does nothing), "fast_track" (the
        same, but few wait long), "marker" (people start because a marker got worse,
        and treatment improves it) or "attrition" (the same marker, with dropout and
        an outcome at the horizon).

        Health records, with a horizon of 730 days: "clinic" (people come in when they
        are worse, are measured, and start at that visit or soon after),
        "clinic_no_benefit" (treatment does nothing), "last_contact" (dropout is dated
        at the last visit) or "next_day" (starts come the day after a visit).

        Health records with stops and restarts in `y`: "adherence" (those who are worse
        stop sooner, most of all early in a course and at visits),
        "adherence_no_benefit" (treatment does nothing) or "refills" (stops come only on
        days 60, 90, 120, ... of a course). "two_drugs" has a choice too: "B" works
        better than "A", goes to those who are worse, and is stopped sooner.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    X : data frame
        The covariates ``x0`` to ``x4``, and ``marker`` where there is one. Health
        records have ``x0``, ``x1`` and ``lab``.
    y : ndarray of shape (n_samples,)
        The target.
    history : History or None
        The marker at baseline and at every change, or the lab value at every visit.
        Each is 0, 1 or 2.

    Examples
    --------
    >>> from skincr.datasets import make_follow_up
    >>> X, y, history = make_follow_up(200, design="marker", random_state=0)
    >>> list(X.columns)
    ['x0', 'x1', 'x2', 'x3', 'x4', 'marker']
    """
    check_choice(
        design, "design", (*FOLLOW_UP_DESIGNS, *CLINIC_DESIGNS, *ADHERENCE_DESIGNS)
    )
    n = check_count(n_samples, "n_samples", 1)
    rng = np.random.default_rng(draw_seed(random_state))
    visits: pd.DataFrame | None
    if design in CLINIC_DESIGNS:
        X, y, visits = simulate_clinic(CLINIC_DESIGNS[design], n, rng)
    elif design in ADHERENCE_DESIGNS:
        X, y, visits = simulate_adherence(ADHERENCE_DESIGNS[design], n, rng)
    else:
        X, y, visits = simulate(FOLLOW_UP_DESIGNS[design], n, rng)
    return X, y, None if visits is None else History(visits, id="id", time="time")


def simulate(
    law: FollowUpDesign, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, Array, pd.DataFrame | None]:
    """Give X, y and any table of the marker's changes, by thinning a faster process."""
    X = rng.uniform(*law.bounds, size=(n, law.n_covariates))
    first = rng.choice(len(law.first_marker), n, p=law.first_marker)
    L = first.copy()
    now = np.zeros(n)
    start = np.full(n, np.inf)
    ending = np.full(n, _NOTHING)
    active = np.arange(n)
    visits = [(active, np.zeros(n), first)]
    while len(active):
        rates = partial(_rates, law, X[active].T, L[active], start[active] < np.inf)
        bound = np.maximum(rates(0), rates(HORIZON)).sum(axis=0)
        time = np.minimum(now[active] + rng.exponential(1 / bound), HORIZON)
        now[active] = time
        kind = (np.cumsum(rates(time), axis=0) < rng.uniform(0, bound)).sum(axis=0)
        kind[time == HORIZON] = _NOTHING
        start[active[kind == _START]] = time[kind == _START]
        L[active] += (kind == _UP) * 1 - (kind == _DOWN)
        moved = active[(kind == _UP) | (kind == _DOWN)]
        visits.append((moved, now[moved], L[moved]))
        ends = np.isin(kind, (_EVENT, _COMPETING, _DROPOUT))
        ending[active[ends]] = kind[ends]
        active = active[~ends & (time < HORIZON)]

    has_marker = len(law.first_marker) > 1
    treated = np.isfinite(start)
    shared = {
        "horizon": HORIZON,
        "treated": treated,
        "ids": np.arange(n) if has_marker else None,
    }
    if law.has_event:
        y = make_event_target(
            start, now, ending == _EVENT, competing=ending == _COMPETING, **shared
        )
    else:
        outcome = rng.normal(law.at_horizon(X.T, L, treated), NOISE)
        outcome[ending == _DROPOUT] = np.nan
        y = make_target(start, outcome, end_time=now, **shared)
    if not has_marker:
        return as_frame(X), y, None
    columns = map(np.concatenate, zip(*visits, strict=True))
    table = pd.DataFrame(dict(zip(["id", "time", "marker"], columns, strict=True)))
    return as_frame(X).assign(marker=first), y, table.sort_values(["id", "time"])


def true_mean(
    law: FollowUpDesign,
    theta: float | ThetaFunction,
    until: float = HORIZON,
    *,
    event_free: bool = False,
) -> float:
    """Average the value at baseline over the covariates, on a Sobol net."""
    n_levels = len(law.first_marker)
    points = sobol_points(law.n_covariates, law.bounds, 12)
    table = with_levels(points, "marker", n_levels)
    multiplier = partial(read_rule, theta, table=table, n_levels=n_levels)
    # Finer for a function, which may jump in time, and for a fast process.
    n_steps = 200 if callable(theta) else int(np.clip(10 * theta, 20, 2000))
    times = np.linspace(0, until, n_steps + 1)
    V = law.values(points.T, multiplier, times, event_free=event_free)
    return float(law.first_marker @ V[0, 0].mean(axis=1))


def _rates(law: FollowUpDesign, x: Array, L: Array, treated: Array, t: Any) -> Array:
    A = treated.astype(int)
    starting = law.start(t, x, L) * (1 - A)
    leaving = (rate(t, x, L, A) for rate in (law.event, law.competing, law.dropout))
    return np.array(np.broadcast_arrays(starting, *law.moves(x, L, A), *leaving))
