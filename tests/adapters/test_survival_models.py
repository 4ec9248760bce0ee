"""Every model of scikit-survival works as the hazard model, whatever its quirks."""

import importlib
import inspect
import pickle
import pkgutil
from contextlib import contextmanager

import numpy as np
import pytest
import sksurv
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    ExtraSurvivalTrees,
    GradientBoostingSurvivalAnalysis,
    RandomSurvivalForest,
)
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis, IPCRidge
from sksurv.metrics import as_concordance_index_ipcw_scorer, concordance_index_censored
from sksurv.svm import FastSurvivalSVM
from sksurv.tree import SurvivalTree

from skincr import ReliabilityWarning, make_target
from skincr._adapters import survival
from skincr.datasets import make_cohort, true_effect
from skincr.learners import KaplanMeierHazard

from ..helpers import LINEAR, assert_near_truth, assert_same_curve, confounded, fit

REGRESSION = LINEAR[0]


def public_models():
    names = (module.name for module in pkgutil.iter_modules(sksurv.__path__))
    modules = (f"sksurv.{name}" for name in names if name != "testing")
    return {
        name: member
        for module in map(importlib.import_module, modules)
        for name, member in inspect.getmembers(module, inspect.isclass)
        if member.__module__.startswith("sksurv.")
        and issubclass(member, BaseEstimator)
        and hasattr(member, "predict")
    }


def concordance(model, X, y, **_):
    return concordance_index_censored(y["event"], y["time"], model.predict(X))[0]


def closeness(model, X, y, **_):
    return float(np.abs(model.predict(X) - y["time"]).mean())


def sensible_settings(name):
    """Give arguments that are required, that regularise, or that save time."""
    coxes = [(f"cox{a}", CoxPHSurvivalAnalysis(alpha=a)) for a in (0, 1)]
    ridges = [(f"ridge{a}", IPCRidge(alpha=a)) for a in (1, 2)]
    selection = {"n_estimators": 1, "cv": KFold(2)}
    forest = {"n_estimators": 20, "min_samples_leaf": 100}
    if name.startswith("as_"):
        when = {"tau": 1.5} if "concordance" in name else {"times": [0.5, 1]}
        return {"estimator": CoxPHSurvivalAnalysis(), **when}
    return {
        "SurvivalTree": {"min_samples_leaf": 200},
        "ExtraSurvivalTree": {"min_samples_leaf": 200},
        "RandomSurvivalForest": forest,
        "ExtraSurvivalTrees": forest,
        "GradientBoostingSurvivalAnalysis": {
            "n_estimators": 10,
            "max_depth": 1,
            "learning_rate": 1.0,
        },
        "ComponentwiseGradientBoostingSurvivalAnalysis": {
            "n_estimators": 20,
            "learning_rate": 1.0,
        },
        "FastKernelSurvivalSVM": {"kernel": "linear", "max_iter": 3},
        "HingeLossSurvivalSVM": {"pairs": "next"},
        "MinlipSurvivalAnalysis": {"pairs": "next"},
        "NaiveSurvivalSVM": {"max_iter": 5},
        "Stacking": {
            "meta_estimator": CoxPHSurvivalAnalysis(alpha=1),
            "base_estimators": coxes,
        },
        "EnsembleSelection": {
            "base_estimators": coxes,
            "scorer": concordance,
            **selection,
        },
        "EnsembleSelectionRegressor": {
            "base_estimators": ridges,
            "scorer": closeness,
            **selection,
        },
    }.get(name, {})


MODELS = public_models()


@pytest.fixture
def linear():
    return make_cohort(400, random_state=0)


class OwnLogTime(RegressorMixin, BaseEstimator):
    """A user's score, which only a trial can tell from an ordinary regressor."""

    def fit(self, X, y):
        self.line_ = LinearRegression().fit(X, np.log(y["time"]))
        return self

    def predict(self, X):
        return self.line_.predict(X)


def test_listing_the_library_finds_every_kind_of_model():
    kinds = {model.__module__.split(".")[1] for model in MODELS.values()}
    assert kinds >= {"ensemble", "linear_model", "meta", "metrics", "svm", "tree"}


def assert_confounding_is_removed(model):
    X, y, truth = confounded(2000)
    # An outcome model that knows nothing leaves all the work to the hazard.
    # With pairs="next", a model learns from only one pair per distinct time.
    grid = 1000 if hasattr(model, "pairs") else "auto"
    curve = fit(X, y, DummyRegressor(), model, cv=2, time_grid=grid).effect_curve_
    assert_near_truth(curve, truth)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_hazard_that_ignores_the_confounder_misses_the_truth():
    with pytest.raises(AssertionError):
        assert_confounding_is_removed(KaplanMeierHazard())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_every_model_comes_near_the_truth(name):
    assert_confounding_is_removed(MODELS[name](**sensible_settings(name)))


