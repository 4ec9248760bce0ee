"""Input that is too large is refused before any learner is fitted."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from benchmarks.shapes import draw_records
from skincr import History
from skincr._utils import machine
from skincr.datasets import make_cohort
from skincr.learners import ProportionalHazard, SplineHazard

from ..adapters.test_quirks import NeverFitted
from ..helpers import ROOT, fit

UNDER_A_CAP = """
import resource, numpy as np
from tests.adapters.test_quirks import NeverFitted
from tests.helpers import fit
from skincr.datasets import make_cohort

resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
try:
    fit(*make_cohort(100_000, random_state=0), None, NeverFitted(),
    theta=np.linspace(0.5, 2, 3000))
except MemoryError as error:
    print(error)
"""


class NeverFittedSpline(SplineHazard):
    fit = NeverFitted.fit


class NeverFittedLine(ProportionalHazard):
    fit = NeverFitted.fit


def zeros(n_rows):
    """Give a table that takes no memory."""
    return pd.DataFrame(np.broadcast_to(0.0, (n_rows, 3)), columns=[*"itx"], copy=False)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
@pytest.mark.slow
def test_a_fit_that_cannot_have_its_memory_says_how_much_it_needs():
    output = subprocess.check_output(
        [sys.executable, "-c", UNDER_A_CAP], cwd=ROOT, text=True
    )
    # Two matrices of 2.4 GB, and then some.
    assert 4.8 < float(output.split()[3]) < 9
    assert "Use fewer interventions" in output


def test_wide_data_histories_and_later_questions_are_checked_too(monkeypatch, followed):
    monkeypatch.setattr(machine, "free_memory", lambda: 5e8)
    X, y = make_cohort(50_000, as_frame=True, random_state=0)
    with pytest.raises(MemoryError, match=r"GB of memory, and only 0\.5 GB is free"):
        fit(
            X.assign(ward=pd.Categorical(np.arange(50_000) % 900)),
            y,
            None,
            NeverFittedLine(),
        )
    with pytest.raises(MemoryError, match="GB of memory"):
        followed.risk_curves(np.linspace(0.5, 2, 100), np.linspace(0, 2, 500))
    with pytest.raises(MemoryError, match="GB of memory"):
        History(zeros(10_000_000), id="i", time="t")


def test_many_visits_are_refused_at_once_and_many_levels_are_not(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 1.5e8)
    X, y, history = draw_records(1000, 500)
    with pytest.raises(MemoryError, match=r"about 0\.\d GB.*keep fewer visits"):
        fit(X, y, None, NeverFittedSpline(), history=history)
    # Written out twice, as above, the flags of these wards would take 576 MB.
    X, y = make_cohort(50_000, as_frame=True, random_state=0)
    X["ward"] = pd.Categorical(np.arange(50_000) % 900)
    monkeypatch.setattr(machine, "free_memory", lambda: 5e8)
    with pytest.raises(SystemExit, match="was fitted"):
        fit(X, y, None, NeverFittedSpline())


def test_columns_history_rows_and_times_have_limits(followed):
    y = make_cohort(100, random_state=0)[1]
    with pytest.raises(ValueError, match="50,001 columns, above the limit of 50,000"):
        fit(sparse.csr_array((100, 50_001)), y, None, NeverFitted())
    with pytest.raises(ValueError, match="above the limit of 500,000,000"):
        History(zeros(500_000_001), id="i", time="t")
    with pytest.raises(ValueError, match="from 1 to 1,000 values"):
        followed.risk_curves(times=np.linspace(0, 2, 1001))
