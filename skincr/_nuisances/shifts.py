"""Learn what strategies add to the values, state by state, back from the last."""

from typing import NamedTuple

import numpy as np

from .._formulas.influence import follow, follow_states
from .._formulas.ridge import Penalty, Ridge
from .._formulas.runs import changes, ranges, ratio
from .._intervals.interventions import IntervenedHazards
from .._model.constants import (
    INTERVALS_TO_TUNE,
    LARGEST_WEIGHT,
    TIME_PENALTY,
    TUNING_THETA,
)
from .._model.transitions import WAITING
from .._utils.typing import Array
from .designs import Coefficients, Designs, StateDesign
from .landmarks import (
    INTERCEPT,
    PREDICTION,
    time_spent,
)
from .values import Level, Shift, Valuation, Valued

_CELLS_AT_ONCE = 200_000  # which then stay in the cache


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


class Tuned(NamedTuple):
    """An outcome's level, and the regressions of each state that was needed so far."""

    level: Level
    within: dict[int, _Regression]
    entering: dict[int, _Regression]


class ShiftLearner:
    """Learns one outcome's shifts, from the `landmarks` of a sample in some `parts`."""

    def __init__(
        self, designs: Designs, landmarks: list[Array], parts: Array, tuned: Tuned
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
            for choice in valuation.choice_after(valued, *shifts[:1]):
                after = follow(*choice, after, LARGEST_WEIGHT).phi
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
        weights = per_subject(self._sampling[subject] * weights, subject)
        (doubled, unchanged), parts = phi, self._parts[subject]
        design, probe = valued.terms_at(first), doubled - unchanged
        ridge = Ridge(design, weights, parts, penalties_of_shift(valued.design), probe)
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
        penalties = penalties_of_shift(valued.design) | {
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


def penalty_of(n_features: int, *trusted: int) -> Penalty:
    """Give the penalty of a design's terms. That of `trusted` features is not tuned."""
    is_tuned = ~np.isin(np.arange(n_features), trusted)
    fixed = np.repeat(TIME_PENALTY, n_features)
    return Penalty(fixed, np.outer(TIME_PENALTY, is_tuned).ravel())


def penalties_of_shift(design: StateDesign) -> dict[str, Penalty]:
    """Give those of a shift's blocks."""
    trusted = {"features": [INTERCEPT, PREDICTION], "clock": []}
    return {k: penalty_of(len(d.table), *trusted[k]) for k, d in design.blocks.items()}


def per_subject(weights: Array, subject: Array) -> Array:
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
