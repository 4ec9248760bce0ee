"""What is asked of a fit. Each question is the mean of some outcome."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._columns.clock import TIED
from .._intervals.intervals import Pieces
from .._intervals.interventions import Plan
from .._intervals.strategies import BinnedTheta, seen_by_theta
from .._model.cohort import Cohort
from .._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Question:
    """The outcome, the event-free time, or the risk or a start `until` some time.

    A start is worth 1, or else its `worth`: one function of time and covariates.
    """

    kind: Literal["outcome", "risk", "event_free_time", "start"] = "outcome"
    until: float = np.inf
    worth: BinnedTheta | None = None

    def outcome(self, cohort: Cohort, waiting: Pieces) -> Array:
        """Give each subject's outcome; any number, if they dropped out before it."""
        until = self.until + TIED * cohort.horizon
        if self.kind == "start":
            rows = np.flatnonzero(waiting.starts & (waiting.end <= until))
            worth = self.worth_at_end(cohort, waiting.take(rows))
            return np.bincount(waiting.subject[rows], worth, len(cohort))
        if self.kind == "event_free_time":
            return cohort.end
        if self.kind == "risk":
            return 1.0 * ((cohort.outcome == 1) & (cohort.end <= until))
        return np.nan_to_num(cohort.outcome)

    def worth_at_end(self, cohort: Cohort, pieces: Pieces) -> Array:
        """Give the worth of a start as each piece ends."""
        if self.worth is None or len(pieces) == 0:
            return np.ones(len(pieces))
        ((function, _),) = self.worth.stepped.values()
        X = seen_by_theta(cohort, pieces.state, pieces.end - pieces.since)
        return function(pieces.end, X)

    def while_open(self, plan: Plan, slack: float) -> Plan:
        """Keep the pieces that come before the outcome is settled."""
        pieces = plan.pieces
        if self.kind == "start" and pieces.treated[:1].any():
            return plan.keeping(none := np.arange(0), pieces.take(none))
        if self.until == np.inf:
            return plan
        # An event comes before a dropout at the same time, but a start may not.
        dropouts_then = self.kind == "start"
        return plan.keeping(
            *pieces.until(self.until, slack, dropouts_then=dropouts_then)
        )


OUTCOME, START = Question(), Question("start")
