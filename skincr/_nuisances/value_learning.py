"""The second step to the values: the expected outcome anywhere, for every strategy.

A ridge regression on a fold's landmarks gives the level: the value with no
intervention, from the outcome model's prediction and a few other features. A landmark's
pseudo-outcome is the influence value of what follows it. A strategy shifts the value by
the mean change in that, which a second ridge regression learns: state by state, back
from the last that it changes. No penalty depends on which strategies are asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from .._formulas.influence import follow, follow_states
from .._formulas.ridge import Penalty, Ridge, by_block
from .._formulas.runs import changes, ranges, ratio
from .._intervals.interventions import IntervenedHazards
from .._intervals.strategies import Batch, Strategies
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._model.constants import (
    ANCHORS,
    INTERVALS_TO_TUNE,
    LARGEST_WEIGHT,
    TIME_PENALTY,
    TUNING_THETA,
)
from .._model.outcomes import OUTCOME, Outcome, Risk
from .._model.transitions import WAITING
from .._utils.parallel import single_threaded
from .._utils.typing import Array
from .hazards import Block, Hazard
from .landmarks import (
    INTERCEPT,
    PREDICTION,
    Features,
    Predicted,
    ValueSample,
    censoring_weights,
    choose_landmarks,
    time_spent,
)
from .values import (
    Coefficients,
    Designs,
    Level,
    Shift,
    StateDesign,
    Valuation,
    Valued,
    blocks_of_level,
    observe,
    until_settled,
)

_CELLS_AT_ONCE = 200_000  # which then stay in the cache


class Values(NamedTuple):
    """An outcome's level, and its shift in each state that any strategy changes.

    A shift's blocks are (terms, strategies + 1).
    """

    level: Level
    shifts: list[Shift]

    def shifts_for(self, batch: Batch) -> list[Shift]:
        """Give a column for each of the strategies that a batch evaluates."""
        positions = batch.positions[np.unique(batch.rows, return_index=True)[1]]
        return [
            Shift(
                *({k: coef[:, positions] for k, coef in own.items()} for own in shift)
            )
            for shift in self.shifts
        ]


class _Regression(NamedTuple):
    """What the shifts at some `rows` of a state share. The arrays have an entry each.

    The penalty was chosen for the `probe`, a change from the `unchanged`
    pseudo-outcomes.
    """

    ridge: Ridge
    rows: Array
    weights: Array
    unchanged: Array
    probe: Array

    def solve(self, design: Array, pseudo_outcomes: Array) -> Coefficients:
        """Regress their change, (strategies, rows)."""
        change = pseudo_outcomes - self.unchanged
        return self.ridge.solve(design @ (change * self.weights).T)


class _Tuned(NamedTuple):
    """An outcome's level, and the regressions of each state that was needed so far."""

    level: Level
    within: dict[int, _Regression]
    entering: dict[int, _Regression]


