"""Real cohorts that strain the method get possible numbers, and a named cause."""

import re

import numpy as np
import pytest

from benchmarks.false_alarms import codes_of
from skincr import History, StartWithin, Strategy, make_event_target

from ..helpers import assert_near_truth, fit
from . import cohorts

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


def text_of(summary):
    return " ".join(repr(summary).split())


def test_a_waiting_list_without_transplants_has_a_possible_risk():
    model = fit(*cohorts.transplant(), theta=[0, 0.5, 1], random_state=2)
    summary = model.summary()
    frame = summary.to_frame()
    assert frame[["uptake", "estimate", "lower", "upper"]].stack().between(0, 1).all()
    assert frame["uptake"][0] == 0
    assert (np.diff(frame["estimate"]) < 0).all()  # transplants compete with death
    assert not model.effect_curve_._clipped.any()
    heaviest = model.heaviest(0, n=815)["weight"].idxmax()
    assert re.search(rf"heaviest is \w+ '?{heaviest}'?, .*'year'", text_of(summary))


def test_the_unadjusted_risk_shows_what_the_year_of_entry_does():
    model = fit(*cohorts.rotterdam(), theta=1, cv=2)
    text, risk = text_of(model.summary()), model.effect_curve_.estimate[0]
    assert f"no intervention: {risk:.3f}; unadjusted (Kaplan–Meier): 0.448" in text
    assert "Where year is above" in text
    assert "'year' largely decides who is censored" in text


def test_risk_curves_of_137_people_rise_within_0_and_1():
    X, y = cohorts.myeloid(lambda df: df["id"] <= 137)
    for curve in fit(X, y, theta=[0, 0.5, 5]).risk_curves().values():
        assert (np.diff([0, *curve.estimate, 1]) >= 0).all()
        assert curve.to_frame()[["lower", "upper"]].stack().between(0, 1).all()


def test_only_balance_at_the_start_can_see_remission_and_relapse():
    people = cohorts.table("cancer.rda", "myeloid")
    history = History.from_events(people, id="id", columns=["crtime", "rltime"])
    model = fit(*cohorts.myeloid(ids=True), history=history, cv=2)
    assert model.balance().loc[["crtime", "rltime"]].isna().all(axis=None)
    relapse = model.balance(at="start").loc["rltime"].abs()
    assert relapse["unadjusted"] > max(0.3, 2 * relapse["adjusted"])


@pytest.mark.slow
@pytest.mark.parametrize("read", cohorts.ALL)
def test_deadlines_have_bounded_weights_and_a_report(read):
    X, y, *history = read()
    horizon = y["horizon"][0]
    arms = {"soon": StartWithin(horizon / 50), "in time": StartWithin(horizon / 2)}
    model = fit(X, y, history=(*history, None)[0], theta=arms, cv=2)
    assert model.diagnostics()["max_weight"].max() < 1e4
    assert np.isfinite(model.report().to_frame()["estimate"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("read", cohorts.ALL)
def test_no_slip_is_seen_in_a_sound_table(read):
    assert codes_of(*read()) == set()


def test_always_and_never_have_the_risks_that_the_oslo_course_published():
    X, y, history = cohorts.oslo(discontinuation=True)
    arms = [0, Strategy(StartWithin(0), stop=0)]
    curve = fit(X, y, history=history, theta=arms, cv=2).effect_curve_
    assert_near_truth(curve, [0.343, 0.323], 1)


def test_each_arm_of_a_trial_stays_within_its_bounds_had_nobody_stopped():
    df = cohorts.actg_table()
    y = make_event_target(
        0 * df["t"], df["t"], df["delta"], horizon=365, stop_time=df["stop"]
    )
    model = fit(df[["art", "age", "karnof", "cd4", "idu"]], y, theta=Strategy(stop=0))
    control, treated = (own.estimate for own in model.subgroup_curves("art").values())
    assert 0.118 < control < 0.456
    assert 0.055 < treated < 0.182


def test_the_arms_of_a_trial_have_the_risks_of_kaplan_and_meier():
    df = cohorts.actg_table()
    y = make_event_target(0, df["t"], df["delta"], horizon=365, choice=df["art"])
    X = df[["male", "black", "hispanic", "idu", "age", "karnof", "cd4"]]
    risks = fit(X, y, theta=None).effect_curve_.estimate
    assert risks == pytest.approx([0.160, 0.073], abs=0.01)
