"""The influence value with exits, dropout, covariates that change, and deadlines.

Each subject's follow-up is a series of pieces. Piece k multiplies their weight W, the
likelihood of their record under the intervention over that without it. Then

    phi = sum_k (W_{k-1} - W_k) V0_k + sum_k b_k (V1_k - V0_k) + W_end Y,

where V0 is the expected outcome in the piece if nothing happens, and V1 that just after
a start in it. b is 0 in a stretch without appointments. Dropout is a second start-once
process, which every intervention switches off. For P pieces of n subjects, and G
interventions:

========  ================  ====================================================
theta     (G, 1) or (G, P)  the multiplier of the hazard of starting
V0        (G, P) or (P,)    see above
V1        (P,)              see above; any finite number where b is 0
Y         (n,)              the outcome; any finite number if it is missing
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


class Steps(NamedTuple):
    """Pieces, as the formulas see them. A start or a dropout is a subject's last.

    `rate` is the hazard of starting, and `leaving` the whole hazard of dropping out in
    the piece. `push` is the density of the appointment, given that it has not come.
    An instant at which one may start has length 1, and 1 - exp(-rate) is its chance.
    """

    subject: Array
    length: Array
    rate: Array
    leaving: Array
    is_instant: Array
    starts: Array
    drops: Array
    push: Array
    theta: Array

    def take(self, rows: Array) -> "Steps":
        """Copy some pieces."""
        return Steps._make([*(v[rows] for v in self[:-1]), _at(self.theta, rows)])


class Influence(NamedTuple):
    """phi, the last weight before any cap, and whether any weight was capped."""

    phi: Array
    weight: Array
    capped: Array


def follow(
    steps: Steps, V0: Array, V1: Array, Y: Array, cap: float, first: Array | None = None
) -> Influence:
    """Apply the formula, with every weight capped; `first` holds W_0, if not 1."""
    runs = Runs(steps.subject, len(Y))
    before, W = _running_weights(steps, runs, first)
    at = np.flatnonzero(steps.is_instant | (steps.push > 0))
    some = steps.take(at)
    # How a chance of starting enters the value, and at an instant its correction.
    reach, limit = _reach(some, before[:, at]), np.minimum(some.theta, 1) * cap
    slope = some.theta * W[:, at] * some.is_instant
    surprise = some.starts + np.expm1(-some.rate)
    b = np.minimum(reach, cap) * _chance(some) + np.minimum(slope, limit) * surprise

    started = np.flatnonzero(steps.starts)
    W[:, started] = before[:, started] * _start_factor(steps.take(started))
    W[:, steps.drops] = 0
    weight = runs.spread(W[:, runs.last], 1 if first is None else first)
    capped = weight > cap
    largest = max(W.max(initial=0), 1 if first is None else first.max(initial=0))
    if largest > cap or (slope > limit).any() or (reach > cap).any():
        over = np.greater(W, cap)
        over[:, at] |= (slope > limit) | (reach > cap)
        capped |= runs.sum(over.astype(int)) > 0
        np.minimum(W, cap, out=W)
        np.minimum(before, cap, out=before)
    b -= W[:, at] * (some.starts * _share_of_V1(some))

    terms = np.subtract(before, W, out=before)
    terms *= V0
    terms[:, at] += b * (V1[at] - V0[..., at])
    return Influence(runs.sum(terms) + np.minimum(weight, cap) * Y, weight, capped)


def follow_in_parts(
    waiting: Steps, V0: Array, V1: Array, treated: Steps, V: Array, Y: Array, cap: float
) -> Influence:
    """Follow the pieces before the start, and then those after it, whose value is V.

    Nothing after the start depends on theta, so it is computed once. It is proportional
    to the weight at the start, except for the few who then reach the cap.
    """
    early = follow(waiting, V0, V1, np.zeros(len(Y)), cap)
    late = follow(treated, V, V, Y, NO_CAP)
    phi = np.minimum(early.weight, cap) * late.phi
    growth = np.bincount(treated.subject, treated.leaving, len(Y))
    is_heavy = early.weight * _exp(growth) > cap
    if len(heavy := np.flatnonzero(is_heavy.any(axis=0))):
        rows = np.flatnonzero(np.isin(treated.subject, heavy, kind="table"))
        steps = treated.take(rows)
        steps = steps._replace(subject=np.searchsorted(heavy, steps.subject))
        again = follow(steps, V[rows], V[rows], Y[heavy], cap, early.weight[:, heavy])
        phi[:, heavy] = np.where(is_heavy[:, heavy], again.phi, phi[:, heavy])
    return Influence(
        early.phi + phi, early.weight * late.weight, early.capped | is_heavy
    )


def last_weights(steps: Steps, n: int) -> Array:
    """Give W_end alone, which needs no running product."""
    runs, goes_on = Runs(steps.subject, n), ~steps.starts
    if steps.theta.shape[1] == 1 and not steps.push.any():
        waited = runs.sum(steps.rate * steps.length * goes_on)
        W = _exp((1 - steps.theta) * waited + runs.sum(steps.leaving * goes_on))
    else:
        W = _exp(runs.sum(_log_factor(steps) * goes_on))
    started = steps.take(np.flatnonzero(steps.starts))
    W[:, started.subject] *= _start_factor(started)
    W[:, steps.subject[steps.drops]] = 0
    return W


def support(steps: Steps, n: int) -> Array:
    """Give each subject's share in those who are pushed, and weight as their stand-in.

    Under one deadline, both have the same mean: the share who start by appointment.
    """
    runs = Runs(steps.subject, n)
    before = _running_weights(steps, runs, None)[0]
    # At an instant, only those are pushed who would not have started anyway.
    unprompted = np.exp(-steps.theta * steps.rate * steps.is_instant)
    pushed = _reach(steps, before) * steps.push * steps.length * unprompted
    odds = np.where(
        steps.is_instant,
        unprompted / -np.expm1(-_floor(steps.rate)),
        _exp(_exponent(steps)) / _floor(steps.rate),
    )
    return runs.sum(np.vstack([pushed, before * (steps.starts * steps.push * odds)]))


def _running_weights(
    steps: Steps, runs: Runs, first: Array | None
) -> tuple[Array, Array]:
    """Give the weight before each piece, and after it if nothing happened in it."""
    if steps.theta.shape[1] == 1 and not steps.push.any():
        log = (1 - steps.theta) * runs.so_far(steps.rate * steps.length)
        log += runs.so_far(steps.leaving)
    else:
        log = runs.so_far(_log_factor(steps))
    if first is None:
        W = _exp(log)
        return runs.previous(W, 1), W
    W = _exp(log) * first[:, steps.subject]
    return runs.previous(W, first[:, runs.subjects]), W


def _exponent(steps: Steps) -> Array:
    return (1 - steps.theta) * (steps.rate * steps.length) + steps.leaving


def _not_called(steps: Steps) -> Array:
    return np.maximum(1 - steps.push * steps.length, 0)


def _log_factor(steps: Steps) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(_exponent(steps) + np.log(_not_called(steps)), -750)


def _chance(steps: Steps) -> Array:
    """Give the chance of an appointment in the piece, or at an instant of any start."""
    by_themselves = -np.expm1(-steps.theta * (steps.rate * steps.is_instant))
    return steps.push * steps.length + _not_called(steps) * by_themselves


def _reach(steps: Steps, before: Array) -> Array:
    """Give the mean weight of one who waits through a piece with appointments."""
    if steps.is_instant.all():
        return before
    exponent = np.minimum(_exponent(steps), _LARGEST_LOG) * ~steps.is_instant
    return before * exprel(exponent)


def _start_factor(steps: Steps) -> Array:
    # The floor gives the ratio of chances its limit, theta, where the hazard is 0.
    steps = steps._replace(rate=_floor(steps.rate))
    by_rate = _not_called(steps) * steps.theta + steps.push / steps.rate
    return np.where(
        steps.is_instant,
        _chance(steps) / -np.expm1(-steps.rate),
        _exp(_exponent(steps)) * by_rate,
    )


def _share_of_V1(steps: Steps) -> Array | float:
    """Tell how much of a start's weight is set against V1, and not against V0."""
    if steps.is_instant.all():
        return 1.0
    own = _not_called(steps) * steps.theta * steps.rate
    return np.where(steps.is_instant, 1, steps.push / _floor(steps.push + own))


def _at(theta: Array, rows: Array) -> Array:
    return theta if theta.shape[1] == 1 else theta[:, rows]


def _exp(log: Array) -> Array:
    bounded = np.minimum(log, _LARGEST_LOG)
    return np.exp(bounded, out=bounded)


def _floor(values: Array) -> Array:
    return np.maximum(values, 1e-100)
