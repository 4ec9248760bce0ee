"""A learner inside voting or stacking is fitted as it would be alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    StackingClassifier,
    StackingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from skincr._adapters import FittedOutcome, OutcomeRows
from skincr._adapters.errors import blaming
from skincr._adapters.regression import fit_mean, predict_mean
from skincr._pickles import convert
from skincr._utils.composites import uses_weights
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import ClassifierHazard, ProportionalHazard, SplineOutcome

from ..helpers import assert_near_truth, assert_same_curve, fit

RNG = np.random.default_rng(0)
GROUPS = np.arange(600) // 5
# The first column names the group, so that a learner can check what it is given.
X = np.column_stack([GROUPS, RNG.uniform(-1, 1, 600)])
Y = (RNG.random(600) < 0.5 + 0.3 * X[:, 1]).astype(float)
WEIGHTS = 1 + 3 * Y


def voting(member):
    return VotingRegressor([("a", member), ("b", "drop")])


def stacking(member, final=None):
    return StackingRegressor([("a", member)], final, cv=2)


def scaled(model):
    return make_pipeline(StandardScaler(), model)


def fitted(model, weights=WEIGHTS):
    with blaming("it"):
        return fit_mean(model, X, Y, weights, GROUPS, 0)


HOSTS = {
    "voting": voting,
    "pipeline": lambda member: make_pipeline(voting(member)),
    "nested": lambda member: voting(voting(member)),
    "target": lambda member: TransformedTargetRegressor(voting(member)),
}


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(
    "member",
    [
        scaled(LinearRegression()),
        SplineOutcome(),
        scaled(LassoCV(cv=GroupKFold(2), alphas=10)),
        GridSearchCV(SplineOutcome(), [{}], cv=GroupKFold(2)),
    ],
    ids=["pipeline", "splines", "splitter", "search"],
)
def test_a_member_gets_weights_and_groups_as_it_does_alone(host, member):
    model = HOSTS[host](member)
    assert uses_weights(model)
    assert_allclose(fitted(model).predict(X), fitted(member).predict(X))


@pytest.mark.parametrize(
    "model",
    [
        stacking(LinearRegression()),
        stacking(scaled(LinearRegression()), scaled(LinearRegression())),
        stacking(LassoCV(cv=GroupKFold(2)), LassoCV(cv=GroupKFold(2))),
        StackingRegressor([("a", LinearRegression())], cv=GroupKFold(2)),
        StackingClassifier([("a", scaled(LogisticRegression()))], cv=2),
        VotingClassifier([("a", scaled(LogisticRegression()))], voting="soft"),
        GridSearchCV(stacking(LinearRegression(), scaled(LassoCV())), [{}], cv=2),
    ],
    ids=["default", "pipelines", "splitters", "cv", "classifier", "soft", "search"],
)
@pytest.mark.parametrize("routing", [False, True])
def test_weights_reach_every_layer(model, routing):
    with config_context(enable_metadata_routing=routing):
        model = fitted(model)
    # The weights make the odds four times as high, and the mean 0.8 for 0.5.
    mean = np.average(predict_mean(model, X), weights=WEIGHTS)
    assert mean == pytest.approx(np.average(Y, weights=WEIGHTS), abs=0.02)
    assert uses_weights(model)
    assert b"skincr" not in pickle.dumps(model)


def test_a_member_of_a_stack_gets_the_groups_of_the_rows_that_it_sees():
    class Checking(LinearRegression):
        def fit(self, X, y, groups):
            assert (X[:, 0] == groups).all()
            sizes.append(len(y))
            return super().fit(X, y)

    sizes = []
    model = StackingRegressor([("a", Checking())], cv=KFold(2, shuffle=True))
    assert fitted(model).final_estimator is None
    assert sizes == [600, 300, 300]


def test_a_member_without_weights_does_not_keep_them_from_the_others():
    members = [("line", LinearRegression()), ("near", KNeighborsRegressor())]
    model = fitted(VotingRegressor(members))
    assert not uses_weights(model)
    expected = LinearRegression().fit(X, Y, WEIGHTS).coef_
    assert_allclose(model.named_estimators_.line.coef_, expected)


def test_frozen_members_stay_as_they_are():
    line = LinearRegression().fit(X, Y)
    members = [("a", FrozenEstimator(line))]
    assert_allclose(fitted(VotingRegressor(members)).predict(X), line.predict(X))
    prefit = StackingRegressor(members, LinearRegression(), cv="prefit")
    assert_allclose(fitted(prefit, None).predict(X), line.predict(X))


@pytest.mark.parametrize(
    "host",
    [
        lambda inner, cv: GridSearchCV(inner, [{}], cv=cv),
        lambda inner, cv: CalibratedClassifierCV(inner, cv=cv),
    ],
    ids=["search", "calibration"],
)
def test_a_group_splitter_gets_the_groups_at_any_depth(host):
    def inner(cv):
        return GridSearchCV(LogisticRegression(), [{}], cv=cv)

    model = fitted(host(inner(GroupKFold(2)), GroupKFold(2)), None)
    assert np.abs(predict_mean(model, X) - 0.5 - 0.3 * X[:, 1]).mean() < 0.06


@pytest.fixture(scope="module")
def with_dropout():
    X, y, _ = make_follow_up(400, random_state=0)
    settings = {"dropout_model": ProportionalHazard(), "cv": 2}
    return lambda model, convert=pd.DataFrame: fit(
        convert(X), y, model, ProportionalHazard(), **settings
    )


@pytest.mark.parametrize("convert", [pd.DataFrame, np.asarray])
def test_our_outcome_model_finds_the_treatment_inside_an_ensemble(
    with_dropout, convert
):
    inside, alone = (
        with_dropout(host(SplineOutcome()), convert) for host in (voting, make_pipeline)
    )
    assert_same_curve(inside, alone)
    assert inside.outcome_models_[0].estimators_[0]._has_treatment


def test_our_outcome_model_finds_the_treatment_under_a_prefix(with_dropout):
    columns = make_column_transformer(("passthrough", [0]), remainder="passthrough")
    renamed = make_pipeline(columns.set_output(transform="pandas"), SplineOutcome())
    assert_same_curve(
        with_dropout(renamed), with_dropout(make_pipeline(SplineOutcome()))
    )


def test_a_stack_of_classifiers_gives_a_hazard_and_takes_weights():
    X, y = make_cohort(300, random_state=0)
    logistic, weights = scaled(LogisticRegression()), np.exp(y["time"])
    stacked, alone = (
        ClassifierHazard(model, n_periods=3).fit(X, y, weights)
        for model in (StackingClassifier([("a", logistic)], cv=2), logistic)
    )
    assert uses_weights(stacked)
    assert_allclose(
        stacked.classifier_.estimators_[0][-1].coef_, alone.classifier_[-1].coef_
    )


def test_a_hazard_from_a_pipeline_without_probabilities_is_told_to_calibrate():
    X, y = make_cohort(300, random_state=0)
    with pytest.raises(TypeError, match="wrap it in CalibratedClassifierCV"):
        ClassifierHazard(scaled(LinearSVC())).fit(X, y)
    calibrated = CalibratedClassifierCV(scaled(LinearSVC()), cv=2)
    assert ClassifierHazard(calibrated).fit(X, y).score(X, y) > 0


@pytest.mark.parametrize("final", [None, scaled(LinearRegression())], ids=repr)
def test_a_stack_is_an_outcome_model_under_dropout(with_dropout, final):
    stack, line = (
        with_dropout(model).effect_curve_
        for model in (stacking(LinearRegression(), final), LinearRegression())
    )
    assert_near_truth(stack, line.estimate, 0.5)


@pytest.mark.parametrize("host", [voting, make_pipeline])
def test_a_stored_model_reads_its_columns_in_the_order_that_it_was_fitted_on(host):
    rows = OutcomeRows(X, X[:, 1] ** 2, X[:, 1] > 0, now=GROUPS % 3.0)
    # Release 0.2 put the treatment last only if no ensemble held our learner.
    table = rows.table(ends_with_treatment=host is make_pipeline)
    model = host(SplineOutcome()).fit(table, rows.time + rows.now)
    stored = {"model": model, "name": "it", "nodes": np.ones(1), "horizon": 1.0}
    opened = FittedOutcome(**convert("FittedOutcome", stored))
    assert_allclose(opened.predict(rows), model.predict(table))
