"""Estimate the memory of a fit, before any learner is fitted, and of its questions.

The bytes for each row and cell are measured ones: see `benchmarks/memory.py`.
"""

import numpy as np

from .._columns.packed import PackedTable
from .._intervals.at_risk import TableSize, estimate_sizes
from .._learners import ProportionalHazard, SplineHazard, SplineOutcome
from .._learners.constants import (
    MOST_CHOSEN,
    MOST_LEVELS_WITHOUT_BACKGROUND,
    MOST_WITHOUT_BACKGROUND,
)
from .._model import constants
from .._model.cohort import Cohort
from .._nuisances.folds import Nuisances
from .._nuisances.landmarks import count_to_draw
from .._nuisances.learners import Learners
from .._utils.typing import Learner
from .kernel import ROWS_PER_TASK, Kernel

_PER_ROW_AT_RISK = 34  # in the tables that all folds share
_PER_ROW_FITTED = 260  # whatever the covariates
_PER_INTERVAL_LEARNED = 340
_PER_INTERVAL_KEPT = 60
_SMALL = 1e8  # then a closer look is not worth its time
_PROBED_SUBJECTS = 500


def bytes_of(cohort: Cohort) -> float:
    """Give about what a copy of a cohort takes, once it has made tables."""
    visits = cohort.visits
    n_values = sum(len(own.visits) for own in visits.columns.values())
    n_values += sum(len(own.time) for own in cohort.earlier.values())
    per_subject = 80 + 8 * (cohort.X.shape[1] + len(visits.columns))
    return len(cohort) * per_subject + 17 * len(visits.since) + 18 * n_values


def bytes_to_evaluate(
    kernel: Kernel, size: int, n_outcomes: int, n_folds: int
) -> float:
    """Estimate the memory for the values, weights, phi and covariance of strategies."""
    cohort, columns = kernel.cohort, size + 1
    n, held_out = len(cohort), min(len(cohort) / n_folds, ROWS_PER_TASK)
    matrices: float = n * (2 if n_outcomes == 1 else 3 * max(n_outcomes, 1))
    matrices += 2.5 * held_out * (n_outcomes + 1) + 3 * columns
    learning = 0.0
    if kernel.learns_values and n_outcomes:
        training = np.arange(round(n * _share_in_training(n_folds)))
        n_drawn = count_to_draw(cohort, kernel.timeline, training)
        per_interval = _PER_INTERVAL_LEARNED * kernel.timeline.count_intervals(cohort)
        learning = n_drawn * (per_interval + 2 * bytes_of(cohort) / n)
    evaluating = 8 * (columns * matrices + kernel.numbers_per_subject * n)
    return max(learning, evaluating + 2 * bytes_of(cohort) * held_out / n)


def bytes_to_fit(
    kernel: Kernel, learners: Learners, n_features: int, n_folds: int
) -> float:
    """Estimate the memory for one fold of the learners, as far as it is ours.

    Our learners make `n_features` of the user's X, or none if others take their place.
    """
    cohort, timeline = kernel.cohort, kernel.timeline
    n_intervals = len(cohort) * timeline.count_intervals(cohort)
    if n_intervals * 50 * (20 + n_features + cohort.X.shape[1]) < _SMALL:
        return 0.0
    sizes, shared = [TableSize(len(cohort), cohort.treated.sum())], 0.0
    if kernel.learns_values:
        sizes = list(estimate_sizes(cohort, timeline).values())
        shared = _PER_ROW_AT_RISK * sum(own.n_rows / own.stride for own in sizes)
    probe = cohort.take(
        np.flatnonzero(cohort.one_in(len(cohort) // _PROBED_SUBJECTS + 1))
    )
    table = probe.packed(past=probe.default_past)
    if n_features:
        n_features += table.shape[1] - cohort.given_X.shape[1]

    # With follow-up, the outcome model learns from a small sample.
    fitted = learners.hazards if kernel.learns_values else learners.by_role
    models = [own.model for own in fitted.values()]

    def of_fold(size: TableSize) -> float:
        share = _share_in_training(n_folds) / size.stride
        per_row = max(_per_row(model, table, n_features, size) for model in models)
        searching = _to_search(n_features, share * size.n_events)
        return share * (bytes_of(cohort) + size.n_rows * per_row) + searching

    return shared + max(map(of_fold, sizes), default=0)


def bytes_to_keep(kernel: Kernel, folds: list[Nuisances]) -> float:
    """Estimate what a fit's intervals and predictions take between questions."""
    cohort, samples = kernel.cohort, [fold.sample for fold in folds if fold.sample]
    n_subjects = sum(len(fold.rows) for fold in folds)
    n_subjects += sum(len(sample.subjects) for sample in samples)
    n_basis = max((len(own.predictor.basis.positions) for own in samples), default=0)
    by_visit = bytes_of(cohort) + 8 * n_basis * len(cohort.visits.since)
    n_labels = len(cohort.choices.labels) if cohort.choices else 0
    per_interval = _PER_INTERVAL_KEPT + 16 * n_labels
    by_interval = per_interval * kernel.timeline.count_intervals(cohort)
    return n_subjects * (by_visit / len(cohort) + by_interval)


def _share_in_training(n_folds: int) -> float:
    return 1 - 1 / n_folds if n_folds > 1 else 1.0


def _per_row(
    model: Learner, table: PackedTable, n_features: int, size: TableSize
) -> float:
    """Give the bytes of a row in the table, encoded, and among the model's terms."""
    if isinstance(model, ProportionalHazard):  # which writes out every feature
        return _PER_ROW_FITTED + 16 * n_features
    if not isinstance(
        model, SplineHazard | SplineOutcome
    ):  # it gets a copy of a plain table
        return _PER_ROW_FITTED + 24 * table.shape[1]
    n_dense = sum(not isinstance(column, int) for column in table.columns)
    n_raised = 0 if table.flags is None else table.flags.nnz / table.n_rows
    has_background = n_features > MOST_WITHOUT_BACKGROUND
    has_background |= n_features - table.shape[1] > MOST_LEVELS_WITHOUT_BACKGROUND
    n_modelled = MOST_CHOSEN / 2 if has_background else n_features
    # Splines and products are chosen on a sample: some events, and five rows for each.
    n_chosen_on = 6 * np.clip(size.n_events / 4, min(size.n_events, 10_000), np.inf)
    flexible = 12 * min(n_dense, 30) * min(n_chosen_on / max(size.n_rows, 1), 1)
    return _PER_ROW_FITTED + 8 * (3 * n_dense + n_modelled + flexible) + 60 * n_raised


def _to_search(n_features: int, n_events: float) -> float:
    n_events = min(np.clip(n_events / 4, *constants.EVENTS_TO_SEARCH), n_events)
    n_rows = n_events * (1 + constants.OTHERS_PER_EVENT)
    return 24 * n_rows * min(n_features, constants.MOST_COMBINED)
