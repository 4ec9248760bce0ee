"""Landmarks: the pieces of a few training subjects, from which values are learned."""

import numpy as np
import pandas as pd

from .._formulas.runs import Runs
from .._intervals.intervals import STRETCH, Pieces
from .._intervals.interventions import Plan
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._utils.typing import Array
from .blocks import Block

# Heavier weights would hand the regressions to a few subjects. Errors in the values
# cost precision only.
LARGEST_WEIGHT = 20.0
_PER_SUBJECT = 8
_MOST_PIECES = 600_000
_N_PARTS = 4
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the unit interval most evenly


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
    room = np.clip(_MOST_PIECES / timeline.count_pieces(cohort), 2_000, 30_000)
    n = int(min(len(training), enough, room))
    chosen = by_rank[np.arange(n) * len(training) // n]
    # Mixed, but with each unit's rows together. Unshuffled splits, ours and a learner's
    # own, then keep units whole, and do not part early exits from late ones.
    mixed = pd.factorize(cohort.units[chosen])[0] * _GOLDEN_RATIO % 1
    order = np.argsort(mixed, kind="stable")
    return chosen[order], (_N_PARTS * mixed[order]).astype(int)


def choose_landmarks(block: Block) -> tuple[Array, Array]:
    """Pick pieces of both phases, at which the subject was in the state of V0.

    That is as a stretch begins, and after an instant in which nothing happened. A
    subject's landmarks share an outcome, so in a large cohort a few say nearly all.
    """
    phases, n = (block.waiting.pieces, block.treated.pieces), len(block.cohort)
    possible = [np.flatnonzero(is_landmark(pieces)) for pieces in phases]
    most = min(_PER_SUBJECT * n, max(8_000, 2 * n))
    stride = max(-(-sum(map(len, possible)) // most), 1)
    chosen = []
    for pieces, rows in zip(phases, possible, strict=True):
        # The turn depends on the subject's place and their past, and on nothing later.
        subject = pieces.subject[rows]
        number = np.arange(len(rows)) - np.searchsorted(subject, subject)
        chosen.append(rows[(subject + number) % stride == 0])
    return chosen[0], chosen[1]


def staying_weights(block: Block, plans: list[Plan]) -> list[Array]:
    """Weigh the planned pieces of both phases by the dropout that lies ahead of them.

    Those who did drop out get 0, and the others their sampling weight besides.
    """
    n, weights = len(block.cohort), block.cohort.weights_or_ones.copy()
    later = np.zeros(n)
    hazards: list[Array] = []
    for phase, plan in zip((block.treated, block.waiting), plans[::-1], strict=True):
        pieces, runs = plan.pieces, Runs(plan.pieces.subject, n)
        leaving = phase.dropping[plan.parent] * pieces.length
        weights[pieces.subject[pieces.drops]] = 0
        later = later + runs.sum(leaving)
        passed = runs.so_far(leaving) - leaving * (pieces.kind == STRETCH)
        hazards.insert(0, later[pieces.subject] - passed)
    return [
        np.exp(np.minimum(ahead, np.log(LARGEST_WEIGHT))) * weights[plan.pieces.subject]
        for ahead, plan in zip(hazards, plans, strict=True)
    ]


def time_spent(pieces: Pieces) -> Array:
    """Weigh waiting pieces by their length, and instants as the average stretch.

    One value serves a whole stretch, so it should be the mean over the time spent in
    it.
    """
    length, is_stretch = pieces.end - pieces.begin, pieces.kind == STRETCH
    usual = length.sum() / max(np.count_nonzero(length), 1)
    return np.where(is_stretch, length / max(usual, 1e-300), 1)


def is_landmark(pieces: Pieces) -> Array:
    """Mark the pieces that can be landmarks."""
    is_stretch = pieces.kind == STRETCH
    # An instant would only repeat a stretch that follows it.
    is_followed = np.append(is_stretch[1:] & (np.diff(pieces.subject) == 0), False)
    is_quiet = ~(pieces.starts | pieces.drops | is_followed[: len(pieces)])
    return np.where(is_stretch, (pieces.end > pieces.begin) | pieces.treated, is_quiet)
