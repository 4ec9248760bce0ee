"""The estimators keep scikit-learn's contract, in pipelines and searches too."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    RandomizedSearchCV,
    cross_validate,
)
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_html_repr
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import IncrementalEffectEstimator, make_target
from skincr.datasets import make_cohort
from skincr.learners import ProportionalHazard, SplineHazard

from ..helpers import LINEAR, assert_same_curve


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


@pytest.fixture
def survey():
    X, y = make_cohort(400, as_frame=True, random_state=0)
    X["region"] = np.tile(["north", "south"], 200)
    y = make_target(y["time"], y["outcome"], horizon=2, clusters=np.arange(400) % 37)
    return X, y, 1.0 + np.arange(400) % 3


def make_effect():
    return IncrementalEffectEstimator(*LINEAR, theta=[0.5, 2], cv=2, random_state=0)


def make_steps(routing):
    scaler = StandardScaler()
    if routing:
        scaler.set_fit_request(sample_weight=False)
    columns = make_column_transformer((scaler, ["x0"]), (OneHotEncoder(), ["region"]))
    return Pipeline([("columns", columns), ("effect", make_effect())])


def in_pipeline(weights, routing):
    return {"sample_weight" if routing else "effect__sample_weight": weights}


UNWEIGHTED = pytest.mark.filterwarnings("ignore:fit had sample_weight, but score")


@UNWEIGHTED
def test_weights_and_clusters_reach_the_last_step_of_a_pipeline(survey, routing):
    X, y, weights = survey
    pipeline = make_steps(routing).fit(X, y, **in_pipeline(weights, routing))
    Z = pd.get_dummies(X)
    direct = make_effect().fit(Z, y, weights)
    assert_same_curve(pipeline[-1], direct, rtol=1e-5)
    assert_allclose(pipeline.predict(X), direct.predict(Z), rtol=1e-5)
    assert_allclose(pipeline.score(X, y), direct.score(Z, y), rtol=1e-5)


@UNWEIGHTED
@pytest.mark.parametrize("is_piped", [False, True], ids=["alone", "pipeline"])
@pytest.mark.parametrize("kind", [GridSearchCV, RandomizedSearchCV])
@pytest.mark.slow
def test_weights_and_clusters_reach_the_refit_of_a_search(
    survey, routing, kind, is_piped
):
    X, y, weights = survey
    model = make_steps(routing) if is_piped else make_effect()
    grid = {"effect__" * is_piped + "hazard_model__alpha": [0.01, 0.02]}
    options = {"n_iter": 2} if kind is RandomizedSearchCV else {}
    search = kind(model, grid, cv=2, n_jobs=2, error_score="raise", **options)
    Z = pd.get_dummies(X)
    search.fit(X if is_piped else Z, y, **in_pipeline(weights, routing or not is_piped))

    (alpha,) = search.best_params_.values()
    direct = make_effect().set_params(hazard_model=ProportionalHazard(alpha=alpha))
    best = search.best_estimator_[-1] if is_piped else search.best_estimator_
    assert_same_curve(best, direct.fit(Z, y, weights), rtol=1e-5)


@UNWEIGHTED
def test_cross_validate_fits_and_scores_each_split(survey, routing):
    X, y, weights = survey
    results = cross_validate(
        make_steps(routing),
        X,
        y,
        cv=2,
        n_jobs=2,
        params=in_pipeline(weights, routing),
        return_estimator=True,
    )
    Z = pd.get_dummies(X)
    for k, (train, test) in enumerate(KFold(2).split(X)):
        direct = make_effect().fit(Z.iloc[train], y[train], weights[train])
        assert_same_curve(results["estimator"][k][-1], direct, rtol=1e-5)
        # Without routing, scikit-learn hands no weights to the score.
        score = direct.score(Z.iloc[test], y[test], weights[test] if routing else None)
        assert_allclose(results["test_score"][k], score, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.slow
def test_a_search_on_nonlinear_data_picks_neither_linear_model():
    X, y = make_cohort(2000, design="nonlinear", random_state=0)
    forest = RandomSurvivalForest(20, min_samples_leaf=25)
    grid = {
        "hazard_model": [CoxPHSurvivalAnalysis(), forest, None],
        "outcome_model": [LinearRegression(), HistGradientBoostingRegressor(), None],
    }
    model = IncrementalEffectEstimator(theta=[0.5, 2], cv=2, random_state=0)
    best = (
        GridSearchCV(model, grid, cv=2, error_score="raise").fit(X, y).best_estimator_
    )
    assert not isinstance(best.hazard_model, CoxPHSurvivalAnalysis)
    assert not isinstance(best.outcome_model, LinearRegression)
    band = best.uniform_band()
    assert (band.lower < band.upper).all()


def test_parameters_of_a_default_learner_can_be_set():
    model = IncrementalEffectEstimator().set_params(hazard_model__n_knots=4)
    assert isinstance(model.hazard_model, SplineHazard)
    assert clone(model).get_params()["hazard_model__n_knots"] == 4
    assert model.outcome_model is None
    assert IncrementalEffectEstimator().hazard_model is None


def test_results_before_fit_raise_not_fitted(make_estimator, cohort):
    model = make_estimator()
    calls = dict.fromkeys(["uniform_band", "plot", "diagnostics", "uptake_curve"], ())
    calls |= {"predict": cohort[:1], "score": cohort, "evaluate": [2]}
    for name in set(calls) & set(dir(model)):
        with pytest.raises(NotFittedError):
            getattr(model, name)(*calls[name])


def test_a_pickle_gives_the_same_results(make_estimator, cohort):
    model = make_estimator().fit(*cohort)
    copy = pickle.loads(pickle.dumps(model))
    assert_array_equal(copy.uniform_band().upper, model.uniform_band().upper)
    assert copy.diagnostics(3).equals(model.diagnostics(3))
    assert list(copy.feature_names_in_) == list(cohort[0].columns)


def test_the_html_representation_computes_nothing(make_estimator, cohort):
    calls = []

    def theta(t, X):
        calls.append(len(t))
        return 2

    model = make_estimator(theta=theta).fit(*cohort)
    calls.clear()
    assert "effect_curve_" in estimator_html_repr(model)
    assert not calls
    members = (getattr(type(model), name) for name in dir(type(model)))
    getters = [member.fget for member in members if isinstance(member, property)]
    assert not any(getter.__module__.startswith("skincr") for getter in getters)
