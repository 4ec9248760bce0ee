"""Six facts about phi at atoms, on a finite law with a marker, exits and dropout."""

from collections import defaultdict
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skincr._formulas.closed_form import influence
from skincr._formulas.influence import (
    NO_CAP,
    RatioTerms,
    ValuedTerms,
    follow,
    follow_strategies,
)

STEPS = ["marker", "start", "dropout", "exit"] * 2 + ["marker", "start", "outcome"]
ATOMS = [k for k, step in enumerate(STEPS) if step in ("start", "dropout")]


def targeted(path):
    """Give a theta that depends on time, and on the current marker."""
    return (0.3, 2.5)[path[-1]] + 0.1 * len(path)


def choices(path):
    step = STEPS[len(path)]
    is_treated = any(path[k] for k in range(len(path)) if STEPS[k] == "start")
    return [0] if step == "start" and is_treated else range(3 if step == "exit" else 2)


def has_ended(path):
    return len(path) == len(STEPS) or (
        path and STEPS[len(path) - 1] in ("dropout", "exit") and path[-1]
    )


def outcome(path):
    return (
        0.0 if STEPS[len(path) - 1] == "dropout" else 1.5 * path[-1] + 0.2 * sum(path)
    )


def draw_law(steps_that_occur=STEPS):
    """Give the chance of every path; each step depends on all that came before."""
    rng, law, growing = np.random.default_rng(0), {}, [((), 1.0)]
    while growing:
        path, chance = growing.pop()
        if has_ended(path):
            law[path] = chance
            continue
        options = choices(path) if STEPS[len(path)] in steps_that_occur else [0]
        shares = rng.dirichlet([4] * len(options))
        growing += [
            ((*path, k), chance * p) for k, p in zip(options, shares, strict=True)
        ]
    return law


def true_models(law, theta):
    """Give the chance of each atom's event, and the value, after any beginning."""
    mass = defaultdict(float)
    for path, chance in law.items():
        for k in range(len(path) + 1):
            mass[path[:k]] += chance

    def chance(path):
        return mass[*path, 1] / mass[path]

    @cache
    def value(path):
        if not mass[path] or has_ended(path):
            return outcome(path)
        step = STEPS[len(path)]
        if step in ("start", "dropout"):
            none = (1 - chance(path)) ** (theta(path) if step == "start" else 0)
            return none * value((*path, 0)) + (1 - none) * value((*path, 1))
        return sum(mass[*path, k] / mass[path] * value((*path, k)) for k in range(3))

    return chance, value


def phi(law, theta, chance, value, shift=0.0, scale=1.0):
    rows = []
    for i, path in enumerate(law):
        for k in (k for k in ATOMS if k < len(path) and len(choices(path[:k])) == 2):
            before, starts = path[:k], STEPS[k] == "start"
            delta = -np.log1p(-chance(before))
            hazards = delta * starts, delta * (not starts)
            events = starts and path[k], not starts and path[k]
            values = value((*before, 0)), value((*before, 1))
            treated = any(before[j] for j in range(k) if STEPS[j] == "start")
            rows.append((treated, i, *hazards, starts, *events, theta(before), *values))
    treated, subject, rate, censoring, *flags, multiplier, V0, V1 = np.array(
        rows, float
    ).T
    flags, ones = [flag == 1 for flag in flags], np.ones(len(rows))
    terms = RatioTerms(
        subject.astype(int), ones, rate, censoring, *flags, 0 * ones, multiplier[None]
    )
    Y = np.array([outcome(path) for path in law])
    V0, V1, Y = (shift + scale * values for values in (V0, V1, Y))
    early, late = (np.flatnonzero(treated == flag) for flag in (0, 1))
    waiting = ValuedTerms(terms.take(early), V0[early], V1[early])
    after = ValuedTerms(terms.take(late), V0[late], V0[late])
    return follow_strategies([waiting], [after], Y, NO_CAP).phi[0]


def nonsense(path):
    return 0.5 + 0.4 * np.sin(
        sum(3**k * step for k, step in enumerate(path)) + len(path)
    )


LAW = draw_law()
CHANCES = np.array(list(LAW.values()))
THETAS = [targeted, lambda path: 0, lambda path: 1, lambda path: 3]


@pytest.mark.parametrize("theta", THETAS)
def test_true_hazards_give_the_truth_whatever_the_values(theta):
    chance, value = true_models(LAW, theta)
    assert_allclose(CHANCES @ phi(LAW, theta, chance, nonsense), value(()), rtol=1e-12)


@pytest.mark.parametrize("theta", THETAS)
def test_true_values_make_up_for_any_hazard_of_dropout(theta):
    chance, value = true_models(LAW, theta)

    def wrong(path):
        return nonsense(path) if STEPS[len(path)] == "dropout" else chance(path)

    assert_allclose(CHANCES @ phi(LAW, theta, wrong, value), value(()), rtol=1e-12)
    assert abs(CHANCES @ phi(LAW, theta, wrong, nonsense) - value(())) > 0.01


def test_phi_is_the_derivative_towards_a_point_mass():
    chance, value = true_models(LAW, targeted)
    centred = dict(zip(LAW, phi(LAW, targeted, chance, value) - value(()), strict=True))

    def psi(path, step):
        mixed = {k: (1 - step) * p + step * (k == path) for k, p in LAW.items()}
        return true_models(mixed, targeted)[1](())

    for path in list(LAW)[::5]:
        slope = (psi(path, 1e-7) - psi(path, -1e-7)) / 2e-7
        assert_allclose(centred[path], slope, rtol=1e-6, atol=1e-6)


def test_phi_follows_a_shift_and_a_scale_of_the_outcome():
    models = LAW, targeted, nonsense, nonsense
    assert_allclose(phi(*models, 100, -3), 100 - 3 * phi(*models), rtol=1e-12)


def test_without_dropout_no_intervention_returns_the_outcome():
    law = draw_law(set(STEPS) - {"dropout"})

    def chance(path):
        return nonsense(path) * (STEPS[len(path)] == "start")

    expected = [outcome(path) for path in law]
    assert_allclose(phi(law, lambda path: 1, chance, nonsense), expected, atol=1e-13)


def test_without_exits_dropout_or_changes_it_is_the_papers_formula():
    rng, m, n = np.random.default_rng(0), 6, 50
    delta, mu = rng.uniform(0, 0.8, (m, n)), rng.normal(size=(m + 1, n))
    theta = rng.uniform(0, 3, (m, 2, n))
    J = rng.integers(m + 1, size=n)
    Y = rng.normal(size=n)
    V0 = np.tile(mu[m], (m, 2, 1))
    for k in reversed(range(m - 1)):
        waits = np.exp(-theta[k + 1] * delta[k + 1])
        V0[k] = waits * V0[k + 1] + (1 - waits) * mu[k + 1]
    i, k = np.nonzero(np.arange(m) <= J[:, None])
    ones = np.ones(len(i))
    flags = ones == 1, k == J[i], ones == 0
    terms = RatioTerms(
        i, ones, delta[k, i], 0 * ones, *flags, 0 * ones, theta[k, :, i].T
    )
    ours = follow(terms, V0[k, :, i].T, mu[k, i], Y, NO_CAP).phi
    assert_allclose(ours, influence(delta, mu, theta, J, Y)[0], atol=1e-12)
