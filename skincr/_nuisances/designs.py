"""The terms that the values are linear in, on the intervals of each state."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import helmert

from .._columns.clock import TIED
from .._model.constants import MOST_BY_LABEL
from .._model.grid import TimeGrid
from .._model.transitions import TREATED, WAITING
from .._utils.typing import Array
from .landmarks import PREDICTION, Features
from .predictions import Moves, Predicted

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
    its own clock has run. With a choice, it has the label too, and its products with
    the first features.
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
        table = self._table(state, rows)
        features = self._cross(table, self._positions[state][rows], until)
        if state == WAITING:
            return StateDesign(state, features, None)
        intervals = block.states[state].intervals
        subject, now = intervals.subject[rows], intervals.begin[rows]
        entry = block.cohort.course[state - 1].time[subject]
        return self._with_clock(state, features, entry, now, self._labels(subject))

    def moved(self, state: int, moves: Moves, way: int, until: float) -> StateDesign:
        """Give those of the next state, for one way to move out of this one."""
        when, label = moves.when, moves.ways[way].label
        basis, grid = self.predicted.basis, self.predicted.block.timeline.grid
        table = self.features.table(basis, when, moves.predicted[way], None)
        features = self._cross(table, _position(when.time, grid), until)
        labels = self._labels(when.subject, label)
        return self._with_clock(state + 1, features, when.time, when.time, labels)

    def _table(self, state: int, rows: Array) -> Array:
        """Give the features of some intervals, and keep all if most are asked for."""
        predicted, spent = self.predicted, self.predicted.block.states[state]

        def of(rows: Array | slice) -> Array:
            when = spent.intervals.beginnings.take(rows)
            ahead = spent.ahead[rows] if state == WAITING else None
            means = predicted.within[state][rows]
            return self.features.table(predicted.basis, when, means, ahead)

        if state not in self._tables and 2 * len(rows) < len(spent.intervals):
            return of(rows)
        if state not in self._tables:
            self._tables[state] = of(slice(None))
        table = self._tables[state]
        is_whole = np.array_equal(rows, np.arange(table.shape[1]))
        return table if is_whole else table.take(rows, axis=1)

    def _labels(self, subject: Array, label: int | None = None) -> Array:
        """Give contrasts that a ridge shrinks alike in any order of the labels."""
        if (choices := self.predicted.block.cohort.choices) is None:
            return np.empty((0, len(subject)))
        codes = choices.codes[subject]
        codes = codes if label is None else np.full_like(codes, label)
        n_labels = len(choices.labels)
        return (helmert(n_labels) * n_labels**0.5)[:, codes]

    @cached_property
    def _positions(self) -> list[Array]:
        block = self.predicted.block
        return [_position(s.intervals.begin, block.timeline.grid) for s in block.states]

    def _with_clock(
        self, state: int, features: Design, entry: Array, now: Array, labels: Array
    ) -> StateDesign:
        block = self.predicted.block
        shares = [entry / block.timeline.horizon]
        if (name := block.states[state].transition) in block.timeline.supports:
            shares.append(_position(now - entry, block.timeline.supports[name].grid))
        # Only on the first course may every feature's effect differ by the treatment.
        n_crossed = MOST_BY_LABEL // max(len(labels), 1) if state == TREATED else 0
        crossed = features.table[: max(n_crossed, PREDICTION + 1), None] * labels
        table = np.vstack([4 * np.array(shares) - 2, *crossed])
        return StateDesign(state, features, features._replace(table=table))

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
