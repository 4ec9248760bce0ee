"""Hazards from ragged at-risk rows, where short ones have high rates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr._learners import constants, sees_past
from skincr._learners.calls import fit_learner
from skincr._learners.proportional_hazard import Pilot
from skincr._learners.risk_sets import RiskSets, make_survival_target
from skincr._model.past import Past, Recalled
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    KnownHazard,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
    StackedHazard,
)

HORIZON, RUSH, ATOM, JUMP = 200.0, 2.0, 100.0, 0.25
PAST = Past(1, cuts=(RUSH,))


def rate(X):
    """Give a rate that is 40 times as high for two days after a visit."""
    return np.exp(0.7 * X["lab"]) * np.where(X["time_since_visit"] < RUSH, 0.04, 0.001)


def records(n, seed=0, jump=0.0):
    """Give rows between visits; at ATOM the hazard jumps by 100 × jump × rate."""
    rng = np.random.default_rng(seed)
    gaps = rng.exponential(50, (n, 14))
    visits = np.cumsum(gaps, axis=1) - gaps
    entry = np.stack([visits, visits + np.minimum(gaps, RUSH)], axis=2).reshape(n, -1)
    end = np.minimum(np.column_stack([entry[:, 1:], np.full(n, HORIZON)]), HORIZON)
    lab = np.repeat(rng.uniform(-1, 1, gaps.shape), 2, axis=1)
    columns = {"lab": lab, "time_since_visit": np.tile([0, RUSH], gaps.shape)}
    start = entry + rng.exponential(1 / rate(columns))
    jumps = rng.exponential(size=entry.shape) < 100 * jump * rate(columns)
    start[jumps & (entry < ATOM) & (start > ATOM)] = ATOM
    event = start <= end
    kept = (entry < end) & (np.cumsum(event, axis=1) == event)
    y = make_survival_target(event[kept], np.minimum(start, end)[kept], entry[kept])
    X = pd.DataFrame({name: values[kept] for name, values in columns.items()})
    return X, y, np.nonzero(kept)[0]


STATES = pd.DataFrame(
    {"lab": [-0.5, 0.5, -0.5, 0.5], "time_since_visit": [0, 0, RUSH, RUSH]}
)
CLASSIFIER = ClassifierHazard(LogisticRegression())
STACK = StackedHazard([("flat", KaplanMeierHazard()), ("spline", SplineHazard())], cv=2)


def fit(model, X, y, groups, *, everyone=True, sample_weight=None):
    past = replace(PAST, is_shared=everyone)
    return fit_learner(clone(model), X, y, sample_weight, groups, past)


@pytest.fixture(scope="module")
def large():
    return records(10_000, jump=JUMP)


@pytest.fixture(scope="module")
def small():
    return records(300)


def between_and_at_the_atom(model, data):
    times = [0, ATOM - 1e-9, ATOM, HORIZON]
    cumulative = fit(model, *data).predict_cumulative_hazard(STATES, times)
    before, jump, after = np.diff(cumulative).T
    return before + after, jump


def test_short_rows_with_high_rates_and_a_tied_time_are_unbiased(large):
    between, jump = between_and_at_the_atom(ProportionalHazard(), large)
    # Three standard deviations, as 40 samples show them.
    assert_allclose(between, HORIZON * rate(STATES), rtol=0.1)
    assert_allclose(jump, 100 * JUMP * rate(STATES), rtol=0.21)


@pytest.mark.parametrize("model", [SplineHazard(), CLASSIFIER, STACK], ids=repr)
def test_flexible_learners_agree_with_the_true_form_on_the_same_rows(model, large):
    between, jump = between_and_at_the_atom(model, large)
    expected = between_and_at_the_atom(ProportionalHazard(), large)
    assert_allclose(between, expected[0], rtol=0.03)
    # A logistic regression cannot follow chances as large as those after a visit.
    assert_allclose(jump, expected[1], rtol=0.25 if model is CLASSIFIER else 0.05)


def test_exact_times_give_the_estimates_of_cox_and_breslow(small):
    X, y = small[0].iloc[:, :1], small[1].copy()
    y["entry"] = 0
    cox = CoxPHSurvivalAnalysis(tol=1e-12).fit(X, y[["event", "time"]])
    ours = ProportionalHazard(alpha=0).fit(X, y)
    expected = cox.predict_cumulative_hazard_function(X[:3], return_array=True)
    assert_allclose(
        ours.predict_cumulative_hazard(X[:3], cox.unique_times_), expected, 1e-4
    )


def test_the_mix_of_rates_is_the_true_one(large):
    def known(factor):
        def cumulative(t, X):
            return factor(X) * rate(X) * (t + 100 * JUMP * (t >= ATOM))

        return KnownHazard(cumulative)

    members = [
        ("up", known(lambda X: 1 + 0.9 * X["lab"])),
        ("down", known(lambda X: 1 - 0.3 * X["lab"])),
    ]
    stack = fit(StackedHazard(members, cv=2), *large)
    assert_allclose(stack.weights_, [0.25, 0.75], atol=0.05)


@pytest.mark.parametrize("has_entry", [False, True])
def test_the_mix_follows_the_sample_weights(has_entry):
    rng = np.random.default_rng(0)
    is_fast = np.arange(4000) % 2 == 0
    start = np.ceil(20 * rng.exponential(np.where(is_fast, 1 / 3, 1))) / 20
    entry = np.zeros(4000) if has_entry else None
    y = make_survival_target(start <= 0.3, np.minimum(start, 0.3), entry)
    members = [(str(k), KnownHazard(lambda t, X, k=k: k * t)) for k in (1, 3)]
    stack = StackedHazard(members).fit(None, y, np.where(is_fast, 100, 1))
    assert stack.weights_[1] > 0.85


def test_who_sees_the_past_unless_told():
    blind = StackedHazard([("cox", ProportionalHazard())])
    assert all(map(sees_past, [SplineHazard(), SplineOutcome(), STACK]))
    assert not any(map(sees_past, [ProportionalHazard(), LogisticRegression(), blind]))


@pytest.mark.parametrize("everyone", [False, True])
def test_a_stack_shows_the_past_to_its_splines_or_to_everyone(small, everyone):
    stack = StackedHazard([("cox", ProportionalHazard()), ("spline", SplineHazard())])
    fitted = fit(stack, *small, everyone=everyone)
    assert [m.n_features_in_ for m in fitted.estimators_] == [1 + everyone, 2]
    assert_allclose(
        fitted.predict_cumulative_hazard(STATES[["lab"]][:2], [50]),
        fitted.predict_cumulative_hazard(STATES[:2], [50]),
    )


@pytest.mark.parametrize("container", [pd.DataFrame, np.asarray])
def test_x_alone_is_a_subject_at_baseline(container):
    rng = np.random.default_rng(0)
    names = ["lab", "time_since_visit", "lab_previous", "later"]
    X = pd.DataFrame(rng.normal(size=(200, 4)), columns=names)
    past = Past(1, recalled=(Recalled("lab_previous", 0, "previous"),))
    model = fit_learner(
        SplineOutcome(), container(X), X @ [1, 2, 3, 4], None, None, past
    )
    alone = model.predict(container(X[["lab", "later"]].clip(-1, 1)))
    assert_allclose(alone, X[["lab", "later"]].clip(-1, 1) @ [4, 4], atol=0.01)


def test_the_gap_time_is_a_step_function():
    rng = np.random.default_rng(0)
    cuts, rates = np.array([0, 1, 14, 400.0]), np.array([0.1, 3, 0.3, 1])
    level = rng.integers(4, size=8000)
    y = make_survival_target(np.ones(8000), rng.exponential(1 / rates[level]))
    past = Past(0, cuts=(1, 14, 400), is_shared=True)
    model = fit_learner(ProportionalHazard(), cuts[level, None], y, None, None, past)
    hazard = model.predict_cumulative_hazard([[0.5], [13], [14], [900]], [1])
    assert_allclose(hazard[:, 0], rates, rtol=0.1)


def test_a_clone_can_be_fitted_on_other_data(small):
    X, y, groups = small
    again = clone(fit(SplineHazard(), X, y, groups)).fit(X[["lab"]], y)
    fresh = SplineHazard().fit(X[["lab"]], y)
    assert_allclose(*(m.score(X[["lab"]], y) for m in (again, fresh)))


def test_covariates_that_follow_time_solve_the_score_equation_of_cox(small):
    X, y, _ = small
    X = X.assign(since=y["entry"] / HORIZON, late=y["entry"] > 50).to_numpy(float)
    model = ProportionalHazard(alpha=0).fit(X, y)
    relative = model.predict_cumulative_hazard(X, [HORIZON])[:, 0]
    starts = y["time"][y["event"], None]
    shares = ((y["entry"] < starts) & (starts <= y["time"])) * relative
    expected = (shares / shares.sum(axis=1, keepdims=True)).sum(axis=0)
    assert_allclose((y["event"] - expected) @ X, 0, atol=1e-3)


def test_one_far_out_row_does_not_wipe_out_the_pilots_baseline():
    rng, n = np.random.default_rng(0), 20_000
    x, entry = rng.normal(size=n), rng.uniform(0, 1, n)
    wait = rng.exponential(np.exp(-x))
    event, time = wait < 0.2, entry + np.minimum(wait, 0.2)
    risk = RiskSets.of(event, time, entry, np.ones(n))
    in_pilot = risk.sample(constants.EVENTS_IN_PILOT, 3 * constants.EVENTS_IN_PILOT)[0]
    unseen = np.setdiff1d(np.flatnonzero(~event), in_pilot)
    x[unseen[entry[unseen].argmax()]] = 90
    increments = Pilot.of(x[:, None], None, risk).baseline
    assert increments[risk.times < 0.9].sum() == pytest.approx(0.9, rel=0.1)
