"""Fit any hazard model, and read from it the increase of -log S over each bin."""

from dataclasses import dataclass

import numpy as np
from sklearn import config_context
from sklearn.base import is_classifier, is_regressor
from sksurv.linear_model import CoxPHSurvivalAnalysis

from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._data._tables import read_table, with_text_names
from .._learners import ClassifierHazard, KaplanMeierHazard
from .._learners._risk_sets import MAX_INCREMENT, make_survival_target
from .._utils._composites import (
    describe,
    final_estimator,
    fit_weighted,
    iter_parts,
    seeded_clone,
    unwrap_fitted,
    weight_keyword,
)
from .._utils._messages import count_rows
from .._utils._typing import Array, Learner, Table
from . import _sksurv
from ._errors import blaming, check_is_estimator
from ._forests import compress_if_large_forest
from ._risk_score import CalibratedScore


def choose_hazard_model(model: Learner, cohort: Cohort) -> Learner:
    """Check the user's model before any fitting, and return the one to fit."""
    check_is_estimator(model, "hazard_model")
    final = final_estimator(model)
    if hasattr(final, "predict_cumulative_hazard"):
        return model
    is_ordinary = not hasattr(final, "predict") or (
        hasattr(final, "__sklearn_tags__")
        and (is_classifier(final) or is_regressor(final))
    )
    if is_ordinary and not _sksurv.is_from_sksurv(final):
        raise TypeError(
            f"hazard_model must be a survival model, and {describe(model)} is not. Use "
            "one from scikit-survival or skincr.learners; a classifier works as "
            "ClassifierHazard(classifier)."
        )
    # They all need a column, and without one they all come down to this.
    return KaplanMeierHazard() if cohort.X.shape[1] == 0 else model


def hazard_uses_weights(model: Learner) -> bool:
    """Tell whether weights reach the hazard that a model predicts."""
    final = final_estimator(model)
    if isinstance(final, ClassifierHazard) and not weight_keyword(final.classifier):
        return False
    return bool(weight_keyword(model)) and not isinstance(final, _sksurv.IGNORE_WEIGHTS)


@dataclass(frozen=True, eq=False)
class FittedHazard:
    """The user's fitted `model`, and the parts of it that give a hazard."""

    model: Learner
    name: str
    remedy: str
    transformers: list[Learner]
    source: Learner
    right_edges: Array

    def increments(self, X: Table) -> Array:
        """Give delta with shape (bins, subjects)."""
        with blaming(self.name, self.remedy):
            X = _transform(self.transformers, with_text_names(X))
            if hasattr(self.source, "predict_cumulative_hazard"):
                delta = self._differences(X)
            else:
                delta = _sksurv.read_increments(self.source, X, self.right_edges)
            return _checked(np.ascontiguousarray(delta))

    def _differences(self, X: Table) -> Array:
        answer = self.source.predict_cumulative_hazard(X, self.right_edges.copy())
        cumulative = np.asarray(answer, dtype=float).T
        expected = (X.shape[0], len(self.right_edges))
        if cumulative.T.shape != expected:
            raise ValueError(
                f"predict_cumulative_hazard returned shape {cumulative.T.shape}, not "
                f"(rows, times) = {expected}"
            )
        delta = cumulative.copy()
        with np.errstate(invalid="ignore"):
            delta[1:] -= cumulative[:-1]
        if not cumulative.max() < np.inf:  # a survival curve that reaches 0
            delta[np.isposinf(cumulative)] = MAX_INCREMENT
        return delta


def fit_hazard(
    model: Learner, cohort: Cohort, grid: TimeGrid, seed: int, place: str
) -> FittedHazard:
    """Fit a clone on the cohort; `place` says which fold that is, for errors."""
    name = f"hazard_model {describe(model)} on {place}"
    final = final_estimator(model)
    remedy = _sksurv.COX_REMEDY if isinstance(final, CoxPHSurvivalAnalysis) else ""
    X = with_text_names(cohort.X)
    # One time per bin keeps a forest's memory linear in the number of rows.
    time = grid.snap(cohort.time, cohort.treated)
    time, right_edges = _sksurv.make_room(model, time, cohort.treated, grid.edges[1:])
    y = make_survival_target(cohort.treated, time)
    with blaming(name, remedy), config_context(enable_metadata_routing=False):
        fitted = seeded_clone(model, seed)
        fit_weighted(fitted, X, y, cohort.weights)
        transformers, source = unwrap_fitted(fitted)
        if not hasattr(source, "predict_cumulative_hazard"):
            features = _transform(transformers, X)
            _sksurv.check_cox_fit(source, features)
            if not _sksurv.gives_step_functions(source, features):
                source = CalibratedScore(source, features, y, cohort)
    # A frozen model is not among the parts: it is the user's own, not a clone.
    if any(part is final for part in iter_parts(model)):
        compress_if_large_forest(source)
    return FittedHazard(fitted, name, remedy, transformers, source, right_edges)


def _transform(transformers: list[Learner], X: Table) -> Table:
    for transformer in transformers:
        X = read_table(transformer.transform(X))
    return X


def _checked(delta: Array) -> Array:
    lowest = delta.min()
    if lowest >= 0:
        return delta
    if np.isnan(lowest):
        raise ValueError("it returned NaN or infinite hazards")
    rounding = 1e-6 * np.abs(delta).sum(axis=0)  # allows for float32
    if (decreasing := (delta < -rounding).any(axis=0)).any():
        raise ValueError(
            "it returned a cumulative hazard that is negative or decreases over time, "
            f"in {count_rows(decreasing)} of a block"
        )
    return np.maximum(delta, 0)
