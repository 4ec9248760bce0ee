"""Dates, hours and containers that a library holds otherwise than one would think."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skincr import (
    IncrementalEffectEstimator,
    ReliabilityWarning,
    make_event_target,
    make_target,
)
from skincr._columns.series import as_series
from skincr._columns.tables import copy_table
from skincr.datasets import make_cohort

from ..helpers import assert_same_curve, fit, read_cohort

MONTH = pd.Timedelta(days=30)


def ends(end, baseline, start=None):
    n = len(end)
    start = [None] * n if start is None else start
    y = make_event_target(start, end, [1] * n, horizon=MONTH, baseline=baseline)
    return y["end_time"].tolist()


@pytest.mark.parametrize("days", [2, 30])
def test_hours_are_not_taken_for_daylight_saving(days):
    hours = np.array([24 * days + 1, 24 * days - 1, 5])
    for unit in (1, pd.Timedelta(hours=1)):
        end, horizon = pd.Series(hours) * unit, 24 * days * unit
        y = make_event_target([None] * 3, end, [1, 0, 1], horizon=horizon)
        assert_array_equal(y["outcome"], [0, np.nan, 1])


def test_zoned_dates_by_the_hour_keep_their_hours():
    first = pd.Timestamp("2024-03-30", tz="Europe/London")
    hours = np.arange(1, 72)
    end = pd.Series(first + pd.to_timedelta(hours, unit="h"))
    assert_array_equal(ends(end, first), hours / 24)


def test_days_that_the_user_took_from_zoned_dates_are_whole_again():
    first = pd.Timestamp("2024-03-20", tz="Europe/London")
    days = pd.Series(pd.date_range(first, periods=31, freq="D")) - first
    assert ends(days, None) == list(range(31))


@pytest.mark.parametrize("convert", [pd.Series, pl.Series, pa.array])
def test_a_zone_is_kept_in_every_container(convert):
    end = convert(
        pd.Series(pd.to_datetime(["2024-01-03"])).dt.tz_localize("Asia/Tokyo")
    )
    with pytest.raises(TypeError, match="has a time zone and the other has none"):
        ends(end, "2024-01-01")
    assert ends(end, pd.Timestamp("2024-01-01", tz="Asia/Tokyo")) == [2]


@pytest.mark.parametrize("zone", ["UTC+06:00", " UTC+6", " GMT+0600", "+06:00"])
def test_an_offset_after_utc_is_east(zone):
    assert ends([f"2024-01-02 12:00{zone}"], "2024-01-01 00:00Z") == [1.25]


@pytest.mark.parametrize("unknown", [20240100, 20240000, 20240199, 20240231])
def test_dates_as_numbers_with_an_unknown_day_are_an_error(unknown):
    with pytest.raises(ValueError, match=f"holds dates, but {unknown} in 1 row"):
        ends([20240205, unknown], [unknown, 20240101])


def test_the_day_numbers_of_a_spreadsheet_come_back_as_dates():
    serials = pd.Series([45294])
    for baseline in ("2024-01-01", 45292):
        with pytest.raises(TypeError, match="origin='1899-12-30'"):
            ends(serials, baseline)
    dates = pd.to_datetime(serials, unit="D", origin="1899-12-30")
    assert ends(dates, "2024-01-01") == [2]


def test_a_date_without_the_hour_of_baseline_says_so():
    admitted = pd.Series(pd.to_datetime(["2024-01-01 14:00", "2024-01-01 09:00"]))
    died = pd.Series(pd.to_datetime(["2024-01-01", "2024-01-05"]))
    with pytest.raises(ValueError, match=r"end_time has no time of day.*normalize"):
        ends(died, admitted)
    with pytest.raises(ValueError, match="treatment_time has no time of day"):
        make_target(died, [0, 1], horizon=MONTH, baseline=admitted)
    assert ends(died, admitted.dt.normalize()) == [0, 4]
    with pytest.warns(ReliabilityWarning, match="end_time has no time of day"):
        ends(died, "2023-12-31", start=admitted)


def test_targets_whose_cluster_codes_restart_cannot_be_joined():
    def target(clusters):
        n = len(clusters)
        return make_target(np.arange(n), np.ones(n), horizon=50, clusters=clusters)

    labels = np.random.default_rng(0).integers(20, size=200) + np.repeat([0, 20], 100)
    with pytest.raises(ValueError, match=r"position 100.*build y in one call"):
        read_cohort(
            None, np.concatenate([target(labels[:100]), target(labels[100:])]), None
        )
    y = target(labels)
    for sound in (y, y.astype(y.dtype.descr), target(np.arange(200) % 20)):
        assert len(read_cohort(None, sound, None)) == 200
    y = np.concatenate([target(np.arange(100) % 20), target(np.arange(100) % 20)])
    with pytest.warns(ReliabilityWarning, match=r"pass pd.DataFrame\(y\)"):
        read_cohort(None, y, None)
    read_cohort(None, pd.DataFrame(y), None)


@pytest.fixture(scope="module")
def small():
    return make_cohort(200, as_frame=True, random_state=0)


def test_the_blanks_of_r_and_sparse_columns_are_like_any_other(small):
    X, y = small
    plain = X.assign(age=np.where(np.arange(200) % 9, np.arange(200) % 7, np.nan))
    bits = plain["age"].to_numpy().view(np.uint64).copy()
    bits[plain["age"].isna()] = 0x7FF00000000007A2
    expected = fit(plain, y, cv=2)
    for age in (bits.view(float), pd.arrays.SparseArray(plain["age"], fill_value=0.0)):
        with np.errstate(invalid="raise"):
            assert_same_curve(fit(plain.assign(age=age), y, cv=2), expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_stray_cell_of_x_is_shown_whichever_fold_holds_it(small, seed):
    X = small[0].astype(str)
    X.iloc[7, 0] = "#DIV/0!"
    with pytest.raises(ValueError, match=r"'#DIV/0!' in 1 row \(position 7\)"):
        IncrementalEffectEstimator(cv=2, random_state=seed).fit(X, small[1])


def test_a_polars_enum_keeps_its_order_and_a_frame_is_copied():
    frame = pl.DataFrame({"size": pl.Series(["big"], dtype=pl.Enum(["small", "big"]))})
    copy_table(frame).drop_in_place("size")
    assert list(as_series(frame["size"], "by").cat.categories) == ["small", "big"]
