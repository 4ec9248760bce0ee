"""Columns that mean something else than they seem to."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from skincr import History, ReliabilityWarning, make_event_target, make_target
from skincr.datasets import make_cohort, make_follow_up, make_register

from ..helpers import LINEAR, assert_same_curve, fit, messages, read_cohort

SAS_ZERO = 16.0**-65
X, Y = make_cohort(300, as_frame=True, random_state=0)
WAIT = pd.Series(np.random.default_rng(0).exponential(2, 300))


@pytest.mark.parametrize(
    "flags",
    [
        [b"Yes", b"No "],
        ["Y", "n"],
        ["T", "F"],
        [1, SAS_ZERO],
        pa.array([b"y", b"n"]),
        pd.Categorical([b"T", b"F"]),
    ],
    ids=str,
)
def test_flags_come_in_many_spellings(flags):
    y = make_target([1, 5], flags, treated=flags, horizon=5)
    assert y[["treated", "outcome"]].tolist() == [(True, 1), (False, 0)]


def test_bytes_are_read_as_the_same_text():
    assert make_target([b"1.5", b" "], [b"27.1", b"3"], horizon=5)[
        ["time", "outcome"]
    ].tolist() == [(1.5, 27.1), (5, 3)]
    with pytest.raises(ValueError, match="different numbers as text"):
        fit((20 * X).round().map(lambda v: str(v / 10).encode()), Y)


def test_a_history_reads_columns_as_a_target_does():
    y = make_event_target([1, None], [9, 9], [0, 0], horizon=8, ids=[b"a", b"b"])
    visits = pd.DataFrame({"id": ["a", "b"], "t": [SAS_ZERO, 2], "sick": [b"N", b"Y"]})
    cohort = read_cohort(
        pd.DataFrame({"sick": [SAS_ZERO, 0]}),
        y,
        None,
        History(visits, id="id", time="t"),
    )
    assert_array_equal(cohort.covariates()["sick"], [0, 0, 1])


@pytest.mark.parametrize(
    "wrap",
    [lambda a: a, lambda a: pa.chunked_array([a]), pd.arrays.ArrowExtensionArray],
)
def test_nulls_in_an_arrow_dictionary_are_missing(wrap):
    with pytest.raises(ValueError, match=r"outcome is missing.*position 1"):
        make_target(
            [1, 2, 3],
            wrap(pa.array(["no", None, "yes"]).dictionary_encode()),
            horizon=5,
        )


def test_nulls_in_a_dictionary_covariate_are_a_level_of_their_own():
    words = np.where(X["x0"] > 1.5, None, np.where(X["x0"] > 0.7, "a", "b"))
    table = pa.table({"w": pa.array(words).dictionary_encode()})
    assert_same_curve(fit(table, Y, cv=2), fit(pd.DataFrame({"w": words}), Y, cv=2))


@pytest.mark.parametrize(
    "convert",
    [
        lambda codes: pd.DataFrame({"c": pd.Categorical(2**60 + codes)}),
        lambda codes: pa.table({"c": pa.array(codes).dictionary_encode()}),
        lambda codes: pd.DataFrame(
            {"c": pd.arrays.ArrowExtensionArray(pa.array(codes).dictionary_encode())}
        ),
    ],
    ids=["huge", "Arrow", "Arrow in pandas"],
)
def test_integer_categories_are_levels(convert):
    codes = (3 * X["x0"].to_numpy()).astype(int) * 5 % 6
    assert_same_curve(
        fit(convert(codes), Y, cv=2),
        fit(pd.DataFrame({"c": pd.Categorical(codes)}), Y, cv=2),
    )


def test_a_categorical_column_of_durations_needs_a_duration_as_horizon():
    wait = pd.Series(pd.to_timedelta([1, 9, None], unit="D")).astype("category")
    assert make_target(wait, [1, 2, 3], horizon=pd.Timedelta(days=5))[
        "time"
    ].tolist() == [1, 5, 5]
    with pytest.raises(TypeError, match="bare number"):
        make_target(wait, [1, 2, 3], horizon=5)


def test_a_polars_column_may_be_named_like_a_pattern():
    assert_same_curve(
        fit(pl.DataFrame({"^a$": X["x0"].to_numpy()}), Y, cv=2), fit(X, Y, cv=2)
    )


@pytest.mark.parametrize(
    ("short", "horizon"),
    [
        (pd.Timedelta(days=182) - pd.Timedelta(hours=1), pd.Timedelta(days=182)),
        (182 - 1 / 24, 182),
        (1 - 4e-6, 1),
        (np.float32(63.3 + 2) - np.float32(63.3) - np.float32(4e-6), 2),
    ],
)
def test_follow_up_that_is_short_by_rounding_reaches_the_horizon(short, horizon):
    times = pd.Series([short / 2, short])
    for y in (
        make_target(times, [1, 2], horizon=horizon),
        make_target(times, [1, 2], treated=[1, 0], horizon=horizon),
        make_event_target(
            times.where([True, False]), [short, short], [0, 0], horizon=horizon
        ),
    ):
        assert y["treated"].tolist() == [True, False]
        assert not np.isnan(y["outcome"]).any()


def test_start_years_with_zero_for_never_warn_and_with_a_baseline_are_an_error():
    years = np.tile([0, 2004, 2005, 2006, 2009], 60)
    assert "stands for 'never'" in messages(
        X, make_target(years, Y["outcome"], horizon=2008), *LINEAR
    )
    with pytest.raises(ValueError, match="means 'never'"):
        make_target(years, Y["outcome"], baseline=2003, horizon=5)


def test_the_treated_flag_among_the_covariates_warns_and_eligibility_does_not():
    ever = WAIT < 4
    y = make_target(WAIT, Y["outcome"], treated=ever, horizon=2)
    for rows in (slice(None), slice(200)):
        assert "passed as treated=" in messages(
            X.assign(ever=ever)[rows], y[rows], cv=2
        )
    eligible = make_target(WAIT.where(ever), Y["outcome"], horizon=4)
    assert not messages(X.assign(eligible=ever | (X["x0"] > 1)), eligible, cv=2)


def test_the_event_flag_among_the_covariates_warns():
    df = make_register(400, random_state=0)
    y = make_event_target(
        df.operated,
        df.last_seen,
        df.died,
        baseline=df.listed,
        horizon=pd.Timedelta(days=730),
    )
    assert "passed as event=" in messages(df[["age", "died"]], y, cv=2)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (
            {"n": np.random.default_rng(0).permutation(300)},
            "'n' of X looks like a row number",
        ),
        (
            {"patient_id": np.random.default_rng(0).choice(10**6, 300, False)},
            "'patient_id' of X looks like",
        ),
        ({"side": ["west", "West", "east"] * 100}, "differ only in letter case"),
        ({"lab": np.nan}, "'lab' of X is empty"),
        ({"income": np.random.default_rng(0).choice(10**6, 300, False)}, None),
    ],
)
def test_row_numbers_and_empty_columns_warn(column, expected):
    text = messages(X.assign(**column), Y, cv=2)
    assert expected in text if expected else not text


def test_a_horizon_in_months_for_times_in_days_warns():
    y = make_target(WAIT * 150, Y["outcome"], horizon=12)
    assert y["treated"].sum() >= 10
    assert "share a unit" in messages(X, y, cv=2)


def test_infinity_is_named_by_its_column_and_the_users_own_row():
    X, y = make_cohort(1000, as_frame=True, random_state=0)
    X.loc[700, "x0"] = np.inf
    with pytest.raises(
        ValueError, match=r"^The column 'x0' of X is infinite in 1 row \(position 700\)"
    ):
        fit(X, y)
    with pytest.raises(ValueError, match=r"\(labelled 'p700'\)"):
        fit(X.rename(index="p{}".format), y)


@pytest.mark.parametrize("total", [np.nan, "Total"])
def test_a_row_at_the_foot_of_a_sheet_is_called_blank(total):
    sheet = pd.DataFrame({"wait": WAIT, "score": Y["outcome"], "seen": "yes"})
    sheet = pd.concat([sheet, pd.DataFrame({"wait": [total]})], ignore_index=True)
    with pytest.raises(
        ValueError, match=r"blank in most columns in 1 row \(position 300\)"
    ):
        make_target(sheet["wait"], sheet["score"], treated=sheet["seen"], horizon=2)


def test_a_totals_row_that_passes_for_a_subject_warns():
    y = make_target([*WAIT, None], [*Y["outcome"], Y["outcome"].sum()], horizon=2)
    assert "The last row has the sum" in messages(np.append(X, 1)[:, None], y, *LINEAR)


def test_errors_use_the_users_column_names_row_labels_and_unit():
    df = make_register(50, random_state=0).set_index("id")
    df.loc["P00007", "last_seen"] = pd.NaT
    with pytest.raises(
        ValueError, match=r"1 row \(id 'P00007'\) of the column 'last_seen'"
    ):
        make_event_target(
            df.operated,
            df.last_seen,
            df.died,
            baseline=df.listed,
            horizon=pd.Timedelta(days=9),
        )
    y = make_target(
        pd.to_timedelta(WAIT + 9, unit="D"), Y["outcome"], horizon=pd.Timedelta(days=2)
    )
    with pytest.raises(ValueError, match=r"horizon \(2 days\)"):
        fit(X, y)


def test_messages_point_at_the_users_own_line(fitted):
    pipeline = make_pipeline(type(fitted)(theta=500, cv=2))
    with pytest.warns(ReliabilityWarning) as caught:
        pipeline.fit(*make_follow_up(200, random_state=0)[:2])
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.raises(ValueError, match=r"KeyError.*at line \d+ of test_columns.py"):
        fitted.evaluate(lambda t, X: X["age"])
