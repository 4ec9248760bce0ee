"""Fit the two learners on each fold's training rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._adapters import FittedHazard, FittedOutcome, fit_hazard, fit_outcome
from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._utils._parallel import Runner
from .._utils._settings import derive_seed
from .._utils._typing import Array, Learner
from ._splits import Split


@dataclass(frozen=True, eq=False)
class Fold:
    """Fitted learners, and the rows to evaluate them on.

    Without an outcome model, the outcome is whether a subject was treated.
    """

    rows: Array
    hazard: FittedHazard
    outcome: FittedOutcome | None


def fit_folds(
    runner: Runner,
    outcome_model: Learner,
    hazard_model: Learner,
    cohort: Cohort,
    grid: TimeGrid,
    splits: list[Split],
    seed: int,
) -> list[Fold]:
    """Run one task per fold and learner, which shares out better than one per fold."""
    # The cohort and the grid are arguments of their own, so that joblib can hand
    # them to each worker once.
    tasks = (
        (fit, model, cohort, grid, train, derive_seed(seed, role, k), f"fold {k + 1}")
        for role, fit, model in [
            ("hazard", fit_hazard, hazard_model),
            ("outcome", fit_outcome, outcome_model),
        ]
        for k, (train, _) in enumerate(splits)
    )
    fitted = list(runner.map("Fitting", _fit_on_rows, tasks))
    hazards, outcomes = fitted[: len(splits)], fitted[len(splits) :]
    return [
        Fold(test, hazard, outcome)
        for (_, test), hazard, outcome in zip(splits, hazards, outcomes, strict=True)
    ]


def _fit_on_rows(
    fit: Callable[[Learner, Cohort, TimeGrid, int, str], Any],
    model: Learner,
    cohort: Cohort,
    grid: TimeGrid,
    rows: Array,
    seed: int,
    place: str,
) -> Any:
    return fit(model, cohort.take(rows), grid, seed, place)
