"""scikit-survival's step functions, and the ways in which they mislead."""

import numpy as np
from sksurv.linear_model import CoxPHSurvivalAnalysis

from .._columns._tables import sample_rows, take_rows
from .._learners._risk_sets import MAX_CHANCE
from .._utils._typing import Array, Learner, Table

COX_REMEDY = (
    "The Cox model needs centred numeric covariates, without blanks, none of them "
    "constant or redundant in any fold. Use make_pipeline(StandardScaler(), "
    "CoxPHSurvivalAnalysis(alpha=0.01)), or skincr.learners.ProportionalHazard()."
)


def gives_chances(model: Learner, X: Table) -> bool:
    """Tell whether a fitted model gives a step function whose jumps are chances.

    They are if the baseline was fitted to the same scores, and by the same rule for
    ties, as the covariates' effects. From any other model, only the score is taken.
    """
    settings = [(k.rpartition("__")[2], v) for k, v in model.get_params().items()]
    if ("normalize", True) in settings or ("ties", "efron") in settings:
        return False
    # Having the method says nothing: many settings make it raise.
    try:
        read_increments(model, take_rows(X, sample_rows(X, 2)), np.zeros(1))
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        return False
    return True


def read_increments(model: Learner, X: Table, right_edges: Array) -> Array:
    """Give the increase of -log S over each bin, with shape (bins, subjects)."""
    # Arrays, as the step functions are wrong before their first time.
    sums = model.predict_cumulative_hazard_function(X, return_array=True)
    # Breslow and Nelson–Aalen jumps estimate the chance of treatment at that time. A
    # frozen model, fitted on raw times, has many in a bin.
    chance = np.diff(sums.T, axis=0, prepend=0)
    chance[~np.isfinite(chance)] = np.nan  # an overflow must not pass for certainty
    totals = np.cumsum(-np.log1p(-np.minimum(chance, MAX_CHANCE)), axis=0)
    passed = np.searchsorted(model.unique_times_, right_edges, side="right")
    return np.diff(np.vstack([np.zeros(len(sums)), totals])[passed], axis=0, prepend=0)


def check_cox_fit(model: Learner, X: Table) -> None:
    """Reject the fits on which the Cox model goes wrong without raising."""
    if not isinstance(model, CoxPHSurvivalAnalysis):
        return
    if not np.any(model.alpha):
        values = np.asarray(X, dtype=float)
        spread = np.ptp(values, axis=0)
        centred = (values - values.mean(axis=0)) / np.where(spread > 0, spread, np.inf)
        if np.linalg.matrix_rank(centred, rtol=1e-7) < values.shape[1]:
            raise ValueError("its columns are constant or redundant")
    # Its Hessian squares sums of exp(score).
    if not np.abs(model.predict(X)).max() < 300:
        raise ValueError("its risk scores overflow")
