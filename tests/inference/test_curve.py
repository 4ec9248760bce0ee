"""Intervals, bands, contrasts and tests."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit

from benchmarks import inference as studies
from skincr import EffectCurve, make_target
from skincr._inference import from_influence
from skincr._strategies.forms import read_theta
from skincr.datasets import make_cohort

from ..helpers import LINEAR, assert_frequency, fit


def curve_of(phi, reference, weights=None, clusters=None):
    weights = np.ones(len(phi)) if weights is None else weights
    axis = read_theta(np.arange(phi.shape[1]) / 10).axis
    return EffectCurve(from_influence(phi, reference, weights, clusters), axis, "", 0)


@pytest.fixture
def values():
    return np.random.default_rng(0).uniform(0, 1, (3000, 6))


def test_weights_and_clusters_give_the_jackknifes_covariance(values):
    phi, weights, clusters = values[:, :2], values[:, 2], np.arange(3000) % 12
    curve = curve_of(phi, values[:, 3], weights, clusters)
    mean = np.average(phi, axis=0, weights=weights)
    shifts = [np.average(phi, 0, weights * (clusters != c)) - mean for c in range(12)]
    assert_allclose(curve.estimate, mean)
    assert_allclose(curve.covariance, np.transpose(shifts) @ shifts * 11 / 12)
    equal = curve_of(phi, values[:, 3], np.ones(3000), clusters)
    margin = equal.to_frame(0.9)["upper"] - equal.estimate
    assert_allclose(margin, stats.t.ppf(0.95, 11) * equal.std_error)


@pytest.mark.parametrize("multiplier", ["rademacher", "gaussian"])
def test_independent_columns_give_sidaks_critical_value(values, multiplier):
    band = curve_of(values, values[:, 0]).uniform_band(multiplier=multiplier)
    # Three Monte Carlo errors of this quantile over 10,000 draws.
    expected = stats.norm.ppf((1 + 0.95 ** (1 / 6)) / 2)
    assert band.critical_value == pytest.approx(expected, abs=0.045)


def test_the_band_is_never_narrower_than_the_intervals(values):
    curve = curve_of(values[:, [0, 0]], values[:, 0])
    critical = [
        curve.uniform_band(n_draws=50, random_state=s).critical_value for s in range(20)
    ]
    assert min(critical) == pytest.approx(stats.norm.ppf(0.975))


def test_bands_repeat_unless_reseeded(fitted):
    first, second = fitted.uniform_band(), fitted.uniform_band()
    assert first.critical_value == second.critical_value
    assert fitted.uniform_band(random_state=1).critical_value != first.critical_value


@pytest.mark.parametrize(
    ("scale", "link", "slope"),
    [
        ("ratio", np.log, lambda p: 1 / p),
        ("odds_ratio", logit, lambda p: 1 / p / (1 - p)),
    ],
)
def test_ratios_use_the_delta_method_on_the_log_scale(values, scale, link, slope):
    a, b = values[:, 0] ** 2, values[:, 1]
    contrast = curve_of(a[:, None], b).contrast(scale=scale)
    log_ratio = link(a.mean()) - link(b.mean())
    error = (a * slope(a.mean()) - b * slope(b.mean())).std() / np.sqrt(3000)
    limits = np.exp(log_ratio + stats.norm.ppf([0.025, 0.975]) * error)
    expected = [np.exp(log_ratio), np.exp(log_ratio) * error, *limits]
    assert_allclose(contrast.to_frame().iloc[0], expected)


def test_a_contrast_finds_its_reference_up_to_rounding(values):
    contrast = curve_of(values, values[:, 0]).contrast(0.1 + 0.2)
    differences = values - values[:, [3]]
    assert_allclose(contrast.estimate, differences.mean(axis=0), atol=1e-15)
    assert_allclose(contrast.std_error, differences.std(axis=0) / np.sqrt(3000))


def test_impossible_contrasts_are_errors(values):
    curve = curve_of(values - 1, values[:, 0])
    with pytest.raises(ValueError, match="needs positive means"):
        curve.contrast(scale="ratio")
    with pytest.raises(ValueError, match=r"between 0 and 1.*the observed mean"):
        curve_of(values, values[:, 0] + 1).contrast(scale="odds_ratio")
    with pytest.raises(ValueError, match="not on the curve"):
        curve.contrast(7)
    with pytest.raises(ValueError, match="already a contrast"):
        curve.contrast().contrast()
    with pytest.raises(ValueError, match="scale must be one of"):
        curve.contrast(scale="log")


def test_the_two_statistics_follow_their_definitions(values):
    phi, reference = values[:, :3] + [0, 0.01, 0.03], values[:, 3]
    curve = curve_of(phi, reference)
    differences = phi - reference[:, None]
    z = np.abs(differences.mean(axis=0)) / differences.std(axis=0) * np.sqrt(3000)
    assert curve.no_effect_test().statistic == pytest.approx(z.max())
    assert curve.contrast().no_effect_test("band").statistic == pytest.approx(z.max())

    columns = [(c.mean(), c.std() / np.sqrt(3000)) for c in [*phi.T, reference]]
    pairs = [(a - b) / (se_a + se_b) for a, se_a in columns for b, se_b in columns]
    assert curve.no_effect_test("band").statistic == pytest.approx(max(pairs))
    assert curve_of(phi + 9, reference).no_effect_test(n_draws=99).pvalue == 0.01


@pytest.mark.parametrize("shift", [0, 1e9])
def test_rounding_noise_does_not_pass_for_variance(make_estimator, cohort, shift):
    X, y = cohort
    y["outcome"] += shift
    curve = make_estimator(theta=[1, 1 - 1e-16]).fit(X, y).effect_curve_
    for scale, null in [("difference", 0), ("ratio", 1)]:
        contrast = curve.contrast(scale=scale)
        assert_array_equal(contrast.std_error, 0)
        assert_array_equal(contrast.uniform_band().upper, null)
    assert curve.no_effect_test().pvalue == 1


def test_results_are_immutable_also_after_pickling(fitted):
    for original in (fitted.effect_curve_, fitted.uniform_band()):
        result = pickle.loads(pickle.dumps(original))
        assert result.to_frame().equals(original.to_frame())
        with pytest.raises(AttributeError):
            result.estimate = 0
        for array in (result.estimate, result.theta):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0
        frame = result.to_frame()
        frame.iloc[0, 0] = 99
        assert result.estimate[0] != 99


def test_a_curve_from_lambdas_pickles_without_learners(fitted):
    assert b"Spline" not in pickle.dumps(fitted.evaluate(lambda t, X: 1 + t))


@pytest.mark.filterwarnings("ignore:Few subjects")
def test_uptake_without_intervention_is_the_observed_share(cohort):
    X, y = cohort
    uptake = fit(X, y).uptake_curve([0, 1])
    assert_allclose(uptake.estimate, [0, y["treated"].mean()], atol=1e-12)


@pytest.mark.filterwarnings("ignore:Few subjects")
def test_limits_of_the_uptake_follow_the_logit_interval_of_a_share():
    X, y = make_cohort(1000, random_state=0)
    table = fit(X, y, *LINEAR).uptake_curve([0, 1]).to_frame()
    share, n = y["treated"].mean(), len(y)
    margin = 1.959964 / np.sqrt(n * share * (1 - share))
    expected = expit(logit(share) + np.array([-margin, margin]))
    # They agree to second order; symmetric limits would be off by 1.6e-3.
    assert_allclose(table.loc[1, ["lower", "upper"]], expected, atol=1e-4)
    assert_allclose(table.loc[0], 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_limits_of_the_uptake_hold_the_estimate_as_it_nears_one(fitted):
    band = fitted.uptake_curve(np.geomspace(1, 1000, 20)).uniform_band()
    assert ((band.lower <= band.estimate) & (band.estimate <= band.upper)).all()


def test_copies_under_one_cluster_label_leave_standard_errors_alone():
    X, y = make_cohort(1000, random_state=0)
    rows = np.repeat(np.arange(1000), 5)
    copied = make_target(y["time"][rows], y["outcome"][rows], horizon=2, clusters=rows)
    once = fit(X, y, *LINEAR).effect_curve_
    fivefold = fit(X[rows], copied, *LINEAR).effect_curve_
    assert_allclose(fivefold.std_error, once.std_error, rtol=0.1)
    assert_allclose(fivefold.contrast().std_error, once.contrast().std_error, rtol=0.1)


@pytest.mark.parametrize("name", ["15_clusters", "50_clusters", "weights", "contrasts"])
@pytest.mark.slow
def test_bands_cover(name):
    records = [studies.STUDIES[name](seed, LINEAR) for seed in range(60)]
    for event in records[0]:
        assert_frequency([record[event] for record in records], 0.95)


@pytest.mark.parametrize(("slope", "low", "high"), [(0, 0.05, 0.05), (0.1, 0.65, 1)])
@pytest.mark.slow
def test_the_contrast_test_has_its_level_and_power(slope, low, high):
    records = [studies.rejections(slope, seed, LINEAR) for seed in range(80)]
    assert_frequency([record["contrast test rejects"] for record in records], low, high)


def test_unequal_clusters_get_the_jackknife_and_fewer_degrees_of_freedom():
    rng = np.random.default_rng(0)
    clusters = np.repeat(np.arange(12), np.arange(1, 13) ** 2)
    phi = rng.normal(rng.normal(size=12)[clusters])
    estimates = from_influence(phi[:, None], phi, np.ones(len(phi)), clusters)
    without = np.array([phi[clusters != k].mean() for k in range(12)])
    assert estimates.std_errors()[0] == pytest.approx(
        np.sqrt(11 / 12 * ((without - phi.mean()) ** 2).sum())
    )
    assert 2 < estimates.degrees_of_freedom < 6
