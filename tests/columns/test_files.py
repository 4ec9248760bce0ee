"""One register, written to real files and read back by the readers that people use."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from skincr import make_event_target, make_target
from skincr.datasets import make_register

from ..helpers import assert_near_truth, fit, messages

REGISTER = make_register(400, random_state=0).rename(columns={"last_seen": "seen"})
COVARIATES = ["age", "sex", "smoker", "region", "bmi"]
DATES = ["listed", "operated", "seen"]


def estimate(table):
    start, end, listed = (table[name] for name in ("operated", "seen", "listed"))
    y = make_event_target(
        start, end, table["died"], baseline=listed, horizon=pd.Timedelta(days=730)
    )
    X = (
        table[COVARIATES]
        if isinstance(table, pd.DataFrame)
        else table.select(COVARIATES)
    )
    return fit(X, y, cv=2).effect_curve_.to_frame()


@pytest.fixture(scope="module")
def expected():
    return estimate(REGISTER)


def as_text(frame):
    return frame.assign(
        **{name: frame[name].dt.strftime("%d%b%Y").fillna("") for name in DATES}
    )


WRITERS = {
    "csv": lambda path: REGISTER.to_csv(path, index=False),
    "xlsx": lambda path: REGISTER.to_excel(path, index=False),
    "parquet": lambda path: REGISTER.astype({"region": "category"}).to_parquet(path),
    "dta": lambda path: REGISTER.astype({"died": "category"}).to_stata(
        path, convert_dates=dict.fromkeys(DATES, "td")
    ),
    "sav": lambda path: pyreadstat.write_sav(REGISTER, str(path)),
    "xpt": lambda path: pyreadstat.write_xport(
        as_text(REGISTER).assign(died=1.0 * (REGISTER["died"] == "yes")),
        str(path),
        file_format_version=5,
    ),
}
READERS = {
    "csv pandas": pd.read_csv,
    "csv pandas-arrow": lambda path: pd.read_csv(
        path, engine="pyarrow", dtype_backend="pyarrow"
    ),
    "csv polars": pl.read_csv,
    "csv arrow": pa.csv.read_csv,
    "xlsx pandas": pd.read_excel,
    "xlsx polars": pl.read_excel,
    "parquet pandas": pd.read_parquet,
    "parquet pandas-arrow": lambda path: pd.read_parquet(path, dtype_backend="pyarrow"),
    "parquet polars": pl.read_parquet,
    "parquet arrow": pa.parquet.read_table,
    "dta pandas": pd.read_stata,
    "dta polars": lambda path: pl.from_pandas(pd.read_stata(path)),
    "sav pandas": pd.read_spss,
    "sav arrow": lambda path: pa.table(pd.read_spss(path)),
    "xpt pandas": pd.read_sas,
    "xpt polars": lambda path: pl.from_pandas(pd.read_sas(path)),
    "xpt pyreadstat": lambda path: pyreadstat.read_xport(str(path))[0],
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.slow
def test_every_format_and_reader_gives_the_same_estimate(name, expected, tmp_path):
    suffix = name.split()[0]
    WRITERS[suffix](path := tmp_path / f"register.{suffix}")
    assert_allclose(estimate(READERS[name](path)), expected, rtol=1e-6)


@pytest.fixture
def labelled():
    """Give a confounder of 60 values, one of them labelled, and the target."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=1000).clip(-2.9, 2.9).round(1)
    wait = rng.exponential(np.exp(-0.7 * z) / 0.6)
    y = make_target(wait, rng.normal(1 + z + np.minimum(wait, 2), 0.5), horizon=2)
    return pd.DataFrame({"z": (10 * z + 40).round()}), y


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_quantity_with_one_labelled_value_is_still_a_quantity(
    labelled, suffix, tmp_path
):
    X, y = labelled
    path = str(tmp_path / f"labelled.{suffix}")
    if suffix == "dta":
        X.astype(int).to_stata(
            path, write_index=False, value_labels={"z": {11: "lowest"}}
        )
    else:
        pyreadstat.write_sav(X / 4, path, variable_value_labels={"z": {2.75: "lowest"}})
    read = pd.read_stata(path) if suffix == "dta" else pd.read_spss(path)
    model = fit(read, y)
    assert "a quantity" in repr(model.summary())
    assert_near_truth(
        model.effect_curve_.contrast(), fit(X, y).effect_curve_.contrast().estimate, 0.5
    )


def test_unordered_integer_codes_stay_levels_and_warn_if_one_has_a_label(labelled):
    X, y = labelled
    assert "levels" in repr(fit(X.astype("category"), y, cv=2).summary())
    assert "as_ordered" in messages(
        X.astype(object).replace(40, "usual").astype("category"), y, cv=2
    )
