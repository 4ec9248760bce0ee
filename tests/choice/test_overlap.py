"""The warning that nobody like a starter got the chosen treatment, and the balance."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from skincr import Family, History, ReliabilityWarning, Strategy, make_target

from ..helpers import messages
from .cohorts import (
    b_if_positive,
    covariates,
    draw_labels,
    event_target,
    fit,
    later_starts,
    new_users,
    target,
)


def b_above(limit, t, X):
    return np.where(X["x"] > limit, "B", None)


def said(model, theta):
    """Give the text of the warning for some strategies, if there is one."""
    text = messages(theta, using=model.evaluate)
    return text.partition("The data cannot support the choice")[2]


@pytest.fixture(scope="module")
def came_later():
    """Nobody gets B before 2011, which a logistic model smooths away."""
    rng, X = covariates(2000)
    X["year"] = rng.integers(2010, 2020, len(X))
    drug = np.where(X["year"] > 2010, draw_labels(rng, X["x"]), "A")
    logistic = LogisticRegression(max_iter=5000)
    return X, fit(X, target(rng, drug, X["x"]), choice_model=logistic, theta=1)


@pytest.mark.parametrize(
    "choose", ["B", {"A": 0}, lambda t, X: np.where(X["x"] > 0, "B", None)]
)
def test_a_drug_that_came_later_names_the_year(came_later, choose):
    X, model = came_later
    text = said(model, Strategy(choose=choose))
    is_meant = (X["year"] == 2010) & ((X["x"] > 0) | (not callable(choose)))
    assert (
        f"Where year is below 2011, {is_meant.sum()} start and nobody gets 'B'" in text
    )
    assert "'year' separates the treatments" in text


@pytest.mark.parametrize(
    "choose", ["A", {"B": 5}, lambda t, X: np.where(X["year"] > 2010, "B", None)]
)
def test_a_choice_that_needs_nobody_from_that_year_is_sound(came_later, choose):
    assert messages(Strategy(choose=choose), using=came_later[1].evaluate) == ""


def test_the_warning_has_a_code_and_the_report_names_no_value(came_later):
    with pytest.warns(ReliabilityWarning) as caught:
        report = came_later[1].report(theta=Strategy(choose="B"))
    assert "no_overlap" in {warning.message.code for warning in caught}
    text = report.to_frame("warnings").set_index("code")["warning"]["no_overlap"]
    assert "'year' separates" in text
    assert "2011" not in text


def test_those_whom_a_strategy_keeps_from_starting_need_no_stand_in():
    X, table = later_starts(2000, lambda X, start: np.where(X["year"] < 2012, -50, 0))
    model = fit(X, event_target(table), theta=1)
    assert "Where year is below 2012" in said(model, Strategy(choose="B"))
    later = Strategy(lambda t, X: X["year"] >= 2012, choose="B")
    assert said(model, later) == ""


def test_a_drug_that_is_never_given_early_names_the_time():
    X, table = later_starts(1500, lambda X, start: np.where(start < 0.2, -50, 0))
    model = fit(X, event_target(table), theta=1)
    assert "Where treatment_time is below 0.2" in said(model, Strategy(choose="B"))


def test_a_value_that_is_measured_later_is_read_at_the_start():
    measured = np.random.default_rng(1).uniform(0, 4, 1500)
    X, table = later_starts(1500, lambda X, start: np.where(start > measured, -50, 0))
    flags = pd.DataFrame({"id": range(1500), "time": measured, "pregnant": 1})
    history = History(flags[measured < table["end"].clip(0, 2)], id="id", time="time")
    y = event_target(table, ids=flags["id"])
    model = fit(X.assign(pregnant=0), y, history=history, theta=1)
    assert "Where pregnant is above 0" in said(model, Strategy(choose="B"))
    assert model.balance(at="choice").loc["pregnant", "unadjusted"] < -0.5


def test_a_gap_in_two_covariates_together_lacks_stand_ins():
    rng, X = covariates(2000)
    drug = np.where((X["x"] > 0) & (X["z"] > 0), "A", draw_labels(rng, 0 * X["x"]))
    text = said(fit(X, target(rng, drug, X["x"]), theta=1), Strategy(choose="B"))
    assert "who really got it stand in for" in text
    assert "'x' separates" in text or "'z' separates" in text


def test_a_rare_drug_has_too_few_stand_ins():
    rng, X = covariates(600)
    y = target(rng, np.where(np.arange(600) < 12, "B", "A"), X["x"])
    text = said(fit(X, y, theta=1), Strategy(choose="B"))
    assert "in effect 12 who really got it stand in" in text
    assert "separates" not in text


@pytest.fixture(scope="module")
def sound():
    X, y = new_users(2000)
    return X, y, fit(X, y)


def test_a_rule_that_never_applies_is_noticed(sound):
    rule = Strategy(choose=partial(b_above, 50))
    assert "changes nobody's treatment" in messages(rule, using=sound[2].evaluate)


def test_those_who_got_the_other_drug_are_the_pushed(sound):
    _, y, model = sound
    others = [np.mean(y["choice"] != label) for label in "AB"]
    assert_allclose(model.diagnostics()["share_pushed"], others, atol=0.01)
    assert "share_pushed" not in model.diagnostics(Strategy(choose={"B": 3}))


def test_balance_compares_the_second_label_with_the_first(sound):
    X, y, model = sound
    means = X.groupby(y["choice"]).mean()
    table = model.balance(at="choice")
    assert_allclose(
        table["unadjusted"], (means.loc["B"] - means.loc["A"]) / X.std(ddof=0)
    )
    assert table["unadjusted"]["x"] > 0.9
    assert table["adjusted"].abs().max() < 0.1


def test_balance_shows_the_two_common_labels_that_differ_most():
    rng, X = covariates(1500)
    drug = draw_labels(rng, X["x"], -2 * X["x"]).astype(object)
    drug[X["x"].argmax()] = "D"
    y = make_target(0, X["z"] + rng.normal(size=1500), choice=drug, horizon=1)
    means = X["x"].groupby(drug).mean()
    found = fit(X, y, theta=1).balance(at="choice")["unadjusted"]["x"]
    assert found == pytest.approx((means["C"] - means["B"]) / X["x"].std(ddof=0))


def test_a_choice_that_pushes_nobody_in_a_group_or_at_one_value_is_sound(sound):
    model = sound[2]
    ask = partial(model.subgroup_curves, lambda X: X["x"] > 0)
    assert messages(Strategy(choose=b_if_positive), using=ask) == ""
    limits = Family.of(lambda v: Strategy(choose=partial(b_above, v)), [0, 50])
    assert messages(limits, using=model.evaluate) == ""
