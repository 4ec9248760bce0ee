"""The second step to the values: the expected outcome anywhere, for every strategy.

A ridge regression on a fold's landmarks gives the level: the value with no
intervention, from the outcome model's prediction and a few other features. A landmark's
pseudo-outcome is the influence value of what follows it. A strategy shifts the value by
the mean change in that, which a second ridge regression learns. Neither penalty depends
on which strategies are asked for.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._formulas.influence import follow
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
from .._model.transitions import TREATED, WAITING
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
    Valuation,
    Valued,
    observe,
    until_settled,
)

_CELLS_AT_ONCE = 200_000  # which then stay in the cache


class Values(NamedTuple):
    """An outcome's level, and each block of its shifts, (terms, strategies + 1)."""

    level: Level
    shifts: Coefficients

    def shift_for(self, batch: Batch) -> Coefficients:
        """Give a column for each of the strategies that a batch evaluates."""
        positions = batch.positions[np.unique(batch.rows, return_index=True)[1]]
        return {name: coef[:, positions] for name, coef in self.shifts.items()}


class _Tuned(NamedTuple):
    """What an outcome's shifts share. The arrays have an entry per waiting landmark."""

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
        asked = [self._tune(outcome, designs) for outcome in outcomes]
        values, width = [], len(strategies) + 1
        for tuned, _ in asked:
            no_shift = np.zeros((len(tuned.level.coef["any state"]), width))
            values.append(Values(tuned.level, {"features": no_shift}))
        for batch in strategies.batches(usual=False):
            (intervened,) = batch.on(at_risk)
            for (tuned, valuation), (_, shifts) in zip(asked, values, strict=True):
                for name, coef in self._shift(tuned, valuation, intervened).items():
                    whole = shifts.setdefault(name, np.zeros((len(coef), width)))
                    whole[:, batch.positions] = coef[:, batch.rows]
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
        return Features.of(self._predicted, *self._landmarks)

    def _tune(self, outcome: Outcome, designs: Designs) -> tuple[_Tuned, Valuation]:
        is_usual = outcome.until == np.inf and outcome.worth is None
        if is_usual and (tuned := self._tuned.get(type(outcome))):
            return tuned, Valuation(designs, tuned.level)
        level = self._fit_level(outcome, designs)
        valuation, waiting = Valuation(designs, level), designs.predicted.block.waiting
        doubling = IntervenedHazards.by_constants(TUNING_THETA, waiting.intervals)
        valued = valuation.value(doubling)
        parent, subjects = valued.intervened.parent, valued.terms.subject
        first = np.flatnonzero(np.isin(parent, self._landmarks[WAITING], kind="table"))
        # On many periods much follows each landmark, and neighbours say much the same.
        n_ahead = np.searchsorted(subjects, subjects[first] + 1) - first
        first = first[:: max(round(n_ahead.sum() / INTERVALS_TO_TUNE), 1)]
        doubled, unchanged = _pseudo_outcomes(valuation, valued, first)
        subject, probe = subjects[first], doubled - unchanged
        spent = time_spent(valued.intervened.intervals)[first]
        weights = _per_subject(self.cohort.weights_or_ones[subject] * spent, subject)
        penalty = _penalty(len(valued.design.table), INTERCEPT, PREDICTION)
        design, parts = valued.design.terms(first), self.sample.parts[subject]
        ridge = Ridge(design, weights, parts, {"features": penalty}, probe)
        tuned = _Tuned(level, ridge, parent[first], weights, unchanged, probe)
        if is_usual:
            self._tuned[type(outcome)] = tuned
        return tuned, valuation

    def _fit_level(self, outcome: Outcome, designs: Designs) -> Level:
        block = designs.predicted.block
        whole = [state.unchanged() for state in block.states]
        kept = [until_settled(outcome, block, k, own) for k, own in enumerate(whole)]
        every = censoring_weights(block, kept)
        every[WAITING] *= time_spent(kept[WAITING].intervals)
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

        waiting = designs.waiting(rows[WAITING], outcome.until)
        treated = designs.treated(rows[TREATED], outcome.until)
        penalties = {
            "any state": _penalty(len(waiting.table), INTERCEPT, PREDICTION),
            "treated": _penalty(len(waiting.table), INTERCEPT),
            "start": _penalty(1),
        }
        design = np.zeros((sum(len(p.fixed) for p in penalties.values()), len(subject)))
        blocks, n_waiting = by_block(design, penalties), len(rows[WAITING])
        blocks["any state"][:, :n_waiting] = waiting.terms()
        blocks["any state"][:, n_waiting:] = treated.features.terms()
        blocks["treated"][:, n_waiting:] = blocks["any state"][:, n_waiting:]
        blocks["start"][:, n_waiting:] = treated.start.terms()
        ridge = Ridge(design, weight, self.sample.parts[subject], penalties, Y - centre)
        coef = ridge.solve(design @ (weight * (Y - centre)))
        coef["any state"][INTERCEPT] += centre
        limits = (Y.min(), Y.max()) if len(Y) else (0.0, 0.0)
        return Level(outcome, designs.features, coef, limits)

    def _shift(
        self, tuned: _Tuned, valuation: Valuation, intervened: IntervenedHazards
    ) -> Coefficients:
        """Give each block's coefficients, (terms, strategies)."""
        valued = valuation.value(intervened)
        parent, window = valued.intervened.parent, valued.intervened.window
        if window is None:
            first = np.searchsorted(parent, tuned.rows)
            changed = _pseudo_outcomes(valuation, valued, first) - tuned.unchanged
            design = valued.design.terms(first)
            return tuned.ridge.solve(design @ (changed * tuned.weights).T)

        # A window may open inside a landmark's interval, so each part of that counts.
        is_landmark = np.isin(parent, tuned.rows, kind="table")
        first = np.flatnonzero(is_landmark & (window.left > 0))
        landmark = np.searchsorted(tuned.rows, parent[first])
        length = valued.terms.length[first]
        whole_length = np.bincount(landmark, length)[landmark]
        weights = tuned.weights[landmark] * length / whole_length
        # The gain has the scale of the outcome, and is expected to count in full. If
        # all outcomes are equal, the limits fix the values, and any scale will do.
        on_gain = 0.01 * (np.ptp(tuned.level.limits) or 1) ** 2
        penalties = {
            "features": _penalty(len(valued.design.table), INTERCEPT, PREDICTION),
            "gain": Penalty(np.full(1, on_gain), np.zeros(1)),
            "gain ahead": Penalty(np.full(2, on_gain), np.zeros(2)),
            "time left": Penalty(np.full(2, 10.0), np.zeros(2)),
        }
        design = np.vstack(list(valued.blocks(first).values()))
        parts = self.sample.parts[valued.terms.subject[first]]
        ridge = Ridge(design, weights, parts, penalties, tuned.probe[landmark])
        expected = tuned.unchanged[landmark] + valued.window["gain"][:, first]
        changed = _pseudo_outcomes(valuation, valued, first) - expected
        coef = ridge.solve(design @ (changed * weights).T)
        coef["gain"] += 1
        return coef


