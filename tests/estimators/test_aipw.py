"""The AIPW estimator, against the truth and against other programs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict
from sksurv.linear_model import CoxPHSurvivalAnalysis

from benchmarks.baseline import paper_estimate
from benchmarks.study import PAPER_THETA, REFERENCE
from skincr import Family, ReliabilityWarning, make_target
from skincr.datasets import make_cohort, oracle_models, true_effect

from ..helpers import LINEAR, assert_near_truth, fit


@pytest.mark.parametrize(("n", "tolerance"), [(200, 0.15), (1000, 0.05), (5000, 0.05)])
def test_the_authors_r_code_is_matched(n, tolerance):
    data = pd.read_csv(REFERENCE / f"cohort_{n}.csv")
    theirs = pd.read_csv(REFERENCE / "authors_r.csv").query("n == @n")
    learners = LinearRegression(), CoxPHSurvivalAnalysis()
    ours = fit(data[["x"]].to_numpy(), data, *learners, theta=PAPER_THETA, cv=1)
    assert_near_truth(ours.effect_curve_, theirs["estimate"], tolerance)
    assert_allclose(ours.effect_curve_.std_error, theirs["std_error"], rtol=0.03)


@pytest.mark.slow
def test_fine_bins_agree_with_the_papers_equation():
    X, y = make_cohort(2000, random_state=0)
    literal = paper_estimate(X, y, list(PAPER_THETA.values()))
    ours = fit(X, y, *LINEAR, theta=PAPER_THETA, cv=1, time_grid=2000)
    # They differ by terms of order 1/n, against a standard error of order 1/√n.
    assert_near_truth(ours.effect_curve_, literal, std_errors=2 / np.sqrt(2000))


@pytest.mark.parametrize("learners", [LINEAR, ()], ids=["linear", "default"])
@pytest.mark.slow
def test_tied_times_are_right_and_follow_a_shift_of_the_outcome(learners):
    X, y = make_cohort(100_000, design="periods", random_state=0)
    curve = fit(X, y, *learners).effect_curve_
    assert_near_truth(curve, [1.6134, 0.8966], std_errors=3)
    y["outcome"] += 100
    assert_allclose(fit(X, y, *learners).effect_curve_.estimate, curve.estimate + 100)


@pytest.mark.slow
def test_a_jump_in_theta_costs_under_a_fifth_of_a_standard_error():
    X, y = make_cohort(100_000, random_state=0)
    oracle = oracle_models()

    def jump(t, X, at):
        return np.where(t < abs(at), 1, 2) if at > 0 else np.where(t < abs(at), 3, 0.5)

    times = [0.011, 0.137, 0.5, -0.05, -0.777, 1.3, -1.91]
    model = fit(X, y, *oracle, theta=Family(jump, times), cv=1)
    # With an edge at every jump, the same data give the estimate free of that error.
    edges = np.union1d(np.linspace(0, 2, 201), np.abs(times))
    exact = fit(X, y, *oracle, theta=Family(jump, times), cv=1, time_grid=edges)
    assert_near_truth(model.effect_curve_, exact.effect_curve_.estimate, 0.2)


def test_a_jump_for_a_subgroup_is_weighted_by_the_treatments_on_each_side():
    time = np.tile([1, 2, 3, 4, 5, 5], 50)
    y = make_target(time, np.arange(300) % 7, horizon=5)
    X = (np.arange(300) % 5 == 0)[:, None] * 1.0
    theta = {
        "jump": lambda t, X: np.where((t >= 2) & (X[:, 0] == 1), 3, 1),
        "its average": lambda t, X: np.where(X[:, 0] == 1, 2.5, 1),
    }
    with pytest.warns(ReliabilityWarning, match="one bin"):
        phi = fit(X, y, *LINEAR, theta=theta, time_grid=[0, 5]).influence_values_
    assert_allclose(phi[:, 0], phi[:, 1])


@pytest.mark.parametrize(
    "design", ["linear", "periods", "nonlinear", "crossing", "ineligible", "rare"]
)
def test_defaults_agree_with_the_oracle_and_the_truth(design):
    X, y = make_cohort(4000, design=design, random_state=0)
    curve = fit(X, y).effect_curve_
    oracle = fit(X, y, *oracle_models(design), cv=1).effect_curve_
    assert_near_truth(curve, true_effect([0.5, 2], design=design))
    assert_near_truth(curve, oracle.estimate, std_errors=1)
    assert_allclose(curve.std_error, oracle.std_error, rtol=0.1)


def test_no_intervention_returns_the_observed_mean(cohort):
    X, y = cohort
    model = fit(X, y, theta=None)
    curve = model.effect_curve_
    assert_allclose(curve.theta, np.geomspace(0.5, 2, 25))
    assert curve.theta[12] == 1
    assert_allclose(model.influence_values_[:, 12], y["outcome"], atol=1e-12)
    assert curve.std_error[12] == pytest.approx(y["outcome"].std() / np.sqrt(len(y)))


def test_every_form_of_theta_gives_the_same_numbers(cohort):
    model = fit(*cohort)
    half, double = (lambda t, X: 0.5), (lambda t, X: np.full(len(X), 2))
    for theta, labels in [
        ([half, double], [0, 1]),
        ({"slow": 0.5, "fast": double}, ["slow", "fast"]),
        (Family(lambda t, X, v: 2.0**v, [-1, 1], name="doublings"), [-1, 1]),
        (pd.Series([0.5, 2], index=[7, 3]), [0.5, 2]),
    ]:
        curve = model.evaluate(theta)
        assert list(curve.theta) == labels
        assert_allclose(curve.estimate, model.effect_curve_.estimate)
        assert_allclose(curve.covariance, model.effect_curve_.covariance)


def test_evaluate_equals_a_refit(cohort):
    theta = {"targeted": lambda t, X: np.where(X["x0"] > 0, 2, 1), "none": 1}
    evaluated = fit(*cohort).evaluate(theta)
    assert_array_equal(
        evaluated.estimate, fit(*cohort, theta=theta).effect_curve_.estimate
    )


def test_predict_gives_the_conditional_mean():
    X, y = make_cohort(20_000, random_state=0)
    model = fit(X, y, *oracle_models(), cv=1)
    x = np.array([[0.0], [1.5]])
    rate = np.exp(0.2 * x) * [0.5, 2]
    expected = 1 - 0.6 * x + -np.expm1(-2 * rate) / rate
    assert_allclose(model.predict(x), expected, atol=1e-3)
    assert fit(X, y, *oracle_models(), cv=1, theta=2).predict(x).shape == (2,)


def test_without_covariates_the_estimate_is_that_of_the_life_table():
    # 10 start at time 1, 10 at time 2, and 20 never; the outcome is the time.
    time = np.repeat([1, 2, 3], [10, 10, 20])
    y = make_target(time, time, horizon=3)
    waiting = np.array([3 / 4, 1 / 2]) ** 2
    for hazard in (None, CoxPHSurvivalAnalysis()):
        model = fit(None, y, LinearRegression(), hazard, theta=2, cv=1)
        assert model.effect_curve_.estimate == pytest.approx(1 + waiting.sum())
        assert model.predict(None) == pytest.approx(1 + waiting.sum())


def test_folds_are_those_of_kfold_and_scores_are_out_of_fold(cohort):
    X, y = cohort
    model = fit(X, y, *LINEAR, random_state=3)
    folds = KFold(5, shuffle=True, random_state=3)
    for rows, (_, test) in zip(model.folds_, folds.split(X), strict=True):
        assert_array_equal(rows, test)
    table = X.assign(treatment_time=y["time"], treated=y["treated"])
    predicted = cross_val_predict(LinearRegression(), table, y["outcome"], cv=folds)
    expected = r2_score(y["outcome"], predicted)
    assert model.nuisance_scores_["outcome_r2"] == pytest.approx(expected)


def test_a_subjects_outcome_does_not_reach_the_models_of_their_fold(cohort):
    X, y = cohort
    before = fit(X, y)
    changed, *others = before.folds_[0]
    y["outcome"][changed] += 50
    assert_array_equal(
        fit(X, y).influence_values_[others], before.influence_values_[others]
    )


def test_a_subjects_start_does_not_reach_the_hazard_model_of_their_fold():
    X, y = make_cohort(300, design="periods", random_state=0)
    before = fit(X, y, *LINEAR)
    changed, *others = before.folds_[0]
    y["time"][changed], y["treated"][changed] = 2, not y["treated"][changed]
    after = fit(X, y, *LINEAR)
    assert_array_equal(
        after.influence_values_[others], before.influence_values_[others]
    )


def test_repeats_average_the_influence_values_of_different_splits(cohort):
    X, y = cohort
    model = fit(X, y, *LINEAR, cv=2, n_repeats=2)
    first, second = model.folds_[:2], model.folds_[2:]
    assert not np.array_equal(first[0], second[0])
    alone = [
        fit(X, y, *LINEAR, cv=[f, f[::-1]]).influence_values_ for f in (first, second)
    ]
    assert_allclose(model.influence_values_, np.mean(alone, axis=0))


def test_score_is_the_mean_of_r2_and_brier_skill():
    X, y = make_cohort(500, design="periods", random_state=0)
    model = fit(X, y, *oracle_models("periods"), cv=1)
    X, y = make_cohort(400, design="periods", random_state=1)
    edges = np.arange(1, 13) / 6
    waiting = ~y["treated"][:, None] | (y["time"][:, None] > edges + 1e-9)
    errors = ((waiting - np.exp(-np.exp(0.2 * X) * edges)) ** 2).sum()
    skill = 1 - errors / ((waiting - waiting.mean(axis=0)) ** 2).sum()
    r2 = r2_score(y["outcome"], 1 - 0.6 * X[:, 0] + y["time"])
    assert model.score(X, y) == pytest.approx((r2 + skill) / 2)
    assert model.hazard_models_[0].score(X, y) == pytest.approx(skill)


def test_score_rejects_another_horizon(cohort):
    X, y = cohort
    with pytest.raises(ValueError, match="horizon 1"):
        fit(X, y).score(X, make_target(y["time"], y["outcome"], horizon=1))
