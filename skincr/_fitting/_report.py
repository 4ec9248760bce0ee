"""How the learners did on rows that they had not seen."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.metrics import r2_score

from .._adapters import FittedOutcome, OutcomeRows
from .._cohort._cohort import Cohort
from .._formulas._scores import BrierSums, brier_sums, share_waiting, slot_brier_sums
from .._learners._risk_sets import MAX_CHANCE, MAX_INCREMENT
from .._timeline._blocks import Block, Hazards
from .._timeline._slots import Slots
from .._timeline._timeline import Process, Timeline
from .._utils._parallel import single_threaded
from .._utils._typing import Array
from .._values._landmarks import N_LANDMARKS, Landmarks, every, thinning

HAZARD_NAMES = ("hazard", "dropout")


@dataclass(frozen=True, eq=False)
class Yardstick:
    """What a fold's hazards are scored against: predictions that ignore covariates.

    For each process there is one among everyone, and one among the fold's training
    rows, against which chance differences between folds cancel. In the paper's case
    they are shares still waiting, and otherwise chances in each slot. One landmark in
    `stride` scores the outcome model. With `screening`, the report also has its
    `surprise`.
    """

    crude: list[Array]
    stride: int
    screening: bool

    @classmethod
    def of(cls, timeline: Timeline, held_out: Array, screening: bool) -> Self:
        """Build it for the fold that holds out these rows."""
        stride = thinning(len(timeline.cohort))
        everyone = timeline.cohort.weights_or_ones
        training = everyone.copy()
        if len(held_out) < len(training):
            training[held_out] = 0
        both, starting = (everyone, training), timeline.starting
        if timeline.slots.is_plain:
            shares = [
                share_waiting(starting.bins, starting.grid.n_bins, w) for w in both
            ]
            return cls([np.array(shares)], stride, screening)
        processes = _processes(timeline)
        return cls(
            [np.array([p.crude_chances(w) for w in both]) for p in processes],
            stride,
            screening,
        )


@dataclass(eq=False)
class Report:
    """Averages over the repeats, by subject, and sums over everyone.

    `predicted` has the outcome model's predictions, a column per landmark, and `scored`
    their weights. `capped` is positive for those to whom a bin gave a near-certain
    start, and `staying` is the chance of not dropping out. `brier` has a pair of sums
    for each process, as in `Yardstick`. `surprise` is by state and process: observed
    less expected events, plain and times a trend in time, then both times the predicted
    outcome.
    """

    predicted: Array
    scored: Array
    capped: Array
    staying: Array
    surprise: Array
    brier: list[list[BrierSums]]

    @classmethod
    def zeros(cls, cohort: Cohort, slots: Slots, screening: bool) -> Self:
        """Start a report that those of blocks are added to."""
        n, n_processes = len(cohort), 1 + (slots.dropout.n_bins > 0)
        predicted, scored = np.zeros((2, n, 1 if slots.is_plain else N_LANDMARKS + 1))
        surprise = np.zeros((len(cohort.states.since), n_processes, 4 * screening))
        brier = [[BrierSums(), BrierSums()] for _ in range(n_processes)]
        return cls(predicted, scored, np.zeros(n), np.zeros(n), surprise, brier)

    def add(
        self, part: Self, rows: Array | slice, states: Array | slice, share: float
    ) -> None:
        """Count a share of the report on some subjects, who have these states."""
        for name in ("predicted", "scored", "capped", "staying"):
            getattr(self, name)[rows] += share * getattr(part, name)
        self.surprise[states] += share * part.surprise
        for ours, theirs in zip(self.brier, part.brier, strict=True):
            ours[:] = ours[0] + theirs[0], ours[1] + theirs[1]

    def scores(self, cohort: Cohort) -> dict[str, float]:
        """Give the outcome model's R² and each hazard model's Brier skill."""
        subject, landmark = np.nonzero(self.scored)
        predicted = self.predicted[subject, landmark]
        weights = self.scored[subject, landmark]
        r2 = (
            r2_score(cohort.outcome[subject], predicted, sample_weight=weights)
            if len(subject)
            else 0
        )
        skills = zip(HAZARD_NAMES, self.brier, strict=False)
        return {"outcome_r2": float(r2)} | {
            f"{k}_brier_skill": s[0].skill() for k, s in skills
        }


def report_on(
    block: Block,
    hazards: Hazards,
    outcome: FittedOutcome | None,
    predicted: list[Array],
    yardstick: Yardstick,
) -> Report:
    """Score the learners on a block; `predicted` has outcomes by process and cell."""
    cohort = block.cohort
    report = Report.zeros(block.cohort, block.slots, yardstick.screening)
    weights = cohort.weights_or_ones
    report.capped[:] = (hazards.starting > MAX_INCREMENT - 1e-9).any(axis=0)
    report.staying[:] = np.exp(-hazards.to_horizon)
    deltas = hazards.starting, hazards.dropping
    for k, process in enumerate(_processes(block)):
        if yardstick.screening or not block.slots.is_plain:
            # The screen alone needs few digits, and single precision is much faster.
            delta = deltas[k].astype(np.float32 if block.slots.is_plain else float)
            surprise = process.happened + (np.exp(-delta) - 1)
        if yardstick.screening:
            values = predicted[k] if predicted else 0
            report.surprise[:, k] = _by_state(block, process, surprise, values)
        if block.slots.is_plain:
            sums = brier_sums(
                hazards.by_state, process.bins, weights, yardstick.crude[k]
            )
        else:
            sums = slot_brier_sums(
                surprise, process.happened, process.at_risk, weights, yardstick.crude[k]
            )
        report.brier[k] = sums

    if outcome is not None and block.slots.is_plain:
        report.predicted[:, 0] = outcome.predict(OutcomeRows.at_horizon(cohort))
        report.scored[:, 0] = weights
    elif outcome is not None:
        wanted = (
            every(yardstick.stride, np.asarray(cohort.rank)) & ~cohort.dropped[:, None]
        )
        marks = Landmarks.of(block, wanted)
        if len(marks.subject):
            cells = marks.subject, marks.number
            report.predicted[cells] = outcome.predict(marks.outcome_rows(cohort))
            # Weighted by the crude hazard, so that a dropout model cannot sway the R².
            crude = -np.log1p(-np.minimum(yardstick.crude[-1][0], MAX_CHANCE))
            dropping = crude[: len(hazards.dropping), None] * block.dropping.at_risk
            staying = marks.inverse_chance_of_staying(dropping, block.slots)
            report.scored[cells] = staying * weights[marks.subject]
    return report


def _processes(timeline: Timeline) -> list[Process]:
    has_dropout = timeline.slots.dropout.n_bins > 0
    return (
        [timeline.starting, timeline.dropping] if has_dropout else [timeline.starting]
    )


def _by_state(
    block: Block, process: Process, surprise: Array, predicted: Array | int
) -> Array:
    trend = np.linspace(-1, 1, len(surprise))
    both = surprise, surprise * predicted
    if block.cohort.changes is None:
        with single_threaded:
            return np.vstack(
                [np.array([np.ones(len(trend)), trend]) @ v for v in both]
            ).T
    state, size = process.by_cell(process.state).ravel(), len(block.states.since)
    sums = [
        np.bincount(state, (v * f).ravel(), size)
        for v in both
        for f in (1, trend[:, None])
    ]
    return np.transpose(sums)
