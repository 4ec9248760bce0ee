"""Real cohorts of the R package survival, set up as a user would."""

import os
import warnings
from functools import cache
from pathlib import Path

import pytest

from skincr import make_event_target


@cache
def _read(path):
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("rdata").read_rda(path, default_encoding="utf-8")


def table(file, name):
    path = Path(os.environ.get("SKINCR_DATA", ""), file)
    if not path.exists():
        pytest.skip(f"needs {file} in $SKINCR_DATA")
    return _read(path)[name].copy()


def transplant():
    df = table("transplant.rda", "transplant")
    y = make_event_target(
        df["futime"].where(df["event"] == "ltx"),
        df["futime"],
        df["event"] == "death",
        competing=df["event"].isin(["ltx", "withdraw"]),
        horizon=730,
    )
    return df[["age", "sex", "abo", "year"]], y


def rotterdam():
    df = table("cancer.rda", "rotterdam")
    start = df["rtime"].where(df["recur"] == 1)
    y = make_event_target(start, df["dtime"], df["death"], horizon=3652)
    return df[["age", "nodes", "grade", "year"]], y


def myeloid(rows=slice(None), *, ids=False):
    df = table("cancer.rda", "myeloid").loc[rows]
    y = make_event_target(
        df["txtime"],
        df["futime"],
        df["death"],
        horizon=1095,
        ids=df["id"] if ids else None,
    )
    return df[["trt", "sex", "flt3"]], y
