"""Influence values of varied fits, to hold a change of structure to the same numbers.

`python -m tests.release.influence` compares them with those that commit 7d143c2 gave,
and with `--record` writes the file. It is no test, since a better default may move
them.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import (
    History,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    StartWithin,
    make_event_target,
)
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import ClassifierHazard, ProportionalHazard

from .program_0_2 import panel, register

FILE = Path(__file__).with_name("0.3.0.influence.npz")
TOLERANCE = 1e-10


def later_faster(day):
    return lambda t, X: np.where(t < day, 0.6, 1.5 + X["x0"].to_numpy())


def after_a_visit(t, X):
    return np.where(X["time_since_visit"] < 10, 2, 0.7)


def simulated(design, n):
    X, y, history = make_follow_up(n, design=design, random_state=1)
    return X, y, {"history": history}


def rounded(ties):
    """Give a cohort with visits, in which starts, exits and dropouts often tie."""
    rng, n = np.random.default_rng(2), 500
    x = rng.normal(size=n)
    start = np.floor(rng.exponential(6 * np.exp(-0.5 * x)))
    death, lost = np.floor(rng.exponential([[15], [12]], (2, n)))
    end = np.minimum(death, lost)
    y = make_event_target(
        np.where(start <= end, start, np.nan),
        end,
        death <= lost,
        horizon=8,
        ties=ties,
        ids=np.arange(n),
    )
    who, time = np.nonzero(rng.random((n, 8)) < 0.3)
    visits = pd.DataFrame({"id": who, "t": time + 1, "lab": rng.normal(size=len(who))})
    return (
        pd.DataFrame({"x0": np.tanh(x)}),
        y,
        {"history": History(visits, id="id", time="t")},
    )


def fits():
    """Yield a name, an estimator, and the arguments of its fit."""

    def aipw(*learners, theta, **settings):
        settings = {"cv": 2, "random_state": 0} | settings
        theta = dict(enumerate(theta))
        return IncrementalEffectEstimator(*learners, theta=theta, **settings)

    X, y = make_cohort(400, design="crossing", as_frame=True, random_state=1)
    arms = [0.3, 2, later_faster(0.7), StartWithin(1)]
    yield "paper", aipw(theta=arms, weight_cap=3), X, y, {}
    clustered = pd.DataFrame(y).assign(cluster=np.arange(400) % 40)
    own = LinearRegression(), CoxPHSurvivalAnalysis()
    weights = {"sample_weight": np.arange(400) % 4}
    yield "clusters", aipw(*own, theta=arms, n_repeats=2), X, clustered, weights
    yield "waiting list", aipw(theta=arms), *simulated("waiting_list", 400)
    yield "Cox", aipw(*own, theta=[0, 2], weight_cap=4), *simulated("fast_track", 400)
    worst = StartWithin(0.5, when=lambda t, X: X["marker"] == 2, before=1)
    yield "marker", aipw(theta=[*arms, worst]), *simulated("marker", 400)
    forest = RandomForestRegressor(10, min_samples_leaf=20)
    model = aipw(forest, ClassifierHazard(LogisticRegression()), theta=[0.5, 2])
    yield "attrition", model, *simulated("attrition", 400)
    in_days = [0.5, 2, later_faster(100), StartWithin(90, catch_up=30)]
    for design in ("clinic", "last_contact", "next_day"):
        yield design, aipw(theta=in_days), *simulated(design, 600)
    X, y, _ = simulated("clinic", 400)
    rng = np.random.default_rng(3)
    rows = rng.integers(400, size=1200)
    labs = {"id": y["id"][rows], "day": rng.permutation(1200) / 4 + 1, "hb": rows % 5}
    history = History(pd.DataFrame(labs), id="id", time="day", past=True)
    yield "past", aipw(theta=[after_a_visit, 2]), X, y, {"history": history}
    X, y, history = panel(400)
    monthly = [0.5, 2, StartWithin(3, catch_up=0), StartWithin(4, after=2)]
    yield "panel", aipw(theta=monthly), X, y, {"history": history}
    yield "dates", aipw(theta=[0.5, StartWithin(180)], cv=3), *register(400), {}
    for ties in ("rounded", "treatment_first", "exit_first"):
        yield ties, aipw(theta=[0.5, later_faster(3), StartWithin(3)]), *rounded(ties)
    for name, data in {
        "IPW": (*make_cohort(300, as_frame=True, random_state=1), {}),
        "IPW with follow-up": simulated("marker", 300),
    }.items():
        settings = {"n_bootstrap": 4, "weight_cap": 4, "random_state": 0}
        theta = dict(enumerate(arms))
        model = IncrementalIPWEstimator(ProportionalHazard(), theta=theta, **settings)
        yield name, model, *data


def results(model, X, y, arguments):
    model.fit(X, y, **arguments)
    yield "curve", model.effect_curve_.to_frame()
    yield "diagnostics", model.diagnostics().fillna(0)
    yield "balance", model.balance(at="start").fillna(0)
    if isinstance(model, IncrementalIPWEstimator):
        return
    yield "influence", model.influence_values_
    yield "scores", [*model.nuisance_scores_.values(), model.score(X, y, **arguments)]
    yield "predictions", model.predict(X[:5])
    yield "uptake", model.uptake_over_time(times=[model.horizon_ / 2]).to_frame()
    yield "moved", model.sensitivity([0.5, 3]).to_frame()
    yield "function", model.sensitivity(lambda t, X: 0.5 + (t > 1)).to_frame()
    if "competing" in pd.DataFrame(y):
        yield "risks", model.risk_curves(times=[model.horizon_ / 3]).to_frame()
        yield "restricted mean", model.restricted_mean().to_frame()


def main():
    warnings.simplefilter("ignore")
    found = {
        f"{name}: {part}": np.asarray(values, float)
        for name, *fit in fits()
        for part, values in results(*fit)
    }
    if "--record" in sys.argv:
        np.savez_compressed(FILE, **found)
        return
    recorded = np.load(FILE)
    errors = {k: np.abs(found[k] - recorded[k]).max(initial=0) for k in recorded}
    for name, error in errors.items():
        if not error <= TOLERANCE:
            print(f"{name} differs by {error:.2g}")
    print(f"{len(errors)} results differ by at most {max(errors.values()):.2g}.")
    sys.exit(not all(error <= TOLERANCE for error in errors.values()))


if __name__ == "__main__":
    main()
