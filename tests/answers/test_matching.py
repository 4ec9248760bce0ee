"""What if one group were treated as soon as another?"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import matching
from skincr import make_target
from skincr._answers.groups import match
from skincr._answers.solver import uptakes_by
from skincr.datasets import fetch_hpv

from ..helpers import LINEAR, assert_near_truth, fit


@pytest.fixture(scope="module")
def plain():
    X, y = matching.draw(False, 0)
    return X, y, fit(X, y, theta=1, cv=2)


def test_the_reference_matched_to_itself_does_not_change(plain):
    X, y, model = plain
    town = model.match_uptake("home", "town")["town"]
    assert list(town.theta) == ["observed", "matched"]
    assert_allclose(town.estimate, y["outcome"][X["home"] == "town"].mean())
    assert not town.contrast().to_frame().to_numpy().any()
    theta = model.theta_to_match("home", "town").loc[("town", 2)]
    assert_allclose(theta, [1, 0, 1, 1, y["treated"][X["home"] == "town"].mean()])


def test_at_the_horizon_alone_it_is_a_constant_theta_with_the_same_uptake(plain):
    model = plain[2]
    theta, share = model.theta_to_match("home", "town").loc[
        ("country", 2), ["estimate", "uptake"]
    ]
    uptake = model.subgroup_curves("home", theta, quantity="uptake")["country"]
    assert_allclose(uptake.estimate, share, atol=1e-6)
    assert_allclose(
        model.match_uptake("home", "town")["country"].estimate[1],
        model.subgroup_curves("home", theta)["country"].estimate,
        atol=1e-6,
    )


@pytest.mark.parametrize("n_clusters", [None, 40])
def test_the_interval_is_wrong_unless_it_allows_for_theta_being_estimated(n_clusters):
    # If the outcome is being treated, a matched group has the reference's mean and its
    # error, however large the group itself is, and the gap is exactly 0.
    X, y = matching.draw(False, 0, 3000)
    X["home"] = np.where(np.arange(3000) < 240, "town", "country")
    clusters = n_clusters and np.arange(3000) % n_clusters
    y = make_target(y["time"], y["treated"], horizon=2, clusters=clusters)
    weights = 1 + np.arange(3000) % 3
    model = fit(X[["home"]], y, None, LINEAR[1], theta=1, cv=2, sample_weight=weights)
    curves = model.match_uptake("home", "town")
    country, town = (curves[k].to_frame().loc["matched"] for k in ("country", "town"))
    assert_allclose(country[:2], town[:2], rtol=2e-3)
    gap = curves.difference("country", "town")
    assert gap.std_error[1] < 0.05 * gap.std_error[0]
    theta = model.theta_to_match("home", "town")["estimate"].iloc[0]
    as_known = model.subgroup_curves("home", theta)["country"]
    assert as_known.std_error < 0.5 * country["std_error"]


def test_without_covariates_theta_is_a_ratio_of_cumulative_hazards(plain):
    X, y, _ = plain
    wait = np.where(y["treated"], y["time"], np.inf)
    waiting = np.array(
        [
            [(wait[X["home"] == home] > t).sum() for t in (0, 0.8, 2)]
            for home in matching.RATES
        ]
    )
    hazards, variances = -np.diff(np.log(waiting)), np.diff(1 / waiting)  # Greenwood's
    ratio = hazards[0] / hazards[1]
    y = make_target(wait, wait <= 0.8, horizon=2)
    model = fit(X[["home"]], y, theta=1, cv=2, time_grid=np.linspace(0, 2, 21))
    theta = model.theta_to_match("home", "town", times=0.8).loc["country"]
    assert_allclose(theta["estimate"], ratio, rtol=0.02)
    error = ratio * np.sqrt((variances / hazards**2).sum(axis=0))
    assert_allclose(theta["std_error"], error, rtol=0.05)
    # This outcome is the first uptake itself, so the later one adds no error.
    curves = model.match_uptake("home", "town", times=0.8)
    assert_allclose(*(curves[k].std_error[1] for k in curves), rtol=0.05)


@pytest.mark.parametrize("followed", [False, True])
def test_matching_at_several_times_finds_the_exact_multipliers_and_gap(followed):
    X, y = matching.draw(followed, 0)
    model, true = fit(X, y, theta=1, cv=2), matching.truth(followed)
    found = match(model._fitted(), "home", "town", matching.TIMES[::-1]).value
    theta = found.multipliers().loc["country"]
    assert_allclose(theta.index, matching.TIMES)
    assert (np.abs(theta["estimate"] - true["theta"]) < 3 * theta["std_error"]).all()
    assert_near_truth(found.curves().difference("country", "town"), true["gaps"], 3)

    def steps(t, X):
        return np.select([t <= 0.8, t > 0.8], theta["estimate"].tolist())

    fitted = model._fitted()
    uptakes = fitted.evaluate(fitted.read(steps), *uptakes_by(matching.TIMES)).phi
    in_town = X["home"] == "town"
    assert_allclose(uptakes[:, in_town, 1].mean(axis=1), theta["uptake"])
    assert_allclose(uptakes[:, ~in_town, 0].mean(axis=1), theta["uptake"], atol=1e-6)


def test_periods_are_matched_one_by_one_and_may_be_rounded():
    rng = np.random.default_rng(0)
    home = np.arange(2000) % 2
    chances = np.array([[0.1, 0.2, 0.4], [0.3, 0.3, 0.2]])[home]
    starts = rng.random((2000, 3)) < chances
    period = np.where(starts.any(axis=1), starts.argmax(axis=1), np.inf)
    y = make_target(0.1 * (period + 2), rng.normal(size=2000), horizon=0.45)
    model = fit(home[:, None], y, theta=1, cv=2)
    theta = model.theta_to_match(0, 1, times=[0.2, 0.3]).loc[0, "estimate"]
    waiting = [[np.mean(period[home == g] >= k) for k in range(4)] for g in (0, 1)]
    own, theirs = np.diff(np.log(waiting))
    assert_allclose(theta, theirs / own, rtol=0.03)


def test_what_cannot_be_matched_gets_a_message_that_says_why(plain):
    X, y, model = plain
    with pytest.raises(ValueError, match=r"'city' is not among.*'country', 'town'"):
        model.match_uptake("home", "city")
    with pytest.raises(ValueError, match="only the group True"):
        model.match_uptake(lambda X: X["x"] < 9, True)
    with pytest.raises(ValueError, match="at most 20 times"):
        model.match_uptake("home", "town", times=np.linspace(0.1, 1, 30))
    with pytest.raises(
        ValueError, match=r"'town' starts between 1 and 1.00001.*Leave 1.00001 out"
    ):
        model.theta_to_match("home", "town", times=[1, 1.00001])

    barred = (X["home"] == "country") & (X["x"] > 0)
    y = make_target(np.where(barred, np.inf, y["time"]), y["outcome"], horizon=2)
    model = fit(X.assign(barred=barred), y, theta=1, cv=2)
    with pytest.raises(ValueError, match="barred = True starts at all"):
        model.match_uptake("barred", False)
    with pytest.raises(ValueError, match="out of reach for the group home = 'country'"):
        model.match_uptake("home", "town")
    assert model.match_uptake("home", "country")["town"].contrast().estimate[1] > 0


def test_the_hpv_groups_matched_at_the_horizon(outside_data):
    women = fetch_hpv()
    y = make_target(
        women["time"], women["outcome"], treated=women["treated"], horizon=4
    )
    model = fit(women[["technology"]], y, theta=1)
    theta = model.theta_to_match("technology", "DNA").loc[("RNA", 4)]
    rna = model.match_uptake("technology", "DNA")["RNA"]
    assert abs(theta["estimate"] - 0.83) < 0.3 * theta["std_error"]
    assert abs(rna.estimate[1] - 0.05) < 0.3 * rna.std_error[1]
