"""How the learners did on subjects that they had not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from .._formulas.runs import evenly, ratio
from .._formulas.scores import BrierSums, sum_chances
from .._intervals.support import Support
from .._learners.constants import MAX_CHANCE, MAX_INCREMENT
from .._model.cohort import Cohort
from .._model.constants import LARGEST_WEIGHT
from .._model.transitions import CHOICE, KINDS, START, role_of, state_of
from .._nuisances.hazards import Block, Sojourns
from .._nuisances.landmarks import is_landmark
from .._nuisances.predictions import Predicted
from .._utils.settings import derive_seed
from .._utils.typing import Array

_SPANS = 32  # a hazard is scored as the chance within this share of the horizon
_MOMENTS_PER_EVENT = 3  # more would add little information
_EVENTS_TO_SCREEN = 10_000
NEAR_CERTAIN = MAX_INCREMENT - 1e-9


class Model(NamedTuple):
    """One of a transition's two models, or that of the choice for one `label`."""

    transition: str
    at_visits: bool = False
    label: int | None = None

    @property
    def role(self) -> str:
        """The first word of its parameter."""
        return "visit" if self.at_visits else role_of(self.transition)


@dataclass(frozen=True, eq=False)
class Moments:
    """Held-out events, and moments at risk drawn in proportion to the fitted hazard.

    If that is right, nothing in the past tells the `observed` from the `expected`.
    Each lies an `elapsed` time after a `visit`, and has a `guess` of the outcome.
    """

    visit: Array
    time: Array
    elapsed: Array
    state: Array
    guess: Array
    observed: Array
    expected: Array

    @staticmethod
    def draw(
        happened: Array, expected: Array, share: float
    ) -> tuple[Array, Array, Array]:
        """Choose a share of the events, and some moments for each, with counts."""
        # Not the seed 0 itself, with which a simulated cohort may have been drawn.
        luck = np.random.default_rng(derive_seed(0, "moments")).random(len(happened))
        chance = _MOMENTS_PER_EVENT * share * expected
        is_event, is_drawn = happened & (1000 * luck % 1 < share), luck < chance
        rows = np.flatnonzero(is_event | is_drawn)
        counts = is_drawn[rows] * np.maximum(chance[rows], 1) / _MOMENTS_PER_EVENT
        return rows, 1.0 * is_event[rows], counts


def shares_to_screen(cohort: Cohort) -> dict[str, float]:
    """Give the share of each transition's events that the check of hazards needs."""
    counts = {name: t.happened.sum() for name, t in cohort.transitions.items()}
    counts[CHOICE] = counts[START]
    return {
        k: min(max(_EVENTS_TO_SCREEN / max(n, 1), 0.1), 1) for k, n in counts.items()
    }


@dataclass(eq=False)
class Scores:
    """Averages over the repeats, by subject, and `totals` by fold and model.

    `outcome` has the weight of a subject's predictions, and their weighted mean and
    variance. `near_certain` is positive for those to whom an atom gave a chance that
    was capped, in a column for each transition of the course. `moments` has those of
    each block in the first repeat.
    """

    outcome: Array
    near_certain: Array
    moments: dict[Model, list[Moments]] = field(default_factory=dict)
    totals: dict[int, dict[str, Array]] = field(default_factory=dict)
    _n_added: int = 0

    @classmethod
    def zeros(cls, cohort: Cohort) -> Self:
        """Start one that those of blocks are added to."""
        n = len(cohort)
        return cls(np.zeros((n, 3)), np.zeros((n, len(cohort.course))))

    def add(
        self, part: Self, fold: int, rows: Array, visits: Array, share: float
    ) -> None:
        """Count a share of a fold's part, whose subjects have these rows and visits."""
        self.outcome[rows] += share * part.outcome
        self.near_certain[rows] += share * part.near_certain
        self._n_added += len(rows)
        for model, drawn in part.moments.items():
            if self._n_added <= len(self.outcome):
                renumbered = (replace(own, visit=visits[own.visit]) for own in drawn)
                self.moments.setdefault(model, []).extend(renumbered)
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
        skills = {f"{k}_brier_skill": self.brier(k).skill() for k in self.names}
        return {"outcome_r2": float(r2)} | skills


def scoring_span(support: Support) -> float:
    """Give the time at risk that is scored as one chance, which is then small."""
    return float(support.cuts.min(initial=support.grid.horizon / _SPANS))


def score_intervals(
    block: Block, predicted: Predicted | None, screening: Mapping[str, float]
) -> Scores:
    """Score a block by what happened in each interval."""
    cohort, timeline = block.cohort, block.timeline
    result = Scores.zeros(cohort)
    means = [np.zeros(len(state.intervals)) for state in block.states]
    if predicted is not None:
        means = predicted.within
        result.outcome[:] = _score_outcome(block, means).T
    totals = result.totals[0] = {}
    for name in timeline.supports:
        for state, mean in zip(block.states, means, strict=True):
            if KINDS[name].censors or state.transition == name:
                for role, by_cell in _score_state(
                    result, block, name, state, mean, screening
                ):
                    totals[role] = totals.get(role, 0) + by_cell
    if not timeline.has_visit_model:
        totals.pop("visit", None)
    if block.choice is not None:
        totals[CHOICE] = _score_choice(result, block, predicted, screening)
    return result


