"""Stops that were dated from the future, or that the history gives away."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.false_alarms import codes_of
from skincr import History, Strategy, from_dispensings, make_event_target
from skincr.datasets import make_follow_up

from ..helpers import assert_near_truth, messages, quick
from .cohorts import HORIZON, columns

N, DAYS = 3000, 720


@pytest.fixture(scope="module")
def records():
    """Refills come up to 25 days late, 5% quit at each, and the drug does nothing."""
    rng = np.random.default_rng(0)
    death = np.ceil(rng.exponential(1500, N))
    supply = rng.choice([30, 30, 30, 60], (N, 24))
    day = (
        np.cumsum(lasts := supply + rng.integers(26, size=supply.shape), axis=1) - lasts
    )
    n_filled = rng.geometric(0.05, (N, 1))
    who, k = np.nonzero((np.arange(24) < n_filled) & (day < death[:, None]))
    fills = pd.DataFrame({"id": who, "day": day[who, k], "days": supply[who, k]})
    return (
        fills,
        death,
        from_dispensings(fills, id="id", time="day", supply="days", gap=30),
    )


def target(death, stop, **more):
    return make_event_target(
        np.zeros(N), death, death > 0, horizon=DAYS, stop_time=stop, **more
    )


def test_stops_at_the_end_of_the_gap_give_no_effect_and_no_warning(records):
    _, death, courses = records
    model = quick(None, target(death, courses["stop"]), theta=Strategy(stop=0))
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)


def test_stops_at_the_end_of_the_supply_give_a_false_benefit_and_a_warning(records):
    _, death, courses = records
    with pytest.warns(match="Stops crowd just before events") as caught:
        model = quick(None, target(death, courses["stop"] - 30), theta=Strategy(stop=0))
    assert caught[0].message.code == "stops_before_events"
    change = model.effect_curve_.contrast()
    assert change.estimate < -4 * change.std_error
    assert "Stops crowd" in messages(Strategy(stop=0.5), using=model.evaluate)


def test_a_stop_on_the_day_of_each_death_draws_that_warning(records):
    _, death, courses = records
    stop = np.minimum(courses["stop"], death).where(lambda day: day < DAYS)
    assert "stops_before_events" in codes_of(None, target(death, stop))


def test_dispensings_in_the_history_draw_a_warning_and_lab_results_do_not(records):
    fills, death, courses = records
    y, X = (
        target(death, courses["stop"], ids=np.arange(N)),
        pd.DataFrame(index=range(N)),
    )
    in_time = fills[fills["day"] < DAYS]
    assert codes_of(X, y, History(in_time, id="id", time="day")) == {
        "dispensings_in_history"
    }
    day = np.random.default_rng(1).integers(1, DAYS, len(in_time))
    assert (
        codes_of(X, y, History(in_time.assign(day=day, days=1), id="id", time="day"))
        == set()
    )


def test_switches_do_not_hide_the_dispensings_in_a_history(records):
    fills, death, _ = records
    fills = fills.assign(drug=(fills["id"] % 3 == 0) & (fills["day"] > 100))
    roles = {"id": "id", "time": "day", "supply": "days", "drug": "drug"}
    courses = from_dispensings(fills, **roles, gap=30)
    y = target(death, courses["stop"], restart_time=courses["restart"], ids=range(N))
    history = History(fills[["id", "day", "days"]], id="id", time="day")
    assert "dispensings_in_history" in codes_of(None, y, history)


def test_stops_and_deaths_in_the_same_month_draw_no_warning():
    stop, death = np.ceil(np.random.default_rng(0).exponential(12, (2, N)))
    y = make_event_target(
        0 * stop, death, death > 0, horizon=12, stop_time=stop, ties="treatment_first"
    )
    assert codes_of(None, y) == set()


def test_the_treatment_itself_in_the_history_foretells_the_stop(records):
    _, death, courses = records
    y = target(death, courses["stop"], ids=np.arange(N))
    stops = pd.DataFrame({"id": np.arange(N), "off": y["stop_time"]})
    history = History.from_events(stops, id="id", columns=["off"])
    assert "history_foretells_stop" in codes_of(None, y, history)


def test_follow_up_that_ends_at_the_stop_draws_a_warning():
    X, given = columns(1000)
    stops = given["stop_time"] < given["end_time"]
    given |= {
        "end_time": np.where(stops, given["stop_time"], given["end_time"]),
        "stop_time": np.where(stops, given["stop_time"], np.nan),
        "event": given["event"] & ~stops,
    }
    y = make_event_target(**given, horizon=HORIZON)
    assert codes_of(X, y) == {"not_seen_after_stop"}


@pytest.mark.parametrize("design", ["adherence", "refills"])
def test_sound_records_draw_none(design):
    assert codes_of(*make_follow_up(3000, design=design, random_state=0)) == set()


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_staying_on_beyond_a_course_that_always_ends_draws_warnings():
    X, given = columns(1000)
    stop = np.minimum(given["stop_time"], given["treatment_time"] + 0.5)
    given |= {"stop_time": stop, "restart_time": None}
    y = make_event_target(**given, horizon=HORIZON)
    text = messages(X, y, theta=Strategy(stop=0), using=quick)
    assert "chance of stopping of 0.99" in text
    assert "rests on the outcome model" in text
