"""The default learners on dependent rows, and on very many rows or columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sksurv.util import Surv

from benchmarks.learners import adopting_together
from skincr import make_target
from skincr.datasets import make_cohort, oracle_models, true_effect
from skincr.learners import SplineHazard, SplineOutcome

from ..helpers import assert_near_truth, fit

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


@pytest.mark.parametrize("seed", range(4))
def test_clusters_that_start_together_count_once(seed):
    everyone, one_each = (fit(*data).effect_curve_ for data in adopting_together(seed))
    assert_near_truth(one_each, everyone.estimate, 1.5)
    assert (everyone.std_error < 1.5 * one_each.std_error).all()


def test_copies_under_one_label_leave_the_band_as_it_is():
    X, y = make_cohort(500, design="nonlinear", random_state=0)
    once, copied = (
        fit(X[rows], pd.DataFrame(y[rows]).assign(cluster=rows)).effect_curve_
        for rows in (np.arange(500), np.repeat(np.arange(500), 5))
    )
    assert_near_truth(once, copied.estimate, 0.3)
    assert_allclose(copied.std_error, once.std_error, rtol=0.1)


def test_large_clusters_do_not_hide_what_varies_within_them():
    rng = np.random.default_rng(0)
    X, cluster = rng.uniform(-1, 1, (2000, 2)), np.arange(2000) % 10
    signal = 0.3 * np.sin(3 * X[:, 0])
    model = SplineOutcome().fit(
        X, rng.normal(signal + rng.normal(size=10)[cluster], 0.3), groups=cluster
    )
    assert np.std(model.predict(X) - signal) < 0.08


@pytest.mark.parametrize("design", ["nonlinear", "ineligible"])
@pytest.mark.slow
def test_terms_chosen_on_part_of_a_large_cohort_leave_no_bias(design):
    X, y = make_cohort(80_000, design=design, random_state=0)
    curve = fit(X, y, DummyRegressor(), cv=2).effect_curve_
    oracle = fit(X, y, DummyRegressor(), oracle_models(design)[1], cv=2).effect_curve_
    assert_near_truth(curve, true_effect([0.5, 2], design=design))
    assert (
        np.abs(curve.estimate - oracle.estimate) < 3 * curve.contrast().std_error
    ).all()


@pytest.mark.slow
def test_curves_and_products_are_found_among_hundreds_of_irrelevant_columns():
    X, y = make_cohort(5000, design="nonlinear", random_state=0)
    wide = np.hstack([np.random.default_rng(1).normal(size=(5000, 200)), X])
    scores, expected = (fit(table, y, cv=2).nuisance_scores_ for table in (wide, X))
    assert_allclose(list(scores.values()), list(expected.values()), atol=0.01)


@pytest.mark.parametrize("kind", ["columns", "levels"])
def test_hundreds_of_effects_too_small_to_single_out_are_still_learned(kind):
    rng = np.random.default_rng(0)
    if kind == "columns":
        X = rng.normal(size=(4000, 300))
        signal = X @ rng.normal(0, 0.03, 300)
    else:
        X = pd.DataFrame({"ward": pd.Categorical(rng.integers(300, size=4000))})
        signal = rng.normal(0, 0.5, 300)[X["ward"].to_numpy()]
    # Ridge regression with the true prior would reach about 0.87 and 0.82.
    outcome = SplineOutcome().fit(X, rng.normal(signal)).predict(X)
    time = rng.exponential(np.exp(-signal))
    hazard = SplineHazard().fit(X, Surv.from_arrays(time < 1, np.minimum(time, 1)))
    for learned in (outcome, np.log(hazard.predict_cumulative_hazard(X, 0.5)[:, 0])):
        assert np.corrcoef(learned, signal)[0, 1] > 0.78
        assert np.polyfit(learned, signal, 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("n_keen", "spread"), [(15, 0), (0, 0.5)])
def test_hospitals_cost_no_more_error_than_their_effects_need(n_keen, spread):
    n, rng = 15_000, np.random.default_rng(0)
    x, hospital = rng.normal(size=n), rng.integers(150, size=n)
    effects = 1.5 * (np.arange(150) < n_keen) + spread * rng.normal(size=150)
    log_rate = 0.5 * x + effects[hospital] - 0.5
    y = make_target(rng.exponential(np.exp(-log_rate)), x, horizon=1)
    X = pd.DataFrame({"x": x, "hospital": pd.Categorical(hospital)})
    fitted = SplineHazard().fit(X, y).predict_cumulative_hazard(X, [0.5])[:, 0] / 0.5
    # Summed over the events, each free effect adds about 1 to the squared error.
    error = ((np.log(fitted) - log_rate)[y["treated"]] ** 2).sum()
    assert error < (75 if n_keen else 200)
