"""Slips in setting up a cohort warn, and the advice leads to a sound one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from skincr import ReliabilityWarning, make_event_target, make_target
from skincr._checks.cohort import check_cohort
from skincr._checks.design import check_design
from skincr._model.transitions import START, Transition
from skincr.datasets import make_cohort, make_follow_up

from ..answers import cohorts
from ..helpers import messages, quick, read_cohort


def check(X, y, history=None):
    return check_design(read_cohort(X, y, None, history))


def said(*data):
    return messages(*data, using=check)


@pytest.fixture
def people():
    """Treatment does nothing, and follow-up lasts up to 10 with a horizon of 2."""
    rng = np.random.default_rng(0)
    start, death, lost = rng.exponential([[1.5], [3], [10]], (3, 1500))
    end = np.minimum(death, lost).clip(None, 10)
    start = np.where(start < end, start, np.nan)
    return pd.DataFrame({"start": start, "end": end, "died": end == death})


def target(df, **options):
    return make_event_target(df["start"], df["end"], df["died"], horizon=2, **options)


def ends_at_start(df, after=0):
    started = df["start"].notna()
    return df.assign(
        end=df["end"].mask(started, df["start"] + after), died=df["died"] & ~started
    )


def unrecorded(df):
    lost = df["start"].notna() & df["died"]
    return df.assign(died=df["died"] & ~lost, end=df["end"].mask(lost, 10))


SLIPS = {
    "Nobody is seen after starting": ends_at_start,
    "Nobody is seen after starting: follow": lambda df: ends_at_start(df, 0.003),
    "Most of the treated are not seen": lambda df: pd.concat(
        [ends_at_start(df[:1200]), df[1200:]]
    ),
    "seems selected on later treatment": lambda df: df.dropna(),
    "No event follows a start": unrecorded,
    "had to survive that long": lambda df: df[df["end"] > 0.5],
    "fall exactly at the start": lambda df: ends_at_start(df).assign(
        died=df["died"] | df["start"].notna()
    ),
    "the wrong way round": lambda df: df.assign(
        start=df["start"].where(df["start"] < 2),
        end=df["end"].clip(None, 2),
        died=~(df["died"] & (df["end"] < 2)),
    ),
}


@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_gets_its_own_warning_and_a_report_gets_no_count(people, words):
    assert not said(None, target(people))
    (finding,) = check(None, target(SLIPS[words](people)))
    assert words in finding.text
    assert not any(map(str.isdigit, finding.report_text))


def test_a_column_recorded_at_the_start_warns_and_one_often_blank_does_not(people):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 2)))
    X.columns = "donor_age", "bmi"
    X = X.assign(
        donor_age=X["donor_age"].where(people["start"].notna()),
        bmi=X["bmi"].where(X["bmi"] > -0.2),
    )
    text = said(X, target(people))
    assert "'donor_age' of X is known almost only for those who are treated" in text
    assert "bmi" not in text


def test_an_outcome_at_the_horizon_that_no_starter_has_warns(people):
    df = ends_at_start(people)
    outcome = np.where(df["end"] >= 2, 1.0, np.nan)
    y = make_target(df["start"], outcome, end_time=df["end"], horizon=2)
    assert "Nobody is seen after starting" in said(None, y)


def test_the_recipe_gives_the_risk_before_treatment(people):
    df = ends_at_start(people)
    model = quick(None, target(df, competing=df["start"].notna()))
    total = np.array([0.5, 2]) / 1.5 + 1 / 3
    truth = -np.expm1(-2 * total) / 3 / total
    curve = model.effect_curve_
    assert (np.abs(curve.estimate - truth) < 3 * curve.std_error).all()


def test_later_questions_repeat_what_spoils_them(people):
    with pytest.warns(ReliabilityWarning):
        model = quick(None, target(people.dropna()))
    for ask in (model.restricted_mean, model.sensitivity, lambda: model.evaluate(1.1)):
        assert "seems selected on later treatment" in messages(using=ask)


def test_starts_at_time_0_are_usual_if_people_start_at_visits():
    X, y, history = make_follow_up(1000, design="clinic", random_state=0)
    cohort = read_cohort(X, y, None, history)
    assert "at time 0" not in messages(cohort, using=check_cohort)
    start = Transition(START, cohort.time * (np.arange(1000) % 2), cohort.treated)
    prevalent = replace(cohort, transitions=cohort.transitions | {START: start})
    assert "at time 0" in messages(prevalent, using=check_cohort)


def test_sound_designs_do_not_warn():
    for seed in range(5):
        for design in ("waiting_list", "marker"):
            assert not said(*make_follow_up(500, design=design, random_state=seed))
        assert not said(*make_cohort(500, design="ineligible", random_state=seed))


def test_a_trial_that_ends_at_transplant_is_shown_the_recipe():
    df = cohorts.table("pbc.rda", "pbc")[:312]
    start, X = df["time"].where(df["status"] == 1), df[["age", "bili", "albumin"]]
    columns = start, df["time"], df["status"] == 2
    text = messages(X, make_event_target(*columns, horizon=2922), cv=2)
    assert "Nobody is seen after starting" in text
    assert "competing=start.notna()" in text
    y = make_event_target(*columns, competing=start.notna(), horizon=2922)
    assert not said(X, y)


def test_a_cohort_of_the_transplanted_seems_selected():
    X, y = cohorts.myeloid(lambda df: df["txtime"].notna())
    assert "none of the 167 events comes before a start" in said(X, y)
    assert not said(*cohorts.myeloid())


def test_events_that_cannot_precede_treatment_do_not_seem_selected():
    spells = cohorts.table("sim_data.RData", "sim_data")
    start, found = (
        spells[spells["to.state"] == state].groupby("id")["to"].min()
        for state in ("follow-up", "cin2+")
    )
    tested = spells.query("`from` == 0 and `from.state` == 'follow-up'")["id"]
    df = pd.DataFrame({"start": start, "found": found}, spells["id"].unique())
    df = df.drop(tested)
    for horizon in (2, 4):
        end, event = df["found"].fillna(4), df["found"].notna()
        assert not said(
            None, make_event_target(df["start"], end, event, horizon=horizon)
        )
