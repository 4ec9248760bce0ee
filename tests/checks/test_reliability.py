"""Warnings come when they should. Elsewhere, the test settings make them errors."""

import numpy as np
import pytest
from sksurv.ensemble import RandomSurvivalForest
from sksurv.tree import SurvivalTree

from skincr import Family, ReliabilityWarning, make_target
from skincr.datasets import make_cohort
from skincr.learners import KaplanMeierHazard, KnownHazard

from ..helpers import LINEAR, fit, messages


@pytest.fixture
def linear():
    return make_cohort(1000, random_state=0)


@pytest.mark.parametrize(
    "design", ["linear", "periods", "nonlinear", "crossing", "ineligible", "rare"]
)
def test_default_settings_do_not_warn(design):
    for seed in range(3):
        assert not messages(*make_cohort(design=design, random_state=seed), theta=None)


def test_a_huge_theta_leaves_few_subjects_and_one_bin(linear):
    text = messages(*linear, theta=[1, 50])
    assert "Few subjects carry the weight for theta = 50:" in text
    assert "one bin of the time grid takes most" in text


def test_tied_times_need_no_finer_bins():
    X, y = make_cohort(1000, design="periods", random_state=0)
    assert "one bin" not in messages(X, y, theta=50)


@pytest.mark.parametrize("model", [SurvivalTree(), RandomSurvivalForest()], ids=repr)
@pytest.mark.slow
def test_trees_as_they_come_overfit(linear, model):
    assert "hazard_model overfits" in messages(*linear, None, model)


def test_differences_between_clusters_do_not_pass_for_overfitting():
    state = np.arange(600) % 20
    y = make_target(state % 7 + 1, np.arange(600) % 3, horizon=5, clusters=state)
    assert "overfits" not in messages(None, y, None, KaplanMeierHazard())


def test_a_wrong_hazard_moves_the_mean_weight(linear):
    wrong = KnownHazard(lambda t, X: 2 * t)
    assert "mean weight is far from 1" in messages(*linear, None, wrong)


@pytest.mark.parametrize(
    ("clusters", "expected"),
    [
        (np.arange(1000) % 6, "only 6 clusters"),
        (np.maximum(np.arange(1000) // 10, 49), "One cluster dominates, with 50%"),
    ],
)
def test_clusters_that_are_few_or_dominated(linear, clusters, expected):
    X, y = linear
    y = make_target(y["time"], y["outcome"], horizon=2, clusters=clusters)
    assert expected in messages(X, y, *LINEAR)


def test_a_family_may_pass_through_no_intervention(linear):
    assert not messages(*linear, *LINEAR, theta=Family(lambda t, X, v: v, [1, 2]))


def test_warnings_point_at_the_callers_line(fitted):
    with pytest.warns(ReliabilityWarning) as caught:
        fitted.evaluate(500)
    assert {w.filename for w in caught} == {__file__}


def test_an_overflow_is_an_error_and_not_a_result(linear):
    with pytest.raises(ValueError, match=r"not finite for theta = 0\.5"):
        fit(*linear, None, KnownHazard(lambda t, X: 5000 * t), weight_cap=None)
