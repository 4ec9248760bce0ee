import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from skincr import StartWithin
from skincr.datasets import true_effect


@pytest.mark.parametrize(
    ("deadline", "risk"),
    [
        (StartWithin(0.5), 0.2422),
        (StartWithin(0.5, during=0), 0.2472),
        (StartWithin(0.5, catch_up=0.125), 0.2617),
        (StartWithin(0.5, after=0.5), 0.3063),
    ],
)
def test_the_waiting_lists_deadlines_match_an_independent_program(deadline, risk):
    assert true_effect(deadline, design="waiting_list") == pytest.approx(risk, abs=1e-4)


@pytest.mark.parametrize("design", ["attrition", "marker"])
def test_a_window_that_never_opens_gives_the_multiplier_before_it(design):
    never = StartWithin(1, when=lambda t, X: X["marker"] > 2, before=2)
    forwards, backwards = true_effect([never, 2], design=design)
    assert forwards == pytest.approx(backwards, abs=1e-4)


def test_without_follow_up_a_deadline_gives_its_mean_wait():
    # In "linear" the outcome is 0.4 on average, plus the wait.
    def wait(x):
        return quad(lambda t: (1 - t / 0.7) * np.exp(-np.exp(0.2 * x) * t), 0, 0.7)[0]

    expected = 0.4 + 0.333 + quad(wait, 0, 2)[0] / 2
    deadline = StartWithin(0.7, after=0.333)
    assert true_effect(deadline) == pytest.approx(expected, abs=1e-4)


def test_a_condition_on_a_baseline_covariate_splits_the_clinic():
    halves = [StartWithin(0, when=lambda t, X, s=s: s * X["x0"] > 0) for s in (-1, 1)]
    low, high, nobody, everyone = true_effect(
        [*halves, 0, StartWithin(0)], design="next_day"
    )
    assert low + high == pytest.approx(nobody + everyone, abs=1e-4)
    assert high < low - 0.01


def test_deadlines_that_a_design_cannot_follow_are_refused():
    with pytest.raises(ValueError, match="Use 'linear'"):
        true_effect(StartWithin(1), design="periods")
    with pytest.raises(TypeError, match="bare numbers"):
        true_effect(StartWithin(pd.Timedelta(days=1)), design="marker")
