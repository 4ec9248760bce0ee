"""A hazard from a model that gives only a risk score, or whose baseline is wrong."""

from collections.abc import Callable

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sksurv.meta import EnsembleSelection

from .._columns.tables import copy_table, sample_rows, take_rows
from .._learners import SplineHazard
from .._learners.calls import fit_learner
from .._pickles import recorded
from .._utils.typing import Array, Learner, Table

_INNER_FOLDS = 3
_REFERENCE_ROWS = 256
_PROBE_ROWS = 10_000
_PROBE_TIMES = 64
_TOLERANCE = 0.05  # as a share of the events, for reading the hazard at few times


@recorded("CalibratedScore")
class CalibratedScore:
    """A one-variable proportional hazard on the score of a fitted model.

    It is fitted on held-out scores: a flexible model's own would separate its
    training data far too well. The score enters through a spline, since it may be a
    log hazard, a hazard, a time or a rank.
    """

    def __init__(
        self, model: Learner, X: Table, y: Array, weights: Array | None, groups: Array
    ) -> None:
        self._model = model
        self._late = np.quantile(y["time"][y["event"]], [0.9])
        self._reference = take_rows(X, sample_rows(X, _REFERENCE_ROWS))
        scores = np.empty(len(y))
        for train, test in inner_splits(y["event"], groups, _INNER_FOLDS):
            inner = clone(model)
            inner_weights = None if weights is None else weights[train]
            fit_learner(
                inner, take_rows(X, train), y[train], inner_weights, groups[train]
            )
            scores[test] = self._score(inner, take_rows(X, test))
        self._hazard = SplineHazard(interactions=False)
        self._hazard.fit(scores[:, None], y, weights, groups)

    def predict_cumulative_hazard(self, X: Table, times: Array) -> Array:
        """Give -log S with shape (subjects, times)."""
        scores = self._score(self._model, X)[:, None]
        return self._hazard.predict_cumulative_hazard(scores, times)

    def _score(self, model: Learner, X: Table) -> Array:
        if isinstance(model, EnsembleSelection):  # it would rank the rows of each call
            return np.mean([self._score(m, X) for m in model.fitted_models_], axis=0)
        scores, reference = (self._raw(model, rows) for rows in (X, self._reference))
        if not (np.isfinite(scores).all() and np.isfinite(reference).all()):
            raise ValueError("it returned NaN or infinite risk scores")
        if np.ptp(reference) == 0:
            return np.zeros(len(scores))
        # Scales differ between fits, so fixed rows standardise them.
        return (scores - reference.mean()) / reference.std()

    def _raw(self, model: Learner, X: Table) -> Array:
        if not hasattr(model, "predict_cumulative_hazard"):
            return np.asarray(model.predict(copy_table(X)), float).ravel()
        total = model.predict_cumulative_hazard(copy_table(X), self._late.copy())
        return np.log(np.asarray(total, float).ravel().clip(1e-9, 1e9))


def inner_splits(
    event: Array, groups: Array, n_folds: int
) -> list[tuple[Array, Array]]:
    """Split training rows again, sharing out the events and keeping groups whole."""
    if event.sum() < 2 * n_folds:
        raise ValueError(
            f"only {event.sum()} subjects are treated, too few for the held-out fits "
            "that it needs"
        )
    strata = event if (~event).sum() >= n_folds else np.ones_like(event)
    if (
        len(np.unique(groups)) < len(groups)
        and len(np.unique(groups[event])) >= n_folds
    ):
        return list(StratifiedGroupKFold(n_folds).split(strata, strata, groups))
    # Shuffled, since the rows may be sorted.
    splitter = StratifiedKFold(n_folds, shuffle=True, random_state=0)
    return list(splitter.split(strata, strata))


def miscounts_events(
    increments: Callable[[Table, Array], Array],
    X: Table,
    y: Array,
    weights: Array | None,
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
    edges, entered, left = (
        np.searchsorted(happened, t, side="right")
        for t in (times, y["entry"][rows], y["time"][rows])
    )
    entered *= y["entry"][rows] > 0
    low, high = np.append(0, edges[:-1])[:, None], edges[:, None]
    share = (left.clip(low, high) - entered.clip(low, high)) / (high - low)
    accrued = increments(take_rows(X, rows), times) * share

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
