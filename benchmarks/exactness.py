"""Errors that do not average out: against the authors, with ties, and at jumps."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import EffectCurve, Family, IncrementalEffectEstimator, make_target
from skincr.datasets import make_cohort, oracle_models, true_effect
from skincr.learners import ProportionalHazard

from .study import PAPER_THETA, REFERENCE


def fit(X, y, *learners, **params) -> EffectCurve:
    model = IncrementalEffectEstimator(*learners, random_state=0, **params)
    return model.fit(X, y).effect_curve_


def distance(curve: EffectCurve, expected: np.ndarray) -> str:
    largest = np.max(np.abs(curve.estimate - expected) / curve.std_error)
    return f"at most {largest:.3f} standard errors"


def span(ratios: np.ndarray) -> str:
    return f"{np.min(ratios):.3f} to {np.max(ratios):.3f}"


def against_authors() -> None:
    learners = LinearRegression(), CoxPHSurvivalAnalysis()
    for n, theirs in pd.read_csv(REFERENCE / "authors_r.csv").groupby("n"):
        data = pd.read_csv(REFERENCE / f"cohort_{n}.csv")
        ours = fit(data[["x"]].to_numpy(), data, *learners, theta=PAPER_THETA, cv=1)
        print(
            f"From the authors' code, n = {n}: {distance(ours, theirs['estimate'])}; "
            f"ratio of standard errors {span(ours.std_error / theirs['std_error'])}"
        )


def tied_times() -> None:
    X, y = make_cohort(100_000, design="periods", random_state=0)
    curve, truth = fit(X, y, theta=[0.5, 2]), true_effect([0.5, 2], design="periods")
    y["outcome"] += 100
    shift = fit(X, y, theta=[0.5, 2]).estimate - curve.estimate
    print(f"From the truth, with tied times: {distance(curve, truth)}")
    print(f"  adding 100 adds 100 within {np.abs(shift - 100).max():.0e}")


def jumps() -> None:
    X, y = make_cohort(100_000, random_state=0)
    times = np.linspace(0.013, 1.987, 40)
    fine = np.union1d(np.linspace(0, 2, 201), times)  # has an edge at every jump
    for sides in [(1, 2), (3, 0.5)]:
        theta = Family(lambda t, X, at, sides=sides: np.where(t < at, *sides), times)
        auto, exact = (
            fit(X, y, *oracle_models(), theta=theta, cv=1, time_grid=grid)
            for grid in ("auto", fine)
        )
        print(f"Grid error of a jump {sides}: {distance(auto, exact.estimate)}")


def copied_rows() -> None:
    X, y = make_cohort(1000, random_state=0)
    rows = np.repeat(np.arange(len(y)), 5)
    copies = make_target(y["time"][rows], y["outcome"][rows], horizon=2, clusters=rows)
    learners = LinearRegression(), ProportionalHazard()
    once = fit(X, y, *learners, theta=[0.5, 2])
    fivefold = fit(X[rows], copies, *learners, theta=[0.5, 2])
    contrasts = fivefold.contrast().std_error / once.contrast().std_error
    print(
        "Standard errors with five copies of each row as a cluster, over those with "
        f"one: {span(fivefold.std_error / once.std_error)}; contrasts {span(contrasts)}"
    )


if __name__ == "__main__":
    against_authors()
    tied_times()
    jumps()
    copied_rows()
