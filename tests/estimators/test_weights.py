"""The cap on weights, and the views of who carries them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

from skincr import History, IncrementalIPWEstimator, make_event_target, make_target
from skincr._formulas.closed_form import influence
from skincr.datasets import make_follow_up
from skincr.learners import KaplanMeierHazard, KnownHazard, KnownOutcome

from ..helpers import fit, messages, quick

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
N = 200
CAP = np.sqrt(N) * np.log(N) / 5


def one_odd_waiter(case):
    """Give a cohort whose first subject never starts, and alone has x = 1."""
    rng = np.random.default_rng(0)
    start, outcome = rng.exponential(size=N), rng.random(N) < 0.3
    start[0], outcome[0] = np.nan, True
    X = pd.DataFrame(
        {"x": np.arange(N) == 0}, pd.Index(np.arange(N) + 100, name="patient")
    )
    if case == "paper":
        return X, make_target(start, outcome, horizon=1)
    start = np.ceil(4 * start) / 4 if case == "periods" else start
    return X, make_event_target(
        start, np.ones(N), outcome, horizon=1, ties="treatment_first"
    )


def absurd(size):
    return KnownHazard(lambda t, X: t * np.where(X["x"], size, 1))


@settings(max_examples=4)
@given(st.floats(30, 5000), st.floats(0, 0.7))
@pytest.mark.parametrize("case", ["paper", "periods", "continuous"])
def test_an_absurd_hazard_leaves_phi_bounded(case, size, theta):
    model = fit(
        *one_odd_waiter(case), DummyRegressor(), absurd(size), theta=theta, cv=2
    )
    # Each of the four periods has a weight of its own, besides the last one.
    assert abs(model.influence_values_[0, 0]) < CAP * (5 if case == "periods" else 2)
    assert model.diagnostics()["max_weight"].iloc[0] > 1000
    assert model._results.n_capped.tolist() == [1]


def test_without_a_cap_the_papers_case_is_the_papers_estimator():
    X, y = one_odd_waiter("paper")
    outcome = KnownOutcome(lambda t, X, treated: t / 2)
    free, capped = (
        fit(X, y, outcome, absurd(30), weight_cap=cap) for cap in (None, "auto")
    )
    grid = free._fit.timeline.grid
    delta = np.outer(np.diff(grid.edges), np.where(X["x"], 30, 1))
    mu = np.outer(np.append(grid.nodes, 1) / 2, np.ones(N))
    bins = grid.bin_of(y["time"], y["treated"])
    expected = influence(delta, mu, np.array([0.5, 2]), bins, y["outcome"])[0].T
    assert_allclose(free.influence_values_, expected, rtol=1e-12)
    assert expected[0, 0] > 1e6
    assert (capped.influence_values_ != free.influence_values_).sum() == 1


def test_slow_treatment_warns_where_the_sickest_hardly_ever_wait():
    X, y, _ = make_follow_up(1000, design="fast_track", random_state=0)
    text = messages(X, y, theta=[0, 0.5, 2, 4])
    assert "Few subjects carry the weight for theta = 0:" in text


def test_weighting_alone_caps_only_if_asked():
    X, y = one_odd_waiter("paper")
    free, capped = (
        IncrementalIPWEstimator(absurd(30), theta=0.5, n_bootstrap=2, **cap).fit(X, y)
        for cap in ({}, {"weight_cap": 50})
    )
    assert free.diagnostics()["max_weight"].iloc[0] == pytest.approx(np.exp(15))
    assert (free._results.n_capped.tolist(), capped._results.n_capped.tolist()) == (
        [0],
        [1],
    )
    # The odd waiter adds 50 / N to a risk of 0.3 among the others.
    assert capped.effect_curve_.estimate[0] == pytest.approx(0.3 + 50 / N, abs=0.1)


@pytest.mark.parametrize("cap", [0.5, -1, np.nan, "none", True])
def test_a_senseless_cap_is_refused(cap):
    with pytest.raises(ValueError, match="weight_cap must be"):
        fit(*one_odd_waiter("paper"), weight_cap=cap)


def test_the_heaviest_subject_is_named_with_what_they_do_to_the_estimate():
    X, y = one_odd_waiter("paper")
    text = messages(X, y, DummyRegressor(), absurd(30))
    assert "The heaviest is patient 100" in text
    assert "'x' largely decides who starts" in text
    model = fit(X, y, DummyRegressor(), absurd(30))
    table, phi = model.heaviest(n=3), model.influence_values_[:, 0]
    assert (table.index.name, table.index[0], len(table)) == ("patient", 100, 3)
    first = table.iloc[0]
    assert first[
        ["intervention", "capped", "treated", "wait", "outcome", "x"]
    ].tolist() == [0.5, True, False, 1, 1, True]
    assert_allclose(
        first[["weight", "change_without"]].tolist(),
        [np.exp(15), phi[1:].mean() - phi.mean()],
    )


def test_balance_at_the_start_sees_a_confounder_that_is_constant_at_baseline():
    rng, n = np.random.default_rng(0), 3000
    onset = rng.exponential(size=n)
    start = np.minimum(rng.exponential(10, n), onset + rng.exponential(0.5, n))
    y = make_target(start, rng.normal(size=n), horizon=1, ids=np.arange(n))
    ill = History.from_events(
        pd.DataFrame({"id": np.arange(n), "ill": onset}), id="id", columns=["ill"]
    )
    model = quick(pd.DataFrame({"x": rng.normal(size=n)}), y, ill)
    assert model.balance().isna().all(axis=1).to_dict() == {"x": False, "ill": True}
    table = model.balance(at="start")
    assert table.loc["ill", "unadjusted"] > 1
    assert table["adjusted"].abs().max() < 0.05
    assert abs(table.loc["x", "unadjusted"]) < 0.1
    with pytest.raises(ValueError, match="Leave theta out"):
        model.balance(2, at="start")


@pytest.mark.parametrize("at", ["baseline", "start"])
def test_balance_counts_a_weight_as_that_many_copies(at):
    X, y, _ = make_follow_up(300, random_state=0)
    counts = 1 + 2 * (X["x0"] > 0.5).to_numpy()
    copies = np.repeat(np.arange(300), counts)
    known = {
        "dropout_model": KnownHazard(lambda t, X: 0.2 * t),
        "time_grid": 1,
        "cv": 1,
    }
    hazard = KnownHazard(lambda t, X: 0.8 * t)
    weighted = fit(X, y, None, hazard, sample_weight=counts, **known).balance(at=at)
    copied = fit(X.iloc[copies], y[copies], None, hazard, **known).balance(at=at)
    assert_allclose(weighted, copied, atol=1e-9)


def test_a_hazard_without_covariates_adjusts_nothing_at_the_start():
    X, y, _ = make_follow_up(2000, random_state=0)
    table = fit(X, y, None, KaplanMeierHazard(), cv=2).balance(at="start")
    assert_allclose(table["adjusted"], table["unadjusted"], atol=0.01)
    assert table.loc["x0", "adjusted"] > 0.3
