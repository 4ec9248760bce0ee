"""Long tables as people really keep them, and the advice that they get."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skincr import ReliabilityWarning, from_intervals
from skincr._reading.target import notes_of

from ..helpers import fit, messages, read_cohort

N = 60
WHO = np.arange(N)
LENGTH = np.minimum(2 + WHO % 13, 12)
START = np.where(WHO % 3 == 0, WHO % 5, 99)
DIES = WHO % 2 == 1
PANEL = pd.DataFrame(
    [
        [i, k, k + 1, k >= START[i], DIES[i] and k + 1 == LENGTH[i], i + k / 4]
        for i in WHO
        for k in range(LENGTH[i])
    ],
    columns=["id", "start", "stop", "on", "died", "lab"],
)
ROLES = {"id": "id", "start": "start", "stop": "stop", "treated": "on", "event": "died"}


def read(frame, **changes):
    options = ROLES | {"covariates": ["lab"], "horizon": 12} | changes
    return from_intervals(frame, **options)


def assert_right(frame, unit=1, **changes):
    y = read(frame, **changes)[1]
    assert_array_equal(y["end_time"], unit * LENGTH)
    assert_array_equal(y["time"], unit * np.minimum(START, LENGTH))
    assert_array_equal(y["outcome"], np.where(DIES | (LENGTH == 12), DIES, np.nan))
    return y


@pytest.mark.parametrize("role", ["event", "competing"])
def test_a_final_status_on_every_row_is_an_error(role):
    frame = PANEL.assign(died=DIES[PANEL["id"]], no=False)
    with pytest.raises(ValueError, match=f"{role} is true on every row of 30 subj"):
        read(frame, **{"event": "no", role: "died"})
    assert "final status" in messages(frame[frame["id"] < 6], using=read)
    assert_right(frame, event=frame["died"] & ~frame.duplicated("id", keep="last"))


def test_padding_after_a_death_is_left_out_and_counted():
    index = pd.MultiIndex.from_product([WHO[DIES], range(12)], names=["id", "start"])
    padded = PANEL.set_index(["id", "start"]).reindex(index).ffill().reset_index()
    frame = pd.concat([padded, PANEL[~DIES[PANEL["id"]]]]).sort_values(["id", "start"])
    y = assert_right(frame, stop=None)
    at_once = frame.assign(died=frame["died"] | frame["id"].isin([1, 3]))
    assert read(at_once, stop=None)[1]["end_time"][[1, 3]].tolist() == [1, 1]
    assert notes_of(y)["n_rows_after_end"] == np.sum(12 - LENGTH[DIES])


def test_a_blank_event_before_a_known_one_is_not_dropout():
    gap = (PANEL["start"] == 5) & (LENGTH[PANEL["id"]] > 6)
    with pytest.raises(ValueError, match=r"gap.*as on the row before, no event"):
        read(PANEL[~gap])
    filled = PANEL.assign(on=PANEL["on"].mask(gap).ffill(), lab=PANEL["lab"].mask(gap))
    assert_right(filled)
    blank = filled.assign(died=PANEL["died"].mask(gap), other=np.where(gap, np.nan, 0))
    assert_right(blank, competing="other")
    at_six = read(blank, horizon=6)[1]  # the row that tells is past the horizon
    assert_array_equal(at_six["outcome"][LENGTH > 6], 0)


def test_first_rows_that_start_apart_warn():
    late = 30 * (PANEL["id"] % 4 == 0)
    frame = PANEL.assign(start=PANEL["start"] + late, stop=PANEL["stop"] + late)
    with pytest.warns(
        ReliabilityWarning, match=r"at 0 for 45 .* 30 for 15.*late entry"
    ):
        X, y, history = read(frame)
    assert "late entry" in messages(X, y, None, history, using=read_cohort)
    first = frame.groupby("id")["start"].transform("min")
    assert_right(frame.assign(start=frame["start"] - first, stop=frame["stop"] - first))
    age = 40 + PANEL["id"]
    assert_right(PANEL.assign(start=PANEL["start"] + age, stop=PANEL["stop"] + age))


def months(column):
    return pd.Series(pd.PeriodIndex.from_ordinals(600 + PANEL["id"] + column, freq="M"))


@pytest.mark.parametrize("stop", ["stop", None])
@pytest.mark.parametrize(
    "write",
    [
        lambda month: month,
        lambda month: month.astype(str),
        lambda month: month.dt.strftime("%Y%m").astype(int),
        lambda month: month.dt.to_timestamp(),
        lambda month: month.dt.strftime("15/%m/%Y"),
        lambda month: month.dt.to_timestamp(how="end").dt.date,
    ],
)
def test_calendar_months_are_periods(write, stop):
    dated = {name: write(months(PANEL[name])) for name in ("start", "stop")}
    assert_right(PANEL.assign(**dated), stop=stop)


def test_a_horizon_in_days_for_calendar_months_points_to_months():
    dated = {name: months(PANEL[name]).dt.to_timestamp() for name in ("start", "stop")}
    frame, year = PANEL.assign(**dated), pd.Timedelta(days=366)
    with pytest.warns(ReliabilityWarning, match="horizon=12"):
        read(frame, horizon=year)
    with pytest.raises(ValueError, match="horizon=12"):
        read(frame, horizon=year, stop=None)
    with pytest.raises(ValueError, match="add a day to stop"):
        read(frame.assign(stop=frame["stop"] - pd.Timedelta(days=1)))


def test_dates_by_quarter_must_say_what_the_horizon_counts():
    start = months(3 * PANEL["start"]).dt.to_timestamp()
    with pytest.raises(ValueError, match=r"3 months apart.*to_period\('Q'\)"):
        read(PANEL.assign(start=start), stop=None)
    assert_right(PANEL.assign(start=start.dt.to_period("Q")), stop=None)


def every_28_days(write=lambda dates: dates):
    first = pd.Timestamp("2021-01-04") + pd.to_timedelta(5 * PANEL["id"], unit="D")
    dates = {
        k: first + pd.to_timedelta(28 * PANEL[k], unit="D") for k in ("start", "stop")
    }
    return PANEL.assign(**{name: write(column) for name, column in dates.items()})


IN_DAYS = {"unit": 28, "horizon": pd.Timedelta(days=12 * 28)}


@pytest.mark.parametrize("stop", ["stop", None])
@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pl.from_pandas,
        pa.table,
        lambda f: f.astype({"start": str, "stop": str}),
    ],
)
def test_summer_time_splits_no_ties(convert, stop):
    frame = every_28_days(lambda dates: dates.dt.tz_localize("Europe/London"))
    assert_right(convert(frame), stop=stop, **IN_DAYS)


def test_inclusive_ends_need_a_day_more():
    frame, day = every_28_days(), pd.Timedelta(days=1)
    frame["stop"] -= day
    with pytest.raises(ValueError, match=r"stop \+ pd.Timedelta\(days=1\)"):
        read(frame, horizon=IN_DAYS["horizon"])
    assert_right(frame.assign(stop=frame["stop"] + day), **IN_DAYS)
    with pytest.raises(ValueError, match="add 1 to every stop"):
        read(PANEL.assign(stop=PANEL["start"]))


@pytest.mark.parametrize("codes", [[0, 1, 2], ["alive", "graft", "lost life"]])
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_coded_status_shows_both_flags(codes, convert):
    kind = PANEL["died"] * np.where(PANEL["id"] % 4 == 1, 1, 2)
    frame = convert(PANEL.assign(died=np.array(codes)[kind]))
    listed, (_, other, death) = ", ".join(map(repr, codes)), codes
    advice = f"{listed};.*event=column == code.*competing=column == code"
    with pytest.raises(ValueError, match=advice):
        read(frame)
    y = read(frame, event=frame["died"] == death, competing=frame["died"] == other)[1]
    assert_array_equal(y["competing"], WHO % 4 == 1)
    assert_array_equal(y["outcome"] == 1, WHO % 4 == 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"event": PANEL["died"][::-1]}, "different pandas indexes"),
        ({"event": [True]}, "1 values for the table's"),
        ({"event": PANEL["lab"] > 9}, "'lab', which has another role"),
        ({"start": PANEL["start"]}, "start must be the name"),
    ],
)
def test_a_flag_given_as_a_column_must_fit_the_table(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(PANEL, **changes)


def test_empty_rows_under_a_table_are_called_empty():
    frame = PANEL.reindex(range(len(PANEL) + 3))
    with pytest.raises(ValueError, match=f"empty in 3 rows .*position {len(PANEL)}"):
        read(frame)
    assert_right(frame.dropna(how="all"))


@pytest.mark.parametrize(("row", "cell"), [(41, "<2"), (0, "#DIV/0!"), (2, "#DIV/0!")])
def test_a_stray_cell_is_shown_with_its_row(row, cell):
    frame = PANEL.astype({"lab": str})
    frame.loc[row, "lab"] = cell
    X, y, history = read(frame)
    with pytest.raises(ValueError, match=rf"'lab'.*'{cell}' in 1 row \(\w+ {row}\)"):
        fit(X, y, history=history, cv=2)


def test_those_who_stop_treatment_are_counted():
    stops = (PANEL["id"] < 30) & (PANEL["start"] > START[PANEL["id"]])
    y = assert_right(PANEL.assign(on=PANEL["on"] & ~stops))
    assert notes_of(y)["n_stopped"] == np.sum((WHO < 30) & (START + 1 < LENGTH))


@pytest.mark.parametrize(("stop", "outcome"), [(14, np.nan), (12, 5)])
def test_an_exit_after_the_horizon_leaves_the_outcome_at_it_unknown(stop, outcome):
    frame = PANEL[:1].assign(stop=stop, died=True, score=5)
    y = read(frame, event=None, competing="died", outcome="score")[1]
    assert_array_equal(y["outcome"], [outcome])


@pytest.mark.parametrize(
    ("text", "cause", "options"),
    [
        (PANEL.to_csv(sep=";"), "sep=';'", {"sep": ";"}),
        ("Export,,,,,,\n" + PANEL.to_csv(), "skiprows=", {"skiprows": 1}),
        (PANEL.to_csv().replace(",", ", "), "spaces", {"skipinitialspace": True}),
    ],
    ids=["semicolons", "title", "spaces"],
)
def test_a_file_that_was_misread_names_the_cause(text, cause, options):
    with pytest.raises(ValueError, match=cause):
        read(pd.read_csv(io.StringIO(text)))
    assert_right(pd.read_csv(io.StringIO(text), **options))


def test_an_empty_column_of_events_is_not_dropout():
    with pytest.raises(ValueError, match="event is blank in every row"):
        read(PANEL.assign(died=np.nan))
