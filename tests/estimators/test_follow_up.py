"""Deaths and dropout: against the truth, other programs, and through every method."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis, IPCRidge
from sksurv.nonparametric import (
    cumulative_incidence_competing_risks,
    kaplan_meier_estimator,
)

from skincr import IncrementalIPWEstimator, make_event_target, make_target
from skincr.datasets import (
    fetch_diabetes_register,
    fetch_heart_transplant,
    make_cohort,
    make_follow_up,
    oracle_models,
    true_effect,
)
from skincr.learners import KaplanMeierHazard, KnownHazard, ProportionalHazard

from ..helpers import (
    LINEAR,
    assert_near_truth,
    assert_same_curve,
    fit,
    in_periods,
    messages,
    quick,
)

TRUTH = np.array([0.3599, 0.2835])


@pytest.fixture(scope="module")
def large():
    return make_follow_up(30_000, random_state=0)[:2]


@pytest.fixture
def small():
    return make_follow_up(600, random_state=0)[:2]


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ("waiting_list", [0.4266, 0.3599, 0.3225, 0.2835]),
        ("no_benefit", [0.4266] * 4),
        ("marker", [0.3753, 0.3409, 0.3196, 0.2941]),
        ("attrition", [0.6769, 1.2632, 1.5235, 1.7601]),
    ],
)
def test_the_true_values_are_those_of_another_solver(design, expected):
    assert_allclose(true_effect([0, 0.5, 1, 2], design=design), expected, atol=1.5e-4)


def test_every_quantity_is_near_the_truth_with_an_outcome_model_that_knows_nothing(
    large,
):
    model = fit(*large, DummyRegressor(), cv=2)
    assert_near_truth(model.effect_curve_, TRUTH, 3)
    assert_near_truth(model.effect_curve_.contrast(), TRUTH - 0.3225, 3)
    assert_near_truth(model.restricted_mean(), [1.4010, 1.4805], 3)
    for curve, truth in zip(
        model.risk_curves(times=[1]).values(), [0.2383, 0.1913], strict=True
    ):
        assert_near_truth(curve, truth, 3)
        assert_near_truth(curve.contrast(), truth - 0.2178, 3)

    x = large[0].to_numpy().T
    start = np.outer([0.5, 2], 0.8 * np.exp(0.7 * x[0] - 0.4 * x[1]))
    total = start + (0.3 * np.exp(0.8 * x[0]) + 0.1) * np.exp(0.5 * x[2])
    assert_near_truth(
        model.uptake_curve(), (start / total * -np.expm1(-2 * total)).mean(1), 3
    )


def test_predict_gives_the_risk_of_each_row(large):
    X = large[0][:1000]
    x = X.to_numpy().T[..., None]
    start = 0.8 * np.exp(0.7 * x[0] - 0.4 * x[1]) * [0.5, 2]
    event, other = 0.3 * np.exp(0.8 * x[0] + 0.5 * x[2]), 0.1 * np.exp(0.5 * x[2])
    t, after = (np.arange(200)[:, None, None] + 0.5) / 100, 0.4 * event + other
    later = 0.4 * event / after * -np.expm1(-after * (2 - t))
    expected = (np.exp(-(start + event + other) * t) * (event + start * later)).sum(
        0
    ) / 100
    predicted = fit(*large, cv=2).predict(X)
    assert r2_score(expected, predicted) > 0.95
    assert r2_score(np.diff(expected), np.diff(predicted)) > 0.5


@pytest.mark.slow
def test_weighting_alone_needs_both_hazards(large):
    def estimate(**learners):
        model = IncrementalIPWEstimator(
            theta=[0.5, 2], n_bootstrap=8, random_state=0, **learners
        )
        messages(*large, using=model.fit)
        return model.effect_curve_

    right = estimate()
    assert_near_truth(right, TRUTH)
    for wrong in ("hazard_model", "dropout_model"):
        errors = estimate(**{wrong: KaplanMeierHazard()}).estimate - TRUTH
        # One hazard confounds the level, and the other the change.
        change = np.diff(errors) / right.contrast(0.5).std_error[1]
        assert np.abs([*(errors / right.std_error), *change]).max() > 4


@pytest.mark.slow
def test_a_treatment_that_does_nothing_shows_no_effect_also_in_rounded_times():
    X, y, _ = make_follow_up(60_000, design="no_benefit", random_state=0)

    def z(target):
        contrast = quick(X, target).effect_curve_.contrast(0.5)
        return contrast.estimate[1] / contrast.std_error[1]

    assert abs(z(y)) < 3
    assert abs(z(in_periods(y, "rounded"))) < 3
    assert z(in_periods(y, "treatment_first")) < -3 < 3 < z(in_periods(y, "exit_first"))


def assert_kaplan_meier(y):
    model = fit(None, y, theta=1)
    curve = model.risk_curves()[1]
    times, alive, limits = kaplan_meier_estimator(
        y["outcome"] == 1, y["end_time"], conf_type="log-log"
    )
    at = np.searchsorted(times, curve.theta * (1 + 1e-9), side="right") - 1
    assert_near_truth(curve, 1 - alive[at], 0.2)
    # Greenwood's standard error, from the limits that it gave.
    width = np.log(np.log(limits[0, at]) / np.log(limits[1, at])) / (2 * 1.96)
    assert_allclose(curve.std_error, -width * alive[at] * np.log(alive[at]), rtol=0.1)
    assert_allclose(model.effect_curve_.estimate, curve.estimate[-1])


def test_without_covariates_no_intervention_is_kaplan_meier():
    rng = np.random.default_rng(0)
    start, death, dropout = rng.exponential([[1], [2], [2]], (3, 2000))
    end = np.minimum(death, dropout)
    start[start > end] = np.nan
    assert_kaplan_meier(make_event_target(start, end, death < dropout, horizon=2))


def test_without_covariates_the_risk_is_the_cumulative_incidence():
    y = make_follow_up(2000, design="no_benefit", random_state=0)[1]
    causes = (y["outcome"] == 1) + 2 * y["competing"]
    times, incidence = cumulative_incidence_competing_risks(causes, y["end_time"])
    curve = fit(None, y, theta=1).risk_curves()[1]
    assert_near_truth(
        curve, incidence[1, np.searchsorted(times, curve.theta, "right") - 1], 0.2
    )


@pytest.mark.slow
def test_the_diabetes_register_gives_kaplan_meier_and_warns_of_its_calendar(
    outside_data,
):
    df, horizon = fetch_diabetes_register(), pd.Timedelta(days=5 * 365.25)
    y = make_event_target(
        df.insulin, df.last_seen, df.died, baseline=df.diagnosed, horizon=horizon
    )
    assert (
        y["treated"].sum(),
        np.nansum(y["outcome"]),
        np.isnan(y["outcome"]).sum(),
    ) == (1300, 1613, 3546)
    assert_kaplan_meier(y)
    X = df[["age"]].assign(year=df.diagnosed.dt.year)
    assert "almost no chance" in messages(X, y, cv=2)


def test_the_heart_data_give_kaplan_meier_despite_few_dropouts(outside_data):
    df, year = fetch_heart_transplant(), pd.Timedelta(days=365)
    y = make_event_target(
        df.transplanted, df.last_seen, df.died, baseline=df.listed, horizon=year
    )
    assert_near_truth(
        fit(df[["age", "surgery"]], y, theta=1).effect_curve_, 0.6788, 0.5
    )


def test_a_missed_last_visit_is_dropout_at_the_horizon():
    X, y = make_cohort(8000, random_state=0)
    missed = (
        np.random.default_rng(1).random(8000)
        < 0.1 + 0.6 * ~y["treated"] + 0.1 * X[:, 0]
    )
    outcome = np.where(missed, np.nan, y["outcome"])
    y = make_target(y["time"], outcome, treated=y["treated"], end_time=2, horizon=2)
    assert_near_truth(
        fit(X, y, DummyRegressor(), cv=2).effect_curve_, true_effect([0.5, 2]), 3
    )


def test_without_dropout_no_intervention_is_the_observed_mean(small):
    X, y = (values[~np.isnan(small[1]["outcome"])] for values in small)
    model = fit(X, y, theta=1, dropout_model=CoxPHSurvivalAnalysis())
    assert_allclose(model.influence_values_[:, 0], y["outcome"], atol=1e-12)
    assert_allclose(model.restricted_mean().estimate, y["end_time"].mean())
    assert_allclose(model.uptake_curve().estimate, y["treated"].mean())
    assert model.dropout_models_ == []
    assert model.effect_curve_.contrast().std_error == 0


def test_the_estimate_follows_a_shift_and_a_scale_of_the_outcome():
    X, y, history = make_follow_up(600, design="attrition", random_state=0)
    before = quick(X, y, history).influence_values_
    y["outcome"] = 100 - 3 * y["outcome"]
    assert_allclose(quick(X, y, history).influence_values_, 100 - 3 * before, rtol=1e-9)


def test_an_estimate_does_not_depend_on_which_others_are_asked_for(followed):
    together = followed.evaluate(
        {"a": 7, "b": 2, "c": lambda t, X: np.full(len(t), 0.5)}
    )
    assert_allclose(
        together.estimate[1:], followed.effect_curve_.estimate[[2, 0]], rtol=1e-9
    )
    alone = followed.risk_curves(2, [0.7])[2].estimate
    assert_allclose(
        alone, followed.risk_curves(times=[0.2, 0.7])[2].estimate[1], rtol=1e-9
    )


class Recording(RegressorMixin, BaseEstimator):
    n_fits = 0

    def fit(self, X, y, sample_weight=None, groups=None):
        type(self).n_fits += 1
        self.seen_, self.y_, self.weights_, self.groups_ = X, y, sample_weight, groups
        return self

    def predict(self, X):
        return X["x0"].to_numpy()


def test_the_outcome_model_learns_known_outcomes_at_landmarks_and_is_never_refitted(
    small,
):
    X, y = small
    rate = KnownHazard(lambda t, X: 0.3 * t)
    model = fit(X, y, Recording(), LINEAR[1], dropout_model=rate, cv=1)
    (learner,) = model.outcome_models_
    seen, subject = learner.seen_, pd.Index(X["x0"]).get_indexer(learner.seen_["x0"])
    assert list(seen.columns) == [
        *X.columns,
        "treatment_time",
        "treated",
        "follow_up_time",
    ]
    assert_array_equal(learner.y_, y["outcome"][subject])
    assert_array_equal(pd.factorize(learner.groups_)[0], pd.factorize(subject)[0])
    assert (seen["treatment_time"][seen["treated"] == 0] == 2).all()
    staying = np.exp(0.3 * (y["end_time"][subject] - seen["follow_up_time"]))
    assert_allclose(learner.weights_, staying / staying.mean(), rtol=0.05)
    n_fits = Recording.n_fits
    model.evaluate(3), model.risk_curves(times=1), model.restricted_mean()
    assert Recording.n_fits == n_fits


@pytest.mark.slow
def test_a_fully_grown_forest_is_not_trusted_for_what_it_memorised():
    def std_error(model, seed):
        X, y, _ = make_follow_up(1000, random_state=seed)
        fitted = fit(X, y, model, LINEAR[1], dropout_model=LINEAR[1], cv=2)
        return fitted.effect_curve_.contrast().std_error

    # In one sample, a few heavy subjects move the ratio by as much as the limit.
    forest, blind = (
        np.mean([std_error(model, seed) for seed in range(5)], axis=0)
        for model in (RandomForestRegressor(3, bootstrap=False), DummyRegressor())
    )
    assert (forest < 1.05 * blind).all()


def test_a_subjects_outcome_does_not_reach_the_models_of_their_fold():
    X, y, history = make_follow_up(400, design="attrition", random_state=0)
    before = quick(X, y, history)
    changed, *others = (k for k in before.folds_[0] if not np.isnan(y["outcome"][k]))
    y["outcome"][changed] += 50
    assert_allclose(
        quick(X, y, history).influence_values_[others], before.influence_values_[others]
    )


@pytest.mark.parametrize(
    "learners",
    [
        (LogisticRegression(), CoxPHSurvivalAnalysis()),
        (make_pipeline(StandardScaler(), LinearRegression()), IPCRidge()),
        oracle_models("waiting_list"),
    ],
    ids=["classifier and Cox", "pipeline and score", "oracle"],
)
@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_other_learners_serve(learners):
    X, y, _ = make_follow_up(4000, random_state=0)
    assert_near_truth(fit(X, y, *learners, cv=2).effect_curve_, TRUTH)


def test_a_fold_may_hold_out_the_only_dropout(small):
    X, y = small
    kept = ~np.isnan(y["outcome"])
    complete = fit(X[kept], y[kept], *LINEAR, cv=1)
    kept[np.argmin(kept)] = True
    model = fit(X[kept], y[kept], *LINEAR)
    assert len(model.dropout_models_) == 5
    assert_near_truth(model.effect_curve_, complete.effect_curve_.estimate, 0.5)


def test_weights_undo_sampling_by_the_outcome(large):
    X, y = large
    chance = np.where(y["outcome"] == 1, 1, 0.3)
    kept = np.random.default_rng(1).random(len(y)) < chance
    assert_near_truth(
        quick(X[kept], y[kept], sample_weight=1 / chance[kept]).effect_curve_, TRUTH, 3
    )


def test_copies_in_one_cluster_add_no_information(small):
    X, y = small
    rows = np.repeat(np.arange(600), 3)
    copies = pd.DataFrame(y[rows]).assign(cluster=rows)
    once = quick(X, y, n_repeats=2)
    thrice = quick(X.to_numpy()[rows], copies, n_repeats=2)
    assert_near_truth(thrice.effect_curve_, once.effect_curve_.estimate, 0.5)
    assert_allclose(
        thrice.restricted_mean().std_error, once.restricted_mean().std_error, 0.05
    )


@pytest.mark.slow
def test_containers_workers_and_pickles_change_nothing(small, capsys):
    X, y = small
    expected = quick(X, y)
    for other in (pl.from_pandas(X), X.to_numpy()):
        assert_same_curve(quick(other, y), expected)
    assert_same_curve(quick(X, y, n_jobs=2, verbose=1), expected, rtol=0)
    assert "100%" in capsys.readouterr().err
    stored = pickle.loads(pickle.dumps(expected))
    assert_array_equal(
        stored.restricted_mean().estimate, expected.restricted_mean().estimate
    )


def test_a_search_can_tune_the_dropout_model():
    X, y, _ = make_follow_up(3000, random_state=0)
    model = quick(X, y)
    assert model.nuisance_scores_["dropout_brier_skill"] > 0
    grid = {"dropout_model": [KaplanMeierHazard(), ProportionalHazard()]}
    search = GridSearchCV(model, grid, cv=2, refit=False)
    messages(X, y, using=search.fit)
    assert search.best_index_ == 1


def test_thin_follow_up_warns():
    rng = np.random.default_rng(0)
    start = rng.exponential(1, 1000)
    death = rng.exponential(5, 1000)
    entry = rng.uniform(0, 4, 1000)

    def warnings(end, event, horizon):
        y = make_event_target(
            np.where(start < end, start, np.nan), end, event, horizon=horizon
        )
        return messages(entry[:, None], y, cv=2)

    end = np.minimum(death, 4.5 - entry)
    assert "almost no chance" in warnings(end, end == death, 2)
    end = np.minimum(death, rng.exponential(1, 1000))
    assert "Few subjects remain at the horizon" in warnings(end, end == death, 4)
    assert "Events are few: 5" in warnings(
        np.where(entry < 3, 9, 1.5), np.cumsum(entry > 3) * (entry > 3) % 60 == 1, 2
    )
