"""`Strategy(choose=...)`: its forms, its label, and what it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from skincr import (
    Family,
    IncrementalEffectEstimator,
    StartWithin,
    Strategy,
    make_target,
)
from skincr.datasets import make_cohort

from .cohorts import b_if_positive, event_target, fit, later_starts, new_users


@pytest.mark.parametrize(
    ("strategy", "text"),
    [
        (Strategy(choose="B"), "Strategy(choose='B')"),
        (Strategy(choose=np.int64(1)), "Strategy(choose=1)"),
        (Strategy(choose={"B": 3, 2: 0.5}), "Strategy(choose={'B': 3, 2: 0.5})"),
        (Strategy(choose=b_if_positive), "Strategy(choose=b_if_positive)"),
        (
            Strategy(StartWithin(90), choose="B", stop=0),
            "Strategy(start=StartWithin(90), choose='B', stop=0)",
        ),
    ],
)
def test_a_strategy_is_its_own_label_and_a_value(strategy, text):
    assert repr(strategy) == text
    copied = clone(IncrementalEffectEstimator(theta=strategy)).theta
    assert {strategy, copied, pickle.loads(pickle.dumps(strategy))} == {strategy}


def test_a_mapping_cannot_be_changed_afterwards():
    odds = {"B": 3}
    strategy = Strategy(choose=odds)
    odds["B"] = 0
    assert strategy.choose == {"B": 3}
    with pytest.raises(TypeError):
        strategy.choose["B"] = 0


@pytest.mark.parametrize(
    "choose", [["A", "B"], {}, "", np.nan, {None: 2}, StartWithin(1)]
)
def test_what_is_no_choice_is_refused(choose):
    with pytest.raises(TypeError, match="choose of Strategy must be one label"):
        Strategy(choose=choose)


@pytest.mark.parametrize("odds", [-1, np.inf, np.nan, "3"])
def test_what_is_no_multiplier_of_odds_is_refused(odds):
    with pytest.raises(ValueError, match="must be a finite number of at least 0"):
        Strategy(choose={"B": odds})


@pytest.fixture(scope="module")
def model():
    return fit(*new_users(600))


def test_new_users_get_a_strategy_for_each_label(model):
    curve = model.effect_curve_
    assert curve.theta.tolist() == ["Strategy(choose='A')", "Strategy(choose='B')"]
    for reference in ("A", Strategy(choose="A"), "Strategy(choose='A')"):
        assert_allclose(
            curve.contrast(reference).estimate, curve.estimate - curve.estimate[0]
        )


@pytest.mark.parametrize(
    "choose",
    [
        {"A": 0},
        {"A": 0, "B": 1e-323},
        lambda t, X: "B",
        lambda t, X: pd.Series("B", X.index, dtype="category"),
    ],
)
def test_there_are_many_ways_to_give_everybody_one_drug(model, choose):
    found = model.evaluate(Strategy(choose=choose)).estimate
    assert_allclose(found, model.effect_curve_.estimate[1])


@pytest.mark.parametrize("blank", [None, np.nan, ""])
def test_any_blank_from_a_rule_means_as_usual(model, blank):
    def rule(t, X):
        return pd.Series("B", X.index, dtype=object).where(X["x"] > 0, blank)

    found = model.evaluate(
        {"own": Strategy(choose=rule), "None": Strategy(choose=b_if_positive)}
    )
    assert found.estimate[0] == found.estimate[1]


def test_the_label_1_is_no_multiplier():
    X, y = new_users(300)
    y = make_target(0, y["outcome"], choice=y["choice"] == "B", horizon=1)
    model = fit(X, y)
    assert model.effect_curve_.contrast(0).estimate[1] == pytest.approx(1, abs=0.3)
    for label in (1, 1.0, True):
        found = model.evaluate(Strategy(choose=label)).estimate
        assert_allclose(found, model.effect_curve_.estimate[1])


def test_a_family_runs_over_the_odds(model):
    odds = Family.of(lambda v: Strategy(choose={"B": v}), [0.5, 1, 2], name="odds")
    low, usual, high = model.evaluate(odds).contrast().estimate
    assert low < -0.05 < 0.05 < high
    assert usual == pytest.approx(0, abs=1e-9)


def by_the_median(t, X):
    return np.where(X["x"] > X["x"].median(), "B", "A")


@pytest.mark.parametrize(
    ("theta", "text"),
    [
        (Strategy(choose="b"), "names the treatment 'b'.* The labels are 'A', 'B'"),
        (Strategy(choose={"B": 2, "C": 2}), "names the treatment 'C'"),
        (Strategy(choose=lambda t, X: X["x"] > 0), "Return None to leave a choice"),
        (Strategy(choose=lambda t, X: ["A", "B"]), "one label per row"),
        (Strategy(choose=by_the_median), "must work row by row"),
        (Strategy(choose={"A": 0, "B": 0}), "leaves none to start"),
        (Strategy(choose="A", stop=0), "which y does not record"),
        (2, r"Everybody starts at time 0.*Strategy\(choose='B'\)"),
        (Strategy(2, choose="B"), "Everybody starts at time 0"),
    ],
)
def test_a_strategy_that_the_data_cannot_take_is_refused(model, theta, text):
    with pytest.raises(ValueError, match=text):
        model.evaluate(theta)


def test_a_bare_label_is_refused_with_the_strategy_to_write(model):
    with pytest.raises(TypeError, match=r"write Strategy\(choose='A'\)"):
        model.evaluate(["A", "B"])


def test_a_rule_that_changes_after_the_fit_is_refused():
    limit = [0]
    rule = Strategy(choose=lambda t, X: np.where(X["x"] > limit[0], "B", None))
    model = fit(*new_users(300), theta=rule)
    limit[0] = 0.5
    with pytest.raises(ValueError, match="has changed since the fit"):
        model.summary()


def test_without_a_choice_in_y_each_question_says_what_to_pass():
    model = fit(*make_cohort(200, random_state=0), theta=2)
    for ask in (
        lambda: model.evaluate(Strategy(choose="B")),
        lambda: model.uptake_curve(choice="B"),
        lambda: model.balance(at="choice"),
    ):
        with pytest.raises(ValueError, match=r"y does not record\. Pass choice="):
            ask()
    assert model.choice_models_ == []


def test_uptakes_of_the_treatments_add_up():
    X, table = later_starts(800)
    model = fit(X, event_target(table), theta=[1, Strategy(2, choose={"B": 3})])
    a, b = (model.uptake_curve(choice=label) for label in "AB")
    assert a.estimate[0] == pytest.approx(
        ((table["drug"] == "A") & (table["start"] < 2)).mean()
    )
    assert_allclose(a.estimate + b.estimate, model.uptake_curve().estimate, atol=0.005)
    assert "Share who start 'B'" in repr(b)
    none = model.uptake_curve(Strategy(2, choose="A"), choice="B")
    assert none.estimate == none.std_error == 0
    with pytest.raises(ValueError, match="choice names the treatment 'C'"):
        model.uptake_curve(choice="C")
    with pytest.raises(TypeError, match="the label of one treatment"):
        model.uptake_curve(choice=["A", "B"])
    with pytest.raises(ValueError, match="or of the choice of treatment"):
        model.sensitivity()


def test_new_users_of_one_drug_are_refused():
    X, y = new_users(50)
    with pytest.raises(ValueError, match="all get 'A', so there is nothing to compare"):
        fit(X, make_target(0, y["outcome"], choice=["A"] * 50, horizon=1))


def test_the_choice_among_the_covariates_is_refused():
    X, table = later_starts(100)
    with pytest.raises(ValueError, match="'pill' of X equals the choice of treatment"):
        fit(X.assign(pill=table["drug"]), event_target(table), theta=1)
    with pytest.raises(ValueError, match="column named 'choice_B'"):
        fit(X.assign(choice_B=X["x"]), event_target(table), theta=1)


def test_labels_make_names_that_any_learner_takes():
    X, y = new_users(300)
    drug = np.array(["A", "B: 5", "B, 5"])[np.arange(300) % 3]
    model = fit(X, make_target(0, y["outcome"], choice=drug, horizon=1))
    names = model.outcome_models_[0].feature_names_in_.tolist()
    assert names[:4] == ["x", "z", "choice_B_ 5", "choice_B_ 5_"]
