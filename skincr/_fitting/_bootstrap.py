"""The Bayesian bootstrap of the IPW estimate."""

from dataclasses import replace

import numpy as np

from .._adapters import FittedHazard, hazard_uses_weights
from .._cohort._cohort import Cohort
from .._columns._tables import row_blocks
from .._learners import KaplanMeierHazard, KnownHazard, ProportionalHazard, SplineHazard
from .._theta._binned_theta import BinnedTheta
from .._timeline._blocks import iter_blocks
from .._timeline._slots import Slots
from .._utils._parallel import Runner
from .._utils._settings import derive_seed
from .._utils._typing import Array
from ._cross_fitting import Learners, fit_dropping, fit_starting
from ._evaluation import check_finite

_SMALL = KaplanMeierHazard | KnownHazard | ProportionalHazard | SplineHazard | None


def plan_batches(learners: Learners, n_bootstrap: int) -> list[range]:
    """Group replicates into tasks, each of which evaluates theta once for them all."""
    are_small = all(isinstance(m, _SMALL) for m in (learners.hazard, learners.dropout))
    size = 25 if are_small else 2  # a task holds all of its models
    return [range(block.start, block.stop) for block in row_blocks(n_bootstrap, size)]


def draw_replicates(
    runner: Runner,
    learners: Learners,
    cohort: Cohort,
    slots: Slots,
    theta: BinnedTheta,
    batches: list[range],
    seed: int,
) -> Array:
    """Give a row per replicate: the estimate for each intervention, then for none."""
    tasks = ((learners, cohort, slots, theta, batch, seed) for batch in batches)
    replicates = np.vstack(list(runner.map("Bootstrapping", _replicate, tasks)))
    check_finite(replicates, theta)
    return replicates


def _replicate(
    learners: Learners,
    cohort: Cohort,
    slots: Slots,
    theta: BinnedTheta,
    batch: range,
    seed: int,
) -> Array:
    refits = [_refit(learners, cohort, slots, seed, number) for number in batch]
    means = np.zeros((len(batch), len(theta) + 1))
    for rows, block in iter_blocks(cohort, slots):
        outcome = np.nan_to_num(block.cohort.outcome)
        hazards = [block.hazards(start, drop) for start, drop, _ in refits]
        terms = [shares[rows] * outcome for *_, shares in refits]
        with np.errstate(over="ignore", invalid="ignore"):  # checked later
            for mean, hazard, term in zip(means, hazards, terms, strict=True):
                mean[-1] += (block.staying_weights(hazard) * term).sum()
            for positions, values in block.theta_batches(theta):
                for mean, hazard, term in zip(means, hazards, terms, strict=True):
                    mean[positions] += (block.weights(hazard, values) * term).sum(
                        axis=1
                    )
    return means


def _refit(
    learners: Learners, cohort: Cohort, slots: Slots, seed: int, number: int
) -> tuple[FittedHazard, FittedHazard | None, Array]:
    """Give one replicate's hazards, and each subject's share of its mean."""
    seed = derive_seed(seed, "replicate", number)
    rng, units = np.random.default_rng(seed), cohort.units
    n_units = units.max() + 1
    models = [m for m in (learners.hazard, learners.dropout) if m is not None]
    if all(map(hazard_uses_weights, models)):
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
    context = sample, slots, seed, f"bootstrap sample {number + 1}"
    return (
        fit_starting(learners.hazard, *context),
        fit_dropping(learners.dropout, *context),
        weighted / weighted.sum(),
    )
