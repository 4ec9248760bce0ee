"""The second step to the values: the expected outcome in any state, for every theta.

A ridge regression on a fold's landmarks gives the level: the value with no
intervention, from the outcome model's prediction and a few features of the state. The
tail of a landmark is the influence value of what follows it. An intervention shifts
the value by the mean change in the tail, which a second ridge regression learns.
Neither penalty depends on which interventions are asked for.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._formulas.influence import follow
from .._formulas.ridge import Ridge
from .._formulas.runs import changes, ranges
from .._intervals.intervals import STRETCH
from .._intervals.interventions import Plan, iter_plans
from .._intervals.strategies import Strategies
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME, Outcome, Risk
from .._utils.parallel import single_threaded
from .._utils.typing import Array
from .blocks import Block
from .hazards import Hazard
from .landmarks import LARGEST_WEIGHT, choose_landmarks, staying_weights, time_spent
from .predictions import PREDICTION, Features, Predicted, ValueSample
from .values import (
    N_WINDOW_TERMS,
    Course,
    Designs,
    Level,
    Valued,
    settled_outcome,
    while_open,
)

_TUNING_THETA = np.array([2.0, 1.0])
_TIME_PENALTY = np.array([1.0, 2.0, 4.0])  # for a constant, a line and a parabola
_PIECES_IN_TAILS = 80_000
_ANCHORS = np.array([0.15, 0.5])  # shares of the events; the horizon is one too
_CELLS_AT_ONCE = 200_000  # which then stay in the cache


class Values(NamedTuple):
    """A question's level, and the coefficients of its shift for each intervention."""

    level: Level
    shifts: Array


class _Tuned(NamedTuple):
    """What a question's shifts share. The arrays have an entry per waiting landmark."""

    level: Level
    ridge: Ridge
    rows: Array
    weights: Array
    unchanged: Array
    probe: Array


