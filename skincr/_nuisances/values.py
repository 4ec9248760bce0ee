"""The values: the expected outcome on any interval, linear in a few features of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._formulas.influence import (
    Influence,
    RatioTerms,
    ValuedTerms,
    choice_terms,
    follow_strategies,
    tilt,
)
from .._intervals.intervals import Intervals
from .._intervals.interventions import IntervenedHazards, Window
from .._model.cohort import Cohort
from .._model.outcomes import Outcome
from .._model.transitions import DROPOUT, START, TREATED, WAITING, state_of
from .._utils.parallel import single_threaded
from .._utils.typing import Array
from .designs import Coefficients, Designs, StateDesign
from .hazards import Block
from .landmarks import INTERCEPT, PREDICTION, Features
from .predictions import Moves


def blocks_of_level(state: int) -> dict[str, str]:
    """Name the level's blocks that count in a state, with the terms of each.

    The features count in "any state". Each is added to once treatment has started, and
    again in each later state.
    """
    blocks = {"any state": "features"}
    if state > WAITING:
        blocks |= {f"state {k}": "features" for k in (TREATED, state)}
        blocks[f"clock {state}"] = "clock"
    return blocks


@dataclass(frozen=True, eq=False)
class Level:
    """One outcome's value with no intervention, which is held within its `limits`."""

    outcome: Outcome
    features: Features
    coef: Coefficients
    limits: tuple[float, float]

    def at(self, design: StateDesign) -> Array:
        """Give the values of some terms, before the limits."""
        coef: Coefficients = {}
        for block, terms in blocks_of_level(design.state).items():
            coef[terms] = coef.get(terms, 0) + self.coef[block]
        return design.times(coef)

    def held(self, values: Array) -> Array:
        """Keep values within the limits, in place."""
        return np.clip(values, *self.limits, out=values)


class Valued(NamedTuple):
    """A state's intervals until an outcome is settled, with their usual values `V0`.

    `V1` is the value of a move under the strategies. They shift V0 by the blocks of the
    `design`. For a deadline those hold until its window opens, and the blocks of the
    `window` are added.
    """

    intervened: IntervenedHazards
    terms: RatioTerms
    V0: Array
    V1: Array
    design: StateDesign
    window: dict[str, Array]

    def terms_at(self, rows: Array) -> Array:
        """Write out the terms of the shift, block by block, for some intervals."""
        of_design = [own.terms(rows) for own in self.design.blocks.values()]
        return np.vstack([*of_design, *(own[:, rows] for own in self.window.values())])

    def shift(self, coef: Coefficients) -> Array:
        """Give the shift on each interval, (strategies, intervals)."""
        shift = self.design.times(coef)
        for name, terms in self.window.items():
            shift += coef[name].T @ terms
        return shift


class Shift(NamedTuple):
    """What strategies add to the values `within` a state, and to that of `entering` it.

    Each block has a column for each strategy.
    """

    within: Coefficients
    entering: Coefficients


