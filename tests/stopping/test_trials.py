"""Trials and studies of deprescribing: everybody starts at time 0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

from skincr import Family, Strategy, make_event_target
from skincr.learners import KnownOutcome

from ..helpers import assert_near_truth, fit
from .cohorts import HORIZON, columns, law, sample, true_share


@pytest.fixture(scope="module")
def model():
    return fit(*sample(4000, trial=True), DummyRegressor(), theta=None, cv=2)


def test_the_default_curve_is_over_the_multiplier_of_stopping(model):
    frame = model.effect_curve_.to_frame()
    assert frame.index.name == "stop"
    assert_allclose(frame.index, np.geomspace(0.5, 2, 25))
    truth = [true_share(4, stop=theta, trial=True) for theta in frame.index]
    assert_near_truth(model.effect_curve_, truth, 3)
    changes = np.subtract(truth, truth[12])
    limits = model.effect_curve_.contrast().uniform_band(0.999)
    assert ((limits.lower <= changes) & (changes <= limits.upper)).all()


def test_no_hazard_of_starting_is_fitted_or_shown(model):
    assert model.hazard_models_ == []
    assert "hazard_brier_skill" not in model.nuisance_scores_
    assert "Starting" not in repr(model.summary())
    assert_allclose(model.uptake_curve(1).estimate, 1)


def test_a_prediction_asks_the_outcome_model_about_someone_on_treatment():
    asked = []

    def mean(t, X, treated):
        asked.append(treated.all())
        return X["x"] / 3

    X, y = sample(400, trial=True)
    model = fit(X, y, KnownOutcome(mean), theta=1, cv=2)
    asked.clear()
    model.predict(X)
    assert set(asked) == {True}


def test_predictions_are_for_people_on_treatment(model):
    found = model.predict(pd.DataFrame({"x": [0, 1]}))[:, 0]
    assert_allclose(found, [law(x, stop=0.5)[1, 4] for x in (0, 1)], atol=0.03)


@pytest.mark.parametrize(
    "theta", [2, [1, 0], Strategy(2, stop=0), Family(lambda t, X, v: v, [1])]
)
def test_changing_the_start_is_an_error_that_names_strategy(model, theta):
    with pytest.raises(ValueError, match=r"Everybody starts at time 0.*Strategy\("):
        model.evaluate(theta)


def test_balance_at_the_start_points_to_the_stop(model):
    with pytest.raises(ValueError, match="Try at='stop'"):
        model.balance(at="start")


def test_a_trial_in_which_nobody_stops_is_refused():
    X, given = columns(100, trial=True)
    never = {"stop_time": np.full(100, np.nan), "restart_time": None}
    with pytest.raises(ValueError, match="nobody stops"):
        fit(X, make_event_target(**given | never, horizon=HORIZON), theta=None)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_starts_at_baseline_do_not_make_days_look_like_periods():
    stop = np.ceil(np.random.default_rng(0).exponential(300, 1000))
    end = np.append(np.repeat([40, 90, 200], 2), np.full(994, 365))
    y = make_event_target(0 * end, end, end < 365, horizon=365, stop_time=stop)
    support = fit(None, y, theta=1, cv=2)._fit.timeline.supports["stop"]
    assert (support.has_rate, len(support.periods)) == (True, 0)
