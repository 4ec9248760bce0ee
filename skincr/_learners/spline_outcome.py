"""The default outcome model."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_consistent_length, column_or_1d

from .._columns.tables import (
    TREATMENT_COLUMNS,
    column_names,
    split_treatment,
    table_blocks,
)
from .._pickles import recorded
from .._utils.parallel import single_threaded
from .._utils.typing import Array, Column, Table
from .additive.basis import Smooth
from .additive.likelihoods import OutcomeLikelihood
from .additive.model import AdditiveModel, Settings
from .additive.terms import CONSTANT, Group
from .base import (
    ROWS_PER_BLOCK,
    UntidyInputMixin,
    drop_weightless,
    read_groups,
    shared_units,
)


@recorded("SplineOutcome")
class SplineOutcome(UntidyInputMixin, RegressorMixin, BaseEstimator):
    """A flexible regressor that needs no tuning.

    The mean has linear terms, splines, products of covariates, and steps, with a
    logistic link if the outcome is 0/1. Each group of terms has its own penalty,
    chosen by marginal likelihood, so those that the data do not need vanish. It
    takes weights, text, categories, missing values, and unscaled or redundant
    columns.

    If the last two columns are ``treatment_time`` and ``treated`` (in an array: a
    number, then a two-valued flag), every covariate's effect may vary with them.

    Parameters
    ----------
    n_knots : int, optional
        Knots per spline. By default 6, rising to 10 on large data.
    interactions : bool, default=True
        Whether to try products of covariates, and effects that change with time.
    max_steps : int, default=4
        The most thresholds, such as eligibility rules, to add.

    Attributes
    ----------
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray
        Their names, if `X` was a data frame.

    Examples
    --------
    >>> import numpy as np
    >>> from skincr.learners import SplineOutcome
    >>> X = np.random.default_rng(0).uniform(-1, 1, size=(500, 3))
    >>> y = np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2]
    >>> SplineOutcome().fit(X[:400], y[:400]).score(X[400:], y[400:]) > 0.99
    True
    """

    _wants_past = True

    def __init__(
        self,
        *,
        n_knots: int | None = None,
        interactions: bool = True,
        max_steps: int = 4,
    ) -> None:
        self.n_knots = n_knots
        self.interactions = interactions
        self.max_steps = max_steps

    @single_threaded
    def fit(
        self,
        X: Table,
        y: Column,
        sample_weight: Column | None = None,
        groups: Column | None = None,
    ) -> Self:
        """Fit the mean of the outcome.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Covariates, optionally followed by the treatment time and treated flag.
        y : array-like of shape (n_samples,)
            The outcome.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights; only their ratios matter.
        groups : array-like of shape (n_samples,), optional
            Labels shared by rows that are not independent.

        Returns
        -------
        self
        """
        self.__dict__.pop("_model", None)  # unfitted, should this fail
        table = self._read_features(X, reset=True)
        if table.shape[1] == 0:
            raise ValueError(
                f"Found 0 feature(s) (shape={table.shape}) while a minimum of 1 is "
                "required."
            )
        y = column_or_1d(y, warn=True)
        y = check_array(y, ensure_2d=False, dtype=float, input_name="y")
        check_consistent_length(table, y)
        units = read_groups(groups, len(y))
        weights, table, y, units = drop_weightless(sample_weight, table, y, units)
        settings = Settings(self, len(y))

        self._is_binary = set(np.unique(y)[:3]) == {0, 1} and y.max() == 1
        self._centre, self._scale = 0.0, 1.0
        if not self._is_binary:
            self._centre, self._scale = _location_and_scale(y)
            y = (y - self._centre) / (self._scale or 1)

        self._has_treatment = _ends_with_treatment(table)
        covariates, time, treated = self._split(table)
        self._time = _TimeBasis(time, treated, settings.n_knots)
        features = self._time.expand(time, treated)
        shared = shared_units(units)
        likelihood = OutcomeLikelihood(
            features, weights, shared, y, not self._is_binary
        )
        main, varying = self._time.groups(len(features))
        if self._is_binary and not varying:
            # From even odds, the penalties for a rare event would be judged far from
            # the optimum. With treatment columns, it would move sound estimates.
            main[0] = replace(main[0], start=logit(np.average(y, weights=weights)))
        model = AdditiveModel()
        model.fit_transform(covariates, self._past, likelihood, main, varying, settings)
        self._model = model
        return self

    @single_threaded
    def predict(self, X: Table) -> Array:
        """Predict the mean outcome: a probability, if the outcome was 0/1.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The same columns as in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        table = self._read_features(X, reset=False)
        parts = []
        for _, block in table_blocks(table, ROWS_PER_BLOCK):
            covariates, time, treated = self._split(block)
            terms = self._time.expand(time, treated) * self._loadings(covariates)
            parts.append(self._to_mean(terms.sum(axis=0)))
        return np.concatenate(parts)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    @single_threaded
    def _predict_at_times(
        self, covariates: Table, time: Array, treated: Array
    ) -> Array:
        """Predict for every time and row, (times, rows), without pairing them up."""
        features = self._time.expand(time, treated.astype(float))
        return self._to_mean(features.T @ self._loadings(covariates))

    def _loadings(self, covariates: Table) -> Array:
        return self._model.loadings(self._model.features(covariates))

    def _split(self, X: Table) -> tuple[Table, Array, Array]:
        if not self._has_treatment:
            return X, np.zeros(X.shape[0]), np.zeros(X.shape[0])
        return split_treatment(X)

    def _to_mean(self, predictor: Array) -> Array:
        if self._is_binary:
            return expit(predictor)
        return self._centre + self._scale * predictor


