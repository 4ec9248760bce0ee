"""Courses from dispensings, against a reading of the rules day by day."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from skincr import from_dispensings

from ..answers.cohorts import table

NAN = np.nan
ENTRY = pd.Timestamp("2021-02-20")
ROLES = {"id": "id", "time": "day", "supply": "days"}


def fills(days, drugs="A", supply=30):
    drugs = list(drugs) if len(drugs) > 1 else drugs
    return pd.DataFrame({"id": 7, "day": days, "days": supply, "drug": drugs})


def read(frame, **more):
    return from_dispensings(frame, **ROLES | {"drug": "drug", "gap": 30} | more)


@pytest.mark.parametrize(
    ("days", "drugs", "stop", "stockpiled", "restart", "label"),
    [
        ([0, 25], "A", 85, 90, NAN, "A"),
        ([0, 60], "A", 120, 120, NAN, "A"),
        ([0, 61], "A", 60, 60, 61, "A"),
        ([0, 20], "AB", 20, 20, 20, "A"),
        ([0, 70], "AB", 60, 60, 70, "A"),
        ([0, 0], "BA", 60, 60, NAN, "A + B"),
        ([0, 0, 30, 35], "ABAB", 90, 90, 90, "A + B"),
    ],
)
def test_the_rules(days, drugs, stop, stockpiled, restart, label):
    for stockpile, end in {False: stop, True: stockpiled}.items():
        (row,) = read(fills(days, drugs), stockpile=stockpile).to_numpy()
        assert_array_equal(list(row[:3]), [0, end, restart])
        assert row[3] == label


def test_a_refill_on_the_last_day_counts_in_a_unit_that_rounds():
    courses = read(fills([0, 0.8], supply=0.7), gap=0.1)  # 0.7 + 0.1 < 0.8 in floats
    assert courses["stop"].item() == pytest.approx(1.6)


def day_by_day(rows, gap, stockpile):
    """Keep each first drug's stock, as a pharmacist would, with no look ahead."""
    start = min(day for day, _, _ in rows)
    left = {drug: 0 for day, _, drug in rows if day == start}
    for today in range(start, 1000):
        for _, supply, drug in (row for row in rows if row[0] == today):
            if drug not in left:
                return start, today, today
            stock = max(left[drug], 0)
            left[drug] = stock + supply if stockpile else max(stock, supply)
        if min(left.values()) <= -gap:
            later = (day for day, _, _ in rows if day > today)
            goes_on = max(left.values()) > -gap
            return start, today, today if goes_on else min(later, default=NAN)
        left = {drug: stock - 1 for drug, stock in left.items()}


one_row = st.tuples(st.integers(-3, 25), st.integers(1, 6), st.sampled_from("AAAB"))
people = st.lists(st.lists(one_row, min_size=1, max_size=8), min_size=1, max_size=6)


def as_table(listed):
    rows = [(k, *row) for k, own in enumerate(listed) for row in own]
    frame = pd.DataFrame(rows, columns=["id", "day", "days", "drug"])
    return frame.sample(frac=1, random_state=0)


@settings(max_examples=100)
@given(people, st.integers(0, 5), st.booleans(), st.sampled_from([1, 1 / 365.25]))
def test_courses_are_those_found_day_by_day_in_any_unit(listed, gap, stockpile, unit):
    frame = as_table(listed)
    frame[["day", "days"]] = frame[["day", "days"]] * unit
    courses = read(frame, gap=gap * unit, stockpile=stockpile)
    expected = [day_by_day(rows, gap, stockpile) for rows in listed]
    assert_allclose(courses.iloc[:, :3] / unit, expected, atol=1e-9)


@given(people, st.integers(0, 25), st.booleans())
def test_what_is_known_by_a_day_does_not_depend_on_later_rows(listed, today, stockpile):
    frame = as_table([[(0, 3, "A")], *listed])

    def known(rows):
        times = read(rows, gap=2, stockpile=stockpile).iloc[:, :3]
        return times.where(times <= today).dropna(how="all")

    assert_frame_equal(known(frame), known(frame[frame["day"] <= today]))


NUMBERS = pd.concat([fills([0, 25, 100]), fills([5]).assign(id=3)], ignore_index=True)
DATES = NUMBERS.assign(day=ENTRY + pd.to_timedelta(NUMBERS["day"], "D"))
EXPECTED = [[5, 65, NAN], [0, 85, 100]]


