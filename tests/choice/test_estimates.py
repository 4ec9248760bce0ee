"""Estimates against the truth, where no outcome model can hide a wrong chance."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skincr import (
    History,
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    StartWithin,
    Strategy,
    make_event_target,
    make_target,
)
from skincr._learners import Pairwise
from skincr.datasets import make_follow_up, true_effect
from skincr.learners import SplineOutcome

from ..helpers import assert_near_truth, assert_same_curve, messages
from ..nuisances.cohorts import with_flags
from .cohorts import (
    covariates,
    draw_labels,
    event_target,
    fit,
    later_starts,
    new_users,
    target,
)

BLIND = {"outcome_model": DummyRegressor()}


def found_for_choice(model):
    return [[own.name for own in fold.choice.past.found] for fold in model._fit.folds]


def test_new_users_agree_with_the_textbook_estimator():
    X, y = new_users(2000)
    got_b, outcome = y["choice"] == "B", y["outcome"]
    folds = list(KFold(5, shuffle=True, random_state=0).split(X))
    chances = cross_val_predict(
        LogisticRegression(), X, got_b, cv=folds, method="predict_proba"
    )
    terms = np.zeros((2, len(X)))
    for train, test in folds:
        for k, got in enumerate([~got_b, got_b]):
            own = train[got[train]]
            mean = (
                LinearRegression().fit(X.iloc[own], outcome[own]).predict(X.iloc[test])
            )
            terms[k, test] = mean + got[test] / chances[test, k] * (
                outcome[test] - mean
            )
    difference = terms[1] - terms[0]
    error = difference.std() / np.sqrt(len(X))

    learners = {
        "outcome_model": LinearRegression(),
        "choice_model": LogisticRegression(),
    }
    model = fit(X, y, **learners, cv=folds, weight_cap=None)
    ours = model.effect_curve_.contrast(reference="A")
    assert ours.estimate[1] == pytest.approx(difference.mean(), abs=0.2 * error)
    assert ours.std_error[1] == pytest.approx(error, rel=0.1)
    assert model.hazard_models_ == model.dropout_models_ == []


def test_an_effect_that_varies_costs_no_precision_with_a_linear_model():
    rng, X = covariates(3000)
    drug = draw_labels(rng, 0 * X["x"] + np.log(3))
    outcome = rng.normal(4 * X["x"] * (drug == "B") + 8 * X["z"], 0.5)
    y = make_target(0, outcome, choice=drug, horizon=1)
    found = fit(X, y, outcome_model=LinearRegression()).effect_curve_.contrast("A")
    least = np.sqrt((4**2 / 3 + 0.5**2 / (3 / 16)) / len(X))  # the efficiency bound
    assert found.std_error[1] == pytest.approx(least, rel=0.05)


def test_odds_need_the_value_of_each_label():
    """Without noise, what is left is the variance that theory gives."""
    rng, X = covariates(3000)
    drug = draw_labels(rng, 0 * X["x"])
    y = make_target(0, 1.0 * (drug == "B") + 5, choice=drug, horizon=1)
    curve = fit(
        None, y, theta=[Strategy(choose={"B": 3}), Strategy(choose="B")]
    ).effect_curve_
    # The share on B is 3p / (1 + 2p), whose slope at p = 1/2 is 3/4.
    assert curve.std_error[0] == pytest.approx(0.75 * 0.5 / np.sqrt(3000), rel=0.05)
    assert curve.std_error[1] < 1e-4


def test_a_start_at_an_atom_has_the_value_of_the_chosen_treatment():
    rng, X = covariates(2000)
    start = np.where(rng.random(len(X)) < 0.5, 1.0, np.nan)
    drug = np.where(start == 1, draw_labels(rng, 0 * X["x"]), "")
    outcome = 5.0 * (drug == "B")
    y = make_target(start, outcome, choice=drug, horizon=2)
    theta = [Strategy(StartWithin(0, after=1), choose=label) for label in "AB"]
    curve = fit(None, y, theta=theta).effect_curve_
    assert_allclose(curve.estimate, [0, 5], atol=0.01)
    assert curve.std_error.max() < 0.005  # with another value of a start, it is 0.06


def test_with_one_drug_for_all_only_the_time_of_the_start_is_left_to_chance():
    """The outcome marks B, so it is then the uptake, and should be known as well."""
    rng, X = covariates(3000)
    start = rng.exponential(1, len(X))
    drug = draw_labels(rng, 0 * start - 1)
    y = make_target(start, (start < 1) & (drug == "B"), choice=drug, horizon=1)
    model = fit(None, y, theta=Strategy(3, choose="B"))
    uptake = model.uptake_curve().std_error
    assert model.uptake_curve(choice="B").std_error == pytest.approx(uptake, rel=0.1)
    assert model.effect_curve_.std_error == pytest.approx(uptake, rel=0.1)


def test_a_trial_needs_no_covariates_for_any_classifier():
    y = new_users(400)[1]
    curve = fit(None, y, choice_model=LogisticRegression()).effect_curve_
    assert_near_truth(curve, pd.Series(y["outcome"]).groupby(y["choice"]).mean(), 0.3)


def test_a_few_who_start_at_a_visit_may_have_a_choice_of_their_own():
    rng, X = covariates(4000)
    visit = rng.uniform(0.1, 0.5, len(X))
    at_visit = rng.random(len(X)) < 0.008
    start = visit + ~at_visit * rng.exponential(0.1, len(X))
    drug = draw_labels(rng, 3.0 * at_visit - 1.5)
    y = make_target(start, X["z"] > 0, choice=drug, horizon=1, ids=X.index)
    visits = pd.DataFrame({"id": X.index, "time": visit, "x": rng.normal(size=len(X))})
    model = IncrementalIPWEstimator(theta=1, n_bootstrap=2, random_state=0)
    model.fit(X[["x"]], y, history=History(visits, id="id", time="time"))
    starts, cohort = model._fit.cohort.starts(), model._fit.cohort
    chance = model._fit.folds[0].choice.read(cohort, starts)[1]
    assert chance[starts.gap == 0].mean() > 0.5
    assert chance[(starts.gap > 0) & (starts.gap < 0.002)].mean() < 0.25


@pytest.mark.parametrize("n_labels", [2, 3])
def test_the_default_follows_a_curved_confounder(n_labels):
    rng, X = covariates(4000)
    drug = draw_labels(rng, *[1.2 * np.cos(5 * X["x"]), X["z"]][: n_labels - 1])
    y = target(rng, drug, 2 * np.cos(5 * X["x"]))
    model = IncrementalIPWEstimator(n_bootstrap=10, random_state=0).fit(X, y)
    assert_allclose(model.effect_curve_.estimate, [0, 1, -1][:n_labels], atol=0.15)
    crude = pd.Series(y["outcome"]).groupby(drug).mean()
    assert crude["B"] > 1.5


def test_the_search_finds_what_drives_the_choice():
    rng, X, has_any = with_flags(3000)
    score = 2.0 * has_any[:, 0]
    model = fit(X, target(rng, draw_labels(rng, score - 1.4), score), **BLIND)
    for found in found_for_choice(model):
        assert any(name.startswith("any of") for name in found)
    assert_near_truth(model.effect_curve_, [0, 1], 3)


def test_the_choice_sees_what_was_found_for_the_start():
    rng, X, has_any = with_flags(2500)
    start = rng.exponential(np.exp(1 - 2.0 * has_any[:, 0]))
    drug = draw_labels(rng, 0 * start)
    y = make_target(start, rng.normal(size=len(X)), choice=drug, horizon=1)
    assert all(found_for_choice(fit(X, y, theta=1, **BLIND)))


def test_pairs_of_labels_recover_a_multinomial_logit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 2))
    scores = X @ [[0, 2, -2, 0, 1], [0, 0, 0, 2, -1]]
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    model = Pairwise(SplineOutcome()).fit(X, y)
    assert np.abs(model.predict_proba(X) - softmax(scores, axis=1)).mean() < 0.01
    assert (model.predict(X) == scores.argmax(axis=1)).mean() > 0.95


def test_pairs_of_labels_hold_where_the_commonest_is_never_given():
    rng, X = covariates(4000)
    chance_of_c = np.where(X["z"] > 0, 0.8, 0.2)
    others = np.where(rng.random(len(X)) < chance_of_c, "C", "B")
    y = np.where((X["x"] > -0.2) & (rng.random(len(X)) < 0.97), "A", others)
    found = Pairwise(SplineOutcome()).fit(X, y).predict_proba(X)[:, 2]
    assert np.abs(found - chance_of_c)[X["x"] < -0.3].mean() < 0.05


def test_the_choice_may_depend_on_the_time_of_the_start():
    rng, X = covariates(3000)
    start = rng.exponential(1, len(X))
    drug = draw_labels(rng, 2 - 3 * start.clip(0, 1.3))
    outcome = rng.normal(3 * start.clip(0, 2), 0.5)  # which no treatment changes
    y = make_target(start, outcome, choice=drug, horizon=2)
    theta = [Strategy(choose=label) for label in "AB"]
    model = IncrementalIPWEstimator(theta=theta, n_bootstrap=10, random_state=0)
    assert_allclose(model.fit(X, y).effect_curve_.contrast().estimate, 0, atol=0.15)


def test_every_strategy_of_the_two_drugs_is_near_its_truth():
    X, y, history = make_follow_up(3000, design="two_drugs", random_state=0)
    theta = [Strategy(choose=c, stop=s) for c in ("A", "B", {"B": 3}) for s in (1, 0)]
    curve = fit(X, y, history=history, theta=theta).effect_curve_
    truth = [0.2698, 0.2500, 0.2440, 0.1869, 0.2509]
    assert_near_truth(curve, [*truth, true_effect(theta[-1], design="two_drugs")], 3)


class OnlyRanks(LogisticRegression):
    """Takes only the classes 0, 1, ..., as XGBoost does."""

    def fit(self, X, y, sample_weight=None):
        if set(y) != set(range(len(set(y)))):
            raise ValueError("Invalid classes")
        return super().fit(X, y, sample_weight)


@pytest.fixture(scope="module")
def three():
    rng, X = covariates(1500)
    y = target(rng, draw_labels(rng, 1.5 * X["x"], -X["x"]), 2 * X["x"])
    return X, y, fit(X, y, choice_model=LogisticRegression(), **BLIND)


@pytest.mark.parametrize(
    "make",
    [
        lambda X, y: OnlyRanks(),
        lambda X, y: make_pipeline(StandardScaler(), LogisticRegression()),
        lambda X, y: GridSearchCV(
            LogisticRegression(), {"C": [1, 1e-4]}, scoring="neg_log_loss"
        ),
        lambda X, y: LogisticRegression(class_weight={"A": 1, "B": 3, "C": 1}),
        lambda X, y: FrozenEstimator(LogisticRegression().fit(X, y)),
        lambda X, y: FrozenEstimator(
            OnlyRanks().fit(X, np.unique(y, return_inverse=True)[1])
        ),
        lambda X, y: SplineOutcome(n_knots=3),
    ],
    ids=[
        "ranks",
        "pipeline",
        "search",
        "weighted",
        "frozen",
        "frozen ranks",
        "splines",
    ],
)
def test_any_classifier_serves(three, make):
    X, y, plain = three
    model = fit(X, y, choice_model=make(X, y["choice"]), **BLIND)
    assert_near_truth(model.effect_curve_, plain.effect_curve_.estimate, 0.5)
    assert_allclose(model.diagnostics()["mean_weight"], 1, atol=0.05)


def test_the_fitted_classifiers_know_the_labels(three):
    X, _, model = three
    assert [own.classes_.tolist() for own in model.choice_models_] == [list("ABC")] * 2
    assert model.choice_models_[0].coef_[1, 0] > 0.5
    default = fit(*three[:2], **BLIND).choice_models_[0]
    assert default.classes_.tolist() == list("ABC")
    assert_allclose(default.predict_proba(X).sum(axis=1), 1)


@pytest.mark.parametrize(
    ("model", "error", "text"),
    [
        (LinearRegression(), TypeError, "choice_model LinearRegression gives no prob"),
        (LogisticRegression, TypeError, "choice_model must be an instance"),
        (
            FrozenEstimator(DummyClassifier().fit([[0], [1]], ["x", "y"])),
            ValueError,
            "its classes are 'x', 'y', and the labels of choice are 'A', 'B'",
        ),
    ],
)
def test_a_model_that_cannot_give_the_chances_is_refused(model, error, text):
    with pytest.raises(error, match=text):
        fit(*new_users(100), choice_model=model)


def test_a_model_of_yours_that_misses_a_curve_is_named():
    rng, X = covariates(3000)
    score = 1.2 * np.cos(5 * X["x"])
    y = target(rng, draw_labels(rng, score), 2 * score)
    text = messages(
        X, y, using=fit, choice_model=LogisticRegression(), theta=1, **BLIND
    )
    assert (
        "choice_model LogisticRegression underfits: it misses a pattern in 'x'" in text
    )
    assert "With the default choice model" in text
    assert "Leave choice_model out" in text


def test_a_pattern_that_the_default_misses_is_named():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(4000, 3)), columns=list("abc"))
    score = np.sign(X.prod(axis=1).to_numpy())
    y = target(rng, draw_labels(rng, score), score)
    assert "The choice model misses a pattern in" in messages(X, y, using=fit, **BLIND)


def test_a_model_that_memorises_is_named():
    forest = RandomForestClassifier(20)
    text = messages(*new_users(600), using=fit, choice_model=forest)
    assert "choice_model overfits" in text


@pytest.fixture(scope="module")
def hospitals():
    rng, X = covariates(3000)
    site = rng.integers(40, size=len(X))
    habit = rng.normal(0, 0.8, 40)[site]
    y = target(rng, draw_labels(rng, habit), habit, clusters=site)
    return X, y, pd.Series(site).map("H{}".format)


def test_hospitals_that_prefer_a_drug_are_named(hospitals):
    X, y, _ = hospitals
    text = messages(X, y, using=fit)
    assert "The clusters differ in which treatment is given" in text


def test_a_column_of_hospitals_adjusts_for_their_habits(hospitals):
    X, y, site = hospitals
    model = fit(X.assign(site=site), y, cv=3)
    assert model.effect_curve_.contrast("A").estimate[1] == pytest.approx(1, abs=0.1)


def test_hospitals_that_each_give_one_drug_are_a_trial_unless_they_are_in_X(hospitals):
    X, _, site = hospitals
    number = site.str[1:].astype(int)
    drug = np.where(number % 2, "A", "B")
    y = target(np.random.default_rng(0), drug, np.sin(number), clusters=site)
    assert_near_truth(fit(X, y, cv=5).effect_curve_, [0, 1], 3)
    text = messages(X.assign(site=site), y, using=fit)
    assert "'site' separates the treatments" in text


def test_sampling_weights_reach_the_choice():
    """Few of those on B with a high x are sampled, which changes the chances."""
    rng, X = covariates(6000)
    y = target(rng, draw_labels(rng, 0 * X["x"]), 3 * X["x"])
    is_rare = ((y["choice"] == "B") & (X["x"] > 0)).to_numpy()
    kept = ~is_rare | (rng.random(len(X)) < 0.3)
    weights = np.where(is_rare, 1 / 0.3, 1)[kept]
    model = IncrementalIPWEstimator(n_bootstrap=10, random_state=0)
    model.fit(X[kept], y[kept], sample_weight=weights)
    assert_allclose(model.effect_curve_.estimate, [0, 1], atol=0.15)


def test_the_bootstrap_refits_the_choice():
    """Fitted chances balance x, so its spread drops out of a contrast."""
    rng, X = covariates(1000)
    y = target(rng, draw_labels(rng, 0 * X["x"]), 10 * X["x"])
    model = IncrementalIPWEstimator(choice_model=LogisticRegression(), n_bootstrap=30)
    curve = model.set_params(random_state=0).fit(X, y).effect_curve_
    assert curve.contrast("A").std_error[1] < 0.1  # with fixed chances, 0.37


@pytest.mark.parametrize("convert", [np.asarray, pl.from_pandas, sparse.csr_array])
def test_the_container_changes_nothing(convert):
    X, table = later_starts(400)
    y, theta = event_target(table), [Strategy(2, choose="B")]
    assert_same_curve(fit(convert(X), y, theta=theta), fit(X, y, theta=theta), 1e-6)


def test_the_names_of_two_labels_change_nothing():
    X, y = new_users(500)
    drug = np.where(y["choice"] == "A", 2.5, 0.5)
    other = make_target(0, y["outcome"], choice=drug, horizon=1)
    first, second = (fit(X, own).effect_curve_.estimate for own in (y, other))
    assert_allclose(first, second[::-1], atol=1e-4)


def test_a_label_that_one_person_has_does_not_disturb_the_others():
    X, y = new_users(800)
    drug = np.where(np.arange(len(X)) == 5, "A + B", y["choice"])
    rare = make_target(0, y["outcome"], choice=drug, horizon=1)
    theta = [1, Strategy(choose="A"), Strategy(choose={"B": 2})]
    with_it, without = (fit(X, own, theta=theta).effect_curve_ for own in (rare, y))
    assert_near_truth(with_it, without.estimate, 0.3)


def test_with_one_label_a_choice_changes_nothing():
    X, table = later_starts(300)
    y = event_target(table, choice=table["drug"].replace("B", "A"))
    curve = fit(X, y, theta=Strategy(choose="A")).effect_curve_
    assert_allclose(curve.contrast().estimate, 0, atol=1e-9)


def test_a_fit_with_a_choice_pickles_predicts_and_scores(three):
    X, y, model = three
    opened = pickle.loads(pickle.dumps(model))
    theta = Strategy(choose={"C": 2})
    assert_array_equal(opened.evaluate(theta).estimate, model.evaluate(theta).estimate)
    slopes = np.polyfit(X["x"], opened.predict(X), 1)
    assert_allclose(slopes, [[2, 2, 2], [0, 1, -1]], atol=0.25)
    assert model.nuisance_scores_["choice_brier_skill"] > 0.05
    heaviest = model.heaviest()
    assert_array_equal(heaviest["choice"], y["choice"][heaviest.index])


def test_a_score_follows_the_labels_when_new_data_lack_one(three):
    X, y, model = three
    rows = y["choice"] != "A"
    swapped = pd.DataFrame(y[rows]).replace({"choice": {"B": "C", "C": "B"}})
    X = X[rows].reset_index(drop=True)
    assert model.score(X, y[rows]) > model.score(X, swapped) + 0.1
    with pytest.raises(ValueError, match="must have a choice"):
        model.score(X, swapped.drop(columns="has_choice"))


def test_a_search_can_tune_the_default_choice_model():
    X, y = new_users(300)
    model = IncrementalEffectEstimator(cv=2, random_state=0)
    model.set_params(choice_model__n_knots=3).fit(X, y)
    assert model.choice_models_[0].estimator.n_knots == 3


def test_events_at_the_start_of_a_trial_are_noticed():
    rng, X = covariates(1000)
    end = np.where(np.arange(1000) < 30, 0, rng.uniform(0, 20, 1000))
    y = make_event_target(0, end, end == 0, horizon=1, choice=draw_labels(rng, X["x"]))
    assert "fall exactly at the start" in messages(X, y, using=fit)


def test_stops_that_are_all_switches_draw_no_warning():
    rng, X = covariates(600)
    switch, end = rng.geometric(0.1, 600), rng.geometric(0.08, 600)
    switch = np.where(switch < np.minimum(end, 6), switch, np.nan)
    course = {"stop_time": switch, "restart_time": switch, "ties": "exit_first"}
    drug = draw_labels(rng, X["x"])
    y = make_event_target(0, end, end > 0, horizon=6, choice=drug, **course)
    assert messages(X, y, using=fit, theta=Strategy(choose="B", stop=0)) == ""
    assert "mean weight" in messages(X, y, using=fit, theta=Strategy(restart=0))
