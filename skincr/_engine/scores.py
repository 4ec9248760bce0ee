"""How the learners did on subjects that they had not seen."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._adapters import FittedOutcome, OutcomeRows
from .._formulas.closed_form import accumulate
from .._formulas.scores import BrierSums, sum_chances, sum_waiting
from .._intervals.intervals import MAY_DROP, MAY_START, STRETCH
from .._intervals.support import Schedule
from .._intervals.timeline import Timeline
from .._learners.risk_sets import MAX_CHANCE, MAX_INCREMENT
from .._model.cohort import Cohort
from .._nuisances.blocks import Block, Phase
from .._nuisances.landmarks import LARGEST_WEIGHT, is_landmark
from .._nuisances.predictions import Predicted
from .._utils.parallel import single_threaded
from .._utils.typing import Array

HAZARD_NAMES = ("hazard", "dropout")
_TRIALS = 32  # a hazard is scored as the chance within this share of the horizon
_NEAR_CERTAIN = MAX_INCREMENT - 1e-9


@dataclass(eq=False)
class Scores:
    """Averages over the repeats, by subject, and `totals` by fold and model.

    `outcome` has the weight of a subject's predictions, and their weighted mean and
    variance. `near_certain` is positive for those to whom an instant gave a chance of
    starting that was capped. `surprise` is by state and process: observed less expected
    events, plain and times a trend in time, then both times the predicted outcome, and
    then times how recent the last visit was. It is empty unless screening.
    """

    outcome: Array
    near_certain: Array
    surprise: Array
    totals: dict[int, dict[str, Array]] = field(default_factory=dict)

    @classmethod
    def zeros(cls, cohort: Cohort, timeline: Timeline, screening: bool) -> Self:
        """Start one that those of blocks are added to."""
        shape = len(cohort.visits.since), len(timeline.schedules), 5 * screening
        return cls(np.zeros((len(cohort), 3)), np.zeros(len(cohort)), np.zeros(shape))

    def add(
        self, part: Self, fold: int, rows: Array, states: Array, share: float
    ) -> None:
        """Count a share of a fold's part, whose subjects have these rows and states."""
        self.outcome[rows] += share * part.outcome
        self.near_certain[rows] += share * part.near_certain
        self.surprise[states] += share * part.surprise
        ours = self.totals.setdefault(fold, {})
        for name, by_cell in part.totals[0].items():
            ours[name] = ours.get(name, 0) + by_cell

    def brier(self, name: str, n_repeats: int = 0) -> BrierSums:
        """Score a model against the crude chances among everyone.

        Given `n_repeats`, they are those among each fold's training rows, against which
        chance differences between the folds cancel.
        """
        totals = [by_name[name] for by_name in self.totals.values()]
        everyone = np.sum(totals, axis=0) / max(n_repeats, 1)
        is_split = 0 < n_repeats < len(totals)
        sums = [BrierSums.of(t, (everyone - t * is_split).clip(0)) for t in totals]
        return sum(sums, BrierSums())

    @property
    def names(self) -> list[str]:
        """The models that have a Brier skill."""
        return list(self.totals[0])

    def summary(self, cohort: Cohort) -> dict[str, float]:
        """Give the outcome model's R², and each hazard model's Brier skill."""
        known = np.flatnonzero(self.outcome[:, 0])
        (weight, mean, variance), outcome = self.outcome[known].T, cohort.outcome[known]
        error, r2 = weight @ ((outcome - mean) ** 2 + variance), 0.0
        if len(known) and np.ptp(outcome):
            r2 = 1 - error / (weight @ (outcome - weight @ outcome / weight.sum()) ** 2)
        elif len(known):
            r2 = error == 0  # as in scikit-learn
        skills = {
            f"{name}_brier_skill": self.brier(name).skill() for name in self.names
        }
        return {"outcome_r2": float(r2)} | skills


def trial_length(schedule: Schedule) -> float:
    """Give the time that counts as one trial, in which a chance is small."""
    return float(schedule.cuts.min(initial=schedule.grid.horizon / _TRIALS))


@single_threaded
def score_bins(
    cohort: Cohort,
    timeline: Timeline,
    delta: Array,
    outcome: FittedOutcome | None,
    mu: Array | float,
    screening: bool,
) -> Scores:
    """Score a block in the paper's case, by who is still waiting after each bin."""
    result, weights = (
        Scores.zeros(cohort, timeline, screening),
        cohort.weights_or_ones,
    )
    own = timeline.starting.grid.bin_of(cohort.time, cohort.treated)
    bins = np.arange(len(delta))[:, None]
    survival = np.exp(-accumulate(delta))
    result.totals[0] = {"hazard": sum_waiting(survival, bins < own, weights)}
    result.near_certain[:] = ((delta > _NEAR_CERTAIN) & (bins <= own)).any(axis=0)
    if screening:  # which needs few digits, and single precision is much faster
        surprise = (bins == own) + (np.exp(-delta.astype(np.float32)) - 1) * (
            bins <= own
        )
        shapes = np.array([np.ones(len(delta)), np.linspace(-1, 1, len(delta))])
        result.surprise[:, 0, :4] = np.vstack(
            [shapes @ surprise, shapes @ (surprise * mu)]
        ).T
    if outcome is not None:
        result.outcome[:, 0] = weights
        result.outcome[:, 1] = outcome.predict(OutcomeRows.at_horizon(cohort))
    return result


