import warnings
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import binom
from sklearn.linear_model import LinearRegression

from skincr import (
    IncrementalEffectEstimator,
    ReliabilityWarning,
    make_event_target,
    make_target,
)
from skincr._findings import Finding, warn_of
from skincr._reading import cohort as reading
from skincr.learners import ProportionalHazard

ROOT = Path(__file__).parents[1]
LINEAR = LinearRegression(), ProportionalHazard()


def fit(X, y, *learners, sample_weight=None, history=None, **params):
    params = {"theta": [0.5, 2], "random_state": 0} | params
    model = IncrementalEffectEstimator(*learners, **params)
    return model.fit(X, y, sample_weight=sample_weight, history=history)


def quick(X, y, history=None, **params):
    """Fit with linear learners and two folds."""
    params = {"dropout_model": ProportionalHazard(), "cv": 2} | params
    return fit(X, y, *LINEAR, history=history, **params)


def messages(*arguments, using=fit, **params):
    """Join the texts of the reliability warnings of a fit, or a check."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = using(*arguments, **params)
        if isinstance(found, list):
            warn_of(item for item in found if isinstance(item, Finding))
    return " ".join(str(w.message) for w in caught if w.category is ReliabilityWarning)


def confounded(n):
    """Give X, y and the truth for theta = 0.5 and 2, under strong confounding."""
    rng = np.random.default_rng(0)
    x = rng.choice([-1.0, 1.0], n)
    time = rng.exponential(np.exp(-0.8 * x))
    y = make_target(time, np.minimum(time, 1) + 2 * x, horizon=1)
    rates = np.outer([0.5, 2], np.exp([-0.8, 0.8]))
    return 1 + x[:, None], y, (-np.expm1(-rates) / rates).mean(axis=1)


def assert_same_curve(first, second, rtol=1e-7):
    assert_allclose(
        first.effect_curve_.to_frame().to_numpy(),
        second.effect_curve_.to_frame().to_numpy(),
        rtol=rtol,
    )


def assert_near_truth(curve, truth, std_errors=4):
    assert np.all(np.abs(curve.estimate - truth) < std_errors * curve.std_error)


def assert_frequency(events, low, high=1.0):
    """Fail if the count would be a 1-in-1,000 event for any chance in [low, high]."""
    n, count = len(events), sum(events)
    assert binom.ppf(0.001, n, low) <= count <= binom.ppf(0.999, n, high)


def read_cohort(*arguments, **options):
    """Read a cohort, and warn of its findings as `fit` does."""
    cohort, findings = reading.read_cohort(*arguments, **options)
    warn_of(findings)
    return cohort


def in_periods(y, ties):
    """Round the times of an event target up to 12 periods."""
    start, end = (np.ceil(6 * y[field]) for field in ("time", "end_time"))
    flags = {"competing": y["competing"], "treated": y["treated"]}
    return make_event_target(
        start, end, y["outcome"] == 1, horizon=12, ties=ties, **flags
    )
