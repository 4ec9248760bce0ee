"""Later measurements: how they are read, and the guards against misreading them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skincr import (
    History,
    IncrementalEffectEstimator,
    ReliabilityWarning,
    make_event_target,
)
from skincr.datasets import make_follow_up
from skincr.datasets._continuous import FOLLOW_UP_DESIGNS, simulate

from ..helpers import messages, read_cohort

Y = make_event_target([4, None], [9, 6], [0, 1], horizon=8, ids=["a", "b"])
X = pd.DataFrame(
    {
        "count": [3, 5],
        "lab": [np.nan, 1.5],
        "stage": pd.Categorical(["I", "II"]),
        "ward": ["east", None],
        "frail": [False, True],
    }
)


def states(rows, X=X, y=Y, convert=lambda frame: frame):
    history = History(convert(pd.DataFrame(rows)), id="id", time="day")
    return read_cohort(convert(X), y, None, history).covariates()


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas, pa.table])
def test_values_carry_forward_under_the_names_and_dtypes_of_x(convert):
    rows = [
        {"id": "b", "day": 7, "count": 99},  # after the exit
        {"id": "a", "day": 5, "stage": "III", "frail": 1},
        {"id": "a", "day": 2, "count": 4, "ward": "west"},
        {"id": "a", "day": 2, "count": 4},
        {"id": "a", "day": 0, "lab": 0.5},
        {"id": "b", "day": 3, "count": 5},  # unchanged
        {"id": "b", "day": -1, "count": 99},
        {"id": "z", "day": 1, "count": 99},
    ]
    seen = states(rows, convert=convert)
    assert type(seen) is type(convert(X))
    if not isinstance(seen, pd.DataFrame):
        assert seen["count"].to_numpy().dtype == int
        seen = seen.to_pandas()
    assert seen.astype(object).where(seen.notna(), None).to_numpy().tolist() == [
        [3, 0.5, "I", "east", False],
        [4, 0.5, "I", "west", False],
        [4, 0.5, "III", "west", True],
        [5, 1.5, "II", None, True],
        [5, 1.5, "II", None, True],
    ]
    assert [dtype.name for dtype in seen.dtypes] == [dtype.name for dtype in X.dtypes]


@pytest.mark.parametrize("convert", [lambda frame: frame, pl.from_pandas])
def test_an_integer_column_widens_rather_than_truncates(convert):
    assert list(
        states([{"id": "a", "day": 1, "count": 2.5}], convert=convert)["count"]
    ) == [3, 2.5, 5]


def test_dates_count_from_the_baseline_that_the_history_names():
    y = make_event_target(
        ["2020-01-05", None],
        ["2020-02-01"] * 2,
        [0, 0],
        baseline="2020-01-01",
        horizon=pd.Timedelta(days=8),
        ids=["a", "b"],
    )
    visits = pd.DataFrame(
        {"id": ["a"], "on": "2020-01-03", "first": "2020-01-01", "count": 7}
    )
    cohort = read_cohort(
        X, y, None, History(visits, id="id", time="on", baseline="first")
    )
    assert cohort.later_visits.since.tolist() == [-np.inf, 2, -np.inf]
    with pytest.raises(ValueError, match=r"holds dates.*baseline="):
        History(visits, id="id", time="on")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [{"id": "a", "day": 1, "lab": v} for v in (1, 2)],
            "two different values of 'lab'.*'a' at time 1",
        ),
        ([{"id": 1, "day": 1, "lab": 1}], "another type than y's"),
        ([{"id": "z", "day": 1, "lab": 1}], "none of y's ids"),
        ([{"id": "a", "day": 2020, "lab": 1}], "no measurement inside follow-up"),
        ([{"id": "a", "day": pd.Timedelta(days=1), "lab": 1}], "bare numbers"),
        ([{"id": "b", "day": 0, "lab": 15}], "'lab' differs.*id 'b' has 1.5 and 15"),
        ([{"id": "b", "day": 1, "lab": "high"}], "'lab' must hold numbers"),
        ([{"id": "b", "day": None, "lab": 1}], "time is missing.*'b'"),
        ([{"id": None, "day": 1, "lab": 1}], "id is missing"),
        ([{"id": "b", "day": 1}], "no column of measurements"),
        ([{"id": "b", "time": 1, "lab": 1}], "'day', which the table lacks"),
    ],
)
def test_a_history_that_does_not_fit_is_an_error(rows, message):
    with pytest.raises((ValueError, TypeError), match=message):
        states(rows)


def test_ids_and_a_history_need_each_other():
    X, y, history = make_follow_up(50, design="marker", random_state=0)
    with pytest.raises(ValueError, match="no history was passed"):
        read_cohort(X, y, None)
    with pytest.raises(ValueError, match="y has no ids"):
        read_cohort(X, pd.DataFrame(y).drop(columns="id"), None, history)
    with pytest.raises(TypeError, match="must be a History"):
        read_cohort(X, y, None, X)
    assert not any(hasattr(history, name) for name in ("__len__", "shape", "__array__"))


@pytest.mark.parametrize(
    ("output", "message"),
    [("pandas", "differs between X and"), ("default", "no column names")],
)
def test_a_scaler_in_front_of_the_estimator_is_caught(output, message):
    X, y, history = make_follow_up(200, design="marker", random_state=0)
    pipeline = make_pipeline(
        StandardScaler().set_output(transform=output), IncrementalEffectEstimator()
    )
    with pytest.raises(ValueError, match=f"{message}.*inside the learners"):
        pipeline.fit(X, y, incrementaleffectestimator__history=history)


@pytest.mark.parametrize(
    ("column", "factor", "expected"),
    [
        ("time", 1, None),
        ("time", 12, "outside follow-up"),
        ("time", 1 / 12, "ends long before"),
        ("marker", 100, "looks different"),
    ],
)
def test_another_unit_warns_without_rows_at_time_zero(column, factor, expected):
    X, y, visits = simulate(FOLLOW_UP_DESIGNS["marker"], 300, np.random.default_rng(0))
    visits = visits[visits["time"] > 0].copy()
    visits[column] *= factor
    text = messages(
        X, y, None, History(visits, id="id", time="time"), using=read_cohort
    )
    assert expected in text if expected else not text


def test_a_standardised_x_warns_without_rows_at_time_zero():
    X, y, visits = simulate(FOLLOW_UP_DESIGNS["marker"], 300, np.random.default_rng(0))
    history = History(visits[visits["time"] > 0], id="id", time="time")
    with pytest.warns(ReliabilityWarning, match="looks different"):
        read_cohort((X - X.mean()) / X.std(), y, None, history)