@pytest.mark.parametrize(
    "model",
    [
        CoxnetSurvivalAnalysis(),
        CoxnetSurvivalAnalysis(normalize=True, fit_baseline_model=True),
        RandomSurvivalForest(20, min_samples_leaf=50, low_memory=True),
        GradientBoostingSurvivalAnalysis(loss="squared", n_estimators=20),
        ComponentwiseGradientBoostingSurvivalAnalysis(loss="ipcwls"),
        GradientBoostingSurvivalAnalysis(loss="ipcwls", n_estimators=20),
        IPCRidge(),
    ],
    ids=repr,
)
def test_a_score_alone_removes_strong_confounding(model):
    assert_confounding_is_removed(model)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize(
    "model",
    [
        IPCRidge(),
        FastSurvivalSVM(),
        OwnLogTime(),
        FastSurvivalSVM(rank_ratio=0, fit_intercept=True),
        GradientBoostingSurvivalAnalysis(loss="squared", n_estimators=5),
        GradientBoostingSurvivalAnalysis(loss="ipcwls", n_estimators=5),
    ],
    ids=repr,
)
def test_models_of_log_time_take_treatment_at_zero_and_at_the_horizon(model):
    X, y = make_cohort(1000, design="periods", random_state=0)
    y["time"] -= y["time"].min()
    y["horizon"] = y["time"].max()
    curve = fit(X, y, REGRESSION, model, cv=2).effect_curve_
    assert_near_truth(curve, true_effect([0.5, 2], design="periods"))


def test_a_flexible_score_is_calibrated_on_held_out_rows(linear):
    # Its scores separate its training rows perfectly, and say little of others.
    model = fit(*linear, REGRESSION, SurvivalTree(min_samples_leaf=1, low_memory=True))
    assert abs(model.nuisance_scores_["hazard_brier_skill"]) < 0.03


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize("wrap", [lambda forest: forest, make_pipeline])
def test_a_large_forest_is_kept_compressed_and_predicts_the_same(
    wrap, cohort, monkeypatch
):
    learners = REGRESSION, wrap(RandomSurvivalForest(5))
    whole = fit(*cohort, *learners)
    monkeypatch.setattr(survival, "LARGEST_WHOLE_FOREST", 0)
    compressed = fit(*cohort, *learners)
    assert_same_curve(compressed, whole, rtol=0)
    large, small = (pickle.dumps(m.hazard_models_[0]) for m in (whole, compressed))
    assert len(small) < len(large) / 3
    risks = [pickle.loads(forest).predict(cohort[0]) for forest in (large, small)]
    assert (risks[0] == risks[1]).all()


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_frozen_forest_stays_as_the_user_made_it(cohort, monkeypatch):
    X, y = cohort
    forest = RandomSurvivalForest(5, random_state=0).fit(X, y[["treated", "time"]])
    trees = forest.estimators_
    monkeypatch.setattr(survival, "LARGEST_WHOLE_FOREST", 0)
    fit(X, y, REGRESSION, FrozenEstimator(forest))
    assert forest.estimators_ is trees


def test_a_step_function_is_zero_before_its_first_time_and_flat_after_its_last():
    # The first fold trains on the times 2 and 3 alone.
    time = np.concatenate([np.tile([1, 2, 3, 4, 5], 20), np.tile([2, 3, 5, 5], 25)])
    y = make_target(time, np.arange(200) % 7, horizon=5)
    first, second = np.arange(100), np.arange(100, 200)
    splits = [(second, first), (first, second)]
    X, stump = np.zeros((200, 1)), SurvivalTree()
    assert_same_curve(
        fit(X, y, REGRESSION, stump, cv=splits, theta=[0.9, 1.1]),
        fit(X, y, REGRESSION, KaplanMeierHazard(), cv=splits, theta=[0.9, 1.1]),
    )


def searched(model):
    return GridSearchCV(model, [{}], cv=2)


def piped(model):
    return make_pipeline(StandardScaler(), model)


def scored(model):
    return as_concordance_index_ipcw_scorer(model, tau=1.5)


