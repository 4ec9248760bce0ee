"""Fit any classifier on a row per visit, and read from it the chance at a visit."""

from dataclasses import dataclass

import numpy as np

from .._columns._tables import (
    append_columns,
    is_frame,
    treatment_columns,
    with_text_names,
)
from .._learners import SplineOutcome
from .._utils._composites import describe, final_estimators
from .._utils._typing import Array, Learner, Table
from ._errors import blaming, check_is_estimator
from ._regression import (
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


@dataclass(frozen=True, eq=False)
class FittedChance:
    """The user's fitted `model`; a constant, if it had only one class to learn."""

    model: Learner
    name: str

    def predict(self, X: Table) -> Array:
        """Give each row's chance, which may be exactly 0 or 1."""
        if X.shape[0] == 0:
            return np.empty(0)
        with blaming(self.name):
            return predict_mean(self.model, _table_for(self.model, X))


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
        return FittedChance(fit_mean(model, table, y, weights, groups, seed), name)


def _table_for(model: Learner, X: Table) -> Table:
    if seeks_treatment(model) and not is_frame(X):
        # Without names, it could take the last two covariates for the treatment.
        nobody = np.zeros(X.shape[0])
        return append_columns(X, treatment_columns(nobody, nobody))
    return with_text_names(X)
