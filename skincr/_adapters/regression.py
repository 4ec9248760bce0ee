"""Fit any regressor or classifier, and read from it the mean of its target."""

import numpy as np
from sklearn.base import is_classifier
from sklearn.dummy import DummyRegressor

from .._learners import KnownOutcome, SplineOutcome
from .._learners.calls import fit_learner, shielded
from .._utils.composites import (
    final_estimators,
    iter_parts,
    may_offer,
    seeded_clone,
    unwrap_fitted,
)
from .._utils.typing import Array, Learner, Table

_CALIBRATE = "Choose another classifier, or wrap it in CalibratedClassifierCV."


def classifies(model: Learner) -> bool:
    """Tell whether a model, or any that it may swap in, is a classifier."""
    return any(
        hasattr(final, "__sklearn_tags__") and is_classifier(final)
        for final in final_estimators(model)
    )


def check_probabilities(model: Learner, name: str) -> None:
    """Reject a classifier that can never give probabilities."""
    finals = filter(classifies, final_estimators(model))
    if not all(may_offer(final, "predict_proba") for final in finals):
        raise TypeError(f"{name} has no predict_proba. {_CALIBRATE}")


def seeks_treatment(model: Learner) -> bool:
    """Tell whether any part of a model looks for the treatment in its last columns."""
    parts = [*iter_parts(model), *final_estimators(model)]  # the second, if frozen
    return any(isinstance(part, SplineOutcome | KnownOutcome) for part in parts)


def fit_mean(
    model: Learner, X: Table, y: Array, weights: Array | None, groups: Array, seed: int
) -> Learner:
    """Fit a seeded clone."""
    counted = y if weights is None else y[weights > 0]
    if np.ptp(counted) == 0 and not isinstance(model, KnownOutcome):
        # Classifiers refuse a single class, and regressors return it only roughly.
        model = DummyRegressor(strategy="constant", constant=counted[0])
    if weights is not None:
        weights = weights / weights.mean() if np.ptp(weights) else None
    fitted = seeded_clone(model, seed)
    y = y.astype(int if classifies(fitted) else float)
    fit_learner(fitted, X, y, weights, groups)
    return fitted


def predict_mean(model: Learner, X: Table) -> Array:
    """Give a fitted regressor's prediction, or a classifier's chance of 1."""
    X = shielded(model, X)
    if not classifies(unwrap_fitted(model)[1]):
        mean = model.predict(X)
    elif hasattr(model, "predict_proba"):
        mean = model.predict_proba(X)[:, 1]
    else:
        raise TypeError(f"it has no predict_proba. {_CALIBRATE}")
    mean = np.array(mean, dtype=float).reshape(X.shape[0])
    if not np.isfinite(mean).all():
        raise ValueError("it returned NaN or infinite predictions")
    return mean
