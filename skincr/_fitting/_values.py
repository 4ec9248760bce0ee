"""The second step to the values: the expected outcome in any state, for every theta.

A ridge regression on a fold's landmarks gives the value with no intervention, from the
outcome model's prediction and a few features of the state. An intervention shifts it
by the mean of (w - 1) (Y - value), where w weighs what follows the landmark. A second
ridge regression learns that shift, with an output per theta. Neither penalty depends
on which interventions are asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._data._cohort import Cohort
from .._formulas._influence import weights
from .._formulas._ridge import Ridge
from .._theta._binned_theta import BinnedTheta
from .._utils._parallel import single_threaded
from .._utils._typing import Array, Table
from ._blocks import Block, Hazards, cache_blocks, iter_blocks
from ._cross_fitting import Fold
from ._landmarks import LARGEST_WEIGHT, Landmarks
from ._questions import Question
from ._slots import Slots
from ._state_basis import StateBasis
from ._value_sample import ValueSample

_TUNING_THETA = np.array([2.0])
_TIME_PENALTY = np.array([1.0, 2.0, 4.0])  # for a constant, a line and a parabola


@dataclass(frozen=True, eq=False)
class Features:
    """Standardises what the values are linear in."""

    basis: StateBasis
    centre: Array
    spread: Array
    horizon: float

    def of_states(self, X: Table, by_state: Array) -> Array:
        """Give a constant, a row for the prediction, the chance of starting, and X."""
        chance = (_chance_of_starting(by_state) - self.centre[1]) / self.spread[1]
        ones = np.ones(len(chance))
        return np.vstack([ones, ones, chance.clip(-4, 4), self.basis.transform(X)])

    def of_cells(self, states: Array, state: Array, predicted: Array) -> Array:
        """Give the features, with any shape after the first axis."""
        features = states.take(state, axis=1)
        features[1] = (predicted - self.centre[0]) / self.spread[0]
        return features

    def of_start(self, time: Array) -> Array:
        """Give the feature of when treatment started."""
        return 4 * time / self.horizon - 2


@dataclass(frozen=True, eq=False)
class Values:
    """One question's coefficients, for each number of slots passed.

    `level` is (slots + 1, 2 F + 1): for the F features, what treatment adds to each,
    and the time of treatment. `shift` is (slots + 1, G + 1, F), with no intervention
    last.
    """

    features: Features
    level: Array
    shift: Array

    def in_slots(
        self, slots: Array | slice, cells: Array, treated: Array, start: Array
    ) -> Array:
        """Give the value with no intervention, for features (F, slots, subjects)."""
        level = self.level[1:][slots]
        own, added = (
            level[:, :-1].reshape(len(level), 2, -1) @ cells.swapaxes(0, 1)
        ).swapaxes(0, 1)
        return own + treated * (added + level[:, -1:] * self.features.of_start(start))


@dataclass(frozen=True, eq=False)
class _Part:
    """A block of the sample, with its landmarks."""

    block: Block
    hazards: Hazards
    marks: Landmarks
    parts: Array


@single_threaded
def fit_values(
    fold: Fold,
    sample: Cohort,
    slots: Slots,
    theta: BinnedTheta,
    questions: list[Question],
) -> list[Values]:
    """Learn one fold's values from its `sample` of training subjects."""
    assert fold.sample is not None
    parts = [
        _Part(
            block,
            block.hazards(fold.hazard, fold.dropout),
            marks := Landmarks.of(block, fold.sample.wanted[rows]),
            fold.sample.parts[rows][marks.subject],
        )
        for rows, block in iter_blocks(sample, slots)
    ]
    features, untreated = _read_features(parts, fold.sample, slots)
    regressions = [_Regression(q, parts, features, untreated) for q in questions]
    for number, part in enumerate(parts):
        for positions, values in part.block.theta_batches(theta):
            for regression in regressions:
                regression.add(number, positions, values, len(theta))
    return [regression.values() for regression in regressions]


def _read_features(
    parts: list[_Part], sample: ValueSample, slots: Slots
) -> tuple[Features, Array]:
    chances = [_chance_of_starting(p.hazards.by_state)[p.marks.state] for p in parts]
    both = np.array([sample.predicted, np.concatenate(chances)])
    centre, spread = both.mean(axis=1), both.std(axis=1)
    spread[spread <= 1e-10 * np.abs(centre)] = np.inf
    features = Features(sample.basis, centre, spread, slots.horizon)
    predicted = np.split(sample.predicted, np.cumsum([len(c) for c in chances])[:-1])
    rows = [
        features.of_cells(
            features.of_states(p.block.X, p.hazards.by_state), p.marks.state, prediction
        )
        for p, prediction in zip(parts, predicted, strict=True)
    ]
    return features, np.hstack(rows)


