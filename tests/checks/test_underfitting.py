"""The warning for a hazard that misses too much, and the balance that shows it."""

import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import History, IncrementalIPWEstimator, ReliabilityWarning, make_target
from skincr._checks import underfitting
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    KnownHazard,
    ProportionalHazard,
)

from ..helpers import (
    LINEAR,
    assert_frequency,
    assert_near_truth,
    confounded,
    fit,
    messages,
    quick,
)


@pytest.mark.parametrize(
    ("design", "n", "model"),
    [
        ("nonlinear", 3000, ProportionalHazard()),
        ("ineligible", 3000, CoxPHSurvivalAnalysis()),
        ("nonlinear", 1000, KaplanMeierHazard()),
        ("crossing", 30_000, ProportionalHazard()),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_model_that_is_too_simple_says_how_far_the_default_moves_the_result(
    design, n, model
):
    X, y = make_cohort(n, design=design, random_state=0)
    text = messages(X, y, None, model, cv=2)
    kind, theta, new = re.search(
        r"underfits.* the (\w+) for theta = (\S+) moves from \S+ to (\S+),.*Spline",
        text,
    ).groups()
    default = fit(X, y, theta=float(theta), cv=2).effect_curve_
    expected = default.contrast() if kind == "contrast" else default
    assert float(new) == pytest.approx(expected.estimate[0], rel=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_classifier_tuned_for_accuracy_warns():
    X, y, _ = confounded(1000)
    flat = ClassifierHazard(LogisticRegressionCV(scoring="accuracy", cv=2))
    assert "underfits" in messages(X, y, LINEAR[0], flat, cv=2)


def test_weighting_alone_and_dropout_models_are_screened_too():
    X, y = make_cohort(2000, design="nonlinear", random_state=0)
    assert "underfits" in messages(
        X, y, using=IncrementalIPWEstimator(n_bootstrap=2).fit
    )
    X, y = make_cohort(4000, random_state=0)
    missed = np.random.default_rng(1).random(4000) < 0.1 + 0.6 * (X[:, 0] > 1)
    y = make_target(
        y["time"],
        np.where(missed, np.nan, y["outcome"]),
        treated=y["treated"],
        end_time=2,
        horizon=2,
    )
    model = IncrementalIPWEstimator(dropout_model=KaplanMeierHazard(), n_bootstrap=2)
    assert "dropout_model KaplanMeierHazard underfits" in messages(
        X, y, using=model.fit
    )


def test_a_flaw_that_is_significant_but_harmless_does_not_warn():
    X, y = make_cohort(50_000, random_state=0)
    slightly_high = KnownHazard(lambda t, X: 1.025 * np.exp(0.2 * X[:, 0]) * t)
    assert not messages(X, y, LINEAR[0], slightly_high, cv=2)


@pytest.mark.filterwarnings("ignore:Few subjects")
@pytest.mark.slow
def test_right_models_seldom_fail_the_screen_and_cost_a_refit():
    with mock.patch.object(underfitting, "_harm", return_value="") as harm:
        for seed in range(15):
            fit(*make_cohort(1000, design="periods", random_state=seed), *LINEAR, cv=2)
            quick(*make_follow_up(1000, random_state=seed))
    assert_frequency(np.arange(45) < harm.call_count, 0, 0.05)  # 45 hazards in all


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_balance_is_the_standardised_difference_of_the_weighted_cohort():
    X, y, _ = confounded(20_000)
    X = pd.DataFrame({"x": X[:, 0], "side": np.where(X[:, 0] > 1, "high", "low")})
    right, flat = (
        fit(X, y, None, model, cv=2).balance()
        for model in (LINEAR[1], KnownHazard(lambda t, X: t))
    )
    assert right.index.tolist() == ["x", "side = high", "side = low"]
    assert right.columns.tolist() == [0.5, 2]
    assert np.abs(right.to_numpy()).max() < 0.02

    # The mean weight at each x, when the hazard is taken as 1 and is really `rate`.
    rate, theta = np.exp([[-0.8], [0.8]]), np.array([0.5, 2])
    total = rate + theta - 1
    mean = theta * rate / total * -np.expm1(-total) + np.exp(-total)
    assert_allclose(flat.loc["x"], (mean[1] - mean[0]) / mean.sum(axis=0), atol=0.02)


def three_way(n=4000):
    """The confounder is whether an odd number of three columns are high."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.normal(size=(n, 5)), columns=["age", "bmi", "crp", "dbp", "egfr"]
    )
    rule = (X[["bmi", "crp", "dbp"]] > 0).sum(axis=1).to_numpy() % 2
    time = rng.exponential(np.exp(0.8 - 1.6 * rule))
    return X, make_target(time, rule + 0.3 * rng.normal(size=n), horizon=1), rule


def test_the_default_is_checked_and_the_warning_names_the_columns():
    X, y, rule = three_way()
    with pytest.warns(ReliabilityWarning, match="Add a column") as caught:
        wrong = fit(X, y, cv=2).effect_curve_.contrast()
    (warning,) = (w.message for w in caught if w.message.code == "missed_pattern")
    assert set(re.findall(r"'(\w+)',? ?", str(warning).split(".")[0])) == {
        "bmi",
        "crp",
        "dbp",
    }
    assert (np.abs(wrong.estimate) > 4 * wrong.std_error).all()
    assert_near_truth(fit(X.assign(rule=rule), y, cv=2).effect_curve_.contrast(), 0, 3)


def test_the_default_dropout_model_is_checked_too():
    X, y, rule = three_way()
    rng = np.random.default_rng(1)
    outcome = np.where(rng.random(len(y)) < 0.1 + 0.6 * rule, np.nan, y["outcome"])
    y = make_target(rng.exponential(size=len(y)), outcome, end_time=1, horizon=1)
    assert "The dropout model misses a pattern in" in messages(X, y, cv=2)


def test_a_users_visit_model_is_screened():
    rng, n = np.random.default_rng(0), 3000
    first, second, time = *rng.normal(size=(2, n)), rng.uniform(0.05, 0.15, n)
    change = np.abs(second - first)
    start = np.where(rng.random(n) < expit(2 * change - 2), time, np.nan)
    y = make_target(start, change + 0.5 * rng.normal(size=n), horizon=1, ids=range(n))
    visits = pd.DataFrame({"id": range(n), "t": time, "lab": second})
    options = {"history": History(visits, id="id", time="t"), "cv": 2}
    data = pd.DataFrame({"lab": first}), y, LINEAR[0]
    text = messages(*data, visit_model=LogisticRegression(), **options)
    assert re.search(
        "visit_model LogisticRegression underfits.*Leave visit_model out", text
    )
    assert_near_truth(fit(*data, **options).effect_curve_.contrast(), 0, 3)
