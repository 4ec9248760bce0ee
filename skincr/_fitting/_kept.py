"""Lay out a fit's blocks, and keep them between questions while there is room."""

import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

from .._cohort._cohort import Cohort
from .._columns._tables import row_blocks
from .._timeline._timeline import Timeline
from .._values._value_regression import ValueLearner
from ._cross_fitting import Fold
from ._held_out import HeldOut, Request, hold_out
from ._limits import MOST_BYTES_KEPT, ROWS_PER_TASK, bytes_to_keep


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
