"""The outcome model's predictions on a block's pieces, and the features of each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._adapters import FittedOutcome, OutcomeRows, fit_outcome
from .._columns.covariates import CovariateBasis
from .._columns.tables import row_blocks
from .._formulas.runs import changes
from .._intervals.intervals import MAY_START, Pieces
from .._intervals.timeline import Timeline, block_size
from .._model.cohort import Cohort
from .._pickles import recorded
from .._utils.typing import Array, Table
from .blocks import Block
from .hazards import Choice, Hazard
from .landmarks import choose_landmarks, draw_subjects, staying_weights

PREDICTION = 1  # its place among the features
_STEPS_OF_TIME = 6  # pieces within one share a prediction, which the ridge refines
_MOST_FEATURES = 12


@recorded("Predictor")
@dataclass(frozen=True, eq=False)
class Predictor:
    """Outcome models, and the basis of covariates that corrects them.

    Subject i is predicted by `models[model_of[i]]`, and without that by the first.
    """

    models: list[FittedOutcome]
    model_of: Array | None
    sees_past: bool
    basis: CovariateBasis

    def predict(self, cohort: Cohort, pieces: Pieces, *, starts_now: bool) -> Array:
        """Predict as each piece begins, or as if the subject started just then."""
        step = (pieces.begin / cohort.horizon * _STEPS_OF_TIME + 1e-6).astype(int)
        is_new = changes(pieces.state, step)
        first, predicted = np.flatnonzero(is_new), np.empty(is_new.sum())
        for number, model in enumerate(self.models):
            own = np.arange(len(first))
            if self.model_of is not None:
                own = own[self.model_of[pieces.subject[first]] == number]
            for rows in row_blocks(len(own), block_size(cohort.X.shape[1], 3)):
                some = pieces.take(first[own[rows]])
                seen = outcome_rows(cohort, some, self.sees_past, starts_now=starts_now)
                predicted[own[rows]] = model.predict(seen)
        return predicted[np.cumsum(is_new) - 1]


def outcome_rows(
    cohort: Cohort, pieces: Pieces, sees_past: bool, *, starts_now: bool = False
) -> OutcomeRows:
    """Give what the outcome model sees as some pieces begin."""
    X = cohort.covariates(pieces.state, pieces.delay if sees_past else None)
    if starts_now:
        return OutcomeRows(X, pieces.begin, np.ones(len(pieces), bool), pieces.begin)
    start = np.where(pieces.treated, cohort.time[pieces.subject], cohort.horizon)
    return OutcomeRows(X, start, pieces.treated, pieces.begin)


def basis_table(cohort: Cohort, states: Array) -> Table:
    """Give the covariates in some states, with any earlier values."""
    return cohort.covariates(states, None if cohort.past is False else 0.0 * states)


@dataclass(frozen=True, eq=False)
class Predicted:
    """A block with its predictions, none of which depends on what is asked."""

    block: Block
    predictor: Predictor

    @cached_property
    def states(self) -> Array:
        """The basis in every state, (features, states)."""
        cohort = self.block.cohort
        states = np.arange(len(cohort.visits.since))
        return self.predictor.basis.transform(basis_table(cohort, states))

    @cached_property
    def waiting(self) -> Array:
        """The prediction in each waiting piece."""
        return self._predict(self.block.waiting.pieces, False)

    @cached_property
    def treated(self) -> Array:
        """The prediction in each piece after the start."""
        return self._predict(self.block.treated.pieces, False)

    def started(self, rows: Array) -> Array:
        """Predict for a start in some waiting pieces."""
        is_instant = self.block.waiting.pieces.kind[rows] == MAY_START
        predicted = np.empty(len(rows))
        if is_instant.any():
            predicted[is_instant] = self._started_at_instants[rows[is_instant]]
        if not is_instant.all():
            predicted[~is_instant] = self._started_elsewhere[rows[~is_instant]]
        return predicted

    @cached_property
    def _started_at_instants(self) -> Array:
        return self._started(self.block.waiting.pieces.kind == MAY_START)

    @cached_property
    def _started_elsewhere(self) -> Array:  # which only deadlines need
        return self._started(self.block.waiting.pieces.kind != MAY_START)

    def _started(self, wanted: Array) -> Array:
        predicted, rows = np.zeros(len(wanted)), np.flatnonzero(wanted)
        predicted[rows] = self._predict(self.block.waiting.pieces.take(rows), True)
        return predicted

    def _predict(self, pieces: Pieces, starts_now: bool) -> Array:
        return self.predictor.predict(self.block.cohort, pieces, starts_now=starts_now)


@dataclass(frozen=True, eq=False)
class Features:
    """Standardises what the values are linear in.

    `centre` and `spread` are those of the prediction and of the chance of starting.
    `gap` is the usual time between visits, if there are any.
    """

    centre: Array
    spread: Array
    gap: float | None

    @classmethod
    def of(cls, sample: Predicted, waiting: Array, treated: Array) -> Self:
        """Measure them at a sample's landmarks."""
        cohort, ahead = sample.block.cohort, sample.block.waiting.ahead[waiting]
        both = (
            np.append(sample.waiting[waiting], sample.treated[treated]),
            -np.expm1(-ahead),
        )
        centre, spread = np.array(
            [[v.mean(), v.std()] if len(v) else [0, 0] for v in both]
        ).T
        spread = np.where(spread <= 1e-10 * np.abs(centre), np.inf, spread)
        gap = cohort.end.sum() / len(cohort.visits.since)
        return cls(centre, spread, gap if cohort.later_visits and gap else None)

    def table(
        self,
        states: Array,
        pieces: Pieces,
        rows: Array,
        predicted: Array,
        ahead: Array | None,
    ) -> Array:
        """Give the features of the pieces at `rows`, (features, rows).

        They are a constant, the prediction, the chance of starting for those who wait,
        the basis, and how stale the last visit is, since an old measurement says less.
        """
        size = 3 + len(states)
        table = np.empty((size + 2 * (self.gap is not None), len(rows)))
        table[0], table[1], table[2] = (
            1,
            (predicted - self.centre[0]) / self.spread[0],
            0,
        )
        if ahead is not None:
            table[2] = ((-np.expm1(-ahead) - self.centre[1]) / self.spread[1]).clip(
                -4, 4
            )
        states.take(pieces.state[rows], axis=1, out=table[3:size], mode="clip")
        if self.gap is not None:
            table[-2] = 2 - 3 * np.exp(
                (pieces.since[rows] - pieces.begin[rows]) / self.gap
            )
            table[-1] = table[-2] * table[1]
        return table


@recorded("ValueSample")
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
    basis = CovariateBasis(basis_table(sample, pieces.state), targets, _MOST_FEATURES)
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
