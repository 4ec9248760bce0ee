"""Everyone starts within a window."""

import os
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

from benchmarks.peers import DEADLINES, IMITATIONS, MONTHLY
from skincr import (
    Family,
    IncrementalIPWEstimator,
    ReliabilityWarning,
    StartWithin,
    make_event_target,
    make_target,
)
from skincr.datasets import make_follow_up, true_effect
from skincr.learners import KnownHazard, KnownOutcome

from ..helpers import assert_near_truth, confounded, fit, messages, quick

WINDOWS = [
    StartWithin(0.5),
    StartWithin(0.5, during=0),
    StartWithin(0.5, catch_up=0.25),
    StartWithin(0.5, after=0.5),
]
quietly = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


def never(t, X):
    return t < 0


@pytest.fixture(scope="module")
def waiting_list():
    X, y, _ = make_follow_up(4000, random_state=0)
    return fit(X, y, DummyRegressor(), theta=WINDOWS, cv=2)


@pytest.fixture(scope="module")
def monthly():
    X, y, history = MONTHLY.read(MONTHLY.table())
    return fit(X, y, history=history, theta=1)


def test_windows_give_their_exact_values(waiting_list):
    truth = true_effect(WINDOWS, design="waiting_list")
    assert_near_truth(waiting_list.effect_curve_, truth, 3)
    predicted = waiting_list.predict(waiting_list._fit.cohort.X)
    assert_near_truth(waiting_list.effect_curve_, predicted.mean(axis=0), 0.3)


@quietly
def test_windows_that_open_at_a_visit_give_their_exact_values():
    arms = {
        "within 90 days": StartWithin(90, when=lambda t, X: X["lab"] == 2),
        "at once": StartWithin(0, when=lambda t, X: X["lab"] >= 1),
    }
    X, y, history = make_follow_up(5000, design="clinic", random_state=0)
    model = fit(X, y, DummyRegressor(), history=history, theta=arms, cv=2)
    assert_near_truth(model.effect_curve_, [0.2128, 0.1764], 3)
    assert_near_truth(model.uptake_curve(), [0.5294, 0.8680], 3)


@pytest.mark.parametrize("estimator", ["aipw", "ipw"])
def test_a_window_in_the_papers_case_gives_its_exact_value(estimator):
    X, y, _ = confounded(4000)
    # The mean wait is the integral of (1 - t / 0.5) exp(-rate t) up to 0.5.
    x = 0.5 * np.exp([-0.8, 0.8])
    truth = np.mean(0.5 * (x - 1 + np.exp(-x)) / x**2)
    if estimator == "aipw":
        model = fit(X, y, DummyRegressor(), theta=StartWithin(0.5))
        assert_near_truth(model.effect_curve_, model.predict(X).mean(), 0.3)
    else:
        model = IncrementalIPWEstimator(
            theta=StartWithin(0.5), n_bootstrap=20, random_state=0
        ).fit(X, y)
    assert_near_truth(model.effect_curve_, truth, 3)


@quietly
def test_on_periods_a_deadline_is_a_huge_multiplier(monthly):
    ours, imitated = (monthly.evaluate(arms) for arms in (DEADLINES, IMITATIONS))
    assert_near_truth(ours, imitated.estimate, 0.2)


@quietly
@pytest.mark.parametrize("before", [0, 1, 2])
def test_a_condition_that_never_holds_leaves_the_multiplier_before(
    waiting_list, before
):
    arms = {"idle": StartWithin(0.5, when=never, before=before), "same": before}
    assert_allclose(*waiting_list.evaluate(arms).estimate, rtol=1e-9)


def test_a_deadline_that_pushes_nobody_warns(waiting_list):
    with pytest.warns(ReliabilityWarning, match="makes nobody start"):
        waiting_list.evaluate(StartWithin(0.5, when=never, before=1))


def test_a_condition_on_time_opens_the_window_as_after_does(waiting_list):
    arms = [StartWithin(0.5, when=lambda t, X: t > 0.3), StartWithin(0.5, after=0.3)]
    assert_allclose(*waiting_list.diagnostics(arms).to_numpy(), rtol=1e-5)


