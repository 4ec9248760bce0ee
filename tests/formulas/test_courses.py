"""phi through a start, a stop and a restart in continuous time, by quadrature."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from skincr._formulas.influence import (
    NO_CAP,
    RatioTerms,
    ValuedTerms,
    follow_strategies,
)

RATES, DROPOUT = (1.0, 0.8, 0.6, 0.0), (0.5, 0.2, 0.4, 0.3)  # in each state
WINDOW = (
    1.5  # on each clock; it outlasts the horizon of 1, so every integrand is smooth
)
NODES, WIDTHS = np.polynomial.legendre.leggauss(9)


def records(entries=(0.0,), mass=1.0):
    """Yield each record's mass, its entries to the states, its end, and any dropout."""
    state, left = len(entries) - 1, 1 - entries[-1]
    either = RATES[state] + DROPOUT[state]
    yield mass * np.exp(-either * left), entries, 1.0, False
    for spent, width in zip((NODES + 1) / 2 * left, WIDTHS / 2 * left, strict=True):
        reached, time = mass * width * np.exp(-either * spent), entries[-1] + spent
        yield reached * DROPOUT[state], entries, time, True
        if RATES[state]:
            yield from records((*entries, time), reached * RATES[state])


MASS, ENTRIES, END, DROPS = zip(*records(), strict=True)
TIMES = np.array([[*own, *[np.nan] * (5 - len(own))] for own in ENTRIES])
UNTIL = np.fmin(TIMES[:, 1:], np.array(END)[:, None])
ON_TREATMENT = np.nansum((UNTIL - TIMES[:, :4])[:, 1::2], axis=1)


def valued(state, theta, pushes):
    subject = np.flatnonzero(np.isfinite(TIMES[:, state]))
    entry, moves = TIMES[subject, state], np.isfinite(TIMES[subject, state + 1])
    length, ones = UNTIL[subject, state] - entry, np.ones(len(subject))
    terms = RatioTerms(
        subject=subject,
        length=length,
        rate=RATES[state] * ones,
        censoring=DROPOUT[state] * length,
        is_atom=ones < 0,
        moves=moves,
        drops=np.array(DROPS)[subject] & ~moves,
        push=pushes / WINDOW * ones,
        theta=np.array([[theta]]),
    )
    return ValuedTerms(terms, np.sin(3 * entry + state), np.cos(2 * entry) - state)


def time_on_treatment(parts, state=0, left=1.0):
    """Give its true mean, from the entry to a state."""
    if state == 3:
        return left
    theta, pushes = parts[state]
    rate = theta * RATES[state]

    def integrand(u):
        not_due = 1 - pushes * u / WINDOW
        following = time_on_treatment(parts, state + 1, left - u)
        moving = (rate * not_due + pushes / WINDOW) * following
        return np.exp(-rate * u) * (state % 2 * not_due + moving)

    return quad(integrand, 0, left)[0]


@pytest.mark.parametrize("changed", [*combinations(range(3), 2), (0, 1, 2)])
@pytest.mark.parametrize(
    "kinds", [[(2, 0), (0, 0)], [(0.5, 1), (3, 0)], [(2, 0), (0, 1)], [(1, 1), (2, 1)]]
)
def test_true_hazards_give_the_truth_whatever_the_values(changed, kinds):
    parts = [(1, 0)] * 4
    for state, kind in zip(changed, kinds * 2, strict=False):
        parts[state] = kind
    states, n = [valued(k, *part) for k, part in enumerate(parts)], changed[-1] + 1
    phi = follow_strategies(states[:n], states[n:], ON_TREATMENT, NO_CAP).phi[0]
    assert_allclose(MASS @ phi, time_on_treatment(parts), atol=1e-9)