@pytest.mark.parametrize(
    "wrap",
    [
        piped,
        searched,
        scored,
        lambda model: searched(scored(piped(model))),
        lambda model: piped(searched(piped(model))),
    ],
    ids=["pipeline", "search", "scorer", "search outermost", "pipeline outermost"],
)
@pytest.mark.parametrize(
    "model", [CoxPHSurvivalAnalysis(), SurvivalTree(max_depth=1)], ids=repr
)
def test_wrappers_change_nothing(linear, model, wrap):
    assert_same_curve(
        fit(*linear, REGRESSION, wrap(model)), fit(*linear, REGRESSION, model), 1e-5
    )


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Ill-conditioned")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "spoil",
    [
        lambda X: X + 20_200,
        lambda X: np.hstack([X, X]),
        lambda X: np.hstack([X, 0.1 + 0 * X]),
        lambda X: np.hstack([X, np.arange(len(X))[:, None] == 7]),
    ],
    ids=["uncentred", "duplicate", "constant", "constant in one fold"],
)
def test_a_cox_model_that_fails_is_named_with_its_fold_and_a_remedy(linear, spoil):
    X, y = linear
    message = r"CoxPHSurvivalAnalysis on fold \d failed.*StandardScaler"
    with pytest.raises(ValueError, match=message):
        fit(spoil(X), y, REGRESSION, CoxPHSurvivalAnalysis())
    remedy = piped(CoxPHSurvivalAnalysis(alpha=0.01))
    curve = fit(spoil(X), y, REGRESSION, remedy).effect_curve_
    assert_near_truth(curve, true_effect([0.5, 2]))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("shift", [200, 1000, 2020, 4000])
def test_a_calendar_year_gives_cox_the_right_answer_or_an_error(linear, shift):
    X, y = linear
    expected = fit(X, y, REGRESSION, CoxPHSurvivalAnalysis(), cv=1)
    with suppress_remedy():
        shifted = fit(X + shift, y, REGRESSION, CoxPHSurvivalAnalysis(), cv=1)
        assert_same_curve(shifted, expected, rtol=1e-5)


@contextmanager
def suppress_remedy():
    try:
        yield
    except ValueError as error:
        if "StandardScaler" not in str(error):
            raise


def test_jumps_above_one_are_capped_with_a_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 1))
    time = np.ceil(rng.exponential(np.exp(-1.5 * X[:, 0])))
    y = make_target(time, rng.normal(size=600), horizon=3)
    with pytest.warns(ReliabilityWarning) as caught:
        model = fit(X, y, REGRESSION, CoxPHSurvivalAnalysis())
    assert any("capped" in str(warning.message) for warning in caught)
    assert np.isfinite(model.effect_curve_.estimate).all()


@pytest.mark.parametrize(
    "model",
    [
        CoxPHSurvivalAnalysis(),
        piped(CoxPHSurvivalAnalysis()),
        GradientBoostingSurvivalAnalysis(n_estimators=2),
    ],
    ids=repr,
)
def test_a_model_that_ignores_weights_warns(linear, model):
    with pytest.warns(ReliabilityWarning, match="hazard_model .* does not use sample_"):
        fit(*linear, REGRESSION, model, sample_weight=1 + np.arange(400) % 3)


@pytest.mark.filterwarnings("ignore:The scoring")
@pytest.mark.parametrize("wrap", [clone, piped, searched])
@pytest.mark.parametrize(
    "model", [SurvivalTree(), ExtraSurvivalTrees(2, bootstrap=False)], ids=repr
)
def test_trees_get_the_weights(linear, model, wrap):
    y = linear[1]
    X, weights = np.zeros((400, 1)), 1 + 3 * y["treated"] * y["time"]
    assert_same_curve(
        fit(X, y, REGRESSION, wrap(model), sample_weight=weights),
        fit(X, y, REGRESSION, KaplanMeierHazard(), sample_weight=weights),
    )


def test_an_unfitted_ensemble_is_not_asked_for_its_truth_value(make_estimator, linear):
    forest = RandomSurvivalForest(3, min_samples_leaf=50)
    with pytest.raises(AttributeError):
        bool(forest)
    curve = make_estimator(hazard_model=forest).fit(*linear).effect_curve_
    assert_allclose(curve.estimate, true_effect([0.5, 2]), atol=0.2)


def test_weights_reach_the_calibration_of_a_score():
    X, y, truth = confounded(8000)
    chance = np.where(y["time"] < 0.5, 0.25, 1)
    kept = np.random.default_rng(1).random(len(y)) < chance
    stump = SurvivalTree(max_depth=1, low_memory=True)  # which gives only a score
    model = fit(
        X[kept], y[kept], DummyRegressor(), stump, sample_weight=1 / chance[kept]
    )
    assert_near_truth(model.effect_curve_, truth)


def test_the_calibration_of_a_score_holds_out_whole_clusters(linear):
    X, y = (np.repeat(values, 5, axis=0) for values in linear)
    y = make_target(y["time"], y["outcome"], horizon=2, clusters=np.arange(2000) // 5)
    model = fit(X, y, REGRESSION, SurvivalTree(min_samples_leaf=1, low_memory=True))
    assert abs(model.nuisance_scores_["hazard_brier_skill"]) < 0.03
