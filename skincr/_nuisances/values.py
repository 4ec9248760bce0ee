"""The values: the expected outcome in any state, linear in a few features of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._columns.clock import TIED
from .._formulas.influence import Influence, Steps, follow, follow_in_parts
from .._intervals.intervals import MAY_START, Pieces
from .._intervals.interventions import Plan
from .._intervals.strategies import seen_by_theta
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._model.outcomes import Outcome
from .._utils.typing import Array
from .landmarks import LARGEST_WEIGHT
from .predictions import PREDICTION, Features, Predicted

N_WINDOW_TERMS = 5


class Design(NamedTuple):
    """A regression's terms: a `table` of features, alone and times two time curves."""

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


@dataclass(frozen=True, eq=False)
class Designs:
    """Builds the designs for a block's pieces."""

    predicted: Predicted
    features: Features

    def waiting(self, rows: Array, until: float) -> Design:
        """Give the terms for some waiting pieces."""
        table, position = self._waiting
        return self._cross(table.take(rows, axis=1), position[rows], until)

    def treated(self, rows: Array, until: float) -> Design:
        """Give those for pieces after the start, whose last feature is its time."""
        table, position = self._treated
        return self._cross(table.take(rows, axis=1), position[rows], until)

    def started(self, rows: Array, until: float) -> Design:
        """Give the terms of `treated`, for a start in some waiting pieces."""
        pieces, predicted = self.predicted.block.waiting.pieces, self.predicted
        table = self.features.table(
            predicted.states, pieces, rows, predicted.started(rows), None
        )
        table = np.vstack([table, self._of_start(pieces.begin[rows])])
        return self._cross(table, self._waiting[1][rows], until)

    @cached_property
    def _waiting(self) -> tuple[Array, Array]:
        predicted, phase = self.predicted, self.predicted.block.waiting
        seen = (
            phase.pieces,
            np.arange(len(phase.pieces)),
            predicted.waiting,
            phase.ahead,
        )
        position = _position(phase.pieces.begin, predicted.block.timeline)
        return self.features.table(predicted.states, *seen), position

    @cached_property
    def _treated(self) -> tuple[Array, Array]:
        predicted, block = self.predicted, self.predicted.block
        pieces = block.treated.pieces
        seen = pieces, np.arange(len(pieces)), predicted.treated, None
        start = self._of_start(block.cohort.time[pieces.subject])
        table = np.vstack([self.features.table(predicted.states, *seen), start])
        return table, _position(pieces.begin, block.timeline)

    def _of_start(self, time: Array) -> Array:
        return 4 * time / self.predicted.block.timeline.horizon - 2

    def _cross(self, table: Array, position: Array, until: float) -> Design:
        timeline = self.predicted.block.timeline
        last = _position(np.array(min(until, timeline.horizon)), timeline)
        u = position * (2 / max(float(last), 1e-9)) - 1
        return Design(table, 3**0.5 * u, 5**0.5 * (1.5 * u**2 - 0.5))


def _position(time: Array, timeline: Timeline) -> Array:
    """Average the shares of time and of bins passed, which follow the starts."""
    edges = timeline.starting.grid.edges
    passed = np.interp(time + timeline.slack, edges, np.linspace(0, 1, len(edges)))
    return (time / timeline.horizon + passed) / 2


@dataclass(frozen=True, eq=False)
class Level:
    """One question's value with no intervention, before and after the start.

    Values are held within the `limits` of the outcome.
    """

    question: Outcome
    features: Features
    waiting: Array
    treated: Array
    limits: tuple[float, float]


class Valued(NamedTuple):
    """A plan's steps until a question is settled, with the values of no intervention.

    The intervention shifts V0 by the terms of the `design` or, for a deadline, by those
    until its window opens and by the `window` terms.
    """

    plan: Plan
    steps: Steps
    V0: Array
    V1: Array
    design: Design
    window: Array | None

    def terms(self, rows: Array) -> Array:
        """Write out the terms of the shift, for some pieces."""
        terms = self.design.terms(rows)
        if self.window is None:
            return terms
        return np.vstack([terms, self.window[:, rows]])

    def shift(self, coef: Array) -> Array:
        """Give the shift in each piece, (interventions, pieces)."""
        shift = self.design.times(coef[:, :-N_WINDOW_TERMS])
        if self.window is not None:
            shift += coef[:, -N_WINDOW_TERMS:] @ self.window
        return shift


