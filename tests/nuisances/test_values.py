"""The learned values, against those of a law with constant rates."""

import numpy as np
import pytest
from scipy.integrate import quad
from sklearn.dummy import DummyRegressor

from skincr import StartWithin, make_event_target
from skincr._model.outcomes import OUTCOME, UPTAKE
from skincr._nuisances.designs import Designs
from skincr._nuisances.hazards import Block
from skincr._nuisances.predictions import Predicted
from skincr._nuisances.value_learning import ValueLearner
from skincr._nuisances.values import Valuation

from ..helpers import fit

START_RATE, UNTREATED, TREATED_RATE, DROPOUT_RATE = 1.0, 1.0, 0.1, 0.3
ARMS = [0.4, 1, 3, StartWithin(0.5)]


@pytest.fixture(scope="module")
def learned():
    """Give one fold's block, and its values. The outcome model is no help."""
    rng = np.random.default_rng(0)
    start, needed, lost = rng.exponential([[1], [1], [1 / DROPOUT_RATE]], (3, 8000))
    after = start + (needed - UNTREATED * start) / TREATED_RATE
    death = np.where(needed < UNTREATED * start, needed / UNTREATED, after)
    end = np.minimum(death, lost)
    y = make_event_target(
        np.where(start < end, start, np.nan), end, death < lost, horizon=1
    )
    own = fit(None, y, DummyRegressor(), theta=ARMS, cv=2)._fit
    fold = own.folds[0]
    learner = ValueLearner(
        own.cohort.take(fold.sample.subjects), own.timeline, fold.hazards, fold.sample
    )
    values = learner.learn(own.strategies, [OUTCOME, UPTAKE])
    block = Block.of(own.cohort.take(fold.rows), own.timeline, fold.hazards)
    designs = Designs(Predicted(block, fold.sample.predictor), values[0].level.features)
    return own.strategies, block, designs, values


def value_of_waiting(learned, outcome, position):
    """Give the middles of the waiting intervals that are whole, and V0 on them."""
    strategies, block, designs, values = learned
    (batch,) = strategies.batches(np.array([position]))
    valued = Valuation(designs, values[outcome].level).value(
        0, *batch.on(block.at_risk())
    )
    V0 = valued.V0 + valued.shift(values[outcome].shifts_for(batch)[0].within)[0]
    intervals = valued.intervened.intervals
    is_whole = intervals.end < block.cohort.time[intervals.subject]
    return ((intervals.begin + intervals.end) / 2)[is_whole], V0[is_whole]


def risk_if_waiting(t, waiting):
    """`waiting(s)` is the chance of not starting by s, had nobody died."""

    def alive(s):  # at the horizon, by parts over the time of the start
        return np.exp(-UNTREATED * (s - t) - TREATED_RATE * (1 - s))

    lost = quad(lambda s: waiting(s) / waiting(t) * alive(s), t, 1, points=[0.5])[0]
    return 1 - alive(t) + (UNTREATED - TREATED_RATE) * lost


def assert_close(values, truth):
    # A value's own standard error is about 0.015, and theta moves it by up to 0.2.
    assert np.sqrt(np.mean((values - truth) ** 2)) < 0.04


@pytest.mark.parametrize("position", range(3))
def test_the_risk_of_one_who_waits_follows_the_multiplier(learned, position):
    times, V0 = value_of_waiting(learned, 0, position)
    distinct, which = np.unique(times, return_inverse=True)
    rate = ARMS[position] * START_RATE
    truth = [risk_if_waiting(t, lambda s: np.exp(-rate * s)) for t in distinct]
    assert_close(V0, np.array(truth)[which])


def test_the_risk_inside_a_window_allows_for_the_appointment(learned):
    times, V0 = value_of_waiting(learned, 0, 3)
    distinct, which = np.unique(times[times < 0.5], return_inverse=True)
    truth = [
        risk_if_waiting(t, lambda s: np.exp(-s) * max(1 - 2 * s, 0)) for t in distinct
    ]
    assert_close(V0[times < 0.5], np.array(truth)[which])


@pytest.mark.parametrize("position", range(3))
def test_the_chance_of_starting_allows_for_death_and_not_dropout(learned, position):
    times, V0 = value_of_waiting(learned, 1, position)
    rate = ARMS[position] * START_RATE
    either = rate + UNTREATED
    assert_close(V0, rate / either * -np.expm1(-either * (1 - times)))


def test_the_risk_after_the_start_is_that_of_the_treated(learned):
    _, block, designs, values = learned
    intervals = block.states[1].intervals
    terms = designs.within(1, np.arange(len(intervals)), np.inf)
    truth = -np.expm1(-TREATED_RATE * (1 - intervals.begin))
    assert_close(values[0].level.at(terms), truth)
