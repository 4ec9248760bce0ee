"""Learn which times a survival model takes, by fitting it on a few made-up rows."""

import warnings
from enum import IntEnum

import numpy as np

from .._learners._risk_sets import make_survival_target
from .._utils._composites import iter_parts, seeded_clone
from .._utils._typing import Array, Learner


class Times(IntEnum):
    """What a model needs of its times. Each need includes those before it."""

    ANY = 0
    POSITIVE = 1  # and untied with censoring, as for a model of log time
    ABOVE_ONE = 2  # it takes the log of a time for a time


def times_needed(model: Learner) -> Times | None:
    """Give the least need at which a model works; None if it works at none."""
    rng = np.random.default_rng(0)
    X, event = rng.normal(size=(40, 2)), np.arange(40) % 3 > 0
    # Starts at time 0, and starts tied with censoring up to the last time.
    time = rng.permutation(40) // 8 / 8
    for need in Times:
        y, _ = make_room(need, make_survival_target(event, time), np.unique(time))
        with warnings.catch_warnings(), np.errstate(divide="raise"):
            warnings.simplefilter("ignore")
            try:
                trial = seeded_clone(model, 0)
                trial.fit(X.copy(), y)
                if np.isfinite(trial.predict(X)).all():
                    return need
            except Exception:  # libraries refuse with errors of every kind
                continue
    return None


def times_needed_inside(model: Learner) -> Times:
    """Give the greatest need among the innermost predictors of a model."""
    predictors = [part for part in iter_parts(model) if hasattr(part, "predict")]
    innermost = [
        part
        for part in predictors
        if sum(hasattr(inner, "predict") for inner in iter_parts(part)) == 1
    ]
    return max(filter(None, map(times_needed, innermost)), default=Times.ANY)


def make_room(need: Times, y: Array, right_edges: Array) -> tuple[Array, Array]:
    """Move the times of a survival target, and the edges with them, to meet a need."""
    if need is Times.ANY:
        return y, right_edges
    y = y.copy()
    shift = 0.0 if y["time"].min() > 0 else right_edges[right_edges > 0][0] / 2
    time = np.where(y["event"], y["time"], y["time"] * (1 + 1e-6)) + shift
    unit = min(time.min() / 2, 1) if need is Times.ABOVE_ONE else 1
    y["time"] = time / unit
    if "entry" in (y.dtype.names or ()):
        y["entry"] = (y["entry"] > 0) * (y["entry"] + shift) / unit
    return y, (right_edges + shift) / unit
