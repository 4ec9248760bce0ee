"""Who is at risk in each slot, and in which state.

Treatment and dropout each have a grid, and their times move to its nodes. A subject is
at risk in a slot if their event falls in its bin, or if they are still there at its
node. Covariates are read at the node, or else at the subject's own event. These rules
cancel the first-order errors of grouping time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._adapters import Spells
from .._cohort._cohort import Cohort
from .._cohort._grid import TimeGrid
from .._columns._clock import TIED
from .._columns._tables import append_columns, treatment_columns
from .._utils._typing import Array, Table
from ._slots import Slots


@dataclass(frozen=True, eq=False)
class Process:
    """Who is at risk of one kind of event, and in which state.

    Subject i is at risk in the first `stop[i]` bins, and has the `event` in the last of
    them. The other arrays have an entry per spell: a run of bins, from `first` to
    before `last`, over which a `subject` keeps one `state` and is `treated` or not.
    """

    grid: TimeGrid
    stop: Array
    event: Array
    subject: Array
    state: Array
    first: Array
    last: Array
    treated: Array

    @cached_property
    def bins(self) -> Array:
        """The bin of each subject's event, or the number of bins if there is none."""
        return np.where(self.event, self.stop - 1, self.grid.n_bins)

    @cached_property
    def at_risk(self) -> Array:
        """The cells, (bins, subjects), in which subjects are at risk."""
        return np.arange(self.grid.n_bins)[:, None] < self.stop

    @cached_property
    def happened(self) -> Array:
        """The cells in which the event happened."""
        return np.arange(self.grid.n_bins)[:, None] == self.bins

    @cached_property
    def spell(self) -> Array:
        """Each cell's spell; one past the last for cells that are not at risk."""
        spell = np.full(self.at_risk.shape, len(self.state))
        lengths = self.last - self.first
        spell.T[self.at_risk.T] = np.repeat(np.arange(len(lengths)), lengths)
        return spell

    def by_cell(self, values: Array) -> Array:
        """Spread values by spell, or by bin and spell, over the cells; 0 elsewhere."""
        padded = np.append(
            values, np.zeros_like(values, shape=(*values.shape[:-1], 1)), -1
        )
        if values.ndim == 1:
            return padded[self.spell]
        return np.take_along_axis(padded, self.spell, axis=1)

    def crude_chances(self, weights: Array) -> Array:
        """Give the share of those at risk in each bin who have the event."""
        size = self.grid.n_bins + 1
        at_risk = np.cumsum(np.bincount(self.stop, weights, size)[:0:-1])[::-1]
        return np.bincount(self.bins, weights, size)[:-1] / np.maximum(at_risk, 1e-300)

    def spells(self, X: Table, cohort: Cohort, *, with_entry: bool) -> Spells:
        """Give what a hazard model is fitted on; X has a row per spell."""
        edges, nodes = self.grid.edges, self.grid.nodes
        event = self.event[self.subject] & (self.last == self.stop[self.subject])
        # One time per bin keeps a forest's memory linear in the number of rows.
        time = np.where(event, nodes[self.last - 1], edges[self.last])
        # An entry of 0 would include the instant 0, which may be a bin of its own.
        entry = np.maximum(edges[self.first], TIED * nodes[self.first]) * (
            self.first > 0
        )
        weights = None if cohort.weights is None else cohort.weights[self.subject]
        groups = cohort.units[self.subject]
        return Spells(X, event, time, entry if with_entry else None, weights, groups)


