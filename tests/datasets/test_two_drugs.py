import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression

from skincr import Strategy, from_dispensings
from skincr.datasets import make_dispensings, make_follow_up, true_effect
from skincr.datasets._adherence import AdherenceDesign, simulate_adherence

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("theta", "risk"),
    [
        (Strategy(choose={"B": 3}), 0.2509),
        pytest.param(1, 0.2568, marks=slow),
        pytest.param(Strategy(choose="A"), 0.2698, marks=slow),
        pytest.param(Strategy(choose=lambda t, X: "B"), 0.2440, marks=slow),
        pytest.param(Strategy(choose="A", stop=0), 0.2500, marks=slow),
        pytest.param(Strategy(choose="B", stop=0), 0.1869, marks=slow),
    ],
)
def test_the_truth_matches_an_independent_program(theta, risk):
    assert true_effect(theta, design="two_drugs") == pytest.approx(risk, abs=6e-5)


class ByTheLab(AdherenceDesign):
    def dropout(self, M, is_on):
        return 0

    def second_drug(self, x0, M):
        return M > 0


@slow
def test_a_rule_has_the_risk_of_a_sample_that_follows_it():
    law = ByTheLab((0.7, 0.4), stopping=(1, 1.5), has_drugs=True)
    outcome = simulate_adherence(law, 80_000, np.random.default_rng(0))[1]["outcome"]
    rule = Strategy(choose=lambda t, X: np.where(X["lab"] > 0, "B", "A"))
    error = outcome.mean() - true_effect(rule, design="two_drugs")
    assert abs(error) < 3.3 * outcome.std() / len(outcome) ** 0.5


def test_the_second_drug_goes_to_those_who_are_worse():
    X, y, _ = make_follow_up(8000, design="two_drugs", random_state=0)
    soon = y["treated"] & (y["time"] < 10)  # whose lab is still that of baseline
    model = LogisticRegression(C=100).fit(X[soon][["lab", "x0"]], y["choice"][soon])
    found = [*model.intercept_, *model.coef_[0]]
    assert found == pytest.approx([-0.6, 0.8, -0.6], abs=0.3)


def test_a_design_without_a_choice_has_no_truth_for_one():
    with pytest.raises(ValueError, match=r"this design has none\. Use 'two_drugs'"):
        true_effect(Strategy(choose="B"), design="adherence")
    with pytest.raises(ValueError, match="names the treatment 'C'"):
        true_effect(Strategy(choose="C"), design="two_drugs")


def test_the_tables_are_seeded_and_pickle():
    first, second = (make_dispensings(20, random_state=0) for _ in range(2))
    opened = pickle.loads(pickle.dumps(second))
    assert opened._fields == ("people", "labs", "dispensings")
    for ours, theirs in zip(first, opened, strict=True):
        assert_frame_equal(ours, theirs)


@pytest.fixture(scope="module")
def tables():
    return make_dispensings(6000, random_state=0)


def test_dispensings_lie_within_follow_up_and_show_stops_and_switches(tables):
    people, _, fills = tables
    rows = fills.merge(people)
    assert rows["date"].between(rows["enrolled"], rows["last_seen"], "left").all()
    courses = from_dispensings(
        fills, id="patient", time="date", supply="days", drug="drug"
    )
    assert set(courses["drug"]) == {"A", "B"}
    assert 0.05 < courses["restart"].notna().mean() < 0.3
    assert 0.01 < (fills.groupby("patient")["drug"].nunique() == 2).mean() < 0.1


def test_the_effect_of_a_drug_ends_with_its_supply(tables):
    """In the 30 days after one, a course still goes on, and people die sooner."""
    people, _, fills = tables
    rows = fills[fills["drug"] == "B"].merge(people)
    following = (
        fills.groupby("patient")["date"].shift(-1)[fills["drug"] == "B"].to_numpy()
    )
    span = (pd.Series(following).fillna(rows["last_seen"]) - rows["date"]).dt.days
    dies = pd.isna(following) & (rows["died"] == "yes")
    on = dies[span <= 30].sum() / span.clip(0, 30).sum()
    after = dies[span.between(31, 60)].sum() / (span.clip(30, 60) - 30).sum()
    assert 1.8 < after / on < 4  # 1 / 0.4, and those who quit are worse
