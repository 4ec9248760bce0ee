"""The outcome model's predictions on a block: in each state, and just after a move."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._adapters import FittedOutcome, OutcomeRows
from .._columns.covariates import CovariateBasis
from .._columns.tables import block_size, row_blocks
from .._formulas.runs import changes
from .._model import constants
from .._model.cohort import Cohort, Occasions
from .._model.past import Past
from .._model.transitions import WAITING
from .._pickles import recorded
from .._utils.typing import Array
from .hazards import Block


class Move(NamedTuple):
    """A move to the next state. A start with a choice has the code of its `label`."""

    label: int | None = None


@recorded("Predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """Outcome models, and the basis of covariates that corrects them.

    Subject i is predicted by `models[model_of[i]]`, and without that by the first. The
    models see a `past`, and the basis has its own.
    """

    models: list[FittedOutcome]
    model_of: Array | None
    past: Past
    basis: CovariateBasis
    past_of_basis: Past

    def predict(
        self, cohort: Cohort, when: Occasions, state: Array, move: Move | None = None
    ) -> Array:
        """Predict at some moments and states, or just after a `move` out of them."""
        is_new = _is_new(cohort, when)
        first, predicted = np.flatnonzero(is_new), np.empty(is_new.sum())
        for number, model in enumerate(self.models):
            own = np.arange(len(first))
            if self.model_of is not None:
                own = own[self.model_of[when.subject[first]] == number]
            for rows in row_blocks(len(own), block_size(cohort.width(self.past), 3)):
                some = first[own[rows]]
                seen = outcome_rows(
                    cohort, when.take(some), state[some], self.past, move
                )
                predicted[own[rows]] = model.predict(seen)
        return predicted[np.cumsum(is_new) - 1]


def _is_new(cohort: Cohort, when: Occasions) -> Array:
    """Mark the moments that need a prediction of their own."""
    step = when.time / cohort.horizon * constants.STEPS_OF_TIME + 1e-6
    return changes(when.visit, step.astype(int))


def outcome_rows(
    cohort: Cohort, when: Occasions, state: Array, past: Past, move: Move | None = None
) -> OutcomeRows:
    """Give what the outcome model sees at some moments."""
    X = cohort.covariates(when.visit, past, when.gap)
    if move is None:
        course = cohort.course_so_far(when.subject, state)
    else:
        course = cohort.course_so_far(when.subject, state + 1, when.time, move.label)
    return OutcomeRows.during(X, course, when.time, past)


class Moves(NamedTuple):
    """Moments at which subjects might move on, and what is `predicted` if they do.

    That and the `chances` have a row for each of the `ways` to do so.
    """

    when: Occasions
    ways: list[Move]
    predicted: Array
    chances: Array

    def take(self, rows: Array) -> "Moves":
        """Copy some moments."""
        own = (values[:, rows] for values in (self.predicted, self.chances))
        return Moves(self.when.take(rows), self.ways, *own)


@dataclass(frozen=True, eq=False)
class Predicted:
    """A block with its predictions, none of which depends on what is asked."""

    block: Block
    predictor: Predictor
    _known: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @cached_property
    def basis(self) -> Array:
        """The basis at every visit, (features, visits)."""
        X = self.block.cohort.packed(past=self.predictor.past_of_basis)
        return self.predictor.basis.transform(X)

    @cached_property
    def within(self) -> list[Array]:
        """The prediction in each interval of each state."""
        predict, cohort = self.predictor.predict, self.block.cohort
        every = (state.intervals for state in self.block.states)
        return [predict(cohort, own.beginnings, own.state) for own in every]

    @cached_property
    def starts(self) -> Moves:
        """The starts that happened, with every label that they might have had."""
        return self._moves(WAITING, self.block.starts, self.block.chances)

    def moves(self, state: int, rows: Array) -> Moves:
        """Predict for a move out of a state, as some of its intervals begin.

        Atoms are predicted apart from the others, which only deadlines need.
        """
        spent, ways = self.block.states[state], self._ways(state)
        if state not in self._known:
            blank = np.full((len(ways), len(spent.intervals)), np.nan)
            self._known[state] = blank, np.ones(blank.shape)
        known = Moves(spent.intervals.beginnings, ways, *self._known[state])
        is_atom = spent.intervals.are_atoms_of(spent.transition)
        for group in (is_atom, ~is_atom):
            if np.isnan(known.predicted[-1, rows[group[rows]]]).any():
                found = self._moves(state, known.when.take(np.flatnonzero(group)))
                known.chances[:, group] = found.chances
                known.predicted[:, group] = found.predicted
        return known.take(rows)

    def _ways(self, state: int) -> list[Move]:
        choices = self.block.cohort.choices
        if state != WAITING or choices is None:
            return [Move()]
        return list(map(Move, range(len(choices.labels))))

    def _moves(
        self, state: int, when: Occasions, chances: Array | None = None
    ) -> Moves:
        cohort, choice, ways = self.block.cohort, self.block.choice, self._ways(state)
        states = np.full(len(when.time), state)
        predicted = [self.predictor.predict(cohort, when, states, way) for way in ways]
        if chances is None and choice is not None and state == WAITING:
            is_new = _is_new(cohort, when)
            own = choice.read(cohort, when.take(np.flatnonzero(is_new)))
            chances = own[:, np.cumsum(is_new) - 1]
        chances = np.ones((1, len(states))) if chances is None else chances
        return Moves(when, ways, np.array(predicted), chances)
