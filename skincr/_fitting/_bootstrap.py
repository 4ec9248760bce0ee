"""The IPW estimate and its Bayesian bootstrap."""

from dataclasses import replace

import numpy as np

from .._adapters import FittedHazard, fit_hazard, hazard_uses_weights
from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._data._tables import row_blocks
from .._formulas._influence import weights
from .._learners import KaplanMeierHazard, KnownHazard, ProportionalHazard, SplineHazard
from .._theta._binned_theta import BinnedTheta
from .._utils._parallel import Runner
from .._utils._settings import derive_seed
from .._utils._typing import Array, Learner
from ._evaluation import check_finite, learner_blocks


def plan_batches(model: Learner, n_bootstrap: int) -> list[range]:
    """Group replicates into tasks, each of which evaluates theta once for them all."""
    small = KaplanMeierHazard, KnownHazard, ProportionalHazard, SplineHazard
    size = 25 if isinstance(model, small) else 2  # a task holds all of its models
    return [range(block.start, block.stop) for block in row_blocks(n_bootstrap, size)]


def draw_replicates(
    runner: Runner,
    model: Learner,
    cohort: Cohort,
    grid: TimeGrid,
    theta: BinnedTheta,
    batches: list[range],
    seed: int,
) -> Array:
    """Give a row per replicate: the estimate for each intervention, then for none."""
    tasks = ((model, cohort, grid, theta, batch, seed) for batch in batches)
    replicates = np.vstack(list(runner.map("Bootstrapping", _replicate, tasks)))
    check_finite(replicates[:, :-1], theta)
    return replicates


def _replicate(
    model: Learner,
    cohort: Cohort,
    grid: TimeGrid,
    theta: BinnedTheta,
    batch: range,
    seed: int,
) -> Array:
    reweights = hazard_uses_weights(model)
    refits = [_refit(model, cohort, grid, reweights, seed, number) for number in batch]
    bins = grid.bin_of(cohort.time, cohort.treated)
    means = np.zeros((len(batch), len(theta) + 1))
    means[:, -1] = [(shares * cohort.outcome).sum() for _, shares in refits]
    for block, X in learner_blocks(cohort.X, grid.n_bins):
        deltas = [hazard.increments(X) for hazard, _ in refits]
        for positions, values in theta.batches(X):
            for mean, delta, (_, shares) in zip(means, deltas, refits, strict=True):
                with np.errstate(over="ignore", invalid="ignore"):  # checked later
                    w = weights(delta, values, bins[block])
                    terms = w * (shares[block] * cohort.outcome[block])
                mean[positions] += terms.sum(axis=1)
    return means


def _refit(
    model: Learner,
    cohort: Cohort,
    grid: TimeGrid,
    reweights: bool,
    seed: int,
    number: int,
) -> tuple[FittedHazard, Array]:
    """Give one replicate's hazard, and each subject's share of its mean."""
    seed = derive_seed(seed, "replicate", number)
    rng = np.random.default_rng(seed)
    units = np.arange(len(cohort)) if cohort.clusters is None else cohort.clusters
    n_units = units.max() + 1
    if reweights:
        weighted = rng.exponential(size=n_units)[units] * cohort.weights_or_ones
        sample = replace(cohort, weights=weighted / weighted.mean())
    else:
        weighted = np.zeros(len(cohort))
        while not weighted[cohort.treated].any():
            drawn = rng.integers(n_units, size=n_units)
            counts = np.bincount(drawn, minlength=n_units)[units]
            weighted = counts * cohort.weights_or_ones
        # As clusters, copies of a subject stay together in a learner's inner splits.
        rows = np.repeat(np.arange(len(cohort)), counts)
        sample = replace(cohort, clusters=units).take(rows)
    place = f"bootstrap sample {number + 1}"
    return fit_hazard(model, sample, grid, seed, place), weighted / weighted.sum()
