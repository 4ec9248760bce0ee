"""Fit the learners on each fold's training rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._adapters import (
    FittedHazard,
    FittedOutcome,
    OutcomeRows,
    fit_hazard,
    fit_outcome,
)
from .._cohort._cohort import Cohort
from .._learners import SplineHazard
from .._timeline._slots import Slots
from .._timeline._timeline import Timeline
from .._utils._parallel import Runner
from .._utils._settings import derive_seed
from .._utils._typing import Array, Learner
from .._values._value_sample import ValueSample, fit_on_landmarks
from ._splits import Split


@dataclass(frozen=True, eq=False)
class Learners:
    """The unfitted models; `dropout` is None if nobody drops out."""

    hazard: Learner
    dropout: Learner | None
    outcome: Learner | None

    @property
    def may_underfit(self) -> bool:
        """Whether either hazard model could do worse than the default."""
        return not (is_default(self.hazard) and is_default(self.dropout))


def is_default(model: Learner | None) -> bool:
    """Tell whether a hazard model is the flexible default, or is not needed."""
    is_spline = type(model) is SplineHazard
    return model is None or (is_spline and vars(model) == vars(SplineHazard()))


@dataclass(frozen=True, eq=False)
class Fold:
    """Fitted learners, and the rows to evaluate them on.

    Weighting alone has no `outcome`, and the paper's case needs no `sample`.
    """

    rows: Array
    hazard: FittedHazard
    dropout: FittedHazard | None
    outcome: FittedOutcome | None
    sample: ValueSample | None


def fit_folds(
    runner: Runner,
    learners: Learners,
    cohort: Cohort,
    slots: Slots,
    splits: list[Split],
    seed: int,
) -> list[Fold]:
    """Run two tasks a fold, which shares out better than one."""
    # The cohort and the slots are arguments of their own, so that joblib can hand
    # them to each worker once.
    tasks = (
        (fit, learners, cohort, slots, train, seed, k, _name(train, cohort, k))
        for fit in (_fit_starting, _fit_the_rest)
        for k, (train, _) in enumerate(splits)
    )
    fitted = list(runner.map("Fitting", _call, tasks))
    hazards, others = fitted[: len(splits)], fitted[len(splits) :]
    return [
        Fold(test, hazard, *rest)
        for (_, test), hazard, rest in zip(splits, hazards, others, strict=True)
    ]


def refit_hazards(
    runner: Runner,
    learners: Learners,
    folds: list[Fold],
    cohort: Cohort,
    slots: Slots,
    splits: list[Split],
    seed: int,
) -> list[Fold]:
    """Swap the folds' hazard models for others, and keep their outcome models."""
    refits = fit_folds(
        runner, replace(learners, outcome=None), cohort, slots, splits, seed
    )
    return [
        replace(fold, hazard=new.hazard, dropout=new.dropout)
        for fold, new in zip(folds, refits, strict=True)
    ]


def fit_starting(
    model: Learner, cohort: Cohort, slots: Slots, seed: int, place: str
) -> FittedHazard:
    """Fit the hazard of starting treatment; `place` names the fold, for errors."""
    process = Timeline(cohort, slots).starting
    X = cohort.X if slots.is_plain else cohort.covariates(process.state)
    spells = process.spells(X, cohort, with_entry=cohort.changes is not None)
    return fit_hazard(
        model, spells, slots.treatment.edges[1:], seed, "hazard_model", place
    )


def fit_dropping(
    model: Learner | None, cohort: Cohort, slots: Slots, seed: int, place: str
) -> FittedHazard | None:
    """Fit the hazard of dropping out, if there is any."""
    if model is None:
        return None
    timeline = Timeline(cohort, slots)
    spells = timeline.dropping.spells(timeline.dropout_table(), cohort, with_entry=True)
    return fit_hazard(
        model, spells, slots.dropout.edges[1:], seed, "dropout_model", place
    )


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _name(train: Array, cohort: Cohort, number: int) -> str:
    return "all rows" if len(train) == len(cohort) else f"fold {number + 1}"


def _fit_starting(
    learners: Learners,
    cohort: Cohort,
    slots: Slots,
    rows: Array,
    seed: int,
    k: int,
    place: str,
) -> FittedHazard:
    seed = derive_seed(seed, "hazard", k)
    return fit_starting(learners.hazard, cohort.take(rows), slots, seed, place)


def _fit_the_rest(
    learners: Learners,
    cohort: Cohort,
    slots: Slots,
    rows: Array,
    seed: int,
    k: int,
    place: str,
) -> tuple[FittedHazard | None, FittedOutcome | None, ValueSample | None]:
    training, model = cohort.take(rows), learners.outcome
    dropout = fit_dropping(
        learners.dropout, training, slots, derive_seed(seed, "dropout", k), place
    )
    seed = derive_seed(seed, "outcome", k)
    if model is None:
        return dropout, None, None
    if slots.is_plain:
        seen = OutcomeRows.at_horizon(training)
        return dropout, fit_outcome(model, seen, slots.treatment, seed, place), None
    return dropout, *fit_on_landmarks(model, cohort, rows, slots, dropout, seed, place)
