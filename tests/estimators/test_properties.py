"""Facts that hold for any valid cohort, however odd."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skincr import IncrementalEffectEstimator, IncrementalIPWEstimator, make_target

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")

OUR_ERRORS = "Nobody is treated", "X equals the", "more folds than"
ESTIMATORS = st.sampled_from(
    [
        IncrementalEffectEstimator(theta=[0, 0.5, 3], cv=2, random_state=0),
        IncrementalIPWEstimator(theta=[0, 0.5, 3], n_bootstrap=3, random_state=0),
    ]
)


@st.composite
def cohorts(draw, sizes=(2, 80), binary=(False, True)):
    """Covariates, times up to a horizon of 1, flags and outcomes."""
    n = draw(st.integers(*sizes))
    rng = np.random.default_rng(draw(st.integers(0, 2**20)))
    kinds = {
        "normal": lambda: rng.normal(size=n),
        "heavy": lambda: rng.standard_cauchy(n),
        "rare flag": lambda: rng.random(n) < 0.05,
        "counts": lambda: rng.poisson(1, n),
        "blanks": lambda: np.where(rng.random(n) < 0.5, np.nan, rng.random(n)),
    }
    names = draw(st.lists(st.sampled_from(list(kinds)), max_size=4))
    X = np.array([kinds[name]() for name in names], dtype=float).reshape(-1, n).T
    effect = draw(st.sampled_from([0, 1, 5])) * np.tanh(np.nansum(X, axis=1))
    time = rng.exponential(draw(st.sampled_from([0.05, 1, 5])) * np.exp(effect))
    periods = draw(st.sampled_from([1, 3, 40, 10**6]))
    time = draw(st.sampled_from([np.floor, np.ceil]))(time * periods) / periods
    outcome = effect + np.minimum(time, 1) + rng.normal(size=n)
    return X, time, time <= 1, outcome > 1 if draw(st.sampled_from(binary)) else outcome


def curve_or_none(estimator, X, time, treated, outcome, unit=1):
    y = make_target(time * unit, outcome, treated=treated, horizon=unit)
    try:
        return estimator.fit(X, y).effect_curve_
    except ValueError as error:
        if not any(text in str(error) for text in OUR_ERRORS):
            raise
        return None


@settings(max_examples=150)
@given(ESTIMATORS, cohorts())
@pytest.mark.slow
def test_a_valid_cohort_gives_a_finite_curve_or_one_of_our_errors(estimator, cohort):
    if (curve := curve_or_none(estimator, *cohort)) is not None:
        assert np.isfinite(curve.uniform_band(n_draws=20).to_frame()).all(axis=None)
        assert 0 < curve.no_effect_test(n_draws=20).pvalue <= 1


@given(ESTIMATORS, cohorts((30, 150)), st.floats(1e-6, 1e9))
@pytest.mark.slow
def test_the_unit_of_time_does_not_matter(estimator, cohort, unit):
    if (curve := curve_or_none(estimator, *cohort)) is not None:
        rescaled = curve_or_none(estimator, *cohort, unit)
        assert_allclose(rescaled.to_frame(), curve.to_frame(), rtol=1e-6, atol=1e-9)


@given(
    cohorts((30, 150), [False]), st.floats(-1e4, 1e4), st.sampled_from([-2, 1e-3, 1e6])
)
def test_aipw_follows_the_location_and_scale_of_the_outcome(cohort, shift, scale):
    estimator = IncrementalEffectEstimator(theta=[0.5, 3], cv=2, random_state=0)
    *rest, outcome = cohort
    if (curve := curve_or_none(estimator, *rest, outcome)) is not None:
        moved = curve_or_none(estimator, *rest, shift + scale * outcome)
        assert_allclose((moved.estimate - shift) / scale, curve.estimate, 1e-6, 1e-6)
        assert_allclose(moved.std_error / abs(scale), curve.std_error, rtol=1e-6)
