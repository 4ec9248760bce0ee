"""Bias, RMSE over the oracle's on the same samples, and coverage, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LinearRegression

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_cohort, oracle_models, true_effect
from skincr.learners import ClassifierHazard, ProportionalHazard

from . import study
from .unseen import LAWS

THETA = {"1/3": 1 / 3, "1/2": 0.5, "2": 2, "3": 3}
DESIGNS = ["linear", "periods", "nonlinear", "crossing", "ineligible", "rare"]
LEARNERS = {
    "default": (None, None),
    "linear": (LinearRegression(), ProportionalHazard()),
    "boosting": (
        HistGradientBoostingRegressor(max_depth=3),
        ClassifierHazard(HistGradientBoostingClassifier(max_depth=2, max_iter=50)),
    ),
}


@dataclass(frozen=True)
class Case:
    """Samples from one law, its true models, and the truth for some interventions."""

    draw: Callable[..., tuple[Any, np.ndarray]]
    oracle: tuple[Any, Any]
    theta: dict[str, Any]
    truth: np.ndarray


def make_case(name: str) -> Case:
    design, n, theta = name, 1000, THETA
    if law := LAWS.get(name):
        truth = law.truth(list(theta.values()))
        return Case(partial(law.draw, n), law.oracle(), theta, truth)
    if name == "paper":
        design, n, theta = "linear", 200, study.PAPER_THETA
    draw = partial(make_cohort, n, design=design)
    return Case(draw, oracle_models(design), theta, true_effect(theta, design=design))


def one_sample(case: Case, learners: list[str], seed: int) -> study.Record:
    X, y = case.draw(random_state=seed)
    record = {}
    for name in ["oracle", *learners]:
        models, cv = (case.oracle, 1) if name == "oracle" else (LEARNERS[name], 5)
        model = IncrementalEffectEstimator(*models, cv=cv, random_state=seed)
        with study.reliability_warnings() as caught:
            model.fit(X, y)
            record[f"{name} warns"] = bool(caught)  # at the default interventions
            curve = model.evaluate(case.theta)
        record[f"{name} error"] = curve.estimate - case.truth
        record[f"{name} covers"] = study.covers(curve.to_frame(), case.truth)
    return record


def summarise(results: dict[str, np.ndarray], name: str) -> dict[str, np.ndarray]:
    error, covers = results[f"{name} error"], results[f"{name} covers"]
    ratio, ratio_error = study.rmse_ratio(error, results["oracle error"])
    return {
        "bias": error.mean(axis=0),
        "bias_mc": study.monte_carlo_error(error),
        "rmse_ratio": ratio,
        "ratio_mc": ratio_error,
        "coverage": covers.mean(axis=0),
        "coverage_mc": study.monte_carlo_error(covers),
        "oracle_coverage": results["oracle covers"].mean(axis=0),
    }


def main() -> None:
    cases = [*DESIGNS, "paper", *LAWS]
    parser = study.make_parser(__doc__, n_samples=500)
    parser.add_argument("--designs", nargs="+", choices=cases, default=cases)
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=["default"])
    options = parser.parse_args()
    for name in options.designs:
        case = make_case(name)
        sample = partial(one_sample, case, options.learners)
        results = study.simulate(" ".join([name, *options.learners]), sample, options)
        for learner in options.learners:
            table = pd.DataFrame(summarise(results, learner), index=list(case.theta))
            warns = results[f"{learner} warns"].mean()
            print(f"\n{name}, {learner} learners: {warns:.1%} of the samples warn")
            print(table.round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
