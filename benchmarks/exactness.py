"""Errors that do not average out: against the authors, with ties, and at jumps."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import EffectCurve, Family, IncrementalEffectEstimator, make_target
from skincr.datasets import make_cohort, oracle_models, true_effect
from skincr.learners import ProportionalHazard

from . import cells, study
from .study import PAPER_THETA, REFERENCE


def fit(X, y, *learners, **params) -> EffectCurve:
    model = IncrementalEffectEstimator(*learners, random_state=0, **params)
    return model.fit(X, y).effect_curve_


def distance(curve: EffectCurve, expected: np.ndarray) -> str:
    largest = np.max(np.abs(curve.estimate - expected) / curve.std_error)
    return f"At most {largest:.3f} standard errors"


def against_authors() -> Iterator[tuple[str, str]]:
    learners = LinearRegression(), CoxPHSurvivalAnalysis()
    for n, theirs in pd.read_csv(REFERENCE / "authors_r.csv").groupby("n"):
        data = pd.read_csv(REFERENCE / f"cohort_{n}.csv")
        ours = fit(data[["x"]].to_numpy(), data, *learners, theta=PAPER_THETA, cv=1)
        check = f"Distance from the authors' R code over eight θ, n = {n:,}"
        yield check, distance(ours, theirs["estimate"])
        ratios = ours.std_error / theirs["std_error"]
        yield "Its standard errors, ours over theirs", cells.span(ratios, 3)


def tied_times() -> Iterator[tuple[str, str]]:
    X, y = make_cohort(100_000, design="periods", random_state=0)
    curve, truth = fit(X, y, theta=[0.5, 2]), true_effect([0.5, 2], design="periods")
    yield "Distance from the truth, with 12 tied times", distance(curve, truth)


def jumps() -> Iterator[tuple[str, str]]:
    X, y = make_cohort(100_000, random_state=0)
    times = np.linspace(0.013, 1.987, 40)
    fine = np.union1d(np.linspace(0, 2, 201), times)  # has an edge at every jump
    for sides in [(1, 2), (3, 0.5)]:
        theta = Family(lambda t, X, at, sides=sides: np.where(t < at, *sides), times)
        auto, exact = (
            fit(X, y, *oracle_models(), theta=theta, cv=1, time_grid=grid)
            for grid in ("auto", fine)
        )
        check = "Grid error of a θ that jumps from {} to {}, at any of 40 times"
        yield check.format(*sides), distance(auto, exact.estimate)


def copied_rows() -> Iterator[tuple[str, str]]:
    X, y = make_cohort(1000, random_state=0)
    rows = np.repeat(np.arange(len(y)), 5)
    copies = make_target(y["time"][rows], y["outcome"][rows], horizon=2, clusters=rows)
    learners = LinearRegression(), ProportionalHazard()
    once = fit(X, y, *learners, theta=[0.5, 2])
    fivefold = fit(X[rows], copies, *learners, theta=[0.5, 2])
    check = "Standard errors with five copies of each row as a cluster, over one's"
    yield check, cells.span(fivefold.std_error / once.std_error, 3)


def checks(run: study.Run) -> study.Rows:
    every = against_authors, tied_times, jumps, copied_rows
    return [{"Check": k, "Result": result} for own in every for k, result in own()]