class Course:
    """One question, asked of one block: what all interventions share."""

    def __init__(self, designs: Designs, level: Level) -> None:
        self._designs, self._level, question = designs, level, level.question
        self._block = block = designs.predicted.block
        after = while_open(question, block.treated.unchanged(), block.timeline.slack)
        self.treated = block.treated.steps(after)
        self.V = np.zeros(len(after.pieces))
        if block.timeline.dropping.exists and len(self.V):
            design = designs.treated(after.parent, question.until)
            self.V = design.times(level.treated).clip(*level.limits)
        self.Y = settled_outcome(question, block.cohort, block.waiting.pieces)

    @cached_property
    def after_start(self) -> Array:
        """Each subject's tail from their start on; for those who never do, Y."""
        return follow(self.treated, self.V, self.V, self.Y, LARGEST_WEIGHT).phi[0]

    def value(self, plan: Plan) -> Valued:
        """Put values on a plan's pieces."""
        level, block = self._level, self._block
        question, until = level.question, level.question.until
        plan = while_open(question, plan, block.timeline.slack)
        design = self._designs.waiting(plan.parent, until)
        V0, V1 = design.times(level.waiting), np.zeros(len(plan.pieces))
        rows = np.flatnonzero(
            (plan.pieces.kind == MAY_START) | (plan.window is not None)
        )
        if question.settled_by:
            V1[rows] = worth_at_end(question, block.cohort, plan.pieces.take(rows))
        elif len(rows):
            started = self._designs.started(plan.parent[rows], until)
            V1[rows] = started.times(level.treated).clip(*level.limits)
        window = None
        if plan.window is not None:
            # In the window, a subject is worth nearly what they would be once started.
            gap, (is_open, is_certain, left) = V1 - V0, plan.window
            terms = [is_open * gap, is_certain * gap, is_open * gap * left]
            terms += [is_open * left, is_open * left * design.table[PREDICTION]]
            window = np.array(terms)
            design = design._replace(table=design.table * ~is_open)
        return Valued(plan, block.waiting.steps(plan), V0, V1, design, window)

    def influence(self, plan: Plan, shifts: Array, cap: float) -> Influence:
        """Give phi for a plan; `shifts` has coefficients for every position."""
        if plan.is_constant:  # 1 is often asked for, and is always the last too
            _, first, again = np.unique(
                plan.theta, return_index=True, return_inverse=True
            )
            if len(first) < len(again):
                once = replace(
                    plan, positions=plan.positions[first], theta=plan.theta[first]
                )
                found = self.influence(once, shifts, cap)
                return Influence._make(part[again.ravel()] for part in found)
        valued = self.value(plan)
        V0 = valued.shift(shifts[plan.positions])
        V0 += valued.V0
        waiting = valued.steps, np.clip(V0, *self._level.limits, out=V0), valued.V1
        result = follow_in_parts(*waiting, self.treated, self.V, self.Y, cap)
        if self._level.question.settled_by and plan.is_constant:
            result.phi[plan.theta[:, 0] == 0] = 0  # nobody can start
        return result


def settled_outcome(outcome: Outcome, cohort: Cohort, waiting: Pieces) -> Array:
    """Give each subject's outcome; any number, if they dropped out before it."""
    if outcome.settled_by is None:
        return outcome.observed(cohort)
    until = outcome.until + TIED * cohort.horizon
    rows = np.flatnonzero(waiting.starts & (waiting.end <= until))
    worth = worth_at_end(outcome, cohort, waiting.take(rows))
    return np.bincount(waiting.subject[rows], worth, len(cohort))


def worth_at_end(outcome: Outcome, cohort: Cohort, pieces: Pieces) -> Array:
    """Give the worth of a start as each piece ends."""
    if outcome.worth is None or len(pieces) == 0:
        return np.ones(len(pieces))
    ((function, _),) = outcome.worth.stepped.values()
    X = seen_by_theta(cohort, pieces.state, pieces.end - pieces.since)
    return function(pieces.end, X)


def while_open(outcome: Outcome, plan: Plan, slack: float) -> Plan:
    """Keep the pieces that come before the outcome is settled."""
    pieces, by_start = plan.pieces, outcome.settled_by is not None
    if by_start and pieces.treated[:1].any():
        return plan.keeping(none := np.arange(0), pieces.take(none))
    if outcome.until == np.inf:
        return plan
    return plan.keeping(*pieces.until(outcome.until, slack, dropouts_then=by_start))
