"""(start, stop] rows and panels."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skincr import from_intervals

from ..helpers import read_cohort

NAN = np.nan
LONG = pd.DataFrame(
    [
        ["c", 12, 15, 1, 0, 0, 2.0],
        ["c", 10, 12, 0, 0, 0, 1.0],
        ["c", 15, 30, 0, 1, 0, NAN],  # stops treatment; the event is past the horizon
        ["a", 0, 4, 0, 1, 0, 5.0],
        ["a", 4, 6, 1, 1, 0, 6.0],  # after the event
        ["b", 0, 3, 0, 0, 0, 7.0],  # the rows end
        ["d", 0, 6, 0, 0, 0, 8.0],
        ["d", 6, 20, 1, NAN, 0, 8.0],  # halfway from 6 to the horizon
        ["e", 0, 5, 0, 0, 1, 9.0],
    ],
    columns=["id", "start", "stop", "on", "died", "other", "lab"],
)
ROLES = {
    "id": "id",
    "start": "start",
    "stop": "stop",
    "treated": "on",
    "covariates": ["lab"],
    "horizon": 10,
}


def read(frame=LONG, **changes):
    return from_intervals(
        frame, **ROLES | {"event": "died", "competing": "other"} | changes
    )


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_intervals_become_a_row_per_subject_and_a_history(convert):
    X, y, history = read(convert(LONG))
    assert type(X) is type(convert(LONG))
    assert y["id"].tolist() == ["c", "a", "b", "d", "e"]
    assert_array_equal(y["time"], [2, 4, 3, 6, 5])
    assert_array_equal(y["treated"], [1, 0, 0, 1, 0])
    assert_array_equal(y["end_time"], [10, 4, 3, 8, 5])
    assert_array_equal(y["outcome"], [0, 1, NAN, NAN, 0])
    cohort = read_cohort(X, y, None, history)
    assert_array_equal(cohort.covariates()["lab"], [1, 2, 5, 7, 8, 9])
    assert cohort.ties == "exit_first"


def test_without_changes_there_is_no_history():
    X, y, history = read(LONG.assign(lab=1), clusters="lab")
    assert history is None
    assert "id" not in y.dtype.names
    assert "cluster" in y.dtype.names
    assert X.index.tolist() == ["c", "a", "b", "d", "e"]


def test_an_outcome_comes_from_the_row_that_reaches_the_horizon_or_an_exit():
    y = read(LONG.assign(score=np.arange(9)), event=None, outcome="score")[1]
    assert_array_equal(y["outcome"], [2, NAN, NAN, 7, 8])
    assert_array_equal(y["end_time"], [10, 6, 3, 10, 5])


@pytest.mark.parametrize("period", [1, 3, pd.Timedelta(days=7)])
def test_a_panels_row_lasts_one_period(period):
    origin = pd.Timestamp("2020-01-06") if isinstance(period, pd.Timedelta) else 2003
    start = [origin + k * period for k in (0, 1, 2, 1, 2)]
    panel = pd.DataFrame(
        {
            "id": [1, 1, 1, 2, 2],
            "start": start,
            "on": [0, 1, 1, 0, 0],
            "died": [0, 0, 0, 0, 1],
            "lab": range(5),
        }
    )
    X, y, history = read(panel, stop=None, competing=None, horizon=3 * period)
    assert_array_equal(3 * y["time"] / y["horizon"], [1, 2])
    assert_array_equal(y["outcome"], [0, 1])
    assert len(read_cohort(X, y, None, history).later_visits.since) == 5


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (0, "start", 13, "gap between rows for the id 'c'"),
        (0, "start", 11, "overlap for the id 'c'"),
        (5, "stop", 0, "does not stop after its start for the id 'b'"),
        (5, "stop", NAN, "missing for the id 'b'"),
        (5, "on", NAN, "treated is missing for the id 'b'"),
        (8, "died", 1, "both true for the id 'e'"),
        (8, "died", 2, "event must be true/false"),
    ],
)
def test_rows_that_do_not_join_up_name_their_subject(row, column, value, message):
    frame = LONG.astype({column: float})
    frame.loc[row, column] = value
    with pytest.raises(ValueError, match=message):
        read(frame)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": "lab"}, "exactly one of"),
        ({"covariates": ["lab", "on"]}, "'on', which has another role"),
        ({"covariates": ["cd4"]}, "'cd4', which the table lacks"),
        ({"clusters": "start"}, "clusters changes for the id 'c'"),
        ({"stop": None}, "one period apart"),
    ],
)
def test_unclear_roles_are_errors(changes, message):
    with pytest.raises(ValueError, match=message):
        read(**changes)
