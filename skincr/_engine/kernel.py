"""Evaluate one fold's learners on a block of subjects that they have not seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._formulas.influence import Influence, support
from .._intervals.interventions import Plan, iter_plans, plan_deadline
from .._intervals.strategies import Strategies
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._model.outcomes import Outcome
from .._nuisances.blocks import Block
from .._nuisances.folds import Fold
from .._nuisances.predictions import Predicted, ValueSample
from .._nuisances.value_learning import Values
from .._nuisances.values import Course, Designs
from .._utils.parallel import single_threaded
from .._utils.typing import Array
from .closed_form import ClosedForm
from .scores import Scores, score_bins, score_pieces

_CELLS_AT_ONCE = 1_000_000


class Request(NamedTuple):
    """What to compute: without `questions` no phi, and without `theta` no weights.

    `screening` adds to the scores what the check for underfitting needs.
    """

    theta: Strategies | None
    questions: list[Outcome]
    cap: float
    scoring: bool = False
    screening: bool = False


@dataclass(eq=False)
class Evaluation:
    """phi for each question, (Q, n, G + 1), and the weights before the cap, (n, G + 1).

    The last column is for no intervention. `capped` marks where the first question met
    the cap. `support` has, for the positions of the `deadlines`, a subject's share in
    those who are pushed and their weight as a stand-in. `hazards` has their whole
    hazard of starting, and of dropping out, by the horizon.
    """

    phi: Array
    weights: Array
    capped: Array
    stand_ins: Array
    hazards: Array
    deadlines: list[int]
    strategies: Any
    scores: Scores | None = None

    @classmethod
    def zeros(cls, n: int, request: Request) -> Self:
        """Start an evaluation for so many subjects."""
        theta = request.theta
        shape = n, len(theta or ()) + 1
        deadlines = list(theta.deadlines if theta else ())
        return cls(
            np.zeros((len(request.questions), *shape)),
            np.zeros(shape),
            np.zeros(shape, bool),
            np.zeros((n, len(deadlines), 2)),
            np.zeros((n, 2)),
            deadlines,
            theta,
        )

    def add(self, part: Self, rows: Array, share: float) -> None:
        """Count a share of the evaluation of some rows."""
        for whole, new in zip(self._averaged(), part._averaged(), strict=True):
            whole[rows] = new if share == 1 else whole[rows] + share * new
        self.capped[rows] |= part.capped

    def count_capped(self, cohort: Cohort) -> Array:
        """Count those who met the cap under each strategy, and have any weight."""
        return self.capped[:, :-1].sum(
            axis=0, where=cohort.weights_or_ones[:, None] > 0
        )

    def _averaged(self) -> list[Array]:
        return [*self.phi, self.weights, self.stand_ins, self.hazards]

    def _enter(self, number: int, positions: Array, found: Influence) -> None:
        self.phi[number][:, positions] = found.phi.T
        if number == 0:
            self.capped[:, positions] = found.capped.T

    def _weigh(self, block: Block, plan: Plan) -> None:
        self.weights[:, plan.positions] = block.weights(plan).T
        if plan.window is not None:
            found = support(block.waiting.steps(plan), len(block.cohort))
            self.stand_ins[:, self.deadlines.index(plan.positions[0])] = found.T


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A block of a fold's `rows`. It keeps what no question changes."""

    cohort: Cohort
    timeline: Timeline
    fold: Fold

    @cached_property
    def block(self) -> Block:
        """The subjects' pieces, with their hazards."""
        return Block.of(self.cohort, self.timeline, self.fold.hazard, self.fold.dropout)

    @cached_property
    def predicted(self) -> Predicted | None:
        """The block with the outcome model's predictions, if there is one."""
        sample = self.fold.sample
        return None if sample is None else Predicted(self.block, sample.predictor)

    @np.errstate(over="ignore", invalid="ignore")  # check_finite reports these
    def evaluate(self, request: Request, values: list[Values]) -> Evaluation:
        """Do what is asked; with follow-up, each question comes with its `values`."""
        result = Evaluation.zeros(len(self.cohort), request)
        if self.timeline.is_plain:
            self._in_closed_form(result, request)
        else:
            self._on_pieces(result, request, values)
        if not request.questions:
            result.capped = result.weights > request.cap
        return result

    def _on_pieces(
        self, result: Evaluation, request: Request, values: list[Values]
    ) -> None:
        block, theta = self.block, request.theta
        result.hazards[:] = np.transpose([block.to_start, block.to_stay])
        if request.scoring:
            result.scores = score_pieces(block, self.predicted, request.screening)
        if theta is None:
            return
        courses = []
        if values and self.predicted is not None:
            designs = Designs(self.predicted, values[0].level.features)
            with single_threaded:
                courses = [Course(designs, level) for level, _ in values]
        pieces = block.waiting.pieces
        for whole in iter_plans(theta, self.cohort, self.timeline.starting, pieces):
            for plan in whole.in_batches(_CELLS_AT_ONCE):
                result._weigh(block, plan)
                for k, course in enumerate(courses):
                    with single_threaded:
                        found = course.influence(plan, values[k].shifts, request.cap)
                    result._enter(k, plan.positions, found)

    def _in_closed_form(self, result: Evaluation, request: Request) -> None:
        cohort, fold, (theta, questions, cap, *_) = self.cohort, self.fold, request
        form = ClosedForm(cohort, self.timeline, fold.hazard, fold.outcome)
        result.hazards[:, 0] = form.delta.sum(axis=0)
        if request.scoring:
            mu = form.mu[:-1] if questions and request.screening else 0
            seen = form.delta, fold.outcome, mu, request.screening
            result.scores = score_bins(cohort, self.timeline, *seen)
        if theta is None:
            return
        for positions, batch in form.batches(theta):
            found = None
            for k, question in enumerate(questions):
                found = form.influence(question, batch, cap)
                result._enter(k, positions, found)
            weights = found.weight if found else form.weights(batch)
            result.weights[:, positions] = weights.T
        for position, deadline in theta.deadlines.items():
            context = cohort, self.timeline.starting, form.block.waiting.pieces
            plan = plan_deadline(position, deadline, *context)
            result._weigh(form.block, plan)
            for k, question in enumerate(questions):
                found = form.deadline_influence(question, theta, plan, cap)
                result._enter(k, plan.positions, found)


def hold_out(
    cohort: Cohort, timeline: Timeline, fold: Fold, rows: Array
) -> list[HeldOut]:
    """Cut some of a fold's rows into blocks."""
    if fold.sample is not None and fold.outcome is not None:
        # The sample's own models are for its subjects, and would be sent for nothing.
        predictor = replace(fold.sample.predictor, models=[fold.outcome], model_of=None)
        fold = replace(fold, sample=ValueSample(rows[:0], rows[:0], predictor))
    return [
        HeldOut(part, timeline, replace(fold, rows=rows[some]))
        for some, part in timeline.divide(cohort.take(rows))
    ]
