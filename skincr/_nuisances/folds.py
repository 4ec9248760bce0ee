"""Fit the learners on each fold's training rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._adapters import FittedOutcome, OutcomeRows, fit_outcome
from .._intervals.at_risk import Exposure, find_exposure
from .._intervals.timeline import Timeline
from .._learners import SplineHazard
from .._model.cohort import Cohort
from .._pickles import recorded
from .._utils.parallel import Runner
from .._utils.settings import derive_seed
from .._utils.typing import Array
from .hazards import Choice, Hazard, fit_process
from .predictions import ValueSample, fit_on_landmarks
from .splits import Split


@dataclass(frozen=True, eq=False)
class Learners:
    """The unfitted models; None where the cohort or the method needs none."""

    hazard: Choice
    dropout: Choice | None
    visit: Choice | None
    outcome: Choice | None

    @property
    def may_underfit(self) -> bool:
        """Whether either hazard model could do worse than the default."""
        return not (is_default(self.hazard) and is_default(self.dropout))

    def fit_hazard(
        self,
        is_dropout: bool,
        cohort: Cohort,
        timeline: Timeline,
        exposure: Exposure,
        rows: Array,
        seed: int,
        place: str,
    ) -> Hazard | None:
        """Fit one process to some `rows` of a cohort, if it has a model."""
        if (model := self.dropout if is_dropout else self.hazard) is None:
            return None
        rows = exposure.thinned(is_dropout, rows, cohort.rank)
        training = cohort.take(rows), timeline, exposure.take(is_dropout, rows)
        return fit_process(
            model, self.visit, *training, seed, place, is_dropout=is_dropout
        )


def is_default(choice: Choice | None) -> bool:
    """Tell whether a hazard model is the flexible default, or is not needed."""
    if choice is None:
        return True
    return type(choice.model) is SplineHazard and vars(choice.model) == vars(
        SplineHazard()
    )


@recorded("Fold")
@dataclass(frozen=True, eq=False)
class Fold:
    """Fitted learners, and the rows to evaluate them on.

    Weighting alone has no `outcome`, and the paper's case needs no `sample`.
    """

    rows: Array
    hazard: Hazard
    dropout: Hazard | None
    outcome: FittedOutcome | None
    sample: ValueSample | None


def fit_folds(
    runner: Runner,
    learners: Learners,
    cohort: Cohort,
    timeline: Timeline,
    splits: list[Split],
    seed: int,
) -> list[Fold]:
    """Run two tasks a fold, which shares out better than one."""
    # The large arguments stand alone, so that joblib can hand them to each worker once.
    exposure = find_exposure(cohort, timeline)
    tasks = (
        (fit, learners, cohort, timeline, exposure, train, seed, k)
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
    timeline: Timeline,
    splits: list[Split],
    seed: int,
) -> list[Fold]:
    """Swap the folds' hazard models for others, and keep their outcome models."""
    refits = fit_folds(
        runner, replace(learners, outcome=None), cohort, timeline, splits, seed
    )
    return [
        replace(fold, hazard=new.hazard, dropout=new.dropout)
        for fold, new in zip(folds, refits, strict=True)
    ]


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _name(train: Array, cohort: Cohort, number: int) -> str:
    return "all rows" if len(train) == len(cohort) else f"fold {number + 1}"


def _fit_starting(
    learners: Learners,
    cohort: Cohort,
    timeline: Timeline,
    exposure: Exposure,
    rows: Array,
    seed: int,
    k: int,
) -> Hazard | None:
    seed, place = derive_seed(seed, "hazard", k), _name(rows, cohort, k)
    return learners.fit_hazard(False, cohort, timeline, exposure, rows, seed, place)


def _fit_the_rest(
    learners: Learners,
    cohort: Cohort,
    timeline: Timeline,
    exposure: Exposure,
    rows: Array,
    seed: int,
    k: int,
) -> tuple[Hazard | None, FittedOutcome | None, ValueSample | None]:
    place, choice = _name(rows, cohort, k), learners.outcome
    training = cohort, timeline, exposure, rows
    dropout = learners.fit_hazard(
        True, *training, derive_seed(seed, "dropout", k), place
    )
    seed = derive_seed(seed, "outcome", k)
    if choice is None:
        return dropout, None, None
    if timeline.is_plain:
        seen, grid = OutcomeRows.at_horizon(cohort.take(rows)), timeline.starting.grid
        return dropout, fit_outcome(choice.model, seen, grid, seed, place), None
    return dropout, *fit_on_landmarks(
        choice, cohort, rows, timeline, dropout, seed, place
    )
