"""Learners that learn nothing, for when the truth is known."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from .._columns.tables import cross_with_times, split_treatment
from .._pickles import Stored, recorded
from .._utils.functions import call_row_by_row
from .._utils.typing import Array, Column, Table
from .base import HazardLearner, UntidyInputMixin


@recorded("NoHazard")
class NoHazard(Stored):
    """The cumulative hazard of what never happens."""

    def __call__(self, t: Array, X: Table) -> float:
        return 0.0


@recorded("KnownHazard")
class KnownHazard(HazardLearner):
    """A hazard that is known, as in a randomised roll-out or a simulation.

    Parameters
    ----------
    cumulative_hazard : callable
        ``cumulative_hazard(t, X)`` gives -log S(t | x), row by row.

    Examples
    --------
    >>> from skincr.datasets import make_cohort
    >>> from skincr.learners import KnownHazard
    >>> X, y = make_cohort(100, random_state=0)
    >>> model = KnownHazard(lambda t, X: 0.5 * t).fit(X, y)
    >>> model.predict_cumulative_hazard(X[:1], [1, 2])
    array([[0.5, 1. ]])
    """

    def __init__(self, cumulative_hazard: Callable[[Array, Table], Any]) -> None:
        self.cumulative_hazard = cumulative_hazard

    def fit(self, X: Table, y: Array, sample_weight: Column | None = None) -> Self:
        """Note the columns of `X`; `y` and `sample_weight` are not used."""
        self._read_features(X, reset=True)
        return self

    def _cumulative(self, X: Table, times: Array) -> Array:
        if isinstance(self.cumulative_hazard, NoHazard):  # X may be for other learners
            return np.zeros((len(times), X.shape[0]))
        t, table = cross_with_times(X, times)
        values = call_row_by_row(self.cumulative_hazard, "cumulative_hazard", t, table)
        return values.reshape(len(times), X.shape[0])


@recorded("KnownOutcome")
class KnownOutcome(UntidyInputMixin, RegressorMixin, BaseEstimator):
    """An outcome regression that is known, as in a simulation.

    Parameters
    ----------
    mean : callable
        ``mean(t, X, treated)`` gives the mean outcome, row by row. For the
        untreated, `t` is the horizon.

    Examples
    --------
    The last two columns are the treatment time and the treated flag:

    >>> from skincr.learners import KnownOutcome
    >>> model = KnownOutcome(lambda t, X, treated: X[:, 0] + t * treated)
    >>> rows = [[10, 0.5, 1], [20, 2.0, 0]]
    >>> model.fit(rows, [0, 0]).predict(rows)
    array([10.5, 20. ])
    """

    def __init__(self, mean: Callable[[Array, Table, Array], Any]) -> None:
        self.mean = mean

    def fit(self, X: Table, y: Column, sample_weight: Column | None = None) -> Self:
        """Note the columns of `X`; `y` and `sample_weight` are not used."""
        self._read_features(X, reset=True)
        return self

    def predict(self, X: Table) -> Array:
        """Evaluate the function.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features + 2)
            Covariates, then the treatment time and the treated flag.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        covariates, time, treated = split_treatment(self._read_features(X, reset=False))
        return call_row_by_row(self.mean, "mean", time, covariates, treated == 1).copy()
