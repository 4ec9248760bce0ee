"""The Bayesian bootstrap of the IPW estimate."""

from dataclasses import replace

import numpy as np

from .._columns.tables import row_blocks
from .._inference import Estimates, from_replicates
from .._intervals.strategies import Strategies
from .._learners import KaplanMeierHazard, KnownHazard, ProportionalHazard, SplineHazard
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME
from .._nuisances.folds import Nuisances
from .._nuisances.hazard_fitting import Task, fit_propensity
from .._nuisances.learners import Learners
from .._utils.parallel import Runner
from .._utils.settings import derive_seed
from .._utils.typing import Array
from .fit import Fit, check_finite
from .kernel import Training

_SMALL = KaplanMeierHazard | KnownHazard | ProportionalHazard | SplineHazard


def group_replicates(learners: Learners, n_bootstrap: int) -> list[range]:
    """Group replicates into tasks, each of which evaluates theta once for them all."""
    are_small = all(isinstance(h.model, _SMALL) for h in learners.hazards.values())
    size = 25 if are_small else 2  # a task holds all of its models
    return [range(block.start, block.stop) for block in row_blocks(n_bootstrap, size)]


def draw_replicates(
    runner: Runner, learners: Learners, fit: Fit, groups: list[range]
) -> Array | None:
    """Give a row per replicate: the estimate for each strategy, then for none."""
    if not groups:
        return None
    # Random weights would pass for evidence, so a replicate does not search.
    fold = fit.folds[0]
    learners = learners.with_found(fold.hazards, fold.choice, searches=False)
    training = Training(fit.kernel, learners, fit.kernel.at_risk())
    tasks = ((training, fit.strategies, fit.cap, group, fit.seed) for group in groups)
    replicates = np.vstack(list(runner.map("Bootstrapping", _replicate, tasks)))
    check_finite(replicates, fit.strategies)
    return replicates


def with_replicates(
    point: Estimates, cohort: Cohort, replicates: Array | None
) -> Estimates:
    """Take the covariance of estimates from the replicates, if there are any."""
    if replicates is None:
        return point
    if cohort.clusters is None:
        return from_replicates(point, replicates, None)
    sizes = np.bincount(cohort.clusters, cohort.weights)
    return from_replicates(point, replicates, sizes)


@np.errstate(over="ignore", invalid="ignore")  # checked later
def _replicate(
    training: Training, strategies: Strategies, cap: float, numbers: range, seed: int
) -> Array:
    refits, shares = zip(*(_refit(training, seed, k) for k in numbers), strict=True)
    kernel, means = training.kernel, np.zeros((len(numbers), len(strategies) + 1))
    for rows, part in kernel.cohort.divide(kernel.block_size()):
        block, outcome = replace(kernel, cohort=part), OUTCOME.observed(part)
        for k, batch, weights in block.weigh(strategies, list(refits)):
            sums = (np.minimum(weights, cap) * (shares[k][rows] * outcome)).sum(axis=1)
            means[k, batch.positions] += sums[batch.rows]
    return means


def _refit(training: Training, seed: int, number: int) -> tuple[Nuisances, Array]:
    """Give one replicate's models, and each subject's share of its mean."""
    seed, cohort = derive_seed(seed, "replicate", number), training.kernel.cohort
    rng, units, rows = np.random.default_rng(seed), cohort.units, np.arange(len(cohort))
    n_units = units.max() + 1
    if all(own.uses_weights for own in training.learners.by_role.values()):
        weighted = rng.exponential(size=n_units)[units] * cohort.weights_or_ones
        cohort = replace(cohort, weights=weighted / weighted.mean())
    else:
        weighted = np.zeros(len(cohort))
        while not weighted[cohort.treated].any():
            drawn = rng.integers(n_units, size=n_units)
            counts = np.bincount(drawn, minlength=n_units)[units]
            weighted = counts * cohort.weights_or_ones
        # As clusters, copies of a subject stay together in a learner's inner splits.
        cohort = replace(cohort, clusters=cohort.kept_together, splits_clusters=False)
        rows = np.repeat(rows, counts)
    kernel, names = replace(training.kernel, cohort=cohort), training.learners.hazards
    task = Task(rows, seed, f"bootstrap sample {number + 1}")
    hazards = {name: kernel.fit_hazard(training, name, task) for name in names}
    unfitted = training.learners.choice
    choice = unfitted and fit_propensity(unfitted, cohort, task)
    return Nuisances(rows[:0], hazards, choice=choice), weighted / weighted.sum()
