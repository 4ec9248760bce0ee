"""The search for features: what it finds, where it looks, and who sees the result."""

import pickle
from unittest import mock

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from benchmarks.worlds import N_DAYS, carried, days_since
from skincr import History, IncrementalIPWEstimator, make_target
from skincr._adapters import fit_hazard
from skincr._nuisances import hazard_fitting
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import ProportionalHazard, SplineHazard

from ..helpers import assert_near_truth, fit
from .cohorts import (
    found_by,
    table_of,
    target,
    unaided,
    with_admissions,
    with_flags,
    with_labs,
)


def large_change(lab, seen):
    before = carried(np.column_stack([lab[:, 0], lab[:, :-1]]), seen)
    return 2.0 * (np.abs(lab - before) > 1)


def ever_high(lab, seen):
    return 2.0 * (np.maximum.accumulate(lab, axis=1) > 1.3)


def running_mean(lab, seen):
    return 1.5 * np.cumsum(lab * seen, axis=1) / np.cumsum(seen, axis=1)


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        (running_mean, "lab_mean"),
        (large_change, "lab_size_of_change"),
        (ever_high, "lab_max"),
    ],
)
def test_a_summary_of_the_past_is_found_unasked(driver, name):
    model = unaided(*with_labs(5000, driver))
    assert all(name in found for found in found_by(model))
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)


def test_an_admission_has_a_clock_of_its_own():
    model = unaided(*with_admissions(3000))
    assert all("admitted_time_since" in found for found in found_by(model))
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)
    assert "since 'admitted'" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        (lambda coded: 2.5 * (days_since(coded) < 45), "Z_time_since"),
        (lambda coded: 2.0 * (np.cumsum(coded, axis=1) >= 3), "Z_count"),
    ],
)
def test_one_code_among_many_gets_its_summary(driver, name):
    n, rng = 3000, np.random.default_rng(0)
    coded, others = rng.random((2, n, N_DAYS)) < np.c_[1 / 150, 1 / 40].T[:, :, None]
    coded[:, 0] = False
    codes = np.where(coded, "Z", rng.integers(40, size=coded.shape).astype("U2"))
    table = table_of("code", codes, coded | others)
    y = target(rng, driver(coded), ids=np.arange(n))
    model = unaided(None, y, History(table, id="id", time="day", name="code"))
    assert all(name in found for found in found_by(model))
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)


@pytest.fixture(scope="module")
def any_diagnosis():
    rng, X, has_any = with_flags(4000)
    y = target(rng, 2.0 * has_any)
    return X, y, fit(X, y, cv=2)


def test_any_of_many_diagnoses_is_found_and_the_outcome_model_gets_it(any_diagnosis):
    X, y, model = any_diagnosis
    name = "any of " + ", ".join(X.columns[:12])
    assert found_by(model) == [[name], [name]]
    assert name in model.outcome_models_[0].feature_names_in_
    assert_near_truth(unaided(X, y).effect_curve_.contrast(), 0, 3)


@pytest.mark.parametrize("convert", [np.array, pl.from_pandas])
def test_containers_change_nothing_of_the_search(any_diagnosis, convert):
    X, y, model = any_diagnosis
    assert_allclose(fit(convert(X), y, cv=2).influence_values_, model.influence_values_)


def test_fitted_learners_still_take_the_users_own_columns(any_diagnosis):
    X, _, model = any_diagnosis
    two = X[:2] * 0
    two.loc[1, "dx3"] = 1
    none, one = model.hazard_models_[0].predict_cumulative_hazard(two, [100])[:, 0]
    assert np.log(one / none) == pytest.approx(2, abs=0.4)
    untreated = two.assign(treatment_time=364.0, treated=0.0)
    assert_allclose(model.outcome_models_[0].predict(untreated), [0, 2], atol=0.05)
    assert_allclose(model.predict(two), [[0, 0], [2, 2]], atol=0.05)


def test_a_stored_model_keeps_its_features(any_diagnosis, monkeypatch):
    model = any_diagnosis[2]
    content = pickle.dumps(model)
    monkeypatch.delattr(hazard_fitting, "FeatureSearch")
    opened = pickle.loads(content)
    assert_array_equal(opened.evaluate(3).estimate, model.evaluate(3).estimate)


def test_the_values_get_the_features_whatever_the_outcome_model():
    rng, X, has_any = with_flags(3000)
    y = target(rng, 2.0 * has_any)
    lost = np.where(rng.random(len(y)) < 0.1, np.nan, y["outcome"])
    y = make_target(y["time"], lost, treated=y["treated"], end_time=364, horizon=364)
    model = unaided(X, y)
    predictor, change = (
        model._fit.folds[0].sample.predictor,
        model.effect_curve_.contrast(),
    )
    assert predictor.past_of_basis.names == tuple(found_by(model)[0])
    assert X.shape[1] in predictor.basis.positions
    assert_near_truth(change, 0, 3)
    # With the confounder in the values, little but the outcome's noise of 0.1 is left.
    assert (change.std_error < 2 * 0.1 / np.sqrt(3000)).all()


