"""Reading the choice of treatment, from a row per person and from long tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skincr import from_intervals, make_event_target, make_target

from ..helpers import read_cohort

START, END, DIED = [1, None, 2.5, 4], [5, 3, 6, 7], [1, 0, 0, 0]


def with_choice(choice, start=START, **more):
    return make_event_target(start, END, DIED, horizon=6, choice=choice, **more)


def choices_in(y):
    choices = read_cohort(None, y, None).choices
    return choices.labels, choices.codes.tolist()


@pytest.mark.parametrize(
    ("choice", "labels"),
    [
        (["b", None, "a", "b"], ("a", "b")),
        ([" b", "  ", "a", "b "], ("a", "b")),
        (pd.Series(["b", None, "a", "b"], dtype="category"), ("a", "b")),
        (pl.Series(["b", None, "a", "b"]), ("a", "b")),
        ([10, np.nan, 2, 10], (2, 10)),
        (pd.array([True, None, False, True]), (0, 1)),
        ([2.5, None, 1, 2.5], (1, 2.5)),
        (["1 + 2", None, 1.0, "1 + 2"], ("1", "1 + 2")),
        (
            pd.array([10**17 + 1, None, 10**17, 10**17 + 1]),
            (f"{10**17}", f"{10**17 + 1}"),
        ),
    ],
)
def test_labels_are_kept_in_order_in_any_container(choice, labels):
    y = with_choice(choice)
    frame = pd.DataFrame(y)
    for own in (y, frame, pl.from_pandas(frame)):
        assert choices_in(own) == (labels, [1, -1, 0, 1])


def test_a_target_without_a_choice_keeps_its_fields_and_a_users_column_is_ignored():
    y = with_choice(None)
    assert not {"choice", "has_choice"} & set(y.dtype.names)
    assert read_cohort(None, pd.DataFrame(y).assign(choice="x"), None).choices is None


def test_the_label_of_a_start_that_does_not_count_is_ignored():
    y = with_choice(["after the event", None, "a", "too late"], [5.5, None, 2, 6.5])
    assert y["choice"].tolist() == ["", "", "a", ""]
    y = make_target([1, 9], [0, 1], treated=[1, 0], choice=["a", "late"], horizon=5)
    assert y["choice"].tolist() == ["a", ""]


@pytest.mark.parametrize(
    ("choice", "text"),
    [
        (
            ["a", "none", "a", "b"],
            r"label with no start in 1 row \(position 1\): 'none'",
        ),
        (["a", None, None, "b"], r"blank for a start in 1 row \(position 2\)"),
        (["a", None, "b"], "different lengths"),
        (
            pd.to_datetime(["2020", None, "2021", "2021"]),
            "names or codes of treatments",
        ),
    ],
)
def test_labels_that_do_not_go_with_the_starts_are_refused(choice, text):
    with pytest.raises(ValueError, match=text):
        with_choice(choice)


def test_a_label_for_one_who_is_flagged_as_untreated_is_refused():
    with pytest.raises(ValueError, match="label with no start"):
        with_choice(list("abab"), [1, 3, 2, 4], treated=[1, 0, 1, 1])


def test_twenty_labels_are_the_most():
    def target(n):
        return make_target(0, np.arange(n), choice=np.arange(n), horizon=1)

    assert len(choices_in(target(20))[0]) == 20
    with pytest.raises(ValueError, match=r"choice has 21 labels .* takes up to 20"):
        target(21)


@pytest.mark.parametrize("clock", ["numbers", "durations", "dates", "years"])
def test_zero_starts_everybody_at_baseline_on_any_clock(clock):
    days, more = pd.Series([0, 0, 30, 400]), {"horizon": pd.Timedelta(days=365)}
    end = pd.to_timedelta(days, "D")
    if clock == "numbers":
        end, more = days, {"horizon": 365}
    elif clock == "dates":
        more["baseline"] = pd.Series(pd.date_range("2020", periods=4))
        end = more["baseline"] + end
    elif clock == "years":
        end, more = days + 1990, {"horizon": 365, "baseline": 1990}
    y = make_event_target(0, end, [1, 0, 1, 0], choice=list("abab"), **more)
    assert y["treated"].all()
    assert_array_equal([y["time"], y["end_time"]], [[0] * 4, [0, 0, 30, 365]])
    assert read_cohort(None, y, None).starts_at_baseline


@pytest.mark.parametrize(("start", "choice"), [(0, None), (3, list("abab"))])
def test_any_other_single_start_is_refused(start, choice):
    with pytest.raises((TypeError, ValueError), match="treatment_time"):
        with_choice(choice, start)


def panel(*people, **more):
    """Read a row per letter: a drug, "-" for none, "?" for a blank, "a" while off."""
    rows = [
        (who, month, mark == "?" or mark.isupper(), mark.upper() * mark.isalpha())
        for who, marks in enumerate(people)
        for month, mark in enumerate(marks)
    ]
    frame = pd.DataFrame(rows, columns=["id", "month", "on", "drug"]).assign(died=0)
    roles = {"id": "id", "start": "month", "treated": "on", "event": "died"}
    settings = {
        "covariates": [],
        "horizon": 4,
        "choice": "drug",
        "discontinuation": True,
    }
    return from_intervals(frame[::-1], **roles, **settings | more)[1][::-1]


@pytest.mark.parametrize(
    ("marks", "label", "stop", "restart"),
    [
        ("-AAA", "A", np.nan, np.nan),
        ("-B??", "B", np.nan, np.nan),
        ("AABB", "A", 2, 2),
        ("A?BA", "A", 2, 2),
        ("A--B", "A", 1, 3),
        ("Abb-", "A", 1, np.nan),
        ("bAAA", "A", np.nan, np.nan),
        ("aaaaA", "", np.nan, np.nan),
        ("AAAAB", "A", np.nan, np.nan),
    ],
)
def test_a_change_of_label_on_the_first_course_is_a_switch(marks, label, stop, restart):
    y = panel(marks, "BBBB", "----")
    assert y["choice"].tolist() == [label, "B", ""]
    assert_array_equal([y["stop_time"][0], y["restart_time"][0]], [stop, restart])


def test_without_discontinuation_only_the_first_label_counts():
    y = panel("-ABB", "BBAA", discontinuation=False)
    assert y["choice"].tolist() == ["A", "B"]
    assert "stop_time" not in y.dtype.names


@pytest.mark.parametrize(
    ("marks", "more", "text"),
    [
        ("-?AA", {}, "choice is blank at the start for the id 0, first at 1"),
        ("-aaa", {}, "choice has a label with no start for the id 0"),
        ("AAAA", {"covariates": ["drug"]}, "'drug', which has another role"),
        ("AAAA", {"choice": "pill"}, "'pill'"),
    ],
)
def test_a_long_table_with_bad_labels_is_refused(marks, more, text):
    with pytest.raises(ValueError, match=text):
        panel(marks, "BBBB", **more)
