"""Bias, RMSE over the oracle's on the same samples, and coverage, with their errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_cohort, oracle_models, true_effect

from . import cells, study
from .unseen import LAWS

THETA = {"1/3": 1 / 3, "1/2": 0.5, "2": 2, "3": 3}
DESIGNS = {
    "linear": "Nothing",
    "periods": "Tied times",
    "nonlinear": "Curves and products",
    "crossing": "Hazards that cross",
    "ineligible": "A threshold",
    "rare": "A rare 0/1 outcome",
    "paper": "n = 200, with the paper's eight θ",
    "registry": "36 mixed, correlated covariates",
    "skewed": "Very skewed times",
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


def one_sample(case: Case, seed: int) -> study.Record:
    X, y = case.draw(random_state=seed)
    record = {}
    for name, models, cv in [("oracle", case.oracle, 1), ("our", (), 5)]:
        model = IncrementalEffectEstimator(*models, theta=case.theta, cv=cv)
        with study.reliability_warnings():
            curve = model.set_params(random_state=seed).fit(X, y).effect_curve_
        record[f"{name} error"] = curve.estimate - case.truth
        record[f"{name} covers"] = study.covers(curve.to_frame(), case.truth)
    return record


def beside_oracle(run: study.Run) -> study.Rows:
    rows = []
    for name, hard in DESIGNS.items():
        found = run.simulate(
            f"accuracy {name}", partial(one_sample, make_case(name)), 500
        )
        errors = found["our error"]
        ratio = cells.largest_ratio(errors, found["oracle error"])
        bias = np.abs(errors.mean(axis=0)) / errors.std(axis=0, ddof=1)
        rows.append(
            {
                "Design": f"`{name}`",
                "What is hard": hard,
                "Samples": len(errors),
                "Largest bias, in spreads": cells.number(bias.max()),
                "Largest RMSE over the oracle's": ratio,
                "Coverage": cells.percent_span(found["our covers"]),
                "The oracle's": cells.percent_span(found["oracle covers"]),
            }
        )
    return rows
