"""The influence value, for any transitions, with exits, dropout and appointments.

Each subject's follow-up is a series of intervals. Interval k multiplies their weight W,
the likelihood of their record under the strategy over that without it. Then

    phi = sum_k (W_{k-1} - W_k) V0_k + sum_k b_k (V1_k - V0_k) + W_end Y,

where V0 is the expected outcome in the interval if nothing happens, and V1 that just
after a move to the next state. b is 0 in a continuous interval without appointments.
The choice of treatment is an interval with no length, just after the start; see
`choice_terms`. Every strategy switches dropout off.

For the P intervals that n subjects spend in one state, and G strategies:

========  ================  ====================================================
theta     (G, 1) or (G, P)  the multiplier of the hazard of moving on
V0        (G, P) or (P,)    see above
V1        (G, P) or (P,)    see above; any finite number where b is 0
Y         (G, n) or (n,)    the outcome; any finite number if it is missing
phi, W    (G, n)            the influence value, and the last weight
========  ================  ====================================================
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from .._utils.typing import Array
from .runs import Runs

NO_CAP = 1e300  # finite, so that 0 times it is 0
_LARGEST_LOG = 330.0  # the product of two weights must still be a float


class RatioTerms(NamedTuple):
    """The terms of the likelihood ratio, for the intervals in one state.

    `rate` is the hazard of the transition out of it, and `censoring` the whole hazard
    of dropping out in the interval. A subject's last interval may end as one `moves` or
    `drops`. `push` is the density of the appointment, given that it has not come. An
    atom of the transition has length 1, and 1 - exp(-rate) is its chance.
    """

    subject: Array
    length: Array
    rate: Array
    censoring: Array
    is_atom: Array
    moves: Array
    drops: Array
    push: Array
    theta: Array

    def take(self, rows: Array) -> "RatioTerms":
        """Copy some intervals."""
        return RatioTerms._make([*(v[rows] for v in self[:-1]), _at(self.theta, rows)])


class ValuedTerms(NamedTuple):
    """One state's terms, with the values on its intervals."""

    terms: RatioTerms
    V0: Array
    V1: Array

    def of_subjects(self, subjects: Array) -> "ValuedTerms":
        """Keep some subjects, and number them afresh."""
        rows = np.flatnonzero(np.isin(self.terms.subject, subjects, kind="table"))
        terms = self.terms.take(rows)
        renumbered = terms._replace(subject=np.searchsorted(subjects, terms.subject))
        return ValuedTerms(renumbered, self.V0[rows], self.V1[rows])


class Influence(NamedTuple):
    """phi, the last weight before any cap, and whether any weight was capped."""

    phi: Array
    weight: Array
    capped: Array


def follow(
    terms: RatioTerms,
    V0: Array,
    V1: Array,
    Y: Array,
    cap: float,
    first: Array | None = None,
) -> Influence:
    """Apply the formula, with every weight capped; `first` holds W_0, if not 1."""
    runs = Runs(terms.subject, Y.shape[-1])
    before, W = _running_weights(terms, runs, first)
    at = np.flatnonzero(terms.is_atom | (terms.push > 0))
    some = terms.take(at)
    # How a chance of moving on enters the value, and at an atom its correction.
    reach, limit = _reach(some, before[:, at]), np.minimum(some.theta, 1) * cap
    slope = some.theta * W[:, at] * some.is_atom
    residual = some.moves + np.expm1(-some.rate)
    b = np.minimum(reach, cap) * _chance(some) + np.minimum(slope, limit) * residual

    moved = np.flatnonzero(terms.moves)
    W[:, moved] = before[:, moved] * _factor_of_move(terms.take(moved))
    W[:, terms.drops] = 0
    weight = runs.spread(W[:, runs.last], 1 if first is None else first)
    capped = weight > cap
    largest = max(W.max(initial=0), 1 if first is None else first.max(initial=0))
    if largest > cap or (slope > limit).any() or (reach > cap).any():
        over = np.greater(W, cap)
        over[:, at] |= (slope > limit) | (reach > cap)
        capped |= runs.sum(over.astype(int)) > 0
        np.minimum(W, cap, out=W)
        np.minimum(before, cap, out=before)
    b -= W[:, at] * (some.moves * _share_of_V1(some))

    parts = np.subtract(before, W, out=before)
    parts *= V0
    parts[:, at] += b * (V1[..., at] - V0[..., at])
    return Influence(runs.sum(parts) + np.minimum(weight, cap) * Y, weight, capped)


def follow_states(
    states: list[ValuedTerms], Y: Array, cap: float, first: Array | None = None
) -> Influence:
    """Follow one state after another, each from the weight that the last one left."""
    *earlier, last = states
    if not earlier:
        return follow(*last, Y, cap, first)
    before = follow_states(earlier, np.zeros(len(Y)), cap, first)
    after = follow(*last, Y, cap, before.weight)
    return Influence(before.phi + after.phi, after.weight, before.capped | after.capped)


def follow_strategies(
    changed: list[ValuedTerms], later: list[ValuedTerms], Y: Array, cap: float
) -> Influence:
    """Follow the states up to the last whose transition is changed, and then the rest.

    The `later` states are the same under all strategies, so they are computed once.
    Their part is proportional to the weight before them, unless the cap is reached.
    """
    early = follow_states(changed, np.zeros(len(Y)), cap)
    late = follow_states(later, Y, NO_CAP)
    phi = np.minimum(early.weight, cap) * late.phi
    growth = sum(np.bincount(s.terms.subject, s.terms.censoring, len(Y)) for s in later)
    is_heavy = early.weight * _exp(np.asarray(growth)) > cap
    if len(heavy := np.flatnonzero(is_heavy.any(axis=0))):
        theirs = [state.of_subjects(heavy) for state in later]
        again = follow_states(theirs, Y[heavy], cap, early.weight[:, heavy])
        phi[:, heavy] = np.where(is_heavy[:, heavy], again.phi, phi[:, heavy])
    weight = early.weight * late.weight
    return Influence(early.phi + phi, weight, early.capped | is_heavy)


