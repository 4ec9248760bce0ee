"""Feed the backward recursion from a block's hazards and values."""

from collections.abc import Iterator

import numpy as np

from .._adapters import FittedOutcome, OutcomeRows
from .._columns._tables import row_blocks, take_rows
from .._formulas._recursion import follow_back
from .._timeline._blocks import Block, Hazards
from .._timeline._timeline import Process
from .._utils._parallel import single_threaded
from .._utils._typing import Array
from .._values._landmarks import landmark_positions
from .._values._questions import Question
from .._values._values import Values

_CELLS_PER_SLOT = 16_384  # of the recursion, whose arrays then stay in the cache
_NO_DROPOUT = np.zeros((1, 1))


class Backward:
    """Gives a block's influence values, sharing the work among interventions."""

    def __init__(
        self,
        block: Block,
        hazards: Hazards,
        outcome: FittedOutcome,
        questions: list[Question],
        values: list[Values],
    ) -> None:
        self._block, self._hazards = block, hazards
        slots, starting, dropping = block.slots, block.starting, block.dropping
        features = values[0].features
        states = features.of_states(block.X, hazards.by_state)
        self.predicted = [
            predict_cells(block, p, outcome) for p in (starting, dropping)
        ]
        state = [process.by_cell(process.state) for process in (starting, dropping)]
        treated = slots.merge(
            np.zeros_like(starting.at_risk), dropping.by_cell(dropping.treated)
        )
        own = features.of_cells(
            states, slots.merge(*state), slots.merge(*self.predicted)
        )
        started = features.of_cells(
            states, state[0], predict_cells(block, starting, outcome, True)
        )
        self._own, self._started, self._treated = own, started, treated
        # A last row is for V0 - V1 with no intervention: one product then gives a gap.
        self._untreated = np.empty((len(treated), len(own) + 1, len(block.cohort)))
        np.multiply(own, ~treated, out=self._untreated[:, :-1].swapaxes(0, 1))
        self._asked = list(zip(questions, values, strict=True))

    def influence(self, positions: Array, theta: Array) -> Iterator[Array]:
        """Yield each question's phi for a batch of interventions, (subjects, G)."""
        slots, n = self._block.slots, len(self._block.cohort)
        n_bins = slots.treatment.n_bins
        is_dropout = slots.order >= n_bins
        if theta.ndim == 1:
            theta = np.broadcast_to(theta[:, None], (n_bins, len(theta), 1))
        for question, values in self._asked:
            matter, delta, a, V1, gap, Y, shift = self._prepare(question, values)
            phi = np.empty((n, len(positions)))
            coef = np.append(
                shift[:, positions], np.ones((len(shift), len(positions), 1)), 2
            )
            for part in row_blocks(n, _CELLS_PER_SLOT // len(positions)):
                features = self._untreated[matter, :, part]
                features[:, -1] = gap[:, part]
                by_bin = theta if theta.shape[2] == 1 else theta[:, :, part]
                by_slot = [
                    _NO_DROPOUT if dropout else by_bin[k]
                    for k, dropout in zip(
                        slots.order[matter], is_dropout[matter], strict=True
                    )
                ]
                with single_threaded:
                    gaps = coef @ features
                phi[part] = follow_back(
                    delta[:, part], a[:, part], by_slot, V1[:, part], gaps, Y[part]
                ).T
            yield phi

    @single_threaded
    def _prepare(self, question: Question, values: Values) -> tuple[Array, ...]:
        block, slots, hazards = self._block, self._block.slots, self._hazards
        at_starts, nodes = slots.positions[0], slots.treatment.nodes[:, None]
        V0 = values.in_slots(slice(None), self._own, self._treated, block.start_time)
        V1 = V0.copy()
        if question.kind == "start":
            V1[at_starts] = question.worth_by_cell(block)
        else:
            V1[at_starts] = values.in_slots(
                at_starts, self._started, np.array(True), nodes
            )

        # A treated dropout's value stands in for their outcome. That is the recursion's
        # own step, taken first, since the grid may have put it before their start.
        Y = question.outcome(block)
        late = block.dropping.happened & block.cohort.treated
        stand_in = (V0[slots.positions[1]] * late).sum(axis=0)
        dropping = question.dropout_hazards(block, hazards) * ~late
        delta = slots.merge(hazards.starting, dropping)
        a = slots.merge(block.starting.happened, block.dropping.happened & ~late)
        matter = np.flatnonzero(question.slots_that_matter(slots))
        arrays = (array[matter] for array in (delta, a, V1, V0 - V1))
        return (
            matter,
            *arrays,
            np.where(np.isnan(Y), stand_in, Y),
            values.shift[1:][matter],
        )


def predict_cells(
    block: Block, process: Process, outcome: FittedOutcome, starts_now: bool = False
) -> Array:
    """Give the outcome model's value in each cell, between those at the landmarks."""
    if len(process.state) == 0:
        return np.zeros(process.at_risk.shape)
    slots, nodes = block.slots, process.grid.nodes
    knots = np.unique(np.append(0, slots.times)[landmark_positions(slots)])
    position = np.interp(nodes, knots, np.arange(len(knots)))
    below = np.floor(position + 1e-9).astype(int)
    above = np.ceil(position - 1e-9).astype(int)
    numbers = np.arange(len(knots))[:, None]
    needed = (numbers >= below[process.first]) & (numbers <= above[process.last - 1])
    knot, spell = np.nonzero(needed)

    treated = process.treated[spell] | starts_now
    start = knots[knot] if starts_now else block.start_time[process.subject[spell]]
    rows = OutcomeRows(
        take_rows(block.X, process.state[spell]),
        np.where(treated, start, slots.horizon),
        treated,
        np.maximum(knots[knot], start * treated),
    )
    at_knots = np.zeros(needed.shape)
    at_knots[knot, spell] = outcome.predict(rows)
    low, high = process.by_cell(at_knots[below]), process.by_cell(at_knots[above])
    return low + (position - below)[:, None] * (high - low)
