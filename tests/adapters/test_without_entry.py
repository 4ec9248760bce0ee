"""Models that know no delayed entry, as the hazard with a history and as dropout."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis, IPCRidge
from sksurv.metrics import as_integrated_brier_score_scorer

from skincr import (
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    make_target,
)
from skincr._adapters import HazardRows, fit_hazard
from skincr._adapters.risk_score import Examples
from skincr._model.past import Past
from skincr.datasets import make_follow_up
from skincr.learners import KaplanMeierHazard, ProportionalHazard, StackedHazard

from ..helpers import assert_near_truth, fit, messages
from ..nuisances.cohorts import unaided, with_labs
from .test_entry import EDGES, MARKERS, TRUTH, fitted, ragged
from .test_survival_models import MODELS, sensible_settings

COX = CoxPHSurvivalAnalysis()
QUIET = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


@pytest.mark.parametrize(
    "shape", [{"n_visits": 2}, {"n_visits": 6}, {"periods": 2}], ids=str
)
def test_the_hazard_on_ragged_rows_is_the_true_one(shape):
    increments = fitted(CoxnetSurvivalAnalysis(), ragged(**shape)).increments(MARKERS)
    # Three standard errors, from about 1,300 late starts and 750 early ones.
    assert_allclose(increments[15:].sum(axis=0), TRUTH, rtol=0.1)
    assert_allclose(increments[:15].sum(axis=0), TRUTH / 3, rtol=0.15)


def rows_with_a_decoy(n=20_000):
    """The rate is exp(x), and 20 times that soon after a visit.

    The decoy does nothing, but its rows are short, and more often soon after a visit.
    """
    rng = np.random.default_rng(1)  # the pilot samples rows by the stream of seed 0
    x, decoy = rng.uniform(-1, 1, n), rng.random(n) < 0.5
    is_soon = rng.random(n) < np.where(decoy, 0.8, 0.2)
    entry, length = rng.uniform(0, 0.9, n), np.where(decoy, 0.02, 0.1)
    wait = rng.exponential(np.exp(-x) / np.where(is_soon, 4, 0.2))
    X = pd.DataFrame({"x": x, "decoy": 1.0 * decoy, "time_since_visit": 1.0 * ~is_soon})
    time, past = entry + np.minimum(wait, length), Past(2, cuts=(1.0,))
    return HazardRows(X, wait < length, time, entry, None, np.arange(n), past=past)


def test_neither_the_length_of_a_row_nor_its_clock_passes_for_an_effect():
    hazard = fit_hazard(COX, rows_with_a_decoy(), EDGES, 0, "hazard_model", "fold 1")
    assert hazard.model.feature_names_in_.tolist() == ["x", "decoy"]
    assert abs(hazard.model.coef_[1]) < 0.2 * hazard.model.coef_[0]
    X = pd.DataFrame([[0, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0, 0]], dtype=float)
    X.columns = ["x", "decoy", "time_since_visit"]
    rates = hazard.increments(X)[3:27].sum(axis=0) / 0.8
    assert_allclose(rates, [4, 4, 0.2, 4 * np.exp(0.5)], rtol=0.2)


def test_examples_are_drawn_by_weight():
    rows = ragged(2000)
    is_high = rows.X["marker"].to_numpy() > 0
    plain, weighted = (
        Examples.without_entry(COX, HazardRows(**vars(rows) | {"weights": weights}))
        for weights in (None, 1 + 2.0 * is_high)
    )
    for kind in (True, False):
        before, after = (
            is_high[own.rows[own.y["event"] == kind]].mean()
            for own in (plain, weighted)
        )
        assert after / (1 - after) == pytest.approx(3 * before / (1 - before), rel=0.1)


def test_a_slow_model_gets_a_sample_that_grows_as_the_root_of_the_rows():
    slow = make_pipeline(GradientBoostingSurvivalAnalysis())
    small, large = (
        len(Examples.without_entry(slow, rows_with_a_decoy(n)).rows)
        for n in (50_000, 200_000)
    )
    assert small < 3000
    assert large == pytest.approx(2 * small, rel=0.01)


@pytest.fixture(scope="module")
def labs():
    """A useless treatment follows the latest result, as does the outcome."""
    return with_labs(2000, lambda lab, _: 0.8 * lab)


def assert_balanced(data, model):
    """Those who start must be like those whom the hazard expects to."""
    with_model = unaided(*data, hazard_model=model)
    before, after = with_model.balance(at="start").loc["lab"]
    assert before > 0.6
    assert abs(after) < 0.1  # three standard errors, from 1,000 starts
    assert_near_truth(with_model.effect_curve_.contrast(), 0, 3)
    return with_model


@QUIET
def test_a_hazard_that_ignores_the_results_leaves_them_unbalanced(labs):
    with pytest.raises(AssertionError):
        assert_balanced(labs, KaplanMeierHazard())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", [k for k in MODELS if k != "ExtraSurvivalTree"])
@pytest.mark.slow
def test_every_model_removes_the_confounding_of_a_history(labs, name):
    settings = sensible_settings(name)
    if name.startswith("as_"):  # whose times are the user's own
        settings |= {"tau": 300} if "tau" in settings else {"times": [100, 200]}
    assert_balanced(labs, MODELS[name](**settings))


def test_one_tree_of_random_splits_removes_most_of_it(labs):
    model = unaided(*labs, hazard_model=MODELS["ExtraSurvivalTree"](max_depth=5))
    before, after = model.balance(at="start").loc["lab"]
    assert abs(after) < before / 2


@pytest.mark.parametrize(
    "model",
    [
        IPCRidge(),
        make_pipeline(make_column_transformer((StandardScaler(), ["lab"])), COX),
        GridSearchCV(
            as_integrated_brier_score_scorer(COX, times=[100, 200]), [{}], cv=2
        ),
        StackedHazard([("flat", KaplanMeierHazard()), ("ridge", IPCRidge())], cv=2),
    ],
    ids=["log time", "pipeline", "search", "stack"],
)
@pytest.mark.slow
def test_a_score_removes_the_confounding_of_a_history(labs, model):
    with_model = assert_balanced(labs, model)
    assert type(with_model.hazard_models_[0]) is type(model)
    opened = pickle.loads(pickle.dumps(with_model))
    assert_allclose(opened.evaluate(3).estimate, with_model.evaluate(3).estimate)


@pytest.mark.parametrize("past", [True, "all"])
def test_cox_takes_a_past_with_constant_and_redundant_columns(past):
    data = with_labs(1000, lambda lab, _: 0.8 * lab, past=past)
    model = unaided(*data, hazard_model=COX)
    assert "time_since_visit" in model.hazard_models_[0].feature_names_in_
    assert abs(model.balance(at="start").loc["lab", "adjusted"]) < 0.14  # three errors
    assert COX.alpha == 0


@pytest.fixture(scope="module")
def lost():
    """The high outcomes are lost, and more so once treated. The true mean is 0."""
    rng, n = np.random.default_rng(0), 2000
    x, start = rng.uniform(-1, 1, n), rng.exponential(size=n)
    rate, needed = 0.35 * np.exp(1.5 * x), rng.exponential(size=n)
    end = np.where(needed < rate * start, needed, (needed + rate * start) / 2) / rate
    outcome = np.where(end < 1, np.nan, x + 0.1 * rng.normal(size=n))
    start = np.where(start < end, start, np.nan)
    return x[:, None], make_target(start, outcome, horizon=1, end_time=end)


@pytest.mark.parametrize(
    "model",
    [
        COX,
        pytest.param(RandomSurvivalForest(10, min_samples_leaf=50), marks=QUIET),
        pytest.param(KaplanMeierHazard(), marks=QUIET),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_score_weighs_those_who_stay(lost, model):
    fitted = IncrementalIPWEstimator(
        dropout_model=model, theta=1, n_bootstrap=2, random_state=0
    ).fit(*lost)
    assert np.nanmean(lost[1]["outcome"]) < -0.15  # of those who stay
    # The standard error is about 0.025.
    is_right = abs(fitted.effect_curve_.estimate[0]) < 0.075
    assert is_right != isinstance(model, KaplanMeierHazard)


def test_with_too_few_dropouts_for_a_score_their_hazard_is_the_crude_one(lost):
    X, y = lost
    kept = ~np.isnan(y["outcome"]) | (np.cumsum(np.isnan(y["outcome"])) < 5)
    model = fit(X[kept], y[kept], Ridge(), dropout_model=COX, cv=2)
    assert isinstance(model.dropout_models_[0], KaplanMeierHazard)


def test_a_ranked_model_uses_the_weights(lost):
    weights = 1 + np.arange(2000) % 2
    said = messages(*lost, Ridge(), dropout_model=COX, cv=2, sample_weight=weights)
    assert "sample_weight" not in said


@pytest.mark.slow
def test_a_grid_search_over_learners_runs_with_a_history():
    X, y, history = make_follow_up(600, design="marker", random_state=0)
    grid = {
        "hazard_model": [KaplanMeierHazard(), COX],
        "outcome_model": [DummyRegressor(), Ridge()],
    }
    model = IncrementalEffectEstimator(
        dropout_model=ProportionalHazard(), theta=2, cv=2, random_state=0
    )
    search = GridSearchCV(model, grid, cv=2, error_score="raise", refit=False)
    messages(X, y, history=history, using=search.fit)
    assert search.best_params_ == {name: both[1] for name, both in grid.items()}