@dataclass(frozen=True, eq=False)
class ValueLearner:
    """Learns one fold's values; `cohort` holds the subjects of its `sample`."""

    cohort: Cohort
    timeline: Timeline
    hazards: tuple[Hazard, Hazard | None]
    sample: ValueSample
    _tuned: dict[type, _Tuned] = field(default_factory=dict)

    @single_threaded
    def learn(self, theta: Strategies, questions: list[Outcome]) -> list[Values]:
        """Give the values for each question.

        Risks before the horizon are mixed from those at a few anchors. With good hazard
        models that costs only a little precision, and twenty times cost as much as one.
        """
        mixes = [self._mix(question) for question in questions]
        anchors = list(dict.fromkeys(anchor for mix in mixes for anchor in mix))
        learned = dict(zip(anchors, self._learn(theta, anchors), strict=True))
        return [
            _mixed(question, [learned[anchor] for anchor in mix], list(mix.values()))
            for question, mix in zip(questions, mixes, strict=True)
        ]

    def _mix(self, question: Outcome) -> dict[Outcome, float]:
        """Give each anchor's share, which follows the number of events so far."""
        if not question.accumulates or not self._anchors:
            return {question: 1.0}
        counts = [0, *self._anchors]
        count = (
            settled_outcome(question, self.cohort, self._predicted.block.waiting.pieces)
            > 0
        ).sum()
        shares = [np.interp(count, counts, row) for row in np.eye(len(counts))[1:]]
        pairs = zip(self._anchors.values(), shares, strict=True)
        return {anchor: share for anchor, share in pairs if share} or {OUTCOME: 0.0}

    @cached_property
    def _anchors(self) -> dict[int, Outcome]:
        """The risks that are learned, by their numbers of events."""
        times = np.sort(self.cohort.end[self.cohort.outcome == 1])
        if len(times) == 0:
            return {}
        early = times[(_ANCHORS * len(times)).astype(int)]
        counts = np.searchsorted(times, early, side="right")
        risks = [Risk(time) for time in early]
        return dict(zip(counts, risks, strict=True)) | {len(times): OUTCOME}

    def _learn(self, theta: Strategies, questions: list[Outcome]) -> list[Values]:
        block, designs = self._predicted.block, Designs(self._predicted, self._features)
        pieces = block.waiting.pieces
        asked = [self._tune(question, designs) for question in questions]
        size = len(asked[0][0].level.waiting) + N_WINDOW_TERMS
        values = [Values(t.level, np.zeros((len(theta) + 1, size))) for t, _ in asked]
        for plan in iter_plans(theta, self.cohort, self.timeline.starting, pieces):
            if plan.is_constant:  # 1 needs no shift, and nor does the last, which is 1
                moves = plan.theta[:, 0] != 1
                plan = Plan.of_constants(
                    plan.positions[moves], plan.theta[moves, 0], pieces
                )
            for (tuned, course), (_, shifts) in zip(asked, values, strict=True):
                if len(plan.positions):
                    coef = self._shift(tuned, course, plan)
                    shifts[plan.positions, : len(coef)] = coef.T
        return values

    @cached_property
    def _predicted(self) -> Predicted:
        block = Block.of(self.cohort, self.timeline, *self.hazards)
        return Predicted(block, self.sample.predictor)

    @cached_property
    def _landmarks(self) -> tuple[Array, Array]:
        return choose_landmarks(self._predicted.block)

    @cached_property
    def _features(self) -> Features:
        return Features.of(self._predicted, *self._landmarks)

    def _tune(self, question: Outcome, designs: Designs) -> tuple[_Tuned, Course]:
        is_usual = question.until == np.inf and question.worth is None
        if is_usual and type(question) in self._tuned:
            tuned = self._tuned[type(question)]
            return tuned, Course(designs, tuned.level)
        level = self._fit_level(question, designs)
        pieces = designs.predicted.block.waiting.pieces
        course = Course(designs, level)
        valued = course.value(Plan.of_constants(np.arange(2), _TUNING_THETA, pieces))
        first = np.flatnonzero(
            np.isin(valued.plan.parent, self._landmarks[0], kind="table")
        )
        # On many periods tails are long, and neighbouring ones say much the same.
        n_ahead = (
            np.searchsorted(valued.steps.subject, valued.steps.subject[first] + 1)
            - first
        )
        first = first[:: max(round(n_ahead.sum() / _PIECES_IN_TAILS), 1)]
        doubled, unchanged = _tails(course, valued, first)
        subject, probe = valued.steps.subject[first], doubled - unchanged
        weights = (
            self.cohort.weights_or_ones[subject] * time_spent(valued.plan.pieces)[first]
        )
        weights = _per_subject(weights, subject)
        design = valued.terms(first)
        ridge = self._ridge(design, weights, subject, probe, _trusting(len(design)))
        tuned = _Tuned(
            level, ridge, valued.plan.parent[first], weights, unchanged, probe
        )
        if is_usual:
            self._tuned[type(question)] = tuned
        return tuned, course

    def _fit_level(self, question: Outcome, designs: Designs) -> Level:
        block = designs.predicted.block
        phases = block.waiting, block.treated
        plans = [
            while_open(question, p.unchanged(), self.timeline.slack) for p in phases
        ]
        rows, subjects, weights = [], [], []
        both = staying_weights(block, plans)
        both[0] *= time_spent(plans[0].pieces)
        for plan, staying, landmarks in zip(plans, both, self._landmarks, strict=True):
            used = np.isin(plan.parent, landmarks, kind="table") & (staying > 0)
            rows.append(plan.parent[used])
            subjects.append(plan.pieces.subject[used])
            weights.append(staying[used])
        subject = np.concatenate(subjects)
        weight = _per_subject(np.concatenate(weights), subject)
        outcome = settled_outcome(question, self.cohort, block.waiting.pieces)[subject]
        centre = outcome @ weight / max(weight.sum(), 1e-300)

        # Treatment adds a term of its own to each feature, and has one for its time.
        waiting = designs.waiting(rows[0], question.until).terms()
        n_waiting, size = len(rows[0]), len(waiting) // 3
        treated = (
            designs.treated(rows[1], question.until).terms().reshape(3, size + 1, -1)
        )
        design: Array = np.zeros((3, 2 * size + 1, len(subject)))
        design[:, :size, :n_waiting] = waiting.reshape(3, size, -1)
        design[:, :size, n_waiting:], design[:, size:, n_waiting:] = (
            treated[:, :-1],
            treated,
        )
        design = design.reshape(3 * (2 * size + 1), -1)
        penalties = _trusting(len(design), size)
        ridge = self._ridge(design, weight, subject, outcome - centre, penalties)
        coef = ridge.solve(design @ (weight * (outcome - centre))).reshape(3, -1)
        coef[0, 0] += centre
        coef[:, size:-1] += coef[:, :size]
        limits = (outcome.min(), outcome.max()) if len(outcome) else (0.0, 0.0)
        return Level(
            question,
            designs.features,
            coef[:, :size].ravel(),
            coef[:, size:].ravel(),
            limits,
        )

    def _shift(self, tuned: _Tuned, course: Course, plan: Plan) -> Array:
        """Give the coefficients for a plan's interventions, (terms, interventions)."""
        valued = course.value(plan)
        parent, window = valued.plan.parent, valued.plan.window
        if window is None:
            first = np.searchsorted(parent, tuned.rows)
            changed = (_tails(course, valued, first) - tuned.unchanged) * tuned.weights
            return tuned.ridge.solve(valued.terms(first) @ changed.T)

        # A window may open inside a landmark's stretch, so each part of that counts.
        is_used = np.isin(parent, tuned.rows, kind="table") & (window.left > 0)
        first = np.flatnonzero(is_used)
        landmark, design = (
            np.searchsorted(tuned.rows, parent[first]),
            valued.terms(first),
        )
        length, size = valued.steps.length[first], len(design) - N_WINDOW_TERMS
        weights = (
            tuned.weights[landmark] * length / np.bincount(landmark, length)[landmark]
        )
        fixed, scaled = _trusting(size)
        # The last two terms have a scale of their own; the gap has that of the outcome.
        low, high = tuned.level.limits
        own = np.array([*[0.01 * (high - low) ** 2 + 1e-300] * 3, 10, 10])
        penalties = np.append(fixed, own), np.append(scaled, np.zeros(N_WINDOW_TERMS))
        subject = valued.steps.subject[first]
        ridge = self._ridge(design, weights, subject, tuned.probe[landmark], penalties)
        changed = (
            _tails(course, valued, first) - tuned.unchanged[landmark] - design[size]
        )
        coef = ridge.solve(design @ (changed * weights).T)
        coef[size] += 1
        return coef

    def _ridge(
        self,
        design: Array,
        weights: Array,
        subject: Array,
        output: Array,
        penalties: tuple[Array, Array],
    ) -> Ridge:
        return Ridge(design, weights, self.sample.parts[subject], *penalties, output)


