"""Tables as people keep them give what tidy ones do."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor

from skincr import History, from_intervals, make_target
from skincr._columns.series import as_series
from skincr._columns.tables import column_at

from ..helpers import LINEAR, assert_same_curve, fit, read_cohort
from .cohorts import assert_same_target, checked, people, target, warned

PEOPLE = people(300).eval("start = start + 100").eval("end = end + 100")
Y = target(PEOPLE, ids=PEOPLE["id"])
LABS = pd.DataFrame(
    {"id": range(300), "day": 90, "code": "sodium", "is": 140 + PEOPLE["z"]}
)
FOUND = pd.DataFrame({"id": range(0, 300, 3), "day": 95, "code": "heart failure"})
KEYS = {"id": "id", "time": "day", "name": "code"}


def seen(X, history):
    return read_cohort(X, Y, None, history).covariates()


@pytest.mark.parametrize("blank", [np.nan, None, " "])
@pytest.mark.parametrize(
    "X",
    [PEOPLE[["age"]], pd.DataFrame({"heart failure": PEOPLE["id"] % 3 == 1})],
    ids=["new", "in X"],
)
def test_a_name_without_values_is_a_flag(X, blank):
    apart = History.combine(History(LABS, **KEYS, value="is"), History(FOUND, **KEYS))
    table = pd.concat([LABS, FOUND.assign(**{"is": blank})])
    together = seen(X, History(table, **KEYS, value="is"))
    pd.testing.assert_frame_equal(together, seen(X, apart))
    assert together["heart failure"].sum() >= 100


def test_blank_results_of_a_quantity_stay_blank():
    ordered = History(pd.concat([LABS, FOUND]), **KEYS, value="is")
    X = pd.DataFrame({"heart failure": PEOPLE["age"]})
    assert set(seen(X, ordered)["heart failure"]) == set(PEOPLE["age"])
    elsewhere = History(FOUND.assign(day=92, **{"is": 7}), **KEYS, value="is")
    assert set(
        seen(None, History.combine(ordered, elsewhere))["heart failure"].dropna()
    ) == {7}
    wide = History(LABS[["id", "day", "is"]].assign(note=""), id="id", time="day")
    assert seen(None, wide)["note"].isna().all()


@pytest.mark.parametrize(
    ("code", "spoil", "mend"),
    [
        (
            "mostly_without_values",
            lambda t: t.assign(**{"is": [1.0] + [np.nan] * 99}),
            lambda t: t.assign(**{"is": np.nan}),
        ),
        ("undated_codes", lambda t: t.assign(day=np.nan), lambda t: t.assign(day=0)),
    ],
)
def test_a_code_that_would_be_lost_warns_and_the_advice_keeps_it(code, spoil, mend):
    def read(rows):
        return checked(None, Y, History(pd.concat([LABS, rows]), **KEYS, value="is"))

    assert "'heart failure'" in warned(read, spoil(FOUND))[code]
    cohort = read(mend(spoil(FOUND)))
    flags = cohort.covariates(cohort.visits.bounds[1:] - 1)["heart failure"]
    assert_array_equal(flags, PEOPLE["id"] % 3 == 0)


def later_values(X, later):
    y = make_target([0.5, None, 0.7], [1, 0, 2], horizon=1, ids=[0, 1, 2])
    visits = pd.DataFrame({"id": [0, 1, 2], "t": 0.2, "m": later})
    cohort = read_cohort(X, y, None, History(visits, id="id", time="t"))
    return as_series(column_at(cohort.covariates(), 0), "m").tolist()[1::2]


FIRST = [0, 1, 1]
NARROW = {
    **{
        f"pandas {kind}": pd.DataFrame({"m": FIRST}).astype(kind)
        for kind in ["uint8", "Int8", "bool", "float16", "Float32", "int8[pyarrow]"]
    },
    "pandas decimals": pd.DataFrame({"m": map(Decimal, FIRST)}),
    **{
        f"polars {kind}": pl.DataFrame({"m": FIRST}).cast(kind)
        for kind in [
            pl.UInt8,
            pl.Boolean,
            pl.Float32,
            pl.Decimal(3, 0),
            pl.Decimal(9, 1),
        ]
    },
    **{
        f"Arrow {kind}": pa.table({"m": pa.array(FIRST).cast(kind)})
        for kind in [pa.uint8(), pa.float16(), pa.float32(), pa.decimal128(20, 0)]
    },
}


@pytest.mark.parametrize("X", NARROW.values(), ids=NARROW)
def test_a_column_of_x_widens_to_hold_the_history(X):
    for later in [0.25, 1.5, 2.75], [300, -5, 70_000], [1e8 + 1, 1e8 + 2, 1e40]:
        assert list(map(float, later_values(X, later))) == later


def test_a_column_that_holds_the_history_keeps_its_type():
    X = NARROW[f"polars {pl.Decimal(9, 1)}"]
    assert later_values(X, [0.5, 2, 3]) == list(map(Decimal, ["0.5", "2", "3"]))
    assert isinstance(later_values(X, [0.5, 2, 3])[0], Decimal)


HOURS = pd.Series(pd.to_timedelta([8, 1, 2], unit="h"), name="m")


@pytest.mark.parametrize(
    "X",
    [
        *(HOURS.dt.as_unit(unit).to_frame() for unit in ("s", "us", "ns")),
        HOURS.astype(object).to_frame(),
        HOURS.astype("duration[s][pyarrow]").to_frame(),
        pa.table({"m": HOURS.dt.as_unit("s")}),
        pl.from_pandas(HOURS.dt.as_unit("ms").to_frame()),
        None,
    ],
    ids=["s", "us", "ns", "objects", "in Arrow", "Arrow", "polars", "not in X"],
)
def test_durations_are_the_users_own(X):
    for texts in ["8h", "7h", "400 days 1s"], ["1500ms", "7us", "8h"]:
        later = list(pd.to_timedelta(texts))
        assert later_values(X, later) == later


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_text_of_the_history_is_categorical_beside_any_frame(convert):
    smoke = np.where(PEOPLE["z"] > 0, "yes", "no")
    history = History(LABS[["id", "day"]].assign(smoke=smoke), id="id", time="day")
    X, trees = PEOPLE[["age"]], HistGradientBoostingRegressor(max_iter=3)
    column = as_series(column_at(seen(convert(X), history), 1), "smoke")
    assert set(column.dtype.categories) == {"no", "yes"}
    cohort = read_cohort(convert(X), Y, None, history)
    unmeasured = as_series(column_at(cohort.complete(convert(X)), 1), "smoke")
    assert set(unmeasured.dtype.categories) == {"no", "yes"}
    other = History(LABS[["id", "day"]].assign(smoke="once"), id="id", time="day")
    later = read_cohort(convert(X), Y, None, other, like=cohort).covariates()
    assert "once" in as_series(column_at(later, 1), "smoke").tolist()
    if convert is pl.from_pandas:
        ours, theirs = (
            fit(table, Y, trees, LINEAR[1], history=history, cv=2)
            for table in (convert(X), X)
        )
        assert_same_curve(ours, theirs)


def panel(n=200):
    """Give twelve periods of people who start, die and drop out."""
    rng = np.random.default_rng(0)
    death, start, lost = rng.geometric([[0.06], [0.1], [0.05]], (3, n)) - 1
    who, k = np.repeat(np.arange(n), 12), np.tile(np.arange(12), n)
    flags = {"on": k >= start[who], "died": k == death[who]}
    rows = pd.DataFrame(
        {"id": who, "k": k, "sex": who % 2, "lab": rng.normal(size=12 * n)}
    )
    return rows.assign(**flags), (k <= death[who]) & (k <= lost[who])


EVERY_PERIOD, FOLLOWED = panel()
PANEL = EVERY_PERIOD[FOLLOWED]


def read(rows, **options):
    names = {"id": "id", "start": "k", "treated": "on", "event": "died", "horizon": 12}
    return from_intervals(rows, covariates=["sex", "lab"], **names | options)[1]


@pytest.mark.parametrize(
    ("frequency", "step"), [("3M", "3MS"), ("6M", "6MS"), ("2W", "14D"), ("28D", "28D")]
)
@pytest.mark.parametrize("has_stop", [False, True])
def test_a_horizon_counts_periods_of_several_units(frequency, step, has_stop):
    periods = pd.date_range("2020-01-01", periods=20, freq=step).to_period(frequency)
    offset = PANEL["id"] % 5
    dated = PANEL.assign(
        k=periods[PANEL["k"] + offset], stop=periods[PANEL["k"] + offset + 1]
    )
    assert_same_target(read(dated, stop="stop" if has_stop else None), read(PANEL))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "15/%m/%Y", "%Y%m%d"])
@pytest.mark.parametrize("months", [3, 6, 24])
def test_the_advice_on_rows_that_are_months_apart_runs_on_text(form, months):
    dates = pd.date_range("2020-01-01", periods=12, freq=f"{months}MS")
    dated = PANEL.assign(k=dates.strftime(form)[PANEL["k"]])
    with pytest.raises(ValueError, match=f"{months} months apart") as error:
        read(dated)
    code = re.search(r"pd\.to_datetime.*to_period\('\w+'\)", str(error.value))[0]
    periods = eval(code, {"pd": pd, "column": dated["k"]})
    assert_same_target(read(dated.assign(k=periods)), read(PANEL))


@pytest.mark.parametrize("blanked", [["sex", "lab"], ["lab"]], ids=["all", "but sex"])
@pytest.mark.parametrize("ending", [{}, {"event": None, "outcome": "died"}], ids=str)
@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_blank_rows_after_dropout_are_dropout(blanked, ending, convert):
    padded = EVERY_PERIOD.astype({"on": float, "died": float, "sex": float})
    padded.loc[~FOLLOWED, ["on", "died", *blanked]] = np.nan
    y = read(convert(padded.sample(frac=1, random_state=0).sort_values("id")), **ending)
    assert_same_target(y, read(PANEL, **ending))
    assert np.isnan(y["outcome"]).mean() > 0.2


def test_padding_that_a_comparison_has_filled_is_told_to_go():
    padded = EVERY_PERIOD.astype({"on": float, "died": float})
    padded.loc[~FOLLOWED, ["on", "died", "lab"]] = np.nan
    with pytest.raises(ValueError, match=r"Drop such rows if .* no longer, followed"):
        read(padded, event=padded["died"] == 1)
    kept = padded.dropna(subset="on")
    assert_same_target(read(kept, event=kept["died"] == 1), read(PANEL))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y"])
def test_the_advice_on_inclusive_ends_runs_on_text(form):
    begin = pd.Timestamp("2021-01-04") + pd.to_timedelta(28 * PANEL["k"], unit="D")
    last = (begin + pd.Timedelta(days=27)).dt.strftime(form)
    options = {"stop": "stop", "horizon": pd.Timedelta(days=12 * 28)}
    with pytest.raises(ValueError, match="add a day") as error:
        read(PANEL.assign(k=begin, stop=last), **options)
    code = re.search(r"pd\.to_datetime.*days=1\)", str(error.value))[0]
    stop = eval(code, {"pd": pd, "column": last})
    y = read(PANEL.assign(k=begin, stop=stop), **options)
    assert_array_equal(y["end_time"], 28 * read(PANEL)["end_time"])
