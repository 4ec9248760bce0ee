"""Hazards of stops and restarts, under confounding and a useless outcome model."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sksurv.linear_model import CoxPHSurvivalAnalysis

from skincr import (
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    StartWithin,
    StopWithin,
    Strategy,
    make_event_target,
    make_target,
)
from skincr._model.outcomes import OUTCOME
from skincr._nuisances.designs import Designs
from skincr._nuisances.hazards import Block
from skincr._nuisances.predictions import Predicted
from skincr._nuisances.value_learning import ValueLearner
from skincr._nuisances.values import Valuation
from skincr.learners import ClassifierHazard, KaplanMeierHazard, ProportionalHazard

from ..helpers import assert_near_truth, assert_same_curve, fit, messages, quick
from .cohorts import HORIZON, columns, law, rates, sample, true_share

THETA = [(1, 0, 1), (1, 2, 0), (2, 0.5, 1), (1, 1, 3)]
ARMS = [Strategy(start, stop=stop, restart=again) for start, stop, again in THETA]
RISKS = [true_share(4, *theta) for theta in THETA]
N = 8000
UNWARNED = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


@pytest.fixture(scope="module")
def model():
    return fit(*sample(N), DummyRegressor(), theta=ARMS, cv=2)


def test_risks_and_their_changes_are_true(model):
    assert_near_truth(model.effect_curve_, RISKS, 3)
    changes = np.subtract(RISKS, true_share(4))
    assert_near_truth(model.effect_curve_.contrast(), changes, 3)
    assert (np.abs(changes) > 3 * model.effect_curve_.contrast().std_error).all()


def test_each_hazard_is_right_on_its_own_clock(model):
    X, y = sample(N)
    times, course = np.array([0.3, 0.8]), ["stop_time", "treatment_time"]
    rows = X.assign(stop_time=y["stop_time"], treatment_time=y["time"]).dropna()
    for k, models in enumerate([model.stop_models_, model.restart_models_], start=1):
        seen = rows[["x", *course[-k:]]]
        found = np.mean([m.predict_cumulative_hazard(seen, times) for m in models], 0)
        by_x = pd.DataFrame(found).groupby(rows["x"].to_numpy()).mean()
        # Three standard errors, for the rarest: 300 restarts.
        assert_allclose(by_x, np.outer(rates(np.arange(2))[k], times), rtol=0.25)


def test_the_share_on_treatment_rises_and_then_falls(model):
    times = [0.3, 0.9, HORIZON]
    curves = model.share_on_treatment({"usual": 1, "sooner": ARMS[2]}, times)
    for name, theta in {"usual": (), "sooner": THETA[2]}.items():
        assert_near_truth(curves[name], [true_share(1, *theta, time=t) for t in times])
    assert curves["usual"].estimate.argmax() == 1


def test_nobody_is_on_treatment_if_nobody_starts(model):
    (curve,) = model.share_on_treatment(0, times=[1]).values()
    assert (curve.estimate, curve.std_error) == (0, 0)


def test_subgroups_and_risk_curves_take_a_strategy(model):
    for x, curve in model.subgroup_curves("x", ARMS[:2]).items():
        assert_near_truth(curve, [law(x, *theta)[0, 4] for theta in THETA[:2]])
    (curve,) = model.risk_curves(ARMS[0], times=[0.5, 1]).values()
    assert_near_truth(curve, [true_share(4, *THETA[0], time=t) for t in (0.5, 1)])


def test_predictions_follow_the_strategy(model):
    truth = [[law(x, *theta)[0, 4] for theta in THETA] for x in (0, 1)]
    assert_allclose(model.predict(pd.DataFrame({"x": [0, 1]})), truth, atol=0.03)


@pytest.mark.parametrize(("at", "sign"), [("stop", 1), ("restart", -1)])
def test_balance_shows_what_drives_a_transition_and_that_it_is_removed(model, at, sign):
    unadjusted, adjusted = model.balance(at=at).loc["x"]
    assert sign * unadjusted > 0.4
    assert abs(adjusted) < 0.05


def test_balance_at_a_stop_compares_people_at_the_same_time_in_their_course():
    # Most stops come early in a course, and x only decides when that begins.
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=3000)
    start, lasts = x * rng.random(3000), np.where(rng.random(3000) < 0.5, 0.05, 9)
    stop = start + lasts * rng.random(3000)
    y = make_target(start, rng.normal(size=3000), horizon=2, stop_time=stop)
    with warnings.catch_warnings(action="ignore"):  # half start at time 0
        model = quick(pd.DataFrame({"x": x}), y, theta=1)
    assert abs(model.balance(at="stop").loc["x", "unadjusted"]) < 0.1


def test_a_strategy_shifts_the_values_of_every_state_as_it_should(model):
    own, fold = model._fit, model._fit.folds[0]
    learner = ValueLearner(
        own.cohort.take(fold.sample.subjects), own.timeline, fold.hazards, fold.sample
    )
    theta = 1, 0.2, 4
    strategies = own.read(Strategy(stop=0.2, restart=4))
    (values,), (batch,) = (
        learner.learn(strategies, [OUTCOME]),
        strategies.batches(usual=False),
    )
    block = Block.of(own.cohort.take(fold.rows[:200]), own.timeline, fold.hazards)
    designs = Designs(Predicted(block, fold.sample.predictor), values.level.features)
    valuation, shifts = Valuation(designs, values.level), values.shifts_for(batch)

    def assert_mostly_true(shift, state, intervals):
        x = block.cohort.X["x"].to_numpy()[intervals.subject]
        truth = [
            (law(x, *theta, time=left) - law(x, time=left))[state, 4]
            for x, left in zip(x, HORIZON - intervals.begin, strict=True)
        ]
        assert np.linalg.norm(shift - truth) < 0.7 * np.linalg.norm(truth)

    for state, intervened in enumerate(batch.on(block.at_risk())):
        usual = valuation.value(state, intervened)
        assert_mostly_true(
            usual.shift(shifts[state].within), state, intervened.intervals
        )
    # A deadline to start needs what a start is worth under the rest of the strategy.
    (deadline,) = own.read(StartWithin(1)).batches(usual=False)
    (waiting,) = deadline.on(block.at_risk())
    usual, shifted = (valuation.value(0, waiting, own) for own in (None, shifts[1]))
    assert_mostly_true(shifted.V1 - usual.V1, 1, waiting.intervals)


def test_a_strategy_does_not_depend_on_the_others_that_are_asked(model):
    alone = [model.evaluate(arm).estimate[0] for arm in [*ARMS[:3], 2]]
    assert_allclose(model.evaluate([*ARMS[:3], 2]).estimate, alone, rtol=1e-9)


def test_a_function_of_a_stop_gets_the_time_since_the_start(model):
    def true_risk(x):  # by the time of the start, after which nobody stops for 0.5
        starts = np.linspace(0, HORIZON, 101)[1:] - HORIZON / 200
        density = rates(x)[0] * np.exp(-(rates(x)[0] + rates(x)[3]) * starts)
        first = np.minimum(HORIZON - starts, 0.5)
        later = [law(x, stop=3, time=t)[1, 4] for t in HORIZON - starts - first]
        alive = np.exp(-rates(x)[4] * first) * (1 - np.array(later))
        return 1 - law(x)[0, 0] - density @ alive * HORIZON / 100

    change = model.evaluate(Strategy(stop=lambda t, X: 3 * (t > 0.5))).contrast()
    assert_near_truth(change, (true_risk(0) + true_risk(1)) / 2 - true_share(4), 3)


def test_stops_in_y_change_nothing_about_the_start_but_for_noise(model):
    # Dropout here depends on the stop, so the cohort without them has none.
    X, y = sample(N)
    followed = np.isfinite(y["outcome"])
    X, table = X[followed].reset_index(drop=True), pd.DataFrame(y[followed])
    full = quick(X, table).effect_curve_.contrast()
    plain = quick(X, table.drop(columns=["stop_time", "restart_time"]))
    apart = (full.estimate - plain.effect_curve_.contrast().estimate) / full.std_error
    assert np.abs(apart).max() < 0.3


def test_without_restart_times_what_follows_a_stop_is_left_as_it_was():
    X, given = columns(N)
    y = make_event_target(**given | {"restart_time": None}, horizon=HORIZON)
    model = fit(X, y, DummyRegressor(), theta=[ARMS[0], ARMS[2]], cv=2)
    assert_near_truth(model.effect_curve_, [RISKS[0], RISKS[2]], 3)
    assert model.restart_models_ == []


def test_weighting_alone_is_right_too():
    model = IncrementalIPWEstimator(theta=ARMS, n_bootstrap=10, random_state=0)
    assert_near_truth(model.fit(*sample(N)).effect_curve_, RISKS)
    assert len(model.stop_models_) == len(model.restart_models_) == 1
    shares = [true_share(1, *theta) for theta in THETA]
    assert_allclose(model.summary().to_frame()["on_treatment"], shares, atol=0.02)


@pytest.mark.parametrize(
    "stop_model", [CoxPHSurvivalAnalysis(), ClassifierHazard(LogisticRegression())]
)
@pytest.mark.slow
def test_stop_model_takes_any_hazard_learner(stop_model):
    model = fit(
        *sample(3000), DummyRegressor(), stop_model=stop_model, theta=ARMS, cv=2
    )
    assert_near_truth(model.effect_curve_, RISKS, 3)
    assert isinstance(model.restart_models_[0], type(stop_model))
    assert abs(model.balance(at="stop").loc["x", "adjusted"]) < 0.1


@pytest.mark.slow
def test_a_stop_model_that_misses_the_confounder_draws_a_warning():
    model = KaplanMeierHazard()
    text = messages(*sample(N), DummyRegressor(), stop_model=model, theta=2, cv=2)
    assert text.startswith("stop_model KaplanMeierHazard underfits")


@UNWARNED
def test_the_last_person_on_a_clock_does_not_set_everyones_hazard():
    # The longest break ends in a restart, at which a cumulative hazard leaps.
    X, given = columns(1500, trial=True)
    until = np.minimum(given["end_time"], HORIZON)
    last = np.argmax(np.minimum(given["restart_time"], until) - given["stop_time"])
    given["restart_time"][last] = until[last] - 1e-6
    y = make_event_target(**given, horizon=HORIZON)
    model = fit(X, y, stop_model=ProportionalHazard(), theta=Strategy(restart=0), cv=1)
    assert abs(model.diagnostics()["mean_weight"].item() - 1) < 0.05


@UNWARNED
def test_tied_times_on_a_clock_stay_tied_in_any_unit():
    X, given = columns(1500)
    months = {k: np.ceil(6 * v) for k, v in given.items() if k != "event"}
    for name in ("stop_time", "restart_time"):
        months[name][given[name] > given["end_time"]] = np.nan

    def in_unit(month):
        times = {k: 2010 + month * v for k, v in months.items()}
        y = make_event_target(
            **times,
            event=given["event"],
            treated=np.isfinite(months["treatment_time"]),
            baseline=2010,
            horizon=12 * month,
            ties="rounded",
        )
        window = StopWithin(2 * month, after=2 * month)
        return quick(X, y, theta=[*ARMS[:2], Strategy(stop=window)])

    assert_same_curve(in_unit(1), in_unit(1 / 12), rtol=1e-6)


def test_a_switch_is_a_stop_and_a_restart_at_once():
    X, given = columns(3000)
    switches = np.arange(3000) % 2 == 0
    given["restart_time"] = np.where(switches, given["stop_time"], np.nan)
    y = make_event_target(**given, horizon=HORIZON)
    weights = quick(X, y, theta=Strategy(restart=0)).heaviest(n=3000).sort_index()
    assert (weights["weight"][weights["restarted"]] == 0).all()
    stayed_off = weights["stopped"] & ~weights["restarted"] & weights["outcome"].notna()
    assert 2 < weights["weight"][stayed_off].median() < 3  # twice that for dropout


@UNWARNED
@pytest.mark.parametrize("n", [12, 40])
@pytest.mark.parametrize("trial", [False, True])
def test_a_tiny_cohort_has_a_possible_risk(n, trial):
    curve = fit(*sample(n, trial=trial), theta=ARMS[:2], cv=2).effect_curve_
    assert ((curve.estimate >= 0) & (curve.estimate <= 1)).all()


def test_an_outcome_at_the_horizon_takes_stops_too():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=3000)
    stop = rng.exponential(1 / 3.0**x)
    y = make_target(0 * x, np.minimum(stop, 1) + 3 * x, horizon=1, stop_time=stop)
    model = fit(x[:, None], y, DummyRegressor(), theta=Strategy(stop=0.5), cv=2)
    rate = np.array([0.5, 1.5])
    assert_near_truth(model.effect_curve_, 1.5 + np.mean(-np.expm1(-rate) / rate), 3)


def test_a_fit_pickles_and_answers_as_before(model):
    again = pickle.loads(pickle.dumps(model))
    strategy = pickle.loads(pickle.dumps(Strategy(stop=StopWithin(1, after=0.5))))
    assert_allclose(
        again.evaluate(strategy).estimate, model.evaluate(strategy).estimate
    )


@UNWARNED
@pytest.mark.slow
def test_a_search_tunes_the_default_stop_model_and_scores_it():
    estimator = IncrementalEffectEstimator(theta=ARMS[0], cv=2, random_state=0)
    grid = {"stop_model": [KaplanMeierHazard(), ProportionalHazard()]}
    search = GridSearchCV(estimator, grid, cv=2, refit=False, error_score="raise")
    assert search.fit(*sample(600)).best_index_ == 1
    assert estimator.set_params(stop_model__n_knots=4).stop_model.n_knots == 4