@dataclass(frozen=True, eq=False)
class ValueLearner:
    """Learns one fold's values; `cohort` holds the subjects of its `sample`."""

    cohort: Cohort
    timeline: Timeline
    hazards: dict[str, Hazard]
    sample: ValueSample
    _tuned: dict[type, _Tuned] = field(default_factory=dict)

    @single_threaded
    def learn(self, strategies: Strategies, outcomes: list[Outcome]) -> list[Values]:
        """Give the values of each outcome.

        Risks before the horizon are mixed from those at a few anchors. With good hazard
        models that costs only a little precision, and twenty times cost as much as one.
        """
        mixes = [self._mix(outcome) for outcome in outcomes]
        anchors = list(dict.fromkeys(anchor for mix in mixes for anchor in mix))
        learned = dict(zip(anchors, self._learn(strategies, anchors), strict=True))
        return [
            _mixed(outcome, [learned[anchor] for anchor in mix], list(mix.values()))
            for outcome, mix in zip(outcomes, mixes, strict=True)
        ]

    def _mix(self, outcome: Outcome) -> dict[Outcome, float]:
        """Give each anchor's share, which follows the number of events so far."""
        if not (outcome.accumulates and self._anchors):
            return {outcome: 1.0}
        counts, count = [0, *self._anchors], outcome.observed(self.cohort).sum()
        shares = [np.interp(count, counts, row) for row in np.eye(len(counts))[1:]]
        pairs = zip(self._anchors.values(), shares, strict=True)
        return {anchor: share for anchor, share in pairs if share} or {OUTCOME: 0.0}

    @cached_property
    def _anchors(self) -> dict[int, Outcome]:
        """The risks that are learned, by their numbers of events."""
        times = np.sort(self.cohort.end[self.cohort.outcome == 1])
        if len(times) == 0:
            return {}
        early = times[(ANCHORS * len(times)).astype(int)]
        counts = np.searchsorted(times, early, side="right")
        risks = [Risk(time) for time in early]
        return dict(zip(counts, risks, strict=True)) | {len(times): OUTCOME}

    def _learn(self, strategies: Strategies, outcomes: list[Outcome]) -> list[Values]:
        designs = Designs(self._predicted, self._features)
        at_risk = self._predicted.block.at_risk()
        learners = [
            _ShiftLearner(designs, self._landmarks, self.sample.parts, tuned)
            for tuned in (self._tune(outcome, designs) for outcome in outcomes)
        ]
        width = len(strategies) + 1
        values = [Values(own.level, [own.no_shift(width)]) for own in learners]
        for batch in strategies.batches(usual=False):
            changed = batch.on(at_risk)
            for learner, (_, shifts) in zip(learners, values, strict=True):
                _enter(shifts, learner.learn(changed), batch, width)
        return values

    @cached_property
    def _predicted(self) -> Predicted:
        block = Block.of(self.cohort, self.timeline, self.hazards)
        return Predicted(block, self.sample.predictor)

    @cached_property
    def _landmarks(self) -> list[Array]:
        return choose_landmarks(self._predicted.block)

    @cached_property
    def _features(self) -> Features:
        return Features.of(self._predicted, self._landmarks)

    def _tune(self, outcome: Outcome, designs: Designs) -> _Tuned:
        is_usual = outcome.until == np.inf and outcome.worth is None
        if is_usual and (tuned := self._tuned.get(type(outcome))):
            return tuned
        tuned = _Tuned(self._fit_level(outcome, designs), {}, {})
        if is_usual:
            self._tuned[type(outcome)] = tuned
        return tuned

    def _fit_level(self, outcome: Outcome, designs: Designs) -> Level:
        block = designs.predicted.block
        whole = [state.unchanged() for state in block.states]
        kept = [until_settled(outcome, block, k, own) for k, own in enumerate(whole)]
        every = censoring_weights(block, kept)
        for weight, own in zip(every, kept[:-1], strict=False):
            weight *= time_spent(own.intervals)
        rows, subjects, weights = [], [], []
        for own, weight, landmarks in zip(kept, every, self._landmarks, strict=True):
            used = np.isin(own.parent, landmarks, kind="table") & (weight > 0)
            rows.append(own.parent[used])
            subjects.append(own.intervals.subject[used])
            weights.append(weight[used])
        subject = np.concatenate(subjects)
        weight = _per_subject(np.concatenate(weights), subject)
        Y = observe(outcome, block)[subject]
        centre = ratio(Y @ weight, weight.sum())

        states = [designs.within(k, own, outcome.until) for k, own in enumerate(rows)]
        design, penalties = _design_of_level(states)
        ridge = Ridge(design, weight, self.sample.parts[subject], penalties, Y - centre)
        coef = ridge.solve(design @ (weight * (Y - centre)))
        coef["any state"][INTERCEPT] += centre
        limits = (Y.min(), Y.max()) if len(Y) else (0.0, 0.0)
        return Level(outcome, designs.features, coef, limits)


def _design_of_level(states: list[StateDesign]) -> tuple[Array, dict[str, Penalty]]:
    """Put the rows of all states end to end, each with the blocks that count in it."""
    trusted = {"features": [INTERCEPT], "clock": []}
    penalties = {
        block: _penalty(len(own.blocks[terms].table), *trusted[terms])
        for own in states
        for block, terms in blocks_of_level(own.state).items()
    }
    penalties["any state"] = _penalties(states[WAITING])["features"]
    bounds = np.cumsum([0, *(len(own.features.line) for own in states)])
    design = np.zeros((sum(len(p.fixed) for p in penalties.values()), bounds[-1]))
    blocks = by_block(design, penalties)
    for own, (low, high) in zip(states, pairwise(bounds), strict=True):
        written = {name: part.terms() for name, part in own.blocks.items()}
        for block, terms in blocks_of_level(own.state).items():
            blocks[block][:, low:high] = written[terms]
    return design, penalties