def score_pieces(block: Block, predicted: Predicted | None, screening: bool) -> Scores:
    """Score a block with follow-up, by what happened in each piece."""
    cohort, timeline = block.cohort, block.timeline
    result = Scores.zeros(cohort, timeline, screening)
    phases = block.waiting, block.treated
    means = [np.zeros(len(phase.pieces)) for phase in phases]
    if predicted is not None:
        means = [predicted.waiting, predicted.treated]
    totals = result.totals[0] = {}
    for k, schedule in enumerate(timeline.schedules):
        for phase, mean in zip(phases[: k + 1], means, strict=False):
            for name, by_cell in _score_phase(result, cohort, schedule, phase, k, mean):
                totals[name] = totals.get(name, 0) + by_cell
    if not any(schedule.has_visit_model for schedule in timeline.schedules):
        del totals["visit"]
    if predicted is not None:
        result.outcome[:] = _score_outcome(block, means).T
    return result


def _score_phase(
    result: Scores,
    cohort: Cohort,
    schedule: Schedule,
    phase: Phase,
    process: int,
    mean: Array,
) -> list[tuple[str, Array]]:
    pieces, kind = phase.pieces, (MAY_START, MAY_DROP)[process]
    rate, happened = [(phase.starting, pieces.starts), (phase.dropping, pieces.drops)][
        process
    ]
    is_instant, trial = pieces.kind == kind, trial_length(schedule)
    trials = is_instant + (pieces.end - pieces.begin) / trial * schedule.has_rate
    chance = np.where(
        is_instant, -np.expm1(-rate), np.minimum(rate * trial, MAX_CHANCE)
    )
    time = pieces.inside(schedule.slack)
    classes = schedule.class_of(time - pieces.since)
    n_shared = len(schedule.right_edges) * (len(schedule.cuts) + 1)
    # Own instants get a cell for baseline and one for later, in each process.
    cell = np.where(
        pieces.is_own & is_instant,
        n_shared + 2 * process + (time > 0),
        schedule.bin_of(time) + len(schedule.right_edges) * classes,
    )
    weights = cohort.weights_or_ones[pieces.subject]
    by_cell = sum_chances(
        cell, n_shared + 4, trials * weights, happened * weights, chance
    )
    if process == 0:
        is_capped = is_instant & ~pieces.is_own & (rate > _NEAR_CERTAIN)
        result.near_certain[pieces.subject[is_capped]] = 1
    if result.surprise.size:
        expected = np.where(pieces.kind == STRETCH, rate * pieces.length, chance)
        surprise = (happened - expected) * ~pieces.is_own
        trend, recency = 2 * time / cohort.horizon - 1, (classes == 0) - 0.5
        shapes = 1, trend, mean, mean * trend, recency * (len(schedule.cuts) > 0)
        for k, shape in enumerate(shapes):
            sums = np.bincount(pieces.state, surprise * shape, len(result.surprise))
            result.surprise[:, process, k] += sums
    return [
        (HAZARD_NAMES[process], by_cell[:, :n_shared]),
        ("visit", by_cell[:, n_shared:]),
    ]


def _score_outcome(block: Block, means: list[Array]) -> Array:
    """Weigh by the crude hazard of dropout, so that its model cannot sway the R²."""
    cohort, n = block.cohort, len(block.cohort)
    times = np.sort(cohort.end[cohort.dropped])
    at_risk = n - np.searchsorted(np.sort(cohort.end), times)
    crude = np.append(0, np.cumsum(1 / at_risk))
    to_end = crude[np.searchsorted(times, cohort.end)]
    centre = np.concatenate(means).mean() if any(map(len, means)) else 0
    sums = np.zeros((3, n))
    for phase, mean in zip((block.waiting, block.treated), means, strict=True):
        rows = np.flatnonzero(is_landmark(phase.pieces))
        subject, centred = phase.pieces.subject[rows], mean[rows] - centre
        ahead = (
            to_end[subject] - crude[np.searchsorted(times, phase.pieces.begin[rows])]
        )
        weight = np.minimum(np.exp(ahead), LARGEST_WEIGHT)
        sums += [np.bincount(subject, weight * centred**k, n) for k in range(3)]
    first, second = sums[1:] / np.maximum(sums[0], 1e-300)
    weights = sums[0] * cohort.weights_or_ones * ~cohort.dropped
    return np.array([weights, first + centre, second - first**2])
