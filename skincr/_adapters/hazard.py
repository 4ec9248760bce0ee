"""Fit any hazard model, mend a baseline that it lacks, and read it on the bins."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn import config_context
from sklearn.utils import get_tags
from sksurv.linear_model import CoxPHSurvivalAnalysis

from .._columns.tables import (
    sample_rows,
    take_rows,
    with_text_names,
)
from .._learners import KaplanMeierHazard, KnownHazard, bare, constants, unwrap_fitted
from .._learners.base import HazardLearner, HazardRows
from .._learners.known import NoHazard
from .._learners.risk_sets import make_survival_target
from .._pickles import recorded
from .._utils.composites import (
    describe,
    final_estimators,
    iter_parts,
    may_offer,
    seeded_clone,
)
from .._utils.messages import count_rows
from .._utils.typing import Array, Learner, Table
from .errors import blaming, check_is_estimator
from .risk_score import FEWEST_TO_CALIBRATE, CalibratedScore, Examples, transformed
from .survival import (
    COX_REMEDY,
    allow_redundant_columns,
    check_cox_fit,
    compress_if_large_forest,
    gives_chances,
    make_room,
    read_increments,
    times_needed,
    times_needed_inside,
)

# A count of the expected events need only be rough, so few rows and times will do.
_PROBE_ROWS = 10_000
_PROBE_TIMES = 64
_TOLERANCE = 0.05  # as a share of the events, for reading the hazard at few times


def choose_hazard_model(model: Learner, parameter: str, n_columns: int) -> Learner:
    """Check the user's model before any fitting, and return the one to fit."""
    check_is_estimator(model, parameter)
    finals = final_estimators(model)
    foreign = [m for m in finals if not hasattr(m, "predict_cumulative_hazard")]
    for final in foreign:
        # Some survival models are tagged as regressors or classifiers too.
        tag = hasattr(final, "__sklearn_tags__") and get_tags(final).estimator_type
        if not may_offer(final, "predict") or (tag and times_needed(final) is None):
            raise TypeError(
                f"{parameter} must be a survival model, and {describe(model)} is not. "
                "Use one from scikit-survival or skincr.learners; a classifier works "
                "as ClassifierHazard(classifier)."
            )
    # They all need a column, and without one they all come down to this.
    return KaplanMeierHazard() if foreign and n_columns == 0 else model


def supports_entry(model: Learner) -> bool:
    """Tell whether a model reads the field `entry` of its y."""
    return all(getattr(m, "supports_entry", False) for m in final_estimators(model))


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
            X = transformed(self.transformers, self.source, with_text_names(X))
            return _increments(self.source, X, self.right_edges)


def fit_hazard(
    model: Learner,
    rows: HazardRows,
    right_edges: Array,
    seed: int,
    parameter: str,
    place: str,
) -> FittedHazard:
    """Fit a clone; errors name the `parameter` and the `place`, such as a fold."""
    name = f"{parameter} {describe(model)} on {place}"
    finals = final_estimators(model)
    is_cox = any(isinstance(final, CoxPHSurvivalAnalysis) for final in finals)
    remedy = COX_REMEDY if is_cox else ""
    counted = rows.event if rows.weights is None else rows.event * rows.weights
    if not counted.any() and not all(isinstance(m, KnownHazard) for m in finals):
        model = KnownHazard(NoHazard())  # a fold may well hold out the only dropouts
    rows = replace(rows, X=with_text_names(rows.X))
    if _lacks_entry(model, rows) and np.count_nonzero(counted) < FEWEST_TO_CALIBRATE:
        model = KaplanMeierHazard()
    with blaming(name, remedy), config_context(enable_metadata_routing=False):
        examples, own_edges = _examples_for(model, rows, right_edges)
        fitted = seeded_clone(model, seed)
        if only_ranks := _lacks_entry(model, rows):
            allow_redundant_columns(fitted)
        fitted = examples.teach(fitted, rows.X, rows.groups, rows.past)
        transformers, source = unwrap_fitted(fitted)
        if not isinstance(source, HazardLearner):
            X = transformed(transformers, source, take_rows(rows.X, examples.rows))
            check_cox_fit(source, X)
            only_ranks = only_ranks or not _gives_hazard(source, X, examples)
        if only_ranks:
            source = CalibratedScore(transformers, source, examples, rows)
            transformers, own_edges = [], right_edges
    # A frozen model is not among the parts: it is the user's own, not a clone.
    if all(any(part is final for part in iter_parts(model)) for final in finals):
        compress_if_large_forest(unwrap_fitted(fitted)[1])
    return FittedHazard(bare(fitted), name, remedy, transformers, source, own_edges)