class Valuation:
    """One outcome on one block: what all strategies share. `Y` is each subject's.

    Only the first `n_changeable` states have a way out before the outcome is settled.
    """

    def __init__(self, designs: Designs, level: Level) -> None:
        self._designs, self._level = designs, level
        self._block = block = designs.predicted.block
        self._unchanged: dict[int, ValuedTerms] = {}
        self.Y = observe(level.outcome, block)
        self.n_changeable = count_changeable(level.outcome, block.cohort)

    def unchanged_after(self, state: int) -> list[ValuedTerms]:
        """Give the later states with no intervention."""
        later = range(state + 1, len(self._block.states))
        for k in (k for k in later if k not in self._unchanged):
            level, spent = self._level, self._block.states[k]
            kept = until_settled(level.outcome, self._block, k, spent.unchanged())
            V = np.zeros(len(kept.intervals))
            # Without dropout, the values cancel.
            if DROPOUT in self._block.timeline.supports and len(V):
                design = self._designs.within(k, kept.parent, level.outcome.until)
                V = level.held(level.at(design))
            self._unchanged[k] = ValuedTerms(spent.terms(kept), V, V)
        return [self._unchanged[k] for k in later]

    def value(
        self,
        state: int,
        intervened: IntervenedHazards,
        of_next: Shift | None = None,
    ) -> Valued:
        """Put values on a state's intervals, given any shift of the next state."""
        level, spent = self._level, self._block.states[state]
        intervened = until_settled(level.outcome, self._block, state, intervened)
        design = self._designs.within(state, intervened.parent, level.outcome.until)
        V0, window = level.at(design), {}
        is_atom = intervened.intervals.are_atoms_of(spent.transition)
        rows = np.flatnonzero(is_atom | (intervened.window is not None))
        of_moves = self._value_of_move(state, intervened, rows, of_next)
        V1 = np.zeros((*of_moves.shape[:-1], len(V0)))
        V1[..., rows] = of_moves
        if intervened.window is not None:
            # In the window, a subject is worth nearly what they would be once moved.
            window = _window_terms(intervened.window, design, V1.ravel() - V0)
            design = design.where(~intervened.window.is_open)
        return Valued(intervened, spent.terms(intervened), V0, V1, design, window)

    def shifted(self, valued: Valued, shift: Coefficients) -> ValuedTerms:
        """Give a state's terms with the values under a batch of strategies."""
        V0 = valued.shift(shift)
        V0 += valued.V0
        return ValuedTerms(valued.terms, self._level.held(V0), valued.V1)

    def choice_after(
        self, valued: Valued, of_next: Shift | None = None
    ) -> list[ValuedTerms]:
        """Give the choice that follows the starts of a state, if it is changed."""
        choosing, outcome = valued.intervened.choosing, self._level.outcome
        if choosing is None or (outcome.settled_by == START and outcome.label is None):
            return []
        block, subject = self._block, valued.terms.subject[valued.terms.moves]
        rows = np.searchsorted(block.starts.subject, subject)
        tilted = block.tilt(choosing)[:, rows]
        starts = self._designs.predicted.starts.take(rows)
        value = self._mean_over(WAITING, starts, starts.chances * tilted, of_next)
        own = tilted.sum(axis=0, where=block.chosen[:, rows])
        return [choice_terms(subject, own, value)]

    @single_threaded
    def influence(
        self, changed: list[IntervenedHazards], shifts: list[Shift], cap: float
    ) -> Influence:
        """Give phi for a batch of strategies, from its shifts in each state."""
        shifts = shifts[: min(len(changed), self.n_changeable)]
        states = []
        for k, own in enumerate(shifts):
            valued = self.value(k, changed[k], *shifts[k + 1 : k + 2])
            states.append(self.shifted(valued, own.within))
            states += self.choice_after(valued, *shifts[k + 1 : k + 2])
        later = self.unchanged_after(len(shifts) - 1)
        result = follow_strategies(states, later, self.Y, cap)
        waiting = changed[WAITING]
        is_constant = waiting.theta.shape[1] == 1 and waiting.window is None
        if self._level.outcome.settled_by and is_constant:
            result.phi[waiting.theta[:, 0] == 0] = 0  # nobody can start
        label, choosing = self._level.outcome.label, waiting.choosing
        if label is not None and choosing is not None and choosing.odds[label] == 0:
            result.phi[:] = 0  # nobody can get that one
        return result

    def _value_of_move(
        self,
        state: int,
        intervened: IntervenedHazards,
        rows: Array,
        of_next: Shift | None,
    ) -> Array:
        """Give V1 in some intervals: that of the next state, as its clock starts."""
        outcome, cohort = self._level.outcome, self._block.cohort
        settles = self._block.states[state].transition == outcome.settled_by
        if settles and outcome.label is None:
            return _worth_at_end(outcome, cohort, intervened.intervals.take(rows))
        if len(rows) == 0:
            return np.empty(0)
        moves = self._designs.predicted.moves(state, intervened.parent[rows])
        shares = moves.chances
        if (choosing := intervened.choosing) is not None:
            shares = shares * tilt(shares, choosing.multipliers(cohort, moves.when))
        return self._mean_over(state, moves, shares, of_next)

    def _mean_over(
        self, state: int, moves: Moves, shares: Array, of_next: Shift | None
    ) -> Array:
        """Average the values of the ways to move on, which have some `shares`."""
        level, outcome = self._level, self._level.outcome
        if outcome.label is not None:
            return shares[outcome.label]
        mean = np.zeros(shares.shape[1])
        for way in np.flatnonzero(shares.any(axis=1)).tolist():
            design = self._designs.moved(state, moves, way, outcome.until)
            values = level.at(design)
            if of_next is not None:
                values = values + design.times(of_next.entering)
            mean = mean + shares[way] * level.held(values)
        return mean


def _window_terms(window: Window, design: StateDesign, gain: Array) -> dict[str, Array]:
    """Give the blocks of a deadline's shift, from what a move would `gain`."""
    is_open, is_certain, left = window
    return {
        "gain": np.array([is_open * gain]),
        "gain ahead": np.array([is_certain * gain, is_open * gain * left]),
        "time left": is_open * left * design.features.table[[INTERCEPT, PREDICTION]],
    }


def count_changeable(outcome: Outcome, cohort: Cohort) -> int:
    """Count the transitions of the course, up to any that settles an outcome."""
    if outcome.settled_by:
        return state_of(outcome.settled_by) + 1
    return len(cohort.course)


def observe(outcome: Outcome, block: Block) -> Array:
    """Give each subject's outcome; any number, if they dropped out before it."""
    cohort, Y = block.cohort, outcome.observed(block.cohort)
    for state in block.states if outcome.settled_by else ():
        in_time = state.intervals.end <= outcome.until + block.timeline.slack
        rows = np.flatnonzero(state.intervals.end_with(outcome.settled_by) & in_time)
        settling = state.intervals.take(rows)
        Y[settling.subject] = _worth_at_end(outcome, cohort, settling)
    return Y


def until_settled(
    outcome: Outcome, block: Block, state: int, intervened: IntervenedHazards
) -> IntervenedHazards:
    """Keep those of a state's intervals that come before an outcome is settled."""
    intervals, passed = intervened.intervals, block.states[:state]
    if any(earlier.transition == outcome.settled_by for earlier in passed):
        return intervened.keeping(none := np.arange(0), intervals.take(none))
    if outcome.until == np.inf:
        return intervened
    # An event comes before a dropout at the same time, but a transition may not.
    dropouts_then = outcome.settled_by is not None
    slack = block.timeline.slack
    rows, kept = intervals.until(outcome.until, slack, dropouts_then=dropouts_then)
    return intervened.keeping(rows, kept)


def _worth_at_end(outcome: Outcome, cohort: Cohort, intervals: Intervals) -> Array:
    if outcome.label is not None and cohort.choices is not None:
        return 1.0 * (cohort.choices.codes[intervals.subject] == outcome.label)
    if outcome.worth is None or len(intervals) == 0:
        return np.full(len(intervals), outcome.usual_worth)
    X = cohort.seen_by_theta(intervals.visit, intervals.end - intervals.since)
    return outcome.worth.at(intervals.end, X)
