"""scikit-survival's step functions, and the ways in which they mislead."""

import numpy as np
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
)
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis, IPCRidge

from .._data._tables import sample_rows, take_rows
from .._learners._risk_sets import MAX_CHANCE
from .._utils._composites import iter_parts
from .._utils._typing import Array, Learner, Table

_BOOSTING = (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
)
# They accept weights, but their partial likelihood and baseline ignore them.
IGNORE_WEIGHTS = _BOOSTING

COX_REMEDY = (
    "The Cox model needs centred numeric covariates, without blanks, none of them "
    "constant or redundant in any fold. Use make_pipeline(StandardScaler(), "
    "CoxPHSurvivalAnalysis(alpha=0.01)), or skincr.learners.ProportionalHazard()."
)


def is_from_sksurv(model: Learner) -> bool:
    """Tell whether a model is one of scikit-survival's, or derives from one."""
    return any(base.__module__.startswith("sksurv.") for base in type(model).__mro__)


def make_room(
    model: Learner, time: Array, treated: Array, right_edges: Array
) -> tuple[Array, Array]:
    """Move times, and the edges with them, to where models of log time can be fitted.

    They fail on a time of 0, and on treatment at the very time of censoring.
    """
    parts = list(iter_parts(model))
    losses = {part.loss for part in parts if isinstance(part, _BOOSTING)} - {"coxph"}
    if not losses and not any(
        isinstance(part, IPCRidge) or getattr(part, "rank_ratio", 1) < 1
        for part in parts
    ):
        return time, right_edges
    shift = 0.0 if time.min() > 0 else right_edges[right_edges > 0][0] / 2
    time = np.where(treated, time, time * (1 + 1e-6)) + shift
    # This loss takes the log of a time for a time, and refuses a negative one.
    unit = min(time.min() / 2, 1) if "ipcwls" in losses else 1
    return time / unit, (right_edges + shift) / unit


def gives_step_functions(model: Learner, X: Table) -> bool:
    """Tell whether a fitted model gives a cumulative hazard that can be trusted."""
    # With normalize=True, Coxnet fits its baseline on differently scaled scores.
    for part in iter_parts(model):
        if isinstance(part, CoxnetSurvivalAnalysis) and part.normalize:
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
    passed = np.searchsorted(model.unique_times_, right_edges, side="right")
    at_edges = np.vstack([np.zeros(len(sums)), sums.T])[passed]
    # Breslow and Nelson–Aalen jumps estimate the chance of treatment in the bin.
    chance = np.diff(at_edges, axis=0, prepend=0)
    chance[~np.isfinite(chance)] = np.nan  # an overflow must not pass for certainty
    return -np.log1p(-np.minimum(chance, MAX_CHANCE))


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
