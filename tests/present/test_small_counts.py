"""The table of support counts people too, so it hides what is under `min_count`."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from skincr import StartWithin, make_target
from skincr.learners import KnownHazard

from ..helpers import fit

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
N = 200
CELLS = {"n_capped": -3, "share_pushed": -2, "n_stand_ins": -1}
THETA = {
    # The early starters get a weight of 4 exp(-3t), over the cap, and the rest 1.
    "few n_capped": lambda t, X: np.where(X["rare"] == -1, 4, 1),
    # Only those three start in this window, with nearly equal weights.
    "few n_stand_ins": StartWithin(0.04, during=0),
    "few share_pushed": StartWithin(0.1, when=lambda t, X: X["rare"] == 1, before=1),
    "many": StartWithin(0.2, after=0.4, during=0),
}


@pytest.fixture(scope="module")
def model():
    """Three rare people start early, three never do, and the rest from 0.2 on."""
    start = np.append([0.01, 0.02, 0.03], np.linspace(0.2, 1.4, N - 3))
    y = make_target(start, np.random.default_rng(0).normal(size=N), horizon=1)
    X = pd.DataFrame({"rare": np.repeat([-1.0, 0, 1], [3, N - 6, 3])})
    learners = LinearRegression(), KnownHazard(lambda t, X: t)
    grid = np.linspace(0, 1, 51)
    return fit(X, y, *learners, theta=THETA, weight_cap=3, time_grid=grid, cv=2)


def support_of(model, folder, **options):
    """Give the table as it is exported, and its cells on the page by strategy."""
    report = model.report(path := folder / "report.html", **options)
    table = re.search(r'(?s)<table id="support">.*?</table>', path.read_text("utf-8"))
    rows = (
        re.findall(r"(?s)<t[hd]\b[^>]*>(.*?)</t[hd]>", row)
        for row in table[0].split("</tr>")[:-1]
    )
    return report.to_frame("support"), {row[0]: row[1:] for row in rows}


@pytest.fixture(scope="module")
def guarded(model, tmp_path_factory):
    return support_of(model, tmp_path_factory.mktemp("guarded"))


@pytest.fixture(scope="module")
def unguarded(model, tmp_path_factory):
    return support_of(model, tmp_path_factory.mktemp("unguarded"), min_count=1)


@pytest.mark.parametrize("column", CELLS)
def test_a_count_of_three_is_hidden_unless_min_count_allows(guarded, unguarded, column):
    strategy, cell = f"few {column}", CELLS[column]
    frame, cells = unguarded
    people = frame.loc[strategy, column] * (N if column == "share_pushed" else 1)
    assert round(people) == 3
    assert cells[strategy][cell] != "hidden"
    frame, cells = guarded
    assert np.isnan(frame.loc[strategy, column])
    assert cells[strategy][cell] == "hidden"


def test_large_counts_and_counts_of_zero_are_shown(guarded):
    frame, cells = guarded
    assert frame.loc["many", list(CELLS)].notna().all()
    assert "hidden" not in cells["many"]
    assert frame.loc["Usual care", "n_capped"] == 0
