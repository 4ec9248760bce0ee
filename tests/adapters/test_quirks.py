"""Learners and settings that once gave a wrong number in silence, or crashed."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.meta import EnsembleSelection
from sksurv.svm import NaiveSurvivalSVM
from sksurv.tree import SurvivalTree

from skincr import IncrementalIPWEstimator, make_target
from skincr.datasets import make_cohort
from skincr.learners import ClassifierHazard, KnownHazard, SplineHazard

from ..helpers import (
    LINEAR,
    assert_near_truth,
    assert_same_curve,
    confounded,
    fit,
    messages,
)
from .test_survival_models import concordance

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture
def linear():
    return make_cohort(300, random_state=0)


def test_efrons_ties_give_the_truth_though_their_jumps_are_no_chances():
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], 5000)
    time = np.ceil(4 * rng.exponential(np.exp(-0.8 * x))) / 4
    y = make_target(time, np.minimum(time, 1) + 2 * x, treated=time <= 1, horizon=1)
    cox = CoxPHSurvivalAnalysis(ties="efron")
    model = fit(x[:, None], y, DummyRegressor(), cox, theta=0.5, cv=1)
    truth = np.exp(-0.5 * np.outer(np.exp([-0.8, 0.8]), np.arange(4) / 4)).sum() / 8
    # The mean of 2x is 0, but for the chance that this sample has.
    assert model.effect_curve_.estimate == pytest.approx(
        truth + 2 * x.mean(), abs=0.025
    )


def test_a_frozen_cox_model_of_raw_times_gives_what_its_hazard_does():
    X, y = make_cohort(3000, random_state=0)
    cox = CoxPHSurvivalAnalysis().fit(X, y[["treated", "time"]])
    baseline = cox.cum_baseline_hazard_
    known = KnownHazard(
        lambda t, X: np.interp(t, baseline.x, baseline.y) * np.exp(cox.predict(X))
    )
    frozen, expected = (
        fit(X, y, DummyRegressor(), model, time_grid=8)
        for model in (FrozenEstimator(cox), known)
    )
    assert_allclose(frozen.diagnostics(), expected.diagnostics(), rtol=0.01)


@pytest.mark.parametrize("convert", [np.array, pd.DataFrame])
@pytest.mark.parametrize(
    "final",
    [LINEAR[1], CoxPHSurvivalAnalysis(), ClassifierHazard(LogisticRegression())],
    ids=repr,
)
def test_learners_that_overwrite_their_input_get_a_copy(linear, convert, final):
    X, y = convert(10 + linear[0]), linear[1]

    def fitted(copy):
        scaler, theta = StandardScaler(copy=copy), lambda t, X: np.asarray(X)[:, 0] / 8
        outcome = make_pipeline(scaler, LinearRegression(copy_X=copy))
        return fit(X, y, outcome, make_pipeline(scaler, final), theta=theta, cv=2)

    greedy, expected = fitted(False), fitted(True)
    assert_same_curve(greedy, expected)
    assert_allclose(greedy.predict(X), expected.predict(X))
    assert_array_equal(X, 10 + linear[0])


def test_time_in_seconds_warns_a_linear_outcome_model_unless_it_is_scaled(linear):
    X, y = linear
    seconds = make_target(3e7 * y["time"], y["outcome"], horizon=6e7)
    assert "StandardScaler" in messages(X, seconds, *LINEAR)
    scaled = make_pipeline(StandardScaler(), LinearRegression())
    assert_same_curve(fit(X, seconds, scaled, LINEAR[1]), fit(X, y, *LINEAR))


@pytest.mark.parametrize(
    ("model", "suffers"),
    [
        (KNeighborsRegressor(20), True),
        (make_pipeline(SimpleImputer(), LinearRegression()), True),
        (DecisionTreeRegressor(max_depth=3), False),
    ],
    ids=["neighbours", "imputer", "tree"],
)
def test_time_in_seconds_warns_the_models_that_suffer_from_it(linear, model, suffers):
    X, y = linear
    seconds = make_target(3e7 * y["time"], y["outcome"], horizon=6e7)
    assert ("StandardScaler" in messages(X, seconds, model, LINEAR[1], cv=2)) == suffers
    scaled = make_pipeline(StandardScaler(), model)
    assert "StandardScaler" not in messages(X, seconds, scaled, LINEAR[1], cv=2)


class WholeClusters(GroupKFold):
    def split(self, X, y, groups):
        assert (np.bincount(groups)[np.unique(groups)] == 10).all()
        return super().split(X, y, groups)


@pytest.mark.parametrize(
    "learners",
    [
        [GridSearchCV(model, [{}], cv=WholeClusters(2)) for model in LINEAR],
        [make_pipeline(StandardScaler(), LassoCV(cv=WholeClusters(2))), LINEAR[1]],
    ],
    ids=["searches", "built-in search"],
)
def test_a_group_splitter_inside_a_learner_gets_the_clusters(linear, learners):
    X, y = linear[0], pd.DataFrame(linear[1]).assign(cluster=np.arange(300) // 10)
    assert_near_truth(
        fit(X, y, *learners).effect_curve_,
        fit(X, y, *LINEAR).effect_curve_.estimate,
        0.1,
    )


def test_the_winner_of_a_search_gets_the_groups(linear):
    rows = np.repeat(np.arange(300), 3)
    X, y = linear[0][rows], pd.DataFrame(linear[1][rows]).assign(cluster=rows)
    searched = GridSearchCV(SplineHazard(), [{}], cv=2)
    assert_same_curve(fit(X, y, LINEAR[0], searched, cv=2), fit(X, y, LINEAR[0], cv=2))


@pytest.mark.parametrize("template", ["passthrough", KNeighborsRegressor()], ids=repr)
def test_a_search_is_judged_by_the_steps_that_it_swaps_in(linear, template):
    outcome, hazard = (
        GridSearchCV(Pipeline([("last", template)]), {"last": [m]}, cv=2)
        for m in LINEAR
    )
    weights = np.exp(linear[1]["outcome"] / 3)
    assert_same_curve(
        fit(*linear, outcome, hazard, sample_weight=weights),
        fit(*linear, *LINEAR, sample_weight=weights),
    )


def test_a_search_may_swap_in_a_step_that_takes_no_weights(linear):
    grid = {"last": [KNeighborsRegressor(), LinearRegression()]}
    search = GridSearchCV(
        Pipeline([("last", LinearRegression())]), grid, cv=2, error_score="raise"
    )
    text = messages(*linear, search, LINEAR[1], sample_weight=1 + np.arange(300) % 3)
    assert (
        "KNeighborsRegressor or LinearRegression in GridSearchCV does not use" in text
    )


def test_an_svm_whose_weights_are_for_pairs_takes_none():
    X, y, truth = confounded(150)
    svm = NaiveSurvivalSVM(max_iter=5)
    assert "does not use sample_weight" in messages(
        X, y, None, svm, cv=2, sample_weight=1 + np.arange(150) % 2
    )
    model = IncrementalIPWEstimator(svm, theta=[0.5, 2], n_bootstrap=5, random_state=0)
    assert_allclose(
        model.fit(X, y).effect_curve_.estimate, truth + 2 * (X.mean() - 1), atol=0.15
    )


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_model_that_ranks_its_rows_gives_a_row_the_same_hazard_in_any_company():
    X, y = make_cohort(400, design="rare", random_state=0)
    members = [("cox", CoxPHSurvivalAnalysis()), ("stump", SurvivalTree(max_depth=1))]
    ranking = EnsembleSelection(
        members, scorer=concordance, n_estimators=2, cv=KFold(2)
    )
    model = fit(X, y, LINEAR[0], ranking, cv=2)
    crowd = np.vstack([X[:3], np.tile(X[X[:, 0] > 0.5], (10, 1))])
    assert_allclose(model.predict(crowd)[:3], model.predict(X[:3]))


class NeverFitted(BaseEstimator):
    def fit(self, X, y):
        raise SystemExit("a hazard model was fitted")

    def predict_cumulative_hazard(self, X, times):
        raise NotImplementedError


def test_a_column_that_the_default_cannot_read_is_refused_before_any_fit():
    X, y = make_cohort(8000, as_frame=True, random_state=0)
    with pytest.raises(ValueError, match=r"'ward' of X has .* levels, above the limit"):
        fit(
            X.assign(ward=[f"w{k % 1500}" for k in range(8000)]), y, None, NeverFitted()
        )


class Booster(LinearRegression):
    """Passes for LightGBM's, which takes categories only from pandas."""

    __module__ = "lightgbm.sklearn"

    def fit(self, X, y):
        assert isinstance(X["ward"].dtype, pd.CategoricalDtype)
        return super().fit(X.drop(columns="ward"), y)

    def predict(self, X):
        return super().predict(X.drop(columns="ward"))


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: GridSearchCV(m, [{}], cv=2)])
def test_lightgbm_gets_the_categories_of_polars_in_pandas(linear, wrap):
    X = pd.DataFrame({"x": linear[0][:, 0], "ward": pd.Categorical(["a", "b"] * 150)})
    assert_same_curve(
        *(
            fit(table, linear[1], wrap(Booster()), LINEAR[1], cv=2)
            for table in (pl.from_pandas(X), X)
        )
    )
