"""Bins of time and classes of the clocks follow the rate, however it is shaped."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.worlds import DAYS, days_since
from skincr import (
    History,
    IncrementalIPWEstimator,
    StartWithin,
    make_event_target,
    make_target,
)
from skincr._intervals import at_risk
from skincr._intervals.inferring import infer_support
from skincr.datasets import make_follow_up

from ..helpers import assert_near_truth, fit, messages, read_cohort
from ..nuisances.cohorts import unaided, with_labs


def early_starts(n):
    """Starts end on day 10 of 365. Deaths depend on x alone."""
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], n)
    start, death = (
        rng.exponential(10 * np.exp(-x)),
        rng.exponential(500 * np.exp(-x)),
    )
    y = make_event_target(
        np.where(start < death.clip(0, 10), start, np.nan),
        death.clip(0, 365),
        death < 365,
        horizon=365,
    )
    starting, dying = np.outer([0.5, 2], np.exp(x)), np.exp(x) / 50  # by day 10
    uptakes = (starting / (starting + dying) * -np.expm1(-starting - dying)).mean(
        axis=1
    )
    return pd.DataFrame({"x": x}), y, uptakes


def test_a_peak_and_the_desert_after_it_get_rates_of_their_own():
    X, y, uptakes = early_starts(5000)
    model = unaided(X, y)
    assert model.time_grid_[-2] == pytest.approx(10, abs=0.05)
    assert_near_truth(model.uptake_curve(), uptakes, 3)
    assert_near_truth(model.evaluate(StartWithin(10)).contrast(), 0, 3)


def test_so_they_do_without_follow_up():
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], 4000)
    start = rng.exponential(10 * np.exp(-0.5 * x))
    y = make_target(np.where(start < 10, start, np.nan), 2 * x, horizon=365)
    model = unaided(
        x[:, None], y, theta={"rule": StartWithin(10), "f": lambda t, X: 1 + (t > 5)}
    )
    assert_allclose(model.diagnostics()["mean_weight"], 1, atol=0.05)
    assert_allclose(
        model.uptake_over_time(StartWithin(10), [10, 50]).to_frame()["estimate"],
        1,
        atol=0.05,
    )


def test_a_users_coarse_bins_draw_a_warning_if_they_do_harm():
    X, y, _ = early_starts(5000)
    assert "time_grid is too coarse" in messages(X, y, using=unaided, time_grid=1)
    assert not messages(
        *make_follow_up(1000, random_state=0), using=unaided, time_grid=2
    )


def test_a_smooth_rate_gets_no_more_bins():
    assert len(unaided(*make_follow_up(2000, random_state=0)).time_grid_) == 8 + 1


def level(lab, seen):
    return lab


def test_whole_days_on_a_schedule_make_no_false_cuts():
    model = unaided(*with_labs(3000, level, every=28, whole_days=True))
    assert len(model._fit.timeline.supports["start"].cuts) == 0
    assert_allclose(model.diagnostics()["mean_weight"], 1, atol=0.03)
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)
    # The log hazard ratio is 1, also on the days of visits.
    two = pd.DataFrame({"lab": [0.0, 1.0]})
    by_day = np.diff(
        model.hazard_models_[0].predict_cumulative_hazard(two, DAYS), axis=1
    )
    on_visits = by_day[:, 27::28].sum(axis=1) / by_day.sum(axis=1)
    assert_allclose(on_visits, 1 / 28, rtol=0.5)


def test_starts_soon_after_scheduled_visits_are_not_averaged_over_a_bin():
    soon = 0.02 + (days_since(np.array([DAYS % 28 == 0])) < 4)
    X, y, history = with_labs(200, level, every=28, shape=soon)
    model = unaided(X, y, history)
    hazard, support = (
        model._fit.folds[0].hazards["start"],
        model._fit.timeline.supports["start"],
    )
    accrued = np.cumsum(hazard.at_baseline(pd.DataFrame({"lab": [0.0]}))[:, 0])
    by_day = np.diff(
        np.interp(np.arange(365), [0, *support.right_edges], [0, *accrued])
    )
    assert by_day[soon[0] > 1].sum() / by_day.sum() == pytest.approx(53 / 59.3, abs=0.1)


def test_a_week_whose_only_start_is_held_out_borrows_a_hazard():
    start = np.repeat([0, 1, 2, 3, np.nan], [20, 20, 1, 20, 139])
    death = np.where(np.arange(200) % 4, 6, 5)
    y = make_event_target(start, death, death < 6, horizon=6, ties="exit_first")
    with pytest.warns(match="Few subjects|cannot support"):
        weights = fit(None, y, theta=StartWithin(3)).diagnostics()
    # A quarter are called in that week, and one in 160 started by themselves.
    assert weights["max_weight"].item() == pytest.approx(160 / 4, rel=0.3)


def test_dropouts_that_are_dated_at_noon_need_no_classes():
    n, rng = 8000, np.random.default_rng(0)
    end = rng.geometric(0.005, n) - 0.5
    who, day = np.nonzero((rng.random((n, 364)) < 0.1) & (end[:, None] > DAYS))
    visits = pd.DataFrame({"id": who, "day": day, "lab": rng.random(len(who))})
    start = np.where((wait := rng.geometric(0.003, n)) < end, wait, np.nan)
    y = make_event_target(start, end, end < 0, horizon=364, ids=np.arange(n))
    cohort = read_cohort(None, y, None, History(visits, id="id", time="day"))
    assert infer_support(cohort, cohort.transitions["dropout"], "auto").n_cuts == 0


def test_thinning_does_not_pick_one_side_of_the_coin_for_ties(monkeypatch):
    monkeypatch.setattr(at_risk, "ENOUGH_ROWS", 5000)
    monkeypatch.setattr(at_risk, "ENOUGH_EVENTS", 500)
    rng = np.random.default_rng(0)
    start, death = np.ceil(first := rng.exponential(size=(2, 10_000)) * [[2], [0.7]])
    y = make_event_target(
        np.where(first[0] < first[1], start, np.nan),
        death,
        death > 0,
        horizon=2,
        ties="rounded",
    )
    model = IncrementalIPWEstimator(theta=[0.2, 3], n_bootstrap=2, random_state=0)
    assert_allclose(model.fit(None, y).diagnostics()["mean_weight"], 1, atol=0.01)
