"""A stop has its intervals, its support and its weights on a clock of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from skincr import StopWithin, make_event_target
from skincr._engine.closed_form import choose_kernel
from skincr._engine.kernel import Training
from skincr._intervals.interventions import Constant, Cuts, Deadline, Varying
from skincr._intervals.strategies import Batch
from skincr._model.past import Past
from skincr._model.transitions import START, STOP
from skincr._nuisances.hazard_fitting import Task
from skincr._nuisances.hazards import Block
from skincr._nuisances.learners import Learners, Unfitted
from skincr._strategies.forms import ThetaFunction
from skincr.learners import ProportionalHazard

from ..helpers import read_cohort

N, HORIZON = 20_000, 3.0
RATE, AT_HALF = 0.6, 0.3  # of stopping: at any time, and half a unit after the start


@pytest.fixture(scope="module")
def block():
    """People with x = 1 start and stop twice as fast, and some drop out."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=N)
    start, lasts, lost = rng.exponential([[1], [1 / RATE], [8]], (3, N))
    start, lasts = start / 2**x, lasts / 2**x
    lasts[(lasts > 0.5) & (rng.random(N) < 1 - (1 - AT_HALF) ** 2**x)] = 0.5
    end = np.minimum(lost, HORIZON)
    start, stop = np.where(start < end, start, np.nan), start + lasts
    y = make_event_target(start, end, 0 * x, horizon=HORIZON, stop_time=stop)
    cohort = read_cohort(x[:, None], y, None)
    kernel = choose_kernel(cohort, "auto", 0)[0]
    cohort, timeline = kernel.cohort, kernel.timeline
    models = dict.fromkeys(
        timeline.supports, Unfitted(ProportionalHazard(), Past.none(cohort.X))
    )
    training = Training(kernel, Learners(models, None, None), kernel.at_risk())
    task = Task(np.arange(N), 0, "all rows")
    hazards = {name: kernel.fit_hazard(training, name, task) for name in models}
    return Block.of(cohort, timeline, hazards)


def share_on_treatment(start, lasting):
    """Integrate over the start; `lasting` is the chance of going on for so long."""

    def density(t, speed):
        return start * speed * np.exp(-start * speed * t) * lasting(HORIZON - t, speed)

    return np.mean(
        [quad(density, 0, HORIZON, (speed,), points=[2, 2.5])[0] for speed in (1, 2)]
    )


def usual(u, speed):
    return np.exp(-RATE * speed * u) * (1 - AT_HALF * (u > 0.5)) ** speed


def test_its_atom_is_found_on_its_own_clock(block):
    assert_allclose(block.timeline.supports[STOP].atoms, [0.5])
    assert len(block.timeline.supports[START].atoms) == 0


def test_each_state_holds_the_time_between_its_transitions(block):
    cohort = block.cohort
    stop = cohort.transitions[STOP].time
    spent = cohort.time, stop - cohort.time, cohort.end - stop
    for state, expected in zip(block.states, spent, strict=True):
        own = state.intervals
        assert_allclose(
            np.bincount(own.subject, own.end - own.begin, N), expected, atol=1e-8
        )


@pytest.mark.parametrize(
    ("start", "stop", "lasting"),
    [
        (2, None, usual),
        (1, Constant(np.array([0.5])), lambda u, speed: usual(u, speed) ** 0.5),
        (0.5, Constant(np.array([2.0])), lambda u, speed: usual(u, speed) ** 2),
        (
            1,
            Varying(
                ThetaFunction(lambda t, X: t <= 1, "it"), Cuts(np.ones(1), np.empty(0))
            ),
            lambda u, speed: usual(min(u, 1), speed),
        ),
        (
            1,
            Deadline(StopWithin(1, catch_up=1)),
            lambda u, speed: usual(u, speed) * max(1 - u, 0),
        ),
    ],
)
def test_the_weights_give_the_law_under_a_strategy_for_both(
    block, start, stop, lasting
):
    strategy = {START: Constant(np.array([start]))} | ({STOP: stop} if stop else {})
    changed = Batch(strategy, np.zeros(1, int), np.zeros(1, int)).on(block.at_risk())
    is_on = block.cohort.treated & ~block.cohort.transitions[STOP].happened
    terms = block.weights(changed)[0] * is_on
    assert (
        abs(terms.mean() - share_on_treatment(start, lasting))
        < 3.5 * terms.std() / N**0.5
    )
