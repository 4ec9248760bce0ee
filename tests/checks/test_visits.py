"""A history that foretells the start, or the outcome."""

import numpy as np
import pandas as pd
import pytest

from skincr import History, make_event_target
from skincr._checks.covariates import check_visits
from skincr.datasets import make_follow_up

from ..helpers import messages, read_cohort

N = 200
RNG = np.random.default_rng(0)
END = np.minimum(RNG.uniform(50, 150, N), 100)
START = np.where(np.arange(N) < 80, RNG.uniform(10, 45, N), np.nan)
Y = make_event_target(START, END, END < 100, horizon=100, ids=range(N))
ROUTINE = pd.DataFrame(
    {"id": np.repeat(range(N), 4), "day": RNG.uniform(1, 50, 4 * N)}
).assign(lab=RNG.normal(size=4 * N), grade=RNG.choice(["a", "b"], 4 * N))
AT_START = pd.DataFrame({"id": range(80), "day": START[:80]})


def text(*tables):
    history = History(pd.concat([ROUTINE, *tables]), id="id", time="day")
    return messages(read_cohort(None, Y, None, history), using=check_visits)


@pytest.mark.parametrize("lead", [0, 1])
def test_a_covariate_that_is_measured_only_for_a_start_warns(lead):
    work_up = AT_START.assign(day=AT_START["day"] - lead, ecg=RNG.normal(size=80))
    later = AT_START.assign(day=48, ecg=0)
    assert "'ecg' is measured or recorded almost only" in text(work_up, later)
    assert not text(work_up, ROUTINE[["id", "day"]].assign(ecg=ROUTINE["lab"]))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"grade": "c"}, "where 'grade' is 'c'"),
        ({"lab": 5 + np.arange(80) / 80}, "where 'lab' is 5.625 or more"),
        ({"lab": np.linspace(-1, 1, 80), "grade": "a"}, None),
    ],
)
def test_a_kind_of_visit_at_which_everybody_starts_warns(values, expected):
    found = text(AT_START.assign(**values))
    assert expected in found if expected else not found


def test_the_event_and_the_stop_among_the_columns_warn():
    last = pd.DataFrame({"id": range(N), "day": 50})
    assert "'died' tells whether" in text(last.assign(died=END < 100))
    assert "'stop' tells when" in text(last.assign(stop=END))


@pytest.mark.parametrize("design", ["marker", "clinic", "next_day"])
def test_starts_at_visits_are_no_cause_in_themselves(design):
    X, y, history = make_follow_up(1000, design=design, random_state=0)
    assert not messages(read_cohort(X, y, None, history), using=check_visits)


def test_a_censoring_time_in_the_place_of_a_blank_warns():
    y = make_event_target(START, END, np.zeros(N), horizon=100, ids=range(N))
    relapsed = np.arange(N) % 3 == 0
    people = pd.DataFrame({"id": range(N), "relapse": np.where(relapsed, 48, END)})

    def found(people):
        history = History.from_events(people, id="id", columns=["relapse"])
        return messages(read_cohort(None, y, None, history), using=check_visits)

    assert "'relapse' turns on just as follow-up ends" in found(people)
    assert not found(people.assign(relapse=people["relapse"].where(relapsed)))
