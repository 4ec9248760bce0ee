"""Where few follow a strategy, intervals widen and the user is told."""

import pickle
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.thin import plain
from skincr import IncrementalIPWEstimator, StartWithin, make_event_target, make_target
from skincr._adapters import FittedOutcome
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import KnownHazard

from ..helpers import assert_frequency, fit, messages, quick

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
KNOWN = KnownHazard(lambda t, X: t * X["rate"])


def sick_start_first(n=500, copies=1):
    """Give X and y, in which those who gain most hardly ever wait."""
    rng = np.random.default_rng(0)
    x = rng.random(n)
    start = rng.exponential(size=n) / (rate := np.exp(2 * x))
    outcome = rng.random(n) < np.where(start < 1, 0.3, expit(2 * x - 1))
    rows = np.repeat(np.arange(n), copies)
    more = {"clusters": rows} if copies > 1 else {}
    y = make_target(start[rows], outcome[rows], horizon=1, **more)
    return pd.DataFrame({"rate": rate[rows]}), y


@pytest.fixture(scope="module")
def fast_track():
    X, y, _ = make_follow_up(1000, design="fast_track", random_state=0)
    return fit(X, y, theta=[0, 0.25, 1, 2], cv=2)


def from_influence(model):
    return model.influence_values_.std(axis=0) / np.sqrt(len(model.influence_values_))


def widening(curve):
    return curve.std_error / plain(curve).std_error


@pytest.mark.slow
def test_never_treating_is_covered_where_the_influence_values_fall_short():
    covered, by_influence = [], []
    for seed in range(250):
        X, y, _ = make_follow_up(500, design="fast_track", random_state=seed)
        curve = quick(X, y, theta=0).effect_curve_.contrast()
        error = abs(curve.estimate[0] - 0.15455)  # by true_effect
        covered.append(error < 1.96 * curve.std_error[0])
        by_influence.append(error < 1.96 * plain(curve).std_error[0])
    assert_frequency(covered, 0.935)
    assert_frequency(by_influence, 0, 0.8)


def test_only_the_thin_strategies_widen(fast_track):
    ratios = fast_track.effect_curve_.std_error / from_influence(fast_track)
    assert ratios[0] > 1.2
    assert_allclose(ratios[2:], 1)
    assert fast_track.effect_curve_.contrast().std_error[2] == 0


def test_ample_data_keep_the_standard_errors_of_their_influence_values():
    model = quick(*make_cohort(2000, random_state=0))
    assert_allclose(model.effect_curve_.std_error, from_influence(model))


def test_without_a_cap_nothing_is_added():
    model = fit(*sick_start_first(), None, KNOWN, theta=0, weight_cap=None)
    assert_allclose(model.effect_curve_.std_error, from_influence(model))


def test_a_stored_fit_keeps_its_own_kind_of_standard_error(fast_track):
    opened = pickle.loads(pickle.dumps(fast_track))
    assert_allclose(opened.evaluate(0).std_error, fast_track.effect_curve_.std_error[0])
    del vars(opened._fit)["widens"]  # as before 0.4
    assert_allclose(opened.evaluate(0).std_error, from_influence(fast_track)[0])


def test_no_combination_of_estimates_gets_narrower(fast_track):
    curve = fast_track.effect_curve_
    assert np.linalg.eigvalsh(curve.covariance - plain(curve).covariance)[0] > -1e-15


def test_an_interval_does_not_depend_on_what_else_is_asked(fast_track):
    alone = fast_track.evaluate(0.25)
    assert_allclose(alone.std_error, fast_track.effect_curve_.std_error[1])
    assert widening(alone) > 1


def test_like_strategies_share_the_error_of_the_values(fast_track):
    curve = fast_track.evaluate([0, 0.001])
    assert curve.contrast(0).std_error[1] < 0.02 * curve.std_error[0]


def test_bands_tests_and_bounds_count_it(fast_track):
    contrast = fast_track.evaluate(0).contrast()
    z = contrast.estimate[0] / contrast.std_error[0]
    assert_allclose(contrast.no_effect_test().statistic, z)
    band = contrast.uniform_band()
    assert band.upper - band.lower > 2 * 1.95 * contrast.std_error
    bounds = fast_track.sensitivity(0).bounds(gamma=0)
    assert_allclose(bounds["lower"], contrast.to_frame()["lower"])
    assert widening(fast_track.evaluate(0).contrast(scale="ratio")) > 1.2


