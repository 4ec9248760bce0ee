"""Strategies as users write them, and those that the data cannot answer."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import Family, StartWithin, StopWithin, Strategy, make_event_target
from skincr._strategies.forms import read_theta
from skincr.datasets import make_cohort

from ..helpers import assert_same_curve, messages, quick
from .cohorts import HORIZON, columns, sample


def toxic(t, X):
    return X["x"] == 1


@pytest.mark.parametrize(
    "text",
    [
        "Strategy()",
        "Strategy(stop=0.5)",
        "Strategy(start=StartWithin(90), stop=0)",
        "Strategy(stop=StopWithin(90, after=180), restart=0)",
        "Strategy(start=2, stop=toxic, restart=toxic)",
    ],
)
def test_the_label_is_the_code_that_makes_it(text):
    strategy = eval(text)
    assert read_theta([strategy, 1]).axis.labels.tolist() == [text, 1]
    assert {strategy: "found"}[eval(text)] == "found"
    with pytest.raises(dataclasses.FrozenInstanceError):
        strategy.stop = 2


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"stop": -1}, ValueError, "stop of Strategy is -1"),
        ({"restart": np.nan}, ValueError, "restart of Strategy is nan"),
        ({"stop": False}, TypeError, "one number"),
        ({"stop": [0, 1]}, TypeError, "Family.of"),
        ({"stop": StartWithin(1)}, TypeError, "or a StopWithin"),
        ({"start": StopWithin(1)}, TypeError, "or a StartWithin"),
        ({"restart": StartWithin(1)}, TypeError, r"function of \(t, X\);"),
    ],
)
def test_a_part_of_the_wrong_kind_is_refused(arguments, error, match):
    with pytest.raises(error, match=match):
        Strategy(**arguments)


def test_a_stop_deadline_needs_a_strategy_and_names_itself():
    with pytest.raises(TypeError, match=r"Strategy\(stop=StopWithin\(90\)\)"):
        read_theta(StopWithin(90))
    with pytest.raises(ValueError, match="after of StopWithin"):
        StopWithin(1, after=-1)


def test_a_strategy_for_the_start_alone_is_its_part():
    X, y = make_cohort(300, random_state=0)
    bare = quick(X, y, theta={"a": 2, "b": StartWithin(1)})
    wrapped = quick(X, y, theta={"a": Strategy(2), "b": Strategy(StartWithin(1))})
    assert_same_curve(bare, wrapped)


@pytest.fixture(scope="module")
def model():
    return quick(*sample(1500))


def target(n=400, **changes):
    X, given = columns(n)
    return X, make_event_target(**given | changes, horizon=HORIZON)


def test_a_family_of_strategies_is_a_curve(model):
    family = Family.of(lambda v: Strategy(stop=v), [0.5, 1, 2], name="stopping")
    change = model.evaluate(family).contrast()
    assert np.sign(change.estimate).tolist() == [-1, 0, 1]
    assert change.plot().get_xlabel() == "stopping"


def test_a_function_that_is_constant_is_its_number(model):
    functions = Strategy(stop=lambda t, X: 0.5, restart=lambda t, X: 2)
    curve = model.evaluate([functions, Strategy(stop=0.5, restart=2)])
    assert_allclose(*curve.estimate, rtol=1e-6)


def test_a_bad_function_is_named_with_its_transition(model):
    with pytest.raises(ValueError, match=r"restart of theta\['a'\] returned -1"):
        model.evaluate({"a": Strategy(restart=lambda t, X: -1)})


def test_a_condition_opens_the_window_on_the_time_since_the_start(model):
    windows = StopWithin(1, after=0.4), StopWithin(1, when=lambda t, X: t >= 0.4)
    curve = model.diagnostics([Strategy(stop=window) for window in windows])
    assert_allclose(curve.iloc[0], curve.iloc[1], rtol=1e-6)


def test_what_y_does_not_record_is_an_error_that_says_what_to_pass():
    plain = quick(*target(stop_time=None, restart_time=None))
    for ask in (
        lambda: plain.evaluate(Strategy(stop=0)),
        lambda: plain.balance(at="stop"),
        plain.share_on_treatment,
    ):
        with pytest.raises(ValueError, match=r"stop_time=.*discontinuation=True"):
            ask()
    with pytest.raises(ValueError, match="Pass restart_time="):
        quick(*target(restart_time=None), theta=Strategy(restart=0))
    with pytest.raises(ValueError, match="must record stops"):
        plain.score(*target())


def test_where_nobody_stops_a_multiplier_changes_nothing_and_says_so():
    never = np.full(400, np.nan)
    model = quick(*target(stop_time=never, restart_time=never))
    with pytest.warns(match="Stops are few: 0"):
        assert model.evaluate(Strategy(stop=toxic)).contrast().estimate == 0
    with pytest.raises(ValueError, match="nobody in the data does"):
        model.evaluate(Strategy(stop=StopWithin(1)))


def test_sensitivity_refuses_a_change_to_stopping_with_the_cause(model):
    with pytest.raises(ValueError, match="hidden causes of stopping"):
        model.sensitivity([2, Strategy(2, stop=0)])
    assert_allclose(
        model.sensitivity(Strategy(2)).to_frame(), model.sensitivity(2).to_frame()
    )


def test_a_window_in_which_few_really_stop_warns_and_names_one_that_works(model):
    narrow = Strategy(StartWithin(1), stop=StopWithin(0.01, after=1))
    text = messages(narrow, using=model.evaluate)
    assert re.search(r"It makes about [\d,]+ people stop, and .* really stopped", text)
    advised = eval(text.rpartition("can support ")[2].rstrip("."))
    assert model.diagnostics(Strategy(stop=advised))["n_stand_ins"].item() > 20
    with pytest.warns(match="Few subjects|cannot support"):
        assert model.diagnostics(narrow)["n_stand_ins"].item() < 20


def test_a_deadline_in_days_takes_durations():
    X, given = columns(600)
    days = {k: pd.to_timedelta(v * 100, "D") for k, v in given.items() if k != "event"}
    y = make_event_target(**days, event=given["event"], horizon=pd.Timedelta(days=200))
    windows = StopWithin(pd.Timedelta(days=120)), StopWithin(120)
    model = quick(X, y, theta=[Strategy(stop=window) for window in windows])
    assert_allclose(*model.effect_curve_.estimate)
