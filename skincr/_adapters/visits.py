"""Fit any classifier on a row per visit, and read from it the chance at a visit."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from .._columns.tables import (
    append_columns,
    is_frame,
    treatment_columns,
    with_text_names,
)
from .._learners import SplineOutcome
from .._pickles import recorded
from .._utils.composites import describe, final_estimators
from .._utils.typing import Array, Learner, Table
from .errors import blaming, check_is_estimator
from .regression import (
    check_probabilities,
    classifies,
    fit_mean,
    predict_mean,
    seeks_treatment,
)


def choose_visit_model(model: Learner | None) -> Learner:
    """Check the user's model before any fitting, and return the one to fit."""
    if model is None:
        return SplineOutcome()
    check_is_estimator(model, "visit_model")
    name, finals = f"visit_model {describe(model)}", final_estimators(model)
    if not all(classifies(m) or isinstance(m, SplineOutcome) for m in finals):
        raise TypeError(
            f"{name} gives no probabilities. Use a classifier, such as "
            "LogisticRegression(), or None for the default."
        )
    check_probabilities(model, name)
    return model


@recorded("FittedChance")
@dataclass(frozen=True, eq=False)
class FittedChance:
    """The user's fitted `model`; a constant, if it had only one class to learn."""

    model: Learner
    name: str
    shift: float = 0.0  # of the log odds

    def predict(self, X: Table) -> Array:
        """Give each row's chance, which may be exactly 0 or 1."""
        if X.shape[0] == 0:
            return np.empty(0)
        with blaming(self.name):
            chance = predict_mean(self.model, _table_for(self.model, X))
        return expit(logit(chance) + self.shift) if self.shift else chance


def fit_chance(
    model: Learner,
    X: Table,
    happened: Array,
    weights: Array | None,
    groups: Array,
    seed: int,
    parameter: str,
    place: str,
) -> FittedChance:
    """Fit a clone; errors name the `parameter` and the `place`, such as a fold."""
    name = f"{parameter} {describe(model)} on {place}"
    with blaming(name):
        table, y = _table_for(model, X), happened.astype(float)
        fitted = fit_mean(model, table, y, weights, groups, seed)
        return FittedChance(
            fitted, name, _shift(predict_mean(fitted, table), y, weights)
        )


def _shift(chance: Array, happened: Array, weights: Array | None) -> float:
    """Undo class weights or resampling, which multiply every visit's odds.

    It is 0 unless the model expects clearly more or fewer events than it saw.
    """
    weights = np.ones(len(chance)) if weights is None else weights
    log_odds = logit(chance)

    def excess(shift: float) -> float:
        return weights @ (expit(log_odds + shift) - happened)

    noise = np.sqrt(weights**2 @ (chance - happened) ** 2)
    if abs(excess(0)) <= 2 * noise or excess(-30) * excess(30) >= 0:
        return 0.0
    return float(brentq(excess, -30, 30))


def _table_for(model: Learner, X: Table) -> Table:
    if seeks_treatment(model) and not is_frame(X):
        # Without names, it could take the last two covariates for the treatment.
        nobody = np.zeros(X.shape[0])
        return append_columns(X, treatment_columns(nobody, nobody))
    return with_text_names(X)
