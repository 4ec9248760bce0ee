"""The first step to the values: the outcome model, fitted on a fold's landmarks."""

from dataclasses import dataclass, replace

import numpy as np

from .._adapters import FittedOutcome, fit_outcome
from .._cohort._cohort import Cohort
from .._columns._state_basis import StateBasis
from .._timeline._blocks import Block
from .._timeline._hazards import Choice, Hazard
from .._timeline._pieces import Pieces
from .._timeline._timeline import Timeline
from .._utils._typing import Array
from ._landmarks import choose_landmarks, draw_subjects, staying_weights
from ._predictions import Predictor, basis_table, outcome_rows

_MOST_FEATURES = 12


@dataclass(frozen=True, eq=False)
class ValueSample:
    """The training `subjects` from whom a fold's values are learned.

    `parts` deals them into whole units. The `predictor` has not memorised any of them.
    """

    subjects: Array
    parts: Array
    predictor: Predictor


def fit_on_landmarks(
    choice: Choice,
    cohort: Cohort,
    training: Array,
    timeline: Timeline,
    dropout: Hazard | None,
    seed: int,
    place: str,
) -> tuple[FittedOutcome, ValueSample]:
    """Fit the outcome model, and prepare the step to the values."""
    subjects, parts = draw_subjects(cohort, timeline, training)
    sample = cohort.take(subjects)
    pieces, weights = _known_landmarks(Block.of(sample, timeline, None, dropout))
    if len(pieces) == 0:
        raise ValueError(
            f"Nobody in the training rows of {place} has a known outcome. Choose an "
            "earlier horizon, or use fewer folds."
        )
    rows = replace(
        outcome_rows(sample, pieces, choice.sees_past),
        outcome=sample.outcome[pieces.subject],
        weights=weights,
        groups=sample.units[pieces.subject],
    )
    model, grid = (
        choice.prepared(cohort, timeline.starting.cuts),
        timeline.starting.grid,
    )
    outcome = fit_outcome(model, rows, grid, seed, place)
    targets = np.array([rows.outcome, rows.treated])
    basis = StateBasis(basis_table(sample, pieces.state), targets, _MOST_FEATURES)
    predictor = Predictor([outcome], None, choice.sees_past, basis)

    halves = [np.flatnonzero(parts[pieces.subject] % 2 == k) for k in (1, 0)]
    if outcome.may_memorise and all(map(len, halves)):
        # A forest all but returns Y on its training rows, and would be trusted too
        # much.
        models = [
            fit_outcome(model, rows.take(half), grid, seed, place) for half in halves
        ]
        predictor = replace(predictor, models=models, model_of=parts % 2)
    return outcome, ValueSample(subjects, parts, predictor)


def _known_landmarks(block: Block) -> tuple[Pieces, Array]:
    """Give the landmarks of those who stayed, by subject, and their weights."""
    phases, chosen = (block.waiting, block.treated), choose_landmarks(block)
    staying = staying_weights(block, [phase.unchanged() for phase in phases])
    weights = np.concatenate([w[rows] for w, rows in zip(staying, chosen, strict=True)])
    both = [
        vars(p.pieces.take(rows)).values()
        for p, rows in zip(phases, chosen, strict=True)
    ]
    pieces = Pieces(*map(np.concatenate, zip(*both, strict=True)))
    order = np.argsort(pieces.subject, kind="stable")
    order = order[weights[order] > 0]
    return pieces.take(order), weights[order]
