"""The target as users bring it."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from skincr import ReliabilityWarning, make_target

from ..helpers import assert_same_curve

TIME, OUTCOME = [1.5, None, 30.0, 4.0], [1, 0, 0, 1]
CLEAN = np.array(
    [(True, 1.5, 1, 10), (False, 10, 0, 10), (False, 10, 0, 10), (True, 4, 1, 10)],
    dtype=[("treated", bool), ("time", float), ("outcome", float), ("horizon", float)],
)
CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "objects": np.array,
    "float32": lambda v: np.array(v, dtype=np.float32),
    "column vector": lambda v: np.array(v, dtype=float)[:, None],
    "masked": lambda v: np.ma.masked_equal([-9 if x is None else x for x in v], -9),
    "pandas": lambda v: pd.Series(v, index=[9, 2, 7, 4]),
    "nullable": lambda v: pd.Series(v, dtype="Float64"),
    "arrow": lambda v: pd.Series(v, dtype="double[pyarrow]"),
    "categorical": lambda v: pd.Series(v, dtype="category"),
    "pandas frame": lambda v: pd.DataFrame({"a": v}),
    "polars": pl.Series,
    "polars frame": lambda v: pl.DataFrame({"a": v}),
    "text": lambda v: ["" if x is None else f" {x} " for x in v],
    "pandas text": lambda v: pd.Series(v).astype("string"),
    "polars text": lambda v: pl.Series(v).cast(pl.String),
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_containers_give_the_same_target(container):
    assert_array_equal(
        make_target(container(TIME), container(OUTCOME), horizon=10), CLEAN
    )


SPANS = [None if t is None else datetime.timedelta(days=t) for t in TIME]


@pytest.mark.parametrize(
    "time",
    [
        SPANS,
        pd.Series(SPANS),
        pd.Series(SPANS, dtype="duration[us][pyarrow]"),
        pl.Series(SPANS),
        np.array(SPANS, dtype="timedelta64[ns]"),
        np.array(SPANS, dtype="timedelta64[h]"),
        list(np.array(SPANS, dtype="timedelta64[ns]")),
    ],
    ids=lambda time: type(time).__name__,
)
def test_durations_are_days(time):
    for horizon in [
        datetime.timedelta(10),
        pd.Timedelta(hours=240),
        np.timedelta64(10, "D"),
        np.timedelta64(864_000 * 10**9, "ns"),
    ]:
        assert_array_equal(make_target(time, OUTCOME, horizon=horizon), CLEAN)
    with pytest.raises(TypeError, match="duration and the other a bare number"):
        make_target(time, OUTCOME, horizon=10)


def test_a_duration_horizon_needs_duration_times():
    with pytest.raises(TypeError, match="duration and the other a bare number"):
        make_target(TIME, OUTCOME, horizon=pd.Timedelta(days=10))


DATES = pd.Series(pd.date_range("2020-01-01", periods=4))


@pytest.mark.parametrize(
    "time",
    [
        DATES,
        DATES.to_numpy(),
        DATES.dt.tz_localize("UTC"),
        DATES.dt.date,
        DATES.astype(str),
        DATES.dt.strftime("%d/%m/%Y"),
        pl.Series(DATES.dt.date.tolist()),
    ],
)
def test_dates_ask_for_a_subtraction(time):
    with pytest.raises(ValueError, match="Subtract each subject's start date"):
        make_target(time, OUTCOME, horizon=10)


@pytest.mark.parametrize(
    "flags",
    [
        [True, False, False, True],
        [1.0, 0.0, 0.0, 1.0],
        [" Yes", "NO ", "false", "TRUE"],
        pd.array([True, False, False, True], dtype="boolean"),
        pd.Categorical(["yes", "no", "no", "yes"]),
        pl.Series(["yes", "no", "no", "yes"], dtype=pl.Categorical),
    ],
)
def test_flags_in_any_spelling(flags):
    assert_array_equal(make_target(TIME, flags, treated=flags, horizon=10), CLEAN)


def test_treated_alone_finds_the_horizon():
    assert_array_equal(make_target([1.5, 10, 10, 4], OUTCOME, treated=OUTCOME), CLEAN)


def test_treated_decides_at_the_horizon_and_later_treatment_does_not_count():
    y = make_target([10, 10, 11, np.inf], OUTCOME, treated=[1, 0, 1, 0], horizon=10)
    assert y["treated"].tolist() == [True, False, False, False]
    assert y["time"].tolist() == [10] * 4


@pytest.mark.parametrize("end", [np.float32(0.7), 0.7 - 1e-16])
def test_rounding_does_not_turn_the_end_of_follow_up_into_treatment(end):
    y = make_target(np.array([0.2, end], dtype=type(end)), [0, 1], horizon=0.7)
    assert y["treated"].tolist() == [True, False]


def test_clusters_become_codes():
    y = make_target(TIME, OUTCOME, horizon=10, clusters=["b", "a", "b ", 7])
    assert y["cluster"].tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"treated": [2, 1, 1, 2]}, "values 1, 2; 2 rows"),
        ({"treated": ["yes", "maybe", "no", "yes"]}, "'maybe' in 1 row"),
        ({"treated": [1, None, 0, 1]}, "treated is missing in 1 row"),
        ({"treatment_time": ["1,5", "2", "3", "4"]}, "'1,5' in 1 row"),
        ({"treatment_time": ["1_5", "2", "3", "4"]}, "'1_5' in 1 row"),
        ({"outcome": [1, "n/a", 0, "n/a"]}, "'n/a' in 2 rows"),
        ({"treatment_time": [1, -1, 3, 4]}, "negative in 1 row"),
        ({"treatment_time": [True, False] * 2}, "true/false values"),
        ({"treatment_time": np.arange(4).astype("m8[M]")}, "no fixed length"),
        ({"treatment_time": [SPANS[0], 1, 2, 3]}, "mixes durations"),
        ({"treated": [1, 1, 0, 1]}, "missing or infinite for treated"),
        ({"treated": [1, 0, 0, 0]}, "1 row .* That is dropout"),
        ({"outcome": [1, np.nan, np.inf, 0]}, "2 rows .* can bias the result"),
        ({"treatment_time": [1, None, 10, 4]}, "pass treated="),
        ({"horizon": None}, "needs horizon="),
        ({"horizon": None, "treated": OUTCOME}, "Pass horizon="),
        (
            {"horizon": None, "treatment_time": [1, 3, 3, 4], "treated": OUTCOME},
            "later",
        ),
        ({"horizon": 0}, "positive and finite"),
        ({"horizon": np.nan}, "positive and finite"),
        ({"horizon": [10] * 4}, "one value"),
        ({"outcome": [1, 0]}, "different lengths"),
        ({"outcome": np.ones((4, 2))}, "outcome must be one column"),
        ({"outcome": "detected"}, "outcome must be one column"),
        ({"clusters": ["a", None, " ", "b"]}, "clusters is missing in 2 rows"),
        (
            {"treatment_time": pd.Series(TIME), "outcome": pd.Series(OUTCOME)[::-1]},
            "different pandas indexes",
        ),
    ],
)
def test_unclear_columns_are_errors(changes, message):
    arguments = {"treatment_time": TIME, "outcome": OUTCOME, "horizon": 10} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        make_target(**arguments)


def test_the_users_columns_are_not_changed():
    time = np.array([0.7 - 1e-16, 5.0, 0.1])
    make_target(time, time, horizon=0.7)
    assert time.tolist() == [0.7 - 1e-16, 5.0, 0.1]


def test_a_frame_is_accepted_as_y(make_estimator, cohort):
    X, y = cohort
    expected, frame = make_estimator().fit(X, y), pd.DataFrame(y)
    for given in (frame, frame.drop(columns="horizon"), pl.from_pandas(frame)):
        assert_same_curve(make_estimator().fit(X, given), expected)


def test_other_kinds_of_y_show_the_call_to_make(make_estimator, cohort):
    X, y = cohort
    for given in (y["outcome"], y[["treated", "time"]], pd.Series(y["time"]), None):
        with pytest.raises(ValueError, match=r"make_target\(treatment_time, outcome"):
            make_estimator().fit(X, given)


def test_an_edited_target_is_checked_again(make_estimator, cohort):
    X, y = cohort
    with pytest.raises(ValueError, match="Rename it to 'cluster'"):
        make_estimator().fit(X, pd.DataFrame(y).assign(clusters=1))
    y["outcome"][3] = np.nan
    with pytest.raises(ValueError, match="outcome is missing"):
        make_estimator().fit(X, y)
    y["horizon"][3] = 7
    with pytest.raises(ValueError, match="several horizons"):
        make_estimator().fit(X, y)


def test_rows_of_x_and_y_must_agree(make_estimator, cohort):
    X, y = cohort
    with pytest.raises(ValueError, match="299 rows and y has 300"):
        make_estimator().fit(X[1:], y)
    with pytest.raises(ValueError, match="different pandas indexes"):
        make_estimator().fit(X[::-1], pd.DataFrame(y))
    index = np.arange(300)[::-1] * 3
    shared = make_estimator().fit(X.set_axis(index), pd.DataFrame(y, index=index))
    assert_same_curve(shared, make_estimator().fit(X, y))


def test_treatment_at_time_zero_works_and_a_crowd_there_warns(make_estimator, cohort):
    X, y = cohort
    starters = np.flatnonzero(y["treated"])
    y["time"][starters[:3]] = 0
    assert np.isfinite(make_estimator().fit(X, y).effect_curve_.estimate).all()
    y["time"][starters[:40]] = 0
    with pytest.warns(
        ReliabilityWarning, match="40 subjects start treatment at time 0"
    ):
        make_estimator().fit(X, y)


def test_nobody_treated_is_an_error(make_estimator):
    with pytest.raises(ValueError, match="Nobody is treated"):
        make_estimator().fit(None, make_target([5] * 20, range(20), horizon=5))


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_everybody_treated_works_with_a_warning(make_estimator, cohort):
    X, y = (part[cohort[1]["treated"]] for part in cohort)
    with pytest.warns(ReliabilityWarning, match="Everybody is treated.*extrapolates"):
        model = make_estimator().fit(X, y)
    assert np.isfinite(model.uniform_band().upper).all()


@pytest.mark.parametrize("n_times", [1, 3, 50, 10**9])
@pytest.mark.parametrize("unit", [31_557_600, 0.01])
def test_the_unit_of_time_changes_nothing(make_estimator, cohort, n_times, unit):
    X, y = cohort
    time = np.ceil(y["time"] / 2 * n_times) / n_times
    original, rescaled = (
        make_estimator().fit(X, make_target(t, y["outcome"], treated=y["treated"]))
        for t in (time, time * unit)
    )
    assert_same_curve(rescaled, original)


def test_a_constant_outcome_has_no_nan(make_estimator, cohort):
    X, y = cohort
    y["outcome"] = 0.1
    model = make_estimator().fit(X, y)
    assert np.isfinite(model.uniform_band().to_frame()).all(axis=None)
    if hasattr(model, "outcome_model"):
        assert_array_equal(model.effect_curve_.to_frame(), [[0.1, 0, 0.1, 0.1]] * 2)
        assert model.effect_curve_.no_effect_test().pvalue == 1