class _ShiftLearner:
    """Learns one outcome's shifts, from the `landmarks` of a sample in some `parts`."""

    def __init__(
        self, designs: Designs, landmarks: list[Array], parts: Array, tuned: _Tuned
    ) -> None:
        self.level = tuned.level
        self._designs, self._tuned = designs, tuned
        self._landmarks, self._parts = landmarks, parts
        self._sampling = designs.predicted.block.cohort.weights_or_ones
        self._valuation = Valuation(designs, tuned.level)
        self._after: dict[int, Array] = {}

    def no_shift(self, width: int) -> Shift:
        """Give that of waiting, for so many strategies that change nothing."""
        size = len(self.level.coef["any state"])
        return Shift({"features": np.zeros((size, width))}, {})

    def learn(self, changed: list[IntervenedHazards]) -> list[Shift]:
        """Give a batch's shift in each state, up to the last that it changes."""
        valuation = self._valuation
        shifts: list[Shift] = []
        changed = changed[: valuation.n_changeable]
        after = self._usual_after(len(changed) - 1)
        for state in reversed(range(len(changed))):
            if state not in self._tuned.within:
                self._tune(state)
            valued = valuation.value(state, changed[state], *shifts[:1])
            within, entering = self._within(valued, after), {}
            if state > WAITING:
                shifted = valuation.shifted(valued, within)
                after = follow(*shifted, after, LARGEST_WEIGHT).phi
                entering = self._entering(state, after)
            shifts.insert(0, Shift(within, entering))
        return shifts

    def _usual_after(self, state: int) -> Array:
        """Give each subject's pseudo-outcome on leaving a state, or else their Y."""
        if state not in self._after:
            later, Y = self._valuation.unchanged_after(state), self._valuation.Y
            self._after[state] = follow_states(later, Y, LARGEST_WEIGHT).phi[0]
        return self._after[state]

    def _tune(self, state: int) -> None:
        """Choose a state's penalties, for doubling the hazard of leaving it."""
        intervals = self._designs.predicted.block.states[state].intervals
        doubling = IntervenedHazards.by_constants(TUNING_THETA, intervals)
        valued, after = self._valuation.value(state, doubling), self._usual_after(state)
        parent, subjects = valued.intervened.parent, valued.terms.subject
        if state > WAITING:
            first = np.flatnonzero(changes(subjects))
            phi = follow(valued.terms, valued.V0, valued.V1, after, LARGEST_WEIGHT).phi
            found = self._regression(valued, first, phi[:, subjects[first]], 1)
            self._tuned.entering[state] = found
        first = np.flatnonzero(np.isin(parent, self._landmarks[state], kind="table"))
        # On many periods much follows each landmark, and neighbours say much the same.
        n_ahead = np.searchsorted(subjects, subjects[first] + 1) - first
        first = first[:: max(round(n_ahead.sum() / INTERVALS_TO_TUNE), 1)]
        phi = _pseudo_outcomes(valued, after, first)
        spent = time_spent(valued.intervened.intervals)[first]
        self._tuned.within[state] = self._regression(valued, first, phi, spent)

    def _regression(
        self, valued: Valued, first: Array, phi: Array, weights: Array | float
    ) -> _Regression:
        """Set one up at some intervals, with phi under doubling and under no change."""
        subject = valued.terms.subject[first]
        weights = _per_subject(self._sampling[subject] * weights, subject)
        (doubled, unchanged), parts = phi, self._parts[subject]
        design, probe = valued.terms_at(first), doubled - unchanged
        ridge = Ridge(design, weights, parts, _penalties(valued.design), probe)
        rows = valued.intervened.parent[first]
        return _Regression(ridge, rows, weights, unchanged, probe)

    def _entering(self, state: int, after: Array) -> Coefficients:
        """Learn from those who entered a state, given their pseudo-outcomes then."""
        regression, designs = self._tuned.entering[state], self._designs
        subject = designs.predicted.block.states[state].intervals.subject
        design = designs.within(state, regression.rows, self.level.outcome.until)
        terms = np.vstack([own.terms() for own in design.blocks.values()])
        return regression.solve(terms, after[:, subject[regression.rows]])

    def _within(self, valued: Valued, after: Array) -> Coefficients:
        """Learn from a state's landmarks, given the pseudo-outcomes on leaving it."""
        tuned = self._tuned.within[valued.design.state]
        parent, window = valued.intervened.parent, valued.intervened.window
        if window is None:
            first = np.searchsorted(parent, tuned.rows)
            return tuned.solve(
                valued.terms_at(first), _pseudo_outcomes(valued, after, first)
            )

        # A window may open inside a landmark's interval, so each part of that counts.
        is_landmark = np.isin(parent, tuned.rows, kind="table")
        first = np.flatnonzero(is_landmark & (window.left > 0))
        landmark = np.searchsorted(tuned.rows, parent[first])
        length = valued.terms.length[first]
        whole_length = np.bincount(landmark, length)[landmark]
        weights = ratio(tuned.weights[landmark] * length, whole_length)
        # The gain has the scale of the outcome, and is expected to count in full. If
        # all outcomes are equal, the limits fix the values, and any scale will do.
        on_gain = 0.01 * (np.ptp(self.level.limits) or 1) ** 2
        penalties = _penalties(valued.design) | {
            "gain": Penalty(np.full(1, on_gain), np.zeros(1)),
            "gain ahead": Penalty(np.full(2, on_gain), np.zeros(2)),
            "time left": Penalty(np.full(2, 10.0), np.zeros(2)),
        }
        design = valued.terms_at(first)
        parts = self._parts[valued.terms.subject[first]]
        ridge = Ridge(design, weights, parts, penalties, tuned.probe[landmark])
        expected = tuned.unchanged[landmark] + valued.window["gain"][:, first]
        changed = _pseudo_outcomes(valued, after, first) - expected
        coef = ridge.solve(design @ (changed * weights).T)
        coef["gain"] += 1
        return coef


