"""What the learners share: reading their input, and the hazard learners' interface."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._columns.packed import PackedTable
from .._columns.series import as_series, read_weights
from .._columns.tables import (
    column_names,
    read_table,
    table_blocks,
    take_rows,
    with_text_names,
)
from .._formulas.scores import BrierSums, sum_waiting
from .._model.past import Past
from .._pickles import Stored, recorded
from .._utils.typing import Array, Column, Table
from . import constants
from .risk_sets import RiskSets, read_survival_target

ROWS_PER_BLOCK = 16_384


class UntidyInputMixin(Stored):
    """Reads covariates of any kind, and can be told which columns hold the past."""

    _wants_past = False  # unless a history shows it to everyone
    _past: Past | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        tags.target_tags.required = True
        return tags

    def _read_features(self, X: Any, *, reset: bool, n_rows: int = 1) -> Table:
        if not reset:
            check_is_fitted(self)
        table = with_text_names(read_table(X, n_rows))
        if table.shape[0] == 0:
            raise ValueError("X has 0 rows. At least one sample is required.")
        table = self._with_past_columns(table, reset=reset)
        names = column_names(table)
        fitted_names = list(getattr(self, "feature_names_in_", ()))
        if not reset and names and names == fitted_names:
            return table  # scikit-learn's check is slow for a small table
        if isinstance(table, PackedTable):  # which the engine made for this learner
            if reset:
                self.n_features_in_ = table.shape[1]
            if reset and names:
                self.feature_names_in_ = np.array(names, object)
            return table
        # Given no y, scikit-learn would complain that fitting needs one.
        validate_data(
            self, table, y="no_validation", reset=reset, skip_check_array=True
        )
        return table

    def _learn_past(self, past: Past | None) -> None:
        vars(self).pop("_past", None)
        if past is not None:
            self._past = past

    def _with_past_columns(self, table: Table, *, reset: bool) -> Table:
        """Fill in the past, or what a search found, as for subjects at baseline."""
        if self._past is None:
            return table
        if not reset:
            return self._past.fill(table, self.n_features_in_)
        if not self._past.is_in(table):  # the user refits it on data of their own
            self._learn_past(None)
        return table


def read_groups(groups: Column | None, n_rows: int) -> Array:
    """Give each row's independent unit as a code."""
    if groups is None:
        return np.arange(n_rows)
    column = as_series(groups, "groups")
    codes = pd.factorize(column)[0]
    if len(codes) != n_rows or (codes < 0).any():
        raise ValueError(f"groups needs one label for each of the {n_rows:,} rows.")
    return codes


def shared_units(codes: Array) -> Array | None:
    """Give the units codes without gaps; None if no two rows share one."""
    counts = np.bincount(codes)
    return None if counts.max() == 1 else (np.cumsum(counts > 0) - 1)[codes]


def drop_weightless(
    sample_weight: Column | None, X: Table, *columns: Array | None
) -> tuple[Any, ...]:
    """Return weights of mean 1, X and the columns, for the rows that count."""
    weights = read_weights(sample_weight, X.shape[0])
    if weights is None:
        return np.ones(X.shape[0]), X, *columns
    if weights.all():
        return weights, X, *columns
    rows = np.flatnonzero(weights)
    kept = weights[rows] / weights[rows].mean()
    taken = (None if column is None else column[rows] for column in columns)
    return kept, take_rows(X, rows), *taken


@dataclass(frozen=True, eq=False)
class LearnerRows:
    """A table with the columns of any `past`. A subclass adds arrays, a value a row."""

    X: Table
    past: Past | None = field(default=None, kw_only=True)

    def take(self, rows: Array) -> Self:
        """Copy some rows."""
        arrays: dict[str, Any] = {
            name: values[rows]
            for name, values in vars(self).items()
            if name != "X" and isinstance(values, np.ndarray)
        }
        return replace(self, X=take_rows(self.X, rows), **arrays)


@dataclass(frozen=True, eq=False)
class HazardRows(LearnerRows):
    """What a hazard model is fitted on; with no `entry`, all rows start at 0."""

    event: Array
    time: Array
    entry: Array | None
    weights: Array | None
    groups: Array

    @property
    def weights_or_ones(self) -> Array:
        """A weight for every row."""
        return np.ones(len(self.time)) if self.weights is None else self.weights

    def with_risk_sets(self) -> tuple[Table, RiskSets]:
        """Give X, and who was at risk at each treatment time."""
        weights = self.weights_or_ones
        units = shared_units(self.groups)
        return self.X, RiskSets.of(self.event, self.time, self.entry, weights, units)


