"""How hard each intervention leans on a few subjects, and the warnings that follow."""

import numpy as np
import pandas as pd

from .._cohort._cohort import Cohort
from .._cohort._grid import TimeGrid
from .._columns._tables import row_blocks
from .._inference import from_influence, sum_by_group
from .._theta._binned_theta import BinnedTheta
from .._utils._messages import warn
from .._utils._typing import Array


def diagnose(
    w: Array, cohort: Cohort, grid: TimeGrid, theta: BinnedTheta, *, see: bool = True
) -> pd.DataFrame:
    """Summarise the weights w, (n, G + 1), whose last column is for no intervention.

    With `see`, warnings point to this table.
    """
    table, axis = _tabulate(w, cohort), theta.interventions.axis
    unchanged = _unchanged(table)
    _warn_of_idle_functions(theta, unchanged)
    effective, _, mean = table[:-1].T
    if (few := _few_subjects(effective, cohort)).any():
        warn(
            f"Few subjects carry the weight for {axis.describe(few)}: the effective "
            f"sample size is as low as {effective[few].min():.0f} of {len(cohort):,}. "
            f"Keep theta nearer to 1{', and see diagnostics()' * see}."
        )
    if (far := _far_from_one(w[:, :-1], mean, cohort)).any():
        worst = mean[far][np.argmax(np.abs(mean[far] - 1))]
        warn(
            f"The mean weight is far from 1 ({worst:.3g}) for {axis.describe(far)}. "
            "Either a hazard model is wrong, or the data hold too few subjects like "
            "those that the intervention would produce. Try another hazard model, or "
            "keep theta nearer to 1."
        )
    if (coarse := _one_bin_takes_most(w, cohort, grid) & ~unchanged).any():
        warn(
            f"For {axis.describe(coarse)}, one bin of the time grid takes most "
            "treatments, which biases the estimate. Pass more bins as time_grid, or "
            "keep theta nearer to 1."
        )
    columns = ["effective_sample_size", "max_weight", "mean_weight"]
    return pd.DataFrame(table[:-1], axis.to_index(), columns)


def is_strained(w: Array, cohort: Cohort, grid: TimeGrid) -> Array:
    """Mark the interventions whose weights or grid would draw a warning."""
    effective, _, mean = _tabulate(w, cohort)[:-1].T
    heavy = _few_subjects(effective, cohort) | _far_from_one(w[:, :-1], mean, cohort)
    return heavy | _one_bin_takes_most(w, cohort, grid)


def _tabulate(w: Array, cohort: Cohort) -> Array:
    sampling = cohort.weights_or_ones
    total = np.einsum("i,ig->g", sampling, w)
    squares = np.einsum("i,ig,ig->g", sampling**2, w, w)
    largest = w.max(axis=0, where=sampling[:, None] > 0, initial=0)
    return np.column_stack(
        [total**2 / np.maximum(squares, 1e-300), largest, total / sampling.sum()]
    )


def _unchanged(table: Array) -> Array:
    return np.isclose(table[:-1], table[-1], rtol=1e-12, atol=0).all(axis=1)


def _warn_of_idle_functions(theta: BinnedTheta, unchanged: Array) -> None:
    interventions = theta.interventions
    idle = unchanged & theta.is_function
    # A Family may well pass through no intervention at one of its values.
    if idle.all() if interventions.is_family else idle.any():
        warn(
            f"The function for {interventions.axis.describe(idle)} is 1 for everyone, "
            "so it changes nothing. Check its units: it sees X as the estimator does, "
            "after any scaling in a pipeline."
        )


def _few_subjects(effective: Array, cohort: Cohort) -> Array:
    sampling = cohort.weights_or_ones
    available = sampling.sum() ** 2 / (sampling**2).sum()
    return effective < max(min(0.1 * available, 250), min(0.5 * available, 15))


def _far_from_one(w: Array, mean: Array, cohort: Cohort) -> Array:
    far = np.abs(mean - 1) > 0.05
    ones, suspects = np.ones(len(cohort)), np.flatnonzero(far)
    for block in row_blocks(len(suspects), 8):  # few at a time, as they are copied
        columns = suspects[block]
        estimates = from_influence(
            w[:, columns], ones, cohort.weights_or_ones, cohort.clusters
        )
        by_chance = estimates.pointwise_critical_value(0.9999) * estimates.std_errors()
        far[columns] = np.abs(mean[columns] - 1) > np.minimum(by_chance[:-1], 1)
    return far


def _one_bin_takes_most(w: Array, cohort: Cohort, grid: TimeGrid) -> Array:
    bins = grid.bin_of(cohort.time, cohort.treated)
    mass = sum_by_group(w, bins, grid.n_bins + 1, cohort.weights_or_ones)[:, :-1]
    at_risk = np.cumsum(mass[::-1], axis=0)[::-1]
    crowded = (2 * mass[:-1] > mass[:-1].sum(axis=0)) & (2 * mass > at_risk)[:-1]
    quartiles = grid.quantiles_within_bins(np.array([0.25, 0.75]))
    return crowded[quartiles[:, 0] < quartiles[:, 1]].any(axis=0)