def test_a_test_does_not_reject_what_the_interval_allows():
    # One subject waits, and carries nearly all of the variance.
    X, y = at_the_rate(np.log(1000), n=200)
    y["outcome"][-1] = 0
    y["treated"][-1], y["time"][-1] = False, 1
    curve = fit(X, y, None, KNOWN, theta=0, cv=2).effect_curve_.contrast()
    curve = replace(
        curve,
        _estimates=replace(
            curve._estimates, values=np.append(1.5 * curve.std_error, 0)
        ),
    )
    assert curve.no_effect_test().pvalue == pytest.approx(2 * norm.sf(1.5), abs=0.01)


def test_every_outcome_is_judged_by_the_weights_up_to_when_it_is_settled(fast_track):
    curves = fast_track.risk_curves([0, 2], times=[0.1, 2])
    assert widening(curves[0])[0] == pytest.approx(1, abs=1e-14)
    at_horizon = fast_track.effect_curve_.contrast(2).std_error[0]
    assert_allclose(curves.difference(0, 2).std_error[1], at_horizon, rtol=1e-4)
    assert widening(fast_track.restricted_mean(0)) > 1.1
    assert widening(fast_track.at_uptake(0.15)) > 1.1


def test_an_early_uptake_in_the_papers_case_is_not_widened_for_later_waits():
    model = fit(*sick_start_first(), None, KNOWN, theta=0.1, cv=2)
    early, late = widening(model.uptake_over_time(times=[0.1, 1])[0.1])
    assert early == 1 < late


def test_an_uptake_that_the_strategy_decides_stays_sharp(fast_track):
    assert fast_track.uptake_curve(0).std_error == 0
    soon = StartWithin(0.01)
    assert widening(fast_track.evaluate(soon)) > 1
    assert widening(fast_track.uptake_curve(soon)) == 1


def test_each_group_has_its_own_error(fast_track):
    curves = fast_track.subgroup_curves(lambda X: X["x0"] > -0.5, 0)
    slow, fast = curves[False], curves[True]
    assert widening(fast) > max(1.2, widening(slow))
    apart = np.hypot(slow.std_error, fast.std_error)
    assert_allclose(curves.difference(True, False).std_error, apart)
    gap = abs(slow.estimate - fast.estimate)
    assert_allclose(curves.homogeneity_test().statistic, gap / apart)


def test_a_matched_group_counts_it():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"rate": np.repeat([0.1, 5], 500)})
    y = make_target(rng.exponential(1 / X["rate"]), rng.normal(size=1000), horizon=1)
    matched = fit(X, y, None, KNOWN, cv=2).match_uptake("rate", reference=0.1)[5]
    assert widening(matched)[0] == pytest.approx(1)
    assert widening(matched)[1] > 1.1


def test_clusters_raise_the_added_variance_as_they_raise_the_rest():
    X, y = sick_start_first(copies=3)
    params = {"theta": 0, "cv": 1}
    clustered, apart = (
        fit(X, own, LinearRegression(), KNOWN, **params).effect_curve_.contrast()
        for own in (y, pd.DataFrame(y).drop(columns="cluster"))
    )
    assert widening(apart) > 1.2
    assert_allclose(clustered.std_error, 3**0.5 * apart.std_error, rtol=0.01)


def test_people_of_weight_0_change_nothing():
    X, y = sick_start_first()
    X, y, weights = pd.concat([X, X]), np.tile(y, 2), np.repeat([3, 0], 500)
    params = {"theta": 0, "cv": 1, "time_grid": 1}
    padded = fit(X, y, DummyRegressor(), KNOWN, sample_weight=weights, **params)
    alone = fit(X[:500], y[:500], DummyRegressor(), KNOWN, **params)
    assert_allclose(padded.effect_curve_.std_error, alone.effect_curve_.std_error)


def test_an_outcome_model_of_your_own_gets_no_benefit_of_the_doubt():
    X, y = sick_start_first(n=2000)
    y["outcome"] = np.log(X["rate"])
    model = fit(X, y, DummyRegressor(), KNOWN, theta=0, cv=2)
    own = model.evaluate(0).std_error
    with patch.object(FittedOutcome, "is_spline", True):
        assert from_influence(model) < model.evaluate(0).std_error < own


