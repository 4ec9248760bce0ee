"""The simulation study of Zhao, Ying and Xu (2026), beside their tables."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import Family, IncrementalEffectEstimator, IncrementalIPWEstimator
from skincr.datasets import make_cohort, oracle_models, true_effect

from . import cells, study

SIZES = [200, 1000, 5000]
PAPER_SAMPLES = 1000
ESTIMATORS = {
    "ipw": IncrementalIPWEstimator,
    "aipw": partial(
        IncrementalEffectEstimator, LinearRegression(), CoxPHSurvivalAnalysis(), cv=1
    ),
    "oracle": partial(IncrementalEffectEstimator, *oracle_models(), cv=1),
    "cross_fitted": IncrementalEffectEstimator,
}
LABELS = dict(zip(ESTIMATORS, ["IPW", "AIPW", "Oracle", "Cross-fitted"], strict=True))
BAND_THETA = Family(
    lambda t, X, beta: study.paper_theta(0.3, 0.1, beta)(t, X),
    np.linspace(0.2, 0.7, 51),
    name="beta",
)


def one_sample(name: str, n: int, seed: int) -> study.Record:
    X, y = make_cohort(n, random_state=seed)
    model = ESTIMATORS[name](theta=study.PAPER_THETA, random_state=seed)
    with study.reliability_warnings():
        record = dict(model.fit(X, y).effect_curve_.to_frame().items())
        if name == "cross_fitted":
            band = model.evaluate(BAND_THETA).uniform_band()
            record |= {"band_lower": band.lower, "band_upper": band.upper}
    return record


def summarise(results: dict[str, np.ndarray], truth: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(study.PAPER_PARAMETERS, columns=["a", "b", "beta"])
    return table.assign(
        samples=len(results["estimate"]),
        bias=results["estimate"].mean(axis=0) - truth,
        sd=results["estimate"].std(axis=0, ddof=1),
        mean_std_error=results["std_error"].mean(axis=0),
        coverage=((results["lower"] <= truth) & (truth <= results["upper"])).mean(
            axis=0
        ),
    )


def compare(ours: pd.DataFrame) -> pd.DataFrame:
    """Add the paper's figures, and our distance from them in Monte Carlo errors."""
    theirs = pd.read_csv(study.REFERENCE / "paper_tables.csv")
    keys = ["n", "estimator", "a", "b", "beta"]
    both = ours.merge(theirs, on=keys, suffixes=("", "_paper")).set_index(keys)
    error = np.sqrt(1 / both["samples"] + 1 / PAPER_SAMPLES)
    spreads = {"bias": both["sd"], "sd": both["sd"] / 2**0.5, "coverage": 0.0475**0.5}
    for name, spread in spreads.items():
        both[f"{name}_z"] = (both[name] - both[f"{name}_paper"]) / (spread * error)
    both["std_error_ratio"] = both["mean_std_error"] / both["mean_std_error_paper"]
    return both


def simulate(run: study.Run, name: str, n: int) -> dict[str, np.ndarray]:
    return run.simulate(
        f"paper {name} {n}", partial(one_sample, name, n), PAPER_SAMPLES
    )


def compared(run: study.Run, n: int) -> pd.DataFrame:
    truth = true_effect(study.PAPER_THETA)
    tables = (
        summarise(simulate(run, name, n), truth).assign(n=n, estimator=name)
        for name in ESTIMATORS
    )
    return compare(pd.concat(tables)).loc[n]


def in_full(n: int, run: study.Run) -> study.Rows:
    columns = {"bias": "Bias", "sd": "SD", "mean_std_error": "Mean SE"}

    def both(row: pd.Series, key: str, digits: int = 2) -> str:
        ours, theirs = (
            cells.number(100 * row[k], digits) for k in (key, f"{key}_paper")
        )
        return f"{ours} ({theirs})"

    return [
        {"Estimator": LABELS[name], "a, b, β": cells.each(parameters, 1)}
        | {label: both(row, key) for key, label in columns.items()}
        | {"Coverage": both(row, "coverage", 1)}
        for (name, *parameters), row in compared(run, n).iterrows()
    ]


small, medium, large = (partial(in_full, n) for n in SIZES)


def summary(run: study.Run) -> study.Rows:
    truth, by_size = true_effect(BAND_THETA), {}
    for n, theirs in zip(SIZES, ["94.7", "94.9", "95.2"], strict=True):
        table, found = compared(run, n), simulate(run, "cross_fitted", n)
        covers = (found["band_lower"] <= truth) & (truth <= found["band_upper"])
        ratios = (table.loc["cross_fitted"] / table.loc["oracle"]).max()
        alike = table.drop("cross_fitted")
        by_size[f"n = {n:,}"] = {
            "Samples": cells.number(len(covers), 0),
            "Cross-fitted SD over the oracle's, at worst": cells.number(ratios["sd"]),
            "The same, in the paper": cells.number(ratios["sd_paper"]),
            "Coverage of the band": cells.percent(covers.all(axis=1)),
            "In the paper": theirs,
            "Largest distance: bias": cells.number(alike["bias_z"].abs().max(), 1),
            "SD": cells.number(alike["sd_z"].abs().max(), 1),
            "Coverage": cells.number(alike["coverage_z"].abs().max(), 1),
            "Mean SE over the paper's": cells.span(alike["std_error_ratio"]),
        }
    return pd.DataFrame(by_size).reset_index(names="Figure").to_dict("records")
