"""scikit-learn's own checks, through an adapter that turns their y into a target."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_array, column_or_1d

from skincr import IncrementalEffectEstimator, IncrementalIPWEstimator, make_target
from skincr.learners import SplineOutcome

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")


def as_target(y):
    if y is None:
        return None
    y = check_array(column_or_1d(y), ensure_2d=False, dtype=float, input_name="y")
    # Irrational, or a column of X that equals one of them would count as a leak.
    time = np.pi * (np.arange(len(y)) % 4 + 1)
    return make_target(time, np.sqrt(2) * y, horizon=4 * np.pi)


class AdaptedEffect(IncrementalEffectEstimator):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_target(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, as_target(y), sample_weight)


class AdaptedIPW(IncrementalIPWEstimator):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, as_target(y), sample_weight)


def expected_failures(estimator):
    reason = "weights are sampling weights: repeated rows would be more evidence"
    failures = {}
    if hasattr(estimator, "predict"):
        failures["check_sample_weight_equivalence_on_dense_data"] = reason
        failures["check_sample_weight_equivalence_on_sparse_data"] = reason
    if not isinstance(estimator, SplineOutcome):
        failures["check_estimators_empty_data_messages"] = "X may have no columns"
    return failures


@parametrize_with_checks(
    [AdaptedEffect(theta=2, cv=2), AdaptedIPW(theta=2, n_bootstrap=2), SplineOutcome()],
    expected_failed_checks=expected_failures,
    xfail_strict=True,
)
def test_scikit_learns_checks_pass(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or one check skips itself
    check(estimator)
