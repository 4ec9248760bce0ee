"""The first step to the values: the outcome model, fitted on a fold's landmarks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._adapters import FittedHazard, FittedOutcome, OutcomeRows, fit_outcome
from .._cohort._cohort import Cohort
from .._timeline._blocks import iter_blocks
from .._timeline._slots import Slots
from .._timeline._timeline import Timeline
from .._utils._typing import Array, Learner
from ._landmarks import Landmarks, every, thinning
from ._state_basis import StateBasis

_MOST_FEATURES = 12
_N_PARTS = 4
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the unit interval most evenly


@dataclass(frozen=True, eq=False)
class ValueSample:
    """The training `subjects` from whom a fold's values are learned.

    `wanted` marks their landmarks, and `parts` deals them into whole units. `predicted`
    has the outcome model's prediction at each landmark, made without that subject.
    """

    subjects: Array
    wanted: Array
    parts: Array
    predicted: Array
    basis: StateBasis


def fit_on_landmarks(
    model: Learner,
    cohort: Cohort,
    training: Array,
    slots: Slots,
    dropout: FittedHazard | None,
    seed: int,
    place: str,
) -> tuple[FittedOutcome, ValueSample]:
    """Learn the value with no intervention, and prepare the step for the others."""
    subjects, wanted, parts = _draw(cohort, training)
    sample = cohort.take(subjects)
    marks = Landmarks.of(Timeline(sample, slots), wanted)
    staying = [
        Landmarks.of(block, wanted[rows]).inverse_chance_of_staying(
            block.dropout_hazards(dropout)[0], slots
        )
        for rows, block in iter_blocks(sample, slots)
    ]
    weights = np.concatenate(staying) * sample.weights_or_ones[marks.subject]
    rows = marks.outcome_rows(sample, weights)
    known = np.flatnonzero(~np.isnan(rows.outcome))
    if len(known) == 0:
        raise ValueError(
            f"Nobody in the training rows of {place} has a known outcome. Choose an "
            "earlier horizon, or use fewer folds."
        )
    seen = rows.take(known)
    outcome = fit_outcome(model, seen, slots.treatment, seed, place)
    predicted = outcome.predict(rows)
    if outcome.may_memorise:
        # A forest all but returns Y on its training rows, and would be trusted too
        # much.
        half = parts[marks.subject] % 2 == 0
        for held_out in (half, ~half):
            others = known[~held_out[known]]
            if len(others) and held_out.any():
                inner = fit_outcome(
                    model, rows.take(others), slots.treatment, seed, place
                )
                predicted[held_out] = inner.predict(rows.take(np.flatnonzero(held_out)))
    return outcome, ValueSample(subjects, wanted, parts, predicted, _basis(seen))


def _draw(cohort: Cohort, training: Array) -> tuple[Array, Array, Array]:
    """Choose subjects and landmarks by rank, whatever the order of the rows."""
    training = training[cohort.weights_or_ones[training] > 0]
    by_rank = training[np.argsort(np.asarray(cohort.rank)[training])]
    stride, rank = thinning(len(training)), np.arange(len(training))
    wanted = every(stride, rank)
    chosen = np.flatnonzero(wanted.any(axis=1))
    units = pd.factorize(cohort.units[by_rank[chosen]])[0]
    # Mixed, but with each unit's rows together. Unshuffled splits, ours and a learner's
    # own, then keep units whole, and do not part early exits from late ones.
    mixed = units * _GOLDEN_RATIO % 1
    order = np.argsort(mixed, kind="stable")
    chosen = chosen[order]
    return by_rank[chosen], wanted[chosen], (_N_PARTS * mixed[order]).astype(int)


def _basis(rows: OutcomeRows) -> StateBasis:
    return StateBasis(rows.X, np.array([rows.outcome, rows.treated]), _MOST_FEATURES)