def _mixed(question: Outcome, parts: list[Values], shares: list[float]) -> Values:
    """Add up coefficients. Their curves in time stretch to each question's own end."""
    waiting, treated, shifts = (
        np.tensordot(shares, coefs, 1)
        for coefs in zip(
            *((p.level.waiting, p.level.treated, p.shifts) for p in parts), strict=True
        )
    )
    level = replace(
        parts[-1].level, question=question, waiting=waiting, treated=treated
    )
    return Values(level, shifts)


def _trusting(n_terms: int, *more: int) -> tuple[Array, Array]:
    """Give each term's fixed and tuned penalty.

    The constant is not tuned, nor the prediction, nor `more` features.
    """
    trusted = [0, PREDICTION, *more]
    fixed = np.repeat(_TIME_PENALTY, n_terms // 3)
    return fixed, fixed * np.tile(~np.isin(np.arange(n_terms // 3), trusted), 3)


def _per_subject(weights: Array, subject: Array) -> Array:
    """Scale weights to sum to the number of their subjects, which penalties count."""
    return weights * np.count_nonzero(np.bincount(subject)) / max(weights.sum(), 1e-300)


def _tails(course: Course, valued: Valued, landmarks: Array) -> Array:
    """Give the influence value of what follows some pieces, (interventions, pieces)."""
    steps, subject = valued.steps, valued.steps.subject[landmarks]
    is_stretch = valued.plan.pieces.kind[landmarks] == STRETCH
    first = landmarks + ~is_stretch
    stop = np.searchsorted(steps.subject, subject, side="right")
    tails = np.empty((len(steps.theta), len(landmarks)))
    bounds = np.flatnonzero(
        changes(np.cumsum(stop - first) * len(tails) // _CELLS_AT_ONCE)
    )
    for some in map(slice, bounds, [*bounds[1:], None]):
        # Each landmark becomes a subject who begins after it, or halfway through it.
        owner, rows = ranges(first[some], stop[some])
        ahead = steps.take(rows)._replace(subject=owner)
        halved = np.flatnonzero(changes(owner) & is_stretch[some][owner])
        ahead.length[halved] /= 2
        ahead.leaving[halved] /= 2
        ahead.push[halved] /= 1 - ahead.push[halved] * ahead.length[halved]
        values = valued.V0[rows], valued.V1[rows], course.after_start[subject[some]]
        tails[:, some] = follow(ahead, *values, LARGEST_WEIGHT).phi
    return tails
