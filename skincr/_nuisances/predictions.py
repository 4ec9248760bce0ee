"""The outcome model's predictions on a block: in each state, and just after a move."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._adapters import FittedOutcome, OutcomeRows
from .._columns.covariates import CovariateBasis
from .._columns.tables import block_size, row_blocks
from .._formulas.runs import changes
from .._intervals.intervals import Intervals
from .._model import constants
from .._model.cohort import Cohort
from .._model.past import Past
from .._pickles import recorded
from .._utils.typing import Array
from .hazards import Block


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
        self, cohort: Cohort, intervals: Intervals, *, moves_now: bool = False
    ) -> Array:
        """Predict as each interval begins, or as if the subject moved on just then."""
        step = (
            intervals.begin / cohort.horizon * constants.STEPS_OF_TIME + 1e-6
        ).astype(int)
        is_new = changes(intervals.visit, step)
        first, predicted = np.flatnonzero(is_new), np.empty(is_new.sum())
        for number, model in enumerate(self.models):
            own = np.arange(len(first))
            if self.model_of is not None:
                own = own[self.model_of[intervals.subject[first]] == number]
            for rows in row_blocks(len(own), block_size(cohort.X.shape[1], 3)):
                some = intervals.take(first[own[rows]])
                seen = outcome_rows(cohort, some, self.past, moves_now=moves_now)
                predicted[own[rows]] = model.predict(seen)
        return predicted[np.cumsum(is_new) - 1]


def outcome_rows(
    cohort: Cohort, intervals: Intervals, past: Past, *, moves_now: bool = False
) -> OutcomeRows:
    """Give what the outcome model sees as some intervals begin."""
    X = cohort.covariates(intervals.visit, past, intervals.gap)
    state, entered = intervals.state + moves_now, intervals.begin if moves_now else None
    course = cohort.course_so_far(intervals.subject, state, entered)
    return OutcomeRows.during(X, course, intervals.begin, past)


@dataclass(frozen=True, eq=False)
class Predicted:
    """A block with its predictions, none of which depends on what is asked."""

    block: Block
    predictor: Predictor

    @cached_property
    def basis(self) -> Array:
        """The basis at every visit, (features, visits)."""
        X = self.block.cohort.covariates(past=self.predictor.past_of_basis)
        return self.predictor.basis.transform(X)

    @cached_property
    def within(self) -> list[Array]:
        """The prediction in each interval of each state."""
        predict, cohort = self.predictor.predict, self.block.cohort
        return [predict(cohort, state.intervals) for state in self.block.states]

    def moved(self, state: int, rows: Array) -> Array:
        """Predict for a move out of a state, in some of its intervals.

        Atoms are predicted apart from the others, which only deadlines need.
        """
        spent, known = self.block.states[state], self._moved[state]
        is_atom = spent.intervals.are_atoms_of(spent.transition)
        for at_atoms in (True, False):
            group = is_atom == at_atoms
            if np.isnan(known[rows[group[rows]]]).any():
                own = spent.intervals.take(np.flatnonzero(group))
                cohort = self.block.cohort
                known[group] = self.predictor.predict(cohort, own, moves_now=True)
        return known[rows]

    @cached_property
    def _moved(self) -> list[Array]:
        return [np.full(len(own.intervals), np.nan) for own in self.block.states[:-1]]
