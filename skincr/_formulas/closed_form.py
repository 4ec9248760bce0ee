"""The formulas, for time grouped into m bins: arrays in, arrays out.

Bins come first and are counted from 0. For n subjects and G interventions:

=======  ==========  ===========================================================
delta    (m, n)      increase of the cumulative hazard over each bin
mu       (m + 1, n)  mean outcome if treated in each bin; last, if untreated
theta    (m, G, n)   the multiplier of the hazard; shape (G,) if it is constant
J        (n,)        the bin in which the subject was treated; m if untreated
Y        (n,)        the outcome
phi, w   (G, n)      the influence value, and the inverse probability weight
=======  ==========  ===========================================================
"""

from itertools import pairwise

import numpy as np

from .._utils.typing import Array

# Beyond this cumulative hazard, exp(Lambda) nears the range of a float.
_LARGEST_SAFE_HAZARD = 200.0


def influence(
    delta: Array, mu: Array, theta: Array, J: Array, Y: Array
) -> tuple[Array, Array]:
    """Return phi and w, where

        phi = mu_0 + sum_k (mu_{k+1} - mu_k) S_k B_k + w (Y - mu_J),

    S_k is the chance of still waiting after bin k under the intervention, and B_k
    corrects it for errors in the hazard. B_k holds exp(Lambda_k), which overflows, so
    their product is carried as C_k + theta_k W_k, where W_k is the weight of a subject
    who is still waiting after bin k, and 0 for any other.
    """  # noqa: D400
    if theta.ndim == 1:
        return _influence_of_constants(delta, mu, theta, J, Y)

    # Survival through such a bin is 0 to a float, with or without the limit.
    minus_delta = -np.minimum(delta, 700)
    growth = np.exp(-minus_delta) * _still_waiting(J, len(delta))
    phi = np.tile(mu[0], (theta.shape[1], 1))
    SB, W = np.ones_like(phi), np.ones_like(phi)
    for k, gain in enumerate(np.diff(mu, axis=0)):
        decay = np.exp(theta[k] * minus_delta[k])
        C = (SB - theta[k] * W) * decay
        W *= decay * growth[k]
        SB = C + theta[k] * W
        phi += gain * SB

    w = weights(delta, theta, J)
    return phi + w * (Y - _in_bin(mu, J)), w


def weights(delta: Array, theta: Array, J: Array) -> Array:
    """Return w: how much likelier each subject's history is under the intervention."""
    m = len(delta)
    delta_waited = delta * _still_waiting(J, m)
    Lambda_waited = delta_waited.sum(axis=0)
    last = np.minimum(J, m - 1)
    if theta.ndim == 1:
        theta_J = theta[:, None]
        intervened = theta_J * Lambda_waited
    else:
        theta_J = theta[last, :, np.arange(len(J))].T
        intervened = np.einsum("kgi,ki->gi", theta, delta_waited)

    # The floor gives the ratio its limit, theta, where the hazard is 0.
    delta_J = np.maximum(_in_bin(delta, last), 1e-100)
    chance_ratio = np.expm1(theta_J * -delta_J) / np.expm1(-delta_J)
    return np.exp(Lambda_waited - intervened) * np.where(m > J, chance_ratio, 1.0)


def conditional_mean(delta: Array, mu: Array, theta: Array) -> Array:
    """Return each subject's expected outcome under each intervention, (G, n)."""
    if theta.ndim == 1:
        theta = theta[None, :, None]
    S = np.exp(-accumulate(theta * delta[:, None]))
    return mu[0] + np.einsum("kgi,ki->gi", S, np.diff(mu, axis=0))


def waiting_values(stay: Array, mu: Array) -> Array:
    """Return the expected outcome of one who waits as each bin begins, and at the end.

    `stay` is the chance of waiting through each bin, under the intervention.
    """
    V = np.empty((len(mu), *stay.shape[1:]))
    V[-1] = mu[-1]
    for k in reversed(range(len(stay))):
        V[k] = mu[k] + stay[k] * (V[k + 1] - mu[k])
    return V


def accumulate(values: Array) -> Array:
    """Sum over the bins so far; several times as fast as np.cumsum on this axis."""
    totals = values.copy()
    for before, current in pairwise(totals):
        current += before
    return totals


def _influence_of_constants(
    delta: Array, mu: Array, theta: Array, J: Array, Y: Array
) -> tuple[Array, Array]:
    """Use B_k = 1 - theta + theta 1[k < J] exp(Lambda_k): one exponential a cell."""
    m, n = delta.shape
    waiting = _still_waiting(J, m)
    Lambda = accumulate(delta)
    Lambda_waited = Lambda * waiting
    if Lambda_waited.max() > _LARGEST_SAFE_HAZARD:
        everywhere = np.broadcast_to(theta[:, None], (m, len(theta), n))
        return influence(delta, mu, everywhere, J, Y)

    gain = np.diff(mu, axis=0)
    gains = np.array([gain, gain * waiting * np.exp(Lambda_waited)])
    w = weights(delta, theta, J)
    phi = mu[0] + w * (Y - _in_bin(mu, J))
    S, last = np.empty_like(Lambda), np.nan
    # Doubling theta squares S, which is cheaper than exp. The default theta doubles.
    for g in np.lexsort((theta, np.frexp(theta)[0].round(12))):
        value = theta[g]
        if abs(value - 2 * last) < 1e-15 * value:
            np.square(S, out=S)
        elif value != last:
            np.exp(np.multiply(Lambda, -value, out=S), out=S)
        unweighted, waited = np.einsum("ki,cki->ci", S, gains)
        phi[g] += (1 - value) * unweighted + value * waited
        last = value
    return phi, w


def _still_waiting(J: Array, m: int) -> Array:
    return (np.arange(m)[:, None] < J).astype(float)


def _in_bin(values: Array, J: Array) -> Array:
    return values[J, np.arange(len(J))]
