"""The values: the expected outcome on any interval, linear in a few features of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from .._formulas.influence import (
    Influence,
    RatioTerms,
    ValuedTerms,
    follow_states,
    follow_strategies,
)
from .._intervals.intervals import Intervals
from .._intervals.interventions import IntervenedHazards
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._model.constants import LARGEST_WEIGHT
from .._model.outcomes import Outcome
from .._model.transitions import DROPOUT, START, TREATED, WAITING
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


class AfterStart(NamedTuple):
    """The terms of the value once treated: the features, and the time of the start."""

    features: Design
    start: Design


@dataclass(frozen=True, eq=False)
class Designs:
    """Builds the designs for a block's intervals."""

    predicted: Predicted
    features: Features

    def waiting(self, rows: Array, until: float) -> Design:
        """Give the terms for some waiting intervals."""
        table, position = self._waiting
        return self._cross(table.take(rows, axis=1), position[rows], until)

    def treated(self, rows: Array, until: float) -> AfterStart:
        """Give those for some intervals after the start."""
        block, (table, position) = self.predicted.block, self._treated
        features = self._cross(table.take(rows, axis=1), position[rows], until)
        start = block.cohort.time[block.treated.intervals.subject[rows]]
        return self._with_start(features, start)

    def started(self, rows: Array, until: float) -> AfterStart:
        """Give the terms of `treated`, for a start in some waiting intervals."""
        intervals, predicted = self.predicted.block.waiting.intervals, self.predicted
        started = predicted.started(rows)
        table = self.features.table(predicted.basis, intervals, rows, started, None)
        features = self._cross(table, self._waiting[1][rows], until)
        return self._with_start(features, intervals.begin[rows])

    @cached_property
    def _waiting(self) -> tuple[Array, Array]:
        waiting = self.predicted.block.waiting
        return self._read(waiting.intervals, self.predicted.waiting, waiting.ahead)

    @cached_property
    def _treated(self) -> tuple[Array, Array]:
        treated = self.predicted.block.treated
        return self._read(treated.intervals, self.predicted.treated, None)

    def _read(
        self, intervals: Intervals, predicted: Array, ahead: Array | None
    ) -> tuple[Array, Array]:
        basis, every = self.predicted.basis, np.arange(len(intervals))
        table = self.features.table(basis, intervals, every, predicted, ahead)
        return table, _position(intervals.begin, self.predicted.block.timeline)

    def _with_start(self, features: Design, start: Array) -> AfterStart:
        centred = 4 * start[None] / self.predicted.block.timeline.horizon - 2
        return AfterStart(features, features._replace(table=centred))

    def _cross(self, table: Array, position: Array, until: float) -> Design:
        timeline = self.predicted.block.timeline
        last = _position(np.array(min(until, timeline.horizon)), timeline)
        u = position * (2 / max(float(last), 1e-9)) - 1
        return Design(table, 3**0.5 * u, 5**0.5 * (1.5 * u**2 - 0.5))


def _position(time: Array, timeline: Timeline) -> Array:
    """Average the shares of time and of bins passed, which follow the starts."""
    edges = timeline.grid.edges
    passed = np.interp(time + timeline.slack, edges, np.linspace(0, 1, len(edges)))
    return (time / timeline.horizon + passed) / 2


@dataclass(frozen=True, eq=False)
class Level:
    """One outcome's value with no intervention, which is held within its `limits`.

    The blocks are the features in "any state", what being "treated" adds to each, and
    the "start" time.
    """

    outcome: Outcome
    features: Features
    coef: Coefficients
    limits: tuple[float, float]

    def after_start(self, terms: AfterStart) -> Array:
        """Give the values of treated subjects."""
        values = terms.features.times(self.coef["any state"] + self.coef["treated"])
        return (values + terms.start.times(self.coef["start"])).clip(*self.limits)