def test_heavy_dropout_widens_the_level_and_not_a_small_change():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"rate": np.exp(2 * rng.random(500))})
    start, end = rng.exponential(1, 500), rng.exponential(1 / X["rate"])
    outcome = np.where(end < 1, np.nan, rng.normal(size=500))
    y = make_target(
        np.where(start < end, start, np.nan), outcome, horizon=1, end_time=end
    )
    model = quick(X, y, theta=[1, 1.001], dropout_model=KNOWN)
    assert model.uptake_curve(0).std_error == 0 < model.uptake_curve(1).std_error
    curve = model.effect_curve_
    assert (widening(curve) > 1.01).all()
    assert curve.contrast().std_error[1] < 0.002 * curve.std_error[1]


def at_the_rate(rate, n=1000):
    """Give starts at the quantiles of their law."""
    start = -np.log1p(-(np.arange(n) + 0.5) / n) / rate
    outcome = np.random.default_rng(0).normal(size=n)
    return pd.DataFrame({"rate": np.full(n, rate)}), make_target(
        start, outcome, horizon=1
    )


def test_the_share_modelled_is_what_the_cap_takes_off():
    # One in 50 never starts, so their weight is 50, of which the cap leaves 20.
    X, y = at_the_rate(np.log(50))
    model = fit(X, y, None, KNOWN, theta=[0, 1], weight_cap=20, cv=2)
    table = model.diagnostics(modelled=True)
    assert table.columns[-1] == "share_modelled"
    assert_allclose(table.pop("share_modelled"), [0.6, 0], atol=1e-9)
    assert table.equals(model.diagnostics())
    assert_allclose(model.diagnostics(0, modelled=True)["share_modelled"], 0.6)
    summary, report = model.summary(), model.report()
    assert_allclose(summary.to_frame("support")["share_modelled"], [0.6, 0], atol=1e-9)
    assert "60% of the estimate rests on the outcome model" in " ".join(
        repr(summary).split()
    )
    assert_allclose(report.to_frame("support")["share_modelled"].max(), 0.6)
    assert "<td>60%</td>" in report._repr_html_().replace("&lt;", "<").replace(
        "&gt;", ">"
    )


def test_weighting_alone_has_no_share_modelled():
    model = IncrementalIPWEstimator(KNOWN, theta=0, n_bootstrap=2).fit(
        *at_the_rate(3.0)
    )
    assert model.diagnostics(modelled=True)["share_modelled"].isna().all()
    assert "Modelled" not in repr(model.summary())


@pytest.mark.parametrize(("cap", "warns"), [(17.5, False), (16.5, True), (None, True)])
def test_the_warning_follows_the_share_modelled(cap, warns):
    # The weight is 20, so these caps leave 12.5% and 17.5% to the outcome model.
    text = messages(
        *at_the_rate(np.log(20)), None, KNOWN, theta=0, weight_cap=cap, cv=2
    )
    assert ("Few subjects carry the weight" in text) == warns


@pytest.mark.parametrize("estimator", ["aipw", "ipw"])
def test_a_strategy_that_nobody_followed_to_the_end_is_named(estimator):
    rng = np.random.default_rng(0)
    start, end = rng.uniform(0, 0.7, 400), rng.exponential(2, 400)
    y = make_event_target(np.where(start < end, start, np.nan), end, end > 0, horizon=1)
    arms = {"never": 0, "slower": 0.8}
    ipw = IncrementalIPWEstimator(theta=arms, n_bootstrap=2, random_state=0).fit
    using = ipw if estimator == "ipw" else lambda X, y: quick(X, y, theta=arms)
    text = messages(None, y, using=using)
    assert (
        "Nobody followed the strategy to the end, for intervention = 'never':" in text
    )
    assert "Few subjects carry the weight for intervention = 'never'" not in text


def test_a_group_in_which_everyone_dies_has_not_departed_from_usual_care():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"frail": np.arange(400) < 200})
    start, end = rng.exponential(size=400), rng.uniform(0, np.where(X["frail"], 0.9, 3))
    y = make_event_target(np.where(start < end, start, np.nan), end, end > 0, horizon=1)
    model = quick(X, y, theta=1)
    assert "hardly support" not in messages("frail", using=model.subgroup_curves)
