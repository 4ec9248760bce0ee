"""The chances of several labels, from a model of yes or no."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone

from .._columns.tables import take_rows
from .._pickles import recorded
from .._utils.typing import Array, Column, Learner, Table
from .base import UntidyInputMixin, drop_weightless, read_groups
from .calls import fit_learner
from .constants import LEAST_CHANCE, N_ANCHORS


@recorded("Pairwise")
class Pairwise(UntidyInputMixin, ClassifierMixin, BaseEstimator):
    """A classifier that fits a regressor of 0/1 outcomes to pairs of labels.

    Each label is compared with the commonest few. Its odds against those together are
    proportional to its chance. That is exact for a multinomial logit, where one label
    against all others is not, and it holds where one of the commonest is never given.

    Parameters
    ----------
    estimator : estimator
        Its ``predict`` gives the chance of a 1.
    """

    def __init__(self, estimator: Learner) -> None:
        self.estimator = estimator

    def fit(
        self,
        X: Table,
        y: Column,
        sample_weight: Column | None = None,
        groups: Column | None = None,
    ) -> Self:
        """Fit each pair to the rows that have one of its two labels."""
        table = self._read_features(X, reset=True)
        units = read_groups(groups, table.shape[0])
        weights, table, y, units = drop_weightless(
            sample_weight, table, np.asarray(y), units
        )
        classes, codes = np.unique(y, return_inverse=True)
        by_size = np.argsort(-np.bincount(codes), kind="stable").tolist()
        self._pairs = []
        for place, anchor in enumerate(by_size[:N_ANCHORS]):
            for other in by_size[place + 1 :]:
                rows = np.flatnonzero((codes == anchor) | (codes == other))
                own = take_rows(table, rows), 1.0 * (codes[rows] == other)
                model = fit_learner(
                    clone(self.estimator), *own, weights[rows], units[rows], self._past
                )
                self._pairs.append((anchor, other, model))
        self._anchors, self.classes_ = by_size[:N_ANCHORS], classes
        return self

    def predict_proba(self, X: Table) -> Array:
        """Give the chance of each of `classes_`, (n_samples, n_classes)."""
        table = self._read_features(X, reset=False)
        against = np.zeros((len(self.classes_), table.shape[0]))
        against[self._anchors] = 1
        for anchor, other, model in self._pairs:
            chance = model.predict(table).clip(LEAST_CHANCE, 1 - LEAST_CHANCE)
            against[other] += (1 - chance) / chance
            if other in self._anchors:
                against[anchor] += chance / (1 - chance)
        return (1 / against / (1 / against).sum(axis=0)).T

    def predict(self, X: Table) -> Array:
        """Give the likeliest label of each row."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
