import numpy as np
import pytest
from numpy.testing import assert_allclose

from skincr import make_target

from ..helpers import LINEAR, fit


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_a_jump_for_one_subject_in_a_hundred_is_found():
    y = make_target(np.tile([1, 2, 3, 4, 5, 5], 500), np.arange(3000) % 7, horizon=5)
    theta = {
        "jump": lambda t, X: np.where((t >= 2) & (X[:, 0] == 1), 3, 1),
        "its average": lambda t, X: np.where(X[:, 0] == 1, 2.5, 1),
    }
    for first in range(6):  # whichever rows they are in
        X = (np.arange(3000) % 101 == first)[:, None] * 1.0
        assert_allclose(
            *fit(X, y, *LINEAR, theta=theta, time_grid=[0, 5]).influence_values_.T
        )
