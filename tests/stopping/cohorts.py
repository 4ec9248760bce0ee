"""A cohort with constant rates, in which x drives every transition and the event."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import expm

from skincr import make_event_target

HORIZON = 2.0


def rates(x):
    """Give those of the start, stop and restart, and of the event off and on."""
    dying = 0.1 * 5.0**x
    return 1.5 * 0.5**x, 0.3 * 4.0**x, 0.9 * 0.4**x, dying, 0.3 * dying


def columns(n, seed=0, *, trial=False):
    """Give x, and the arguments of a target. Dropout is likelier off treatment."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n)
    *moving, off, on = rates(x)
    spells = rng.exponential(size=(3, n)) / moving
    spells[0] *= not trial
    changes = np.cumsum(spells, axis=0)

    def first_time(off, on):
        needed = np.array([off, on, off, on]).reshape(4, -1) * np.ones(n)
        times = np.vstack([np.zeros(n), changes]) + rng.exponential(1 / needed)
        return np.where(times < [*changes, np.full(n, np.inf)], times, np.inf).min(0)

    event, lost = first_time(off, on), first_time(0.25, 0.05)
    end = np.minimum(event, lost)
    return pd.DataFrame({"x": x}), {
        "treatment_time": np.where(changes[0] < end, changes[0], np.nan),
        "end_time": end,
        "event": event < lost,
        "stop_time": changes[1],
        "restart_time": changes[2],
    }


@cache
def sample(n, seed=0, *, trial=False):
    X, given = columns(n, seed, trial=trial)
    return X, make_event_target(**given, horizon=HORIZON)


def law(x, start=1, stop=1, restart=1, time=HORIZON):
    """Give the chances of passing between the four states and the event."""
    *moving, off, on = rates(x)
    generator = np.diag([*np.multiply(moving, [start, stop, restart]), 0], 1)
    generator[:4, 4] = off, on, off, on
    return expm((generator - np.diag(generator.sum(axis=1))) * time)


def true_share(state, *theta, trial=False, **more):
    """Give the share in a state, of which the event is number 4."""
    return np.mean([law(x, *theta, **more)[int(trial), state] for x in (0, 1)])
