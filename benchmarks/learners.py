"""Whether wrong models warn, stacks keep up, and clusters that act as one are safe."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree

from skincr import IncrementalEffectEstimator, make_target
from skincr.datasets import make_cohort, oracle_models, true_effect
from skincr.learners import (
    KaplanMeierHazard,
    ProportionalHazard,
    SplineHazard,
    StackedHazard,
)

from . import cells, study
from .unseen import CURVED

THETA = [0.5, 2]
SIMPLE = {
    "proportional": ProportionalHazard(),
    "Cox": CoxPHSurvivalAnalysis(),
    "Kaplan-Meier": KaplanMeierHazard(),
}


def draw(design: str, n: int, seed: int):
    """Give X, y and the true models."""
    if law := CURVED.get(design):
        return *law.draw(n, seed), law.oracle()
    return *make_cohort(n, design=design, random_state=seed), oracle_models(design)


def fit(X, y, seed: int, *learners, cv: int = 5):
    """Give the curve, and the texts of the warnings."""
    model = IncrementalEffectEstimator(*learners, theta=THETA, cv=cv, random_state=seed)
    with study.reliability_warnings() as caught:
        model.fit(X, y)
    return model.effect_curve_, " ".join(str(warning.message) for warning in caught)


def wrong_sample(design: str, n: int, seed: int) -> study.Record:
    X, y, true_models = draw(design, n, seed)
    oracle = fit(X, y, seed, *true_models, cv=1)[0]
    far, warns = [], []
    for model in SIMPLE.values():
        curve, text = fit(X, y, seed, None, model)
        pairs = (curve, oracle), (curve.contrast(), oracle.contrast())
        far.append(
            any(
                (abs(a.estimate - b.estimate) > 3 * a.std_error).any() for a, b in pairs
            )
        )
        warns.append("underfits" in text)
    return {"far": far, "warns": warns}


def wrong_models(run: study.Run) -> tuple[str, str]:
    """Count the warnings among fits with a result far from the oracle's."""
    plans = [
        (d, n, 20) for d in ("nonlinear", "ineligible", *CURVED) for n in (1000, 3000)
    ]
    found = [
        run.simulate(f"wrong {design} {n}", partial(wrong_sample, design, n), count)
        for design, n, count in [*plans, ("crossing", 30_000, 5)]
    ]
    far, warns = (np.vstack([own[k] for own in found]) for k in ("far", "warns"))
    return (
        "Proportional, Cox and Kaplan–Meier hazards on designs that they do not fit",
        f"Of {far.size} fits, {far.sum()} are over 3 standard errors from the oracle, "
        f"and {(far & warns).sum()} of those warn",
    )


def right_sample(design: str, n: int, names: list[str], seed: int) -> study.Record:
    X, y, true_models = draw(design, n, seed)
    models = SIMPLE | {"true": true_models[1]}
    return {
        name: bool(fit(X, y, seed, LinearRegression(), models[name])[1])
        for name in names
    }


def right_models(run: study.Run) -> tuple[str, str]:
    linear, warns = ["proportional", "Cox", "true"], []
    for design, n, names, count in [
        ("linear", 1000, linear, 100),
        ("periods", 1000, linear, 100),
        ("nonlinear", 1000, ["true"], 100),
        ("linear", 100_000, ["proportional", "true"], 5),
        ("periods", 100_000, ["proportional", "true"], 5),
    ]:
        sample = partial(right_sample, design, n, names)
        warns.extend(
            np.hstack([*run.simulate(f"right {design} {n}", sample, count).values()])
        )
    check = "Right hazard models, at n = 1,000 and 100,000"
    return check, f"Of {len(warns)} fits, {sum(warns)} warn"


def adopting_together(seed: int, n_clusters: int = 50, size: int = 30):
    """Give X and y for clusters that share z and a start, then for a row of each."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n_clusters)
    wait = rng.exponential(np.exp(-0.7 * z) / 0.6)
    cluster = np.repeat(np.arange(n_clusters), size)
    outcome = rng.normal((1 + z + np.minimum(wait, 2))[cluster], 0.5)
    y = make_target(wait[cluster], outcome, horizon=2, clusters=cluster)
    return (z[cluster, None], y), (z[:, None], y[::size])


def together_sample(seed: int) -> study.Record:
    everyone, one_each = (
        fit(*data, seed)[0].estimate - [2.451, 1.785]
        for data in adopting_together(seed)
    )
    return {"everyone": everyone, "one each": one_each}


def copies_sample(seed: int) -> study.Record:
    X, y = make_cohort(500, design="nonlinear", random_state=seed)
    once, copied = (
        fit(X[rows], pd.DataFrame(y[rows]).assign(cluster=rows), seed)[0]
        for rows in (np.arange(500), np.repeat(np.arange(500), 5))
    )
    shift = (copied.estimate - once.estimate) / once.std_error
    return {
        "shift": abs(shift).max(),
        "change": abs(copied.std_error / once.std_error - 1).max(),
    }


def largest_ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    return f"At most {cells.largest_ratio(ours, theirs)}, in {len(ours)} samples"


def clusters(run: study.Run) -> tuple[str, str]:
    errors = run.simulate("together", together_sample, 500).values()
    check = "50 clusters that each adopt together: RMSE over that with one row of each"
    return check, largest_ratio(*errors)


def copies(run: study.Run) -> tuple[str, str]:
    shift, change = run.simulate("copies", copies_sample, 50).values()
    return (
        "Five copies of each row in its cluster",
        f"Move the estimate by at most {shift.max():.2f} standard errors, and those by "
        f"{change.max():.0%}, in {len(shift)} samples",
    )


def stack_sample(design: str, seed: int) -> study.Record:
    X, y, _ = draw(design, 1000, seed)
    members = {
        "tree": SurvivalTree(),
        "Cox": CoxPHSurvivalAnalysis(),
        "default": SplineHazard(),
    }
    models = members | {"stack": StackedHazard(list(members.items()))}
    return {
        name: fit(X, y, seed, None, model)[0].estimate for name, model in models.items()
    }


def stacks(design: str, run: study.Run) -> tuple[str, str]:
    found = run.simulate(f"stack {design}", partial(stack_sample, design), 30)
    errors = {
        k: values - true_effect(THETA, design=design) for k, values in found.items()
    }
    stack = errors.pop("stack")
    best = min(errors.values(), key=lambda own: study.rmse(own).sum())
    check = (
        f"A stack of a tree, Cox and the default on `{design}`: RMSE over the best's"
    )
    return check, largest_ratio(stack, best)


def wide_sample(seed: int) -> study.Record:
    X, y, true_models = draw("nonlinear", 5000, seed)
    wide = np.hstack([X, np.random.default_rng([seed, 1]).normal(size=(5000, 300))])
    return {
        "ours": fit(wide, y, seed)[0].estimate,
        "oracle": fit(X, y, seed, *true_models, cv=1)[0].estimate,
    }


def irrelevant_columns(run: study.Run) -> tuple[str, str]:
    truth = true_effect(THETA, design="nonlinear")
    errors = (own - truth for own in run.simulate("wide", wide_sample, 30).values())
    check = "300 irrelevant columns in `nonlinear`, n = 5,000: RMSE over the oracle's"
    return check, largest_ratio(*errors)


def checks(run: study.Run) -> study.Rows:
    stacked = [partial(stacks, own) for own in ("linear", "nonlinear", "ineligible")]
    every = wrong_models, right_models, *stacked, irrelevant_columns, clusters, copies
    return [dict(zip(("Check", "Result"), own(run), strict=True)) for own in every]
