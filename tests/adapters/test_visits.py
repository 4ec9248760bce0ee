"""Any classifier gives the chance that something happens at a visit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier, StackingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, SGDClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from skincr._adapters import HazardRows, choose_classifier, fit_chance
from skincr.learners import SplineHazard

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.uniform(-1, 1, 4000), RNG.integers(2, size=4000)])
CHANCE = expit(X @ [1.5, -1])
HAPPENED = RNG.random(4000) < CHANCE


def chances(model, X=X, happened=HAPPENED, weights=None):
    model, groups = (
        choose_classifier(model, "visit_model"),
        np.arange(len(happened)) // 2,
    )
    rows = HazardRows(X, happened, np.zeros(len(groups)), None, weights, groups)
    fitted = fit_chance(model, rows, 0, "fold 1")
    return fitted.predict(X)


@pytest.mark.parametrize(
    "model",
    [
        None,
        LogisticRegression(),
        make_pipeline(StandardScaler(), LogisticRegression()),
        CalibratedClassifierCV(LinearSVC()),
    ],
    ids=repr,
)
def test_weights_multiply_the_odds_that_a_visit_model_finds(model):
    doubled = 2 * CHANCE / (1 + CHANCE)
    assert np.abs(chances(model, weights=1.0 + HAPPENED) - doubled).mean() < 0.025


def test_a_stack_that_has_probabilities_only_once_fitted_is_a_visit_model():
    stack = StackingClassifier([("logistic", LogisticRegression())], cv=2)
    assert np.abs(chances(stack) - CHANCE).mean() < 0.025


@pytest.mark.parametrize("weights", [None, 1 + X[:, 1]], ids=["equal", "weighted"])
def test_class_weights_do_not_inflate_a_rare_chance(weights):
    rare = expit(X @ [1.5, -1] - 2.5)
    happened = np.random.default_rng(1).random(4000) < rare
    balanced = LogisticRegression(class_weight="balanced")
    assert np.abs(chances(balanced, X, happened, weights) - rare).mean() < 0.01


def test_a_sound_classifier_keeps_its_own_chances():
    own = LogisticRegression().fit(X, HAPPENED).predict_proba(X)[:, 1]
    assert_array_equal(chances(LogisticRegression()), own)


def test_the_default_reads_an_array_as_it_does_a_frame():
    assert_allclose(chances(None), chances(None, pd.DataFrame(X)))


@pytest.mark.parametrize("model", [None, LogisticRegression()], ids=repr)
@pytest.mark.parametrize("only", [False, True])
def test_one_class_is_certain(model, only):
    assert_array_equal(chances(model, happened=np.full(4000, only)), only)
    assert_array_equal(chances(model, weights=1.0 * (only == HAPPENED)), only)


def test_a_visit_model_is_seeded():
    forest = RandomForestClassifier(2, max_depth=3)
    assert_array_equal(chances(forest), chances(forest))
    assert forest.random_state is None


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LinearRegression(), "LinearRegression gives no probabilities"),
        (SplineHazard(), "SplineHazard gives no probabilities"),
        (LinearSVC(), "LinearSVC has no predict_proba.*CalibratedClassifierCV"),
        (SGDClassifier(), "no predict_proba.*CalibratedClassifierCV"),
        (LogisticRegression, "must be an instance"),
    ],
)
def test_a_visit_model_without_probabilities_is_refused(model, message):
    with pytest.raises(TypeError, match=f"visit_model.*{message}"):
        chances(model)
