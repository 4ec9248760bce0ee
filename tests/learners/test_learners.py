"""The learners, on their own as ordinary estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier
from sklearn.svm import LinearSVC
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import kaplan_meier_estimator
from sksurv.util import Surv

from skincr.datasets import make_cohort, oracle_models, true_effect
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
)

from ..helpers import assert_near_truth, fit

TIMES = np.array([0.25, 0.5, 1, 1.9])
HAZARDS = [
    KaplanMeierHazard(),
    ProportionalHazard(),
    SplineHazard(),
    ClassifierHazard(LogisticRegression()),
]


def survival(model, X, times=TIMES):
    return np.exp(-model.predict_cumulative_hazard(X, times))


def root_mean_square(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(
    "model", [*HAZARDS[:3], ClassifierHazard(DummyClassifier())], ids=repr
)
def test_without_information_a_hazard_is_kaplan_meiers(model):
    rng = np.random.default_rng(0)
    event, time = rng.random(300) < 0.7, rng.integers(1, 6, 300)
    times, expected = kaplan_meier_estimator(event, time)
    model = clone(model).fit(np.ones((300, 1)), Surv.from_arrays(event, time))
    assert_allclose(survival(model, [[1]], times)[0], expected, rtol=1e-4)


@pytest.mark.parametrize("model", HAZARDS, ids=repr)
def test_a_cumulative_hazard_starts_at_zero_rises_and_ends_flat(model, cohort):
    X, y = cohort
    values = clone(model).fit(X, y).predict_cumulative_hazard(X, [0, *TIMES, 2, 99])
    assert (values[:, 0] == 0).all()
    assert (np.diff(values[:, :-1]) > 0).all()
    assert_allclose(values[:, -1], values[:, -2])


@pytest.mark.parametrize("model", HAZARDS[:2], ids=repr)
def test_whole_weights_equal_repeated_rows(model, cohort):
    X, y = cohort
    weights = np.arange(300) % 4
    rows = np.repeat(np.arange(300), weights)
    assert_allclose(
        survival(clone(model).fit(X, y, sample_weight=weights), X),
        survival(clone(model).fit(X.iloc[rows], y[rows]), X),
        rtol=1e-4,
    )


@pytest.mark.parametrize("model", HAZARDS[2:], ids=repr)
def test_weights_undo_sampling_by_treatment_time(model):
    X, y = make_cohort(20_000, random_state=0)
    chance = np.where(y["time"] < 0.5, 0.25, 1)
    kept = np.random.default_rng(1).random(len(y)) < chance
    model = clone(model).fit(X[kept], y[kept], sample_weight=1 / chance[kept])
    assert_allclose(survival(model, [[1]])[0], np.exp(-np.exp(0.2) * TIMES), atol=0.02)


def test_proportional_hazard_maximises_the_grouped_likelihood():
    X, y = make_cohort(500, design="periods", random_state=0)
    x, period = X[:, 0], np.rint(6 * y["time"]).astype(int) - 1

    def loss(parameters):
        delta = np.exp(parameters[1:] + parameters[0] * x[:, None])
        waited = np.arange(12) < (period + ~y["treated"])[:, None]
        own = delta[np.arange(500), period][y["treated"]]
        return delta[waited].sum() - np.log(-np.expm1(-own)).sum()

    slope, *levels = minimize(loss, np.zeros(13)).x
    expected = np.outer(np.exp(slope * x), np.cumsum(np.exp(levels)))
    model = ProportionalHazard(alpha=0).fit(X, y)
    actual = model.predict_cumulative_hazard(X, model.unique_times_)
    assert_allclose(actual, expected, rtol=1e-4)


def test_without_ties_proportional_hazard_is_coxs_model():
    X, y = make_cohort(2000, design="rare", random_state=0)
    cox = CoxPHSurvivalAnalysis().fit(X, y[["treated", "time"]])
    rows = np.vstack([np.zeros(5), np.eye(5)])
    logs = np.log(ProportionalHazard().fit(X, y).predict_cumulative_hazard(rows, 1))
    assert_allclose(logs[1:, 0] - logs[0], cox.coef_, atol=2e-3)


@pytest.mark.parametrize("design", ["nonlinear", "crossing", "ineligible"])
def test_spline_hazard_learns_what_a_linear_one_cannot(design):
    X, y = make_cohort(10_000, design=design, random_state=0)
    truth = survival(oracle_models(design)[1].fit(X, y), X)
    spline, linear = (
        root_mean_square(survival(model.fit(X, y), X) - truth)
        for model in (SplineHazard(), ProportionalHazard())
    )
    assert spline < linear / 2


def test_spline_learners_find_the_few_of_hundreds_of_covariates_that_matter():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (3000, 200))
    signal = X[:, 7] + 2 * X[:, 150] ** 2
    outcome = SplineOutcome().fit(X, rng.normal(signal, 0.5))
    assert outcome.score(X, signal) > 0.95
    time = rng.exponential(np.exp(-signal))
    hazard = SplineHazard().fit(X, Surv.from_arrays(time < 1, np.minimum(time, 1)))
    learned = np.log(hazard.predict_cumulative_hazard(X, 0.5)[:, 0])
    assert np.corrcoef(learned, signal)[0, 1] > 0.95


def test_spline_outcome_learns_from_text_blanks_and_thresholds():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "region": rng.choice(["north", "south", "west"], 2000),
            "lab": np.where(rng.random(2000) < 0.2, np.nan, rng.normal(size=2000)),
            "year": rng.uniform(1990, 2020, 2000),
        }
    )
    mean = (X["region"] == "west") + X["lab"].fillna(2) + 2 * (X["year"] > 2011)
    model = SplineOutcome().fit(X, rng.normal(mean, 0.5))
    assert root_mean_square(model.predict(X) - mean) < 0.1


def test_spline_outcome_gives_probabilities_for_a_binary_outcome():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 2))
    chance = expit(3 * X[:, 0] - 2)
    predicted = SplineOutcome().fit(X, rng.random(5000) < chance).predict(X)
    assert ((predicted > 0) & (predicted < 1)).all()
    assert root_mean_square(predicted - chance) < 0.02


def test_spline_outcome_gives_the_weighted_mean():
    y, weights = np.tile([0, 10], 50), np.tile([3, 1], 50)
    model = SplineOutcome().fit(np.ones((100, 1)), y, sample_weight=weights)
    assert_allclose(model.predict([[1]]), 2.5, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:hazard_model ClassifierHazard underfits")
@pytest.mark.parametrize(
    "classifier",
    [
        HistGradientBoostingClassifier(max_depth=2, max_iter=50),
        MLPClassifier((16,), learning_rate_init=0.02, max_iter=30),
    ],
    ids=["boosting", "network"],
)
@pytest.mark.slow
def test_a_classifier_can_be_the_hazard_model(classifier):
    X, y = make_cohort(2000, design="nonlinear", random_state=0)
    model = fit(X, y, None, ClassifierHazard(classifier), cv=2)
    assert_near_truth(model.effect_curve_, true_effect([0.5, 2], design="nonlinear"))
    assert model.nuisance_scores_["hazard_brier_skill"] > 0.05


def test_hazard_learners_can_be_tuned_by_their_brier_skill():
    X, y = make_cohort(1000, design="rare", random_state=0)
    search = GridSearchCV(ProportionalHazard(), {"alpha": [1e9, 1]}).fit(X, y)
    assert search.best_params_ == {"alpha": 1}
    assert_allclose(KaplanMeierHazard().fit(X, y).score(X, y), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SplineHazard(n_knots=1), "n_knots"),
        (SplineHazard(interactions="no"), "interactions"),
        (SplineHazard(n_periods=0), "n_periods"),
        (ProportionalHazard(alpha=np.nan), "alpha"),
        (ClassifierHazard(LinearSVC()), "predict_proba"),
    ],
)
def test_bad_parameters_are_named(model, message, cohort):
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*cohort)
