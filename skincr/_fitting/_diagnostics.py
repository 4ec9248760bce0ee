"""How hard each intervention leans on a few subjects, and the warnings that follow."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from .._cohort._cohort import Cohort
from .._columns._covariates import read_covariates
from .._columns._tables import row_blocks, sample_rows, take_rows
from .._inference import from_influence, sum_by_group
from .._theta._binned_theta import BinnedTheta
from .._timeline._timeline import Timeline
from .._utils._messages import warn
from .._utils._typing import Array
from ._held_out import Evaluation

_PROBE_ROWS = 5000
_DECIDES = 0.6  # a rank correlation


def diagnose(
    evaluation: Evaluation,
    cohort: Cohort,
    timeline: Timeline,
    theta: BinnedTheta,
    *,
    see: bool = True,
) -> pd.DataFrame:
    """Summarise the weights before the cap; with `see`, warnings point here."""
    w, axis = evaluation.weights, theta.interventions.axis
    table = _tabulate(w, cohort)
    unchanged = _unchanged(table)
    _warn_of_idle_functions(theta, unchanged)
    effective, _, mean = table[:-1].T
    few, far, coarse = _find_strain(w, table, cohort, timeline, evaluation.deadlines)
    slower = np.flatnonzero(theta.is_constant)[theta.constants < 1]
    # Long waits have no largest weight, so a sample tends to lack the ones that matter.
    few[slower] |= effective[slower] < min(0.4 * table[-1, 0], 400)
    is_deadline = ~(theta.is_constant | theta.is_function)

    def remedy(flagged: Array) -> str:
        advice = "keep theta nearer to 1", "choose a window in which more people start"
        return " and ".join(advice[int(k)] for k in np.unique(is_deadline[flagged]))

    if few.any():
        worst = np.flatnonzero(few)[effective[few].argmin()]
        warn(
            f"Few subjects carry the weight for {axis.describe(few)}: the effective "
            f"sample size is as low as {effective[worst]:.0f} of {len(cohort):,}. "
            f"{_blame(evaluation, cohort, worst)} {remedy(few).capitalize()}"
            f"{', and see diagnostics() and heaviest()' * see}.",
            shareable=f"Few subjects carry the weight for {axis.describe(few)}, so "
            "those estimates and their intervals are unreliable.",
        )
    if far.any():
        worst = np.flatnonzero(far)[np.abs(mean[far] - 1).argmax()]
        warn(
            f"The mean weight is far from 1 ({mean[worst]:.3g}) for "
            f"{axis.describe(far)}. Either a hazard model is wrong, or the data hold "
            "too few subjects like those that the intervention would produce. Try "
            f"another hazard model, or {remedy(far)}.",
            shareable=f"The mean weight is far from 1 for {axis.describe(far)}: a "
            "hazard model is wrong, or the data hold too few such subjects.",
        )
    if (coarse := coarse & ~unchanged).any():
        warn(
            f"For {axis.describe(coarse)}, one bin of the time grid takes most "
            "treatments, which biases the estimate. Pass more bins as time_grid, or "
            "keep theta nearer to 1.",
            shareable=True,
        )
    columns = ["effective_sample_size", "max_weight", "mean_weight"]
    return pd.DataFrame(table[:-1], axis.to_index(), columns)


def is_strained(
    w: Array, cohort: Cohort, timeline: Timeline, deadlines: list[int]
) -> Array:
    """Mark the interventions whose weights or grid would draw a warning."""
    few, far, coarse = _find_strain(
        w, _tabulate(w, cohort), cohort, timeline, deadlines
    )
    return few | far | coarse


def _find_strain(
    w: Array, table: Array, cohort: Cohort, timeline: Timeline, deadlines: list[int]
) -> Array:
    """Mark a small effective sample, a mean weight far from 1, and a coarse grid."""
    effective, _, mean = table[:-1].T.copy()
    # A deadline gives many the weight 0 by design, and has its own check of support.
    effective[deadlines] *= 2
    coarse = _one_bin_takes_most(w, cohort, timeline)
    coarse[deadlines] = False
    far = _far_from_one(w[:, :-1], mean, cohort)
    return np.array([_few_subjects(effective, cohort), far, coarse])


def deciding_covariate(cohort: Cohort, hazard: Array) -> str | None:
    """Name the baseline covariate that mostly decides a hazard, if one does."""
    rows = sample_rows(hazard, _PROBE_ROWS)
    ranks = rankdata(hazard[rows])
    if np.ptp(ranks) == 0:
        return None
    strongest, name = _DECIDES, None
    for label, covariate, column in read_covariates(take_rows(cohort.X, rows)):
        for feature in covariate.expand(*column) if covariate else ():
            if np.ptp(order := rankdata(feature)):
                # A rare level can decide everything for those who have it.
                best = np.corrcoef(np.sort(order), np.sort(ranks))[0, 1]
                if (
                    strength := abs(np.corrcoef(order, ranks)[0, 1]) / best
                ) > strongest:
                    strongest, name = strength, str(label)
    return name


def _blame(evaluation: Evaluation, cohort: Cohort, position: int) -> str:
    """Name the heaviest subject, and any covariate that makes their record unlikely."""
    w = evaluation.weights
    row = int((w[:, position] * cohort.weights_or_ones).argmax())
    by_dropout = int(w[row, -1] ** 2 > w[row, position])
    cause = deciding_covariate(cohort, evaluation.hazards[:, by_dropout])
    what = ("starts when", "drops out")[by_dropout]
    because = f"; {cause!r} largely decides who {what}" if cause else ""
    return f"The heaviest is {cohort.name(row)}, at {w[row, position]:.3g}{because}."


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
            "after any scaling in a pipeline.",
            shareable=True,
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


def _one_bin_takes_most(w: Array, cohort: Cohort, timeline: Timeline) -> Array:
    if not timeline.is_plain:  # pieces have their exact lengths
        return np.zeros(w.shape[1] - 1, bool)
    grid = timeline.starting.grid
    bins = grid.bin_of(cohort.time, cohort.treated)
    mass = sum_by_group(w, bins, grid.n_bins + 1, cohort.weights_or_ones)[:, :-1]
    at_risk = np.cumsum(mass[::-1], axis=0)[::-1]
    crowded = (2 * mass[:-1] > mass[:-1].sum(axis=0)) & (2 * mass > at_risk)[:-1]
    quartiles = grid.quantiles_within_bins(np.array([0.25, 0.75]))
    return crowded[quartiles[:, 0] < quartiles[:, 1]].any(axis=0)
