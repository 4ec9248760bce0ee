"""Some subjects' pieces, with the hazards that one fold's models give them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._formulas.influence import Steps, last_weights
from .._formulas.runs import Runs
from .._intervals.intervals import MAY_DROP, MAY_START, STRETCH, Pieces, cut_into_pieces
from .._intervals.interventions import Plan
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._utils.typing import Array
from .hazards import Hazard


@dataclass(frozen=True, eq=False)
class Phase:
    """The pieces before the start, or those after it, with their two hazards.

    `ahead` is the hazard of starting that is still to come, should the state last.
    """

    pieces: Pieces
    starting: Array
    dropping: Array
    ahead: Array

    def steps(self, plan: Plan) -> Steps:
        """Give what the formulas take, for a plan on these pieces."""
        pieces, length = plan.pieces, plan.pieces.length
        return Steps(
            pieces.subject,
            length,
            self.starting[plan.parent],
            self.dropping[plan.parent] * length,
            pieces.kind == MAY_START,
            pieces.starts,
            pieces.drops,
            plan.push,
            plan.theta,
        )

    def unchanged(self, theta: float = 1.0) -> Plan:
        """Plan one constant, by default no intervention."""
        return Plan.of_constants(np.zeros(1, int), np.array([theta]), self.pieces)


@dataclass(frozen=True, eq=False)
class Block:
    """A cohort's two phases. `to_stay` is the hazard of dropping out by the horizon.

    For those who left, that is as if they had stayed in their last state.
    """

    cohort: Cohort
    timeline: Timeline
    waiting: Phase
    treated: Phase
    to_stay: Array

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        timeline: Timeline,
        starting: Hazard | None,
        dropping: Hazard | None,
        pieces: Pieces | None = None,
    ) -> "Block":
        """Predict the hazards; without a model, one is 0."""
        pieces = cut_into_pieces(cohort, timeline) if pieces is None else pieces
        leaving, to_stay = np.zeros(len(pieces)), np.zeros(len(cohort))
        if dropping is not None:
            has_rate = timeline.dropping.has_rate
            rows = np.flatnonzero(
                (pieces.kind == MAY_DROP) | ((pieces.kind == STRETCH) & has_rate)
            )
            at_risk = pieces if len(rows) == len(pieces) else pieces.take(rows)
            leaving[rows], ahead = dropping.read(cohort, timeline.dropping, at_risk)
            runs, whole = (
                Runs(at_risk.subject, len(cohort)),
                leaving[rows] * at_risk.length,
            )
            whole[runs.last] *= at_risk.kind[runs.last] != STRETCH
            to_stay = runs.sum(whole) + runs.spread(ahead[runs.last], 0)

        before, after = (
            np.flatnonzero(pieces.treated == flag) for flag in (False, True)
        )
        waiting, nothing = pieces.take(before), np.zeros(len(after))
        rate = ahead = np.zeros(len(before))
        if starting is not None:
            rate, ahead = starting.read(cohort, timeline.starting, waiting)
        return cls(
            cohort,
            timeline,
            Phase(waiting, rate, leaving[before], ahead),
            Phase(pieces.take(after), nothing, leaving[after], nothing),
            to_stay,
        )

    @cached_property
    def to_start(self) -> Array:
        """The hazard of starting by the horizon, had each subject's baseline lasted."""
        runs = Runs(self.waiting.pieces.subject, len(self.cohort))
        return runs.spread(self.waiting.ahead[runs.first], 0)

    @cached_property
    def weight_after_start(self) -> Array:
        """The inverse chance of staying from the start on; 0 for those who did not."""
        steps = self.treated.steps(self.treated.unchanged())
        return last_weights(steps, len(self.cohort))[0]

    def weights(self, plan: Plan) -> Array:
        """Give the last weights before any cap, (interventions, subjects)."""
        steps = self.waiting.steps(plan)
        return last_weights(steps, len(self.cohort)) * self.weight_after_start
