"""What is asked of a fit's folds, and what they answer."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._formulas.influence import Influence, stand_ins
from .._intervals.interventions import IntervenedHazards
from .._intervals.strategies import Batch, Strategies
from .._model.cohort import Cohort
from .._model.outcomes import Outcome
from .._model.transitions import WAITING
from .._nuisances.blocks import Block
from .._utils.typing import Array
from .scores import Scores


class Request(NamedTuple):
    """What to compute: without `outcomes` no phi, and without `strategies` no weights.

    `screening` adds to the scores what the check for underfitting needs.
    """

    strategies: Strategies | None
    outcomes: list[Outcome]
    cap: float
    scoring: bool = False
    screening: bool = False


@dataclass(eq=False)
class Evaluation:
    """phi for each outcome, (Q, n, G + 1), and the weights before the cap, (n, G + 1).

    The last column is for no intervention. `capped` marks where the first outcome met
    the cap. `stand_ins` has, for each strategy with appointments, a subject's share in
    those who are pushed and their weight as a stand-in. `hazards` has their whole
    hazard of each transition by the horizon.
    """

    strategies: Any
    phi: Array
    weights: Array
    capped: Array
    stand_ins: Array
    hazards: dict[str, Array]
    scores: Scores | None = None

    @classmethod
    def zeros(cls, cohort: Cohort, request: Request) -> Self:
        """Start an evaluation of a cohort."""
        strategies, n = request.strategies, len(cohort)
        shape = n, len(strategies or ()) + 1
        return cls(
            strategies,
            phi=np.zeros((len(request.outcomes), *shape)),
            weights=np.zeros(shape),
            capped=np.zeros(shape, bool),
            stand_ins=np.zeros(
                (n, strategies.has_appointments.sum() if strategies else 0, 2)
            ),
            hazards={name: np.zeros(n) for name in cohort.transitions},
        )

    def add(self, part: Self, rows: Array, share: float) -> None:
        """Count a share of the evaluation of some rows."""
        for whole, new in zip(self._averaged(), part._averaged(), strict=True):
            whole[rows] = new if share == 1 else whole[rows] + share * new
        self.capped[rows] |= part.capped

    def enter_influence(self, number: int, batch: Batch, found: Influence) -> None:
        """Fill in one outcome's phi, for a batch."""
        self.phi[number][:, batch.positions] = found.phi[batch.rows].T
        if number == 0:
            self.capped[:, batch.positions] = found.capped[batch.rows].T

    def enter_weights(
        self, batch: Batch, block: Block, changed: list[IntervenedHazards]
    ) -> None:
        """Fill in a batch's weights, and any stand-ins."""
        self.weights[:, batch.positions] = block.weights(changed)[batch.rows].T
        if changed[WAITING].window is not None:
            number = self.strategies.has_appointments[: batch.positions[0]].sum()
            terms = block.waiting.terms(changed[WAITING])
            self.stand_ins[:, number] = stand_ins(terms, len(block.cohort)).T

    def count_capped(self, cohort: Cohort) -> Array:
        """Count those who met the cap under each strategy, and have any weight."""
        return self.capped[:, :-1].sum(
            axis=0, where=cohort.weights_or_ones[:, None] > 0
        )

    def _averaged(self) -> list[Array]:
        return [*self.phi, self.weights, self.stand_ins, *self.hazards.values()]
