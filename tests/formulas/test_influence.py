"""The formulas, against facts that hold exactly on a finite law."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skincr._formulas.closed_form import conditional_mean, influence

M, G, N = 5, 3, 40
seeds = st.integers(0, 10_000)


def random_inputs(seed, constant):
    rng = np.random.default_rng(seed)
    theta = rng.uniform(0, 3, G if constant else (M, G, N))
    delta = rng.exponential(0.4, (M, N)) * (rng.random((M, N)) < 0.8)
    mu = rng.normal(size=(M + 1, N))
    return delta, mu, theta, rng.integers(M + 1, size=N), rng.normal(size=N)


@given(seeds, st.booleans())
def test_no_intervention_returns_the_outcome(seed, constant):
    delta, mu, theta, J, Y = random_inputs(seed, constant)
    phi, w = influence(delta, mu, np.ones_like(theta), J, Y)
    assert_allclose(phi, np.tile(Y, (G, 1)), atol=1e-12)
    assert_allclose(w, 1)


@given(seeds, st.booleans(), st.floats(-100, 100), st.floats(-5, 5))
def test_phi_follows_an_affine_change_of_the_outcome(seed, constant, a, b):
    delta, mu, theta, J, Y = random_inputs(seed, constant)
    changed, _ = influence(delta, a + b * mu, theta, J, a + b * Y)
    assert_allclose(changed, a + b * influence(delta, mu, theta, J, Y)[0], atol=1e-9)


@given(seeds)
def test_the_shortcut_for_constants_equals_the_general_form(seed):
    delta, mu, theta, J, Y = random_inputs(seed, constant=True)
    general = np.broadcast_to(theta[:, None], (M, G, N))
    assert_allclose(
        influence(delta, mu, theta, J, Y),
        influence(delta, mu, general, J, Y),
        atol=1e-11,
    )


class FiniteLaw:
    """Chances for every covariate value, bin (or untreated) and outcome."""

    outcomes = np.array([-1.0, 2.0])

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.chances = rng.dirichlet(np.full(3 * (M + 1) * 2, 5.0)).reshape(3, M + 1, 2)
        self.theta = rng.uniform(0.2, 3, (3, M))
        cells = itertools.product(*map(range, self.chances.shape))
        self.x, self.J, self.y = np.array(list(cells)).T

    def nuisances(self, chances):
        by_bin = chances.sum(axis=2)
        at_risk = np.cumsum(by_bin[:, ::-1], axis=1)[:, ::-1]
        return (by_bin / at_risk)[:, :-1], chances @ self.outcomes / by_bin

    def psi(self, chances):
        """From the definition: each bin's chance h becomes 1 - (1 - h) ** theta."""
        total = 0.0
        for x, (hazards, means) in enumerate(
            zip(*self.nuisances(chances), strict=True)
        ):
            waiting = chances[x].sum()
            for j in range(M):
                starting = waiting * (1 - (1 - hazards[j]) ** self.theta[x, j])
                total += starting * means[j]
                waiting -= starting
            total += waiting * means[M]
        return total

    def arguments(self):
        hazards, means = self.nuisances(self.chances)
        delta = -np.log1p(-hazards)
        return delta[self.x].T, means[self.x].T, self.theta[self.x].T[:, None]


@given(seeds)
def test_with_the_true_hazard_phi_is_unbiased_for_any_outcome_model(seed):
    law = FiniteLaw(seed)
    delta, _, theta = law.arguments()
    wrong = np.random.default_rng(seed).normal(0, 5, (M + 1, 3))[:, law.x]
    phi, w = influence(delta, wrong, theta, law.J, law.outcomes[law.y])
    assert phi[0] @ law.chances.ravel() == pytest.approx(
        law.psi(law.chances), abs=1e-11
    )
    assert w[0] @ law.chances.ravel() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_phi_is_the_derivative_towards_a_point_mass(seed):
    law, step = FiniteLaw(seed), 1e-6
    phi, _ = influence(*law.arguments(), law.J, law.outcomes[law.y])
    for cell, value in enumerate(phi[0]):
        direction = np.eye(phi.size)[cell].reshape(law.chances.shape) - law.chances
        rise = law.psi(law.chances + step * direction) - law.psi(
            law.chances - step * direction
        )
        assert value - law.psi(law.chances) == pytest.approx(rise / 2 / step, abs=1e-6)


def test_conditional_means_average_to_psi():
    law = FiniteLaw(0)
    means = conditional_mean(*law.arguments())[0]
    assert means @ law.chances.ravel() == pytest.approx(law.psi(law.chances))


def test_hazards_in_the_thousands_do_not_overflow():
    delta, mu, _, J, Y = random_inputs(0, constant=True)
    phi, _ = influence(delta + 300, mu, np.array([1.0, 2.0]), J, Y)
    assert_allclose(phi[0], Y, atol=1e-12)
    assert np.isfinite(phi).all()


def test_where_the_hazard_is_zero_a_treated_subject_weighs_theta():
    _, mu, theta, _, Y = random_inputs(0, constant=True)
    _, w = influence(np.zeros((M, N)), mu, theta, np.zeros(N, dtype=int), Y)
    assert_allclose(w[:, 0], theta)
