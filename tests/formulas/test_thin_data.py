"""The variance that influence values do not show."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skincr._formulas.thin_data import Summands, unseen_variance, usual_cap

N = 40  # whose usual cap is 10, so that a weight of 6 is wholly heavy
SHARES = np.full(N, 1 / N)


def variance(weight, error, *, trusts=True, cap=10, base=0.0):
    """The reference has no weights, so a change is (weight - 1) times an error."""
    weight, error = (
        np.pad(np.array(v, float), (0, N - len(v))) for v in (weight, error)
    )
    reference = Summands(np.zeros(N) + base, np.ones(N))
    own = Summands(reference.phi + (weight - 1) * error, weight)
    return unseen_variance(own, reference, SHARES, cap, trusts=trusts)


def test_the_usual_cap_grows_with_the_cohort():
    assert usual_cap(N) == 10
    assert usual_cap(10_000) == pytest.approx(100 * np.log(100) * 2 / 5)


def test_light_weights_that_average_one_need_nothing():
    assert variance([2, 0] * 20, np.random.default_rng(0).normal(size=N)) == 0


# One weight of 6 and five of 0 average 1 with the 34 of weight 1. The five have changes
# of 2, -2, 1, -1 and 0, and the heavy one has none. So the noise is 10 / (34 + 6) by
# the level, which is less than by the change.
ONE_LUCKY = [6, 0, 0, 0, 0, 0, *[1] * 34], [0, -2, 2, -1, 1, 0]


def test_a_heavy_subject_without_an_error_counts_with_the_usual_one():
    assert variance(*ONE_LUCKY) == pytest.approx(5**2 * (10 / 40) / N**2)


def test_a_heavy_subject_with_a_large_error_has_been_counted():
    assert variance(ONE_LUCKY[0], [3, 0, 0, 0, 0, 0]) == 0


def test_weight_that_is_wholly_missing_is_as_vague_as_one_outcome_and_the_effect():
    # The changes are 0.5 ± 1, and the one who is absent has all the leverage.
    assert variance([0] * N, [0.5, -1.5] * 20) == pytest.approx(1 + 0.5**2)


def test_missing_weight_goes_to_the_heavy_and_shares_half_of_their_error():
    # As before, but one more has the weight 0, and the heavy one's error is counted.
    weight = [6, 0, 0, 0, 0, 0, 0, *[1] * 33]
    missing, noise = 1 / N, (10**2 / 6 + 10**2) / (6 + 33)
    expected = noise * (missing**2 + missing * 5 / N)
    assert variance(weight, [2, 10]) == pytest.approx(expected)


def with_trend(last, trusts):
    """Errors lie on a line in log D that ends at `last`; the effect is 0.1."""
    D = np.array([2, 4, 8])
    error = last * np.log(D) / np.log(8)
    rest = np.append(np.full(36, 0.0), D @ error - 0.1 * N)
    return variance([*D + 1, *[1] * 20], [*error, *rest], trusts=trusts)


def test_a_trend_in_the_errors_is_followed_to_the_largest_weight():
    # The weights lack 3 of 40. Trusted values miss at most the effect.
    doubted = with_trend(100, trusts=False) - with_trend(100, trusts=True)
    assert doubted == pytest.approx((3 / N) ** 2 * (100**2 - 0.1**2), rel=1e-3)


def test_trusted_values_are_not_blamed_for_a_trend_that_chance_explains():
    doubted = with_trend(0.05, trusts=False) - with_trend(0.05, trusts=True)
    assert doubted == pytest.approx((3 / N) ** 2 * 0.05**2)


def test_weight_that_a_low_cap_takes_off_counts_as_missing():
    weight, error = [2, 0] * 20, [1, -1, -1, 1] * 10
    assert variance(weight, error, cap=1.5) > variance(weight, error) == 0


@given(st.floats(-100, 100), st.floats(0.01, 100), st.integers(0, 100))
def test_it_follows_a_shift_and_a_scale_of_the_outcome(shift, scale, seed):
    rng = np.random.default_rng(seed)
    weight, error = rng.pareto(1, N) * (rng.random(N) < 0.2), rng.normal(size=N)
    weight[0] = 12
    moved = variance(weight, -scale * error, base=shift)
    assert moved == pytest.approx(scale**2 * variance(weight, error), 1e-6)
