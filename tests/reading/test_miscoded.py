"""Columns that say something else than they were passed for, and the advice on them."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skincr import History, from_intervals, make_event_target, make_target

from ..helpers import assert_near_truth, quick
from .cohorts import as_dates, assert_same_target, checked, people, target, warned

PEOPLE, STAGGERED = people(), people(staggered=True)
YEAR = pd.Timedelta(days=360)


def follow(pattern, message, **names):
    """Run the code that a message gives."""
    return eval(re.search(pattern, message)[0], {"pd": pd} | names)


@pytest.mark.parametrize(
    ("yes", "no"),
    [("Checked", "Unchecked"), ("Deceased", "Living"), ("Event", "No event"), (1, 2)],
)
def test_advice_on_two_codes_guesses_neither(yes, no):
    column = PEOPLE["died"].map({True: yes, False: no})
    with pytest.raises(ValueError, match="event=column == code") as error:
        target(PEOPLE.assign(died=column))
    assert not re.search(r"== ['\d]", str(error.value))
    flag = follow(r"column == code", str(error.value), column=column, code=yes)
    assert_same_target(target(PEOPLE.assign(died=flag)), target(PEOPLE))


def one_row_each(table, event):
    rows = table.assign(begin=0, on=table["z"] > 0)
    names = {"id": "id", "start": "begin", "stop": "end", "treated": "on"}
    return from_intervals(rows, **names, covariates=[], event=event, horizon=360)[1]


def with_event(table, event):
    return make_event_target(table["start"], table["end"], event, horizon=360)


@pytest.mark.parametrize("read", [with_event, one_row_each])
@pytest.mark.parametrize("table", [PEOPLE, STAGGERED], ids=["closed", "staggered"])
@pytest.mark.parametrize(
    ("name", "kind"), [("CNSR", int), ("os_censored", bool), ("Alive", float)]
)
def test_a_flag_of_censoring_warns_until_it_is_turned_round(read, table, name, kind):
    column = (~table["died"]).astype(kind).rename(name)
    said = warned(read, table, column)["censoring_as_event"]
    assert name in said
    right = read(table, table["died"])
    assert_same_target(read(table, follow("column == 0", said, column=column)), right)
    # Arithmetic keeps the name too, and R's cens is 1 for an event.
    assert_same_target(read(table, 1 - column.astype(int)), right)


def test_a_reversed_flag_without_a_name_shows_at_the_last_time():
    said = warned(with_event, PEOPLE, ~PEOPLE["died"].to_numpy())
    assert "share the last time have the event" in said["censoring_as_event"]


def counts(n=6000):
    """Count admissions at the rate 2 exp(0.3 x), whatever the treatment."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    start, leaves = rng.exponential(np.exp(-0.4 * x)), rng.exponential(1 / 0.8, n)
    end = np.where(leaves < start, leaves, start + rng.exponential(1 / 0.15, n)).clip(
        0, 1
    )
    start = np.where(start < end, start, np.nan)
    return x[:, None], start, end, rng.poisson(2 * np.exp(0.3 * x) * end)


def test_a_count_cut_short_warns_and_blanking_it_is_right():
    X, start, end, count = counts()
    said = warned(make_target, start, count, horizon=1, end_time=end)
    assert "Make the outcome blank" in said["outcome_cut_short"]
    y = make_target(start, np.where(end < 1, np.nan, count), horizon=1, end_time=end)
    curve = quick(X, y).effect_curve_
    assert_near_truth(curve, 2 * np.exp(0.3**2 / 2), 3)
    assert_near_truth(curve.contrast(), 0, 3)


@pytest.mark.parametrize(
    ("outcome", "warns"),
    [
        (lambda end, count: 365 * end, True),
        (lambda end, count: 500 * count + 100 * end, True),
        (lambda end, count: np.where(end < 1, 0, count), False),
        (lambda end, count: 70 + count, False),
        (lambda end, count: np.where(end < 0.1, np.nan, count), False),
    ],
    ids=["days", "costs", "assigned", "a level", "dropouts told apart"],
)
def test_only_what_accrues_is_taken_for_cut_short(outcome, warns):
    _, start, end, count = counts()
    said = warned(make_target, start, outcome(end, count), horizon=1, end_time=end)
    assert ("outcome_cut_short" in said) == warns


