"""Codes for "unknown", and other units, lie far apart. Heavy tails do not."""

import numpy as np
import pandas as pd
import pytest

from skincr import History, from_intervals, make_event_target
from skincr._reading.far_values import check_measurements

from .cohorts import as_dates, assert_same_target, checked, people, target, warned

PEOPLE, N = people(), 1500
YEAR = pd.Timedelta(days=360)
RNG = np.random.default_rng(1)
EGFR = RNG.normal(60, 13, N).round().clip(15)
CREATININE = RNG.lognormal(0.1, 0.35, N).round(2)


def spoiled(values, share, change):
    some = np.random.default_rng(2).random(len(values)) < share
    return np.where(some, change(values), values), some


@pytest.mark.parametrize(
    ("values", "share", "change"),
    [
        (EGFR, 0.2, lambda v: 0),
        (EGFR, 0.01, lambda v: -1),
        (EGFR, 0.1, lambda v: np.resize([-1, -8, -9], N)),
        (EGFR, 0.7, lambda v: 999),
        (EGFR, 0.002, lambda v: 99999),
        (EGFR % 5 + 1, 0.05, lambda v: 99),
        (EGFR % 2, 0.05, lambda v: -99),
        (CREATININE, 0.35, lambda v: (88.4 * v).round()),
        (CREATININE, 0.03, lambda v: (88.4 * v).round()),
        (RNG.normal(170, 9, N).round(), 0.2, lambda v: v / 100),
        (RNG.normal(37, 0.6, N).round(1), 0.3, lambda v: 1.8 * v + 32),
    ],
    ids=[
        *["0", "-1", "three codes", "mostly 999", "a few", "scale", "flag"],
        *["µmol/L", "a few in µmol/L", "metres", "Fahrenheit"],
    ],
)
def test_codes_and_other_units_are_counted(values, share, change):
    assert check_measurements("It", values) == []
    mixed, some = spoiled(values, share, change)
    (finding,) = check_measurements("It", mixed)
    assert f" in {some.sum():,} of 1,500 values" in finding.text


@pytest.mark.parametrize("n", [60, 500, 20_000])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.normal(size=n),
        lambda rng, n: rng.lognormal(0, 2, n),
        lambda rng, n: rng.standard_t(2, n),
        lambda rng, n: rng.lognormal(10, 0.8, n).round(-2) * (rng.random(n) < 0.7),
        lambda rng, n: rng.lognormal(6, 1.5, n) * (rng.random(n) < 0.1),
        lambda rng, n: rng.negative_binomial(0.3, 0.1, n),
        lambda rng, n: rng.poisson(0.1, n),
        lambda rng, n: rng.normal(80, 20, n).round().clip(5, 90),
        lambda rng, n: rng.lognormal(0, 1, n).round(1).clip(0.2, 10),
        lambda rng, n: rng.choice([0, 5, 10, 20, 40, 80], n),
        lambda rng, n: rng.normal(rng.choice([30, 65], n), 6),
    ],
    ids=[
        *["normal", "lognormal", "t", "income", "costs", "counts", "rare"],
        *["top-coded", "limits of detection", "doses", "two humps"],
    ],
)
def test_sound_columns_pass(draw, n):
    columns = [draw(np.random.default_rng(seed), n) for seed in range(20)]
    assert not any(check_measurements("It", 1.0 * column) for column in columns)


def test_a_code_in_x_is_named_unless_the_column_is_categorical():
    X = PEOPLE[["z"]].assign(bmi=spoiled(EGFR / 2, 0.1, lambda v: 999)[0])
    said = warned(checked, X, target(PEOPLE))["far_apart"]
    assert "'bmi' of X has 999" in said
    assert not warned(checked, X.astype({"bmi": "category"}), target(PEOPLE))
    assert not warned(checked, X.mask(X == 999), target(PEOPLE))


