"""phi on stretches, with appointments, and under the cap."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import exprel

from skincr._formulas.influence import (
    NO_CAP,
    Steps,
    follow,
    follow_in_parts,
    last_weights,
    support,
)

seeds = st.integers(0, 2**32 - 1)
N = 12


def draw(seed, *, dropout=True, pushes=True):
    """Give random pieces of all kinds, which of them are treated, V0, V1 and Y."""
    rng = np.random.default_rng(seed)
    subject = np.sort(rng.integers(N, size=60))
    size, first = len(subject), np.searchsorted(subject, subject)
    number, count = np.arange(size) - first, np.bincount(subject)[subject]
    start = rng.integers(8, size=N)[subject]
    treated, starts = number > start, number == start
    drops = (number == count - 1) & ~starts & (rng.random(size) < 0.4 * dropout)
    instant = ~treated & ~drops & (rng.random(size) < 0.4)
    length = np.where(instant, 1, rng.uniform(0.1, 1, size))
    rate, leaving, push = rng.uniform(0.05, 1, (3, size))
    push *= pushes & ~treated & (rng.random(size) < 0.5)
    leaving *= dropout & ~instant
    theta = rng.uniform(0, 3, (1, size))
    flags = instant, starts, drops
    steps = Steps(subject, length, rate * ~treated, leaving, *flags, push, theta)
    return steps, treated, *rng.normal(size=(2, size)), rng.normal(size=N)


def forwards(steps, treated, V0, V1, Y, cap=NO_CAP):
    early, late = np.flatnonzero(~treated), np.flatnonzero(treated)
    parts = steps.take(early), V0[early], V1[early], steps.take(late), V0[late]
    return follow_in_parts(*parts, Y, cap)


def backwards(steps, treated, V0, V1, Y):
    """Start from Y, and go back a piece at a time."""
    phi = Y.copy()
    for k in reversed(range(len(V0))):
        i, L, rate, leaving, instant, a, drops, g = (field[k] for field in steps[:-1])
        theta, V, after = steps.theta[0, k], V0[k], V1[k]
        if instant:
            h = 1 - np.exp(-rate)
            new = 1 - (1 - h) ** theta * (1 - g)
            u = (1 - new) / (1 - h)
            mean = new * after + (1 - new) * V + theta * u * (a - h) * (after - V)
            phi[i] = mean + (new / h * (phi[i] - after) if a else u * (phi[i] - V))
        else:
            cL, f = (1 - theta) * rate * L + leaving, theta if a else 1 - drops
            ends = (1 - g * L) * f * (phi[i] - V) + (a and g / rate * (phi[i] - after))
            phi[i] = V + g * L * exprel(cL) * (after - V) + np.exp(cL) * ends
    return phi


@given(seeds, st.booleans())
def test_the_forward_and_the_backward_form_agree(seed, is_constant):
    steps, *rest = draw(seed, pushes=not is_constant)
    if is_constant:
        steps.theta[:] = steps.theta[0, 0]
    expected = backwards(steps, *rest)
    if is_constant:
        steps = steps._replace(theta=steps.theta[:, :1])
    assert_allclose(forwards(steps, *rest).phi[0], expected, atol=1e-9)


@given(seeds, st.sampled_from([1.5, NO_CAP]))
def test_phi_follows_a_shift_and_a_scale_of_the_outcome(seed, cap):
    steps, treated, *values = draw(seed)
    moved = forwards(steps, treated, *(7 - 3 * v for v in values), cap).phi
    assert_allclose(
        moved, 7 - 3 * forwards(steps, treated, *values, cap).phi, atol=1e-9
    )


@given(seeds)
def test_without_dropout_no_intervention_returns_the_outcome(seed):
    steps, *rest = draw(seed, dropout=False, pushes=False)
    phi = forwards(steps._replace(theta=np.ones((1, 1))), *rest).phi
    assert_allclose(phi[0], rest[-1], atol=1e-12)


@given(seeds)
def test_the_last_weight_is_what_the_outcome_is_multiplied_by(seed):
    steps, treated, V0, V1, _ = draw(seed)
    expected = backwards(steps, treated, 0 * V0, 0 * V1, np.ones(N))
    parts = (steps.take(np.flatnonzero(kept)) for kept in (~treated, treated))
    assert_allclose(np.prod([last_weights(p, N)[0] for p in parts], 0), expected)


def test_the_cap_goes_on_after_the_start():
    # Waiting gives the weight 3, staying after the start 4 times that, and the cap is
    # 5.
    ones, no = np.ones(2), np.zeros(2, bool)
    rate, leaving = np.array([2 * np.log(6), 0]), np.log([1, 4])
    starts = np.array([True, False])
    steps = Steps(
        np.zeros(2, int),
        ones,
        rate,
        leaving,
        no,
        starts,
        no,
        0 * ones,
        np.array([[0.5]]),
    )
    found = forwards(
        steps, ~starts, np.array([10.0, 20]), 0 * ones, np.array([100.0]), 5
    )
    assert_allclose(found.phi, (1 - 3) * 10 + (3 - 5) * 20 + 5 * 100)
    assert_allclose(found.weight, 12)
    assert found.capped.all()


def exact_law(n_pieces, theta, rate, leaving, pushed=False):
    """List the records of one unit of time by quadrature, with their chances.

    Starts have the rate 1 and dropouts 0.5. Y is the time of the start, or else 1.
    """
    nodes, widths = np.polynomial.legendre.leggauss(8)
    edges = np.linspace(0, 1, n_pieces + 1)
    times = (edges[:-1, None] + (nodes + 1) / 2 / n_pieces).ravel()
    mass = np.tile(widths / 2 / n_pieces, n_pieces) * np.exp(-1.5 * times)
    end = np.concatenate([times, times, [1]])
    kind = np.repeat([0, 1, 2], [len(times), len(times), 1])
    subject, k = np.nonzero(edges[:-1] < end[:, None])
    begin, stop = edges[k], np.minimum(edges[k + 1], end[subject])
    is_last, length = stop == end[subject], stop - begin
    events = (is_last & (kind[subject] == which) for which in (0, 1))
    hazards = np.full(len(k), rate), leaving * length
    push = pushed / (1 - begin)
    steps = Steps(subject, length, *hazards, k < 0, *events, push, np.array([[theta]]))
    return steps, begin, end, np.concatenate([mass, 0.5 * mass, [np.exp(-1.5)]])


def mean_wait(theta, since=0.0):
    return since + (1 - since) * exprel(-theta * (1 - since))


@pytest.mark.parametrize("theta", [0, 0.5, 3])
def test_true_hazards_give_the_truth_whatever_the_values(theta):
    steps, begin, Y, chances = exact_law(4, theta, 1, 0.5)
    phi = follow(steps, np.sin(9 * begin), 0 * begin, Y, NO_CAP).phi[0]
    assert_allclose(chances @ phi, mean_wait(theta))


def test_true_hazards_give_the_truth_under_a_deadline():
    # With the appointment uniform on (0, 1), S(t) = (1 - t) exp(-2 t).
    steps, begin, Y, chances = exact_law(4, 2, 1, 0.5, pushed=True)
    phi = follow(steps, np.sin(9 * begin), np.cos(7 * begin), Y, NO_CAP).phi[0]
    assert_allclose(chances @ phi, (1 + np.exp(-2)) / 4)
    # Both count those who start by appointment: the mean of exp(-2 t).
    assert_allclose(support(steps, len(Y)) @ chances, exprel(-2))


def bias(n_pieces, rate, leaving, *, true_values=True):
    steps, begin, Y, chances = exact_law(n_pieces, 2, rate, leaving)
    V = mean_wait(2, begin) * true_values
    return chances @ follow(steps, V, 0 * V, Y, NO_CAP).phi[0] - mean_wait(2)


def test_true_values_make_up_for_a_wrong_hazard_of_dropout_as_pieces_shrink():
    assert abs(bias(64, 1, 1.5)) < abs(bias(8, 1, 1.5)) / 6 < 0.005
    assert abs(bias(64, 1, 1.5, true_values=False)) > 0.1


def test_a_small_error_in_the_hazard_of_starting_costs_nothing_as_pieces_shrink():
    def slope(n_pieces, **how):
        return (
            bias(n_pieces, 1.001, 0.5, **how) - bias(n_pieces, 0.999, 0.5, **how)
        ) / 0.002

    assert abs(slope(64)) < abs(slope(8)) / 6 < 0.005
    assert abs(slope(64, true_values=False)) > 0.1
