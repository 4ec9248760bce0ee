"""Fit any hazard model, and read from it the increase of -log S over each bin."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn import config_context
from sklearn.utils import get_tags
from sksurv.linear_model import CoxPHSurvivalAnalysis

from .._columns.tables import read_table, with_text_names
from .._learners import KaplanMeierHazard, KnownHazard
from .._learners.base import HazardLearner
from .._learners.calls import fit_learner, shielded
from .._learners.risk_sets import MAX_INCREMENT, make_survival_target
from .._pickles import Stored, recorded
from .._utils.composites import (
    describe,
    final_estimators,
    iter_parts,
    may_offer,
    seeded_clone,
    unwrap_fitted,
    uses_weights,
)
from .._utils.messages import count_rows
from .._utils.typing import Array, Learner, Table
from .calibration import CalibratedScore, miscounts_events
from .errors import blaming, check_is_estimator
from .survival import (
    COX_REMEDY,
    check_cox_fit,
    compress_if_large_forest,
    gives_chances,
    make_room,
    read_increments,
    times_needed,
    times_needed_inside,
)


@dataclass(frozen=True, eq=False)
class HazardRows:
    """What a hazard model is fitted on; `entry` is None if all rows start at 0."""

    X: Table
    event: Array
    time: Array
    entry: Array | None
    weights: Array | None
    groups: Array


def choose_hazard_model(
    model: Learner, parameter: str, n_columns: int, *, needs_entry: bool
) -> Learner:
    """Check the user's model before any fitting, and return the one to fit."""
    check_is_estimator(model, parameter)
    finals = final_estimators(model)
    foreign = [m for m in finals if not hasattr(m, "predict_cumulative_hazard")]
    for final in foreign:
        # Some survival models are tagged as regressors or classifiers too.
        is_tagged = (
            hasattr(final, "__sklearn_tags__") and get_tags(final).estimator_type
        )
        if not may_offer(final, "predict") or (
            is_tagged and times_needed(final) is None
        ):
            raise TypeError(
                f"{parameter} must be a survival model, and {describe(model)} is not. "
                "Use one from scikit-survival or skincr.learners; a classifier works "
                "as ClassifierHazard(classifier)."
            )
    if needs_entry and not supports_entry(model):
        raise TypeError(
            f"{parameter} {describe(model)} has no delayed entry, which a history and "
            "any dropout model need. Use SplineHazard (the default), ProportionalHazard"
            " for a Cox model, or ClassifierHazard(classifier) for trees and boosting. "
            "A learner of your own declares it with supports_entry = True."
        )
    # They all need a column, and without one they all come down to this.
    return KaplanMeierHazard() if foreign and n_columns == 0 else model


def supports_entry(model: Learner) -> bool:
    """Tell whether a model reads the field `entry` of its y."""
    return all(getattr(m, "supports_entry", False) for m in final_estimators(model))


def hazard_uses_weights(model: Learner) -> bool:
    """Tell whether weights reach the hazard that a model predicts."""
    finals = final_estimators(model)
    return uses_weights(model) and all(
        getattr(m, "_uses_weights", True) for m in finals
    )


@recorded("FittedHazard")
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
            X = _transform(self.transformers, self.source, with_text_names(X))
            return _increments(self.source, X, self.right_edges)


def fit_hazard(
    model: Learner,
    table: HazardRows,
    right_edges: Array,
    seed: int,
    parameter: str,
    place: str,
) -> FittedHazard:
    """Fit a clone; errors name the `parameter` and the `place`, such as a fold."""
    name, finals = f"{parameter} {describe(model)} on {place}", final_estimators(model)
    is_cox = any(isinstance(final, CoxPHSurvivalAnalysis) for final in finals)
    remedy = COX_REMEDY if is_cox else ""
    counted = table.event if table.weights is None else table.event * table.weights
    if not counted.any() and not isinstance(model, KnownHazard):
        model = KnownHazard(_NoHazard())  # a fold may well hold out the only dropouts
    X = with_text_names(table.X)
    y = make_survival_target(table.event, table.time, table.entry)
    if not all(hasattr(final, "predict_cumulative_hazard") for final in finals):
        y, right_edges = make_room(times_needed_inside(model), y, right_edges)
    with blaming(name, remedy), config_context(enable_metadata_routing=False):
        fitted = seeded_clone(model, seed)
        fit_learner(fitted, X, y, table.weights, table.groups)
        transformers, source = unwrap_fitted(fitted)
        if not isinstance(source, HazardLearner):
            features = _transform(transformers, source, X)
            if not _gives_hazard(source, features, y, table.weights):
                source = CalibratedScore(
                    source, features, y, table.weights, table.groups
                )
    # A frozen model is not among the parts: it is the user's own, not a clone.
    if all(any(part is final for part in iter_parts(model)) for final in finals):
        compress_if_large_forest(source)
    return FittedHazard(fitted, name, remedy, transformers, source, right_edges)


def _gives_hazard(source: Learner, X: Table, y: Array, weights: Array | None) -> bool:
    """Tell whether a fitted model's own hazard can be used, or only its score."""
    if not hasattr(source, "predict_cumulative_hazard"):
        check_cox_fit(source, X)
        if not gives_chances(source, X):
            return False
    enters_late = "entry" in (y.dtype.names or ()) and y["entry"].any()
    return not (
        enters_late and miscounts_events(partial(_increments, source), X, y, weights)
    )


@recorded("NoHazard")
class _NoHazard(Stored):
    def __call__(self, t: Array, X: Table) -> float:
        return 0.0


def _transform(transformers: list[Learner], source: Learner, X: Table) -> Table:
    X = shielded(transformers[0] if transformers else source, X)
    for transformer in transformers:
        X = read_table(transformer.transform(X))
    return X


def _increments(source: Learner, X: Table, right_edges: Array) -> Array:
    has_own = hasattr(source, "predict_cumulative_hazard")
    read = _differences if has_own else read_increments
    return _checked(np.ascontiguousarray(read(source, X, right_edges)))


def _differences(source: Learner, X: Table, right_edges: Array) -> Array:
    answer = source.predict_cumulative_hazard(X, right_edges.copy())
    cumulative = np.asarray(answer, dtype=float).T
    expected = (X.shape[0], len(right_edges))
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
