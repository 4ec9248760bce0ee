"""The simulation study of Zhao, Ying and Xu (2026), beside their tables.

Samples are logged as they finish, so an interrupted run resumes. Delete the folder
after changing the code.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import Family, IncrementalEffectEstimator, IncrementalIPWEstimator
from skincr.datasets import make_cohort, oracle_models, true_effect

from . import study

HERE = Path(__file__).parent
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


def as_markdown(table: pd.DataFrame) -> str:
    """Lay out the tables of docs/paper.md."""
    decimals = {"bias": 2, "sd": 2, "mean_std_error": 2, "coverage": 1}
    lines = []
    for n, rows in table.groupby("n"):
        lines += [
            f"\n### n = {n:,}\n",
            "| Estimator | a, b, β | Bias | SD | Mean SE | Coverage |",
            "| --- | --- | ---: | ---: | ---: | ---: |",
        ]
        for (_, name, *parameters), row in rows.iterrows():
            cells = [LABELS[name], ", ".join(map(str, parameters))] + [
                f"{100 * row[key]:.{d}f} ({100 * row[f'{key}_paper']:.{d}f})"
                for key, d in decimals.items()
            ]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=PAPER_SAMPLES)
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES, default=SIZES)
    parser.add_argument(
        "--estimators", nargs="+", choices=ESTIMATORS, default=list(ESTIMATORS)
    )
    parser.set_defaults(cache=HERE / "results")
    options = parser.parse_args()
    truth, band_truth = true_effect(study.PAPER_THETA), true_effect(BAND_THETA)

    tables = []
    for n in options.sizes:
        for name in options.estimators:
            results = study.simulate(
                f"{name} {n}", partial(one_sample, name, n), options
            )
            tables.append(summarise(results, truth).assign(n=n, estimator=name))
            if "band_lower" in results:
                lower, upper = results["band_lower"], results["band_upper"]
                covers = ((lower <= band_truth) & (band_truth <= upper)).all(axis=1)
                print(f"The band covers in {covers.mean():.1%} of samples at n = {n}")

    table = compare(pd.concat(tables))
    table.round(5).to_csv(options.cache / "paper_study.csv")
    (options.cache / "paper_study.md").write_text(as_markdown(table), "utf-8")
    print(table.round(4).to_string())
    distances = table.filter(regex="_z|_ratio").groupby(["estimator", "n"])
    print(distances.agg(["min", "max"]).round(2).to_string())
    sd = table["sd"].unstack("estimator")
    if {"oracle", "cross_fitted"} <= set(sd):
        ratio = (sd["cross_fitted"] / sd["oracle"]).groupby("n").max()
        print(
            f"Largest cross-fitted SD over the oracle's:\n{ratio.round(3).to_string()}"
        )


if __name__ == "__main__":
    main()