@pytest.mark.parametrize("has_follow_up", [False, True])
def test_everyone_alive_has_started_by_the_end_of_the_window(has_follow_up):
    rng = np.random.default_rng(0)
    start, end = rng.exponential(size=(2, 2000)) * [[1], [5 if has_follow_up else 1e9]]
    outcome = np.where(end < 1, np.nan, start)
    y = make_target(
        np.where(start < end, start, np.nan), outcome, horizon=1, end_time=end
    )
    known = KnownHazard(lambda t, X: t)
    model = fit(None, y, None, known, theta=StartWithin(0.5), cv=2)
    assert_allclose(model.uptake_curve().estimate, 1, atol=0.01)
    halfway = model.uptake_over_time(times=[0.25, 0.5]).to_frame()["estimate"]
    assert_allclose(halfway, [1 - 0.5 * np.exp(-0.25), 1], atol=0.02)


@pytest.mark.parametrize("design", ["attrition", None])
def test_the_estimate_follows_a_shift_and_a_scale_of_the_outcome(design):
    X, y, history = (
        make_follow_up(600, design=design, random_state=0)
        if design
        else (*confounded(600)[:2], None)
    )
    moved = pd.DataFrame(y).assign(outcome=7 - 3 * y["outcome"])
    a, b = (
        quick(X, v, history, theta=StartWithin(1)).influence_values_ for v in (y, moved)
    )
    assert_allclose(b, 7 - 3 * a, atol=1e-7)


@quietly
def test_phi_on_a_tiny_panel_is_as_worked_out_by_hand():
    # Two periods with h = 1/2, and Y expected to be 1, 2 or 4 after a start in the
    # first, in the second, or never. Half the appointments fall in each period, so h*
    # is 3/4 and then 1. V0 is 2 after the first period, and u is 1/2 and then 0.
    y = make_target([0, 0, 1, 1, None, None], [3, 1, 5, 2, 9, 4], horizon=2)
    hazard = KnownHazard(lambda t, X: np.log(2) * np.minimum(np.floor(t) + 1, 2))
    outcome = KnownOutcome(lambda t, X, treated: np.where(treated, 1 + t, 4))
    model = fit(None, y, outcome, hazard, theta=StartWithin(1), cv=1)
    at_once = 5 / 4 - 1 / 4 + 3 / 2 * (np.array([3, 1]) - 1)
    later = 5 / 4 + 1 / 4 + 1 / 2 * 2 * (np.array([5, 2]) - 2)
    assert_allclose(model.influence_values_[:, 0], [*at_once, *later, 1.5, 1.5])
    assert_allclose(model.diagnostics()["share_pushed"], 1 / 4 + 4 / 6 * 1 / 2 * 1 / 2)


def test_durations_equal_bare_numbers():
    X, y, _ = make_follow_up(600, random_state=0)
    start, end = np.where(y["treated"], y["time"], np.nan), y["end_time"]
    days = (pd.to_timedelta(100 * values, "D") for values in (start, end))
    y = make_event_target(*days, y["outcome"] == 1, horizon=pd.Timedelta(days=200))
    lasting = StartWithin(pd.Timedelta(days=80), after=np.timedelta64(48, "h"))
    model = quick(X, y, theta={"days": lasting, "bare": StartWithin(80, after=2)})
    assert_allclose(*model.influence_values_.T)


def test_a_duration_needs_a_target_in_days(waiting_list):
    with pytest.raises(TypeError, match="bare numbers"):
        waiting_list.evaluate(StartWithin(pd.Timedelta(days=30)))


def test_a_family_of_deadlines_is_labelled_by_its_values_and_pickles(waiting_list):
    family = Family.of(lambda years: StartWithin(years), [0.5, 1], name="years")
    frame = waiting_list.evaluate(pickle.loads(pickle.dumps(family))).to_frame()
    assert (frame.index.name, frame.index.tolist()) == ("years", [0.5, 1])
    assert_allclose(frame["estimate"].iloc[0], waiting_list.effect_curve_.estimate[0])