@recorded("TimeBasis")
class _TimeBasis:
    """A constant, the treated flag, the time, and a spline of the time."""

    def __init__(self, time: Array, treated: Array, n_knots: int) -> None:
        self._range = time.min(), time.max()
        self._time, self._flag = _location_and_scale(time), _location_and_scale(treated)
        self._smooth = Smooth.of(time, n_knots)

    def expand(self, time: Array, treated: Array) -> Array:
        # A blank, which only an ordinary regressor's user can pass, is the average.
        time = np.nan_to_num(time, nan=self._time[0]).clip(*self._range)
        treated = np.nan_to_num(treated, nan=self._flag[0])
        flag = (treated - self._flag[0]) / (self._flag[1] or np.inf)
        line = (time - self._time[0]) / (self._time[1] or np.inf)
        rows = [np.ones(len(time)), flag, line]
        if self._smooth is not None:
            rows += list(self._smooth.transform(time))
        return np.array(rows)

    def groups(self, size: int) -> tuple[list[Group], list[list[int]]]:
        """Give the groups in time alone, and those that covariates may multiply."""
        flag, line, trend, bends = [1], [2], [3], list(range(4, size))
        main = [Group([CONSTANT], rivals=None)]
        varying = []
        if self._time[1]:
            main.append(Group([CONSTANT], line))
            varying.append(line)
        if self._flag[1]:
            main.append(Group([CONSTANT], flag, rivals=1))
            varying.append(flag)
        if self._smooth is not None:
            main.append(Group([CONSTANT], bends, rivals=1))
            varying.append(bends[:2])
            if self._smooth.is_skewed:
                main.append(Group([CONSTANT], trend, rivals=1))
                varying.append(trend)
        return main, varying


def _location_and_scale(values: Array) -> tuple[float, float]:
    """Give the mean and standard deviation: exactly the value and 0, if constant."""
    spread = np.ptp(values)
    if spread == 0:
        return float(values[0]), 0.0
    return float(values.mean()), float((values / spread).std() * spread)


def _ends_with_treatment(X: Table) -> bool:
    # A ColumnTransformer prefixes the names, as in remainder__treated.
    names = [name.rpartition("__")[2] for name in column_names(X) or TREATMENT_COLUMNS]
    if X.shape[1] < 2 or tuple(names[-2:]) != TREATMENT_COLUMNS:
        return False
    try:
        _, time, flag = split_treatment(X)
    except (TypeError, ValueError):
        return False
    is_flag = ((flag == flag.min()) | (flag == flag.max())).all()
    return bool(is_flag and np.isfinite(time).all() and np.isfinite(flag).all())
