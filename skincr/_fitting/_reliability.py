"""Diagnostics, and the warnings that a result may not be trustworthy."""

import numpy as np
import pandas as pd

from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._inference import from_influence, sum_by_group
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import Axis
from .._utils._composites import describe
from .._utils._messages import warn
from .._utils._typing import Array, Learner
from ._evaluation import Evaluation


def warn_about_cohort(cohort: Cohort, grid: TimeGrid) -> None:
    """Warn of what is amiss in the data, whatever the learners and interventions."""
    times, counts = np.unique(grid.starts, return_counts=True)
    if times[0] == 0 and counts[0] >= max(10, 5 * counts[1:].max(initial=0)):
        warn(
            f"{counts[0]:,} subjects start treatment at time 0, far more than at any "
            "other time. Leave out people who were already on treatment; and if 0 "
            "stands for 'never', make it missing."
        )
    weights = cohort.weights_or_ones
    if cohort.treated[weights > 0].all():
        warn(
            "Everybody is treated, so slower treatment (theta < 1) extrapolates to "
            "waits that nobody had, and its intervals do not hold. Check that the "
            "untreated are in the data, or choose an earlier horizon."
        )
    if (n_treated := cohort.treated[weights > 0].sum()) < min(10, len(cohort) / 20):
        warn(
            f"Only {n_treated} of {len(cohort):,} subjects are treated by the horizon "
            f"({cohort.horizon:g}), too few for the intervals to hold. Check that the "
            "times and the horizon share a unit, or choose a later horizon."
        )
    if cohort.clusters is None:
        return
    shares = np.bincount(cohort.clusters, weights) / weights.sum()
    if (n_clusters := np.count_nonzero(shares)) < 10:
        warn(
            f"There are only {n_clusters} clusters, so standard errors are rough. "
            "Try finer clusters, if those are independent, or gather more."
        )
    elif shares.max() > 0.25:
        warn(
            f"One cluster dominates, with {shares.max():.0%} of the data, so intervals "
            "may be too narrow. Try finer clusters, or analyse that one separately."
        )


def warn_of_unused_weights(parameter: str, model: Learner) -> None:
    """Warn that a learner will be fitted to the sample, not to the population."""
    warn(
        f"{parameter} {describe(model)} does not use sample_weight. The average is "
        "weighted, but that learner describes the sample rather than the population. "
        "Use one that takes weights, such as the default."
    )


def warn_about_hazard(evaluation: Evaluation, cohort: Cohort) -> None:
    """Warn of a hazard model that overfits, or that predicts certain treatment."""
    if (gain := evaluation.held_out_brier.gain_from_shrinking()) > 0.03:
        warn(
            "hazard_model overfits: shrinking its predictions towards the average "
            f"would gain {100 * gain:.0f} points of Brier skill. That biases the "
            "estimates while standard errors look fine. Try larger leaves "
            "(min_samples_leaf), more penalty, or the default hazard model."
        )
    n_capped = np.count_nonzero(evaluation.capped)
    everybody_treated = cohort.treated.all()  # has a warning of its own
    if n_capped > max(3, 0.01 * len(cohort)) and not everybody_treated:
        warn(
            f"hazard_model gives {n_capped:,} subjects a chance of treatment of 0.99 "
            "or more within one bin; jumps above that were capped. Results for "
            "theta < 1 depend on the cap. Try the default hazard model, which is "
            "exact for tied times, larger leaves, or an earlier horizon."
        )


def diagnose(
    w: Array, cohort: Cohort, grid: TimeGrid, theta: BinnedTheta
) -> pd.DataFrame:
    """Summarise the weights w, (n, G), and warn of interventions that strain them."""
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
    unchanged = (np.abs(table["max_weight"] - 1).to_numpy() + np.abs(mean - 1)) < 1e-12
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
            "Either hazard_model is wrong, or the data hold too few subjects like "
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
