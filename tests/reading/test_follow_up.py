"""Targets with deaths and dropout: what the columns mean, on any clock."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skincr import make_event_target, make_target
from skincr.datasets import make_follow_up, make_register

from ..helpers import assert_same_curve, in_periods, quick

NAN = np.nan
YEARS = pd.Timedelta(days=730)


@pytest.mark.parametrize(
    ("start", "end", "event", "competing", "expected"),
    [
        (30, 200, 1, 0, (True, 30, 200, 1)),
        (None, 90, 0, 0, (False, 90, 90, NAN)),
        (np.inf, 90, 0, 1, (False, 90, 90, 0)),
        (30, 365, 1, 0, (True, 30, 365, 1)),
        (365, 365, 0, 0, (True, 365, 365, 0)),
        (400, 500, 1, 0, (False, 365, 365, 0)),
        (250, 200, 1, 0, (False, 200, 200, 1)),
        (200, 200, 1, 0, (True, 200, 200, 1)),
        (0, 0, 0, 0, (True, 0, 0, NAN)),
    ],
)
def test_an_event_target_reads_each_course(start, end, event, competing, expected):
    y = make_event_target([start], [end], [event], competing=[competing], horizon=365)
    assert_array_equal(
        y[["treated", "time", "end_time", "outcome"]].tolist(), [expected]
    )


def test_end_time_tells_exits_from_dropouts():
    y = make_target(
        [1, None, 2, None], [5, None, None, 7], end_time=[3, 4, None, 99], horizon=9
    )
    assert_array_equal(y["end_time"], [3, 4, 9, 9])
    assert_array_equal(y["outcome"], [5, NAN, NAN, 7])
    missed = make_target([1, None], [None, 2], end_time=9, horizon=9)
    assert_array_equal(missed["end_time"], [9, 9])


def test_a_baseline_alone_keeps_the_fields_of_the_papers_case():
    y = make_target([2005, None], [1, 2], baseline=[2003, 2004], horizon=4)
    assert y.tolist() == [(True, 2, 1, 4), (False, 4, 2, 4)]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"treatment_time": [1, 6, None]},
            r"after follow-up has ended in 1 row \(position 1",
        ),
        ({"treatment_time": [1, 6, None], "competing": [0, 1, 0]}, "after follow-up"),
        ({"competing": [1, 0, 0]}, "both true in 1 row"),
        ({"end_time": [3, None, 12]}, "end_time is missing in 1 row"),
        ({"end_time": [3, -1, 12]}, "end_time is before baseline"),
        ({"treatment_time": [1, 5, 12]}, "pass treated="),
        ({"baseline": [0, None, 0]}, "baseline is missing"),
        ({"baseline": [2, 0, 0]}, "treatment_time is before baseline"),
        ({"baseline": ["2020-01-01"] * 3}, "not on one clock"),
        ({"event": [1, 2, 0]}, "event must be true/false"),
        ({"ties": "random"}, "ties must be one of"),
        ({"ids": [1, 2, 1]}, "from_intervals"),
        ({"ids": ["a", "b", "c"], "end_time": [3, 5, None]}, r"\(id 'c'\)"),
        ({"horizon": pd.Timedelta(days=9)}, "bare number"),
    ],
)
def test_an_impossible_course_is_an_error_that_names_the_row(changes, message):
    given = {
        "treatment_time": [1, None, None],
        "end_time": [3, 5, 12],
        "event": [1, 0, 0],
    }
    with pytest.raises((ValueError, TypeError), match=message):
        make_event_target(**given | {"horizon": 9} | changes)


def test_make_target_points_to_what_fits_the_data():
    with pytest.raises(ValueError, match=r"usually censored.*make_event_target"):
        make_target([1, None, None], [1, 0, 0], end_time=[3, 4, 9], horizon=9)
    with pytest.raises(ValueError, match=r"outcome is missing.*end_time="):
        make_target([1, None], [1, None], horizon=9)
    with pytest.raises(ValueError, match=r"make_event_target.*end_time="):
        make_target([1, 4], [1, 2], treated=[1, 0], horizon=9)


def test_coarse_times_need_a_rule_for_ties():
    y = make_follow_up(500, design="no_benefit", random_state=0)[1]
    with pytest.raises(ValueError, match="pass ties="):
        in_periods(y, None)


@pytest.fixture(scope="module")
def register():
    df = make_register(600, random_state=0)
    y = make_event_target(
        df.operated, df.last_seen, df.died, baseline=df.listed, horizon=YEARS
    )
    return df, y


def as_years(dates):
    return 1970 + (dates - pd.Timestamp("1970-01-01")).dt.days / 365.25


def test_dates_calendar_years_and_days_give_the_same_answer(register):
    df, y = register
    times = df.operated, df.last_seen
    days = [(dates - df.listed).dt.days for dates in times]
    in_years = {"baseline": as_years(df.listed), "horizon": 730 / 365.25}
    ages = {"baseline": df.age, "horizon": 730 / 365.25}
    expected = quick(df[["age", "bmi"]].fillna(27), y)
    for other in (
        make_event_target(*days, df.died, horizon=730),
        make_event_target(*map(as_years, times), df.died, **in_years),
        make_event_target(*(df.age + d / 365.25 for d in days), df.died, **ages),
    ):
        assert_same_curve(quick(df[["age", "bmi"]].fillna(27), other), expected, 1e-6)


SPELLINGS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y 00:00",
    "%d%b%Y",
    "%B %d, %Y",
    "%Y%m%d",
]


@pytest.mark.parametrize(
    "convert",
    [
        *(lambda c, s=spelling: c.dt.strftime(s) for spelling in SPELLINGS),
        lambda c: pd.to_numeric(c.dt.strftime("%Y%m%d")),
        lambda c: c.dt.date,
        lambda c: c.dt.tz_localize("Asia/Tokyo"),
        lambda c: c.astype("date32[pyarrow]"),
        lambda c: pl.from_pandas(c).cast(pl.Date),
    ],
)
def test_dates_are_read_in_any_spelling(register, convert):
    df, y = register
    start, end, listed = map(convert, (df.operated, df.last_seen, df.listed))
    other = make_event_target(start, end, df.died, baseline=listed, horizon=YEARS)
    assert_allclose(pd.DataFrame(other).astype(float), pd.DataFrame(y).astype(float))


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (
            ["03/04/2020", "05/06/2020"],
            r"day-first or month-first: '03/04/2020'.*2 rows",
        ),
        (["13/04/2020", "04/13/2020"], "cannot be read like the others"),
        (["13/04/20", "14/04/20"], "four-digit year"),
        (["2020-04-13", "unknown"], r"'unknown' in 1 row \(position 1"),
    ],
)
def test_a_date_is_never_guessed(dates, message):
    with pytest.raises(ValueError, match=message):
        make_event_target(
            [None] * 2, dates, [1, 0], baseline="2020-01-01", horizon=YEARS
        )


def test_a_target_survives_slicing_and_frames(register):
    df, y = register
    X = df[["age"]]
    for other in (pd.DataFrame(y), pl.from_pandas(pd.DataFrame(y), nan_to_null=True)):
        assert_same_curve(quick(X, other), quick(X, y))
    edited = y.copy()
    edited["end_time"][
        np.argmax(y["treated"] & (y["time"] > 0) & (y["outcome"] == 0))
    ] = 0
    with pytest.raises(ValueError, match="after follow-up has ended"):
        quick(X, edited)


def test_a_horizon_beyond_everyones_follow_up_is_an_error(register):
    df, _ = register
    y = make_event_target(
        df.operated, df.last_seen, df.died, baseline=df.listed, horizon=9 * YEARS
    )
    with pytest.raises(ValueError, match="Nobody is followed to the horizon"):
        quick(df[["age"]], y)


def test_the_end_of_follow_up_among_the_covariates_is_an_error(register):
    df, y = register
    with pytest.raises(ValueError, match="'days' of X equals the end of follow-up"):
        quick(df[["age"]].assign(days=(df.last_seen - df.listed).dt.days), y)