@pytest.mark.parametrize(
    "frame",
    [
        DATES,
        pl.from_pandas(DATES).with_columns(pl.col("day").cast(pl.Date)),
        pa.Table.from_pandas(DATES),
        DATES.assign(day=DATES["day"].dt.strftime("%m/%d/%Y")),
        DATES.assign(day=DATES["day"].dt.strftime("%Y%m%d").astype(int)),
        DATES.assign(day=DATES["day"] + pd.to_timedelta([9, 23, 1, 12], "h")),
        DATES.assign(days=pd.to_timedelta(DATES["days"], "D")),
        DATES.astype({"id": "category", "days": "Int16"}),
    ],
)
def test_dates_come_back_as_dates_with_a_gap_of_30_days(frame):
    courses = from_dispensings(frame, **ROLES)
    assert courses.columns.tolist() == ["start", "stop", "restart"]
    assert_array_equal((courses - ENTRY) / pd.Timedelta(days=1), EXPECTED)
    joined = pd.DataFrame({"id": [7, 8, 3]}).join(courses, on="id")
    assert joined["start"].notna().tolist() == [True, False, True]


def test_days_are_those_of_the_local_calendar_across_a_change_of_clocks():
    courses = from_dispensings(
        DATES.assign(day=DATES["day"].dt.tz_localize("Europe/Oslo")), **ROLES
    )
    assert courses.loc[7, "stop"] == pd.Timestamp("2021-05-16", tz="Europe/Oslo")


def test_durations_and_ends_give_the_same():
    elapsed = NUMBERS.assign(day=pd.to_timedelta(NUMBERS["day"], "D"))
    courses = from_dispensings(elapsed, **ROLES, gap=pd.Timedelta(days=30))
    assert_array_equal(courses / pd.Timedelta(days=1), EXPECTED)
    with_ends = DATES.assign(until=DATES["day"] + pd.Timedelta(days=30))
    by_end = from_dispensings(with_ends, id="id", time="day", end="until")
    assert_frame_equal(by_end, from_dispensings(DATES, **ROLES))


def test_the_table_is_left_as_it_was():
    frame = DATES.copy()
    read(frame, stockpile=True)
    assert_frame_equal(frame, DATES)


@pytest.mark.parametrize(
    ("changes", "match"),
    [
        ({"days": [30, 0, NAN, 0]}, r"in 3 rows.*blank in 1, and 0 in 2\."),
        ({"days": [30, -30, 30, 30]}, r"1 row \(position 1\).*negative in 1"),
        ({"days": ["30", "30", "a month", "30"]}, "'a month' in 1 row"),
        ({"day": [0, NAN, NAN, 5]}, "time is missing in 2 rows"),
        ({"id": [7, None, 7, 3]}, "id is missing in 1 row"),
        ({"id": ["a", "a ", "a", "b"]}, "written in several ways, such as 'a', 'a '"),
        ({"drug": ["A", " ", None, "A"]}, "drug is missing in 2 rows"),
    ],
)
def test_bad_rows_are_counted_and_named(changes, match):
    with pytest.raises(ValueError, match=match):
        read(NUMBERS.assign(**changes))


@pytest.mark.parametrize(
    ("frame", "more", "error", "match"),
    [
        (NUMBERS, {"gap": None}, ValueError, "pass gap="),
        (NUMBERS, {"gap": -1}, ValueError, "at least 0"),
        (DATES, {"gap": "30"}, ValueError, "one number or duration"),
        (NUMBERS, {"gap": pd.Timedelta(days=3)}, TypeError, "gap is a duration"),
        (NUMBERS, {"supply": None}, ValueError, "exactly one of"),
        (NUMBERS, {"supply": 30}, ValueError, "which the table lacks"),
        (NUMBERS, {"supply": NUMBERS["days"]}, TypeError, "name of a column"),
        (NUMBERS, {"stockpile": "no"}, TypeError, "True or False"),
        (DATES, {"supply": None, "end": "days"}, TypeError, "pass it as supply="),
        (DATES.assign(days=DATES["day"]), {}, TypeError, "pass end= instead"),
        (
            DATES.assign(days=DATES["day"]),
            {"supply": None, "end": "days"},
            ValueError,
            "in 4 rows.*add a day",
        ),
    ],
)
def test_bad_arguments_are_refused(frame, more, error, match):
    with pytest.raises(error, match=match):
        read(frame, **more)


def test_the_records_of_adherer_are_read_as_day_by_day():
    events = table("medevents.rda", "med.events")
    roles = {"id": "PATIENT_ID", "time": "DATE", "supply": "DURATION"}
    courses = from_dispensings(events, **roles, drug="CATEGORY")
    events["day"] = (pd.to_datetime(events["DATE"], format="%m/%d/%Y") - ENTRY).dt.days
    for who, own in events.groupby("PATIENT_ID"):
        first = own["day"].min()
        rows = list(
            zip(own["day"] - first, own["DURATION"], own["CATEGORY"], strict=True)
        )
        found = (courses.loc[who].iloc[:3].astype("M8[s]") - ENTRY).dt.days - first
        assert_array_equal(found, day_by_day(rows, 30, False))
