"""Feed the paper's formula, whose values follow from the hazard and the outcome."""

from collections.abc import Iterator

import numpy as np

from .._adapters import FittedOutcome
from .._formulas._influence import influence
from .._timeline._blocks import Block, Hazards, cache_blocks
from .._utils._typing import Array
from .._values._questions import Question


class ClosedForm:
    """Gives influence values for a block without exits, dropout or changes."""

    def __init__(
        self,
        block: Block,
        hazards: Hazards,
        outcome: FittedOutcome,
        questions: list[Question],
    ) -> None:
        self._delta, self._bins = hazards.by_state, block.starting.bins
        self._asked = [(_means(block, outcome, q), q.outcome(block)) for q in questions]
        self.predicted = [self._asked[0][0][:-1]]

    def influence(self, positions: Array, theta: Array) -> Iterator[Array]:
        """Yield each question's phi for a batch of interventions, (subjects, G)."""
        for mu, Y in self._asked:
            yield influence_in_blocks(self._delta, mu, theta, self._bins, Y)


def influence_in_blocks(
    delta: Array, mu: Array, theta: Array, bins: Array, outcome: Array
) -> Array:
    """Give phi with shape (subjects, interventions)."""
    phi = np.empty((len(bins), theta.shape[theta.ndim // 2]))
    for part, values in cache_blocks(theta, delta.shape):
        phi.T[:, part] = influence(
            delta[:, part], mu[:, part], values, bins[part], outcome[part]
        )[0]
    return phi


def _means(block: Block, outcome: FittedOutcome, question: Question) -> Array:
    if question.kind == "start":
        return np.vstack([question.worth_by_cell(block), np.zeros(len(block.cohort))])
    return outcome.means(block.X)
