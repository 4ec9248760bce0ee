"""Records that run on each subject's own visits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression

from skincr import History, IncrementalIPWEstimator, make_event_target
from skincr._intervals import at_risk
from skincr.datasets import make_follow_up, true_effect
from skincr.learners import ProportionalHazard

from ..helpers import assert_near_truth, fit, messages, quick


def records(n, gap, seed=0):
    """Simulate a useless treatment that starts soon after a visit for a flare.

    Flares are what kills, and `gap` draws the time from the visit to the start.
    """
    rng = np.random.default_rng(seed)
    flare, x = rng.exponential(1.5, n), rng.normal(size=n)
    is_bad = rng.random(n) < 0.5
    death = flare + 0.15 + rng.exponential(np.where(is_bad, 0.2, 5))
    start = np.where(
        rng.random(n) < np.where(is_bad, 0.6, 0.1), flare + gap(rng, n), np.inf
    )
    start = np.minimum(start, rng.exponential(20, n))
    end = np.minimum(death, 1)
    ids = np.arange(n)
    y = make_event_target(
        np.where(start < end, start, np.nan), end, death < 1, horizon=1, ids=ids
    )
    visits = pd.DataFrame({"id": ids, "time": flare, "lab": 1.0 + is_bad})
    return pd.DataFrame({"x": x, "lab": 0.0}), y, visits[flare < end]


def history(visits, **settings):
    return History(visits, id="id", time="time", **settings)


GAPS = {
    "at the visit": lambda rng, n: np.zeros(n),
    "a fixed time later": lambda rng, n: np.full(n, 0.01),
    "soon after": lambda rng, n: rng.uniform(0, 0.03, n),
}


@pytest.mark.parametrize("gap", GAPS)
def test_a_useless_treatment_that_follows_visits_has_no_effect(gap):
    X, y, visits = records(6000, GAPS[gap])
    model = fit(X, y, DummyRegressor(), history=history(visits), cv=2)
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)
    assert_allclose(model.diagnostics()["mean_weight"], 1, atol=0.02)
    assert len(model.visit_models_) == (0 if gap == "soon after" else 2)


def test_a_visit_model_is_the_users_and_a_blind_one_gives_a_wrong_answer():
    X, y, visits = records(6000, GAPS["at the visit"])
    kept = {"history": history(visits), "theta": 2}
    right = quick(X, y, visit_model=LogisticRegression(C=100), **kept)
    assert isinstance(right.visit_models_[0], LogisticRegression)
    assert_near_truth(right.effect_curve_.contrast(), 0, 3)
    assert abs(right.balance(at="start").loc["lab", "adjusted"]) < 0.02
    with pytest.warns(match="visit_model DummyClassifier underfits"):
        blind = quick(X, y, visit_model=DummyClassifier(), **kept)
    assert blind.balance(at="start").loc["lab", "adjusted"] > 0.2


@pytest.mark.slow
def test_a_hazard_model_that_misses_the_gap_times_is_told_how_to_see_them():
    X, y, visits = records(6000, GAPS["soon after"])
    assert "pass past=True" in messages(X, y, history(visits), using=quick)
    model = quick(X, y, history(visits, past=True))
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)
    assert "time_since_visit" in model.hazard_models_[0].feature_names_in_


def test_hiding_a_past_that_matters_warns():
    X, y, visits = records(1000, GAPS["soon after"])
    assert "past=False hides" in messages(
        X, y, history(visits, past=False), using=quick
    )


def test_theta_sees_the_past_if_everyone_does():
    X, y, visits = records(1000, GAPS["at the visit"])
    arms = {
        "at visits": lambda t, X: np.where(X["time_since_visit"] == 0, 2, 1),
        "later": lambda t, X: np.where(X["time_since_visit"] == 0, 1, 2),
    }
    model = quick(X, y, history(visits, past=True), theta=arms)
    uptake = model.uptake_curve().contrast().estimate
    assert uptake[0] > uptake[1] > 0


def test_being_last_seen_at_a_visit_is_adjusted_for():
    X, y, visits = records(6000, GAPS["at the visit"])
    last = visits[
        np.random.default_rng(1).random(len(visits)) < 0.6 * (visits["lab"] - 1)
    ]
    end, event = y["end_time"].copy(), y["outcome"].copy()
    end[last["id"]], event[last["id"]] = last["time"], 0
    start = np.where(y["treated"] & (y["time"] <= end), y["time"], np.nan)
    lost = make_event_target(start, end, event, horizon=1, ids=y["id"])
    model = fit(X, lost, DummyRegressor(), history=history(visits), cv=2, theta=1)
    assert_near_truth(model.effect_curve_, y["outcome"].mean(), 2)
    assert "Dropping out" not in model.summary().to_frame("learners").index
    assert (
        np.nanmean(lost["outcome"])
        < y["outcome"].mean() - 5 * model.effect_curve_.std_error
    )


@settings(max_examples=2)
@given(st.floats(1e-3, 1e5))
@pytest.mark.parametrize("gap", ["a fixed time later", "soon after"])
def test_the_unit_of_time_changes_nothing(gap, unit):
    X, y, visits = records(400, GAPS[gap])
    scaled = pd.DataFrame(y)
    scaled[["time", "end_time", "horizon"]] *= unit
    models = [
        fit(X, target, history=history(rows), cv=2)
        for target, rows in [
            (y, visits),
            (scaled, visits.assign(time=visits["time"] * unit)),
        ]
    ]
    assert_allclose(*(model.influence_values_ for model in models), atol=1e-5)


@pytest.mark.parametrize("design", ["clinic", "last_contact", "next_day"])
def test_the_designs_give_their_exact_values(design):
    X, y, labs = make_follow_up(5000, design=design, random_state=0)
    curve = fit(X, y, DummyRegressor(), history=labs, cv=2).effect_curve_
    truth = true_effect([1, 0.5, 2], design=design)
    assert_near_truth(curve.contrast(), truth[1:] - truth[0], 3)


def test_the_hazards_of_a_huge_cohort_are_learned_from_a_fair_share_of_it(monkeypatch):
    monkeypatch.setattr(at_risk, "ENOUGH_ROWS", 4000)
    monkeypatch.setattr(at_risk, "ENOUGH_EVENTS", 300)
    X, y, visits = records(6000, GAPS["soon after"])
    model = fit(X, y, DummyRegressor(), history=history(visits), cv=2)
    assert_allclose(model.diagnostics()["mean_weight"], 1, atol=0.02)
    assert len(model.hazard_models_[0].unique_times_) < y["treated"].sum() / 4


def test_weighting_alone_takes_visits_weights_and_clusters():
    X, y, visits = records(3000, GAPS["at the visit"])
    y = pd.DataFrame(y).assign(cluster=y["id"] // 3)
    model = IncrementalIPWEstimator(theta=[0.5, 2], n_bootstrap=10, random_state=0)
    model.fit(X, y, 1 + (X["x"] > 0), history=history(visits))
    assert_near_truth(model.effect_curve_.contrast(), 0)
    assert len(model.visit_models_) == 1
    assert isinstance(model._fit.folds[0].hazards["start"].model, ProportionalHazard)
