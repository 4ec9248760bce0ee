"""A wrapper changes nothing: a learner gets the columns and weights it would alone."""

import contextlib
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.callback import ProgressBar
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    BaggingRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, RANSACRegressor
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    RandomizedSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_html_repr

from skincr import History, IncrementalEffectEstimator, make_target
from skincr._adapters.regression import fit_mean, predict_mean
from skincr._learners.calls import fit_learner
from skincr._model.past import Past, Recalled
from skincr._utils.composites import uses_weights
from skincr.datasets import make_follow_up
from skincr.learners import SplineHazard, SplineOutcome, StackedHazard

from ..helpers import LINEAR, assert_near_truth, assert_same_curve, fit, messages
from ..nuisances.cohorts import found_by, target, unaided, with_flags, with_labs


def searched(model):
    return GridSearchCV(model, [{}], cv=2, error_score="raise")


def swapped_in(model):
    template = Pipeline([("last", "passthrough")])
    return RandomizedSearchCV(template, {"last": [model]}, n_iter=1, cv=2)


def scaled(model):
    return make_pipeline(StandardScaler(), model)


def selecting(model):
    """Keep the first column, as if there could be no others."""
    return make_pipeline(make_column_transformer(("passthrough", [0])), model)


@pytest.fixture(scope="module")
def after_a_change():
    """A useless treatment starts at a visit, by the size of the change in a marker."""
    rng, n = np.random.default_rng(0), 3000
    first, time = rng.normal(size=n), rng.uniform(0.05, 0.15, n)
    second = first + rng.normal(size=n)
    change = np.abs(second - first)
    start = np.where(rng.random(n) < expit(2 * change - 2), time, np.nan)
    y = make_target(start, change + 0.5 * rng.normal(size=n), horizon=1, ids=range(n))
    visits = pd.DataFrame({"id": range(n), "t": time, "m": second})
    X, history = pd.DataFrame({"m": first}), History(visits, id="id", time="t")

    def run(wrap):
        model = wrap(SplineOutcome())
        return fit(X, y, model, visit_model=model, history=history, cv=2)

    return run, run(lambda model: model)


@pytest.mark.parametrize("wrap", [searched, make_pipeline, swapped_in])
@pytest.mark.slow
def test_wrapped_splines_see_the_past_at_visits(after_a_change, wrap):
    run, alone = after_a_change
    wrapped = run(wrap)
    assert_near_truth(wrapped.effect_curve_.contrast(), 0)
    assert_same_curve(wrapped, alone)


@pytest.fixture(scope="module")
def labs():
    """Starts follow the highest result so far, which only the search can find."""
    X, y, history = with_labs(1200, lambda lab, _: 1.5 * np.maximum.accumulate(lab, 1))
    return X, y, history, unaided(X, y, history)


@pytest.mark.parametrize(
    "wrap",
    [
        searched,
        scaled,
        selecting,
        lambda model: searched(scaled(selecting(model))),
        lambda model: StackedHazard([("only", scaled(model))], cv=2),
    ],
    ids=["search", "scaler", "selection", "nested", "stack"],
)
@pytest.mark.slow
def test_a_wrapped_hazard_searches_and_sees_the_past(labs, wrap):
    *data, alone = labs
    wrapped = unaided(*data, hazard_model=wrap(SplineHazard()))
    assert found_by(wrapped) == found_by(alone)
    assert "lab_max" in found_by(wrapped)[0]
    assert_near_truth(wrapped.effect_curve_, alone.effect_curve_.estimate, 0.05)
    opened = pickle.loads(pickle.dumps(wrapped))
    assert_allclose(opened.evaluate(3).estimate, wrapped.evaluate(3).estimate)


@pytest.mark.parametrize("wrap", [lambda model: model, scaled], ids=["bare", "scaler"])
def test_a_frozen_learner_gets_the_past_that_it_was_fitted_on(labs, wrap):
    X, y, history, _ = labs
    first = unaided(X, y, history, hazard_model=wrap(SplineHazard()), cv=1)
    frozen = FrozenEstimator(first.hazard_models_[0])
    assert_same_curve(unaided(X, y, history, hazard_model=frozen, cv=1), first)


def test_a_learner_that_was_frozen_without_the_past_gets_none():
    X, y, history = with_labs(300, lambda lab, _: 0 * lab, past=True)
    hazard = SplineHazard().fit(X, y[["treated", "time"]])
    model = unaided(X, y, history, hazard_model=FrozenEstimator(hazard))
    assert_near_truth(model.effect_curve_, y["outcome"].mean())


@pytest.mark.parametrize("convert", [pd.DataFrame, np.asarray])
def test_wrappers_get_what_the_search_finds_without_a_history(convert):
    rng, X, has_any = with_flags(1000)
    X, y = convert(X), target(rng, 3.0 * has_any)
    voting = VotingRegressor([("only", make_pipeline(SplineOutcome()))])
    wrapped, alone = fit(X, y, voting, searched(SplineHazard()), cv=2), fit(X, y, cv=2)
    assert all(found_by(alone))
    assert_same_curve(wrapped, alone)


