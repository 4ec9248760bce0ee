"""The default outcome learner as the classifier of visits."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

from skincr._learners.calls import fit_learner
from skincr._model.past import Past
from skincr.learners import SplineOutcome


def visits(n, seed, intercept):
    """Give five visits a subject, whether they start there, and the chance of that."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), 5)
    at_baseline = np.arange(5 * n) % 5 == 0
    lab = np.where(rng.random(5 * n) < 0.2, np.nan, rng.normal(size=5 * n))
    X = pd.DataFrame(
        {
            "age": rng.uniform(-1, 1, n)[subject],
            "lab": lab,
            "time_since_visit": rng.choice([0.0, 1.0, 7.0], 5 * n),
            "follow_up_time": rng.uniform(0, 730, 5 * n) * ~at_baseline,
            "at_baseline": at_baseline,
        }
    )
    effects = 0.6 * X["age"] + 0.5 * np.nan_to_num(lab) - 0.5 * at_baseline
    chance = expit(intercept + effects + (X["time_since_visit"] == 1)).to_numpy()
    return X, rng.random(5 * n) < chance, subject, chance


def fit(X, started, subject, weights=None):
    return fit_learner(SplineOutcome(), X, started, weights, subject, Past(2))


def test_weighted_chances_are_calibrated_at_each_gap_time_and_for_blanks():
    X, started, subject, chance = visits(8000, 0, -3)
    kept = started | (subject % 2 == 0)
    model = fit(X[kept], started[kept], subject[kept], np.where(started, 1, 2)[kept])
    table = X.assign(error=model.predict(X) / chance)
    for by in ("time_since_visit", "at_baseline", X["lab"].isna()):
        assert_allclose(table.groupby(by)["error"].mean(), 1, atol=0.12)


def test_rare_starts_keep_their_covariates():
    # With k effects that are fitted well, twice the expected loss of likelihood is k.
    losses = []
    for seed in range(8):
        X, started, subject, chance = visits(2000, seed, -5.8)
        predicted = fit(X, started, subject).predict(X)
        losses.append(
            2 * (chance * np.log(chance / predicted) + predicted - chance).sum()
        )
    assert np.mean(losses) < 2 * 6  # an intercept, three slopes and two steps
