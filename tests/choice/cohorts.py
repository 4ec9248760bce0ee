"""Cohorts in which the choice is strongly confounded, and every truth is known."""

import numpy as np
import pandas as pd

from skincr import make_event_target, make_target

from .. import helpers

EFFECTS = {"A": 0.0, "B": 1.0, "C": -1.0}


def b_if_positive(t, X):
    return np.where(X["x"] > 0, "B", None)


def draw_labels(rng, *scores):
    """Draw from a multinomial logit, in which "A" has the score 0."""
    every = np.array([0 * scores[0], *scores])
    return np.array([*EFFECTS])[(every + rng.gumbel(size=every.shape)).argmax(axis=0)]


def target(rng, drug, score, **more):
    """Start everybody at time 0. The true mean under a drug is its effect."""
    effect = pd.Series(drug).map(EFFECTS).to_numpy()
    outcome = rng.normal(effect + score - np.mean(score), 0.5)
    return make_target(0, outcome, choice=drug, horizon=1, **more)


def covariates(n):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n), "z": rng.uniform(-1, 1, n)})
    return rng, X


def new_users(n):
    rng, X = covariates(n)
    return X, target(rng, draw_labels(rng, 2 * X["x"]), 2 * X["x"])


def later_starts(n, score=lambda X, start: 2 * X["x"]):
    """Give X and a table of people who wait for a drug, and may have an event."""
    rng, X = covariates(n)
    X["year"] = rng.uniform(2010, 2020, n)
    start, end = rng.exponential(1, n), rng.exponential(4 * np.exp(-X["x"]))
    table = pd.DataFrame({"start": start, "end": end, "died": True})
    table["drug"] = draw_labels(rng, score(X, start))
    table.loc[start > end, ["start", "drug"]] = np.nan
    return X, table


def event_target(table, **more):
    more = {"choice": table["drug"], "horizon": 2} | more
    return make_event_target(table["start"], table["end"], table["died"], **more)


def fit(X, y, **params):
    """Fit a strategy for each label, in two folds."""
    return helpers.fit(X, y, **{"theta": None, "cv": 2} | params)
