"""Summaries of each column's records, and who sees them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from skincr import History, StartWithin, from_intervals, make_event_target, make_target
from skincr._model.past import Past
from skincr._model.summaries import SEARCHED
from skincr.learners import ProportionalHazard

from ..helpers import assert_near_truth, read_cohort
from ..nuisances.cohorts import unaided, with_admissions

NAN = np.nan
KINDS = "change", "mean", "min", "max", "count", "time_since"
Y = make_event_target([4, None, None], [9, 6, 9], [0, 1, 0], horizon=8, ids=list("abc"))
X = pd.DataFrame({"lab": [1.0, 2.0, NAN]})
ROWS = pd.DataFrame(
    [
        ["a", 1, 4, NAN],
        ["a", 2, NAN, "ill"],
        ["a", 3, 4, NAN],
        ["b", -5, 8, NAN],
        ["b", -2, 2, "well"],
        ["b", 5, 5, NAN],
        ["c", 7, 3, NAN],
    ],
    columns=["id", "day", "lab", "mood"],
)


def seen(X=X, rows=ROWS, y=Y, **options):
    history = History(rows, id="id", time="day", past="all", **options)
    cohort = read_cohort(X, y, None, history)
    visits = np.arange(len(cohort.visits.since))
    return cohort.seen_by_theta(visits, np.full(len(visits), 0.5))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_summaries_are_of_the_records_so_far_and_earlier_ones_count(convert):
    table = seen(convert(X), convert(ROWS))
    expected = {  # a at 0, 1, 2 and 3; b at 0 and 5; c at 0 and 7
        "lab_change": [0, 3, 3, 0, -6, 3, NAN, 0],
        "lab_mean": [1, 2.5, 2.5, 3, 5, 5, NAN, 3],
        "lab_min": [1, 1, 1, 1, 2, 2, NAN, 3],
        "lab_max": [1, 4, 4, 4, 8, 8, NAN, 3],
        "lab_count": [1, 2, 2, 3, 2, 3, 0, 1],
        "lab_time_since": [0, 0, 1, 0, 2, 0, NAN, 0],
        "mood_count": [0, 0, 1, 1, 1, 1, 0, 0],
        "mood_time_since": [NAN, NAN, 0, 1, 2, 7, NAN, NAN],
    }
    for name, values in expected.items():
        assert_array_equal(table[name], values, name)
    assert {"time_since_visit", "lab_previous", "lab_baseline"} < set(table.columns)
    assert "mood_mean" not in table.columns


def test_a_diagnosis_has_no_record_until_its_first_row():
    rows = pd.DataFrame({"id": list("aab"), "day": [1, 3, -2], "dx": "stroke"})
    table = seen(rows=rows, name="dx")
    assert_array_equal(table["stroke_count"], [0, 1, 2, 1, 0])
    assert_array_equal(table["stroke_time_since"], [NAN, 0, 0, 2, NAN])


def test_records_before_baseline_alone_have_summaries_too():
    y = make_target([4, 9, 9], [0, 1, 0], horizon=8, ids=list("abc"))
    assert_array_equal(seen(rows=ROWS[3:5], y=y)["lab_max"], [1, 8, NAN])


def test_a_column_of_the_users_wins():
    assert_array_equal(seen(X.assign(lab_mean=7))["lab_mean"], 7)


def test_an_unreadable_old_value_is_an_error_only_where_summaries_are_asked_for():
    rows = ROWS.astype({"lab": object}).replace({"lab": {8: "<5"}})
    with pytest.raises(ValueError, match=r"'lab' must hold numbers.*'<5'"):
        seen(rows=rows)
    cohort = read_cohort(X, Y, None, History(rows, id="id", time="day"))
    assert cohort.summaries(0, np.array([4])).max == 2


def test_other_words_for_past_are_refused():
    with pytest.raises(TypeError, match="'all' or None; got 'All'"):
        History(ROWS, id="id", time="day", past="All")


@pytest.mark.parametrize("marks", ["start", "exit"])
def test_a_row_that_only_marks_a_start_or_an_exit_is_no_record(marks):
    ids, lab = np.arange(12), np.arange(12.0)
    y = make_event_target(np.full(12, 4), np.full(12, 6), ids >= 0, horizon=8, ids=ids)
    measured = pd.DataFrame({"id": ids, "day": 2, "lab": lab + 1})
    marked = pd.concat([measured, measured.assign(day={"start": 4, "exit": 6}[marks])])
    first = pd.DataFrame({"lab": lab})
    pd.testing.assert_frame_equal(seen(first, marked, y), seen(first, measured, y))


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1), st.integers(0, 7))
def test_no_summary_looks_ahead(seed, now):
    rng = np.random.default_rng(seed)
    y = make_event_target(
        np.full(20, 7.5), np.full(20, 9), np.zeros(20), horizon=8, ids=range(20)
    )

    def draw():
        rows = pd.DataFrame(
            {"id": np.repeat(range(20), 11), "day": [*range(-2, 9)] * 20}
        )
        values = rng.integers(3, size=(220, 2)) * np.where(
            rng.random((220, 2)) < 0.5, 1, NAN
        )
        return rows.assign(a=values[:, 0], b=values[:, 1])[rng.random(220) < 0.6]

    def summaries(rows):
        cohort = read_cohort(None, y, None, History(rows, id="id", time="day"))
        past = Past.none(cohort.X).with_found(cohort.list_summaries(SEARCHED))
        assert {f"a_{kind}" for kind in KINDS} < set(past.names)
        return cohort.covariates(np.flatnonzero(cohort.visits.since <= now), past)

    rows, other = draw(), draw()
    altered = pd.concat([rows[rows["day"] <= now], other[other["day"] > now]])
    pd.testing.assert_frame_equal(summaries(rows), summaries(altered))


def test_from_intervals_takes_all():
    rows = pd.DataFrame(
        {"id": np.repeat([0, 1], 3), "month": [0, 1, 2] * 2, "lab": [1, 5, 3, 2, 2, 4]}
    )
    roles = {"id": "id", "start": "month", "treated": "on", "event": "died"}
    rows = rows.assign(on=[0, 0, 1, 0, 0, 0], died=[0, 0, 0, 0, 0, 1])
    X, y, history = from_intervals(
        rows, **roles, covariates=["lab"], horizon=3, past="all"
    )
    cohort = read_cohort(X, y, None, history)
    assert_array_equal(
        cohort.seen_by_theta(np.arange(5), np.zeros(5))["lab_mean"], [1, 3, 3, 2, 3]
    )


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_learners_see_a_clock_in_classes_and_theta_as_of_the_visit():
    X, y, history = with_admissions(2000, past="all")
    shown = []

    def theta(t, X):
        shown.append(X["admitted_time_since"].dropna())
        return np.where(X["admitted_count"] > 0, 2, 1)

    when = StartWithin(200, when=lambda t, X: X["lab_max"] > 7)
    model = unaided(
        X, y, history, hazard_model=ProportionalHazard(), theta={"a": theta, "b": when}
    )
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)
    assert {f"lab_{kind}" for kind in KINDS} < set(
        model.hazard_models_[0].feature_names_in_
    )
    # Records are on whole days, and the cut near day 60 is not.
    assert_array_equal(pd.concat(shown) % 1, 0)
    assert pd.concat(shown).nunique() > 100
