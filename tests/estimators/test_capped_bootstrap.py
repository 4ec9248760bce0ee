"""With known hazards, the IPW estimate is a plain mean, whose bootstrap is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skincr import IncrementalIPWEstimator, StartWithin, make_target
from skincr.learners import KnownHazard

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
N, N_BOOTSTRAP, RATE, CAP = 300, 200, 2, 1.5


def slowed(start):
    return np.where(start < 1, 0.25, 1) * np.exp(0.75 * RATE * np.minimum(start, 1))


def uniform_starts(start):
    return (start < 1) / (RATE * np.exp(-RATE * start))


@pytest.mark.parametrize(
    ("theta", "weigh", "dropout_rate"),
    [
        pytest.param(0.25, slowed, 0, id="number"),
        pytest.param(lambda t, X: 0.25 + 0 * t, slowed, 0, id="function"),
        pytest.param(StartWithin(1, during=0), uniform_starts, 0, id="deadline"),
        pytest.param(0.25, slowed, 0.3, id="dropout"),
    ],
)
def test_the_standard_error_is_that_of_the_capped_weights(theta, weigh, dropout_rate):
    rng = np.random.default_rng(0)
    start = rng.exponential(1 / RATE, N)
    end = np.minimum(rng.exponential(size=N) / max(dropout_rate, 1e-12), 1)
    outcome = np.where(end == 1, rng.normal(10, 1, N), np.nan)
    y = make_target(
        np.where(start < end, start, np.nan), outcome, end_time=end, horizon=1
    )
    model = IncrementalIPWEstimator(
        KnownHazard(lambda t, X: RATE * t),
        dropout_model=KnownHazard(lambda t, X: dropout_rate * t),
        theta=theta,
        weight_cap=CAP,
        n_bootstrap=N_BOOTSTRAP,
        random_state=0,
    ).fit(None, y)

    terms = np.minimum(weigh(start) * np.exp(dropout_rate), CAP) * np.nan_to_num(
        outcome
    )
    # The variance of a mean with flat Dirichlet weights (Rubin, 1981).
    expected = np.sqrt(terms.var() / (N + 1))
    monte_carlo_error = 1 / np.sqrt(2 * N_BOOTSTRAP)
    assert_allclose(model.effect_curve_.std_error, expected, rtol=4 * monte_carlo_error)