def test_a_wrapper_that_checks_its_columns_gets_what_was_found_in_every_question():
    rng, X, has_any = with_flags(1000)
    y, bag = target(rng, 3.0 * has_any), BaggingRegressor(SplineOutcome(), 1)
    model = fit(X, y, bag.set_params(bootstrap=False), cv=2)
    assert model.outcome_models_[0].n_features_in_ > 42
    alone = fit(X, y, cv=2)
    assert model.score(X, y) == pytest.approx(alone.score(X, y))
    assert_allclose(model.predict(X), alone.predict(X))


RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "lab": RNG.normal(size=300),
        "ward": RNG.choice(["a", "b"], 300),
        "time_since_visit": RNG.choice([0.0, 7.0], 300),
        "ward_previous": RNG.choice(["a", "b", None], 300),
    }
)
PAST = Past(2, recalled=(Recalled("ward_previous", 1, "previous"),), cuts=(7.0,))
Y = (TABLE["lab"] + 2 * (TABLE["ward_previous"] == "a")).to_numpy()
Y = Y + TABLE["time_since_visit"].to_numpy() / 7
NUMBERS, GAP = TABLE[["lab", "time_since_visit"]], Past(1, cuts=(7.0,))


def encoded(model, output="default", **options):
    columns = (OneHotEncoder(sparse_output=False), ["ward"]), ("passthrough", ["lab"])
    steps = make_column_transformer(*columns), StandardScaler()
    steps = [step.set_output(transform=output) for step in steps]
    return make_pipeline(*steps, model, **options)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_the_past_goes_around_the_transformers(convert, output, tmp_path):
    pipeline = encoded(SplineOutcome(), output, memory=str(tmp_path))
    model = fit_learner(pipeline, convert(TABLE), Y, None, None, PAST)
    assert_allclose(model.predict(convert(TABLE)), Y, atol=0.01)
    assert model[0].feature_names_in_.tolist() == ["lab", "ward"]
    assert model["standardscaler"].mean_[-1] == pytest.approx(TABLE["lab"].mean())
    # X alone is a subject at baseline, as it is for the bare learner.
    at_baseline = TABLE["lab"] + 2 * (TABLE["ward"] == "a")
    assert_allclose(model.predict(convert(TABLE.iloc[:, :2])), at_baseline, atol=0.01)
    assert "StandardScaler" in estimator_html_repr(model)
    assert type(clone(model)[1]) is StandardScaler


def test_the_transformers_see_a_past_that_is_shown_to_everyone():
    past = Past(1, cuts=(7.0,), is_shared=True)
    model = fit_learner(scaled(SplineOutcome()), NUMBERS, Y, None, None, past)
    assert model[0].feature_names_in_.tolist() == ["lab", "time_since_visit"]


@pytest.mark.parametrize("host", [VotingRegressor, StackingRegressor])
@pytest.mark.parametrize("is_shared", [False, True])
def test_each_member_sees_what_it_would_alone(host, is_shared):
    model = host([("line", LinearRegression()), ("spline", SplineOutcome())])
    past = Past(1, cuts=(7.0,), is_shared=is_shared)
    model = fit_learner(model, NUMBERS, Y, None, None, past)
    line, spline = model.estimators_
    alone = LinearRegression().fit(NUMBERS.iloc[:, : 1 + is_shared], Y)
    assert_allclose(line.coef_, alone.coef_)
    assert spline.n_features_in_ == 2
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(NUMBERS), model.predict(NUMBERS)
    )


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_search_compares_each_candidate_on_its_own_columns(n_jobs):
    grid = {"last": [LinearRegression(), SplineOutcome()]}
    search = GridSearchCV(
        Pipeline([("last", "passthrough")]), grid, cv=2, scoring="r2", n_jobs=n_jobs
    )
    scores = fit_learner(search, NUMBERS, Y, None, None, GAP).cv_results_
    line = searched(LinearRegression()).fit(NUMBERS[["lab"]], Y)
    spline = fit_learner(searched(SplineOutcome()), NUMBERS, Y, None, None, GAP)
    assert_allclose(scores["mean_test_score"], [line.best_score_, spline.best_score_])
    assert spline.best_score_ > line.best_score_ + 0.05


def test_a_wrapper_that_draws_columns_hides_where_the_past_is():
    bag = BaggingRegressor(SplineOutcome(), 4, max_features=1, random_state=0)
    members = fit_learner(bag, NUMBERS, Y, None, None, GAP).estimators_
    assert [member._past for member in members] == [None] * 4


def test_the_predictions_of_a_stack_are_not_taken_for_the_past():
    named = [("a", SplineOutcome()), ("b", LinearRegression()), ("c", DummyRegressor())]
    stack = StackingRegressor(named, LinearRegression(), cv=2)
    assert (
        len(fit_learner(stack, NUMBERS, Y, None, None, GAP).final_estimator_.coef_) == 3
    )


class Forwarding(RegressorMixin, BaseEstimator):
    """A user's wrapper, which passes on any keyword."""

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y, **options):
        self.estimator_ = clone(self.estimator).fit(X, y, **options)
        return self

    def predict(self, X):
        return self.estimator_.predict(X)


