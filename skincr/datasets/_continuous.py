"""Samples from the designs with follow-up, and their true effects."""

import numpy as np
import pandas as pd

from .._reading.history import History
from .._reading.target import make_event_target, make_target
from .._strategies.forms import ThetaFunction
from .._utils.settings import check_choice, check_count, draw_seed
from .._utils.typing import Array, Seed
from ._baseline_designs import HORIZON, NOISE, as_frame, sobol_points
from ._clinic_designs import CLINIC_DESIGNS, simulate_clinic
from ._continuous_designs import FOLLOW_UP_DESIGNS, FollowUpDesign

_START, _UP, _DOWN, _EVENT, _COMPETING, _DROPOUT, _NOTHING = range(7)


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
    check_choice(design, "design", (*FOLLOW_UP_DESIGNS, *CLINIC_DESIGNS))
    n = check_count(n_samples, "n_samples", 1)
    rng = np.random.default_rng(draw_seed(random_state))
    visits: pd.DataFrame | None
    if design in CLINIC_DESIGNS:
        X, y, visits = simulate_clinic(CLINIC_DESIGNS[design], n, rng)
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
    active, visits = np.arange(n), [(np.arange(n), np.zeros(n), first)]
    while len(active):
        state = X[active].T, L[active], np.isfinite(start[active]) * 1
        bound = np.maximum(_rates(law, 0, *state), _rates(law, HORIZON, *state)).sum(
            axis=0
        )
        time = now[active] = np.minimum(
            now[active] + rng.exponential(1 / bound), HORIZON
        )
        steps = np.cumsum(_rates(law, time, *state), axis=0)
        kind = np.where(
            time < HORIZON, (steps < rng.uniform(0, bound)).sum(axis=0), _NOTHING
        )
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
        y = make_target(
            start, np.where(ending == _DROPOUT, np.nan, outcome), end_time=now, **shared
        )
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
    n_points, n_levels = 2**12, len(law.first_marker)
    x = sobol_points(law.n_covariates, law.bounds, 12).T
    table = as_frame(np.tile(x.T, (n_levels, 1)))
    if n_levels > 1:
        table["marker"] = np.repeat(np.arange(n_levels), n_points)

    def multiplier(t: float) -> Array:
        if not callable(theta):
            return np.array(theta)
        return theta(np.full(len(table), t), table).reshape(n_levels, -1)

    # Finer for a function, which may jump in time, and for a fast process.
    n_steps = 200 if callable(theta) else int(np.clip(10 * theta, 20, 2000))
    V = law.values(
        x, multiplier, np.linspace(0, until, n_steps + 1), event_free=event_free
    )
    return float(law.first_marker @ V[0, 0].mean(axis=1))


def _rates(
    law: FollowUpDesign, t: Array | float, x: Array, L: Array, A: Array
) -> Array:
    leaving = (rate(t, x, L, A) for rate in (law.event, law.competing, law.dropout))
    return np.array(
        np.broadcast_arrays(law.start(t, x, L) * (1 - A), *law.moves(x, L, A), *leaving)
    )
