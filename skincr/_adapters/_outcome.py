"""Fit any outcome model, and read from it the mean outcome for each bin."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyRegressor

from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._data._tables import (
    append_treatment,
    cross_with_times,
    sample_rows,
    with_text_names,
)
from .._learners import KnownOutcome, SplineOutcome
from .._utils._composites import (
    describe,
    final_estimator,
    fit_weighted,
    iter_parts,
    seeded_clone,
)
from .._utils._messages import count_rows, show_values
from .._utils._typing import Array, Learner, Table
from ._errors import blaming, check_is_estimator
from ._sksurv import is_from_sksurv

_PROBE_ROWS = 200
_ROWS_WORTH_THINNING = 8_000
_INTERPOLATION_ERROR = 0.01  # as a share of the variance that a contrast draws on


def choose_outcome_model(model: Learner, cohort: Cohort) -> Learner:
    """Check the user's model before any fitting, and return the one to fit."""
    check_is_estimator(model, "outcome_model")
    final = final_estimator(model)
    is_hazard = is_from_sksurv(final) or hasattr(final, "predict_cumulative_hazard")
    if is_hazard or not hasattr(final, "predict"):
        raise TypeError(
            f"outcome_model must be a regressor or classifier, and {describe(model)} "
            "is neither. The outcome model comes first, the hazard model second."
        )
    if _classifies(model):
        if (other := ~np.isin(cohort.outcome, (0, 1))).any():
            raise ValueError(
                f"outcome_model {describe(model)} is a classifier, but the outcome is "
                f"not 0/1 in {count_rows(other)}: {show_values(cohort.outcome[other])}."
                " Use a regressor, or recode the outcome."
            )
        if not hasattr(model, "predict_proba"):
            raise TypeError(
                f"outcome_model {describe(model)} has no predict_proba. Choose another "
                "classifier, or wrap it in CalibratedClassifierCV."
            )
    return model


@dataclass(frozen=True, eq=False)
class FittedOutcome:
    """The user's fitted `model`, read at the grid's nodes or at every `stride`-th."""

    model: Learner
    name: str
    nodes: Array
    horizon: float
    stride: int = 1
    drops_time: bool = False

    def predict(self, X: Table, time: Array, treated: Array) -> Array:
        """Give each row's mean outcome at its own time."""
        with blaming(self.name):
            table = append_treatment(X, time, treated)
            if _classifies(self.model):
                mean = self.model.predict_proba(table)[:, 1]
            else:
                mean = self.model.predict(table)
            mean = np.asarray(mean, dtype=float).reshape(len(time))
            if not np.isfinite(mean).all():
                raise ValueError("it returned NaN or infinite predictions")
            return mean

    def means(self, X: Table) -> Array:
        """Give mu with shape (bins + 1, subjects)."""
        read = _every(self.stride, len(self.nodes))
        time = np.append(self.nodes[read], self.horizon)
        treated = np.arange(len(time)) < len(read)
        if type(self.model) is SplineOutcome:
            with blaming(self.name):
                return self.model._predict_at_times(with_text_names(X), time, treated)
        long_time, repeated = cross_with_times(X, time)
        mu = self.predict(repeated, long_time, np.repeat(treated, X.shape[0]))
        mu = mu.reshape(len(time), -1)
        if self.stride == 1:
            return mu
        return np.vstack([_interpolate(self.nodes, read, mu[:-1]), mu[-1]])


def fit_outcome(
    model: Learner, cohort: Cohort, grid: TimeGrid, seed: int, place: str
) -> FittedOutcome:
    """Fit a clone on the cohort; `place` says which fold that is, for errors."""
    name = f"outcome_model {describe(model)} on {place}"
    outcome = cohort.outcome
    counted = outcome[cohort.weights_or_ones > 0]
    if np.ptp(counted) == 0 and not isinstance(model, KnownOutcome):
        # Classifiers refuse a single class, and regressors return it only roughly.
        model = DummyRegressor(strategy="constant", constant=counted[0])
    with blaming(name):
        fitted = seeded_clone(model, seed)
        table = append_treatment(cohort.X, cohort.time, cohort.treated)
        y = outcome.astype(int) if _classifies(fitted) else outcome.copy()
        fit_weighted(fitted, table, y, cohort.weights)
    adapter = FittedOutcome(fitted, name, grid.nodes, grid.horizon)

    is_exact_and_cheap = type(fitted) in (SplineOutcome, KnownOutcome)
    may_thin = len(cohort) >= _ROWS_WORTH_THINNING and not is_exact_and_cheap
    may_drop = any(
        isinstance(part, ColumnTransformer) and part.remainder == "drop"
        for part in iter_parts(fitted)
    )
    if not (may_thin or may_drop):
        return adapter
    probe = cohort.take(sample_rows(cohort.X, _PROBE_ROWS))
    mu = adapter.means(probe.X)
    return replace(
        adapter,
        stride=_widest_stride(mu, probe, grid) if may_thin else 1,
        drops_time=may_drop and np.ptp(mu, axis=0).max() <= 1e-12 * np.abs(mu).max(),
    )


def _classifies(model: Learner) -> bool:
    return hasattr(model, "__sklearn_tags__") and is_classifier(model)


def _widest_stride(mu: Array, probe: Cohort, grid: TimeGrid) -> int:
    """Find how many nodes can be skipped. Errors in mu cost precision, never bias."""
    own = mu[grid.bin_of(probe.time, probe.treated), np.arange(len(probe))]
    variance = mu.var(axis=0).mean() + (probe.outcome - own).var()
    for stride in (16, 8, 4, 2):
        read = _every(stride, grid.n_bins)
        error = _interpolate(grid.nodes, read, mu[read]) - mu[:-1]
        if (error**2).mean() <= _INTERPOLATION_ERROR * variance:
            return stride
    return 1


def _every(stride: int, n_bins: int) -> Array:
    return np.union1d(np.arange(0, n_bins, stride), [n_bins - 1])


def _interpolate(nodes: Array, read: Array, values: Array) -> Array:
    position = np.interp(nodes, nodes[read], np.arange(len(read)))
    below = position.astype(int)
    rise = np.diff(values, axis=0, append=values[-1:])
    return values[below] + (position - below)[:, None] * rise[below]
