"""The summary of a fit, and the slips that it must stop or show."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sksurv.nonparametric import cumulative_incidence_competing_risks

from skincr import (
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    from_intervals,
    make_event_target,
    make_target,
)
from skincr._present.facts import unadjusted_risk
from skincr.datasets import fetch_heart_transplant, make_follow_up, make_register
from skincr.learners import KnownHazard

from ..helpers import LINEAR, fit, quick, read_cohort

YEAR = pd.Timedelta(days=365)


@pytest.fixture(scope="module")
def register():
    df = make_register(500, random_state=0)
    y = make_event_target(
        df.operated,
        df.last_seen,
        df.died,
        baseline=df.listed,
        horizon=YEAR,
        clusters=df.index // 5,
    )
    X = df[["age", "region", "bmi"]].rename(columns={"age": "<b>$x$"})
    return df, IncrementalEffectEstimator(cv=2, random_state=0).fit(X, y)


def test_the_counts_are_those_of_the_frame(register):
    df, model = register
    wait, end = (
        (df[name] - df["listed"]).dt.days for name in ("operated", "last_seen")
    )
    died = (df["died"] == "yes") & (end <= 365)
    expected = {
        "Subjects": 500,
        "Clusters": 100,
        "Horizon, in days": 365,
        "Started treatment": (wait <= 365).sum(),
        "  their median wait, in days": round(wait[wait <= 365].median()),
        "Started too late to count": (wait > 365).sum(),
        "Had the event": died.sum(),
        "Exits before treatment": (died & wait.isna()).sum(),
        "Dropped out": (~died & (end < 365)).sum(),
    }
    assert (
        model.summary().to_frame("cohort")["value"][list(expected)].to_dict()
        == expected
    )


def test_it_says_how_each_covariate_was_read(register):
    df, model = register
    assert model.summary().to_frame("covariates")["read_as"].tolist() == [
        f"a quantity from {df.age.min()} to {df.age.max()}",
        "4 levels (East, North, South, ...)",
        f"a quantity from {df.bmi.min():g} to {df.bmi.max():g}; {df.bmi.isna().sum()} "
        "blank",
    ]
    X, y, history = make_follow_up(200, design="marker", random_state=0)
    with warnings.catch_warnings(action="ignore"):
        text = repr(quick(X, y, history).summary())
    assert "from 0 to 2; changing" in text
    assert "Measurements used" in text


def test_the_estimates_are_those_of_the_curves(register):
    model = register[1]
    frame, theta = model.summary().to_frame(), [0.5, 1, 2]
    assert_allclose(frame.index, theta)
    assert_allclose(frame["uptake"], model.uptake_curve(theta).estimate)
    assert_allclose(frame["upper"], model.evaluate(theta).to_frame()["upper"])
    assert_allclose(
        frame["contrast"], model.evaluate(theta).contrast().estimate, atol=1e-12
    )


def test_it_fits_one_screen_and_keeps_labels_as_text(register):
    summary = register[1].summary()
    lines = repr(summary).splitlines()
    assert lines[0].startswith("Risk of 'died' by 365 days")
    assert len(lines) < 45
    assert max(map(len, lines)) <= 100
    assert "<b>$x$" in repr(summary)
    assert "&lt;b&gt;$x$" in summary._repr_html_()


def test_it_shows_each_of_a_few_named_arms(cohort):
    arms = {name: 1 + k / 10 for k, name in enumerate("abcdefg")}
    assert list(fit(*cohort, theta=arms, cv=2).summary().to_frame().index) == list(arms)


def test_a_warning_is_not_read_as_html(cohort):
    with warnings.catch_warnings(action="ignore"):
        html = fit(*cohort, theta={"<i>fast": 200}, cv=2).summary()._repr_html_()
    assert "&lt;i&gt;fast" in html.partition("Warning.")[2]
    assert "<i>" not in html


def test_the_unadjusted_risk_is_that_of_aalen_and_johansen():
    X, y, _ = make_follow_up(300, random_state=0)
    y["end_time"] = np.ceil(8 * y["end_time"]) / 8
    y["time"] = np.where(y["treated"], y["time"], y["end_time"])
    weights = 1 + np.arange(300) % 3
    cause, end = ((y["outcome"] == 1) + 2 * y["competing"]), y["end_time"]
    risks = cumulative_incidence_competing_risks(
        *(np.repeat(v, weights) for v in (cause, end))
    )[1]
    assert unadjusted_risk(read_cohort(X, y, weights)) == pytest.approx(risks[1, -1])


def test_it_counts_those_who_stop_again():
    rng = np.random.default_rng(0)
    start, length = rng.integers(0, 9, 300), rng.integers(1, 6, 300)
    panel = pd.DataFrame(np.argwhere(np.ones((300, 6))), columns=["id", "month"])
    since = panel["month"] - start[panel["id"]]
    panel["on"] = (since >= 0) & (since < length[panel["id"]])
    panel["y"], panel["x"] = rng.normal(size=1800), panel["id"] % 2
    X, y, _ = from_intervals(
        panel,
        id="id",
        start="month",
        treated="on",
        covariates=["x"],
        outcome="y",
        horizon=6,
    )
    summary = fit(X, y, cv=2).summary()
    stopped = summary.to_frame("cohort").loc["Stopped treatment again", "value"]
    assert stopped == (start + length < 6).sum()
    assert "stopping treatment is left as it was" in repr(summary)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_it_says_when_to_average_over_more_splits(cohort, followed):
    for n_repeats in (1, 5):
        model = fit(cohort[0][["x1"]], cohort[1], *LINEAR, cv=2, n_repeats=n_repeats)
        assert ("n_repeats=10" in repr(model.summary())) == (n_repeats == 1)
    assert "n_repeats" not in repr(followed.summary())


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_it_says_how_many_weights_were_capped(cohort):
    model = fit(*cohort, *LINEAR, theta=[1, 3], cv=2, weight_cap=2)
    n_capped = model.heaviest(3, n=300)["capped"].sum()
    expected = f"The weights of {n_capped} subjects were capped, for theta = 3."
    assert expected in repr(model.summary())
    assert "capped" not in repr(fit(*cohort, *LINEAR, cv=2, weight_cap=None).summary())


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_it_says_when_an_estimate_was_moved(cohort):
    X, y = cohort
    y = make_target(y["time"], ~y["treated"], horizon=2)
    slow = KnownHazard(lambda t, X: 3 * t)
    model = IncrementalIPWEstimator(slow, theta=[0, 1], n_bootstrap=2).fit(X, y)
    assert model.effect_curve_.estimate[0] == 1
    assert "theta = 0 fell outside 0 to 1" in repr(model.summary())


def test_it_says_how_time_was_read():
    X, y, history = make_follow_up(600, design="next_day", random_state=0)
    with warnings.catch_warnings(action="ignore"):
        summary = quick(X, y, history).summary()
    assert "at a delay of 1 from a visit" in " ".join(repr(summary).split())
    assert "Starting at a visit" in summary.to_frame("learners").index


def test_warnings_stay_in_it_even_if_they_were_silenced(make_estimator, cohort):
    with warnings.catch_warnings(action="ignore"):
        model = make_estimator(theta=[1, 200]).fit(*cohort)
    summary = pickle.loads(pickle.dumps(model)).summary()
    assert "Few subjects carry the weight" in repr(summary)
    assert "Few subjects carry the weight" in summary._repr_html_()
    assert "Few" not in repr(model.set_params(theta=1.1).fit(*cohort).summary())


@pytest.mark.parametrize(
    ("slip", "expected"),
    [
        (lambda df: {"horizon": 365}, "bare number"),
        (lambda df: {"horizon": pd.Timedelta(days=1)}, "against the horizon (1)"),
        (lambda df: {"horizon": 365 / 2 * YEAR}, "Nobody is followed to the horizon"),
        (lambda df: {"event": ~df.died}, "Had the event 8 7.8%"),
        (
            lambda df: {"treatment_time": df.last_seen, "end_time": df.transplanted},
            "end_time is missing",
        ),
        (lambda df: {"event": np.ones(103)}, "Dropped out 0 0.0%"),
        (
            lambda df: {"X": df[["age"]].assign(id=df.index + 1)},
            "looks like a row number",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_new_users_slips_are_stopped_or_plain_to_see(outside_data, slip, expected):
    df = fetch_heart_transplant()
    columns = {
        "treatment_time": df.transplanted,
        "end_time": df.last_seen,
        "event": df.died,
    }
    given = (
        columns | {"X": df[["age"]], "baseline": df.listed, "horizon": YEAR} | slip(df)
    )
    try:
        shown = repr(fit(given.pop("X"), make_event_target(**given), cv=2).summary())
    except (ValueError, TypeError) as error:
        shown = str(error)
    assert expected in " ".join(shown.split())


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize(("slope", "is_blamed"), [(0.05, False), (0.7, True)])
def test_a_model_is_no_better_than_the_average_or_has_a_deciding_covariate(
    slope, is_blamed
):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(60, 1)), columns=["noise"])
    y = make_target(rng.exponential(0.4, 60), rng.normal(size=60), horizon=1)
    hazard = KnownHazard(lambda t, X: 2 * t * np.exp(slope * X["noise"]))
    summary = fit(X, y, None, hazard, theta=0).summary()
    row = summary.to_frame("learners").loc["Starting treatment"]
    text = " ".join(summary.to_frame("warnings")["warning"])
    assert row["score"] < 0
    assert "The heaviest is" in text
    assert ("largely decides" in text) == is_blamed
    assert (row["verdict"] == "no better than the average") != is_blamed
