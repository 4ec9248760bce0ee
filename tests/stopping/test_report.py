"""What the summary and the report say of stops."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import StopWithin, Strategy, from_dispensings, make_event_target

from ..helpers import quick
from ..present.pages import Page, assert_shows
from .cohorts import HORIZON, columns, sample

ARMS = {
    "sooner": 2,
    "stay on": Strategy(stop=0),
    "half stop": Strategy(stop=0.5),
    "a fixed course": Strategy(stop=StopWithin(1, after=0.25), restart=0),
}
N = 1500


@pytest.fixture(scope="module")
def model():
    return quick(*sample(N), theta=ARMS)


@pytest.fixture(scope="module")
def report(model):
    return model.report(labels={"treatment": "statins", "gap": "a month"})


def test_the_summary_counts_stops_and_gives_the_share_still_on(model):
    summary, y = model.summary(), sample(N)[1]
    counts = summary.to_frame("cohort")["value"]
    assert counts["Stopped treatment again"] == np.isfinite(y["stop_time"]).sum()
    assert counts["Restarted"] == np.isfinite(y["restart_time"]).sum()
    median = np.nanmedian(y["stop_time"] - y["time"])
    assert counts["  their median time on it"] == pytest.approx(median, abs=5e-4)
    shares = model.share_on_treatment(times=[HORIZON]).to_frame()["estimate"]
    assert_allclose(summary.to_frame()["on_treatment"], shares)
    assert {"Stopping treatment", "Restarting treatment"} < {
        *summary.to_frame("learners").index
    }
    assert "acts on the first course" in repr(summary)


def test_the_report_puts_each_strategy_into_words(report):
    text = Page(report).text
    for sentence in (
        "The timing and duration of statins",
        "Nobody stops statins, once on it.",
        "The rate of stopping the first course of statins is multiplied by 0.5.",
        "Everyone still on their first course stops statins within 1 units of time of "
        "the point 0.25 units of time after their start. Before then, nobody stops. "
        "Nobody who stops statins starts it again.",
        "For stay on and a fixed course, nobody stops outside the rule, so that is a "
        "per-protocol effect.",
        "never more than a month without it",
        "Likewise for who stops next",
        "that of stopping by",
    ):
        assert sentence in text


def test_the_reports_numbers_are_the_models(model, report):
    page, y = Page(report), sample(N)[1]
    stopped = np.isfinite(y["stop_time"]).sum()
    cells = page.tables["cohort"]["Started, and later stopped"]
    assert_shows(" ".join(cells), [stopped, 100 * stopped / N])
    shares = model.share_on_treatment(times=[HORIZON])
    for name in ARMS:
        assert_shows(page.tables["estimates"][name][1], 100 * shares[name].estimate)
    assert_allclose(report.to_frame("balance_at_stop"), model.balance(at="stop"))
    assert {"share_on_treatment", "balance_at_stop"} < page.figures.keys()
    assert report.to_frame("sensitivity").index.tolist() == ["sooner"]


def test_a_report_on_the_start_alone_claims_no_effect_of_staying_on(model):
    text = Page(model.report(theta=2)).text
    assert "per-protocol" not in text
    assert "this is not the effect of staying on it" in text
    assert "name the gap that was allowed" in text


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_small_count_of_stops_is_hidden_with_all_that_would_show_it():
    X, given = columns(400)
    seen = np.flatnonzero(given["stop_time"] < np.minimum(given["end_time"], HORIZON))
    for name in ("stop_time", "restart_time"):
        given[name] = np.where(np.isin(np.arange(400), seen[:3]), given[name], np.nan)
    y = make_event_target(**given, horizon=HORIZON)
    page = Page(quick(X, y, theta=Strategy(stop=0)).report())
    assert page.tables["cohort"]["Started, and later stopped"][0] == "hidden"
    assert page.tables["cohort"]["Stopped, and later restarted"][0] == "hidden"
    assert not {"share_on_treatment", "balance_at_stop"} & page.figures.keys()
    assert "first course at the end" not in page.text


def test_a_trial_from_dispensings_names_its_gap_and_no_start():
    X, given = columns(600, trial=True)
    fills = pd.DataFrame({"id": X.index, "at": 0.0, "lasts": given["stop_time"]})
    courses = from_dispensings(fills, id="id", time="at", supply="lasts", gap=0.125)
    given |= {"stop_time": courses["stop"], "restart_time": None}
    model = quick(X, make_event_target(**given, horizon=HORIZON), theta=None)
    page = Page(model.report(labels={"time": "years"}))
    assert "gaps of up to 0.125 years without a supply" in page.text
    assert "Rate of stopping treatment" in page.words_in("curve")
    assert "who start" not in page.text.replace("who start, or are on", "")
    assert "starting" not in page.text
