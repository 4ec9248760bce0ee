"""Survival, averaged over a gamma factor on the hazard."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import gamma

from skincr._learners.spline_hazard import temper


def test_it_is_the_mean_survival_until_the_longest_wait_and_then_keeps_its_rate():
    factor = gamma(1 / 0.25, scale=0.25)
    survival = [factor.expect(lambda z, c=c: np.exp(-c * z)) for c in (1, 4)]
    found = temper(np.array([1.0, 4, 5, 9]), 0.25, 4)
    assert_allclose(np.exp(-found[:2]), survival)
    # The mean factor among those who have waited that long.
    left = factor.expect(lambda z: z * np.exp(-4 * z)) / survival[1]
    assert_allclose(found[2:] - found[1], left * np.array([1, 5]))