class Timeline:
    """A cohort on the slots: both processes, and how far each subject gets."""

    def __init__(self, cohort: Cohort, slots: Slots) -> None:
        self.cohort, self.slots, self.states = cohort, slots, cohort.states
        self._bins = slots.treatment.bin_of(cohort.time, cohort.treated)
        self._drops = cohort.dropped & (slots.dropout.n_bins > 0)
        self._dropout_bins = slots.dropout.bin_of(cohort.end, self._drops)
        self.start_time = np.append(slots.treatment.nodes, slots.horizon)[self._bins]

    @cached_property
    def start_position(self) -> Array:
        """The slot in which each subject starts, or the number of slots."""
        return np.append(self.slots.positions[0], len(self.slots.times))[self._bins]

    @cached_property
    def dropout_position(self) -> Array:
        """The slot in which each subject drops out, or the number of slots."""
        return np.append(self.slots.positions[1], len(self.slots.times))[
            self._dropout_bins
        ]

    @cached_property
    def starting(self) -> Process:
        """The process of starting treatment."""
        cohort, grid = self.cohort, self.slots.treatment
        stop = np.where(cohort.treated, self._bins + 1, self._treatment_nodes_seen)
        spells = self._cut(grid, stop, cohort.treated, cohort.time, self.slots.slack)
        return _process(
            grid, stop, cohort.treated, *spells, np.zeros(len(spells[0]), bool)
        )

    @cached_property
    def dropping(self) -> Process:
        """The process of dropping out, whose spells are cut at treatment."""
        cohort, grid, slack = self.cohort, self.slots.dropout, self.slots.slack
        stop = np.where(self._drops, self._dropout_bins + 1, self._dropout_nodes_seen)
        # Those who leave first cannot have the measurement that the others get then.
        slack = -slack if self.slots.ties == "exit_first" else slack
        subject, state, first, last = self._cut(
            grid, stop, self._drops, cohort.end, slack
        )
        before = np.searchsorted(self.slots.positions[1], self.start_position)
        # A dropout that the grid moves before the subject's own start stays after it.
        before = np.where(
            cohort.treated, np.minimum(before, self._dropout_bins), before
        )
        cut = before[subject].clip(first, last)
        pairs = (subject, subject), (state, state), (first, cut), (cut, last)
        halves = [np.column_stack(pair).ravel() for pair in pairs]
        return _process(
            grid, stop, self._drops, *halves, np.tile([False, True], len(cut))
        )

    @cached_property
    def reach(self) -> Array:
        """The number of slots that each subject is there for."""
        treatment, dropout = (np.append(0, p + 1) for p in self.slots.positions)
        seen = np.where(self.cohort.treated, self._bins + 1, 0)
        seen = np.maximum(seen, self._treatment_nodes_seen)
        reach = np.maximum(treatment[seen], dropout[self._dropout_nodes_seen])
        return np.minimum(reach, self.dropout_position)

    def dropout_table(self) -> Table:
        """Give what the dropout model sees in each of its spells."""
        spells = self.dropping
        time = np.where(
            spells.treated, self.start_time[spells.subject], self.slots.horizon
        )
        return append_columns(
            self.cohort.covariates(spells.state),
            treatment_columns(time, spells.treated),
        )

    @cached_property
    def _treatment_nodes_seen(self) -> Array:
        cohort, slots = self.cohort, self.slots
        moved = np.append(slots.dropout.nodes, 0)[self._dropout_bins]
        end = np.where(self._drops, moved, cohort.end)
        end[(cohort.end == slots.horizon) & ~cohort.exited] = np.inf
        had_chance: Any = slots.ties == "treatment_first"
        if slots.ties == "rounded" and cohort.rank is not None:
            # Tied subjects rank side by side, so every other one had it.
            had_chance = cohort.rank % 2 == slots.coin
        slack = np.where(had_chance, slots.slack, -slots.slack)
        return np.searchsorted(slots.treatment.nodes, end + slack)

    @cached_property
    def _dropout_nodes_seen(self) -> Array:
        cohort = self.cohort
        end = np.maximum(cohort.end, self.start_time * cohort.treated)
        # A dropout that ties with an exit comes after it, as in Kaplan–Meier.
        end = np.where(cohort.exited, end - self.slots.slack, np.inf)
        return np.searchsorted(self.slots.dropout.nodes, end)

    def _cut(
        self, grid: TimeGrid, stop: Array, event: Array, time: Array, slack: float
    ) -> tuple[Array, Array, Array, Array]:
        """Give each state's subject, number, first bin, and the bin after its last."""
        subject, since = self.states.subject, self.states.since - slack
        stop, first = stop[subject], np.searchsorted(grid.nodes, since)
        at_own_time = np.where(
            since <= time[subject], np.minimum(first, stop - 1), stop
        )
        first = np.minimum(np.where(event[subject], at_own_time, first), stop)
        is_last = np.diff(subject, append=-1) != 0
        last = np.where(is_last, stop, np.roll(first, -1))
        return subject, np.arange(len(subject)), first, last


def _process(grid: TimeGrid, stop: Array, event: Array, *spells: Array) -> Process:
    kept = spells[2] < spells[3]
    return Process(grid, stop, event, *(values[kept] for values in spells))
