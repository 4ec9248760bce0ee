"""Public cohorts, set up as a user would."""

import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skincr import History, datasets, from_intervals, make_event_target, make_target


@cache
def _read(path):
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip("rdata").read_rda(path, default_encoding="utf-8")


def locate(file):
    path = Path(os.environ.get("SKINCR_DATA", ""), file)
    if not path.exists():
        pytest.skip(f"needs {file} in $SKINCR_DATA")
    return path


def table(file, name):
    return _read(locate(file))[name].copy()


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


def heart():
    df = datasets.fetch_heart_transplant(data_home=locate("heart.rda").parent)
    columns = df["transplanted"], df["last_seen"], df["died"]
    y = make_event_target(
        *columns, baseline=df["listed"], horizon=pd.Timedelta(days=365)
    )
    return df[["age", "surgery"]], y


def diabetes():
    df = datasets.fetch_diabetes_register(data_home=locate("DMlate.rda").parent)
    columns, horizon = (
        (df["insulin"], df["last_seen"], df["died"]),
        pd.Timedelta(days=1826),
    )
    y = make_event_target(*columns, baseline=df["diagnosed"], horizon=horizon)
    return df[["age", "sex"]], y


def hpv():
    df = datasets.fetch_hpv(data_home=locate("sim_data.RData").parent)
    y = make_target(df["time"], df["outcome"], treated=df["treated"], horizon=4)
    return df[["technology"]], y


def minimum_wage():
    df = datasets.fetch_minimum_wage(data_home=locate("mpdta.rda").parent)
    more = {"treated": df["treated"], "clusters": df["state"]}
    return df[["log_population"]], make_target(
        df["time"], df["outcome"], horizon=4, **more
    )


def lung_cancer():
    df = pd.read_csv(locate("lungcancer.csv"))
    y = make_event_target(
        df["timetosurgery"], df["fup_obs"], df["death"], horizon=365.24
    )
    return df[["age", "charlson", "perf", "stage", "emergency"]], y


def pbc():
    """Take a first bilirubin over 3 as the start, with albumin as the history."""
    visits = table("pbc.rda", "pbcseq")
    df = visits.drop_duplicates("id").set_index("id", drop=False)
    start = visits[visits["bili"] > 3].groupby("id")["day"].min().reindex(df.index)
    more = {"competing": df["status"] == 1, "ids": df["id"], "horizon": 1826}
    y = make_event_target(start, df["futime"], df["status"] == 2, **more)
    history = History(visits[["id", "day", "albumin"]], id="id", time="day")
    return df[["age", "sex", "albumin"]], y, history


def nafld():
    """Take a diagnosis of diabetes as the start."""
    df, codes = (table("nafld.rda", name) for name in ("nafld1", "nafld3"))
    start = df["id"].map(
        codes[codes["event"] == "diabetes"].groupby("id")["days"].min()
    )
    df = df.assign(start=start.where(start <= df["futime"]))[~(start <= 0)]
    y = make_event_target(df["start"], df["futime"], df["status"], horizon=3652)
    return df[["age", "male", "bmi"]], y


def oslo(**more):
    df = pd.read_stata(locate("oslo.dta")).dropna(subset="A")
    roles = {"id": "id", "start": "time", "treated": "A", "event": "Y_t1"}
    return from_intervals(df, covariates=["L"], horizon=5, **roles, **more)


def actg_table():
    names = "id male black hispanic idu art d drop r age karnof days cd4 stop t delta"
    return pd.read_csv(
        locate("actg320.dat"), sep=r"\s+", names=names.split(), na_values="."
    )


def actg():
    """Take the randomised treatment as a start at time 0."""
    df = actg_table()
    start = np.where(df["art"] == 1, 0, np.nan)
    return df[["age", "karnof", "cd4"]], make_event_target(
        start, df["days"], df["d"], horizon=300
    )


ALL = [transplant, rotterdam, myeloid, heart, diabetes, hpv, minimum_wage, lung_cancer]
ALL += [pbc, nafld, oslo, actg]