def tilt(chances: Array, delta: Array) -> Array:
    """Give each label's chance under a strategy over its usual one, (labels, starts).

    `delta` multiplies the odds. So that ratio is delta / D, with D the mean of delta.
    """
    return delta / (delta * chances).sum(axis=0)


def choice_terms(subject: Array, ratio: Array, m: Array) -> ValuedTerms:
    """Give the step phi <- m + ratio (phi - m), for each `subject` who starts.

    `ratio` is the `tilt` of the label that they got, and m the value of their start:
    the mean over the labels, with their chances under the strategy.
    """
    zeros, no = np.zeros(len(subject)), np.zeros(len(subject), bool)
    terms = RatioTerms(
        subject=subject,
        length=zeros,
        rate=zeros,
        censoring=zeros,
        is_atom=no,
        moves=~no,
        drops=no,
        push=zeros,
        theta=ratio[None],
    )
    return ValuedTerms(terms, m, m)


def last_weights(terms: RatioTerms, n: int) -> Array:
    """Give W_end alone, which needs no running product."""
    runs, goes_on = Runs(terms.subject, n), ~terms.moves
    if terms.theta.shape[1] == 1 and not terms.push.any():
        waited = runs.sum(terms.rate * terms.length * goes_on)
        W = _exp((1 - terms.theta) * waited + runs.sum(terms.censoring * goes_on))
    else:
        W = _exp(runs.sum(_log_factor(terms) * goes_on))
    moved = terms.take(np.flatnonzero(terms.moves))
    W[:, moved.subject] *= _factor_of_move(moved)
    W[:, terms.subject[terms.drops]] = 0
    return W


def stand_ins(terms: RatioTerms, n: int, first: Array | None = None) -> Array:
    """Give each subject's share in those who are pushed, and weight as their stand-in.

    Under one deadline, both have the same mean: the share who move by appointment.
    """
    runs = Runs(terms.subject, n)
    before = _running_weights(terms, runs, first)[0]
    # At an atom, only those are pushed who would not have moved anyway.
    unprompted = np.exp(-terms.theta * terms.rate * terms.is_atom)
    pushed = _reach(terms, before) * terms.push * terms.length * unprompted
    rate = _floor(terms.rate)
    at_atom = unprompted / -np.expm1(-rate)
    odds = np.where(terms.is_atom, at_atom, _exp(_exponent(terms)) / rate)
    return runs.sum(np.vstack([pushed, before * (terms.moves * terms.push * odds)]))


def _running_weights(
    terms: RatioTerms, runs: Runs, first: Array | None
) -> tuple[Array, Array]:
    """Give the weight before each interval, and after it if nothing happened in it."""
    if terms.theta.shape[1] == 1 and not terms.push.any():
        log = (1 - terms.theta) * runs.so_far(terms.rate * terms.length)
        log += runs.so_far(terms.censoring)
    else:
        log = runs.so_far(_log_factor(terms))
    if first is None:
        W = _exp(log)
        return runs.previous(W, 1), W
    W = _exp(log) * first[:, terms.subject]
    return runs.previous(W, first[:, runs.subjects]), W


def _exponent(terms: RatioTerms) -> Array:
    return (1 - terms.theta) * (terms.rate * terms.length) + terms.censoring


def _not_called(terms: RatioTerms) -> Array:
    return np.maximum(1 - terms.push * terms.length, 0)


def _log_factor(terms: RatioTerms) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(_exponent(terms) + np.log(_not_called(terms)), -750)


def _chance(terms: RatioTerms) -> Array:
    """Give the chance of an appointment in the interval, or at an atom of any move."""
    by_themselves = -np.expm1(-terms.theta * (terms.rate * terms.is_atom))
    return terms.push * terms.length + _not_called(terms) * by_themselves


def _reach(terms: RatioTerms, before: Array) -> Array:
    """Give the mean weight of one who waits through an interval with appointments."""
    if terms.is_atom.all():
        return before
    exponent = np.minimum(_exponent(terms), _LARGEST_LOG) * ~terms.is_atom
    return before * exprel(exponent)


def _factor_of_move(terms: RatioTerms) -> Array:
    # The floor gives the ratio of chances its limit, theta, where the hazard is 0.
    terms = terms._replace(rate=_floor(terms.rate))
    by_rate = _not_called(terms) * terms.theta + terms.push / terms.rate
    at_atom = _chance(terms) / -np.expm1(-terms.rate)
    return np.where(terms.is_atom, at_atom, _exp(_exponent(terms)) * by_rate)


def _share_of_V1(terms: RatioTerms) -> Array | float:
    """Tell how much of a move's weight is set against V1, and not against V0."""
    if terms.is_atom.all():
        return 1.0
    own = _not_called(terms) * terms.theta * terms.rate
    return np.where(terms.is_atom, 1, terms.push / _floor(terms.push + own))


def _at(theta: Array, rows: Array) -> Array:
    return theta if theta.shape[1] == 1 else theta[:, rows]


def _exp(log: Array) -> Array:
    bounded = np.minimum(log, _LARGEST_LOG)
    return np.exp(bounded, out=bounded)


def _floor(values: Array) -> Array:
    return np.maximum(values, 1e-100)
