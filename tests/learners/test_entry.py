"""Delayed entry and censoring in the built-in hazard learners."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sksurv.nonparametric import kaplan_meier_estimator

from skincr._learners.risk_sets import make_survival_target
from skincr.learners import (
    ClassifierHazard,
    KaplanMeierHazard,
    ProportionalHazard,
    SplineHazard,
)

LEARNERS = [
    ProportionalHazard(),
    SplineHazard(),
    ClassifierHazard(LogisticRegression()),
]


def at_risk_rows(n):
    """Give a rate of exp(0.8 x); at x = 1, entry is later and censoring sooner."""
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], n)
    entry = np.where(x > 0, rng.uniform(0, 1, n), 0) * (rng.random(n) < 0.8)
    start = entry + rng.exponential(np.exp(-0.8 * x))
    end = np.minimum(entry + rng.exponential(np.where(x > 0, 0.1, 5)), 1.2)
    return x[:, None], make_survival_target(start < end, np.minimum(start, end), entry)


@pytest.mark.parametrize(
    "model",
    [KaplanMeierHazard(), *LEARNERS[:2], ClassifierHazard(DummyClassifier())],
    ids=repr,
)
def test_without_information_ties_give_kaplan_meier_with_truncation(model):
    y = at_risk_rows(300)[1]
    y["entry"], y["time"] = np.floor(8 * y["entry"]), np.ceil(8 * y["time"])
    times, expected = kaplan_meier_estimator(y["event"], y["time"], y["entry"])
    model = clone(model).fit(np.ones((300, 1)), y)
    assert_allclose(
        np.exp(-model.predict_cumulative_hazard([[1]], times)[0]), expected, 1e-4
    )


@pytest.mark.parametrize("model", [KaplanMeierHazard(), *LEARNERS[:2]], ids=repr)
def test_without_information_exact_times_give_nelson_and_aalen(model):
    # The last to wait starts too, which on periods would be an infinite hazard.
    y = make_survival_target([True, False, True, True], [1, 2, 3, 4], [0, 0, 0, 1.5])
    model = clone(model).fit(np.ones((4, 1)), y)
    hazard = model.predict_cumulative_hazard([[1]], [1, 3, 4])[0]
    assert_allclose(np.diff(hazard, prepend=0), [1 / 3, 1 / 2, 1], 1e-4)


@pytest.mark.parametrize("model", LEARNERS, ids=repr)
def test_the_hazard_is_found_despite_entry_and_censoring_that_depend_on_x(model):
    X, y = at_risk_rows(20_000)
    model = clone(model).fit(X, y)
    hazard = model.predict_cumulative_hazard([[-1], [1]], [1])[:, 0]
    assert_allclose(hazard, np.exp([-0.8, 0.8]), rtol=0.08)
    assert model.score(X, y) > KaplanMeierHazard().fit(X, y).score(X, y) + 1e-3


def test_cutting_rows_in_two_changes_nothing():
    X, y = at_risk_rows(500)
    early, late = y.copy(), y.copy()
    early["event"], early["time"] = False, (y["entry"] + y["time"]) / 2
    late["entry"] = early["time"]
    whole, cut = (
        ProportionalHazard(alpha=0)
        .fit(*data)
        .predict_cumulative_hazard(X[:5], [0.5, 1])
        for data in ((X, y), (np.vstack([X, X]), np.concatenate([early, late])))
    )
    assert_allclose(cut, whole, rtol=1e-5)


def test_an_entry_after_the_time_is_an_error():
    y = make_survival_target([True, False], [1, 2], [0.5, 2])
    with pytest.raises(ValueError, match="Each entry"):
        KaplanMeierHazard().fit(None, y)


@pytest.mark.parametrize(
    "model",
    [SplineHazard(n_periods=3), ClassifierHazard(LogisticRegression())],
    ids=repr,
)
def test_those_censored_within_a_period_count_for_the_time_that_they_were_there(model):
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], 20_000)
    start, end = rng.exponential(size=20_000), rng.exponential(np.where(x > 0, 0.1, 2))
    y = make_survival_target(start < end, np.minimum(start, end))
    low, high = (
        clone(model).fit(x[:, None], y).predict_cumulative_hazard([[-1], [1]], 0.5)
    )
    assert_allclose(high, low, rtol=0.15)


@pytest.mark.parametrize("share", [0.03, 0.25, 0.6])
def test_a_covariate_that_tells_exactly_who_has_the_event_is_kept(share):
    rng = np.random.default_rng(0)
    closes = rng.random(2000) < share
    X = np.column_stack([closes, rng.normal(size=2000)])
    time = np.minimum(rng.uniform(0, 8, 2000), np.where(closes, 1, 2))
    y = make_survival_target(closes & (time == 1), time, np.zeros(2000))
    hazard = SplineHazard().fit(X, y).predict_cumulative_hazard([[0, 0], [1, 0]], 2)
    assert_allclose(np.exp(-hazard[:, 0]), [1, 0], atol=0.05)