def _mixed(outcome: Outcome, parts: list[Values], shares: list[float]) -> Values:
    """Add up coefficients. Their curves in time stretch to each outcome's own end."""

    def mix(each: list[Coefficients]) -> Coefficients:
        return {k: np.tensordot(shares, [coef[k] for coef in each], 1) for k in each[0]}

    coef = mix([part.level.coef for part in parts])
    level = replace(parts[-1].level, outcome=outcome, coef=coef)
    return Values(level, mix([part.shifts for part in parts]))


def _penalty(n_features: int, *trusted: int) -> Penalty:
    """Give the penalty of a design's terms. That of `trusted` features is not tuned."""
    is_tuned = ~np.isin(np.arange(n_features), trusted)
    fixed = np.repeat(TIME_PENALTY, n_features)
    return Penalty(fixed, np.outer(TIME_PENALTY, is_tuned).ravel())


def _per_subject(weights: Array, subject: Array) -> Array:
    """Scale weights to sum to the number of their subjects, which penalties count."""
    return ratio(weights * np.count_nonzero(np.bincount(subject)), weights.sum())


def _pseudo_outcomes(valuation: Valuation, valued: Valued, landmarks: Array) -> Array:
    """Give the influence value of what follows some intervals, (strategies, those)."""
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
        Y = valuation.after_start[subject[some]]
        found = follow(ahead, valued.V0[rows], valued.V1[rows], Y, LARGEST_WEIGHT)
        phi[:, some] = found.phi
    return phi
