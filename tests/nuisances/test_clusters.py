"""When folds split clusters, and when they must not."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

from skincr import make_target

from ..helpers import assert_near_truth, fit, messages
from .cohorts import in_hospitals, unaided

X, Y = in_hospitals()


def are_split(model, clusters):
    held_out = model._fit.folds[0].rows
    return np.isin(np.delete(clusters, held_out), clusters[held_out]).any()


@pytest.mark.parametrize("encode", [pd.DataFrame, pd.get_dummies])
def test_a_hospital_is_adjusted_for_though_it_is_also_the_cluster(encode):
    model = fit(encode(X), Y, cv=2)
    assert_near_truth(model.effect_curve_.contrast(), 0, 3)
    # The hospitals decide the outcome, so there are 30 observations and not 3,000.
    assert (model.effect_curve_.std_error > 0.7 * Y["outcome"].std() / 30**0.5).all()


def test_a_users_own_folds_stay_and_draw_a_warning():
    assert "pass a number of folds as cv" in messages(
        X, Y, using=unaided, cv=GroupKFold(2)
    )


def test_hospitals_that_no_column_names_draw_a_warning_only_if_they_confound():
    assert "clusters differ" in messages(X[["x"]], Y, using=unaided)
    y = pd.DataFrame(Y).assign(outcome=np.random.default_rng(1).normal(size=len(Y)))
    assert not are_split(unaided(X[["x"]], y), Y["cluster"])


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize(("jitter", "share"), [(0, 1), (0.05, 1), (0, 0.5)])
def test_clusters_that_start_together_stay_whole(jitter, share):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(50), 20)
    time = rng.exponential(size=50)[site] + jitter * rng.random(1000)
    time[rng.random(1000) > share] = 9
    y = make_target(time, np.minimum(time, 1), horizon=1, clusters=site)
    assert not are_split(
        fit(pd.DataFrame({"site": pd.Categorical(site)}), y, cv=2), site
    )


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.parametrize("by", ["person", "hospital"])
def test_copies_stay_together(by):
    rows = np.repeat(np.arange(200), 12)
    clusters = rows if by == "person" else Y["cluster"][rows] % 10
    y = pd.DataFrame(Y[rows]).assign(cluster=clusters)
    assert not are_split(
        unaided(pd.DataFrame({"site": pd.Categorical(clusters)}), y), clusters
    )
