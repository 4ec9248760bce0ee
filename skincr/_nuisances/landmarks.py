"""Landmarks: intervals of a few training subjects, from which values are learned."""

import numpy as np
import pandas as pd

from .._formulas.runs import GOLDEN_RATIO, Runs, ratio
from .._intervals.boundaries import NO_TRANSITION
from .._intervals.intervals import Intervals
from .._intervals.interventions import IntervenedHazards
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._model.transitions import DROPOUT, WAITING
from .._utils.typing import Array
from .blocks import Block

# Heavier weights would hand the regressions to a few subjects. Errors in the values
# cost precision only.
LARGEST_WEIGHT = 20.0
_PER_SUBJECT = 8
_MOST_INTERVALS = 600_000
_N_PARTS = 4


def draw_subjects(
    cohort: Cohort, timeline: Timeline, training: Array
) -> tuple[Array, Array]:
    """Choose subjects by rank, whatever the order of the rows; deal them into parts.

    Beyond some thousands, with enough events, better values gain no precision.
    """
    training = training[cohort.weights_or_ones[training] > 0]
    by_rank = training[np.argsort(np.asarray(cohort.rank)[training])]
    outcome = cohort.outcome[training][~cohort.dropped[training]]
    # The events, or whatever else is not the most common extreme of the outcome.
    n_rare = min(
        np.sum(outcome > outcome.min(initial=np.inf)),
        np.sum(outcome < outcome.max(initial=-np.inf)),
    )
    rarity = len(outcome) / max(n_rare, 1)
    enough = max(4_000 + 100 * cohort.X.shape[1], 1_000 * rarity, len(training) / 12)
    room = np.clip(_MOST_INTERVALS / timeline.count_intervals(cohort), 2_000, 30_000)
    n = int(min(len(training), enough, room))
    chosen = by_rank[np.arange(n) * len(training) // n]
    # Mixed, but with each unit's rows together. Unshuffled splits, ours and a learner's
    # own, then keep units whole, and do not part early exits from late ones.
    mixed = pd.factorize(cohort.units[chosen])[0] * GOLDEN_RATIO % 1
    order = np.argsort(mixed, kind="stable")
    return chosen[order], (_N_PARTS * mixed[order]).astype(int)


def choose_landmarks(block: Block) -> list[Array]:
    """Pick intervals in each state, at which the subject's expected outcome is V0.

    That is as a continuous one begins, and after an atom in which nothing happened. A
    subject's landmarks share an outcome, so in a large cohort a few say nearly all.
    """
    n = len(block.cohort)
    possible = [np.flatnonzero(is_landmark(state.intervals)) for state in block.states]
    most = min(_PER_SUBJECT * n, max(8_000, 2 * n))
    stride = max(-(-sum(map(len, possible)) // most), 1)
    chosen = []
    for state, rows in zip(block.states, possible, strict=True):
        # The turn depends on the subject's place and their past, and on nothing later.
        subject = state.intervals.subject[rows]
        number = np.arange(len(rows)) - np.searchsorted(subject, subject)
        chosen.append(rows[(subject + number) % stride == 0])
    return chosen


def censoring_weights(block: Block, kept: list[IntervenedHazards]) -> list[Array]:
    """Give inverse probability of censoring weights, for intervals in each state.

    They make up for the dropout that lies ahead, and include the sampling weights.
    Those who did drop out get 0.
    """
    n, weights = len(block.cohort), block.cohort.weights_or_ones.copy()
    later = np.zeros(n)
    hazards: list[Array] = []
    for state, own in zip(block.states[::-1], kept[::-1], strict=True):
        intervals, runs = own.intervals, Runs(own.intervals.subject, n)
        censoring = state.dropout[own.parent] * intervals.length
        weights[intervals.subject[intervals.end_with(DROPOUT)]] = 0
        later = later + runs.sum(censoring)
        passed = runs.so_far(censoring) - censoring * intervals.is_continuous
        hazards.insert(0, later[intervals.subject] - passed)
    return [
        np.exp(np.minimum(ahead, np.log(LARGEST_WEIGHT)))
        * weights[own.intervals.subject]
        for ahead, own in zip(hazards, kept, strict=True)
    ]


def time_spent(intervals: Intervals) -> Array:
    """Weigh continuous intervals by their length, and atoms as the average of those.

    One value serves a whole interval, so it should be the mean over the time in it.
    """
    length = intervals.end - intervals.begin
    usual = ratio(length.sum(), np.count_nonzero(length))
    return np.where(intervals.is_continuous, ratio(length, usual), 1)


def is_landmark(intervals: Intervals) -> Array:
    """Mark the intervals that can be landmarks."""
    is_continuous = intervals.is_continuous
    # An atom would only repeat a continuous interval that follows it.
    is_followed = np.append(
        is_continuous[1:] & (np.diff(intervals.subject) == 0), False
    )
    is_quiet = (intervals.end_in == NO_TRANSITION) & ~is_followed[: len(intervals)]
    counts = (intervals.end > intervals.begin) | (intervals.state > WAITING)
    return np.where(is_continuous, counts, is_quiet)
