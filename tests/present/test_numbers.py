"""Each number in a report is the one that the public method gives."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skincr import (
    Family,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    StartWithin,
    make_target,
)
from skincr.datasets import make_cohort, make_follow_up

from .pages import Page, assert_shows

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
ARMS = {"θ = 0.5": 0.5, "Usual care": 1, "θ = 2": 2}
LIMITS = ["estimate", "lower", "upper"]


def build(name, request):
    """Give a model, the theta to report on, and the strategies to expect."""
    if name in ("fitted", "followed"):
        return request.getfixturevalue(name), None, ARMS
    if name == "deadlines":
        X, y, history = make_follow_up(500, design="clinic", random_state=0)
        arms = {
            "today": 1,
            "double": 2,
            "once ill": StartWithin(90, when=lambda t, X: X["lab"] == 2, before=1),
            "in a year": StartWithin(360, catch_up=180, during=0.5),
        }
        model = IncrementalEffectEstimator(theta=arms, cv=2, weight_cap=4)
        return model.set_params(random_state=0).fit(X, y, history=history), None, arms
    X, y = make_cohort(400, as_frame=True, random_state=0)
    if name == "ipw":
        model = IncrementalIPWEstimator(theta=[0.5, 1, 2], n_bootstrap=5)
        return model.set_params(random_state=0).fit(X, y), None, ARMS
    rng = np.random.default_rng(0)
    y = make_target(
        y["time"],
        y["outcome"],
        treated=y["treated"],
        horizon=2,
        clusters=rng.integers(30, size=400),
    )
    model = IncrementalEffectEstimator(theta=3, cv=2, random_state=0)
    return model.fit(X, y, rng.uniform(1, 4, 400)), [2, 0.5], ARMS


@pytest.fixture(
    scope="module", params=["fitted", "followed", "deadlines", "clusters", "ipw"]
)
def case(request):
    model, theta, arms = build(request.param, request)
    report = model.report(theta=theta)
    return SimpleNamespace(
        model=model,
        theta=theta,
        arms=arms,
        report=report,
        page=Page(report),
        is_ipw=request.param == "ipw",
        is_risk=request.param in ("followed", "deadlines"),
    )


def test_the_estimates_and_the_finding(case):
    model, factor = case.model, 100 if case.is_risk else 1
    if case.is_ipw:
        curve, uptake = model.effect_curve_, model.summary().to_frame()["uptake"]
    else:
        curve, uptake = (
            model.evaluate(case.arms),
            model.uptake_curve(case.arms).estimate,
        )
    levels, changes = (
        c.to_frame()[LIMITS].to_numpy() for c in (curve, curve.contrast())
    )
    frame = case.report.to_frame()
    assert list(frame.index) == list(case.arms)
    assert_allclose(frame[LIMITS], levels)
    assert_allclose(frame["uptake"], uptake)
    for k, (name, share) in enumerate(zip(case.arms, uptake, strict=True)):
        cells = case.page.tables["estimates"][name]
        assert_shows(cells[0], [100 * share])
        assert_shows(cells[1], factor * levels[k])
        if case.arms[name] == 1:
            sentence = case.page.text.split("is estimated at")[1].split(" start")[0]
            assert_shows(sentence, [*(factor * levels[k]), 100 * share])
            continue
        assert_shows(cells[2], factor * changes[k])
        if case.is_risk:
            assert_shows(
                cells[3], curve.contrast(scale="ratio").to_frame()[LIMITS].iloc[k]
            )
        sentence = (
            case.page.text.split(f"{name}. ")[1].split("would be")[1].split(").")[0]
        )
        assert ("higher" if changes[k, 0] > 0 else "lower") in sentence
        numbers = [levels[k, 0], abs(changes[k, 0]), *changes[k, 1:]]
        assert_shows(sentence, factor * np.array(numbers))


def test_the_curve_and_its_test(case):
    model = case.model
    curve = model.effect_curve_ if case.theta is None else model.evaluate(case.theta)
    assert_allclose(case.report.to_frame("curve"), curve.contrast().to_frame())
    shown = case.page.text.split("gives p")[1].split(". ")[0]
    assert_shows(shown, [curve.no_effect_test().pvalue])


def test_the_unadjusted_risk(case):
    assert ("With no adjustment" in case.page.text) == case.is_risk
    if case.is_risk:
        theirs = re.search(r"unadjusted \(.*?\): ([\d.]+)", repr(case.model.summary()))
        ours = re.search(r"under usual care is ([\d.]+)%", case.page.text)
        assert float(ours[1]) == pytest.approx(100 * float(theirs[1]), abs=0.1)


def test_the_counts(case):
    summary = case.model.summary().to_frame("cohort")["value"]
    names = {
        "Subjects": "People",
        "Started treatment": "Started treatment",
        "  their median wait": "Median wait of those who started",
        "Had the event": "Had the outcome",
        "Had a competing event": "Had a competing event",
        "Dropped out": "Lost to follow-up",
        "Followed to the horizon": "Followed to the end",
        "Clusters": "Clusters",
    }
    table = case.page.tables["cohort"]
    for theirs, ours in names.items():
        assert (ours in table) == (summary.get(theirs, 0) > 0)
        if ours in table:
            assert_shows(table[ours][0], [summary[theirs]])
    share = 100 * summary["Started treatment"] / summary["Subjects"]
    assert_shows(table["Started treatment"][1], [share])


def test_the_checks(case):
    model, report = case.model, case.report
    for name, row in model.diagnostics(case.arms).iterrows():
        table = case.page.tables["support"]
        cells = dict(zip(table["Strategy"], table[name], strict=True))
        assert_shows(cells["Effective sample size"], [row.effective_sample_size])
        assert_shows(cells["Mean weight"], [row.mean_weight])
        if isinstance(case.arms[name], StartWithin):
            assert_shows(cells["Share pushed"], [100 * row.share_pushed])
            assert_shows(cells["Stand-ins"], [row.n_stand_ins])
            assert_shows(
                cells["People capped"],
                [model._results.n_capped[list(case.arms).index(name)]],
            )
    assert_allclose(report.to_frame("balance_at_start"), model.balance(at="start"))
    assert_allclose(report.to_frame("balance"), model.balance(case.arms).dropna())
    if case.is_ipw:
        assert "sensitivity" not in case.page.tables
        return
    numbers = {k: v for k, v in case.arms.items() if v in (0.5, 2)}
    factor = 100 if case.is_risk else 1
    for name, row in model.sensitivity(numbers).to_frame().iterrows():
        expected = [100 * row.moved, factor * row.gamma, factor * row.gamma_interval]
        assert_shows(" ".join(case.page.tables["sensitivity"][name]), expected)


def test_the_curves_over_time(case):
    assert ("risk_over_time" in case.page.figures) == case.is_risk
    assert ("uptake_over_time" in case.page.figures) != case.is_ipw
    methods = {"risk_over_time": "risk_curves", "uptake_over_time": "uptake_over_time"}
    for name in methods.keys() & case.page.figures.keys():
        frame = case.report.to_frame(name)
        times = frame.index.unique(1)
        assert len(times) >= 5
        expected = getattr(case.model, methods[name])(case.arms, times).to_frame()
        pd.testing.assert_frame_equal(frame, expected)


def test_the_methods_say_what_was_done(case):
    text, counts = case.page.text, case.model.summary().to_frame("cohort")["value"]
    assert ("5 bootstrap refits" in text) == case.is_ipw
    if not case.is_ipw:
        assert f"cross-fitted in {case.model.cv} folds" in text
    assert ("clusters as the independent" in text) == ("Clusters" in counts)
    assert ("used the sampling weights" in text) == ("Clusters" in counts)
    assert ("had nobody been lost" in text) == (counts["Dropped out"] > 0)
    if "once ill" in case.arms:
        for words in (
            "within 90 units of time of the first time that a condition holds. Before "
            "then, people start at their usual rate.",
            "last 180 units of time, and until then people start at 0.5 times their",
            "We updated lab at each measurement",
            "weights were capped at 4.",
            "Spell out the rule behind “once ill”.",
        ):
            assert words in text


def test_the_reported_seed_repeats_a_fit_whose_seed_was_drawn():
    X, y = make_cohort(200, random_state=0)
    family = Family(lambda t, X, b: b, [2, 3], name="boost")
    rng = np.random.default_rng(0)
    model = IncrementalEffectEstimator(theta=family, cv=2, random_state=rng).fit(X, y)
    report = model.report()
    assert list(report.to_frame().index) == ["Usual care", "boost = 2", "boost = 3"]
    assert "Spell out the rule behind “boost = 2”, “boost = 3”." in Page(report).text
    seed = int(report.to_frame("settings").loc["random_state", "value"])
    again = clone(model).set_params(random_state=seed).fit(X, y)
    assert_allclose(again.effect_curve_.estimate, report.to_frame()["estimate"][1:])
