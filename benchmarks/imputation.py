"""How often the manual's recipe for blanks covers, beside a flag for them."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, roots_hermitenorm

from skincr import IncrementalEffectEstimator, make_event_target, make_target, pool

from . import cells, study

THETA = np.array([0.5, 0.7, 1.4, 2])
N_IMPUTATIONS, N_SUBJECTS = 20, 1000
PAGE = Path(__file__).parents[1] / "docs" / "recipes.md"


def read_recipe():
    """Give the function that the manual shows."""
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1], names)
    return names["impute"]


def start_rate(severity, other):
    return 0.7 * np.exp(0.8 * severity + 0.2 * other)


def death_rate(severity, other):
    """Give that of the untreated. Treatment halves it."""
    return 0.35 * np.exp(0.7 * severity + 0.2 * other)


def draw(design, n, seed):
    """Give X with 28% of the severities blank, the full X, and y."""
    rng = np.random.default_rng(seed)
    other = rng.normal(size=n)
    severity = 0.4 * other + np.sqrt(0.84) * rng.normal(size=n)
    wait = rng.exponential(1 / start_rate(severity, other))
    if design == "mean":
        outcome = np.minimum(wait, 1) + severity + 0.5 * other + rng.normal(0, 0.5, n)
        y = make_target(wait, outcome, horizon=1)
    else:
        death = rng.exponential(1 / death_rate(severity, other))
        death = np.where(death < wait, death, wait + 2 * (death - wait))
        end = np.minimum(death, rng.exponential(8, n))
        start = np.where(wait < end, wait, np.nan)
        y = make_event_target(start, end, death == end, horizon=1)
    full = pd.DataFrame({"severity": severity, "other": other})
    is_blank = rng.random(n) < expit(-1 + 0.5 * other)
    return full.assign(severity=full["severity"].mask(is_blank)), full, y


def truth(design, theta):
    """Give the means in closed form given the covariates, and integrate those out."""
    z, weights = roots_hermitenorm(40)
    other, own = np.meshgrid(z, z)
    severity = 0.4 * other + np.sqrt(0.84) * own
    a = np.multiply.outer(theta, start_rate(severity, other))
    if design == "mean":
        means = -np.expm1(-a) / a
    else:
        b = death_rate(severity, other)
        started = a * np.exp(-b / 2) * -np.expm1(-a - b / 2) / (a + b / 2)
        means = 1 - np.exp(-a - b) - started
    return means @ weights @ weights / weights.sum() ** 2


def one_sample(design, seed):
    X, full, y = draw(design, N_SUBJECTS, seed)
    impute, level = read_recipe(), truth(design, THETA)
    change = level - truth(design, 1.0)

    def curve(X, seed):
        model = IncrementalEffectEstimator(theta=THETA, random_state=seed)
        return model.fit(X, y).effect_curve_

    with study.reliability_warnings():
        seeds = range(seed * N_IMPUTATIONS, (seed + 1) * N_IMPUTATIONS)
        curves = {
            "no blanks": curve(full, seed),
            "flag": curve(X, seed),
            "pooled": pool(curve(impute(X, y, k), k) for k in seeds),
        }
    record = {"blank": X["severity"].isna().mean()}
    for name, own in curves.items():
        contrast = own.contrast()
        record |= {
            f"{name}: error of the change": contrast.estimate - change,
            f"{name}: standard error of the change": contrast.std_error,
            f"{name}: interval of the level": study.covers(own.to_frame(), level),
            f"{name}: interval of the change": study.covers(
                contrast.to_frame(), change
            ),
        }
        for kind, whole, true in (("level", own, level), ("change", contrast, change)):
            band = whole.uniform_band().to_frame()
            record[f"{name}: band of the {kind}"] = study.covers(band, true).all()
    return record


def blanks(run: study.Run) -> study.Rows:
    analyses = {"no blanks": "With no blanks", "flag": "A flag", "pooled": "The recipe"}
    rows = []
    for design in ("mean", "risk"):
        found = run.simulate(f"blanks {design}", partial(one_sample, design), 200)
        change = cells.number(truth(design, 2.0) - truth(design, 1.0), 4)
        for name, analysis in analyses.items():
            errors = found[f"{name}: error of the change"][:, -1]
            row = {
                "Outcome": f"A {design}",
                "True change": change,
                "Analysis": analysis,
            }
            row |= {"Samples": len(errors), "Bias": cells.mean(errors, 4)}
            for kind in ("change", "level"):
                for limits in ("interval", "band"):
                    covered = found[f"{name}: {limits} of the {kind}"]
                    row[f"The {kind}: {limits}"] = cells.percent_span(covered)
            rows.append(row)
    return rows