class Valued(NamedTuple):
    """The waiting intervals until an outcome is settled, with their usual values.

    An intervention shifts V0 by the "features" of the `design`. For a deadline those
    hold until its window opens, and the blocks of the `window` are added.
    """

    intervened: IntervenedHazards
    terms: RatioTerms
    V0: Array
    V1: Array
    design: Design
    window: dict[str, Array]

    def blocks(self, rows: Array) -> dict[str, Array]:
        """Write out the terms of the shift, for some intervals."""
        window = {name: terms[:, rows] for name, terms in self.window.items()}
        return {"features": self.design.terms(rows)} | window

    def shift(self, coef: Coefficients) -> Array:
        """Give the shift on each interval, (strategies, intervals)."""
        shift = self.design.times(coef["features"].T)
        for name, terms in self.window.items():
            shift += coef[name].T @ terms
        return shift


class Valuation:
    """One outcome on one block: what all strategies share. `Y` is each subject's."""

    @single_threaded
    def __init__(self, designs: Designs, level: Level) -> None:
        self._designs, self._level, outcome = designs, level, level.outcome
        self._block = block = designs.predicted.block
        after = until_settled(outcome, block, TREATED, block.treated.unchanged())
        V = np.zeros(len(after.intervals))
        if DROPOUT in block.timeline.supports and len(V):  # or else they cancel
            V = level.after_start(designs.treated(after.parent, outcome.until))
        self._later = [ValuedTerms(block.treated.terms(after), V, V)]
        self.Y = observe(outcome, block)

    @cached_property
    def after_start(self) -> Array:
        """Each subject's pseudo-outcome from their start on; if they never do, Y."""
        return follow_states(self._later, self.Y, LARGEST_WEIGHT).phi[0]

    def value(self, intervened: IntervenedHazards) -> Valued:
        """Put values on the waiting intervals."""
        level, block, outcome = self._level, self._block, self._level.outcome
        intervened = until_settled(outcome, block, WAITING, intervened)
        intervals, window = intervened.intervals, {}
        design = self._designs.waiting(intervened.parent, outcome.until)
        V0, V1 = design.times(level.coef["any state"]), np.zeros(len(intervals))
        may_start = intervals.are_atoms_of(START) | (intervened.window is not None)
        rows = np.flatnonzero(may_start)
        if outcome.settled_by == START:
            V1[rows] = _worth_at_end(outcome, block.cohort, intervals.take(rows))
        elif len(rows):
            started = self._designs.started(intervened.parent[rows], outcome.until)
            V1[rows] = level.after_start(started)
        if intervened.window is not None:
            # In the window, a subject is worth nearly what they would be once started.
            gain, (is_open, is_certain, left) = V1 - V0, intervened.window
            window = {
                "gain": np.array([is_open * gain]),
                "gain ahead": np.array([is_certain * gain, is_open * gain * left]),
                "time left": is_open * left * design.table[[INTERCEPT, PREDICTION]],
            }
            design = design._replace(table=design.table * ~is_open)
        terms = block.waiting.terms(intervened)
        return Valued(intervened, terms, V0, V1, design, window)

    @single_threaded
    def influence(
        self, changed: list[IntervenedHazards], shift: Coefficients, cap: float
    ) -> Influence:
        """Give phi for a batch of strategies. So far, values follow only the start."""
        (intervened,) = changed
        valued = self.value(intervened)
        V0 = valued.shift(shift)
        V0 += valued.V0
        np.clip(V0, *self._level.limits, out=V0)
        waiting = ValuedTerms(valued.terms, V0, valued.V1)
        result = follow_strategies([waiting], self._later, self.Y, cap)
        is_constant = intervened.theta.shape[1] == 1 and intervened.window is None
        if self._level.outcome.settled_by == START and is_constant:
            result.phi[intervened.theta[:, 0] == 0] = 0  # nobody can start
        return result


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
        return np.ones(len(intervals))
    X = cohort.seen_by_theta(intervals.visit, intervals.end - intervals.since)
    return outcome.worth.at(intervals.end, X)
