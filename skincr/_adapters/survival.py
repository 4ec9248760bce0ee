"""scikit-survival's quirks: its step functions, the times it takes, and its forests."""

import pickle
import warnings
import zlib
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    ExtraSurvivalTrees,
    GradientBoostingSurvivalAnalysis,
    RandomSurvivalForest,
)
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import FastKernelSurvivalSVM, MinlipSurvivalAnalysis, NaiveSurvivalSVM
from sksurv.tree import SurvivalTree

from .._columns.tables import sample_rows, take_rows
from .._learners import constants
from .._learners.risk_sets import make_survival_target
from .._pickles import Stored, recorded
from .._utils.composites import iter_parts, seeded_clone
from .._utils.typing import Array, Learner, Table

COX_REMEDY = (
    "The Cox model needs centred numeric covariates, without blanks, none of them "
    "constant or redundant in any fold. Use make_pipeline(StandardScaler(), "
    "CoxPHSurvivalAnalysis(alpha=0.01)), or skincr.learners.ProportionalHazard()."
)
LARGEST_WHOLE_FOREST = 200_000_000  # bytes; a smaller one is not worth the time
# Their time or memory grows as the square of the rows.
_QUADRATIC = (
    SurvivalTree,
    RandomSurvivalForest,
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
    FastKernelSurvivalSVM,
    MinlipSurvivalAnalysis,
    NaiveSurvivalSVM,
)
_SLIGHT_RIDGE = 0.01
_ROWS_IN_SECONDS, _ROWS_PER_ROOT = 2_400, 12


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
    totals = np.cumsum(-np.log1p(-np.minimum(chance, constants.MAX_CHANCE)), axis=0)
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


class TimesNeeded(IntEnum):
    """What a model needs of its times. Each need includes those before it."""

    ANY = 0
    POSITIVE = 1  # and untied with censoring, as for a model of log time
    ABOVE_ONE = 2  # it takes the log of a time for a time


def times_needed(model: Learner) -> TimesNeeded | None:
    """Give the least need at which a model works; None if it works at none."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 2))
    event = np.arange(40) % 3 > 0
    # Starts at time 0, and starts tied with censoring up to the last time.
    time = rng.permutation(40) // 8 / 8
    for need in TimesNeeded:
        y, _ = make_room(need, make_survival_target(event, time), np.unique(time))
        with warnings.catch_warnings(), np.errstate(divide="raise"):
            warnings.simplefilter("ignore")
            try:
                probe = seeded_clone(model, 0)
                probe.fit(X.copy(), y)
                if np.isfinite(probe.predict(X)).all():
                    return need
            except Exception:  # libraries refuse with errors of every kind
                continue
    return None


def times_needed_inside(model: Learner) -> TimesNeeded:
    """Give the greatest need among the innermost predictors of a model."""
    predictors = [part for part in iter_parts(model) if hasattr(part, "predict")]
    innermost = [
        part
        for part in predictors
        if sum(hasattr(inner, "predict") for inner in iter_parts(part)) == 1
    ]
    return max(filter(None, map(times_needed, innermost)), default=TimesNeeded.ANY)


def make_room(need: TimesNeeded, y: Array, right_edges: Array) -> tuple[Array, Array]:
    """Move the times of a survival target, and the edges with them, to meet a need."""
    if need is TimesNeeded.ANY:
        return y, right_edges
    y = y.copy()
    shift = 0.0 if y["time"].min() > 0 else right_edges[right_edges > 0][0] / 2
    time = np.where(y["event"], y["time"], y["time"] * (1 + 1e-6)) + shift
    unit = min(time.min() / 2, 1) if need is TimesNeeded.ABOVE_ONE else 1
    y["time"] = time / unit
    if "entry" in (y.dtype.names or ()):
        y["entry"] = (y["entry"] > 0) * (y["entry"] + shift) / unit
    return y, (right_edges + shift) / unit


def allow_redundant_columns(model: Learner) -> None:
    """Give any Cox model in a clone a slight ridge, which hardly moves its ranking.

    The columns that we add, of the past or the treatment, may well be constant.
    """
    for part in iter_parts(model):
        if isinstance(part, CoxPHSurvivalAnalysis) and not np.any(part.alpha):
            part.alpha = _SLIGHT_RIDGE


def most_rows(model: Learner, n_rows: int) -> int:
    """Give the size of a sample whose cost is in proportion to a table's `n_rows`."""
    if any(isinstance(part, _QUADRATIC) for part in iter_parts(model)):
        return max(_ROWS_IN_SECONDS, int(_ROWS_PER_ROOT * n_rows**0.5))
    return max(_ROWS_IN_SECONDS, n_rows)


def compress_if_large_forest(model: Learner) -> None:
    """Swap a fitted forest's list of trees for one that reads the same."""
    if isinstance(model, RandomSurvivalForest | ExtraSurvivalTrees):
        size = sum(tree.tree_.value.nbytes for tree in model.estimators_)
        if size > LARGEST_WHOLE_FOREST:
            model.estimators_ = _CompressedTrees(model.estimators_)


@recorded("CompressedTrees")
class _CompressedTrees(Stored, Sequence[Learner]):
    """Unpacks a tree each time that it is read."""

    def __init__(self, trees: list[Learner]) -> None:
        self._packed = [zlib.compress(pickle.dumps(tree), level=1) for tree in trees]

    def __len__(self) -> int:
        return len(self._packed)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        return pickle.loads(zlib.decompress(self._packed[index]))
