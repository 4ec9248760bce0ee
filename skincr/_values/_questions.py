"""What is asked of a fit. Each question is the mean of some outcome."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._theta._binned_theta import BinnedTheta
from .._timeline._blocks import Block, Hazards
from .._timeline._slots import Slots
from .._utils._typing import Array


@dataclass(frozen=True, eq=False)
class Question:
    """The outcome, the risk `until` some time, the event-free time, or a start.

    A start is worth 1, or else its `worth`: one function of time and covariates.
    """

    kind: Literal["outcome", "risk", "event_free_time", "start"] = "outcome"
    until: float = np.inf
    worth: BinnedTheta | None = None

    def slots_that_matter(self, slots: Slots) -> Array:
        """Mark the slots that come before the outcome is settled."""
        treatment = slots.treatment.nodes <= self.until + slots.slack
        return slots.merge(treatment, slots.dropout.nodes < self.until - slots.slack)

    def dropout_hazards(self, block: Block, hazards: Hazards) -> Array:
        """Give those that matter: once someone has started, that much is known."""
        if self.kind != "start":
            return hazards.dropping
        return hazards.dropping * ~block.dropping.by_cell(block.dropping.treated)

    def worth_by_cell(self, block: Block) -> Array:
        """Give the worth of a start in each bin, (bins, subjects)."""
        if self.worth is None:
            return np.ones((block.slots.treatment.n_bins, len(block.cohort)))
        ((_, values),) = block.theta_batches(self.worth)
        return values[:, 0]

    def outcome(self, block: Block) -> Array:
        """Give each subject's outcome; NaN if they dropped out before it was known."""
        cohort, slots = block.cohort, block.slots
        if self.kind == "start":
            worth = np.vstack([self.worth_by_cell(block), np.zeros(len(cohort))])
            outcome = worth[block.starting.bins, np.arange(len(cohort))]
            return np.where(cohort.dropped & ~cohort.treated, np.nan, outcome)
        if self.kind == "event_free_time":
            return np.where(cohort.dropped, np.nan, cohort.end)
        if self.kind == "risk":
            early = (cohort.outcome == 1) & (cohort.end <= self.until + slots.slack)
            matters = np.append(self.slots_that_matter(slots), False)
            lost = matters[block.dropout_position]
            return np.where(lost, np.nan, early)
        return cohort.outcome


OUTCOME, START = Question(), Question("start")
