"""The first step to the values: landmarks, the outcome model and its features."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._adapters import FittedOutcome, fit_outcome
from .._columns.covariates import CovariateBasis
from .._formulas.runs import Runs, changes, evenly, places_in_runs, ratio
from .._intervals.at_risk import joined
from .._intervals.intervals import NO_TRANSITION, Intervals
from .._intervals.interventions import IntervenedHazards
from .._intervals.support import Timeline
from .._model import constants
from .._model.cohort import Cohort, Occasions
from .._model.past import Feature
from .._model.transitions import DROPOUT, WAITING
from .._pickles import recorded
from .._utils.typing import Array
from .hazard_fitting import Task
from .hazards import Block, Hazard
from .learners import Unfitted
from .predictions import Predicted, Predictor, outcome_rows

INTERCEPT, PREDICTION = 0, 1  # their places among the features


def count_to_draw(cohort: Cohort, timeline: Timeline, training: Array) -> int:
    """Count the training subjects from whom values are learned.

    Beyond some thousands, with enough events, better values gain no precision.
    """
    outcome = cohort.outcome[training][~cohort.dropped[training]]
    # The events, or whatever else is not the most common extreme of the outcome.
    n_above = np.sum(outcome > outcome.min(initial=np.inf))
    n_below = np.sum(outcome < outcome.max(initial=-np.inf))
    rarity = len(outcome) / max(min(n_above, n_below), 1)
    enough = max(4_000 + 100 * cohort.X.shape[1], 1_000 * rarity, len(training) / 12)
    room = np.clip(
        constants.INTERVALS_TO_LEARN / timeline.count_intervals(cohort), 2_000, 30_000
    )
    return int(min(len(training), enough, room))


def draw_subjects(
    cohort: Cohort, timeline: Timeline, training: Array
) -> tuple[Array, Array]:
    """Choose subjects by ordinal, in any order of the rows; deal them into parts."""
    training = training[cohort.weights_or_ones[training] > 0]
    in_order = training[np.argsort(np.asarray(cohort.ordinal)[training])]
    n = count_to_draw(cohort, timeline, training)
    chosen = in_order[np.arange(n) * len(training) // n]
    # Mixed, but with each unit's rows together. Unshuffled splits, ours and a learner's
    # own, then keep units whole, and do not part early exits from late ones.
    mixed = evenly(pd.factorize(cohort.kept_together[chosen])[0])
    order = np.argsort(mixed, kind="stable")
    return chosen[order], (constants.N_PARTS * mixed[order]).astype(int)


def choose_landmarks(block: Block) -> list[Array]:
    """Pick intervals in each state, at which the subject's expected outcome is V0.

    That is as a continuous one begins, and after an atom in which nothing happened. A
    subject's landmarks share an outcome, so in a large cohort a few say nearly all.
    """
    n = len(block.cohort)
    possible = [np.flatnonzero(is_landmark(state.intervals)) for state in block.states]
    most = min(constants.LANDMARKS_PER_SUBJECT * n, max(8_000, 2 * n))
    stride = max(-(-sum(map(len, possible)) // most), 1)
    chosen = []
    for state, rows in zip(block.states, possible, strict=True):
        # The turn depends on the subject's place and their past, and on nothing later.
        subject = state.intervals.subject[rows]
        chosen.append(rows[(subject + places_in_runs(subject)) % stride == 0])
    return chosen


def censoring_weights(block: Block, kept: list[IntervenedHazards]) -> list[Array]:
    """Give inverse probability of censoring weights, for intervals in each state.

    They make up for the dropout that lies ahead, and include the sampling weights.
    Those who did drop out get 0.
    """
    n, weights = len(block.cohort), block.cohort.weights_or_ones.copy()
    later = np.zeros(n)
    inverses: list[Array] = []
    for state, own in zip(block.states[::-1], kept[::-1], strict=True):
        intervals, runs = own.intervals, Runs(own.intervals.subject, n)
        censoring = state.dropout[own.parent] * intervals.length
        weights[intervals.subject[intervals.end_with(DROPOUT)]] = 0
        later = later + runs.sum(censoring)
        passed = runs.so_far(censoring) - censoring * intervals.is_continuous
        ahead = later[intervals.subject] - passed
        inverses.insert(0, np.exp(np.minimum(ahead, np.log(constants.LARGEST_WEIGHT))))
    pairs = zip(inverses, kept, strict=True)
    return [inverse * weights[own.intervals.subject] for inverse, own in pairs]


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
    is_followed = np.roll(is_continuous & ~changes(intervals.subject), -1)
    is_quiet = (intervals.end_in == NO_TRANSITION) & ~is_followed
    counts = (intervals.end > intervals.begin) | (intervals.state > WAITING)
    return np.where(is_continuous, counts, is_quiet)


@dataclass(frozen=True, eq=False)
class Features:
    """Standardises what the values are linear in.

    `centre` and `spread` are those of the prediction and of the chance of starting.
    `usual_gap` is the mean time between visits, if there are any.
    """

    centre: Array
    spread: Array
    usual_gap: float | None

    @classmethod
    def of(cls, sample: Predicted, landmarks: list[Array]) -> Self:
        """Measure them at a sample's landmarks in each state."""
        cohort = sample.block.cohort
        ahead = sample.block.waiting.ahead[landmarks[WAITING]]
        predicted = np.concatenate(list(map(np.take, sample.within, landmarks)))
        both = predicted, -np.expm1(-ahead)
        moments = [[v.mean(), v.std()] if len(v) else [0, 0] for v in both]
        centre, spread = np.transpose(moments)
        spread = np.where(spread <= 1e-10 * np.abs(centre), np.inf, spread)
        gap = cohort.end.sum() / len(cohort.visits.since)
        return cls(centre, spread, gap if cohort.later_visits and gap else None)

    def table(
        self, basis: Array, when: Occasions, predicted: Array, ahead: Array | None
    ) -> Array:
        """Give the features at some moments, (features, those).

        They are a constant, the prediction, the chance of starting for those who wait,
        the basis, and how stale the last visit is, since an old measurement says less.
        """
        size = 3 + len(basis)
        table = np.empty((size + 2 * (self.usual_gap is not None), len(predicted)))
        table[0] = 1
        table[1] = (predicted - self.centre[0]) / self.spread[0]
        table[2] = 0
        if ahead is not None:
            chance = -np.expm1(-ahead)
            table[2] = ((chance - self.centre[1]) / self.spread[1]).clip(-4, 4)
        basis.take(when.visit, axis=1, out=table[3:size], mode="clip")
        if self.usual_gap is not None:
            table[-2] = 2 - 3 * np.exp(-when.gap / self.usual_gap)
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
    unfitted: Unfitted,
    cohort: Cohort,
    timeline: Timeline,
    dropout: dict[str, Hazard],
    found: list[Feature],
    task: Task,
) -> tuple[FittedOutcome, ValueSample]:
    """Fit the outcome model, and prepare the step to the values."""
    subjects, parts = draw_subjects(cohort, timeline, task.rows)
    sample = cohort.take(subjects)
    intervals, weights = _known_landmarks(Block.of(sample, timeline, dropout))
    if len(intervals) == 0:
        raise ValueError(
            f"Nobody in the training rows of {task.place} has a known outcome. Choose "
            "an earlier horizon, or use fewer folds."
        )
    support = timeline.first
    unfitted = unfitted.with_cuts(support.cuts, support.clocks).with_found(found)
    rows = replace(
        outcome_rows(sample, intervals.beginnings, intervals.state, unfitted.past),
        outcome=sample.outcome[intervals.subject],
        weights=weights,
        groups=sample.kept_together[intervals.subject],
    )
    model, grid = unfitted.model, timeline.grid
    outcome = fit_outcome(model, rows, grid, task.seed, task.place)
    passed = (intervals.state > state for state in range(len(cohort.course)))
    targets = np.array([rows.outcome, *passed])
    if (choices := sample.choices) is not None:
        targets = np.vstack([targets, choices.flags(choices.codes[intervals.subject])])
    past = cohort.default_past.with_found(found)
    X = sample.packed(intervals.visit, past)
    basis = CovariateBasis(X, targets, constants.BASIS_SIZE + len(past.found))
    predictor = Predictor([outcome], None, unfitted.past, basis, past)

    halves = [np.flatnonzero(parts[intervals.subject] % 2 == k) for k in (1, 0)]
    if outcome.may_memorise and all(map(len, halves)):
        # A forest all but returns Y on its training rows, and would be trusted too
        # much.
        taken = map(rows.take, halves)
        models = [fit_outcome(model, r, grid, task.seed, task.place) for r in taken]
        predictor = replace(predictor, models=models, model_of=parts % 2)
    return outcome, ValueSample(subjects, parts, predictor)


def _known_landmarks(block: Block) -> tuple[Intervals, Array]:
    """Give the landmarks of those who stayed, by subject, and their weights."""
    chosen = choose_landmarks(block)
    every = censoring_weights(block, [state.unchanged() for state in block.states])
    weights = np.concatenate([w[rows] for w, rows in zip(every, chosen, strict=True)])
    pairs = zip(block.states, chosen, strict=True)
    intervals = joined([state.intervals.take(rows) for state, rows in pairs])
    order = np.argsort(intervals.subject, kind="stable")
    order = order[weights[order] > 0]
    return intervals.take(order), weights[order]
