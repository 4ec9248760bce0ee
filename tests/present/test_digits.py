"""What further digits, or a figure of one person, would give away."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import from_intervals, make_target

from ..helpers import fit, quick
from .pages import Page

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
N = 200


def cohort(lost=0, seed=0):
    rng = np.random.default_rng(seed)
    wait = rng.exponential(100, N)
    outcome = np.where(np.arange(N) < lost, np.nan, rng.random(N) < 0.7)
    y = make_target(
        np.where(wait < 180, wait, np.nan), outcome, horizon=180, end_time=180
    )
    return pd.DataFrame({"age": rng.integers(40, 85, N).astype(float)}), y


@pytest.mark.parametrize("lost", [1, 2, 3, 4])
def test_the_number_lost_does_not_follow_from_the_risk(lost):
    report = quick(*cohort(lost, seed=lost)).report()
    page = Page(report)
    assert page.tables["cohort"]["Had the outcome"][0] == "hidden"
    assert page.tables["support"]["Usual care"][0] == "hidden"
    shown = re.search(r"estimated at ([\d.]+)%", page.text)[1]
    assert 100 * report.to_frame().loc["Usual care", "estimate"] == pytest.approx(
        float(shown)
    )
    # Whatever the number lost, some number of cases rounds to what is shown.
    digits = len(shown.partition(".")[2])
    for known in range(N - 4, N):
        assert float(shown) in np.round(100 * np.arange(known) / known, digits)


def test_with_enough_lost_the_cases_are_shown():
    X, y = cohort(lost=20)
    cells = Page(quick(X, y).report()).tables["cohort"]
    assert cells["Had the outcome"][0] == str(np.sum(y["outcome"] == 1))


def numbers_in(text):
    return [float(v) for v in re.findall(r"[-+]?[\d.]+", text.replace("−", "-"))]


def test_where_a_count_is_hidden_the_frames_have_only_the_digits_of_the_page():
    X, y = cohort()
    X.loc[:1, "age"] = np.nan
    model = fit(X, y, cv=2)
    report = model.report()
    page = Page(report)
    assert page.tables["baseline"]["blank"] == ["hidden"]
    baseline = report.to_frame("baseline").loc["age", "mean (SD)"]
    assert baseline[["mean", "sd"]].tolist() == numbers_in(
        page.tables["baseline"]["age"][0]
    )
    for name, row in report.to_frame().drop("Usual care").iterrows():
        limits = [f"{k}{end}" for k in ("", "contrast_") for end in ("lower", "upper")]
        shares = row[["uptake", "estimate", *limits[:2], "contrast", *limits[2:]]]
        ratios = row[["ratio", "ratio_lower", "ratio_upper"]]
        shown = numbers_in(" ".join(page.tables["estimates"][name]))
        assert_allclose([*(100 * shares), *ratios], shown, atol=1e-9)
    for table in (
        "curve",
        "support",
        "sensitivity",
        "balance",
        "uptake_over_time",
        "cohort",
    ):
        numbers = report.to_frame(table).select_dtypes("number")
        assert_allclose(numbers, numbers.round(4), atol=1e-12, err_msg=table)
    exact = model.report(min_count=1).to_frame("baseline")["mean"].iloc[0]
    assert exact == pytest.approx(X["age"].mean(), rel=1e-12)


def test_a_mean_at_baseline_is_rounded_even_if_nothing_is_hidden():
    X, y = cohort()
    report = quick(X, y).report()
    assert report.to_frame("baseline")["mean"].iloc[0] == round(X["age"].mean())


@pytest.mark.parametrize("n_others", [0, 12])
def test_a_figure_that_one_person_dominates_is_hidden(n_others):
    X, y = cohort()
    X["days"] = np.pad([137, *np.arange(n_others) % 6 + 1], (0, N - n_others - 1))
    report = quick(X, y).report()
    assert report.to_frame("baseline").loc["days"].isna().all(axis=None)
    cells = Page(report).tables["baseline"]
    assert cells["mean (SD)" if n_others else "all levels"] == ["hidden"]


def with_stops(n_stopping):
    rng, n = np.random.default_rng(0), 300
    start, (who, k) = rng.geometric(0.2, n) - 1, np.divmod(np.arange(8 * n), 8)
    stops = (np.cumsum(start < 5) <= n_stopping) & (start < 5)
    on = (k >= start[who]) & ~(stops[who] & (k > start[who] + 1))
    rows = pd.DataFrame({"id": who, "k": k, "on": on, "y": rng.normal(size=8 * n)})
    names = {"id": "id", "start": "k", "treated": "on", "outcome": "y"}
    return Page(
        quick(*from_intervals(rows, **names, covariates=[], horizon=8)).report()
    )


@pytest.mark.parametrize(("n", "cell"), [(150, "150"), (3, "hidden"), (0, None)])
def test_those_who_stop_are_counted_and_nothing_is_called_per_protocol(n, cell):
    page = with_stops(n)
    assert page.tables["cohort"].get("Started, and later stopped", [None])[0] == cell
    assert ("not the effect of staying on it" in page.text) == (n > 0)
    assert not re.search("per.protocol", page.text, re.IGNORECASE)


def test_a_small_effective_sample_size_is_said_to_be_small():
    rng = np.random.default_rng(0)
    start = np.append(rng.uniform(0, 1, N - 2), [np.nan] * 2)
    model = quick(None, make_target(start, rng.normal(size=N), horizon=1), theta=[0, 2])
    assert model.diagnostics()["effective_sample_size"].iloc[0] == pytest.approx(
        2, abs=0.2
    )
    report = model.report()
    assert Page(report).tables["support"]["θ = 0"][0] == "under 5"
    assert np.isnan(report.to_frame("support").loc["θ = 0", "effective_sample_size"])
