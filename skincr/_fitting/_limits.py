"""The size of a fit, so that one that is too large is refused at the start."""

import numpy as np

from .._cohort._cohort import Cohort
from .._utils._settings import MAX_INFLUENCE_VALUES

ROWS_PER_TASK = 32_768  # fixed, so that rounding does not depend on n_jobs


def check_size(n_rows: int, n_interventions: int) -> None:
    """Refuse more influence values than any machine should hold."""
    if n_rows * n_interventions > MAX_INFLUENCE_VALUES:
        raise ValueError(
            f"{n_rows:,} rows × {n_interventions:,} interventions in theta is above "
            f"the limit of {MAX_INFLUENCE_VALUES:,}. Use fewer interventions."
        )


def bytes_to_evaluate(
    cohort: Cohort, n_interventions: int, n_questions: int, n_folds: int
) -> float:
    """Estimate the memory for influence values, weights and their covariance."""
    n, columns = len(cohort), n_interventions + 1
    in_a_task = 2.5 * min(n / n_folds, ROWS_PER_TASK) * (n_questions + 1)
    matrices = n * max(
        n_questions + 1, 2 if n_questions == 1 else 3 * max(n_questions, 1)
    )
    bookkeeping = 20 * n if cohort.is_plain else 50 * n + 15 * len(cohort.states.since)
    return 8 * (columns * (matrices + in_a_task + 3 * columns) + bookkeeping)


def bytes_to_fit(cohort: Cohort, n_features: int) -> float:
    """Estimate the memory for one fold of our learners, given their features."""
    n_rows = len(cohort.states.since) * (1 if cohort.is_plain else 1.5)
    n_events = max(min(cohort.treated.sum(), cohort.dropped.sum() or np.inf), 1)
    # Splines and products are built for a sample of the rows, if events are many.
    flexible = 12 * min(n_features, 30) * np.clip(15_000 / n_events, 0.4, 1)
    return 8 * n_rows * (2 * cohort.X.shape[1] + 3 * n_features + flexible + 20)