def _score_choice(
    result: Scores,
    block: Block,
    predicted: Predicted | None,
    screening: Mapping[str, float],
) -> Array:
    """Give the choice's sums, in a cell for each label, and enter its moments."""
    starts, chances, chosen = block.starts, block.chances, block.chosen
    n_labels, n_starts = chances.shape
    if CHOICE in screening:
        guess = np.zeros(n_starts)
        if predicted is not None:
            guess = (predicted.starts.predicted * chances).sum(axis=0)
        rows = np.flatnonzero(evenly(np.arange(n_starts)) < screening[CHOICE])
        seen = starts.visit, starts.time, starts.gap, np.zeros(n_starts, int), guess
        # With two labels, one's residuals are the other's.
        for label in range(1 if n_labels <= 2 else 0, n_labels):
            fields = *seen, 1.0 * chosen[label], chances[label]
            drawn = Moments(*(values[rows] for values in fields))
            result.moments[Model(CHOICE, label=label)] = [drawn]
    weights = np.tile(block.cohort.weights_or_ones[starts.subject], n_labels)
    cell = np.repeat(np.arange(n_labels), n_starts)
    return sum_chances(
        cell, n_labels, weights, weights * chosen.ravel(), chances.ravel()
    )


def _score_state(
    result: Scores,
    block: Block,
    name: str,
    state: Sojourns,
    mean: Array,
    screening: Mapping[str, float],
) -> list[tuple[str, Array]]:
    """Give the sums of one transition's two models, and enter the rest in `result`."""
    cohort, support, kind = block.cohort, block.timeline.supports[name], KINDS[name]
    intervals = state.intervals.on_clock(cohort.transitions[name], support)
    rate = state.dropout if kind.censors else state.rate
    happened = intervals.end_with(name)
    is_atom, span = intervals.are_atoms_of(name), scoring_span(support)
    at_risk = is_atom + (intervals.end - intervals.begin) / span * support.has_rate
    chance = np.where(is_atom, -np.expm1(-rate), np.minimum(rate * span, MAX_CHANCE))
    time = intervals.inside(support.slack)
    classes = support.class_of(time - intervals.since)
    n_shared = len(support.right_edges) * (len(support.cuts) + 1)
    # With such ties, a day's starts go with the time at risk that follows them.
    ahead = 4 * support.atom_length * support.ties_with_visits * intervals.is_continuous
    # The visit model has a cell for baseline and one for later, in each transition.
    cell = np.where(
        intervals.by_visit & is_atom,
        n_shared + 2 * kind.code + (time > 0),
        support.bin_of(time + ahead) + len(support.right_edges) * classes,
    )
    weights = cohort.weights_or_ones[intervals.subject]
    n_cells = n_shared + 2 * len(KINDS)
    by_cell = sum_chances(cell, n_cells, at_risk * weights, happened * weights, chance)
    if not kind.censors:
        is_capped = is_atom & ~intervals.by_visit & (rate > NEAR_CERTAIN)
        result.near_certain[intervals.subject[is_capped], state_of(name)] = 1
    if name in screening:
        expected = np.where(intervals.is_continuous, rate * intervals.length, chance)
        expected *= is_atom | intervals.is_continuous
        rows, *counts = Moments.draw(happened, expected, screening[name])
        seen = intervals.visit, intervals.begin, intervals.gap, intervals.state
        fields = [*(values[rows] for values in (*seen, mean)), *counts]
        for at_visits in (False, True):
            if (own := (intervals.by_visit & is_atom)[rows] == at_visits).any():
                drawn = Moments(*(values[own] for values in fields))
                result.moments.setdefault(Model(name, at_visits), []).append(drawn)
    return [(kind.role, by_cell[:, :n_shared]), ("visit", by_cell[:, n_shared:])]


def _score_outcome(block: Block, means: list[Array]) -> Array:
    """Weigh by the crude hazard of dropout, so that its model cannot sway the R²."""
    cohort, n = block.cohort, len(block.cohort)
    times = np.sort(cohort.end[cohort.dropped])
    at_risk = n - np.searchsorted(np.sort(cohort.end), times)
    crude = np.append(0, np.cumsum(1 / at_risk))
    to_end = crude[np.searchsorted(times, cohort.end)]
    centre = np.concatenate(means).mean() if any(map(len, means)) else 0
    sums = np.zeros((3, n))
    for state, mean in zip(block.states, means, strict=True):
        rows = np.flatnonzero(is_landmark(state.intervals))
        subject, centred = state.intervals.subject[rows], mean[rows] - centre
        passed = crude[np.searchsorted(times, state.intervals.begin[rows])]
        weight = np.minimum(np.exp(to_end[subject] - passed), LARGEST_WEIGHT)
        sums += [np.bincount(subject, weight * centred**k, n) for k in range(3)]
    first, second = ratio(sums[1:], sums[0])
    weights = sums[0] * cohort.weights_or_ones * ~cohort.dropped
    return np.array([weights, first + centre, second - first**2])
