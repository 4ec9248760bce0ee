"""The values: the expected outcome on any interval, linear in a few features of it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .._columns.clock import TIED
from .._formulas.influence import (
    Influence,
    RatioTerms,
    ValuedTerms,
    follow_strategies,
)
from .._intervals.intervals import Intervals
from .._intervals.interventions import IntervenedHazards, Window
from .._model.cohort import Cohort
from .._model.grid import TimeGrid
from .._model.outcomes import Outcome
from .._model.transitions import DROPOUT, TREATED, WAITING, state_of
from .._utils.parallel import single_threaded
from .._utils.typing import Array
from .hazards import Block
from .landmarks import INTERCEPT, PREDICTION, Features, Predicted

Coefficients: TypeAlias = dict[str, Array]  # by the name of their block of terms


class Design(NamedTuple):
    """Terms: a `table` of features, alone and times two curves in time."""

    table: Array
    line: Array
    parabola: Array

    def terms(self, rows: Array | slice = slice(None)) -> Array:
        """Write out the terms of some rows, (terms, rows)."""
        table = self.table[:, rows]
        return np.vstack([table, table * self.line[rows], table * self.parabola[rows]])

    def times(self, coef: Array) -> Array:
        """Give `coef @ terms()`, by the way that handles the fewest numbers."""
        size = len(self.table)
        if coef.size > 3 * size * size:
            return coef @ self.terms()
        parts = (coef.reshape(-1, size) @ self.table).reshape(*coef.shape[:-1], 3, -1)
        parts[..., 1, :] *= self.line
        parts[..., 2, :] *= self.parabola
        return parts.sum(axis=-2)


class StateDesign(NamedTuple):
    """The terms of a value in one state: the features, and after the start a `clock`.

    That has the time at which the state was entered and, if people leave it, how far
    its own clock has run.
    """

    state: int
    features: Design
    clock: Design | None

    @property
    def blocks(self) -> dict[str, Design]:
        """Those that it has, by name."""
        return {"features": self.features} | (
            {"clock": self.clock} if self.clock else {}
        )

    def where(self, is_used: Array) -> "StateDesign":
        """Set the terms of the other rows to 0."""
        kept = {k: d._replace(table=d.table * is_used) for k, d in self.blocks.items()}
        return StateDesign(self.state, kept["features"], kept.get("clock"))

    def times(self, coef: Coefficients) -> Array:
        """Add up its blocks, for coefficients that have a column for each strategy."""
        first, *others = (own.times(coef[k].T) for k, own in self.blocks.items())
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class Designs:
    """Builds the designs for a block's intervals."""

    predicted: Predicted
    features: Features
    _tables: dict[int, Array] = field(default_factory=dict)

    def within(self, state: int, rows: Array, until: float) -> StateDesign:
        """Give the terms for some of a state's intervals."""
        block = self.predicted.block
        table = self._table(state).take(rows, axis=1)
        features = self._cross(table, self._positions[state][rows], until)
        if state == WAITING:
            return StateDesign(state, features, None)
        intervals = block.states[state].intervals
        entry = block.cohort.course[state - 1].time[intervals.subject[rows]]
        return self._with_clock(state, features, entry, intervals.begin[rows])

    def moved(self, state: int, rows: Array, until: float) -> StateDesign:
        """Give those of the next state, for a move in some of this one's intervals."""
        predicted = self.predicted
        intervals, means = (
            predicted.block.states[state].intervals,
            predicted.moved(state, rows),
        )
        table = self.features.table(predicted.basis, intervals, rows, means, None)
        features = self._cross(table, self._positions[state][rows], until)
        now = intervals.begin[rows]
        return self._with_clock(state + 1, features, now, now)

    def _table(self, state: int) -> Array:
        if state not in self._tables:
            predicted, spent = self.predicted, self.predicted.block.states[state]
            self._tables[state] = self.features.table(
                predicted.basis,
                spent.intervals,
                np.arange(len(spent.intervals)),
                predicted.within[state],
                spent.ahead if state == WAITING else None,
            )
        return self._tables[state]

    @cached_property
    def _positions(self) -> list[Array]:
        block = self.predicted.block
        return [_position(s.intervals.begin, block.timeline.grid) for s in block.states]

    def _with_clock(
        self, state: int, features: Design, entry: Array, now: Array
    ) -> StateDesign:
        block = self.predicted.block
        shares = [entry / block.timeline.horizon]
        if (name := block.states[state].transition) in block.timeline.supports:
            shares.append(_position(now - entry, block.timeline.supports[name].grid))
        return StateDesign(
            state, features, features._replace(table=4 * np.array(shares) - 2)
        )

    def _cross(self, table: Array, position: Array, until: float) -> Design:
        timeline = self.predicted.block.timeline
        last = _position(np.array(min(until, timeline.horizon)), timeline.grid)
        u = position * (2 / max(float(last), 1e-9)) - 1
        return Design(table, 3**0.5 * u, 5**0.5 * (1.5 * u**2 - 0.5))


def _position(time: Array, grid: TimeGrid) -> Array:
    """Average the shares of time and of bins passed, which follow the events."""
    edges, just_after = grid.edges, time + TIED * grid.horizon
    passed = np.interp(just_after, edges, np.linspace(0, 1, len(edges)))
    return (time / grid.horizon + passed) / 2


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
            if DROPOUT in self._block.timeline.supports and len(
                V
            ):  # or else they cancel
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

    @single_threaded
    def influence(
        self, changed: list[IntervenedHazards], shifts: list[Shift], cap: float
    ) -> Influence:
        """Give phi for a batch of strategies, from its shifts in each state."""
        shifts = shifts[: min(len(changed), self.n_changeable)]
        states = [
            self.shifted(self.value(k, changed[k], *shifts[k + 1 : k + 2]), own.within)
            for k, own in enumerate(shifts)
        ]
        later = self.unchanged_after(len(states) - 1)
        result = follow_strategies(states, later, self.Y, cap)
        waiting = changed[WAITING]
        is_constant = waiting.theta.shape[1] == 1 and waiting.window is None
        if self._level.outcome.settled_by and is_constant:
            result.phi[waiting.theta[:, 0] == 0] = 0  # nobody can start
        return result

    def _value_of_move(
        self,
        state: int,
        intervened: IntervenedHazards,
        rows: Array,
        of_next: Shift | None,
    ) -> Array:
        """Give V1 in some intervals: that of the next state, as its clock starts."""
        level, outcome = self._level, self._level.outcome
        if self._block.states[state].transition == outcome.settled_by:
            settling = intervened.intervals.take(rows)
            return _worth_at_end(outcome, self._block.cohort, settling)
        if len(rows) == 0:
            return np.empty(0)
        design = self._designs.moved(state, intervened.parent[rows], outcome.until)
        values = level.at(design)
        if of_next is not None:
            values = values + design.times(of_next.entering)
        return level.held(values)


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
    if outcome.worth is None or len(intervals) == 0:
        return np.full(len(intervals), outcome.usual_worth)
    X = cohort.seen_by_theta(intervals.visit, intervals.end - intervals.since)
    return outcome.worth.at(intervals.end, X)
