"""Landmarks: a few moments of each subject's follow-up, to learn values from."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._adapters import OutcomeRows
from .._cohort._cohort import Cohort
from .._timeline._slots import Slots
from .._timeline._timeline import Timeline
from .._utils._typing import Array

N_LANDMARKS = 8
# Heavier weights would hand the regressions to a few subjects. Errors in the values
# cost precision only.
LARGEST_WEIGHT = 20.0


@dataclass(frozen=True, eq=False)
class Landmarks:
    """A row for a `subject` who is still there after the first `passed` slots.

    `number` tells which landmark it is. The last number is the subject's own start.
    """

    subject: Array
    number: Array
    passed: Array
    time: Array
    state: Array
    treated: Array
    start_time: Array

    @classmethod
    def of(cls, timeline: Timeline, wanted: Array) -> Self:
        """List the rows that exist among those `wanted`, (subjects, numbers)."""
        cohort, shared = timeline.cohort, landmark_positions(timeline.slots)
        passed = np.full(wanted.shape, len(timeline.slots.times) + 1)
        passed[:, : len(shared)], passed[:, -1] = shared, timeline.start_position + 1
        subject, number = np.nonzero(wanted & (passed <= timeline.reach[:, None]))
        passed = passed[subject, number]
        time = np.append(0, timeline.slots.times)[passed]
        since_start = passed - 1 - timeline.start_position[subject]
        read_at = np.where(since_start == 0, cohort.time[subject], time)
        state = timeline.states.at(subject, read_at + timeline.slots.slack)
        treated = since_start >= 0
        start_time = np.where(treated, timeline.start_time[subject], cohort.horizon)
        return cls(subject, number, passed, time, state, treated, start_time)

    def select(self, kept: Array) -> Self:
        """Keep some rows."""
        return type(self)(*(values[kept] for values in vars(self).values()))

    def inverse_chance_of_staying(self, dropping: Array, slots: Slots) -> Array:
        """Weigh each row by the hazards of dropout, (bins, subjects), ahead of it."""
        ahead = np.cumsum(np.vstack([dropping, np.zeros(dropping.shape[1])])[::-1], 0)
        first = np.searchsorted(slots.positions[1], self.passed)
        return np.exp(
            np.minimum(ahead[::-1][first, self.subject], np.log(LARGEST_WEIGHT))
        )

    def outcome_rows(self, cohort: Cohort, weights: Array | None = None) -> OutcomeRows:
        """Give what the outcome model sees."""
        return OutcomeRows(
            cohort.covariates(self.state),
            self.start_time,
            self.treated,
            self.time,
            cohort.outcome[self.subject],
            weights,
            cohort.units[self.subject],
        )


def landmark_positions(slots: Slots) -> Array:
    """Spread the shared landmarks from before the first slot to after the last."""
    return np.unique(np.linspace(0, len(slots.times), N_LANDMARKS).round().astype(int))


def thinning(n_subjects: int) -> int:
    """Give the k for which one landmark in k is used.

    A subject's landmarks share an outcome, so in a large cohort one each says nearly as
    much as all. And beyond some size, better values gain no precision.
    """
    return -(-n_subjects * N_LANDMARKS // int(np.clip(n_subjects / 2, 12_000, 60_000)))


def every(stride: int, rank: Array) -> Array:
    """Mark one landmark in `stride`, (subjects, numbers), taking turns by rank."""
    return (rank[:, None] + np.arange(N_LANDMARKS + 1)) % stride == 0
