"""Covariates that change: the truth, other programs, invariances and searches."""

import os

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OrdinalEncoder

from benchmarks.follow_up import when_worst
from benchmarks.peers import COMPARISONS
from skincr import History, IncrementalIPWEstimator, from_intervals, make_event_target
from skincr._nuisances.designs import Designs
from skincr._nuisances.hazards import Block
from skincr._nuisances.landmarks import Features
from skincr._nuisances.predictions import Predicted
from skincr.datasets import fetch_heart_transplant, make_follow_up, true_effect
from skincr.datasets._continuous import FOLLOW_UP_DESIGNS, simulate
from skincr.learners import ProportionalHazard

from ..helpers import assert_near_truth, assert_same_curve, fit, quick, read_cohort

POLICIES = {"half": 0.5, "double": 2, "when worst": when_worst}
X, Y, VISITS = simulate(FOLLOW_UP_DESIGNS["marker"], 400, np.random.default_rng(0))
FOLDS = np.arange(400) % 2
few_seeds = settings(max_examples=3)
seeds = st.integers(0, 2**32 - 1)


def refit(X=X, y=Y, visits=VISITS, folds=FOLDS, past=None):
    cv = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in (0, 1)]
    history = History(visits, id="id", time="time", past=past)
    return fit(X, y, history=history, cv=cv, theta=POLICIES)


@pytest.fixture(scope="module")
def model():
    return refit()


def test_the_policy_that_follows_the_marker_has_the_true_value_of_another_solver():
    assert true_effect(when_worst, design="marker") == pytest.approx(0.3109, abs=1e-4)


@pytest.mark.parametrize("design", ["marker", "attrition"])
def test_the_history_gives_the_truth_and_its_absence_a_wrong_answer(design):
    X, y, history = make_follow_up(20_000, design=design, random_state=0)
    truth = true_effect({"none": 1} | POLICIES, design=design)
    curve = fit(
        X, y, DummyRegressor(), history=history, theta=POLICIES, cv=2
    ).effect_curve_
    assert_near_truth(curve, truth[1:], 3)
    assert_near_truth(curve.contrast(), truth[1:] - truth[0], 3)
    naive = quick(X, pd.DataFrame(y).drop(columns="id")).effect_curve_.contrast()
    assert (
        np.abs(naive.estimate - (truth[1:3] - truth[0])) > 5 * naive.std_error
    ).all()


def test_weighting_alone_takes_a_history():
    X, y, history = make_follow_up(6000, design="attrition", random_state=0)
    model = IncrementalIPWEstimator(theta=[0.5, 2], n_bootstrap=10, random_state=0)
    assert_near_truth(model.fit(X, y, history=history).effect_curve_, [1.2632, 1.7601])


@pytest.mark.parametrize("other", COMPARISONS, ids=lambda other: other.program)
@pytest.mark.slow
def test_other_programs_are_matched(other):
    curve = other.ours()
    assert abs(curve.estimate[0] - other.risk) < 0.35 * other.std_error
    assert curve.std_error[0] == pytest.approx(other.std_error, rel=0.15)


def test_the_heart_data_agree_as_intervals_and_as_one_row_each(outside_data):
    rdata = pytest.importorskip("rdata")
    long = rdata.read_rda(os.path.join(os.environ["SKINCR_DATA"], "heart.rda"))["heart"]
    roles = {
        "id": "id",
        "start": "start",
        "stop": "stop",
        "treated": "transplant",
        "event": "event",
    }
    X, y, _ = from_intervals(long, **roles, covariates=["age", "surgery"], horizon=366)
    df, year = fetch_heart_transplant(), pd.Timedelta(days=365)
    wide = make_event_target(
        df.transplanted, df.last_seen, df.died, baseline=df.listed, horizon=year
    )
    expected = fit(
        df[["age", "surgery"]], wide, theta=[0.5, 1, 2]
    ).effect_curve_.estimate
    assert_near_truth(fit(X, y, theta=[0.5, 1, 2]).effect_curve_, expected, 0.3)


