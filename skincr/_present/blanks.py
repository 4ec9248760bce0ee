"""The blanks in the covariates, and which of them may hide confounding."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from .._columns.covariates import Covariate, Levels, read_covariates
from .._columns.packed import ColumnValues
from .._columns.series import read_labels
from .._formulas.runs import ratio
from .._model.cohort import Cohort
from .._utils.typing import Array

_BEYOND_CHANCE = 0.01  # a p-value
_QUARTILES = 0.25, 0.5, 0.75  # which also show an effect that is U-shaped


def are_blank(covariate: Covariate | None, label: str, values: ColumnValues) -> Array:
    """Mark the blank cells of a column."""
    if covariate is None:
        return np.asarray(pd.isna(values))
    return read_labels(pd.Series(values), label)[0] < 0


def blanks_that_matter(cohort: Cohort) -> dict[str, int]:
    """Count them in each column of X whose values go with treatment and the outcome.

    This looks at the data alone, so it holds for any learner. A column that only the
    history has is left out: until it is measured, whoever treats lacks it too.
    """
    counts, classes = {}, {}
    for name, covariate, column in read_covariates(cohort.given_X):
        if covariate is not None and (blank := are_blank(covariate, *column)).any():
            counts[name] = int(blank.sum())
            classes[name] = _classes(covariate, *column, blank)
    if not counts:
        return {}
    sides = list(_of_treatment(cohort)), list(_of_outcome(cohort))
    return {
        name: count
        for name, count in counts.items()
        if all(any(_differs(own, classes[name]) for own in side) for side in sides)
    }


def _classes(
    covariate: Covariate, label: str, values: ColumnValues, blank: Array
) -> Array:
    """Give each subject's level or quartile, and -1 for a blank."""
    if isinstance(covariate, Levels) or blank.all():
        return read_labels(pd.Series(values), label)[0]
    numbers = covariate.expand(label, values)[0]
    cuts = np.quantile(numbers[~blank], _QUARTILES)
    # Both sides, so that a value which most people share is a class of its own.
    ranks = np.searchsorted(cuts, numbers) + np.searchsorted(cuts, numbers, "right")
    return np.where(blank, -1, ranks)


def _of_treatment(cohort: Cohort) -> Iterator[Array]:
    """Yield residuals of each transition and of the choice; NaN if not at risk."""
    for transition in cohort.modelled:
        residuals = _log_rank(transition.duration, transition.happened)
        yield np.where(transition.is_reached, residuals, np.nan)
    if cohort.choices is not None:
        for flags in cohort.choices.flags(cohort.choices.codes):
            yield np.where(cohort.treated, flags, np.nan)


def _of_outcome(cohort: Cohort) -> Iterator[Array]:
    """Yield the outcome, and the same within treatments, whose effect may mask one."""
    outcome = cohort.outcome
    if cohort.has_events:
        outcome = _log_rank(cohort.end, outcome == 1)
    yield outcome
    groups = cohort.treated if cohort.choices is None else cohort.choices.codes
    yield outcome - pd.Series(outcome).groupby(groups).transform("mean").to_numpy()


def _log_rank(time: Array, happened: Array) -> Array:
    step = np.unique(time, return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(step)[::-1])[::-1]
    return happened - np.cumsum(np.bincount(step, happened) / at_risk)[step]


def _differs(values: Array, classes: Array) -> bool:
    """Tell whether the classes explain more of the variance than chance would."""
    known = (classes >= 0) & ~np.isnan(values)
    sizes = np.bincount(classes[known])
    if (freedom := np.count_nonzero(sizes) - 1) < 1:
        return False
    centred = values[known] - values[known].mean()
    between = ratio(np.bincount(classes[known], centred) ** 2, sizes).sum()
    return stats.chi2.sf(ratio(between, centred.var()), freedom) < _BEYOND_CHANCE