class Weighing(Forwarding):
    """A user's wrapper, which takes for granted that its learner takes weights."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, sample_weight=sample_weight)


X = RNG.uniform(-1, 1, (400, 1))
EVENT = (RNG.random(400) < 0.5 + 0.3 * X[:, 0]).astype(float)
WEIGHTS, GROUPS = 1 + 3 * EVENT, np.arange(400) // 4
LINE, LOGISTIC = scaled(LinearRegression()), scaled(LogisticRegression())


@pytest.mark.parametrize(
    "model",
    [
        Forwarding(LINE),
        Weighing(LINE),
        searched(LINE),
        TransformedTargetRegressor(LINE),
        BaggingRegressor(LINE, 30),
        TunedThresholdClassifierCV(LOGISTIC, cv=2),
        FixedThresholdClassifier(LOGISTIC),
        OneVsRestClassifier(LOGISTIC),
        CalibratedClassifierCV(LOGISTIC, cv=2),
        scaled(searched(CalibratedClassifierCV(LOGISTIC, cv=2))),
    ],
    ids=lambda model: type(model).__name__,
)
def test_weights_reach_the_learner_in_any_wrapper_once(model):
    fitted = fit_mean(model, X, EVENT, WEIGHTS, GROUPS, 0)
    # The weights make the odds four times as high, and the mean 0.8 for 0.5.
    mean = np.average(predict_mean(fitted, X), weights=WEIGHTS)
    assert mean == pytest.approx(np.average(EVENT, weights=WEIGHTS), abs=0.02)
    assert uses_weights(model)
    assert b"_Relay" not in pickle.dumps(fitted)


def test_a_search_weighs_its_scores_whatever_its_learner_is_wrapped_in():
    piped, bare = (
        fit_mean(searched(model), X, EVENT, WEIGHTS, GROUPS, 0).best_score_
        for model in (LINE, LinearRegression())
    )
    expected = searched(LinearRegression()).fit(X, EVENT, sample_weight=WEIGHTS)
    assert_allclose([piped, bare], expected.best_score_)


def test_a_calibration_still_knows_that_its_classifier_is_frozen():
    frozen = FrozenEstimator(LogisticRegression().fit(X, EVENT))
    model = fit_mean(CalibratedClassifierCV(frozen), X, EVENT, WEIGHTS, GROUPS, 0)
    assert len(model.calibrated_classifiers_) == 1


@pytest.fixture(scope="module")
def with_dropout():
    return make_follow_up(300, random_state=0)[:2]


def with_progress(model):
    return scaled(model).set_callbacks(ProgressBar())


@pytest.mark.filterwarnings("ignore:The estimator .* does not support callbacks")
@pytest.mark.parametrize(
    ("wrap", "inner"),
    [
        (lambda model: TunedThresholdClassifierCV(model, cv=2), LOGISTIC),
        (with_progress, LogisticRegression()),
        (Weighing, KNeighborsRegressor(30)),
        (Forwarding, KNeighborsRegressor(30)),
    ],
    ids=["threshold", "callbacks", "insists on weights", "forwards"],
)
@pytest.mark.slow
def test_a_wrapper_that_fits_alone_fits_with_our_weights(with_dropout, wrap, inner):
    with contextlib.redirect_stdout(io.StringIO()):
        wrapped = fit(*with_dropout, wrap(inner), LINEAR[1], cv=2)
    alone = scaled(inner) if wrap is with_progress else inner
    assert_same_curve(wrapped, fit(*with_dropout, alone, LINEAR[1], cv=2))


def test_a_wrapper_whose_learner_takes_no_weights_fits_and_says_so(with_dropout):
    model = RANSACRegressor(KNeighborsRegressor(), min_samples=50, residual_threshold=1)
    said = messages(*with_dropout, model, cv=2, sample_weight=1 + np.arange(300) % 2)
    assert "RANSACRegressor does not use sample_weight" in said


def test_the_users_wrapper_is_left_as_it_was(labs):
    *data, _ = labs
    pipeline = scaled(SplineHazard())
    steps = list(pipeline.steps)
    unaided(*data, hazard_model=pipeline)
    assert pipeline.steps == steps
    assert not hasattr(pipeline[0], "mean_")


def test_a_score_without_the_weights_of_the_fit_warns(with_dropout):
    X, y = with_dropout
    weights = np.random.default_rng(0).uniform(0.2, 3, 300)
    model = IncrementalEffectEstimator(DummyRegressor(), theta=2, cv=2, random_state=0)
    piped = GridSearchCV(Pipeline([("last", model)]), {}, cv=2, refit=False)
    said = messages(X, y, last__sample_weight=weights, using=piped.fit)
    assert "enable_metadata_routing=True" in said
    with config_context(enable_metadata_routing=True):  # as it advises
        piped.fit(X, y, sample_weight=weights)
    bare = GridSearchCV(model, {}, cv=2, refit=False).fit(X, y, sample_weight=weights)
    assert piped.best_score_ == pytest.approx(bare.best_score_)
    fitted = model.fit(X, y, weights)
    assert messages(X, y, np.ones(300), using=fitted.score) == ""
