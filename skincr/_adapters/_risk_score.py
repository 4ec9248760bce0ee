"""A hazard from a model that gives only a risk score."""

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from .._data._cohort import Cohort
from .._data._tables import sample_rows, stack_rows, take_rows
from .._learners import SplineHazard
from .._utils._composites import fit_weighted
from .._utils._typing import Array, Learner, Table

_INNER_FOLDS = 3
_REFERENCE_ROWS = 256


class CalibratedScore:
    """A one-variable proportional hazard on the score of a fitted model.

    It is fitted on held-out scores: a flexible model's own would separate its
    training data far too well. The score enters through a spline, since it may be a
    log hazard, a hazard, a time or a rank.
    """

    def __init__(self, model: Learner, X: Table, y: Array, cohort: Cohort) -> None:
        self._model = model
        self._reference = take_rows(X, sample_rows(X, _REFERENCE_ROWS))
        weights, scores = cohort.weights, np.empty(len(y))
        for train, test in _inner_splits(cohort):
            inner = clone(model)
            inner_weights = None if weights is None else weights[train]
            fit_weighted(inner, take_rows(X, train), y[train], inner_weights)
            scores[test] = self._score(inner, take_rows(X, test))
        self._hazard = SplineHazard(interactions=False)
        self._hazard.fit(scores[:, None], y, sample_weight=weights)

    def predict_cumulative_hazard(self, X: Table, times: Array) -> Array:
        """Give -log S with shape (subjects, times)."""
        scores = self._score(self._model, X)[:, None]
        return self._hazard.predict_cumulative_hazard(scores, times)

    def _score(self, model: Learner, X: Table) -> Array:
        # Scales differ between fits, and EnsembleSelection ranks the rows of each
        # call, so scores are standardised by fixed rows predicted in the same call.
        both = np.asarray(model.predict(stack_rows(X, self._reference)), float).ravel()
        if not np.isfinite(both).all():
            raise ValueError("it returned NaN or infinite risk scores")
        scores, reference = both[: X.shape[0]], both[X.shape[0] :]
        if np.ptp(reference) == 0:
            return np.zeros(len(scores))
        return (scores - reference.mean()) / reference.std()


def _inner_splits(cohort: Cohort) -> list[tuple[Array, Array]]:
    treated, clusters = cohort.treated, cohort.clusters
    if treated.sum() < 2 * _INNER_FOLDS:
        raise ValueError(
            f"only {treated.sum()} subjects are treated, too few to turn its risk "
            "score into a hazard"
        )
    strata = treated if (~treated).sum() >= _INNER_FOLDS else np.ones_like(treated)
    if clusters is not None and len(np.unique(clusters[treated])) >= _INNER_FOLDS:
        return list(StratifiedGroupKFold(_INNER_FOLDS).split(strata, strata, clusters))
    # Shuffled, since the rows may be sorted.
    splitter = StratifiedKFold(_INNER_FOLDS, shuffle=True, random_state=0)
    return list(splitter.split(strata, strata))