def merged(table, how):
    """Give rows as tmerge makes them, with a lab result at random times."""
    rng, rows = np.random.default_rng(0), []
    for person in table.itertuples():
        tests = np.cumsum(np.ceil(rng.exponential(45, 40)))
        cuts = np.unique([0, *tests[tests < person.end], person.start, person.end])
        cuts = cuts[~np.isnan(cuts)]
        begin, stop = cuts[:-1], cuts[1:]
        is_test = np.isin(begin, [0, *tests])
        flags = {
            "tdc": begin >= person.start,
            "pulse": begin == person.start,
            "course": (begin >= person.start) & (begin < person.start + 90),
            "event": stop == person.start,
            "cumevent": stop >= person.start,
        }
        lab = rng.normal(size=len(begin))[np.cumsum(is_test) - 1]
        died = person.died & (stop == person.end)
        own = person.id, begin, stop, person.z, lab, 1 * flags[how], died
        rows.append(np.column_stack(np.broadcast_arrays(*own)))
    names = ["id", "begin", "stop", "z", "lab", "on", "died"]
    return pd.DataFrame(np.vstack(rows), columns=names)


def read_merged(frame, covariates, treated="on"):
    names = {"id": "id", "start": "begin", "stop": "stop", "event": "died"}
    return from_intervals(
        frame, **names, treated=treated, covariates=covariates, horizon=360
    )[1]


@pytest.mark.parametrize(
    ("how", "covariates"),
    [("event", ["z", "lab"]), ("cumevent", ["z", "lab"]), ("event", ["z"])],
)
def test_a_flag_at_the_stop_warns_and_the_advice_moves_it(how, covariates):
    frame = merged(PEOPLE[:400], how)
    said = warned(read_merged, frame, covariates)["flag_at_stop"]
    code = r"flag\.groupby.*> flag"
    moved = follow(code, said, flag=frame["on"], frame=frame, id="id")
    y = read_merged(frame, covariates, moved)
    starts = PEOPLE["start"][:400]
    assert_allclose(y["time"][y["treated"]], starts[starts < 360])


@pytest.mark.parametrize("covariates", [["z", "lab"], ["z"]])
@pytest.mark.parametrize("how", ["tdc", "pulse", "course"])
def test_a_flag_from_the_start_does_not(how, covariates):
    assert not warned(read_merged, merged(PEOPLE[:400], how), covariates)


def test_nor_does_it_where_every_start_has_later_rows():
    lasting = PEOPLE[~(PEOPLE["end"] - PEOPLE["start"] < 200)][:400]
    assert not warned(read_merged, merged(lasting, "tdc"), ["z"])


def test_nor_does_a_short_course_with_a_cut_at_each_end():
    treated = PEOPLE[PEOPLE["start"] + 7 < PEOPLE["end"]]
    cuts = [0, treated["start"], treated["start"] + 7, treated["end"]]
    rows = [
        treated.assign(begin=cuts[k], stop=cuts[k + 1], on=k == 1, died=False)
        for k in range(3)
    ]
    assert not warned(read_merged, pd.concat(rows), ["z"])


def test_a_flag_at_the_stop_shows_without_other_cuts():
    first = PEOPLE.assign(begin=0, stop=PEOPLE["start"].fillna(PEOPLE["end"]))
    treated = first["start"].notna()
    second = first[treated].assign(begin=first["stop"], stop=first["end"])
    first["died"] &= ~treated
    wrong, right = (
        pd.concat([first.assign(on=treated & flag), second.assign(on=not flag)])
        for flag in (True, False)
    )
    assert "flag_at_stop" in warned(read_merged, wrong, ["z"])
    assert not warned(read_merged, right, ["z"])


def zoned(form, zone="UTC"):
    return lambda days: as_dates(days).dt.tz_localize(zone).dt.strftime(form)


