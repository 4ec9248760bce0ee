"""The stand-ins of a deadline must weigh about as much as those whom it pushes."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from skincr import StartWithin, make_target
from skincr.learners import KnownHazard

from ..helpers import fit, messages

N, RATE = 1000, 0.5
UNSUPPORTED = "cannot support the deadline"


def fit_with_ratio(ratio):
    """People start `ratio` times as fast as the hazard model says.

    The stand-ins' weight is a sum over real starts, and the number pushed is the same
    sum over the starts that the model expects. So the one is `ratio` times the other.
    """
    start = -np.log1p(-(np.arange(N) + 0.5) / N) / RATE
    y = make_target(start, np.random.default_rng(0).normal(size=N), horizon=1)
    hazard = KnownHazard(lambda t, X: RATE / ratio * t)
    return fit(None, y, LinearRegression(), hazard, theta=StartWithin(0.5), cv=2)


@pytest.mark.parametrize("ratio", [1 / 2.4, 2.4])
def test_many_stand_ins_do_not_make_up_for_a_weight_that_is_off_by_over_two(ratio):
    assert UNSUPPORTED in messages(ratio, using=fit_with_ratio)


@pytest.mark.parametrize("ratio", [1 / 1.7, 1, 1.7])
def test_a_weight_within_a_factor_of_two_supports_a_deadline(ratio):
    assert UNSUPPORTED not in messages(ratio, using=fit_with_ratio)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize("ratio", [1 / 2.4, 2.4])
def test_the_number_of_stand_ins_does_not_show_that_their_weight_is_off(ratio):
    n_in_window = N * -np.expm1(-RATE * 0.5)
    assert 20 < fit_with_ratio(ratio).diagnostics()["n_stand_ins"].item() <= n_in_window
