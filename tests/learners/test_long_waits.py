"""The default hazard, for those who wait far longer than predicted."""

import numpy as np
from numpy.testing import assert_allclose

from skincr._learners.risk_sets import make_survival_target
from skincr._learners.spline_hazard import fit_frailty
from skincr.learners import SplineHazard


def waits(n, share_who_cannot_start):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (n, 1))
    start = rng.exponential(np.exp(-2 * x[:, 0]))
    start[rng.random(n) < share_who_cannot_start] = np.inf
    return x, make_survival_target(start < 3, np.minimum(start, 3), np.zeros(n))


def test_the_variance_of_a_gamma_frailty_is_found():
    rng = np.random.default_rng(0)
    residual = 2 + rng.exponential(1 / rng.gamma(1 / 0.4, 0.4, 20_000))
    waited = np.minimum(residual, 9)
    by_start = np.where(residual < 9, waited + 1e-6, np.inf)
    assert_allclose(fit_frailty(waited, by_start, np.ones(20_000)), 0.4, rtol=0.15)


def test_a_few_who_cannot_start_keep_a_chance_of_having_waited():
    x, y = waits(500, 0.01)
    chance = np.exp(-SplineHazard().fit(x, y).predict_cumulative_hazard([[1]], 3))
    # It is 1% in truth. Proportional hazards would make it a hundred times less.
    assert 0.001 < chance[0, 0] < 0.03


def test_a_right_model_is_left_alone():
    x, y = waits(20_000, 0)
    hazard = SplineHazard().fit(x, y).predict_cumulative_hazard([[0], [0.5]], 1.5)
    assert_allclose(hazard[:, 0], 1.5 * np.exp([0, 1]), rtol=0.06)
