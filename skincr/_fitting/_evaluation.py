"""Evaluate each fold's learners on its held-out rows, and put the results together."""

import numpy as np

from .._cohort._cohort import Cohort
from .._columns._tables import row_blocks
from .._formulas._follow_up import NO_CAP
from .._theta._binned_theta import BinnedTheta
from .._timeline._timeline import Timeline
from .._utils._parallel import Runner
from .._utils._typing import Array
from .._values._value_regression import ValueLearner, Values
from ._cross_fitting import Fold
from ._held_out import Evaluation, HeldOut, Request
from ._kept import recall
from ._limits import ROWS_PER_TASK
from ._performance import Performance

_LARGEST_SHOWN = 1e100  # of a weight that is capped anyway; its square must be a float


def count_tasks(held_out: list[Array], timeline: Timeline, asks: bool) -> int:
    """Count the tasks that evaluating these folds will take."""
    chunks = sum(len(list(row_blocks(len(rows), ROWS_PER_TASK))) for rows in held_out)
    return chunks + len(held_out) * (asks and not timeline.is_plain)


def evaluate_folds(
    runner: Runner,
    folds: list[Fold],
    cohort: Cohort,
    timeline: Timeline,
    request: Request,
) -> Evaluation:
    """Evaluate each fold on its rows, and average over the repeats."""
    theta, work = request.theta, recall(folds, cohort, timeline, request)
    values: list[list[Values]] = [[] for _ in folds]
    if request.questions and not timeline.is_plain:
        asked = ((learner, theta, request.questions) for learner in work.learners)
        values = list(runner.map("Learning values", ValueLearner.learn, asked))

    total = Evaluation.zeros(len(cohort), request)
    if request.scoring:
        total.performance = Performance.zeros(cohort, timeline, request.screening)
    numbers = [
        k for k, f in enumerate(folds) for _ in row_blocks(len(f.rows), ROWS_PER_TASK)
    ]
    tasks = (
        (list(t), request, values[k]) for t, k in zip(work.tasks, numbers, strict=True)
    )
    share, states = len(cohort) / sum(len(fold.rows) for fold in folds), cohort.states
    for parts, k in zip(
        runner.map("Evaluating", _evaluate, tasks), numbers, strict=True
    ):
        for rows, part in parts:
            total.add(part, rows, share)
            if total.performance is not None:
                total.performance.add(
                    part.performance, k, rows, states.of_subjects(rows), share
                )
    if theta is not None:
        if request.cap < NO_CAP:
            np.fmin(total.weights, _LARGEST_SHOWN, out=total.weights)
            np.fmin(total.support, _LARGEST_SHOWN, out=total.support)
        for whole in (*total.phi, total.weights):
            check_finite(whole, theta)
    return total


def check_finite(values: Array, theta: BinnedTheta) -> None:
    """Refuse values, a column per intervention and one for none, that overflowed."""
    invalid = ~(np.maximum(values.max(axis=0), -values.min(axis=0)) < 1e140)
    if invalid[-1] and invalid.all():
        raise ValueError(
            "The estimate is not finite: dropout_model finds it almost impossible that "
            "some subjects stayed as long as they did. Regularise it more, choose an "
            "earlier horizon, or set a weight_cap."
        )
    if invalid[:-1].any():
        which = theta.interventions.axis.describe(invalid[:-1])
        raise ValueError(
            f"The estimate is not finite for {which}: hazard_model finds it almost "
            "impossible that some subjects waited as long as they did. Regularise it "
            "more, keep theta nearer to 1, or set a weight_cap."
        )


def _evaluate(
    blocks: list[HeldOut], request: Request, values: list[Values]
) -> list[tuple[Array, Evaluation]]:
    return [(block.fold.rows, block.evaluate(request, values)) for block in blocks]