def _lacks_entry(model: Learner, rows: HazardRows) -> bool:
    # A stack is ours, and leaves the question to each of its members.
    is_ours = all(isinstance(final, HazardLearner) for final in final_estimators(model))
    return rows.entry is not None and not (is_ours or supports_entry(model))


def _examples_for(
    model: Learner, rows: HazardRows, right_edges: Array
) -> tuple[Examples, Array]:
    """Give what a model can be fitted on, and the edges on the clock of that."""
    if _lacks_entry(model, rows):
        return Examples.without_entry(model, rows), right_edges
    y = make_survival_target(rows.event, rows.time, rows.entry)
    if not all(
        hasattr(m, "predict_cumulative_hazard") for m in final_estimators(model)
    ):
        y, right_edges = make_room(times_needed_inside(model), y, right_edges)
    return Examples(np.arange(len(y)), y, rows.weights), right_edges


def _gives_hazard(source: Learner, X: Table, examples: Examples) -> bool:
    """Tell whether a fitted model's own hazard can be used, or only its score."""
    if not (hasattr(source, "predict_cumulative_hazard") or gives_chances(source, X)):
        return False
    _, y, weights = examples
    enters_late = "entry" in (y.dtype.names or ()) and y["entry"].any()
    return not (enters_late and _miscounts_events(source, X, y, weights))


def _increments(source: Learner, X: Table, right_edges: Array) -> Array:
    """Give the increase of -log S over each bin, and reject an impossible one."""
    has_own = hasattr(source, "predict_cumulative_hazard")
    read = _differences if has_own else read_increments
    delta = np.ascontiguousarray(read(source, X, right_edges))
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
        delta[np.isposinf(cumulative)] = constants.MAX_INCREMENT
    return delta


def _miscounts_events(
    source: Learner, X: Table, y: Array, weights: Array | None
) -> bool:
    """Tell whether a fitted hazard expects clearly more or fewer events than it saw."""
    weights = np.ones(len(y)) if weights is None else weights
    happened = np.sort(y["time"][y["event"]])
    if len(happened) < 10:
        return False
    levels = np.linspace(0, 1, _PROBE_TIMES)
    times = np.unique(np.quantile(happened, levels, method="inverted_cdf"))
    rows = sample_rows(X, _PROBE_ROWS)
    # On a clock that ticks at each event, ties and exact times count alike.
    edges = np.searchsorted(happened, times, side="right")
    entered = np.searchsorted(happened, y["entry"][rows], side="right")
    left = np.searchsorted(happened, y["time"][rows], side="right")
    entered *= y["entry"][rows] > 0
    low, high = np.append(0, edges[:-1])[:, None], edges[:, None]
    share = (left.clip(low, high) - entered.clip(low, high)) / (high - low)
    accrued = _increments(source, take_rows(X, rows), times) * share

    # Events are expected at the chance if they are tied, and else at the hazard.
    chance = -np.expm1(-accrued)
    is_one_time = happened[low] == happened[high - 1]
    scale = len(y) / len(rows) * weights[rows]
    least = chance.sum(axis=0) * scale
    most = np.where(is_one_time, chance, accrued).sum(axis=0) * scale
    seen = weights[y["event"]]
    variance = (seen**2).sum() + (1 - len(rows) / len(y)) * len(rows) * least.var()
    margin = max(_TOLERANCE * seen.sum(), 2 * np.sqrt(variance))
    return not least.sum() - margin <= seen.sum() <= most.sum() + margin
