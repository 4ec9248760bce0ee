"""How hard each intervention leans on a few subjects, and the warnings that follow."""

import numpy as np
import pandas as pd

from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._inference import from_influence, sum_by_group
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import Axis
from .._utils._messages import warn
from .._utils._typing import Array


def diagnose(
    w: Array, cohort: Cohort, grid: TimeGrid, theta: BinnedTheta
) -> pd.DataFrame:
    """Summarise the weights w, (n, G + 1), whose last column is for no intervention."""
    w, staying = w[:, :-1], w[:, -1]
    axis, sampling = theta.interventions.axis, cohort.weights_or_ones
    total = np.einsum("i,ig->g", sampling, w)
    squares = np.einsum("i,ig,ig->g", sampling**2, w, w)
    counted = w if sampling.all() else w[sampling > 0]
    table = pd.DataFrame(
        {
            "effective_sample_size": total**2 / np.maximum(squares, 1e-300),
            "max_weight": counted.max(axis=0),
            "mean_weight": total / sampling.sum(),
        },
        index=axis.to_index(),
    )
    mean = table["mean_weight"].to_numpy()
    unchanged = (
        np.abs(table["max_weight"].to_numpy() / staying[sampling > 0].max() - 1) < 1e-12
    )
    unchanged &= np.abs(mean / np.average(staying, weights=sampling) - 1) < 1e-12
    _warn_of_idle_functions(theta, unchanged)
    _warn_of_few_subjects(axis, table["effective_sample_size"].to_numpy(), sampling)
    _warn_of_mean_weight(axis, w, mean, cohort)
    _warn_of_coarse_bins(axis, w, unchanged, cohort, grid)
    return table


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


def _warn_of_few_subjects(axis: Axis, effective: Array, sampling: Array) -> None:
    available = sampling.sum() ** 2 / (sampling**2).sum()
    few = effective < max(min(0.1 * available, 250), min(0.5 * available, 15))
    if few.any():
        warn(
            f"Few subjects carry the weight for {axis.describe(few)}: the effective "
            f"sample size is as low as {effective[few].min():.0f} of {len(sampling):,}."
            " Keep theta nearer to 1, and see diagnostics()."
        )


def _warn_of_mean_weight(axis: Axis, w: Array, mean: Array, cohort: Cohort) -> None:
    far = np.abs(mean - 1) > 0.05
    if not far.any():
        return
    ones = np.ones(len(cohort))
    estimates = from_influence(w[:, far], ones, cohort.weights_or_ones, cohort.clusters)
    beyond_chance = estimates.pointwise_critical_value(0.9999) * estimates.std_errors()
    far[far] = np.abs(mean[far] - 1) > np.minimum(beyond_chance[:-1], 1)
    if far.any():
        worst = mean[far][np.argmax(np.abs(mean[far] - 1))]
        warn(
            f"The mean weight is far from 1 ({worst:.3g}) for {axis.describe(far)}. "
            "Either a hazard model is wrong, or the data hold too few subjects like "
            "those that the intervention would produce. Try another hazard model, or "
            "keep theta nearer to 1."
        )


def _warn_of_coarse_bins(
    axis: Axis, w: Array, unchanged: Array, cohort: Cohort, grid: TimeGrid
) -> None:
    bins = grid.bin_of(cohort.time, cohort.treated)
    mass = sum_by_group(w, bins, grid.n_bins + 1, cohort.weights_or_ones)
    at_risk = np.cumsum(mass[::-1], axis=0)[::-1]
    crowded = (2 * mass[:-1] > mass[:-1].sum(axis=0)) & (2 * mass > at_risk)[:-1]
    quartiles = grid.quantiles_within_bins(np.array([0.25, 0.75]))
    coarse = crowded[quartiles[:, 0] < quartiles[:, 1]].any(axis=0) & ~unchanged
    if coarse.any():
        warn(
            f"For {axis.describe(coarse)}, one bin of the time grid takes most "
            "treatments, which biases the estimate. Pass more bins as time_grid, or "
            "keep theta nearer to 1."
        )
