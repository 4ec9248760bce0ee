"""A design of `records.py`, in which people start only at irregular visits.

The `marker` design, but the marker is seen only at visits, which come at random. At
each, someone still waiting starts with a chance p that rises with it. Theta is taken to
turn p into 1 - (1 - p)^theta, as it does for scheduled visits.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skincr import History
from skincr.datasets._continuous import FOLLOW_UP_DESIGNS, simulate, true_mean

from . import paired

Marker = type(FOLLOW_UP_DESIGNS["marker"])


@dataclass(frozen=True)
class AtVisits(Marker):
    """Visits come at `rate`, and the chance of starting at one is under `theta`."""

    rate: float
    theta: float = 1

    def start(self, t, x, L):
        """Give the rate of visits at which treatment starts."""
        return self.rate * -np.expm1(-self.theta * super().start(t, x, L) / self.rate)

    def dropout(self, t, x, L, A):
        """Give a rate that does not depend on what is unseen between visits."""
        return 0.15 * np.exp(-0.5 * A)


def _simulate(law: AtVisits, n: int, seed: int):
    rng = np.random.default_rng(seed)
    X, y, changes = simulate(law, n, rng)
    ids = np.repeat(np.arange(n), rng.poisson(2 * law.rate, n))
    starts = pd.DataFrame(y).query("treated")[["id", "time"]].assign(starts=True)
    visits = pd.DataFrame(
        {"id": ids, "time": rng.uniform(0, 2, len(ids)), "starts": False}
    )
    visits = pd.concat([visits, starts]).sort_values("time")
    visits = pd.merge_asof(visits, changes.sort_values("time"), on="time", by="id")
    who, time, marker = (visits[name].to_numpy() for name in ("id", "time", "marker"))
    # Before the start, only those visits remain at which nothing started.
    chance = law.start(time, X.to_numpy()[who].T, marker) / law.rate
    would_start = (time < y["time"][who]) & (rng.random(len(time)) < chance)
    kept = visits["starts"] | (~would_start & (time <= y["end_time"][who]))
    return X, y, visits[kept].sort_values(["id", "time"])


def draw(law: AtVisits, n: int, seed: int):
    """Give X, y and the history."""
    X, y, visits = _simulate(law, n, seed)
    return X, y, History(visits.drop(columns="starts"), id="id", time="time")


def paired_changes(law: AtVisits, n: int, seed: int, thetas: list[float]) -> np.ndarray:
    X, y, visits = _simulate(law, n, seed)
    baseline = pd.DataFrame({"id": range(n), "time": 0.0, "marker": X["marker"]})
    visits = pd.concat([baseline.assign(starts=False), visits]).sort_values(
        ["id", "time"]
    )
    who, t, L, starts = (
        visits[k].to_numpy() for k in ("id", "time", "marker", "starts")
    )
    x, is_last = X.to_numpy()[who].T, np.roll(t, -1) == 0
    A = y["treated"][who] & (y["time"][who] <= t)
    hazard = Marker.start(law, t, x, L) / law.rate * (t > 0)
    length = np.where(is_last, y["end_time"][who], np.roll(t, -1)) - t
    staying = np.exp(law.dropout(t, x, L, A) * length)
    staying *= ~(is_last & np.isnan(y["outcome"])[who])
    guess = -np.expm1(-(2 - t) * law.event(t, x, 0.4 + 0.6 * L, A))
    steps = paired.by_visit(who, (guess, hazard * ~A, hazard * starts, staying))
    return paired.changes(steps, y, thetas)


def truth(law: AtVisits, theta: list[float]) -> np.ndarray:
    return np.array([true_mean(replace(law, theta=value), 1) for value in theta])