@quietly
def test_a_length_between_periods_ends_at_the_last_period_inside(monthly):
    arms = [StartWithin(length, catch_up=0) for length in (3, 3.5)]
    assert_allclose(*monthly.diagnostics(arms).to_numpy())
    assert_allclose(*monthly.diagnostics([StartWithin(3), StartWithin(3.5)]).to_numpy())
    with pytest.raises(ValueError, match="holds no period"):
        monthly.evaluate(StartWithin(0.5, after=0.2))


@quietly
def test_appointments_past_the_horizon_are_not_brought_forward():
    # With one chance in four a period, half are called in the two periods that are
    # seen.
    y = make_target([0, 1, None, None] * 10, np.arange(40), horizon=2)
    model = fit(None, y, theta=StartWithin(3, during=0), cv=1)
    assert_allclose(model.uptake_curve().estimate, 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"length": -1}, ValueError, "at least 0"),
        ({"length": np.nan}, ValueError, "finite"),
        ({"length": np.timedelta64("NaT")}, ValueError, "finite"),
        ({"length": None}, TypeError, "must be a number"),
        ({"length": "90d"}, TypeError, "pd.Timedelta"),
        ({"length": 1, "after": -1}, ValueError, "after"),
        ({"length": 1, "catch_up": 2}, ValueError, "longer than the window"),
        ({"length": 1, "during": -1}, ValueError, "during"),
        ({"length": 1, "when": [True]}, TypeError, "function of"),
    ],
)
def test_a_senseless_deadline_is_refused(arguments, error, cause):
    with pytest.raises(error, match=cause):
        StartWithin(**arguments)


@pytest.mark.parametrize(
    ("when", "cause"),
    [
        (lambda t, X: np.where(t > 1, np.nan, 1), "true or false for every row"),
        (
            lambda t, X: pd.array([None] * len(t), "boolean"),
            "true or false for every row",
        ),
        (lambda t, X: t + 2, "true or false for every row"),
        (lambda t, X: t > np.median(t), "row by row"),
    ],
)
def test_a_condition_must_be_true_or_false_row_by_row(waiting_list, when, cause):
    with pytest.raises(ValueError, match=cause):
        waiting_list.evaluate(StartWithin(1, when=when))


@pytest.mark.parametrize(
    ("deadline", "advice"),
    [
        (StartWithin(0), "positive length"),
        (StartWithin(1, catch_up=0), "positive catch_up"),
    ],
)
def test_a_start_at_one_exact_time_is_refused(waiting_list, deadline, advice):
    with pytest.raises(ValueError, match=advice):
        waiting_list.evaluate(deadline)


def test_a_window_without_stand_ins_warns_and_its_advice_has_them():
    rng = np.random.default_rng(0)
    start = rng.exponential(size=1000)
    y = make_target(start + 0.2 * (start > 0.3), rng.normal(size=1000), horizon=2)
    model = fit(None, y, theta=1, cv=2)
    text = messages(StartWithin(0.1, after=0.35, before=1), using=model.evaluate)
    assert "no one stands in" in text
    advised = eval(re.search(r"can support (StartWithin\(.*?\))", text)[1])
    assert "cannot support" not in messages(advised, using=model.evaluate)


def test_a_late_catch_up_on_the_lung_cancer_data_has_one_stand_in(outside_data):
    df = pd.read_csv(os.path.join(os.environ["SKINCR_DATA"], "lungcancer.csv"))
    y = make_event_target(df.timetosurgery, df.fup_obs, df.death, horizon=365.24)
    model = fit(df[["age", "charlson", "perf", "stage", "emergency"]], y, theta=1)
    text = messages(StartWithin(182.62, catch_up=30), using=model.evaluate)
    # 80 are waiting at the deadline, and one started in the 30 days before it.
    assert re.search(r"about [78]\d people start, and one person", text)


def test_only_deadlines_add_columns_to_the_diagnostics(waiting_list):
    assert waiting_list.diagnostics(2).shape == (1, 3)
    table = waiting_list.diagnostics([2, StartWithin(0.5, during=0)])
    assert table["n_stand_ins"].isna().tolist() == [True, False]
    # With no start of their own, everyone who starts is pushed.
    uptake = waiting_list.uptake_curve(StartWithin(0.5, during=0)).estimate
    assert_allclose(table["share_pushed"].iloc[1], uptake, atol=0.02)
