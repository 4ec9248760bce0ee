"""Whether wrong models warn, stacks keep up, and clusters that act as one are safe."""

import argparse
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

from . import study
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


def wrong_models(options: argparse.Namespace) -> None:
    """Count the warnings among fits with a result far from the oracle's."""
    cells = [(d, n) for d in ("nonlinear", "ineligible", *CURVED) for n in (1000, 3000)]
    for design, n in [*cells, ("crossing", 30_000)]:
        few = share_of_samples(options, 0.04 if n < 10_000 else 0.01)
        results = study.simulate(
            f"wrong {design} {n}", partial(wrong_sample, design, n), few
        )
        far, warns = results["far"], results["warns"]
        print(
            f"{design}, n = {n:,}: {(far & warns).sum()} of {far.sum()} far fits "
            f"warn, of {far.size}",
            flush=True,
        )


def right_sample(design: str, n: int, names: list[str], seed: int) -> study.Record:
    X, y, true_models = draw(design, n, seed)
    models = SIMPLE | {"true": true_models[1]}
    return {
        name: bool(fit(X, y, seed, LinearRegression(), models[name])[1])
        for name in names
    }


def right_models(options: argparse.Namespace) -> None:
    linear = ["proportional", "Cox", "true"]
    for design, n, names, share in [
        ("linear", 1000, linear, 0.4),
        ("periods", 1000, linear, 0.4),
        ("nonlinear", 1000, ["true"], 0.4),
        ("linear", 100_000, ["proportional", "true"], 0.02),
        ("periods", 100_000, ["proportional", "true"], 0.02),
    ]:
        sample = partial(right_sample, design, n, names)
        results = study.simulate(
            f"right {design} {n}", sample, share_of_samples(options, share)
        )
        counts = {
            name: f"{warns.sum()} of {len(warns)}" for name, warns in results.items()
        }
        print(f"{design}, n = {n:,}, fits that warn: {counts}", flush=True)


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


def clusters(options: argparse.Namespace) -> None:
    errors = study.simulate("together", together_sample, options)
    ratio = study.rmse(errors["everyone"]) / study.rmse(errors["one each"])
    worst = {name: abs(values).max().round(2) for name, values in errors.items()}
    print(f"Adopting together: RMSE ratio {ratio.round(2)}, largest errors {worst}")
    for name, values in study.simulate(
        "copies", copies_sample, share_of_samples(options, 0.1)
    ).items():
        print(
            f"Five copies, {name}: median {np.median(values):.3f}, largest "
            f"{values.max():.3f}"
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


def stacks(options: argparse.Namespace) -> None:
    for design in ("linear", "nonlinear", "ineligible"):
        results = study.simulate(
            f"stack {design}",
            partial(stack_sample, design),
            share_of_samples(options, 0.1),
        )
        truth = true_effect(THETA, design=design)
        errors = {name: study.rmse(values - truth) for name, values in results.items()}
        ratio = errors.pop("stack") / np.min(list(errors.values()), axis=0)
        print(
            f"{design}: the stack's RMSE over its best member's {ratio.round(3)}",
            flush=True,
        )


def wide_sample(seed: int) -> study.Record:
    X, y, true_models = draw("nonlinear", 5000, seed)
    wide = np.hstack([X, np.random.default_rng([seed, 1]).normal(size=(5000, 300))])
    return {
        "ours": fit(wide, y, seed)[0].estimate,
        "oracle": fit(X, y, seed, *true_models, cv=1)[0].estimate,
    }


def irrelevant_columns(options: argparse.Namespace) -> None:
    results = study.simulate("wide", wide_sample, share_of_samples(options, 0.1))
    ours, oracle = (
        study.rmse(v - true_effect(THETA, design="nonlinear")) for v in results.values()
    )
    print(f"300 irrelevant columns: RMSE over the oracle's {(ours / oracle).round(3)}")


def share_of_samples(options: argparse.Namespace, share: float) -> argparse.Namespace:
    """Take fewer samples, for a study whose fits are slow or whose result is clear."""
    return argparse.Namespace(
        **vars(options) | {"samples": max(round(share * options.samples), 2)}
    )


STUDIES = {
    s.__name__: s
    for s in (wrong_models, right_models, clusters, stacks, irrelevant_columns)
}


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=500)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    options = parser.parse_args()
    for name in options.only:
        STUDIES[name](options)


if __name__ == "__main__":
    main()
