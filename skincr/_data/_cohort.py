"""Covariates, target and weights, checked against each other and kept together."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils._messages import count_rows
from .._utils._typing import Array, Column, Table
from ._columns import as_series, check_aligned, read_numbers
from ._tables import (
    TREATMENT_COLUMNS,
    column_names,
    iter_columns,
    read_table,
    take_rows,
)
from ._target import read_target


@dataclass(frozen=True, eq=False)
class Cohort:
    """A private copy of the data; `weights` is None when all are equal."""

    X: Table
    treated: Array
    time: Array
    outcome: Array
    horizon: float
    weights: Array | None
    clusters: Array | None

    def __len__(self) -> int:
        return len(self.time)

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument to the cluster once, rather than
        # with every task, only if it reports a large size.
        return 8 * len(self) * (self.X.shape[1] + 3)

    @property
    def weights_or_ones(self) -> Array:
        """The weights, for formulas that need not tell the two cases apart."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def take(self, rows: Array) -> Self:
        """Copy the subjects at the given positions."""
        return type(self)(
            take_rows(self.X, rows),
            self.treated[rows],
            self.time[rows],
            self.outcome[rows],
            self.horizon,
            None if self.weights is None else self.weights[rows],
            None if self.clusters is None else self.clusters[rows],
        )


def read_cohort(X: Any, y: Any, sample_weight: Column | None) -> Cohort:
    """Check the arguments of `fit` or `score`, and copy them."""
    target = read_target(y)
    table = read_table(X, len(target))
    if table.shape[0] != len(target):
        raise ValueError(
            f"X has {table.shape[0]:,} rows and y has {len(target):,}: inconsistent "
            "numbers of samples. Build both from the same rows."
        )
    weights = read_weights(sample_weight, len(target))
    check_aligned({"X": X, "y": y, "sample_weight": sample_weight})
    cohort = Cohort(
        table,
        target["treated"],
        target["time"],
        target["outcome"],
        float(target["horizon"][0]),
        weights,
        target["cluster"] if "cluster" in (target.dtype.names or ()) else None,
    )
    return cohort.take(np.arange(len(target)))


def read_weights(sample_weight: Column | None, n_rows: int) -> Array | None:
    """Check sampling weights and scale them to mean 1; None if they are all equal."""
    if sample_weight is None:
        return None
    is_plain = type(sample_weight) is np.ndarray and sample_weight.dtype == float
    if is_plain and sample_weight.ndim == 1:  # the bootstrap comes here many times
        weights = sample_weight
    else:
        column = as_series(sample_weight, "sample_weight")
        weights = read_numbers(column, "sample_weight")
    if len(weights) != n_rows:
        raise ValueError(
            f"sample_weight has {len(weights):,} values for {n_rows:,} rows."
        )
    if (invalid := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"sample_weight is negative, missing or infinite in {count_rows(invalid)}."
            " Give every subject a finite weight of at least 0."
        )
    if not weights.any():
        raise ValueError("sample_weight is zero in all rows. Some must be positive.")
    if (weights == weights[0]).all():
        return None
    relative = weights / weights.max()  # first, so that the sum cannot overflow
    return relative / relative.mean()


def check_estimable(cohort: Cohort) -> None:
    """Reject a cohort from which no effect can be estimated."""
    counted = cohort.weights_or_ones > 0
    if counted.sum() < 2:
        raise ValueError("A standard error needs two subjects or more; got 1 sample.")
    if not cohort.treated[counted].any():
        raise ValueError(
            f"Nobody is treated by the horizon ({cohort.horizon:g}) among the "
            f"{counted.sum():,} subjects who count, so there is no hazard to scale. "
            "Check treated, and that the times and the horizon share a unit."
        )
    if cohort.clusters is not None and len(np.unique(cohort.clusters[counted])) < 2:
        raise ValueError(
            "All subjects are in one cluster, and a standard error needs at least "
            "two. Use finer clusters, or none."
        )
    for name in TREATMENT_COLUMNS:
        if name in (column_names(cohort.X) or ()):
            raise ValueError(
                f"X has a column named {name!r}, which the estimator adds itself for "
                "the outcome model. Drop it, or rename it if it is known at baseline."
            )
    for label, column in iter_columns(cohort.X):
        if (leaked := _leaked_field(column, cohort)) is not None:
            raise ValueError(
                f"The {label} equals the {leaked}. X may hold only what is known at "
                "baseline: drop that column."
            )


def _leaked_field(column: Array | pd.Series, cohort: Cohort) -> str | None:
    if isinstance(column, pd.Series):
        try:
            read_numbers(column.iloc[:20], "X", words=True)  # fails fast on text
            column = read_numbers(column, "X", words=True)
        except (ValueError, TypeError):
            return None
    if (column == column[0]).all():
        return None

    def equals(values: Array, field: Array) -> bool:
        # The tolerance covers float32; a wide spread keeps it from matching by luck.
        tolerance = min(1e-6 * np.abs(field).max(), 1e-4 * np.ptp(field))
        return bool((np.abs(values - field) <= tolerance).all())

    if equals(column, cohort.treated.astype(float)):
        return "treated flag"
    if equals(column, cohort.outcome):
        return "outcome"
    # The raw time column is often blank, or past the horizon, for the untreated.
    starts = cohort.time[cohort.treated]
    same_starts = equals(column[cohort.treated], starts)
    blank_or_late = ~(column[~cohort.treated] < cohort.horizon)
    if same_starts and (blank_or_late.all() or len(np.unique(starts)) > 2):
        return "treatment time"
    return None
