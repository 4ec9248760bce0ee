"""Find where, in the time since a visit, the rate of an event changes."""

import warnings
from itertools import pairwise

import numpy as np
from scipy.special import xlogy
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor

from .._columns._state_basis import StateBasis
from .._utils._parallel import single_threaded
from .._utils._typing import Array, Table

FEWEST_EVENTS = 5
DECISIVE = 5.6  # a gain in log-likelihood that luck gives about once in a thousand
_MOST_CUTS = 6
_MOST_FEATURES = 8
_MOST_CANDIDATES = 200


def relative_rates(X: Table, spans: Array, events: Array) -> Array:
    """Give each row's rate under a quick linear model.

    Those at high risk leave first, so a crude rate falls with the delay even where
    nobody's own does. That needs no cuts.
    """
    timed = spans > 0
    if np.count_nonzero(events & timed) < 2 * FEWEST_EVENTS:
        return np.ones(len(spans))
    share = spans * timed / spans[timed].sum()
    basis = StateBasis(X, (events - share * events.sum())[None], _MOST_FEATURES)
    features = basis.transform(X).T
    if features.shape[1] == 0:
        return np.ones(len(spans))
    n_events = np.count_nonzero(events & timed)
    model = PoissonRegressor(alpha=1 / n_events, solver="newton-cholesky")
    with single_threaded, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # rough rates will do
        relative = events[timed] / (share[timed] * n_events)
        return model.fit(features[timed], relative, share[timed]).predict(features)


def find_cuts(
    spans: Array, rates: Array, events: Array, least: float, step: float
) -> Array:
    """Split the delays greedily, by the likelihood of a rate that is constant between.

    After each visit someone was at risk from the delay `least` to one of the `spans`,
    at one of the relative `rates`. `events` are the delays of the events, which come in
    multiples of `step`.
    """
    order = np.argsort(spans)
    events, spans, rates = (
        np.sort(events),
        np.maximum(spans[order], least),
        rates[order],
    )
    if len(events) < 2 * FEWEST_EVENTS:
        return np.empty(0)
    # A class ends at its last event, or just before the first event of the next.
    seen = np.unique(events[:: -(-len(events) // _MOST_CANDIDATES)])
    inner = np.union1d(seen, seen - step)
    inner = inner[(inner > least + step / 2) & (inner < spans[-1] - step / 2)]
    edges = np.concatenate([[least], inner, spans[-1:]])

    shorter = np.searchsorted(spans, edges)
    ended, passed = (
        np.append(0, np.cumsum(v))[shorter] for v in (rates * spans, rates)
    )
    exposure = ended + edges * (rates.sum() - passed)
    counts = np.searchsorted(events, edges + step / 2)
    counts[0] = 0
    chosen = [0, len(edges) - 1]
    while len(chosen) < _MOST_CUTS + 2:
        gains = np.zeros(len(edges))
        for low, high in pairwise(sorted(chosen)):
            part = slice(low, high + 1)
            gains[low + 1 : high] = _gains(counts[part], exposure[part])
        # Rounded, so that the unit of time does not decide between equal gains.
        if gains[best := int(np.argmax(gains.round(6)))] <= DECISIVE:
            break
        chosen.append(best)
    return edges[sorted(chosen)[1:-1]]


def excess(observed: float, expected: float) -> float:
    """Give the gain in log-likelihood from not holding a count to its expectation."""
    return xlogy(observed, observed / max(expected, 1e-300)) - observed + expected


def _gains(counts: Array, exposure: Array) -> Array:
    """Score a cut at each inner edge, given the running totals at all edges."""
    total, time = counts[-1] - counts[0], max(exposure[-1] - exposure[0], 1e-300)
    left, share = counts[1:-1] - counts[0], (exposure[1:-1] - exposure[0]) / time
    observed = np.array([left, total - left])
    expected = np.maximum(total * np.array([share, 1 - share]), 1e-300)
    is_sound = (np.maximum(observed, expected) >= FEWEST_EVENTS).all(axis=0)
    return is_sound * xlogy(observed, observed / expected).sum(axis=0)
