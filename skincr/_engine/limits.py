"""The limits of a fit: on its weights, and on its size, to refuse it at the start."""

from typing import Any

import numpy as np

from .._formulas.influence import NO_CAP
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._utils.settings import MAX_INFLUENCE_VALUES, is_number
from .kernel import Kernel

ROWS_PER_TASK = 32_768  # fixed, so that rounding does not depend on n_jobs
MOST_BYTES_KEPT = 500e6  # between questions, for all the fits in a process
_BYTES_PER_INTERVAL = 80


def read_cap(weight_cap: Any, cohort: Cohort) -> float:
    """Check the `weight_cap` parameter, and give the largest weight."""
    if weight_cap is None:
        return NO_CAP
    if isinstance(weight_cap, str) and weight_cap == "auto":
        # The rate of Gruber, Phillips, Lee and van der Laan (2022).
        n = np.count_nonzero(cohort.weights_or_ones)
        return max(10.0, float(np.sqrt(n) * np.log(n) / 5))
    if not (is_number(weight_cap) and weight_cap >= 1):
        raise ValueError(
            "weight_cap must be 'auto', None, or the largest weight: a number of at "
            f"least 1, such as 50. Got {weight_cap!r}."
        )
    return min(float(weight_cap), NO_CAP)


def check_size(n_rows: int, n_interventions: int) -> None:
    """Refuse more influence values than any machine should hold."""
    if n_rows * n_interventions > MAX_INFLUENCE_VALUES:
        raise ValueError(
            f"{n_rows:,} rows × {n_interventions:,} interventions in theta is above "
            f"the limit of {MAX_INFLUENCE_VALUES:,}. Use fewer interventions."
        )


def bytes_to_evaluate(
    kernel: Kernel, cohort: Cohort, n_interventions: int, n_outcomes: int, n_folds: int
) -> float:
    """Estimate the memory for influence values, weights and their covariance."""
    n, columns = len(cohort), n_interventions + 1
    in_a_task = 2.5 * min(n / n_folds, ROWS_PER_TASK) * (n_outcomes + 1)
    matrices = n * max(n_outcomes + 1, 2 if n_outcomes == 1 else 3 * max(n_outcomes, 1))
    bookkeeping = kernel.numbers_per_subject * n + 15 * (len(cohort.visits.since) - n)
    return 8 * (columns * (matrices + in_a_task + 3 * columns) + bookkeeping)


def bytes_to_fit(kernel: Kernel, cohort: Cohort, n_features: int) -> float:
    """Estimate the memory for one fold of our learners, given their features."""
    n_rows = len(cohort.visits.since) * kernel.rows_per_visit
    n_events = max(min(cohort.treated.sum(), cohort.dropped.sum() or np.inf), 1)
    # Splines and products are built for a sample of the rows, if events are many.
    flexible = 12 * min(n_features, 30) * np.clip(15_000 / n_events, 0.4, 1)
    return 8 * n_rows * (2 * cohort.X.shape[1] + 3 * n_features + flexible + 20)


def bytes_to_keep(cohort: Cohort, timeline: Timeline, n_rows: int) -> float:
    """Estimate the memory for the intervals of so many subjects."""
    n_visits = len(cohort.visits.since) / len(cohort)
    by_subject = 8 * (cohort.X.shape[1] + 12) + 120 * n_visits
    return n_rows * (
        by_subject + _BYTES_PER_INTERVAL * timeline.count_intervals(cohort)
    )
