"""The risk that the data show before any model: a check on the fit's own."""

import numpy as np

from .._model.cohort import Cohort


def unadjusted_risk(cohort: Cohort) -> float:
    """Give the Aalen–Johansen risk by the horizon, with the sampling weights.

    Without competing events, that is one minus the Kaplan–Meier estimate.
    """
    step, weights = (
        np.unique(cohort.end, return_inverse=True)[1],
        cohort.weights_or_ones,
    )
    at_risk = np.cumsum(np.bincount(step, weights)[::-1])[::-1].clip(1e-300)
    exits, events = (
        np.bincount(step, weights * marked) / at_risk
        for marked in (cohort.exited, cohort.outcome == 1)
    )
    return float(np.cumprod(np.append(1, 1 - exits[:-1])) @ events)
