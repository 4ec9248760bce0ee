"""The influence value with exits, dropout and covariates that change.

A slot is an instant at which someone may start treatment, or may drop out. Dropout is
a second start-once process, which every intervention switches off: its theta is 0.
For S slots in order of time, n subjects and G interventions:

=======  ===========  ==========================================================
delta    (S, n)       the hazard in the slot; 0 for a subject who is not at risk
a        (S, n)       whether the slot's event happened
theta    S × (G, n)   the multiplier of the hazard, or anything that broadcasts
V1       (S, n)       the expected outcome just after the event; any, at theta = 0
gap      (S, G, n)    V0 - V1, where V0 is that just after it did not happen
Y        (n,)         the outcome; any finite number if it is missing
phi      (G, n)       the influence value
=======  ===========  ==========================================================
"""

from collections.abc import Sequence

import numpy as np

from .._utils._typing import Array


def follow_back(
    delta: Array, a: Array, theta: Sequence[Array], V1: Array, gap: Array, Y: Array
) -> Array:
    """Start from phi = Y, and go backwards over the slots:

        phi <- V1 + (r if a else u) (phi - V1) + (a - h) (1 - theta) u (V0 - V1).

    h = 1 - exp(-delta) is the chance of the event. The intervention multiplies that
    chance by r, and the chance of no event by u.
    """  # noqa: D400
    # The floor gives r its limit, theta, where the hazard is 0.
    delta = delta.clip(1e-100, 300)
    surprise = np.where(a, np.exp(-delta), np.expm1(-delta))  # a - h
    phi = np.tile(Y, (gap.shape[1], 1))
    for s in reversed(range(len(delta))):
        exponent = 1 - theta[s]
        factor = np.exp(exponent * delta[s])  # u
        correction = gap[s] * (factor * surprise[s] * exponent)
        if len(i := np.flatnonzero(a[s])):
            theta_i = theta[s] if theta[s].shape[1] == 1 else theta[s][:, i]
            delta_i = delta[s, i]
            factor[:, i] = np.expm1(-theta_i * delta_i) / np.expm1(-delta_i)  # r
        phi -= V1[s]
        phi *= factor
        phi += correction
        phi += V1[s]
    return phi
