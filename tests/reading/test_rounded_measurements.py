"""A measurement at the instant of a start, or of the end, stays there if rounded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import History, make_event_target

from ..helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
N = 400
STORED = {
    "float32": lambda rows: History(
        rows.astype({"time": "float32"}), id="id", time="time"
    ),
    "calendar years": lambda rows: History(
        rows.assign(time=rows["time"] + 2015.3, entry=2015.3),
        id="id",
        time="time",
        baseline="entry",
    ),
}


@pytest.fixture(scope="module")
def records():
    """People start at a visit, mostly if its lab is high, and are measured at death."""
    rng = np.random.default_rng(0)
    visit, death = rng.uniform(0, 1, N), rng.exponential(2, N)
    high, is_seen, died = rng.random(N) < 0.5, visit < death, death < 1
    starts = is_seen & (rng.random(N) < np.where(high, 0.7, 0.3))
    y = make_event_target(
        np.where(starts, visit, np.nan), death, np.ones(N), horizon=1, ids=np.arange(N)
    )
    visits = pd.DataFrame({"id": range(N), "time": visit, "lab": 1.0 * high})
    rows = pd.concat([visits[is_seen], visits.assign(time=death)[died]])
    return pd.DataFrame({"lab": np.zeros(N)}), y, rows


@pytest.fixture(scope="module")
def exact(records):
    X, y, rows = records
    return quick(X, y, History(rows, id="id", time="time"))


@pytest.fixture(scope="module", params=STORED)
def rounded(request, records):
    X, y, rows = records
    return quick(X, y, STORED[request.param](rows))


def test_a_rounded_measurement_at_a_start_is_still_adjusted_for(exact, rounded):
    # Times move by under 1e-7 of the horizon, and the answers are smooth in them.
    for ask in (lambda m: m.effect_curve_.to_frame(), lambda m: m.balance(at="start")):
        assert_allclose(ask(rounded), ask(exact), atol=1e-5)


def test_a_rounded_measurement_at_death_is_still_inside_follow_up(records, rounded):
    counts = rounded.summary().to_frame("cohort")["value"]
    assert counts["Measurements used"] == len(records[2])
    assert counts["Measurements outside follow-up"] == 0
