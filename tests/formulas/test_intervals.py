"""phi on continuous intervals, with appointments, and under the cap."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import exprel

from skincr._formulas.influence import (
    NO_CAP,
    RatioTerms,
    ValuedTerms,
    follow,
    follow_states,
    follow_strategies,
    last_weights,
    stand_ins,
)

seeds = st.integers(0, 2**32 - 1)
N = 12


def draw(seed, *, dropout=True, pushes=True):
    """Give random intervals of all kinds, which of them are treated, V0, V1 and Y."""
    rng = np.random.default_rng(seed)
    subject = np.sort(rng.integers(N, size=60))
    size, first = len(subject), np.searchsorted(subject, subject)
    number, count = np.arange(size) - first, np.bincount(subject)[subject]
    start = rng.integers(8, size=N)[subject]
    treated, starts = number > start, number == start
    drops = (number == count - 1) & ~starts & (rng.random(size) < 0.4 * dropout)
    atom = ~treated & ~drops & (rng.random(size) < 0.4)
    length = np.where(atom, 1, rng.uniform(0.1, 1, size))
    rate, censoring, push = rng.uniform(0.05, 1, (3, size))
    push *= pushes & ~treated & (rng.random(size) < 0.5)
    censoring *= dropout & ~atom
    theta = rng.uniform(0, 3, (1, size))
    flags = atom, starts, drops
    terms = RatioTerms(subject, length, rate * ~treated, censoring, *flags, push, theta)
    return terms, treated, *rng.normal(size=(2, size)), rng.normal(size=N)


def forwards(terms, treated, V0, V1, Y, cap=NO_CAP):
    early, late = np.flatnonzero(~treated), np.flatnonzero(treated)
    waiting = ValuedTerms(terms.take(early), V0[early], V1[early])
    after = ValuedTerms(terms.take(late), V0[late], V0[late])
    return follow_strategies([waiting], [after], Y, cap)


def backwards(terms, treated, V0, V1, Y):
    """Start from Y, and go back a interval at a time."""
    phi = Y.copy()
    for k in reversed(range(len(V0))):
        i, L, rate, censoring, atom, a, drops, g = (field[k] for field in terms[:-1])
        theta, V, after = terms.theta[0, k], V0[k], V1[k]
        if atom:
            h = 1 - np.exp(-rate)
            new = 1 - (1 - h) ** theta * (1 - g)
            u = (1 - new) / (1 - h)
            mean = new * after + (1 - new) * V + theta * u * (a - h) * (after - V)
            phi[i] = mean + (new / h * (phi[i] - after) if a else u * (phi[i] - V))
        else:
            cL, f = (1 - theta) * rate * L + censoring, theta if a else 1 - drops
            ends = (1 - g * L) * f * (phi[i] - V) + (a and g / rate * (phi[i] - after))
            phi[i] = V + g * L * exprel(cL) * (after - V) + np.exp(cL) * ends
    return phi


@given(seeds, st.booleans())
def test_the_forward_and_the_backward_form_agree(seed, is_constant):
    terms, *rest = draw(seed, pushes=not is_constant)
    if is_constant:
        terms.theta[:] = terms.theta[0, 0]
    expected = backwards(terms, *rest)
    if is_constant:
        terms = terms._replace(theta=terms.theta[:, :1])
    assert_allclose(forwards(terms, *rest).phi[0], expected, atol=1e-9)


@given(seeds, st.sampled_from([1, 2]), st.sampled_from([3.0, NO_CAP]))
def test_a_second_transition_is_followed_as_the_first_is(seed, n_changed, cap):
    terms, treated, V0, V1, Y = draw(seed)
    # Each subject's first interval on treatment may end in a stop.
    rng, is_first = np.random.default_rng(seed), treated & np.roll(terms.moves, 1)
    stops = is_first & ~terms.drops & (rng.random(len(V0)) < 0.7)
    state = treated * 1 + (
        treated & ~stops & np.isin(terms.subject, terms.subject[stops])
    )
    rate = np.where(state == 1, rng.uniform(0.05, 1, len(V0)), terms.rate)
    theta = np.where(state < n_changed, terms.theta, 1)
    terms = terms._replace(rate=rate, theta=theta, moves=terms.moves | stops)
    rows = [np.flatnonzero(state == k) for k in range(3)]
    states = [ValuedTerms(terms.take(k), V0[k], V1[k]) for k in rows]
    found = follow_strategies(states[:n_changed], states[n_changed:], Y, cap).phi[0]
    if cap == NO_CAP:
        assert_allclose(found, backwards(terms, treated, V0, V1, Y), atol=1e-9)
    assert_allclose(found, follow_states(states, Y, cap).phi[0], atol=1e-9)


@given(seeds, st.sampled_from([1.5, NO_CAP]))
def test_phi_follows_a_shift_and_a_scale_of_the_outcome(seed, cap):
    terms, treated, *values = draw(seed)
    moved = forwards(terms, treated, *(7 - 3 * v for v in values), cap).phi
    assert_allclose(
        moved, 7 - 3 * forwards(terms, treated, *values, cap).phi, atol=1e-9
    )


@given(seeds)
def test_without_dropout_no_intervention_returns_the_outcome(seed):
    terms, *rest = draw(seed, dropout=False, pushes=False)
    phi = forwards(terms._replace(theta=np.ones((1, 1))), *rest).phi
    assert_allclose(phi[0], rest[-1], atol=1e-12)


@given(seeds)
def test_the_last_weight_is_what_the_outcome_is_multiplied_by(seed):
    terms, treated, V0, V1, _ = draw(seed)
    expected = backwards(terms, treated, 0 * V0, 0 * V1, np.ones(N))
    parts = (terms.take(np.flatnonzero(kept)) for kept in (~treated, treated))
    assert_allclose(np.prod([last_weights(p, N)[0] for p in parts], 0), expected)


def test_the_cap_goes_on_after_the_start():
    # Waiting gives the weight 3, staying after the start 4 times that, and the cap is
    # 5.
    ones, no = np.ones(2), np.zeros(2, bool)
    rate, censoring = np.array([2 * np.log(6), 0]), np.log([1, 4])
    starts = np.array([True, False])
    terms = RatioTerms(
        np.zeros(2, int),
        ones,
        rate,
        censoring,
        no,
        starts,
        no,
        0 * ones,
        np.array([[0.5]]),
    )
    found = forwards(
        terms, ~starts, np.array([10.0, 20]), 0 * ones, np.array([100.0]), 5
    )
    assert_allclose(found.phi, (1 - 3) * 10 + (3 - 5) * 20 + 5 * 100)
    assert_allclose(found.weight, 12)
    assert found.capped.all()


def exact_law(n_intervals, theta, rate, censoring, pushed=False):
    """List the records of one unit of time by quadrature, with their chances.

    Starts have the rate 1 and dropouts 0.5. Y is the time of the start, or else 1.
    """
    nodes, widths = np.polynomial.legendre.leggauss(8)
    edges = np.linspace(0, 1, n_intervals + 1)
    times = (edges[:-1, None] + (nodes + 1) / 2 / n_intervals).ravel()
    mass = np.tile(widths / 2 / n_intervals, n_intervals) * np.exp(-1.5 * times)
    end = np.concatenate([times, times, [1]])
    kind = np.repeat([0, 1, 2], [len(times), len(times), 1])
    subject, k = np.nonzero(edges[:-1] < end[:, None])
    begin, stop = edges[k], np.minimum(edges[k + 1], end[subject])
    is_last, length = stop == end[subject], stop - begin
    events = (is_last & (kind[subject] == which) for which in (0, 1))
    hazards = np.full(len(k), rate), censoring * length
    push = pushed / (1 - begin)
    terms = RatioTerms(
        subject, length, *hazards, k < 0, *events, push, np.array([[theta]])
    )
    return terms, begin, end, np.concatenate([mass, 0.5 * mass, [np.exp(-1.5)]])


def mean_wait(theta, since=0.0):
    return since + (1 - since) * exprel(-theta * (1 - since))


@pytest.mark.parametrize("theta", [0, 0.5, 3])
def test_true_hazards_give_the_truth_whatever_the_values(theta):
    terms, begin, Y, chances = exact_law(4, theta, 1, 0.5)
    phi = follow(terms, np.sin(9 * begin), 0 * begin, Y, NO_CAP).phi[0]
    assert_allclose(chances @ phi, mean_wait(theta))


def test_true_hazards_give_the_truth_under_a_deadline():
    # With the appointment uniform on (0, 1), S(t) = (1 - t) exp(-2 t).
    terms, begin, Y, chances = exact_law(4, 2, 1, 0.5, pushed=True)
    phi = follow(terms, np.sin(9 * begin), np.cos(7 * begin), Y, NO_CAP).phi[0]
    assert_allclose(chances @ phi, (1 + np.exp(-2)) / 4)
    # Both count those who start by appointment: the mean of exp(-2 t).
    assert_allclose(stand_ins(terms, len(Y)) @ chances, exprel(-2))


def bias(n_intervals, rate, censoring, *, true_values=True):
    terms, begin, Y, chances = exact_law(n_intervals, 2, rate, censoring)
    V = mean_wait(2, begin) * true_values
    return chances @ follow(terms, V, 0 * V, Y, NO_CAP).phi[0] - mean_wait(2)


def test_true_values_make_up_for_a_wrong_hazard_of_dropout_as_intervals_shrink():
    assert abs(bias(64, 1, 1.5)) < abs(bias(8, 1, 1.5)) / 6 < 0.005
    assert abs(bias(64, 1, 1.5, true_values=False)) > 0.1


def test_a_small_error_in_the_hazard_of_starting_costs_nothing_as_intervals_shrink():
    def slope(n_intervals, **how):
        return (
            bias(n_intervals, 1.001, 0.5, **how) - bias(n_intervals, 0.999, 0.5, **how)
        ) / 0.002

    assert abs(slope(64)) < abs(slope(8)) / 6 < 0.005
    assert abs(slope(64, true_values=False)) > 0.1
