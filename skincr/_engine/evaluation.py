"""Evaluate each fold's learners on its held-out rows, and put the results together."""

import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._columns.tables import row_blocks
from .._formulas.influence import NO_CAP
from .._intervals.strategies import Strategies
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._nuisances.folds import Fold
from .._nuisances.value_learning import ValueLearner, Values
from .._utils.parallel import Runner
from .._utils.typing import Array
from .kernel import Evaluation, HeldOut, Request, hold_out
from .limits import MOST_BYTES_KEPT, ROWS_PER_TASK, bytes_to_keep
from .scores import Scores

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
        total.scores = Scores.zeros(cohort, timeline, request.screening)
    numbers = [
        k for k, f in enumerate(folds) for _ in row_blocks(len(f.rows), ROWS_PER_TASK)
    ]
    tasks = (
        (list(t), request, values[k]) for t, k in zip(work.tasks, numbers, strict=True)
    )
    share, states = len(cohort) / sum(len(fold.rows) for fold in folds), cohort.visits
    for parts, k in zip(
        runner.map("Evaluating", _evaluate, tasks), numbers, strict=True
    ):
        for rows, part in parts:
            total.add(part, rows, share)
            if total.scores is not None:
                total.scores.add(part.scores, k, rows, states.of_subjects(rows), share)
    if theta is not None:
        if request.cap < NO_CAP:
            np.fmin(total.weights, _LARGEST_SHOWN, out=total.weights)
            np.fmin(total.stand_ins, _LARGEST_SHOWN, out=total.stand_ins)
        for whole in (*total.phi, total.weights):
            check_finite(whole, theta)
    return total


def check_finite(values: Array, theta: Strategies) -> None:
    """Refuse values, a column per intervention and one for none, that overflowed."""
    invalid = ~(np.maximum(values.max(axis=0), -values.min(axis=0)) < 1e140)
    if invalid[-1] and invalid.all():
        raise ValueError(
            "The estimate is not finite: dropout_model finds it almost impossible that "
            "some subjects stayed as long as they did. Regularise it more, choose an "
            "earlier horizon, or set a weight_cap."
        )
    if invalid[:-1].any():
        which = theta.axis.describe(invalid[:-1])
        raise ValueError(
            f"The estimate is not finite for {which}: hazard_model finds it almost "
            "impossible that some subjects waited as long as they did. Regularise it "
            "more, keep theta nearer to 1, or set a weight_cap."
        )


def _evaluate(
    blocks: list[HeldOut], request: Request, values: list[Values]
) -> list[tuple[Array, Evaluation]]:
    return [(block.fold.rows, block.evaluate(request, values)) for block in blocks]


class Work(NamedTuple):
    """Each fold's learner of values, and a list of blocks for each task."""

    learners: Iterable[ValueLearner]
    tasks: Iterable[list[HeldOut]]
    n_bytes: float


# Kept beside the fits and not in them, so never pickled. A fit's first fold is its key.
_kept: WeakKeyDictionary[Fold, Work] = WeakKeyDictionary()
_lock = threading.Lock()


def is_kept(folds: list[Fold]) -> bool:
    """Tell whether this process holds the pieces of a fit, for its next question."""
    return folds[0] in _kept


def recall(
    folds: list[Fold], cohort: Cohort, timeline: Timeline, request: Request
) -> Work:
    """Give the work kept for these folds, or else lay it out and try to keep it."""
    if (kept := _kept.get(folds[0])) is not None:
        return kept
    learners = (
        ValueLearner(
            cohort.take(f.sample.subjects), timeline, (f.hazard, f.dropout), f.sample
        )
        for f in folds
        if f.sample
    )
    n_rows = sum(
        len(f.rows) + (len(f.sample.subjects) if f.sample else 0) for f in folds
    )
    n_bytes = bytes_to_keep(cohort, timeline, n_rows)
    if timeline.is_plain or request.theta is None or n_bytes > MOST_BYTES_KEPT:
        return Work(learners, _lay_out(folds, cohort, timeline), n_bytes)
    work = Work(list(learners), list(_lay_out(folds, cohort, timeline)), n_bytes)
    with _lock:
        while sum(w.n_bytes for w in _kept.values()) + n_bytes > MOST_BYTES_KEPT:
            _kept.pop(next(iter(_kept), folds[0]), None)  # the oldest
        _kept[folds[0]] = work
    return work


def _lay_out(
    folds: list[Fold], cohort: Cohort, timeline: Timeline
) -> Iterator[list[HeldOut]]:
    for fold in folds:
        for rows in row_blocks(len(fold.rows), ROWS_PER_TASK):
            yield hold_out(cohort, timeline, fold, fold.rows[rows])
