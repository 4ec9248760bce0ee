import numpy as np
import pytest
from numpy.testing import assert_allclose

from skincr import StartWithin, StopWithin, Strategy
from skincr._engine.closed_form import choose_kernel
from skincr.datasets import make_follow_up, true_effect
from skincr.datasets._adherence import AdherenceDesign, simulate_adherence

from ..helpers import assert_near_truth, fit, read_cohort

SIX_TO_NINE_MONTHS = Strategy(stop=StopWithin(90, after=180), restart=0)
DAYS_0_TO_90 = StartWithin(91)  # a true start is on the day in which its time falls
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("design", "theta", "risk"),
    [
        ("adherence", SIX_TO_NINE_MONTHS, 0.2690),
        ("refills", Strategy(stop=2), 0.2575),
        pytest.param("adherence", 1, 0.2443, marks=slow),
        pytest.param("adherence", Strategy(stop=0), 0.2090, marks=slow),
        pytest.param("adherence", Strategy(stop=lambda t, X: 0.5), 0.2305, marks=slow),
        pytest.param("adherence", Strategy(stop=2), 0.2602, marks=slow),
        pytest.param("adherence", Strategy(2, stop=0), 0.1908, marks=slow),
        pytest.param("adherence", Strategy(DAYS_0_TO_90, stop=0), 0.1793, marks=slow),
        pytest.param("adherence_no_benefit", SIX_TO_NINE_MONTHS, 0.3045, marks=slow),
        pytest.param("refills", 1, 0.2428, marks=slow),
        pytest.param("refills", Strategy(stop=0.5), 0.2298, marks=slow),
    ],
)
def test_the_truth_matches_an_independent_program(design, theta, risk):
    assert true_effect(theta, design=design) == pytest.approx(risk, abs=6e-5)


class NobodyLost(AdherenceDesign):
    def dropout(self, M, is_on):
        return 0


@slow
@pytest.mark.parametrize(("refills", "risk"), [(False, 0.2443), (True, 0.2428)])
def test_samples_without_dropout_have_the_true_risk(refills, risk):
    n, rng = 60_000, np.random.default_rng(0)
    outcome = simulate_adherence(NobodyLost(refills=refills), n, rng)[1]["outcome"]
    assert abs(outcome.mean() - risk) < 3.3 * outcome.std() / n**0.5


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_stops_share_out_a_window_on_the_days_when_a_supply_runs_out():
    X, y, history = make_follow_up(200, design="refills", random_state=0)
    lasted = (y["stop_time"] - y["time"])[np.isfinite(y["stop_time"])]
    assert (lasted.min(), set(lasted % 30)) == (60, {0})
    own = fit(X, y, history=history, cv=2)._fit
    (batch,) = own.read(Strategy(stop=StopWithin(120))).batches(usual=False)
    block = own.kernel.hold_out(own.folds[0], np.arange(50))[0].block
    stop = batch.on(block.at_risk())[1]
    days = stop.intervals.begin - block.cohort.time[stop.intervals.subject]
    pushes = np.unique([days[stop.push > 0], stop.push[stop.push > 0]], axis=1)
    assert_allclose(pushes, [[60, 90, 120], [1 / 3, 1 / 2, 1]])


def test_the_visit_at_which_a_course_starts_is_no_chance_to_stop_it():
    X, y, history = make_follow_up(1000, design="adherence", random_state=0)
    kernel = choose_kernel(read_cohort(X, y, None, history), "auto", 0)[0]
    at_visits = kernel.at_risk()["stop"].at_visits
    assert at_visits.event.any()
    assert at_visits.time.min() == 1


@slow
@pytest.mark.parametrize("design", ["adherence", "refills"])
def test_the_default_fit_finds_the_true_changes(design):
    arms = [1, Strategy(stop=0), Strategy(2, stop=0.5, restart=2), SIX_TO_NINE_MONTHS]
    X, y, history = make_follow_up(6000, design=design, random_state=0)
    change = fit(X, y, history=history, theta=arms[1:], cv=2).effect_curve_.contrast()
    usual, *risks = true_effect(arms, design=design)
    assert_near_truth(change, np.subtract(risks, usual), 3.3)


def test_what_has_no_truth_is_refused():
    with pytest.raises(ValueError, match="this design has none"):
        true_effect(Strategy(stop=0), design="clinic")
    for window, match in {
        StopWithin(9, when=lambda t, X: t > 9): "has a condition",
        StopWithin(20): "holds no day",
    }.items():
        with pytest.raises(ValueError, match=match):
            true_effect(Strategy(stop=window), design="refills")