@few_seeds
@given(seeds)
@pytest.mark.slow
def test_shuffling_and_renaming_change_nothing(model, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(400)
    names = np.array([f"p{k}" for k in rng.permutation(400)])
    visits = VISITS.sample(frac=1, random_state=rng)
    y = pd.DataFrame(Y).assign(id=names).iloc[order]
    other = refit(X.iloc[order], y, visits.assign(id=names[visits["id"]]), FOLDS[order])
    assert_allclose(other.influence_values_, model.influence_values_[order], atol=1e-7)


@few_seeds
@given(seeds)
@pytest.mark.slow
def test_measuring_again_changes_nothing_if_nobody_sees_the_past(seed):
    later = VISITS.groupby("id")["time"].shift(-1).fillna(VISITS["time"] + 0.1)
    again = VISITS.assign(
        time=np.random.default_rng(seed).uniform(VISITS["time"], later)
    )
    fits = [refit(visits=v, past=False) for v in (VISITS, pd.concat([VISITS, again]))]
    assert_allclose(*(model.influence_values_ for model in fits), atol=1e-7)


@few_seeds
@given(seeds)
def test_cutting_intervals_in_two_changes_nothing(seed):
    long = COMPARISONS[0].table().query("id <= 300")
    cut = np.random.default_rng(seed).uniform(long["start"], long["stop"])
    halves = pd.concat([long.assign(stop=cut, event=0), long.assign(start=cut)])
    fits = [quick(*COMPARISONS[0].read(table)) for table in (long, halves)]
    assert_same_curve(*fits, rtol=0)


def by_summaries(t, X):
    kinds = "change", "mean", "min", "max", "count", "time_since"
    return 1 + sum(X[f"marker_{kind}"].abs() for kind in kinds) / 20


@pytest.fixture(scope="module", params=[None, "all"])
def with_past(request, model):
    if request.param is None:
        return model
    history = History(VISITS, id="id", time="time", past="all")
    return fit(X, Y, history=history, cv=2, theta={"twice": 2, "all": by_summaries})


@few_seeds
@given(st.floats(0.3, 1.5))
def test_nothing_looks_ahead(with_past, time):
    fit_, fold = with_past._fit, with_past._fit.folds[0]

    def read(visits):
        history = History(visits, id="id", time="time", past=fit_.cohort.past)
        cohort = read_cohort(X, Y, None, history, like=fit_.cohort)
        block = Block.of(cohort, fit_.timeline, fold.hazards)
        _, batch = fit_.strategies.batches()
        (varying,) = batch.on(block.at_risk())
        features, rows = Features(np.zeros(2), np.ones(2), 1.0), varying.parent
        designs = Designs(Predicted(block, fold.sample.predictor), features)
        rates = block.waiting.rate[rows], block.waiting.dropout[rows]
        states = (
            designs.within(0, rows, np.inf),
            designs.moved(0, designs.predicted.moves(0, rows), 0, np.inf),
        )
        terms = [design for own in states for design in own.blocks.values()]
        seen = np.vstack([*rates, varying.theta, *(design.terms() for design in terms)])
        return seen, varying.intervals.begin < time

    altered = VISITS.assign(
        marker=np.where(VISITS["time"] > time, 2 - VISITS["marker"], VISITS["marker"])
    )
    (before, early), (after, _) = read(VISITS), read(altered)
    assert_allclose(after[:, early], before[:, early], atol=1e-12)
    assert np.abs(after - before)[0, ~early].max() > 1e-3


def test_polars_gives_the_same_numbers(model):
    assert_same_curve(refit(pl.from_pandas(X), Y, pl.from_pandas(VISITS)), model)


def test_learners_and_theta_see_current_text_and_may_preprocess_it():
    words = np.array(["0 well", "1 ill", "2 worst"])
    history = History(
        VISITS.assign(marker=words[VISITS["marker"]]), id="id", time="time"
    )
    encode = make_column_transformer(
        (OrdinalEncoder(), ["marker"]), remainder="passthrough"
    )
    hazard = make_pipeline(encode, GridSearchCV(ProportionalHazard(), [{}], cv=2))
    text = fit(
        X.assign(marker=words[X["marker"]]),
        Y,
        make_pipeline(encode, LinearRegression()),
        hazard,
        dropout_model=hazard,
        history=history,
        cv=2,
        theta=lambda t, X: np.where(X["marker"] == "2 worst", 3, 1),
    )
    numbers = quick(X, Y, History(VISITS, id="id", time="time"), theta=when_worst)
    assert_allclose(text.diagnostics(), numbers.diagnostics())


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.slow
def test_searches_and_pipelines_pass_the_history_whole(routing):
    history = History(VISITS, id="id", time="time")
    model = quick(X, Y, history)
    expected = [
        clone(model).fit(X.iloc[a], Y[a], history=history).score(X.iloc[b], Y[b])
        for a, b in KFold(2).split(X)
    ]
    with config_context(enable_metadata_routing=routing):
        scores = cross_validate(model, X, Y, cv=2, params={"history": history})[
            "test_score"
        ]
        search = GridSearchCV(Pipeline([("last", model)]), [{}], cv=2)
        search.fit(X, Y, **{"history" if routing else "last__history": history})
    assert_array_equal(scores, expected)
    assert search.best_score_ == pytest.approx(np.mean(expected))
    assert_same_curve(search.best_estimator_[-1], model)


def test_scoring_new_subjects_needs_their_history(model):
    y = pd.DataFrame(Y).assign(id=Y["id"] + 1000)
    visits = VISITS.assign(id=VISITS["id"] + 1000)
    with pytest.raises(ValueError, match="none of y's ids"):
        model.score(X, y)
    assert model.score(
        X, y, history=History(visits, id="id", time="time")
    ) == model.score(X, Y)