class _Regression:
    """Fits one question's level at once, and gathers its shifts block by block."""

    def __init__(
        self,
        question: Question,
        parts: list[_Part],
        features: Features,
        untreated: Array,
    ) -> None:
        slots = parts[0].block.slots
        self._parts, self._features = parts, features
        self._matter = question.slots_that_matter(slots)
        self._time = _time_features(slots, self._matter)
        rows = [self._read(question, part) for part in parts]
        outcome, weight, passed, treated, start, part_of = map(
            np.concatenate, zip(*rows, strict=True)
        )
        n_subjects = sum(
            len(np.unique(p.marks.subject[r[1] > 0]))
            for p, r in zip(parts, rows, strict=True)
        )
        weight *= n_subjects / max(weight.sum(), 1e-300)

        def ridge(
            values: Array, kept: Array, trusted: list[int], y: Array
        ) -> tuple[Ridge, Array]:
            design = values[None, :, kept] * self._time[passed[kept]].T[:, None]
            design = design.reshape(3 * len(values), -1)
            tuned = np.ones(len(values))
            tuned[trusted] = 0
            fixed = np.repeat(_TIME_PENALTY, len(values))
            tuned = np.outer(_TIME_PENALTY, tuned).ravel()
            return Ridge(design, weight[kept], part_of[kept], fixed, tuned, y), design

        used, size = weight > 0, len(untreated)
        centre = outcome[used] @ weight[used] / max(n_subjects, 1)
        residual = np.where(used, outcome - centre, 0)
        full = np.vstack(
            [untreated, untreated * treated, features.of_start(start) * treated]
        )
        level, design = ridge(full, used, [0, 1, size], residual[used])
        coef = level.solve(level.weighted @ residual[used])
        residual[used] -= coef @ design
        self._level = self._time @ coef.reshape(3, -1)
        self._level[:, 0] += centre

        waiting = used & ~treated
        bounds = np.cumsum([len(part.marks.subject) for part in parts])[:-1]
        self._rows = [np.flatnonzero(kept) for kept in np.split(waiting, bounds)]
        self._bounds = np.cumsum([0, *map(len, self._rows)])
        self._residual = residual[waiting]
        probe = [t for k in range(len(parts)) for _, t in self._tails(k, _TUNING_THETA)]
        self._shift = ridge(untreated, waiting, [0, 1], np.hstack([[[]], *probe])[0])[0]
        self._moments = np.zeros((3 * size, 0))

    def add(self, number: int, positions: Array, theta: Array, n_theta: int) -> None:
        """Count the rows of one block for a batch of interventions."""
        if self._moments.shape[1] == 0:
            self._moments = np.zeros((len(self._moments), n_theta + 1))
        for rows, tails in self._tails(number, theta):
            self._moments[:, positions] += self._shift.weighted[:, rows] @ tails.T

    def values(self) -> Values:
        """Solve for the shifts."""
        coef = self._shift.solve(self._moments).reshape(3, -1, self._moments.shape[1])
        return Values(
            self._features, self._level, np.einsum("sk,kfg->sgf", self._time, coef)
        )

    def _read(self, question: Question, part: _Part) -> tuple[Array, ...]:
        block, marks, slots = part.block, part.marks, part.block.slots
        outcome = question.outcome(block)[marks.subject]
        dropping = question.dropout_hazards(block, part.hazards)
        dropping = dropping * self._matter[slots.positions[1], None]
        weight = marks.inverse_chance_of_staying(dropping, slots)
        weight *= block.cohort.weights_or_ones[marks.subject] * ~np.isnan(outcome)
        weight *= np.append(True, self._matter)[marks.passed]
        if question.kind == "start":
            weight *= ~marks.treated
        return (
            outcome,
            weight,
            marks.passed,
            marks.treated,
            marks.start_time,
            part.parts,
        )

    def _tails(self, number: int, theta: Array) -> Iterator[tuple[slice, Array]]:
        """Yield (w - 1) (Y - level) for the untreated rows of a block, (G, rows)."""
        part, first = self._parts[number], self._bounds[number]
        positions, marks = (
            part.block.slots.positions[0],
            part.marks.select(self._rows[number]),
        )
        matter = np.append(self._matter[positions], False)
        for rows, _ in cache_blocks(theta, (len(positions), len(marks.subject))):
            subject = marks.subject[rows]
            ahead = (positions[:, None] >= marks.passed[rows]) & matter[:-1, None]
            bins = part.block.starting.bins[subject]
            with np.errstate(over="ignore", invalid="ignore"):
                w = weights(
                    part.hazards.starting[:, subject] * ahead,
                    theta if theta.ndim == 1 else theta[:, :, subject],
                    np.where(matter[bins], bins, len(positions)),
                )
            place = slice(first + rows.start, first + rows.stop)
            yield place, (np.fmin(w, LARGEST_WEIGHT) - 1) * self._residual[place]


def _chance_of_starting(by_state: Array) -> Array:
    return -np.expm1(-by_state.sum(axis=0))


def _time_features(slots: Slots, matter: Array) -> Array:
    """Give three polynomials in the mean of the shares of time and of slots passed."""
    times = np.append(0, slots.times)
    longest = max(times[1:][matter].max(initial=0), slots.slack)
    share = times / longest + np.append(0, np.cumsum(matter)) / max(matter.sum(), 1)
    u = np.minimum(share, 2) - 1
    return np.column_stack([np.ones(len(u)), 3**0.5 * u, 5**0.5 * (3 * u**2 - 1) / 2])
