"""For whom it matters, what reaches a target, and what if a confounder was missed."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import matching, questions
from skincr import ReliabilityWarning, make_event_target, make_target
from skincr.datasets import make_cohort, make_follow_up, oracle_models

from ..helpers import LINEAR, assert_frequency, assert_near_truth, fit, messages, quick


@pytest.fixture(scope="module")
def grouped():
    X, y = make_cohort(900, as_frame=True, random_state=0)
    X["site"] = pd.Categorical(np.tile(["west", "east", None], 300), ["west", "east"])
    return X, y, fit(X, y, cv=2)


@pytest.fixture(scope="module")
def linear():
    return fit(*make_cohort(40_000, random_state=0), *LINEAR, cv=2)


def test_a_groups_curve_is_the_mean_of_its_influence_values(grouped):
    _, y, model = grouped
    curves = model.subgroup_curves("site")
    assert list(curves) == ["west", "east", "missing"]
    phi, outcome = model.influence_values_[2::3], y["outcome"][2::3]
    assert_allclose(curves["missing"].estimate, phi.mean(axis=0))
    assert_allclose(curves["missing"].std_error, phi.std(axis=0) / 300**0.5)
    assert_allclose(
        curves.contrast()["missing"].estimate, phi.mean(axis=0) - outcome.mean()
    )
    for same in (
        model.subgroup_curves(1),
        model.subgroup_curves(lambda X: X["site"], [0.5, 2]),
    ):
        assert_allclose(same.to_frame(), curves.to_frame())


def test_independent_groups_give_the_textbook_difference_band_and_test(grouped):
    curves = grouped[2].subgroup_curves("site", 2)
    estimate, error = curves.to_frame()[["estimate", "std_error"]].to_numpy().T
    difference = curves.difference("west", "east")
    assert_allclose(
        [*difference.estimate, *difference.std_error],
        [estimate[0] - estimate[1], np.hypot(*error[:2])],
    )
    assert curves.uniform_band().critical_value == pytest.approx(
        stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2), abs=0.04
    )
    two = grouped[2].subgroup_curves(lambda X: X["site"] == "west", 2)
    z = (
        two.difference(True, False).estimate[0]
        / two.difference(True, False).std_error[0]
    )
    assert two.homogeneity_test().statistic == pytest.approx(abs(z))
    assert two.homogeneity_test().pvalue == pytest.approx(
        2 * stats.norm.sf(abs(z)), abs=0.015
    )


def test_groups_add_up_with_weights_clusters_repeats_and_a_history():
    X, y, history = make_follow_up(600, design="marker", random_state=0)
    weights, y = (
        1 + np.arange(600) % 3,
        pd.DataFrame(y).assign(cluster=np.arange(600) % 30),
    )
    model = quick(X, y, history, sample_weight=weights, n_repeats=2)
    curves, high = model.subgroup_curves(lambda X: X["marker"] > 0), X["marker"] > 0
    mixed = np.average(
        [curves[False].estimate, curves[True].estimate], 0, np.bincount(high, weights)
    )
    assert_allclose(mixed, model.effect_curve_.estimate, rtol=1e-12)
    theta = model.theta_for_uptake(0.7)
    assert model.uptake_curve(theta).estimate == pytest.approx(0.7, abs=1e-5)
    assert model.at_uptake(0.7).estimate == pytest.approx(
        model.evaluate(theta).estimate, abs=1e-5
    )
    assert model.sensitivity().moved.estimate[1] == pytest.approx(
        model.uptake_curve(2).estimate[0] / 2
    )


def test_each_group_counts_its_own_clusters_and_shared_ones_cancel(grouped):
    X, y, _ = grouped
    cluster = np.arange(900) // 30
    y = pd.DataFrame(y).assign(
        cluster=cluster, outcome=y["outcome"] + 9 * np.sin(cluster)
    )
    model = fit(X.assign(first=cluster < 5), y, cv=2, theta=1)
    limits = model.subgroup_curves("first")[True].to_frame()
    means = y.groupby("cluster")["outcome"].mean()[:5]
    assert_allclose(
        limits[["lower", "upper"]].iloc[0],
        stats.ttest_1samp(means, 0).confidence_interval(),
    )
    across = model.subgroup_curves("site")
    assert across.difference("west", "east").std_error < 0.1 * across["west"].std_error


def test_groups_that_cannot_be_estimated_are_refused_and_small_ones_warn(grouped):
    X, _, model = grouped
    for by, message in [
        ("sex", "not a column of X"),
        (X["site"], "must be a column of X"),
        (lambda _: X["site"], "do not follow from the rows of X"),
        ("x0", "above the limit"),
        (lambda X: X["x0"] == X["x0"].max(), "within one subject"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            model.subgroup_curves(by)
    with pytest.warns(ReliabilityWarning, match="group = True is small"):
        model.subgroup_curves(lambda X: X["x0"] > 1.95)


def test_an_enum_keeps_its_order_and_a_function_cannot_harm_the_fit(grouped):
    X, y, _ = grouped
    size = pl.Series(
        np.tile(["large", "small"], 450), dtype=pl.Enum(["small", "large"])
    )
    model = fit(pl.DataFrame({"x0": X["x0"].to_numpy(), "size": size}), y, cv=2)
    before = model.subgroup_curves("size", 1.5)
    assert list(before) == ["small", "large"]
    assert list(model.subgroup_curves(lambda X: X.drop_in_place("size"))) == list(
        before
    )
    assert_allclose(model.subgroup_curves("size", 1.5).to_frame(), before.to_frame())


def test_groups_have_their_own_uptake_and_restricted_mean():
    X, y = matching.draw(True, 0, 800)
    model = fit(X, y, theta=[0.7, 1], cv=2)
    for quantity, whole in {
        "uptake": model.uptake_curve(),
        "restricted_mean": model.restricted_mean(),
    }.items():
        curves = model.subgroup_curves("home", quantity=quantity)
        shares = X["home"].value_counts(normalize=True)
        mixed = sum(shares[home] * curve.estimate for home, curve in curves.items())
        assert_allclose(mixed, whole.estimate)
    for home, curve in model.subgroup_curves("home", 1, quantity="uptake").items():
        assert_near_truth(curve, matching.exact(True, home, np.ones(2))[1][-1], 3)
    with pytest.raises(ValueError, match="quantity"):
        model.subgroup_curves("home", quantity="risk")


def test_every_later_question_warns_of_a_site_whose_data_end_early():
    rng = np.random.default_rng(0)
    site = pd.DataFrame(
        {"site": rng.choice(["a", "b", "c"], 1500, p=[0.45, 0.45, 0.1])}
    )
    start, death = rng.exponential([[300], [1200]], (2, 1500))
    end = np.minimum(death, np.where(site["site"] == "c", 180, 400))
    columns = np.where(start < end, start, np.nan), end, end == death
    with warnings.catch_warnings(action="ignore"):
        model = fit(site, make_event_target(*columns, horizon=360), cv=2)
    text = messages("site", using=model.subgroup_curves)
    assert "site = 'c', few subjects or none remain" in text
    for ask in (model.risk_curves, model.restricted_mean, model.sensitivity):
        assert "Where site = c, nobody is followed" in messages(using=ask)
    assert "Where site = c" in messages(0.5, using=model.at_uptake)
    earlier = fit(site, make_event_target(*columns, horizon=170), cv=2)
    assert_near_truth(earlier.subgroup_curves("site", 1)["c"], -np.expm1(-170 / 1200))


def test_a_group_warns_of_weights_that_the_cohort_hides():
    rng = np.random.default_rng(0)
    fast = np.arange(3000) < 300
    wait = rng.exponential(np.where(fast, 0.25, 3))
    y = make_target(wait, rng.normal(size=3000), horizon=1)
    model = fit(fast[:, None], y, *LINEAR, theta=0, cv=2)
    assert "column 0 = 1, the data hardly support theta = 0:" in messages(
        0, using=model.subgroup_curves
    )


def test_groups_that_differ_in_effect_are_told_apart():
    model = fit(*questions.draw("crossing", 0), cv=2)
    assert (
        model.subgroup_curves(questions.by_x0).contrast().homogeneity_test().pvalue
        < 0.001
    )


def test_target_uptakes_have_their_true_theta_and_outcome(linear):
    assert_allclose(linear.theta_for_uptake([0.7, 0.95]), [0.4935, 1.2428], rtol=0.025)
    assert_near_truth(linear.at_uptake([0.7, 0.95]), [1.5610, 1.0287], 3)


def test_the_interval_allows_for_theta_being_estimated():
    # If the outcome is being treated, it is known exactly at any target uptake.
    y = make_cohort(1000, random_state=0)[1]
    model = fit(None, make_target(y["time"], y["treated"], horizon=2), *LINEAR)
    assert (
        model.at_uptake(0.7).std_error
        < 1e-3 * model.evaluate(model.theta_for_uptake(0.7)).std_error
    )


def test_an_uptake_out_of_reach_is_an_error_with_the_range():
    model = fit(
        *make_cohort(2000, design="ineligible", random_state=0),
        *oracle_models("ineligible"),
    )
    with pytest.raises(
        ValueError, match=r"0.8 is out of reach.*from 0 to 0.(69|7[01])"
    ):
        model.at_uptake([0.5, 0.8])
    with pytest.raises(ValueError, match=r"0\.8 for 80%"):
        model.at_uptake(80)
    with pytest.warns(ReliabilityWarning, match="too flat"):
        model.at_uptake(model.uptake_curve(4).estimate)


def simulate_moved(start_rate, exit_rate, theta, rng):
    """Add and cancel starts in small steps, and give the share whose start changes."""
    waiting, moved = np.ones(len(start_rate), bool), np.zeros(len(start_rate), bool)
    for t in (np.arange(400) + 0.5) / 200:
        draw, rate = 200 * rng.random(len(waiting)), start_rate * waiting
        moved |= (draw >= min(theta(t), 1) * rate) & (draw < max(theta(t), 1) * rate)
        waiting &= draw >= max(theta(t), 1) * start_rate + exit_rate
    return moved.mean()


@pytest.mark.parametrize("design", ["linear", "waiting_list"])
def test_moved_is_the_share_that_a_direct_simulation_moves(linear, design):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (3, 100_000))
    model, rates = linear, (np.exp(0.2 * (x[0] + 1)), 0)
    if design == "waiting_list":
        model = quick(*make_follow_up(10_000, random_state=0)[:2])
        rates = (
            0.8 * np.exp(0.7 * x[0] - 0.4 * x[1]),
            (0.3 * np.exp(0.8 * x[0]) + 0.1) * np.exp(0.5 * x[2]),
        )
    policies = {"half": 0.5, "double": 2, "crossing": lambda t, X: 0.3 + t}
    expected = [
        simulate_moved(*rates, f, rng)
        for f in (lambda t: 0.5, lambda t: 2, lambda t: 0.3 + t)
    ]
    moved = model.sensitivity(policies).moved
    assert (
        np.abs(moved.estimate - expected) < 3 * np.hypot(moved.std_error, 0.0016)
    ).all()


def test_the_bounds_start_at_the_contrast_and_reach_zero_at_the_reported_gamma(
    followed,
):
    sensitivity = pickle.loads(pickle.dumps(followed.sensitivity()))
    contrast = followed.effect_curve_.contrast().to_frame()
    table = sensitivity.to_frame()
    assert_allclose(
        sensitivity.bounds(0), contrast[["estimate", "estimate", "lower", "upper"]]
    )
    assert not sensitivity.bounds(5).loc[1].any()
    assert table.loc[1, ["gamma", "gamma_interval"]].isna().all()
    for theta, side in ((0.5, "lower"), (2, "upper")):
        gamma, of_interval = table.loc[theta, ["gamma", "gamma_interval"]]
        assert sensitivity.bounds(gamma).loc[theta, f"{side}_bound"] == pytest.approx(0)
        assert sensitivity.bounds(of_interval).loc[theta, side] == pytest.approx(0)
    ax = sensitivity.plot(gamma=0.05)
    assert (
        ax.collections[1].get_paths()[0].vertices[:, 1].max()
        == sensitivity.bounds(0.05)["upper_bound"].max()
    )
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="gamma must be"):
        sensitivity.bounds(-1)


def test_the_limits_of_the_bounds_count_the_covariance_with_the_share_moved(grouped):
    # Halving the rate moves half of the treated, whose start is the outcome here.
    X, y, _ = grouped
    y = make_target(y["time"], y["treated"], horizon=2)
    model = fit(X, y, theta=0.5, cv=2)
    change, moved = model.influence_values_[:, 0] - y["outcome"], y["treated"] / 2
    phi = change + np.array([[-0.3], [0.3]]) * moved
    margins = np.array([-1.959964, 1.959964]) * phi.std(axis=1) / 30
    limits = model.sensitivity().bounds(0.3)[["lower", "upper"]].iloc[0]
    assert_allclose(limits, phi.mean(axis=1) + margins, 1e-6)


@pytest.mark.slow
def test_at_the_true_gamma_the_limits_hold_the_effect_that_the_interval_misses():
    records = pd.DataFrame(map(questions.hidden_confounder, range(12)))
    assert_frequency(
        [events[1] for events in records["the limits hold the effect"]], 0.95
    )
    assert not np.any(records["the plain interval does"].tolist())
