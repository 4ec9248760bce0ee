"""Users' own learners: classifiers, pipelines, weights, and learners that misbehave."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import ReliabilityWarning
from skincr.datasets import make_cohort, oracle_models
from skincr.learners import KnownHazard, KnownOutcome, ProportionalHazard

from ..helpers import LINEAR, assert_same_curve, fit, messages


class Exponential(BaseEstimator):
    """A user's own hazard model: the two methods, and nothing else."""

    def __init__(self, spoil=None):
        self.spoil = spoil

    def fit(self, X, y):
        self.rate_ = y["event"].sum() / y["time"].sum()
        return self

    def predict_cumulative_hazard(self, X, times):
        values = np.tile(self.rate_ * times, (len(X), 1))
        return self.spoil(values) if self.spoil else values


class Counting(RegressorMixin, BaseEstimator):
    """A fixed function of time, which counts the rows that it is asked for."""

    def __init__(self, function):
        self.function = function

    def fit(self, X, y):
        self.n_predicted_ = 0
        return self

    def predict(self, X):
        self.n_predicted_ += len(X)
        return self.function(X[:, -2], X[:, :-2], X[:, -1])


@pytest.fixture
def binary(cohort):
    X, y = cohort
    y["outcome"] = y["outcome"] > 1
    return X, y


def test_a_classifier_is_read_by_its_probabilities(binary):
    X, y = binary
    model = fit(X, y, LogisticRegression(), LINEAR[1], cv=1)
    (classifier,) = model.outcome_models_

    def chance(t, X, treated):
        table = X.assign(treatment_time=t, treated=treated * 1.0)
        return classifier.predict_proba(table)[:, 1]

    assert_same_curve(model, fit(X, y, KnownOutcome(chance), LINEAR[1], cv=1))


def test_a_classifier_needs_probabilities_and_a_binary_outcome(cohort):
    X, y = cohort
    with pytest.raises(ValueError, match="not 0/1 in 300 rows"):
        fit(X, y, LogisticRegression())
    y["outcome"] = y["outcome"] > 1
    with pytest.raises(TypeError, match="LinearSVC has no predict_proba"):
        fit(X, y, LinearSVC())


@pytest.mark.parametrize("common", [0, 1])
def test_a_fold_with_one_class_predicts_that_class(cohort, common):
    X, y = cohort
    y["outcome"] = common
    y["outcome"][0] = 1 - common
    model = fit(X, y, LogisticRegression(), LINEAR[1])
    (rows,) = (rows for rows in model.folds_ if 0 in rows)
    assert_array_equal(model.influence_values_[rows[rows != 0]], common)


def test_a_column_transformer_that_drops_the_treatment_warns(cohort):
    def outcome_model(**options):
        columns = make_column_transformer((StandardScaler(), ["x0"]), **options)
        return make_pipeline(columns, LinearRegression())

    with pytest.warns(ReliabilityWarning, match="remainder='passthrough'"):
        fit(*cohort, outcome_model(), LINEAR[1])
    kept = fit(*cohort, outcome_model(remainder="passthrough"), LINEAR[1])
    assert_same_curve(kept, fit(*cohort, *LINEAR))


def first_column(X):
    return X[["x0"]]


@pytest.mark.parametrize(
    ("model", "drops"),
    [
        (make_pipeline(FunctionTransformer(first_column), LinearRegression()), True),
        (make_pipeline(StandardScaler(), Lasso(alpha=100)), False),
        (
            make_pipeline(
                make_column_transformer(("passthrough", [0, -2, -1])), Lasso(alpha=100)
            ),
            False,
        ),
    ],
    ids=["function", "scaler", "listed"],
)
def test_dropping_the_treatment_is_told_from_finding_no_use_for_it(
    cohort, model, drops
):
    assert (
        "ignores treatment_time" in messages(*cohort, model, LINEAR[1], cv=2)
    ) == drops


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: make_pipeline(StandardScaler(), model),
        lambda model: GridSearchCV(model, [{}], cv=2),
        lambda model: make_pipeline(GridSearchCV(make_pipeline(model), [{}], cv=2)),
    ],
    ids=["pipeline", "search", "nested"],
)
def test_weights_reach_learners_inside_wrappers(cohort, wrap):
    weights = np.exp(cohort[1]["outcome"] / 3)
    assert_same_curve(
        fit(*cohort, *map(wrap, LINEAR), sample_weight=weights),
        fit(*cohort, *LINEAR, sample_weight=weights),
    )


def test_an_outcome_model_without_weights_warns(cohort):
    with pytest.warns(ReliabilityWarning, match="KNeighborsRegressor does not use"):
        fit(*cohort, KNeighborsRegressor(), sample_weight=1 + np.arange(300) % 3)


@pytest.mark.parametrize(
    "model",
    [
        Exponential(),
        make_pipeline(StandardScaler(), Exponential()),
        GridSearchCV(Exponential(), [{}], cv=2, scoring=lambda *_: 0),
    ],
    ids=["alone", "pipeline", "search"],
)
def test_any_estimator_with_the_two_methods_is_a_hazard_model(model):
    X, y = make_cohort(300, design="periods", random_state=0)
    rate = y["treated"].sum() / y["time"].sum()
    known = KnownHazard(lambda t, X: rate * t)
    assert_same_curve(
        fit(X, y, LINEAR[0], model, cv=1), fit(X, y, LINEAR[0], known, cv=1)
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda values: values * np.nan, "NaN"),
        (lambda values: np.exp(-values), "decreases"),
        (lambda values: values - 1, "negative"),
        (lambda values: values[0], "shape"),
    ],
)
def test_a_hazard_model_that_returns_nonsense_is_named(cohort, spoil, message):
    with pytest.raises(ValueError, match=f"Exponential on fold 1 failed.*{message}"):
        fit(*cohort, LINEAR[0], Exponential(spoil))


def test_an_outcome_model_that_returns_nan_is_named():
    model = Counting(lambda t, X, treated: np.where(t > 1, np.nan, t))
    with pytest.raises(ValueError, match=r"Counting on fold 1 failed.*NaN"):
        fit(*make_cohort(300, random_state=0), model)


@pytest.mark.parametrize(
    ("learners", "message"),
    [
        ((CoxPHSurvivalAnalysis(),), "outcome model comes first"),
        ((ProportionalHazard(), LinearRegression()), "outcome model comes first"),
        ((None, RandomForestRegressor()), "must be a survival model"),
        ((None, LogisticRegression()), "ClassifierHazard"),
        ((LinearRegression,), r"write LinearRegression\(\)"),
        (([0.5, 2],), "write theta="),
    ],
)
def test_a_learner_in_the_wrong_place_is_an_error(cohort, learners, message):
    with pytest.raises(TypeError, match=message):
        fit(*cohort, *learners)


@pytest.mark.parametrize(
    ("function", "is_thinned"),
    [
        (lambda t, X, treated: 1 - 0.6 * X[:, 0] + t, True),
        (lambda t, X, treated: np.sin(60 * t), False),
    ],
    ids=["smooth", "rough"],
)
def test_times_are_skipped_only_where_that_costs_no_accuracy(function, is_thinned):
    X, y = make_cohort(8000, random_state=0)
    hazard = oracle_models()[1]
    model = fit(X, y, Counting(function), hazard, cv=1)
    exact = fit(X, y, KnownOutcome(function), hazard, cv=1)
    assert_allclose(model.influence_values_, exact.influence_values_, atol=1e-9)
    share = model.outcome_models_[0].n_predicted_ / (8000 * len(model.time_grid_))
    assert (share < 0.25) == is_thinned
