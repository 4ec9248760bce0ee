"""Deadlines on sparse, long or daily data, and conditions that hold only briefly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import History, StartWithin, from_intervals, make_event_target, make_target
from skincr.learners import KnownHazard

from ..helpers import fit, quick

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


def test_a_week_with_one_start_gives_no_enormous_weight():
    rng = np.random.default_rng(0)
    start, death = rng.geometric(0.02, 300) - 1.0, rng.geometric(0.01, 300)
    end = np.minimum(death, 26)
    start = np.where(start < end, start, np.nan)
    y = make_event_target(start, end, death <= 26, horizon=26, ties="exit_first")
    assert 1 in pd.Series(start[start <= 12]).value_counts().to_numpy()
    model = fit(rng.normal(size=(300, 1)), y, theta=StartWithin(12))
    # The true weight of a late start is about (1 / 13) / 0.02.
    assert model.diagnostics()["max_weight"].item() < 100


def test_a_deadline_has_an_uptake_where_all_outcomes_are_equal():
    rng = np.random.default_rng(0)
    start, end = np.floor(rng.exponential(6, 150)), np.ceil(rng.exponential(9, 150))
    start = np.where(start < end, start, np.nan)
    y = make_event_target(start, end, end <= 6, horizon=6, ties="treatment_first")
    # Those who still wait after the first period cannot have started by 0.3.
    model = fit(rng.normal(size=(150, 1)), y, theta=StartWithin(2))
    (curve,) = model.uptake_over_time(times=[0.3, 1]).values()
    first = 1 - np.exp(-1 / 6) * 2 / 3
    assert abs(curve.estimate[0] - first) < 3 * curve.std_error[0]


def due_for(days):
    return lambda t, X: (t >= X["due"]) & (t < X["due"] + days)


@pytest.mark.parametrize("has_follow_up", [False, True])
def test_a_condition_that_holds_briefly_opens_the_window_as_a_lasting_one(
    has_follow_up,
):
    rng = np.random.default_rng(0)
    start, end = rng.exponential([[400], [1500 if has_follow_up else 1e12]], (2, 600))
    y = make_event_target(
        np.where(start < end, start, np.nan), end, end > 0, horizon=365
    )
    y = y if has_follow_up else make_target(start, rng.normal(size=600), horizon=365)
    model = quick(pd.DataFrame({"due": rng.uniform(30, 200, 600)}), y, theta=1)
    arms = [StartWithin(90, when=due_for(d), before=1) for d in (0.25, 7, np.inf)]
    for table in model.diagnostics(arms), model.evaluate(arms).to_frame():
        assert_allclose(table, table.iloc[[2, 2, 2]], rtol=1e-6)


def test_a_brief_condition_on_the_time_since_a_visit_is_found():
    rng = np.random.default_rng(0)
    y = make_target(
        rng.exponential(400, 300), np.zeros(300), horizon=365, ids=range(300)
    )
    visits = pd.DataFrame(
        {"id": range(300), "time": rng.uniform(0, 200, 300), "high": 1}
    )
    history = History(visits, id="id", time="time", past=True)
    model = quick(pd.DataFrame({"high": np.zeros(300)}), y, history, theta=1)

    def once(days):
        def when(t, X):
            return (X["high"] == 1) & X["time_since_visit"].between(30, 30 + days)

        return StartWithin(90, when=when, before=1)

    table = model.diagnostics([once(1), once(1000)])
    assert table["share_pushed"].min() > 0.4  # of those who wait for 30 days more
    assert_allclose(*table.to_numpy(), rtol=1e-6)


def test_a_subjects_own_start_does_not_decide_whether_a_condition_is_seen():
    # Each holds for an instant around the subject's start, too briefly to be found.
    start = np.random.default_rng(0).uniform(0, 0.9, 200)
    y = make_target(start, np.zeros(200), horizon=1, end_time=start + 2)
    X = pd.DataFrame({"code": np.cos(start)})
    brief = StartWithin(1, when=lambda t, X: np.abs(t - np.arccos(X["code"])) < 1e-7)
    model = fit(X, y, None, KnownHazard(lambda t, X: t), theta=1, cv=2)
    # Only those are seen whose start is also an edge of time, which all subjects share.
    assert (model.heaviest(brief, n=200)["weight"] > 0).sum() < len(model.time_grid_)


def long_panel(n_periods, n=600, **columns):
    rng = np.random.default_rng(0)
    start, death = rng.geometric(0.04, n) - 1, rng.geometric(0.05, n)
    death[: n // 10] = n_periods + 1
    who, week = np.nonzero(np.arange(n_periods) < death[:, None])
    panel = pd.DataFrame({"id": who, "week": week, "next": week + 1})
    panel = panel.assign(on=week >= start[who], died=week + 1 == death[who])
    roles = {"id": "id", "start": "week", "treated": "on", "event": "died"}
    return from_intervals(panel, covariates=[], horizon=n_periods, **roles, **columns)


@pytest.mark.parametrize(
    ("n_periods", "columns"), [(128, {}), (200, {"stop": "next"}), (300, {})]
)
def test_a_panel_has_a_last_period_however_long_it_is(n_periods, columns):
    _, y, _ = long_panel(n_periods, **columns)
    model = quick(None, pd.DataFrame(y), theta=StartWithin(4, catch_up=0, during=0))
    assert f"in {n_periods} periods" in repr(model.summary())
    # All who are alive after four periods start in the fifth, and nobody before.
    (curve,) = model.uptake_over_time(times=[3.9, 4]).values()
    assert curve.estimate[0] < 0.001
    assert abs(curve.estimate[1] - (0.1 + 0.9 * 0.95**4)) < 3 * curve.std_error[1]


def test_a_column_called_period_that_is_no_length_of_periods_is_ignored():
    y = pd.DataFrame(long_panel(200)[1])
    plain = quick(None, y.drop(columns="period")).effect_curve_.estimate
    for own in (2019, "early", np.arange(len(y))):
        assert_allclose(quick(None, y.assign(period=own)).effect_curve_.estimate, plain)


@pytest.mark.parametrize(("catch_up", "first_day"), [(7, 24), (8, 23), (1, 30)])
def test_on_whole_days_the_last_so_many_days_stand_in(catch_up, first_day):
    day = np.ceil(np.random.default_rng(0).exponential(60, 4000))
    y = make_target(day, np.where(day <= 365, day, 365), horizon=365)
    deadline = StartWithin(30, catch_up=catch_up, during=0)
    model = fit(None, y, None, KnownHazard(lambda t, X: t / 60), theta=deadline, cv=2)
    people = model.heaviest(n=4000)
    stand_ins = people.loc[people["weight"] > 1e-9, "wait"]
    assert set(stand_ins) == set(range(first_day, 31))