def _enter(whole: list[Shift], found: list[Shift], batch: Batch, width: int) -> None:
    """Copy a batch's shifts into the columns of its strategies."""
    whole += [Shift({}, {}) for _ in found[len(whole) :]]
    for blocks, own in zip(chain(*whole), chain(*found), strict=False):
        for name, coef in own.items():
            columns = blocks.setdefault(name, np.zeros((len(coef), width)))
            columns[:, batch.positions] = coef[:, batch.rows]


def _mixed(outcome: Outcome, parts: list[Values], shares: list[float]) -> Values:
    """Add up coefficients. Their curves in time stretch to each outcome's own end."""

    def mix(each: Sequence[Coefficients]) -> Coefficients:
        return {k: np.tensordot(shares, [coef[k] for coef in each], 1) for k in each[0]}

    coef = mix([part.level.coef for part in parts])
    level = replace(parts[-1].level, outcome=outcome, coef=coef)
    by_state = zip(*(part.shifts for part in parts), strict=True)
    shifts = [Shift(*map(mix, zip(*own, strict=True))) for own in by_state]
    return Values(level, shifts)


def _penalty(n_features: int, *trusted: int) -> Penalty:
    """Give the penalty of a design's terms. That of `trusted` features is not tuned."""
    is_tuned = ~np.isin(np.arange(n_features), trusted)
    fixed = np.repeat(TIME_PENALTY, n_features)
    return Penalty(fixed, np.outer(TIME_PENALTY, is_tuned).ravel())


def _penalties(design: StateDesign) -> dict[str, Penalty]:
    """Give those of a shift's blocks."""
    trusted = {"features": [INTERCEPT, PREDICTION], "clock": []}
    return {k: _penalty(len(d.table), *trusted[k]) for k, d in design.blocks.items()}


def _per_subject(weights: Array, subject: Array) -> Array:
    """Scale weights to sum to the number of their subjects, which penalties count."""
    return ratio(weights * np.count_nonzero(np.bincount(subject)), weights.sum())


def _pseudo_outcomes(valued: Valued, after: Array, landmarks: Array) -> Array:
    """Give the influence value of what follows some intervals, (strategies, those).

    `after` is each subject's, from the end of their time in this state.
    """
    terms, subject = valued.terms, valued.terms.subject[landmarks]
    is_continuous = valued.intervened.intervals.is_continuous[landmarks]
    first = landmarks + ~is_continuous
    stop = np.searchsorted(terms.subject, subject, side="right")
    phi = np.empty((len(terms.theta), len(landmarks)))
    n_cells = np.cumsum(stop - first) * len(phi)
    bounds = np.flatnonzero(changes(n_cells // _CELLS_AT_ONCE))
    for some in map(slice, bounds, [*bounds[1:], None]):
        # Each landmark becomes a subject who begins after it, or halfway through it.
        owner, rows = ranges(first[some], stop[some])
        ahead = terms.take(rows)._replace(subject=owner)
        halved = np.flatnonzero(changes(owner) & is_continuous[some][owner])
        ahead.length[halved] /= 2
        ahead.censoring[halved] /= 2
        ahead.push[halved] /= 1 - ahead.push[halved] * ahead.length[halved]
        V1, Y = valued.V1[..., rows], after[..., subject[some]]
        found = follow(ahead, valued.V0[rows], V1, Y, LARGEST_WEIGHT)
        phi[:, some] = found.phi
    return phi
