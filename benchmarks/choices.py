"""Coverage and warnings of the default fit, for new users of a few drugs.

Everybody starts at time 0. Rates of the event are constant, and so each risk is an
average over the covariates, which a large draw of them gives.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skincr import IncrementalEffectEstimator, make_event_target

from . import cells, study

POTENCY = np.array([1, 0.6, 1.3, 0.8, 1])


class Design(NamedTuple):
    """The ill get later labels, by a `slope`. B may be missing in the first `years`."""

    n: int
    n_labels: int = 2
    slope: float = 0.7
    years: int = 0


DESIGNS = {
    "Two drugs": Design(2000),
    "200 people": Design(200),
    "Five drugs": Design(2000, n_labels=5, slope=0.25),
    "Poor overlap": Design(2000, slope=2),
    "B came a year later": Design(2000, years=1),
}


def draw_covariates(
    n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Give them, and how ill each person is."""
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["age", "lab", "noise"])
    X["smoker"], X["year"] = rng.random(n) < 0.3, rng.integers(2010, 2020, n)
    score = 0.6 * X["age"] + 0.6 * np.abs(X["lab"]) + X["smoker"] - 0.8
    return X, (score - 0.1 * (X["year"] - 2014.5)).to_numpy()


def rate_of_event(ill: np.ndarray, drug: np.ndarray) -> np.ndarray:
    return 0.25 * np.exp(0.7 * ill) * POTENCY[drug]


def true_risks(n_labels: int) -> np.ndarray:
    ill = draw_covariates(2_000_000, np.random.default_rng(0))[1]
    return np.array(
        [1 - np.exp(-rate_of_event(ill, k)).mean() for k in range(n_labels)]
    )


def judge(design: Design, risks: np.ndarray, seed: int) -> study.Record:
    rng = np.random.default_rng([seed, 1])
    X, ill = draw_covariates(design.n, rng)
    scores = design.slope * np.outer(range(design.n_labels), ill)
    scores[1, X["year"] < 2010 + design.years] = -np.inf
    drug = (scores + rng.gumbel(size=scores.shape)).argmax(axis=0)
    event = rng.exponential(1 / rate_of_event(ill, drug))
    lost = rng.exponential(5 * np.exp(0.3 * X["age"]))
    labels = np.take(list("ABCDE"), drug)
    y = make_event_target(
        0, np.minimum(event, lost), event < lost, horizon=1, choice=labels
    )
    with study.reliability_warnings() as caught:
        curve = IncrementalEffectEstimator(random_state=seed).fit(X, y).effect_curve_
    changes = curve.contrast("A").to_frame()[1:]
    texts = {warning.message.code: str(warning.message) for warning in caught}
    return {
        "risks cover": study.covers(curve.to_frame(), risks).mean(),
        "differences cover": study.covers(changes, risks[1:] - risks[0]).mean(),
        "any warning": bool(texts),
        "names the year": "'year' separates" in texts.get("no_overlap", ""),
    }


def new_users(run: study.Run) -> study.Rows:
    rows = []
    for name, design in DESIGNS.items():
        sample = partial(judge, design, true_risks(design.n_labels))
        found = run.simulate(f"choices {name}", sample, 200)
        rows.append(
            {
                "Design": name,
                "Samples": len(found["any warning"]),
                "Covers the risks": cells.percent(found["risks cover"]),
                "Covers the differences": cells.percent(found["differences cover"]),
                "Fits that warn": cells.percents(found["any warning"]),
                "And name the year": cells.percents(found["names the year"]),
            }
        )
    return rows