@pytest.mark.parametrize(
    ("true", "change", "mend"),
    [
        (EGFR, lambda v: 0, lambda v: v.mask(v == 0)),
        (EGFR, lambda v: 60 * v, lambda v: v.mask(v > 500, v / 60)),
    ],
    ids=["code", "unit"],
)
def test_following_the_advice_restores_a_threshold(true, change, mend):
    later = PEOPLE.assign(start=PEOPLE["start"] + 100, end=PEOPLE["end"] + 100)
    y, X = target(later, ids=PEOPLE["id"]), PEOPLE[["z"]]
    values, some = spoiled(true, 0.3, change)
    labs = pd.DataFrame({"id": range(N), "day": 90, "test": "egfr", "is": values})

    def read(table):
        return History(table, id="id", time="day", name="test", value="is")

    said = warned(checked, X, y, read(labs))["far_apart"]
    assert f"history's 'egfr' has {values[some][0]:g}" in said
    labs["is"] = mend(labs["is"])
    is_low = checked(X, y, read(labs)).covariates()["egfr"] < 45
    assert is_low.sum() == np.sum((true < 45) & labs["is"].notna()) > 100


def by_dates(table, **columns):
    dated = {k: as_dates(table[k], "%Y-%m-%d") for k in ("start", "end")}
    dated |= {"entry": as_dates(0 * table["end"], "%Y-%m-%d")} | columns
    options = {"baseline": dated.pop("entry"), "horizon": YEAR}
    return target(table.assign(**dated), **options)


@pytest.mark.parametrize("code", ["9999-12-31", "2099-12-31", "2030-01-01"])
def test_an_event_on_a_far_date_is_named_and_a_survivor_is_not(code):
    end = as_dates(PEOPLE["end"], "%Y-%m-%d")
    unknown = PEOPLE["died"] & (PEOPLE["died"].cumsum() <= 60)
    said = warned(by_dates, PEOPLE, end=end.mask(unknown, code))["far_apart"]
    assert f"end_time has '{code}' in 60 rows" in said
    still_followed = by_dates(PEOPLE, end=end.where(PEOPLE["died"], code))
    assert_same_target(still_followed, by_dates(PEOPLE))


def test_a_far_start_is_named_only_if_it_is_said_to_have_happened():
    treated = PEOPLE["start"].notna()
    never = PEOPLE.assign(start=PEOPLE["start"].fillna(9999))
    assert_same_target(target(never), target(PEOPLE))
    unknown = PEOPLE.assign(start=PEOPLE["start"].mask(treated.cumsum() < 9, 9999))
    said = warned(target, unknown, treated=treated)["far_apart"]
    assert "treatment_time has '9999" in said


def test_a_far_baseline_is_named_and_a_first_wave_is_not():
    days = pd.Series(RNG.integers(400, 800, N))
    times = [as_dates(days + PEOPLE[k]) for k in ("start", "end")]

    def read(baseline):
        return make_event_target(
            *times, PEOPLE["died"], baseline=baseline, horizon=YEAR
        )

    entry = as_dates(days)
    said = warned(read, entry.mask(PEOPLE["id"] < 20, pd.Timestamp("1900-01-01")))
    assert "baseline has '1900-01-01" in said["far_apart"]
    assert not warned(read, entry.mask(PEOPLE["id"] < 200, pd.Timestamp("2020-01-01")))


def test_a_far_record_and_a_far_row_of_a_long_table_are_named():
    day = pd.Series(RNG.integers(1, 200, N)).mask(PEOPLE["id"] < 30, -43_800)
    labs = pd.DataFrame({"id": range(N), "day": day, "lab": EGFR})
    y, history = target(PEOPLE, ids=PEOPLE["id"]), History(labs, id="id", time="day")
    assert (
        "time has '-43800' in 30 rows" in warned(checked, None, y, history)["far_apart"]
    )
    rows = PEOPLE.assign(begin=0, on=PEOPLE["z"] > 0)
    rows["end"] = rows["end"].mask(rows["died"] & (rows["id"] < 99), 99_999)
    names = {"id": "id", "start": "begin", "stop": "end", "treated": "on"}
    said = warned(
        from_intervals, rows, **names, covariates=[], event="died", horizon=360
    )
    assert "stop has '99999" in said["far_apart"]
