"""Rows that a table has, or lacks, only because of a start or a dropout."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from skincr import History, IncrementalIPWEstimator, from_intervals
from skincr.datasets._clinic_designs import CLINIC_DESIGNS, simulate_clinic

from ..helpers import assert_same_curve, fit

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


def test_rows_that_are_cut_at_the_start_give_the_same_effect():
    X, y, rows = simulate_clinic(
        CLINIC_DESIGNS["clinic"], 300, np.random.default_rng(0)
    )
    rows = rows[rows["lab"] != rows.groupby("id")["lab"].shift()]
    starts = pd.DataFrame(y)[y["treated"]][["id", "time"]]
    cut = pd.concat([rows, starts]).drop_duplicates(["id", "time"])
    cut = cut.sort_values(["id", "time"]).ffill()
    plain, with_cuts = (
        fit(X, y, history=History(table, id="id", time="time"), cv=2)
        for table in (rows, cut)
    )
    assert_same_curve(with_cuts, plain)
    counts = with_cuts.summary().to_frame("cohort").iloc[:, 0]
    assert counts["Rows that only mark the start (not visits)"] == len(cut) - len(rows)


def test_dropout_from_a_panel_is_adjusted_for_though_it_leaves_no_row():
    rng, n, n_months = np.random.default_rng(0), 4000, 4
    lab = rng.normal(size=(n, n_months)).cumsum(axis=1)
    dies = rng.random(lab.shape) < expit(1.2 * lab - 2.5)
    leaves = rng.random(lab.shape) < expit(lab - 1.7)
    on = (rng.random(lab.shape) < 0.1).cumsum(axis=1) > 0
    ends = dies | leaves
    who, month = np.nonzero(ends.cumsum(axis=1) - ends == 0)
    columns = {"lab": lab, "on": on, "died": dies}
    panel = pd.DataFrame({k: v[who, month] for k, v in columns.items()})
    X, y, history = from_intervals(
        panel.assign(id=who, month=month),
        id="id",
        start="month",
        treated="on",
        event="died",
        covariates=["lab"],
        horizon=n_months,
    )
    # Weights alone, so that no outcome model can make up for them.
    model = IncrementalIPWEstimator(theta=1, n_bootstrap=2, random_state=0)
    estimate = model.fit(X, y, history=history).effect_curve_.estimate[0]
    risk = dies.any(axis=1).mean()
    unadjusted = 1 - np.prod(1 - panel["died"].groupby(month).mean())
    assert abs(estimate - risk) < abs(unadjusted - risk) / 3