@pytest.mark.parametrize(
    "write",
    [
        zoned("%Y-%m-%dT%H:%M:%SZ"),
        zoned("%d/%m/%Y %H:%M +00:00"),
        zoned("%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)"),
        lambda days: zoned("%Y-%m-%d %H:%M%z")(days).tolist(),
        lambda days: pl.from_pandas(zoned("%Y-%m-%dT%H:%M:%SZ")(days)),
        lambda days: as_dates(days).dt.tz_localize("Asia/Tokyo"),
        lambda days: pl.from_pandas(as_dates(days).dt.tz_localize("Europe/Oslo")),
    ],
    ids=["ISO", "day first", "JavaScript", "list", "polars", "Tokyo", "polars, Oslo"],
)
def test_the_advice_on_a_time_zone_runs_and_keeps_the_dates(write):
    def read(start):
        end, entry = (as_dates(k * PEOPLE["end"], "%Y-%m-%d") for k in (1, 0))
        return make_event_target(
            start, end, PEOPLE["died"], baseline=entry, horizon=YEAR
        )

    column = write(PEOPLE["start"])
    with pytest.raises(TypeError, match="has a time zone") as error:
        read(column)
    mended = follow(r"pd\.to_datetime.*\(None\)", str(error.value), column=column)
    assert_same_target(read(mended), read(as_dates(PEOPLE["start"])))


@pytest.mark.parametrize("form", [None, "%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M"])
def test_the_advice_on_a_time_of_day_runs_on_text(form):
    entry = pd.Series([1.6, 20.5])

    def ends(baseline):
        end = as_dates(pd.Series([1, 25]), "%Y-%m-%d")
        y = make_event_target([None] * 2, end, [1, 1], baseline=baseline, horizon=YEAR)
        return y["end_time"].tolist()

    with pytest.raises(ValueError, match="no time of day") as error:
        ends(column := as_dates(entry, form))
    code = r"pd\.to_datetime.*normalize\(\)"
    assert ends(follow(code, str(error.value), column=column)) == [0, 5]


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Mar 01 2020 13:00:00 GMT+0100 (CET)", 12),
        ("Sun Mar 01 2020 13:00:00 GMT-0500 (Eastern Standard Time)", 18),
        ("2020-03-01 13:00 UTC+05:30 IST", 7.5),
        ("2020-03-01 13:00 GMT +2", 11),
        ("2020-03-01 13:00 (GMT+01:00) Amsterdam", 12),
        ("2020-03-01T13:00:00+01:00[Europe/Paris]", 12),
        ("Sun, 01 Mar 2020 01:00:00 PM +0100 (CET)", 12),
    ],
)
def test_an_offset_has_its_sign_whatever_name_goes_with_it(text, hours):
    baseline = "2020-03-01T00:00:00Z"
    y = make_target([text, None], [1, 0], baseline=baseline, horizon=YEAR)
    assert 24 * y["time"][0] == pytest.approx(hours)


BIG = np.random.default_rng(0).integers(2**60, 2**62, len(PEOPLE))


def with_ids(ours, theirs, table=PEOPLE):
    labs = pd.DataFrame({"id": theirs, "day": 50.5, "lab": np.arange(len(theirs)) % 7})
    return checked(None, target(table, ids=ours), History(labs, id="id", time="day"))


@pytest.mark.parametrize(
    ("exact", "rounded"),
    [
        (BIG, BIG.astype(float)),
        (BIG, BIG.astype(float).astype(int)),
        (BIG >> 8, (BIG >> 8).astype(float)),
        (BIG >> 9, [int(str(k)[:15].ljust(len(str(k)), "0")) for k in BIG >> 9]),
        (20_000_000 + PEOPLE["id"], np.float32(20_000_000 + PEOPLE["id"])),
    ],
    ids=["floats", "and back", "half match", "spreadsheet", "float32"],
)
def test_rounded_ids_warn_and_exact_ones_match(exact, rounded):
    distinct = pd.unique(np.asarray(rounded))
    said = warned(with_ids, exact, distinct)["rounded_ids"]
    assert said.startswith("The history's ids seem rounded")
    as_text = with_ids(exact.astype(str), exact.astype(str))
    assert as_text.row_counts.used == np.sum(PEOPLE["end"] > 50)
    # As in a split of a search, with a rare diagnosis.
    assert not warned(with_ids, exact[:700], exact[::9], PEOPLE[:700])


def test_rounded_ids_of_the_target_warn_too():
    assert "y's ids seem rounded" in warned(with_ids, BIG * 1.0, BIG)["rounded_ids"]


def test_ids_that_only_match_by_chance_warn():
    said = warned(with_ids, 7 * PEOPLE["id"], 1_000 + 50 * PEOPLE["id"])
    assert "holds only 27 of y's ids" in said["table_matches_nobody"]