class HazardLearner(UntidyInputMixin, BaseEstimator):
    """A model of -log S(t | x), scored by its Brier skill."""

    supports_entry = True

    def predict_cumulative_hazard(self, X: Table, times: Column) -> Array:
        """Predict minus the log of the chance of still waiting for treatment.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Covariates, taken to hold from time 0.
        times : array-like of shape (n_times,)
            When to read the cumulative hazard.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
        """
        table = self._read_features(X, reset=False)
        times = np.atleast_1d(np.asarray(times, dtype=float))
        if times.ndim != 1 or np.isnan(times).any():
            raise ValueError("times must be a flat sequence of numbers, without NaN.")
        blocks = table_blocks(table, ROWS_PER_BLOCK)
        return np.hstack([self._cumulative(part, times) for _, part in blocks]).T

    def score(self, X: Table, y: Array, sample_weight: Column | None = None) -> float:
        """Give the Brier skill in predicting who is still waiting for treatment.

        It is summed over up to 64 of the treatment times in `y`, at each of which
        subjects who were censored earlier are left out. Where rows enter late, it is
        instead the skill in predicting who starts at each time, among those at risk.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Baseline covariates.
        y : structured array of shape (n_samples,)
            Whether each subject was treated, then the time.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights.

        Returns
        -------
        float
            1 for perfect predictions, 0 for those that ignore covariates.
        """
        table, risk = self._read_rows(X, y, sample_weight, reset=False).with_risk_sets()
        if len(risk.times) == 0:
            return 0.0
        by_time = risk.has_entry
        risk = risk.coarsen(risk.periods(64), at_middle=by_time)
        cumulative = self.predict_cumulative_hazard(table, risk.times).T
        waiting = np.arange(len(risk.times))[:, None] < risk.waited
        known = risk.at_risk() if by_time else waiting | risk.event
        if by_time:
            cumulative = np.diff(cumulative, axis=0, prepend=0)
        by_cell = sum_waiting(np.exp(-cumulative), waiting, known * risk.weights)
        return BrierSums.of(by_cell, by_cell).skill()

    def _read_rows(
        self,
        X: Any,
        y: Any,
        sample_weight: Column | None,
        groups: Column | None = None,
        *,
        reset: bool = True,
    ) -> HazardRows:
        table = self._read_features(X, reset=reset, n_rows=np.size(y))
        event, time, entry = read_survival_target(y, table.shape[0])
        units = read_groups(groups, table.shape[0])
        weights, table, event, time, entry, units = drop_weightless(
            sample_weight, table, event, time, entry, units
        )
        return HazardRows(table, event, time, entry, weights, units, past=self._past)

    def _cumulative(self, X: Table, times: Array) -> Array:
        """Return the cumulative hazard with shape (times, subjects)."""
        raise NotImplementedError


@recorded("Baseline")
@dataclass(frozen=True, eq=False)
class Baseline:
    """The increase of -log S at each treatment time, and the period it lies in."""

    increments: Array
    periods: Array


class StepHazardLearner(HazardLearner):
    """A baseline with a step at each treatment time, times a factor per period."""

    def fit(
        self,
        X: Table,
        y: Array,
        sample_weight: Column | None = None,
        groups: Column | None = None,
    ) -> Self:
        """Fit the hazard of starting treatment.

        Parameters
        ----------
        X : array-like, data frame of shape (n_samples, n_features), or None
            Covariates, which hold for as long as the row is at risk.
        y : structured array of shape (n_samples,)
            Whether each subject was treated, then the time, as in scikit-survival.
            The result of :func:`~skincr.make_target` will do. With a field named
            ``entry``, a row is at risk after that time, and a treatment whose
            time has no tie counts as exactly timed.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights; only their ratios matter.
        groups : array-like of shape (n_samples,), optional
            Labels shared by rows that are not independent.

        Returns
        -------
        self
        """
        self.__dict__.pop("unique_times_", None)  # unfitted, should this fail
        table, risk = self._read_rows(X, y, sample_weight, groups).with_risk_sets()
        if len(risk.times) == 0:
            raise ValueError("Nobody in y is treated, so there is no hazard to fit.")
        self._baseline = self._fit(table, risk)
        self._exhausted = np.flatnonzero(risk.exhausted)
        self.unique_times_ = risk.times
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "unique_times_")

    def _cumulative(self, X: Table, times: Array) -> Array:
        periods = self._baseline.periods
        passed = np.searchsorted(self.unique_times_, times, side="right")
        bounds = np.searchsorted(periods, np.arange(periods[-1] + 2))
        total = np.append(0.0, np.cumsum(self._baseline.increments))
        reached = passed[:, None].clip(bounds[:-1], bounds[1:])
        cumulative = self._predict(X, total[reached] - total[bounds[:-1]])
        for position in self._exhausted:
            cumulative[passed > position] += constants.MAX_INCREMENT
        return cumulative

    def _fit(self, X: Table, risk: RiskSets) -> Baseline:
        raise NotImplementedError

    def _predict(self, X: Table, baseline: Array) -> Array:
        """Scale the baseline accrued by each time in each period, (times, periods)."""
        raise NotImplementedError


def safe_exp(log_hazard: Array) -> Array:
    """Exponentiate a log relative hazard, which extrapolation can make enormous."""
    clipped = log_hazard.clip(-100, 100)
    return np.exp(clipped, out=clipped)
