"""Cohorts with a useless treatment, whose outcome is little but the confounder.

So the true change is 0, and a hazard that misses the confounder is far off.
"""

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor

from benchmarks.worlds import DAYS, N_DAYS, carried, days_since, first_time
from skincr import History, make_target

from ..helpers import fit


def target(rng, score, *, shape=1.0, whole_days=False, **options):
    """Start at the rate shape × exp(score), both by day; about half do."""
    score = np.broadcast_to(score, (len(score), N_DAYS))
    rate = shape * np.exp(score)
    start = first_time(rng, 0.7 * rate / np.median(rate.sum(axis=1)))
    outcome = score.mean(axis=1) + 0.1 * rng.normal(size=len(score))
    start = np.floor(start) if whole_days else start
    return make_target(
        np.where(start < N_DAYS, start, np.nan), outcome, horizon=N_DAYS, **options
    )


def table_of(name, values, seen):
    who, day = np.nonzero(seen & (DAYS > 0))
    return pd.DataFrame({"id": who, "day": day, name: values[who, day]})


def with_labs(n, driver, *, every=None, past=None, **options):
    """Give X, y and a history of labs, whose records the `driver` makes a score of."""
    rng = np.random.default_rng(0)
    shape = n, N_DAYS
    seen = (
        rng.random(shape) < 1 / 45
        if every is None
        else np.tile(DAYS % every == 0, (n, 1))
    )
    seen[:, 0] = True
    lab = carried(rng.normal(size=shape).round(2), seen)
    y = target(rng, driver(lab, seen), ids=np.arange(n), **options)
    history = History(table_of("lab", lab, seen), id="id", time="day", past=past)
    return pd.DataFrame({"lab": lab[:, 0]}), y, history


def with_admissions(n, past=None):
    """An admission's effect fades, and lab results reset the time since a visit."""
    rng = np.random.default_rng(0)
    seen, admitted = (
        rng.random((2, n, N_DAYS)) < np.array([1 / 30, 1 / 300])[:, None, None]
    )
    admitted[:, 0] = False
    y = target(rng, 2.5 * (days_since(admitted) < 60), ids=np.arange(n))
    labs = table_of("lab", rng.integers(9, size=seen.shape), seen)
    admissions = table_of("what", np.full(seen.shape, "admitted"), admitted)
    history = History.combine(
        History(labs, id="id", time="day", past=past),
        History(admissions, id="id", time="day", name="what", past=past),
    )
    return pd.DataFrame({"lab": np.zeros(n)}), y, history


def with_flags(n, seed=0):
    """Give 40 flags, and whether each subject has any of the first 12."""
    rng = np.random.default_rng(seed)
    has = rng.random((n, 40)) < 0.1
    X = pd.DataFrame(has.astype(int), columns=[f"dx{j}" for j in range(40)])
    return rng, X, has[:, :12].any(axis=1, keepdims=True)


def in_hospitals(n=3000, k=30):
    rng = np.random.default_rng(0)
    site = rng.integers(k, size=n)
    y = target(rng, 0.7 * rng.normal(size=(k, 1))[site], clusters=site)
    return pd.DataFrame({"x": rng.normal(size=n), "site": [f"H{s}" for s in site]}), y


def unaided(X, y, history=None, **params):
    """Fit with an outcome model that knows nothing."""
    return fit(X, y, DummyRegressor(), history=history, **{"cv": 2} | params)


def found_by(model):
    """List the features of each fold."""
    return [[feature.name for feature in fold.found] for fold in model._fit.folds]
