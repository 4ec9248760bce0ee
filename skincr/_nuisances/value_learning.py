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

from .._formulas.ridge import Penalty, Ridge, by_block
from .._formulas.runs import ratio
from .._intervals.strategies import Batch, Strategies
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._model.constants import (
    ANCHORS,
)
from .._model.outcomes import OUTCOME, Outcome, Risk
from .._model.transitions import WAITING
from .._utils.parallel import single_threaded
from .._utils.typing import Array
from .designs import Coefficients, Designs, StateDesign
from .hazards import Block, Hazard
from .landmarks import (
    INTERCEPT,
    Features,
    ValueSample,
    censoring_weights,
    choose_landmarks,
    time_spent,
)
from .predictions import Predicted
from .propensity import Propensity
from .shifts import ShiftLearner, Tuned, penalties_of_shift, penalty_of, per_subject
from .values import Level, Shift, blocks_of_level, observe, until_settled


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


@dataclass(frozen=True, eq=False)
class ValueLearner:
    """Learns one fold's values; `cohort` holds the subjects of its `sample`."""

    cohort: Cohort
    timeline: Timeline
    hazards: dict[str, Hazard]
    sample: ValueSample
    choice: Propensity | None = None
    _tuned: dict[type, Tuned] = field(default_factory=dict)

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
            ShiftLearner(designs, self._landmarks, self.sample.parts, tuned)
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
        block = Block.of(self.cohort, self.timeline, self.hazards, self.choice)
        return Predicted(block, self.sample.predictor)

    @cached_property
    def _landmarks(self) -> list[Array]:
        return choose_landmarks(self._predicted.block)

    @cached_property
    def _features(self) -> Features:
        return Features.of(self._predicted, self._landmarks)

    def _tune(self, outcome: Outcome, designs: Designs) -> Tuned:
        is_usual = outcome.until == np.inf and outcome.worth is None
        is_usual &= outcome.label is None
        if is_usual and (tuned := self._tuned.get(type(outcome))):
            return tuned
        tuned = Tuned(self._fit_level(outcome, designs), {}, {})
        if is_usual:
            self._tuned[type(outcome)] = tuned
        return tuned

    def _fit_level(self, outcome: Outcome, designs: Designs) -> Level:
        block = designs.predicted.block
        whole = [state.unchanged() for state in block.states]
        kept = [until_settled(outcome, block, k, own) for k, own in enumerate(whole)]
        every = censoring_weights(block, kept)
        for weight, own, state in zip(every, kept, block.states, strict=True):
            if state.transition in block.timeline.supports:
                weight *= time_spent(own.intervals)
        rows, subjects, weights = [], [], []
        for own, weight, landmarks in zip(kept, every, self._landmarks, strict=True):
            used = np.isin(own.parent, landmarks, kind="table") & (weight > 0)
            rows.append(own.parent[used])
            subjects.append(own.intervals.subject[used])
            weights.append(weight[used])
        subject = np.concatenate(subjects)
        weight = per_subject(np.concatenate(weights), subject)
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
        block: penalty_of(len(own.blocks[terms].table), *trusted[terms])
        for own in states
        for block, terms in blocks_of_level(own.state).items()
    }
    penalties["any state"] = penalties_of_shift(states[WAITING])["features"]
    bounds = np.cumsum([0, *(len(own.features.line) for own in states)])
    design = np.zeros((sum(len(p.fixed) for p in penalties.values()), bounds[-1]))
    blocks = by_block(design, penalties)
    for own, (low, high) in zip(states, pairwise(bounds), strict=True):
        written = {name: part.terms() for name, part in own.blocks.items()}
        for block, terms in blocks_of_level(own.state).items():
            blocks[block][:, low:high] = written[terms]
    return design, penalties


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
