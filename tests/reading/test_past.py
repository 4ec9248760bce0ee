"""Visits, and the columns that tell of the past."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from skincr import History, make_event_target
from skincr._columns.tables import drop_columns

from ..helpers import read_cohort

NAN = np.nan
Y = make_event_target([4, None], [9, 6], [0, 1], horizon=8, ids=["a", "b"])
X = pd.DataFrame({"age": [50, 60], "lab": [1.0, 2.0], "ill": [0, 0]})
VISITS = pd.DataFrame(
    [["a", 1, 3, NAN], ["a", 2, NAN, 1], ["a", 3, 3, NAN], ["b", 5, 7, NAN]],
    columns=["id", "day", "lab", "ill"],
)
CONTAINERS = [pd.DataFrame, pl.from_pandas, pa.table]


def read(X=X, visits=VISITS, y=Y, like=None, **options):
    history = History(visits, id="id", time="day", **options)
    return read_cohort(X, y, None, history, like)


def test_a_row_that_changes_nothing_is_a_visit_that_can_be_forgotten():
    cohort = read()
    assert_array_equal(cohort.later_visits.since, [-np.inf, 1, 2, 3, -np.inf, 5])
    assert_array_equal(cohort.later_visits.repeats, [0, 0, 0, 1, 0, 0])
    assert_array_equal(cohort.without_repeats().covariates()["lab"], [1, 3, 3, 2, 7])
    assert read(visits=VISITS[:1].assign(lab=1)).without_repeats().later_visits is None


@pytest.mark.parametrize(("days", "n_cuts"), [([4], 1), ([4, 6], 2), ([3.5, 4], 0)])
def test_rows_that_only_mark_the_start_are_not_visits(days, n_cuts):
    again = pd.DataFrame({"id": "a", "day": days, "lab": 3})
    cohort = read(visits=pd.concat([VISITS.drop(2), again]))
    assert cohort.row_counts.markers == n_cuts
    assert len(cohort.later_visits.since) == 5 + len(days) - n_cuts


@pytest.mark.parametrize("convert", CONTAINERS)
def test_the_past_is_the_gap_time_and_each_columns_own_earlier_values(convert):
    cohort = read(convert(X), convert(VISITS))
    names = ("time_since_visit", "lab_previous", "lab_baseline")
    assert cohort.layout_of_past().names == names
    seen = cohort.covariates(np.arange(6), cohort.layout_of_past(), np.arange(6) / 10)
    assert type(seen) is type(convert(X))
    assert_array_equal(seen["time_since_visit"], np.arange(6) / 10)
    assert_array_equal(seen["lab"], [1, 3, 3, 3, 2, 7])
    assert_array_equal(seen["lab_previous"], [1, 1, 1, 3, 2, 2])
    assert_array_equal(seen["lab_baseline"], [1, 1, 1, 1, 2, 2])
    twice = cohort.take(np.array([1, 0, 1])).covariates(past=cohort.layout_of_past())
    assert_array_equal(twice["lab_previous"], [2, 2, 1, 1, 1, 3, 2, 2])


def test_new_subjects_get_the_columns_of_the_fitted_ones():
    fitted = read(past=True)
    other = read(visits=VISITS[["id", "day", "ill"]], like=fitted)
    assert other.past is True
    assert_array_equal(other.seen_by_theta([1], np.ones(1)), [[50, 1, 0, 1, 1, 1]])


def test_a_column_of_the_users_wins():
    cohort = read(X.assign(time_since_visit=9, lab_baseline=8))
    assert cohort.layout_of_past().names == ("lab_previous",)


@pytest.mark.parametrize("convert", [*CONTAINERS, np.array, sparse.csr_array])
def test_a_table_without_a_past_is_of_subjects_at_baseline(convert):
    def cells(table):
        assert type(table) is type(convert(X))
        return table.toarray() if sparse.issparse(table) else np.asarray(table)

    past, table = read().layout_of_past(), convert(X.assign(treated=9.0))
    whole = past.complete(table)
    assert_array_equal(cells(whole), [[50, 1, 0, 0, 1, 1, 9], [60, 2, 0, 0, 2, 2, 9]])
    assert_array_equal(
        cells(drop_columns(whole, past.n_columns, past.n_columns + len(past.names))),
        cells(table),
    )


def test_subjects_are_known_by_id_or_row_label_or_position():
    plain = make_event_target([4, None], [9, 6], [0, 1], horizon=8)
    for cohort, name, last in (
        (read(), "id", "b"),
        (read_cohort(X.set_axis([7, 3]), plain, None), "row", 3),
        (read_cohort(X.set_index("age"), plain, None), "age", 60),
        (read_cohort(X, plain, None), "position", 1),
    ):
        assert (cohort.label_name, *cohort.take(np.array([1])).labels) == (name, last)
