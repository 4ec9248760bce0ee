"""Make a hazard from a model that only ranks the rows."""

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sksurv.meta import EnsembleSelection

from .._columns.tables import copy_table, sample_rows, take_rows
from .._learners import SplineHazard
from .._learners.calls import fit_learner
from .._pickles import recorded
from .._utils.typing import Array, Learner, Table

_INNER_FOLDS = 3  # for held-out scores; each costs another fit
_REFERENCE_ROWS = 256  # enough for the mean and spread of a score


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
    are_shared = len(np.unique(groups)) < len(groups)
    if are_shared and len(np.unique(groups[event])) >= n_folds:
        return list(StratifiedGroupKFold(n_folds).split(strata, strata, groups))
    # Shuffled, since the rows may be sorted.
    splitter = StratifiedKFold(n_folds, shuffle=True, random_state=0)
    return list(splitter.split(strata, strata))
