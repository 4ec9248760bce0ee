"""Refuse a cohort that cannot give an answer, before any learner is fitted."""

import numpy as np
import pandas as pd

from .._columns._covariates import (
    check_not_numbers,
    finite_or_missing,
    numbers_if_any,
    read_covariate,
)
from .._columns._tables import (
    TIME_COLUMN,
    TREATMENT_COLUMNS,
    column_names,
    iter_columns,
)
from .._utils._messages import warn
from .._utils._settings import MAX_COLUMNS
from .._utils._typing import Array, Table
from ._cohort import Cohort
from ._history import History


def check_width(X: Table) -> None:
    """Refuse more columns than skincr's own learners take."""
    if X.shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"X has {X.shape[1]:,} columns, above the limit of {MAX_COLUMNS:,} for "
            "skincr's own learners. Select some, or bring learners that are made for "
            "so many."
        )


def check_estimable(cohort: Cohort) -> None:
    """Reject a cohort from which no effect can be estimated."""
    counted = cohort.weights_or_ones > 0
    if counted.sum() < 2:
        raise ValueError("A standard error needs two subjects or more; got 1 sample.")
    if not cohort.treated[counted].any():
        raise ValueError(
            f"Nobody is treated by the horizon ({cohort.show(cohort.horizon)}) among "
            f"the {counted.sum():,} subjects who count, so there is no hazard to "
            "scale. Check treated, and that the times and the horizon share a unit."
        )
    if cohort.clusters is not None and len(np.unique(cohort.clusters[counted])) < 2:
        raise ValueError(
            "All subjects are in one cluster, and a standard error needs at least "
            "two. Use finer clusters, or none."
        )
    if (longest := cohort.end[counted].max()) < cohort.horizon:
        raise ValueError(
            f"Nobody is followed to the horizon ({cohort.show(cohort.horizon)}): the "
            f"longest follow-up is {cohort.show(longest)}. Choose an earlier horizon, "
            "and check that it has the unit of the times."
        )
    if cohort.dropped[counted].all():
        raise ValueError("The outcome is missing for every subject.")
    for name in (*TREATMENT_COLUMNS, *[TIME_COLUMN] * (not cohort.is_plain)):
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


def check_covariates(
    X: Table, rows: Array | None, history: History | None = None
) -> int:
    """Raise what skincr's own learners would on these training rows, but at once.

    With None for `rows`, no such learner sees X as it is. An infinite value is then
    only a warning, since other learners may take it. Returns how many features ours
    make.
    """
    n_features = 0 if rows is None else X.shape[1]
    names = column_names(X) or [""] * X.shape[1]
    updated = history._names if history else []
    for name, (label, column) in zip(names, iter_columns(X), strict=True):
        if isinstance(column, np.ndarray) and np.isinf(column).any():
            index = X.index if isinstance(X, pd.DataFrame) else None
            try:
                finite_or_missing(label, pd.Series(column, index))
            except ValueError as error:
                if rows is not None:
                    raise
                warn(str(error), shareable=f"The {label} has infinite values.")
        if rows is not None and isinstance(column, pd.Series):
            # In all rows, since a stray word may be anywhere.
            later = history._gather(name)[1] if history and name in updated else None
            if later is not None and pd.api.types.infer_dtype(column) == "string":
                check_not_numbers(f"history's column {name!r}", later)
            check_not_numbers(label, column)
            n_features += len(read_covariate(label, column.iloc[rows]).parts()) - 1
    return n_features


def _leaked_field(values: Array | pd.Series, cohort: Cohort) -> str | None:
    column = numbers_if_any(values)
    if column is None or (column == column[0]).all():
        return None

    def equals(values: Array, field: Array) -> bool:
        # The tolerance covers float32; a wide spread keeps it from matching by luck.
        tolerance = min(1e-6 * np.abs(field).max(), 1e-4 * np.ptp(field))
        return bool((np.abs(values - field) <= tolerance).all())

    if equals(column, cohort.treated.astype(float)):
        return "treated flag"
    known, early = ~cohort.dropped, cohort.end < cohort.horizon
    if equals(column[known], cohort.outcome[known]) and np.ptp(column[known]) > 0:
        return "outcome"
    if len(np.unique(cohort.end[early])) > 2 and equals(
        column[early], cohort.end[early]
    ):
        return "end of follow-up"
    # The raw time column is often blank, or past the horizon, for the untreated.
    starts = cohort.time[cohort.treated]
    same_starts = equals(column[cohort.treated], starts)
    blank_or_late = ~(column < cohort.end)[~cohort.treated]
    if same_starts and (blank_or_late.all() or len(np.unique(starts)) > 2):
        return "treatment time"
    return None
