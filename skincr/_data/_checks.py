"""Refuse a cohort that cannot give an answer, before any learner is fitted."""

import numpy as np
import pandas as pd

from .._utils._typing import Array
from ._cohort import Cohort
from ._columns import read_numbers
from ._tables import TIME_COLUMN, TREATMENT_COLUMNS, column_names, iter_columns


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
    if (longest := cohort.end[counted].max()) < cohort.horizon:
        raise ValueError(
            f"Nobody is followed to the horizon ({cohort.horizon:g}): the longest "
            f"follow-up is {longest:g}. Choose an earlier horizon, and check that it "
            "has the unit of the times."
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