def test_any_two_of_some_diagnoses_are_found_beside_a_group_that_only_moves_starts():
    rng, X, has_any = with_flags(8000)
    has_two = X.iloc[:, 35:].sum(axis=1) >= 2
    time = rng.exponential(2 * np.exp(-1.0 * has_any[:, 0] - 1.5 * has_two))
    y = make_target(time, has_two + rng.normal(0, 0.1, len(X)), horizon=1)
    assert_near_truth(unaided(X, y).effect_curve_.contrast(), 0, 3)


def test_a_feature_that_moves_only_the_start_is_kept():
    rng, X, has_any = with_flags(4000)
    time = rng.exponential(1 / np.where(has_any[:, 0], 3, 0.1))
    model = unaided(X, make_target(time, 1.0 * (time < 1), horizon=1), theta=[2])
    assert_near_truth(
        model.effect_curve_, np.mean(-np.expm1(-2 * np.where(has_any, 3, 0.1))), 2
    )
    assert all(found[0].startswith("any of") for found in found_by(model))


def test_a_pair_that_matters_only_together_is_found_among_many():
    rng = np.random.default_rng(0)
    X = rng.choice([-1.0, 1.0], size=(3000, 40))
    X += 0.01 * rng.normal(size=X.shape)
    model = unaided(X, target(rng, 0.6 * X[:, [17]] * X[:, [31]]))
    assert found_by(model) == [["product of column 17, column 31"]] * 2
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)


@pytest.mark.parametrize(
    ("rule", "name"),
    [
        (lambda X: X[:, :3] @ [1, 0.7, -1] > 0.5, "score of"),
        (lambda X: (X[:, :4] > 0.5).sum(axis=1) >= 2, "count of"),
        (lambda X: (X[:, 0] > 0) != (X[:, 1] > 0.3), "count of column 0, column 1"),
        (lambda X: (X > 1.2).any(axis=1), "any of"),
    ],
    ids=["a score", "two of four", "one of two", "any of five"],
)
def test_a_rule_of_care_is_found(rule, name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 5))
    time = rng.exponential(np.exp(0.7 - 1.5 * rule(X)))
    model = fit(X, make_target(time, rule(X) + rng.normal(size=6000), horizon=1), cv=2)
    assert all(found[0].startswith(name) for found in found_by(model))
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_fold_chooses_on_its_training_rows_alone():
    rng, X, has_any = with_flags(4000)
    first, second = np.arange(2000), np.arange(2000, 4000)
    has_any[second] = rng.permutation(has_any[second])
    model = unaided(
        X, target(rng, 2.0 * has_any), cv=[(second, first), (first, second)]
    )
    assert list(map(bool, found_by(model))) == [False, True]


def test_nothing_is_found_in_simple_cohorts():
    X, y = make_cohort(2000, random_state=0)
    noise = np.random.default_rng(0).random((2000, 30)) < 0.1
    assert found_by(unaided(np.hstack([X, noise]), y)) == [[], []]
    assert found_by(
        unaided(*make_follow_up(2000, design="marker", random_state=0))
    ) == [[], []]


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_users_own_learner_gets_no_feature_and_past_false_hides_the_summaries():
    X, y, history = with_labs(1500, ever_high, past=True)
    own = unaided(X, y, history, hazard_model=ProportionalHazard()).hazard_models_[0]
    expected = ["lab", "time_since_visit", "lab_previous", "lab_baseline"]
    assert own.feature_names_in_.tolist() == expected
    model = fit(X, y, LinearRegression(), history=history, cv=2)
    assert all(found_by(model))
    assert model.outcome_models_[0].feature_names_in_[:-3].tolist() == expected
    assert found_by(unaided(*with_labs(1500, ever_high, past=False))) == [[], []]


def test_the_bootstrap_keeps_the_features_of_the_fit(any_diagnosis):
    X, y, _ = any_diagnosis
    model = IncrementalIPWEstimator(
        SplineHazard(), theta=[2], n_bootstrap=4, random_state=0
    )
    with mock.patch.object(hazard_fitting, "fit_hazard", wraps=fit_hazard) as spy:
        change = model.fit(X, y).effect_curve_.contrast()
    # The fit's two rounds, and then one fit for each replicate.
    assert [call.args[1].X.shape[1] for call in spy.call_args_list] == [40] + [41] * 5
    assert abs(change.estimate[0]) < 0.02
    assert change.std_error[0] < 0.02
