"""From a health system's files, and from real tables, to a cohort."""

import io
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata
from pandas.testing import assert_frame_equal

import skincr
from skincr import History, make_event_target
from skincr._model.cohort import Cohort
from skincr.datasets import make_records

from ..helpers import ROOT, assert_same_curve, fit, read_cohort

RECORDS = make_records(60, random_state=0)


def target_and_history(people, labs, diagnoses):
    ends = people["started"], people["last_seen"], people["died"]
    options = {"horizon": pd.Timedelta(days=730), "baseline": people["enrolled"]}
    y = make_event_target(*ends, **options, ids=people["id"])
    keys = {"id": "id", "time": "date", "baseline": "enrolled"}
    history = History.combine(
        History(labs, **keys, name="test", value="result"),
        History(diagnoses, **keys, name="diagnosis"),
    )
    return y, history


def cohort_of(*tables):
    y, history = target_and_history(*tables)
    cohort = read_cohort(None, y, None, history)
    return cohort.covariates().assign(since=cohort.visits.since)


def tables():
    people, *others = RECORDS
    return [people, *(table.merge(people[["id", "enrolled"]]) for table in others)]


def saved(read=pd.read_csv, **options):
    return [read(io.StringIO(t.to_csv(index=False, **options))) for t in tables()]


@pytest.mark.parametrize(
    ("read", "options"),
    [
        (pd.read_csv, {"date_format": "%d/%m/%Y"}),
        (pd.read_csv, {"date_format": "%Y%m%d"}),
        (pl.read_csv, {"date_format": "%d-%b-%Y"}),
        (lambda file: pd.read_csv(file, dtype=str, keep_default_na=False), {}),
        (lambda file: pd.read_csv(file, dtype="category"), {}),
        (lambda file: pd.read_csv(file, dtype_backend="pyarrow"), {}),
        (lambda file: pd.read_csv(file, decimal=","), {"decimal": ","}),
    ],
)
def test_saved_tables_give_the_same_cohort(read, options):
    assert_frame_equal(cohort_of(*saved(read, **options)), cohort_of(*tables()))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"decimal": ","}, "decimal="), ({"date_format": "%d/%m/%y"}, "four-digit year")],
)
def test_saved_tables_that_are_unclear_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        cohort_of(*saved(**options))


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize("convert", [pl.from_pandas, lambda X: None])
def test_a_fit_predicts_and_scores_from_the_users_own_columns(convert):
    y, history = target_and_history(*tables())
    X = convert(RECORDS.people[["age", "sex"]])
    model = fit(X, y, history=history, theta=2, cv=2)
    assert np.isfinite(model.score(X, y, history=history))
    if X is not None:
        assert list(model.feature_names_in_) == ["age", "sex"]
        assert np.isfinite(model.predict(X)).all()
        with pytest.raises(ValueError, match="feature names"):
            model.score(X[["sex", "age"]], y, history=history)


def reshaped_by_hand(people, labs, found):
    """Give the baseline of each test and diagnosis, and a row per later visit."""
    found = found[found["event"] != "diabetes"].astype({"event": str})
    rows = pd.concat([labs, found.rename(columns={"event": "test"}).assign(value=1)])
    wide = rows.pivot_table("value", ["id", "days"], "test", aggfunc="first")
    wide = wide[sorted(wide.columns)].reset_index()
    first = wide[wide["days"] <= 0].drop(columns="days").groupby("id").last()
    X = people.set_index("id")[["age", "male", "bmi"]].join(first)
    flags = list(found["event"].unique())
    X[flags] = X[flags].fillna(0).astype(int)
    return X, History(wide[wide["days"] > 0], id="id", time="days")


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.slow
def test_the_manuals_ten_lines_on_nafld_equal_a_fit_reshaped_by_hand(monkeypatch):
    # The table by hand has no rows before baseline, so its summaries are others.
    monkeypatch.setattr(Cohort, "list_summaries", lambda self, kinds: [])
    path = Path(os.environ.get("SKINCR_DATA", ""), "nafld.rda")
    if not path.exists():
        pytest.skip("needs nafld.rda in $SKINCR_DATA")
    people, labs, found = (t[t["id"] <= 400] for t in rdata.read_rda(path).values())
    page = (ROOT / "docs" / "raw-tables.md").read_text("utf-8")
    (code,) = re.findall(r"```py\n(.*?)```", page, re.S)
    assert len(code.splitlines()) <= 10

    def small(**params):
        return skincr.IncrementalEffectEstimator(theta=2, cv=2, **params)

    names = vars(skincr) | {"people": people, "labs": labs, "found": found}
    names["IncrementalEffectEstimator"] = small
    exec(code, names)
    X, history = reshaped_by_hand(names["people"], labs, found)
    by_hand = small(random_state=0).fit(X, names["y"], history=history)
    assert_same_curve(names["model"], by_hand)
