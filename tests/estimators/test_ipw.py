import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import sem
from sksurv.linear_model import CoxPHSurvivalAnalysis

from benchmarks.study import PAPER_THETA, REFERENCE
from skincr import IncrementalIPWEstimator, make_target
from skincr.datasets import make_cohort, oracle_models, true_effect

from ..helpers import assert_near_truth


def test_the_estimate_is_the_unnormalised_weighted_mean():
    X, y = make_cohort(500, design="periods", random_state=0)
    model = IncrementalIPWEstimator(oracle_models("periods")[1], theta=2, n_bootstrap=2)
    rate, waited = np.exp(0.2 * X[:, 0]), y["time"] - y["treated"] / 6
    w = np.exp(-rate * waited) * np.where(y["treated"], 1 + np.exp(-rate / 6), 1)
    assert model.fit(X, y).effect_curve_.estimate == pytest.approx(
        (w * y["outcome"]).mean()
    )
    expected = [w.sum() ** 2 / (w**2).sum(), w.max(), w.mean()]
    assert_allclose(model.diagnostics().loc[2], expected)
    assert_allclose(model.diagnostics([1, 2]), [[500, 1, 1], expected])


@pytest.mark.slow
def test_standard_errors_match_the_papers():
    table = pd.read_csv(REFERENCE / "paper_tables.csv")
    theirs = table.query("n == 1000 and estimator == 'ipw'")["mean_std_error"]
    model = IncrementalIPWEstimator(theta=PAPER_THETA, n_bootstrap=100)
    errors = np.array(
        [
            model.set_params(random_state=seed)
            .fit(*make_cohort(1000, random_state=seed))
            .effect_curve_.std_error
            for seed in range(10)
        ]
    )
    margin = 4 * sem(errors)
    assert np.all(np.abs(errors.mean(axis=0) - theirs) < margin)


@pytest.mark.slow
def test_a_hazard_model_without_weights_is_resampled():
    X, y = make_cohort(300, random_state=0)
    reweighted, resampled = (
        IncrementalIPWEstimator(hazard, theta=[0.5, 2], random_state=0).fit(X, y)
        for hazard in (None, CoxPHSurvivalAnalysis())
    )
    assert_near_truth(resampled.effect_curve_, true_effect([0.5, 2]))
    # Each bootstrap standard error has a Monte Carlo error of 5%. A bootstrap that
    # never refitted would make those of the differences several times as large.
    assert_allclose(
        resampled.effect_curve_.contrast().std_error,
        reweighted.effect_curve_.contrast().std_error,
        rtol=0.25,
    )


@pytest.mark.slow
def test_the_bootstrap_of_clusters_gives_a_mean_its_unbiased_variance():
    X, y = make_cohort(120, random_state=0)
    clusters = np.arange(120) % 10
    outcome = y["outcome"] + clusters
    y = make_target(y["time"], outcome, horizon=2, clusters=clusters)
    model = IncrementalIPWEstimator(
        oracle_models()[1], theta=1, n_bootstrap=3000, random_state=0
    )
    expected = sem([outcome[clusters == c].mean() for c in range(10)])
    assert model.fit(X, y).effect_curve_.std_error == pytest.approx(expected, rel=0.04)
