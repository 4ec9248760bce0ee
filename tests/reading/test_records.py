"""Histories from a health system's tables: results, diagnoses and dates of events."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from skincr import History, ReliabilityWarning, from_intervals, make_event_target

from ..helpers import messages, read_cohort

NAN = np.nan
CONTAINERS = [pd.DataFrame, pl.from_pandas, pa.table]
Y = make_event_target([4, None], [9, 6], [0, 1], horizon=8, ids=["a", "b"])
X = pd.DataFrame({"age": [50, 60], "hb": [NAN, 12.0]})
KEYS = {"id": "id", "time": "day"}


def table(rows, *more):
    return pd.DataFrame(rows, columns=["id", "day", *more])


def labs(rows, convert=pd.DataFrame):
    frame = convert(table(rows, "test", "result"))
    return History(frame, **KEYS, name="test", value="result")


def cells(history, X=X, y=Y):
    """Give a row per state: its time, and then the covariates."""
    cohort = read_cohort(X, y, None, history)
    seen = cohort.covariates()
    seen = seen if isinstance(seen, pd.DataFrame) else seen.to_pandas()
    seen = seen.astype(object).where(seen.notna(), None)
    seen.insert(0, "since", np.maximum(cohort.visits.since, 0))
    return seen.to_numpy().tolist()


@pytest.mark.parametrize("convert_x", CONTAINERS)
@pytest.mark.parametrize("convert", CONTAINERS)
def test_results_diagnoses_and_events_make_one_history(convert, convert_x):
    results = [
        ["a", -9, "hb", "7"],
        ["a", -1, "hb", "8.5"],
        ["a", -0.5, "hb", None],
        ["b", -1, "hb", "99"],  # X knows better
        ["a", 2, "urine", "trace"],
        ["a", 2, "crp", "30"],
        ["b", 7, "crp", "1"],  # after the death
    ]
    found = table([["b", -300, "copd"], ["a", 3, "copd"], ["a", 5, "copd"]], "code")
    people = pd.DataFrame({"id": ["a", "b"], "relapse_day": [None, 1]})
    history = History.combine(
        labs(results, convert),
        History(convert(found), **KEYS, name="code"),
        History.from_events(convert(people), id="id", columns={"rel": "relapse_day"}),
    )
    assert cells(pickle.loads(pickle.dumps(history)), convert_x(X)) == [
        # since, age, hb, copd, crp, rel, urine
        [0, 50, 8.5, 0, None, 0, None],
        [2, 50, 8.5, 0, 30, 0, "trace"],
        [3, 50, 8.5, 1, 30, 0, "trace"],
        [5, 50, 8.5, 1, 30, 0, "trace"],
        [0, 60, 12, 1, None, 0, None],
        [1, 60, 12, 1, None, 1, None],
    ]
    cohort = read_cohort(convert_x(X), Y, None, history)
    assert (cohort.row_counts.used, cohort.row_counts.ignored) == (7, 4)
    assert list(nw_columns(cohort.given_X)) == ["age", "hb"]
    new = cohort.complete(convert_x(X))
    assert nw_columns(new) == nw_columns(cohort.X)
    assert list(np.asarray(new["copd"])) == [0, 0]
    assert pd.isna(np.asarray(new["crp"])).all()


def nw_columns(frame):
    return list(getattr(frame, "column_names", None) or frame.columns)


def test_a_history_needs_no_x():
    assert cells(labs([["a", 1, "hb", 9]]), None) == [[0, None], [1, 9], [0, None]]


def test_new_subjects_get_the_covariates_of_the_fitted_ones():
    fitted = read_cohort(X, Y, None, labs([["a", 1, "crp", 9], ["a", 1, "k", 4]]))
    other = labs([["b", 1, "k", 5], ["b", 1, "na", 140]])
    with pytest.warns(ReliabilityWarning, match="'na', which the estimator did not"):
        seen = read_cohort(X, Y, None, other, like=fitted).covariates()
    assert list(seen.columns) == ["age", "hb", "crp", "k"]
    assert_array_equal(seen["k"], [NAN, NAN, 5])


def test_the_history_is_a_copy():
    frame = table([["a", 1, "hb", 9.0]], "test", "result")
    wide = table([["a", 1, 9.0]], "hb")
    histories = (
        History(frame, **KEYS, name="test", value="result"),
        History(wide, **KEYS),
    )
    frame.loc[0, ["day", "result"]] = wide.loc[0, ["day", "hb"]] = 2
    assert [cells(history)[1] for history in histories] == [[1, 50, 9]] * 2


@st.composite
def records(draw):
    """Draw results of four people, each of which differs from the one before."""
    key = st.tuples(st.integers(0, 3), st.integers(-2, 11), st.sampled_from("uvw"))
    keys = draw(st.sets(key, min_size=3, max_size=25)) | {(0, 1, n) for n in "uvw"}
    rows = [[*key, float(value)] for value, key in enumerate(sorted(keys))]
    return table(draw(st.permutations(rows)), "test", "result")


PEOPLE = pd.DataFrame({"id": range(4), "start": [3, 7, NAN, 0], "end": [12, 9, 5, 12]})
PEOPLE_Y = make_event_target(
    PEOPLE["start"], PEOPLE["end"], [0, 1, 0, 0], horizon=10, ids=PEOPLE["id"]
)


def described(X, y, history):
    cohort = read_cohort(X, y, None, history)
    states = np.arange(len(cohort.visits.since))
    seen = cohort.covariates(states, cohort.layout_of_past())
    who = cohort.visits.subject
    return seen.assign(
        since=cohort.visits.since,
        repeats=cohort.visits.repeats,
        **{name: getattr(cohort, name)[who] for name in ("time", "end", "outcome")},
    )


def widen(long):
    return long.pivot(
        index=["id", "day"], columns="test", values="result"
    ).reset_index()


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@settings(max_examples=15)
@given(records(), st.integers(0, 2))
def test_every_layout_of_the_same_records_gives_the_same_cohort(long, seed):
    X = pd.DataFrame({"v": [NAN] * 4})
    wide = widen(long).sample(frac=1, random_state=seed)
    halves = [long[k::2] for k in (0, 1)]
    histories = [
        labs(long),
        History(wide[["w", "day", "u", "id", "v"]], **KEYS),
        History.combine(*map(labs, halves)),
        History.combine(History(widen(halves[1]), **KEYS), labs(halves[0], pa.table)),
    ]
    first, *others = (described(X, PEOPLE_Y, history) for history in histories)
    for other in others:
        assert_frame_equal(other, first)
    # The same by a lookup, which can only look back.
    who = np.cumsum(first["since"] == -np.inf) - 1
    for name in "uvw":
        own = long[long["test"] == name].sort_values("day")
        known = [
            own["result"][(own["id"] == i) & (own["day"] <= max(time, 0))]
            for i, time in zip(who, first["since"], strict=True)
        ]
        assert_array_equal(first[name], [[NAN, *values][-1] for values in known])


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@settings(max_examples=20)
@given(records(), st.integers(0, 2))
def test_intervals_give_that_cohort_too(long, seed):
    ends = np.minimum(PEOPLE["end"], 10).to_numpy()
    long = long[(long["day"] >= 0) & (long["day"] < ends[long["id"]])]
    cuts = pd.concat([PEOPLE.assign(day=0), PEOPLE.assign(day=PEOPLE["start"])])
    cuts = cuts[["id", "day"]].dropna().astype(int).drop_duplicates()
    rows = widen(long).merge(cuts, how="outer").merge(PEOPLE).sort_values(["id", "day"])
    rows[list("uvw")] = rows.groupby("id")[list("uvw")].ffill()
    rows["stop"] = rows.groupby("id")["day"].shift(-1).fillna(rows["end"])
    rows = rows.sample(frac=1, random_state=seed).sort_values("id", kind="stable")
    from_rows = from_intervals(
        rows,
        id="id",
        start="day",
        stop="stop",
        treated=rows["day"] >= rows["start"],
        event=(rows["id"] == 1) & (rows["stop"] == 9),
        covariates=list("uvw"),
        horizon=10,
    )
    assert_frame_equal(described(*from_rows), described(None, PEOPLE_Y, labs(long)))


def test_results_that_clash_before_baseline_fill_nothing():
    with pytest.warns(ReliabilityWarning, match=r"two different.*'a' at time -1"):
        assert cells(labs([["a", -1, "hb", 8], ["a", -1, "hb", 9]]))[0] == [0, 50, None]


@pytest.mark.parametrize("never", [0, -99])
def test_a_code_for_never_among_the_times_of_an_event_warns(never):
    people = pd.DataFrame({"id": range(10), "ill": [30, never] * 5})
    with pytest.warns(ReliabilityWarning, match=f"never blank, and is {never} in 5"):
        History.from_events(people, id="id", columns=["ill"])
    History.from_events(people.replace({"ill": {never: NAN}}), id="id", columns=["ill"])


@pytest.mark.parametrize("day", [0, -5])
def test_a_flag_that_is_on_at_baseline_must_be_on_in_x(day):
    people = pd.DataFrame({"id": ["a", "b"], "ill": [2, day]})
    history = History.from_events(people, id="id", columns="ill")
    with pytest.raises(ValueError, match=r"'b' has 0 and 1.*leave X blank") as error:
        cells(history, pd.DataFrame({"ill": [False, False]}))
    assert "scaler" not in str(error.value)
    assert cells(history, pd.DataFrame({"ill": [0, NAN]})) == [[0, 0], [2, 1], [0, 1]]


@pytest.mark.parametrize(
    ("own", "theirs", "warns"),
    [
        ("hb", "Hb", True),
        ("blood_pressure", "blood pressure", True),
        ("haemoglobin", "hemoglobin", True),
        ("sbp", "dbp", False),
        ("hdl_cholesterol", "ldl_cholesterol", False),
        ("diagnosis_1", "diagnosis_2", False),
    ],
)
def test_a_name_that_nearly_equals_one_of_x_warns(own, theirs, warns):
    X = pd.DataFrame({own: [1, 2]})
    text = messages(labs([["a", 1, theirs, 9]]), X, using=cells)
    assert (f"{theirs!r} nearly equals X's column {own!r}" in text) == warns


@pytest.mark.parametrize("other", ["CRP", "crp.", "ｃｒｐ"])
def test_two_spellings_of_a_test_warn(other):
    with pytest.warns(ReliabilityWarning, match="nearly equals its"):
        cells(labs([["a", 1, "crp", 9], ["a", 2, other, 9]]))


def test_an_infinite_result_is_shown_with_its_row():
    with pytest.warns(ReliabilityWarning, match=r"infinite in 1 row \(position 1"):
        cells(labs([["a", 1, "hb", 9], ["a", 2, "hb", np.inf]]))


def test_ids_that_lost_their_zeros_warn_and_are_counted():
    y = make_event_target([4, None], [9, 6], [0, 1], horizon=8, ids=["0123", "4567"])
    visits = table([[123, 1, 9], [4567, 1, 9]], "hb")
    with pytest.raises(TypeError, match=r"another type.*pd.to_numeric"):
        cells(History(visits, **KEYS), y=y)
    with pytest.warns(ReliabilityWarning, match="such as '123' and '0123'"):
        cohort = read_cohort(X, y, None, History(visits.astype({"id": str}), **KEYS))
    assert cohort.row_counts.unmeasured == 1
    ids = pd.to_numeric(pd.Series(y["id"]))
    y = make_event_target([4, None], [9, 6], [0, 1], horizon=8, ids=ids)
    assert len(cells(History(visits, **KEYS), y=y)) == 4


def test_tests_with_a_time_of_day_against_starts_without_one_warn():
    day, n = pd.Timestamp("2024-03-01"), 12
    start, end = ([day + pd.Timedelta(days=k)] * n for k in (3, 9))
    horizon = pd.Timedelta(days=8)
    y = make_event_target(
        start, end, [0] * n, horizon=horizon, baseline=day, ids=range(n)
    )
    taken = pd.DataFrame(
        {"id": range(n), "day": "2024-03-04 09:30", "zero": day, "hb": 9}
    )
    with pytest.warns(ReliabilityWarning, match=r"day that 12 subjects.*normalize"):
        cells(History(taken, **KEYS, baseline="zero"), None, y)
    taken["day"] = pd.to_datetime(taken["day"]).dt.normalize()
    assert cells(History(taken, **KEYS, baseline="zero"), None, y)[1] == [3, 9]


def test_each_table_has_its_clock_checked_and_earlier_rows_are_no_fault():
    earlier = labs([["a", day, "hb", 9] for day in range(-30, 3)])
    assert not messages(earlier, using=cells)
    years = labs([["a", year, "crp", 9] for year in range(2000, 2012)])
    text = messages(History.combine(earlier, years), using=cells)
    assert "12 of the 12 rows of 'crp'" in text
    backwards = labs([["a", -day, "hb", day] for day in range(12)])
    assert "no row after baseline" in messages(backwards, using=cells)


@pytest.mark.parametrize("convert", CONTAINERS)
def test_padded_text_stays_as_the_user_wrote_it(convert):
    X = convert(pd.DataFrame({"stage": ["II ", ""]}))
    history = History(table([["b", 1, "II"], ["a", 2, " II"]], "stage"), **KEYS)
    assert cells(history, X) == [[0, "II "], [2, "II "], [0, ""], [1, "II "]]


@pytest.mark.parametrize(("own", "theirs"), [([1, 2], "2"), (["1", "2"], 2.0)])
def test_a_code_is_the_same_level_as_text_and_as_a_number(own, theirs):
    X = pd.DataFrame({"stage": pd.Categorical(own)})
    assert cells(labs([["a", 1, "stage", theirs]]), X)[1] == [1, own[1]]


def test_polars_columns_with_blanks_keep_their_kind():
    X = pl.read_csv(b"hb,ill\n,\n,true\n")  # the empty column is read as text
    people = pd.DataFrame({"id": ["a"], "ill": [20]})
    late = History.from_events(people, id="id", columns="ill")
    assert len(cells(late, X)) == 2
    history = History.combine(labs([["a", 1, "hb", 9.5]]), late)
    schema = read_cohort(X, Y, None, history).covariates().schema
    assert dict(schema) == {"hb": pl.Float64, "ill": pl.Boolean}


def ordered(values, levels):
    return pd.Categorical(values, levels, ordered=True)


@pytest.mark.parametrize(
    ("own", "theirs", "merged"),
    [
        (["mid", "top"], ordered(["low"], ["low", "mid"]), ["low", "mid", "top"]),
        ([1, 3], [2], [1, 2, 3]),
        (["mid", "top"], ["low"], None),
        (["mid", "top"], ordered(["low"], ["low", "top"]), None),
        (["mid", "top"], ordered(["low"], ["top", "low", "mid"]), None),
    ],
)
def test_a_new_level_gets_its_place_in_an_order_or_an_error(own, theirs, merged):
    X = pd.DataFrame({"grade": ordered(own, own)})
    history = History(table([["a", 1]]).assign(grade=theirs), **KEYS)
    if merged is None:
        with pytest.raises(ValueError, match=r"level 'low'.*set_categories"):
            cells(history, X)
        merged = ["low", "mid", "top"]
        X["grade"] = X["grade"].cat.set_categories(merged)
    seen = read_cohort(X, Y, None, history).covariates()["grade"]
    assert seen.dtype == pd.CategoricalDtype(merged, ordered=True)
    assert list(seen) == [own[0], theirs[0], own[1]]


def test_the_orders_of_polars_enums_merge():
    X = pl.DataFrame(
        {"grade": pl.Series(["mid", "top"], dtype=pl.Enum(["mid", "top"]))}
    )
    grade = pl.Series(["low"], dtype=pl.Enum(["low", "mid"]))
    history = History(pl.DataFrame({"id": ["a"], "day": [1], "grade": grade}), **KEYS)
    seen = read_cohort(X, Y, None, history).covariates()["grade"]
    assert (seen < "mid").to_list() == [False, True, False]


ONE = table([["a", 1, "hb", 9]], "test", "result")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: History(ONE, **KEYS, value="result"), "needs name= with value="),
        (lambda: History(ONE, **KEYS, name="id"), "two roles"),
        (lambda: History(ONE, **KEYS, baseline=ONE["id"]), "merge it into this one"),
        (lambda: History(ONE.reindex([0, 1]), **KEYS), r"empty in 1 row \(position 1"),
        (lambda: labs([["a", 1, None, 140]]), "name is missing.*keep_default_na"),
        (lambda: labs([["a", None, "hb", 9]]), "time is missing.*'a'"),
        (lambda: labs([["a", 1, k, 9] for k in range(1001)]), "1,001 names.*1,000"),
        (
            lambda: labs([["a", 1, "k", "4"], ["a", 2, "k", "<2"]]),
            r"'k' must hold numbers.*'<2' in 1 row \(position 1",
        ),
        (lambda: labs([["a", 1, "k", "4,5"]]), "'4,5'.*decimal="),
        (lambda: labs([["a", 1, "k", "2024-01-31"]]), "holds dates.*from_events"),
        (
            lambda: History(
                ONE.drop(columns="test").loc[[0, 0]].assign(result=[1, 2]), **KEYS
            ),
            "name= and value=",
        ),
        (lambda: History.combine([labs(ONE)]), r"got 'list'.*\*several"),
        (
            lambda: History.combine(labs(ONE), History(ONE, **KEYS, past=True)),
            r"differ in past \(None, True\)",
        ),
        (
            lambda: History.combine(labs(ONE), History(ONE, **KEYS, name="test")),
            "'hb' is a flag in one history",
        ),
        (lambda: History(ONE, **KEYS, name="test"), "'hb' is a flag.*holds 12"),
        (
            lambda: History.from_events(
                pd.DataFrame({"id": "a", "ill": [0, 1] * 5}), id="id", columns=["ill"]
            ),
            "only 0 and 1",
        ),
    ],
)
def test_unclear_tables_are_errors(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cells(build())
