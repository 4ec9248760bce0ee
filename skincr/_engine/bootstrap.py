"""The Bayesian bootstrap of the IPW estimate."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._adapters import hazard_uses_weights
from .._columns.tables import row_blocks
from .._inference import Estimates, from_replicates
from .._intervals.at_risk import Exposure, find_exposure
from .._intervals.intervals import cut_into_pieces
from .._intervals.interventions import iter_plans
from .._intervals.strategies import Strategies
from .._intervals.timeline import Timeline
from .._learners import KaplanMeierHazard, KnownHazard, ProportionalHazard, SplineHazard
from .._model.cohort import Cohort
from .._nuisances.blocks import Block
from .._nuisances.folds import Learners
from .._nuisances.hazards import Hazard
from .._nuisances.splits import Split
from .._utils.composites import uses_weights
from .._utils.parallel import Runner
from .._utils.settings import derive_seed
from .._utils.typing import Array
from .closed_form import ClosedForm
from .evaluation import check_finite, count_tasks
from .fit import Fit

_SMALL = KaplanMeierHazard | KnownHazard | ProportionalHazard | SplineHazard


def plan_batches(learners: Learners, n_bootstrap: int) -> list[range]:
    """Group replicates into tasks, each of which evaluates theta once for them all."""
    are_small = all(
        isinstance(c.model, _SMALL) for c in (learners.hazard, learners.dropout) if c
    )
    size = 25 if are_small else 2  # a task holds all of its models
    return [range(block.start, block.stop) for block in row_blocks(n_bootstrap, size)]


def draw_replicates(
    runner: Runner, learners: Learners, fit: Fit, n_bootstrap: int
) -> Array | None:
    """Give a row per replicate: the estimate for each strategy, then for none."""
    if n_bootstrap == 0:
        return None
    data = fit.cohort, fit.timeline, find_exposure(fit.cohort, fit.timeline)
    tasks = (
        (learners, *data, fit.strategies, fit.cap, batch, fit.seed)
        for batch in plan_batches(learners, n_bootstrap)
    )
    replicates = np.vstack(list(runner.map("Bootstrapping", _replicate, tasks)))
    check_finite(replicates, fit.strategies)
    return replicates


def with_replicates(fit: Fit, terms: Array, replicates: Array | None) -> Estimates:
    """Average the terms, and take their covariance from the replicates, if any."""
    point, cohort = fit.estimate(terms), fit.cohort
    if replicates is None:
        return point
    sizes = (
        None
        if cohort.clusters is None
        else np.bincount(cohort.clusters, cohort.weights)
    )
    return from_replicates(point, replicates, sizes)


def count_all_tasks(
    fit: Fit, learners: Learners, splits: list[Split], n_bootstrap: int
) -> int:
    """Count the tasks of `fit`, for its progress bar."""
    evaluating = count_tasks(
        [test for _, test in splits], fit.timeline, fit.is_augmented
    )
    return 2 * len(splits) + evaluating + len(plan_batches(learners, n_bootstrap))


class _Refit(NamedTuple):
    """One replicate's hazards, and each subject's share of its mean."""

    starting: Hazard
    dropping: Hazard | None
    shares: Array


@np.errstate(over="ignore", invalid="ignore")  # checked later
def _replicate(
    learners: Learners,
    cohort: Cohort,
    timeline: Timeline,
    exposure: Exposure,
    theta: Strategies,
    cap: float,
    batch: range,
    seed: int,
) -> Array:
    refits = [_refit(learners, cohort, timeline, exposure, seed, k) for k in batch]
    means = np.zeros((len(batch), len(theta) + 1))
    for rows, part in timeline.divide(cohort):
        terms = [refit.shares[rows] * np.nan_to_num(part.outcome) for refit in refits]
        for k, positions, weights in _weights(part, timeline, theta, refits):
            means[k, positions] += (np.minimum(weights, cap) * terms[k]).sum(axis=1)
    return means


def _weights(
    cohort: Cohort, timeline: Timeline, theta: Strategies, refits: list[_Refit]
) -> Iterator[tuple[int, Array, Array]]:
    """Yield a replicate's number, some positions on the curve, and their weights."""
    if timeline.is_plain:
        forms = [ClosedForm(cohort, timeline, refit.starting, None) for refit in refits]
        for positions, batch in forms[0].batches(theta):
            for k, form in enumerate(forms):
                yield k, positions, form.weights(batch)
        if not theta.deadlines:
            return
    pieces = cut_into_pieces(cohort, timeline)
    waiting = pieces.take(np.flatnonzero(~pieces.treated))
    plans = iter_plans(theta, cohort, timeline.starting, waiting)
    wanted = [plan for plan in plans if plan.window or not timeline.is_plain]
    for k, (starting, dropping, _) in enumerate(refits):
        block = Block.of(cohort, timeline, starting, dropping, pieces)
        for plan in wanted:
            yield k, plan.positions, block.weights(plan)


def _refit(
    learners: Learners,
    cohort: Cohort,
    timeline: Timeline,
    exposure: Exposure,
    seed: int,
    number: int,
) -> _Refit:
    seed = derive_seed(seed, "replicate", number)
    rng, units, rows = np.random.default_rng(seed), cohort.units, np.arange(len(cohort))
    n_units = units.max() + 1
    hazards = [c.model for c in (learners.hazard, learners.dropout) if c is not None]
    if all(map(hazard_uses_weights, hazards)) and (
        learners.visit is None or uses_weights(learners.visit.model)
    ):
        weighted = rng.exponential(size=n_units)[units] * cohort.weights_or_ones
        cohort = replace(cohort, weights=weighted / weighted.mean())
    else:
        weighted = np.zeros(len(cohort))
        while not weighted[cohort.treated].any():
            drawn = rng.integers(n_units, size=n_units)
            counts = np.bincount(drawn, minlength=n_units)[units]
            weighted = counts * cohort.weights_or_ones
        # As clusters, copies of a subject stay together in a learner's inner splits.
        cohort, rows = replace(cohort, clusters=units), np.repeat(rows, counts)
    context = cohort, timeline, exposure, rows, seed, f"bootstrap sample {number + 1}"
    starting, dropping = (learners.fit_hazard(flag, *context) for flag in (False, True))
    assert starting is not None
    return _Refit(starting, dropping, weighted / weighted.sum())
