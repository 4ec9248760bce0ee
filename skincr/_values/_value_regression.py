"""The second step to the values: the expected outcome in any state, for every theta.

A ridge regression on a fold's landmarks gives the value with no intervention, from the
outcome model's prediction and a few features of the state. An intervention shifts it
by the mean of (w - 1) (Y - value), where w weighs what follows the landmark. A second
ridge regression learns that shift, with an output per theta. Neither penalty depends
on which interventions are asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._adapters import FittedHazard
from .._cohort._cohort import Cohort
from .._columns._tables import row_blocks
from .._formulas._influence import weights
from .._formulas._ridge import Ridge
from .._theta._binned_theta import BinnedTheta
from .._timeline._blocks import Block, Hazards, cache_blocks, iter_blocks
from .._timeline._slots import Slots
from .._utils._parallel import single_threaded
from .._utils._typing import Array
from ._landmarks import LARGEST_WEIGHT, Landmarks
from ._questions import Question
from ._value_sample import ValueSample
from ._values import Features, Values, chance_of_starting

_TUNING_THETA = np.array([2.0])
_TIME_PENALTY = np.array([1.0, 2.0, 4.0])  # for a constant, a line and a parabola
_QUESTIONS_AT_ONCE = 20  # each holds a weighted copy of the design


@dataclass(frozen=True, eq=False)
class _Piece:
    """A block of the sample, with its landmarks and their parts."""

    block: Block
    hazards: Hazards
    marks: Landmarks
    parts: Array


class _Rows(NamedTuple):
    """An entry per landmark; `weight` is 0 for those that say nothing on a question."""

    outcome: Array
    weight: Array
    passed: Array
    treated: Array
    start_time: Array
    parts: Array


@single_threaded
def fit_values(
    models: tuple[FittedHazard, FittedHazard | None],
    drawn: ValueSample,
    sample: Cohort,
    slots: Slots,
    theta: BinnedTheta,
    questions: list[Question],
) -> list[Values]:
    """Learn one fold's values from its `sample` of training subjects."""
    pieces, values = [], []
    for rows, block in iter_blocks(sample, slots):
        hazards = block.hazards(*models)
        marks = Landmarks.of(block, drawn.wanted[rows])
        pieces.append(_Piece(block, hazards, marks, drawn.parts[rows][marks.subject]))
    features, table = _read_features(pieces, drawn, slots)
    for some in row_blocks(len(questions), _QUESTIONS_AT_ONCE):
        regressions = [
            _Regression(q, pieces, features, table, len(theta)) for q in questions[some]
        ]
        for number, piece in enumerate(pieces):
            for positions, batch in piece.block.theta_batches(theta):
                for regression in regressions:
                    regression.add(number, positions, batch)
        values += [regression.values() for regression in regressions]
    return values


class _Regression:
    """Fits one question's level at once, and gathers its shifts piece by piece."""

    def __init__(
        self,
        question: Question,
        pieces: list[_Piece],
        features: Features,
        table: Array,
        n_theta: int,
    ) -> None:
        slots = pieces[0].block.slots
        self._pieces, self._features = pieces, features
        self._matter = question.slots_that_matter(slots)
        self._time = _time_features(slots, self._matter)
        rows = _read_rows(question, pieces, self._matter)
        self._level, residual = self._fit_level(rows, table)

        waiting = (rows.weight > 0) & ~rows.treated
        bounds = np.cumsum([len(piece.marks.subject) for piece in pieces])[:-1]
        self._waiting = [np.flatnonzero(kept) for kept in np.split(waiting, bounds)]
        self._bounds = np.cumsum([0, *map(len, self._waiting)])
        self._residual, probe = residual[waiting], np.empty(waiting.sum())
        for number in range(len(pieces)):
            for place, tails in self._tails(number, _TUNING_THETA):
                probe[place] = tails[0]
        self._shift = self._ridge(rows, waiting, table, [0, 1], probe)[0]
        self._moments = np.zeros((len(self._shift.weighted), n_theta + 1))

    def add(self, number: int, positions: Array, theta: Array) -> None:
        """Count the rows of one piece for a batch of interventions."""
        for place, tails in self._tails(number, theta):
            self._moments[:, positions] += self._shift.weighted[:, place] @ tails.T

    def values(self) -> Values:
        """Solve for the shifts."""
        coef = self._shift.solve(self._moments).reshape(3, -1, self._moments.shape[1])
        return Values(
            self._features, self._level, np.einsum("sk,kfg->sgf", self._time, coef)
        )

    def _fit_level(self, rows: _Rows, table: Array) -> tuple[Array, Array]:
        """Give the coefficients for each number of slots passed, and the residuals."""
        used = rows.weight > 0
        centre = rows.outcome[used] @ rows.weight[used] / max(rows.weight.sum(), 1e-300)
        residual = np.where(used, rows.outcome - centre, 0)
        when = self._features.of_start(rows.start_time)
        full = np.vstack([table, table * rows.treated, when * rows.treated])
        ridge, design = self._ridge(
            rows, used, full, [0, 1, len(table)], residual[used]
        )
        coef = ridge.solve(ridge.weighted @ residual[used])
        residual[used] -= coef @ design
        level = self._time @ coef.reshape(3, -1)
        level[:, 0] += centre
        return level, residual

    def _ridge(
        self, rows: _Rows, kept: Array, table: Array, trusted: list[int], output: Array
    ) -> tuple[Ridge, Array]:
        """Cross features with time; the `trusted` ones get only a light penalty."""
        design = table[None, :, kept] * self._time[rows.passed[kept]].T[:, None]
        design = design.reshape(3 * len(table), -1)
        fixed = np.repeat(_TIME_PENALTY, len(table))
        tuned = fixed * np.tile(~np.isin(np.arange(len(table)), trusted), 3)
        return Ridge(
            design, rows.weight[kept], rows.parts[kept], fixed, tuned, output
        ), design

    def _tails(self, number: int, theta: Array) -> Iterator[tuple[slice, Array]]:
        """Yield (w - 1) (Y - level) for the untreated rows of a piece, (G, rows)."""
        piece, first = self._pieces[number], self._bounds[number]
        marks = piece.marks.select(self._waiting[number])
        positions = piece.block.slots.positions[0]
        matter = np.append(self._matter[positions], False)
        for rows, _ in cache_blocks(theta, (len(positions), len(marks.subject))):
            subject = marks.subject[rows]
            ahead = (positions[:, None] >= marks.passed[rows]) & matter[:-1, None]
            bins = piece.block.starting.bins[subject]
            with np.errstate(over="ignore", invalid="ignore"):
                w = weights(
                    piece.hazards.starting[:, subject] * ahead,
                    theta if theta.ndim == 1 else theta[:, :, subject],
                    np.where(matter[bins], bins, len(positions)),
                )
            place = slice(first + rows.start, first + rows.stop)
            yield place, (np.fmin(w, LARGEST_WEIGHT) - 1) * self._residual[place]


def _read_features(
    pieces: list[_Piece], sample: ValueSample, slots: Slots
) -> tuple[Features, Array]:
    """Standardise the features, and give those of all landmarks."""
    chances = [chance_of_starting(p.hazards.by_state)[p.marks.state] for p in pieces]
    both = np.array([sample.predicted, np.concatenate(chances)])
    centre, spread = both.mean(axis=1), both.std(axis=1)
    spread[spread <= 1e-10 * np.abs(centre)] = np.inf
    features = Features(sample.basis, centre, spread, slots.horizon)
    predicted = np.split(sample.predicted, np.cumsum([len(c) for c in chances])[:-1])
    tables = []
    for piece, prediction in zip(pieces, predicted, strict=True):
        states = features.of_states(piece.block.X, piece.hazards.by_state)
        tables.append(features.of_cells(states, piece.marks.state, prediction))
    return features, np.hstack(tables)


def _read_rows(question: Question, pieces: list[_Piece], matter: Array) -> _Rows:
    """Weigh the landmarks, so that the weights sum to the number of their subjects."""
    lists, n_subjects = [], 0
    for piece in pieces:
        block, marks, slots = piece.block, piece.marks, piece.block.slots
        outcome = question.outcome(block)[marks.subject]
        dropping = (
            question.dropout_hazards(block, piece.hazards)
            * matter[slots.positions[1], None]
        )
        weight = marks.inverse_chance_of_staying(dropping, slots)
        weight *= block.cohort.weights_or_ones[marks.subject] * ~np.isnan(outcome)
        weight *= np.append(True, matter)[marks.passed]
        if question.kind == "start":
            weight *= ~marks.treated
        n_subjects += len(np.unique(marks.subject[weight > 0]))
        lists.append(
            _Rows(
                outcome,
                weight,
                marks.passed,
                marks.treated,
                marks.start_time,
                piece.parts,
            )
        )
    rows = _Rows(*map(np.concatenate, zip(*lists, strict=True)))
    return rows._replace(
        weight=rows.weight * n_subjects / max(rows.weight.sum(), 1e-300)
    )


def _time_features(slots: Slots, matter: Array) -> Array:
    """Give three polynomials in the mean of the shares of time and of slots passed."""
    times = np.append(0, slots.times)
    longest = max(times[1:][matter].max(initial=0), slots.slack)
    share = times / longest + np.append(0, np.cumsum(matter)) / max(matter.sum(), 1)
    u = np.minimum(share, 2) - 1
    return np.column_stack([np.ones(len(u)), 3**0.5 * u, 5**0.5 * (3 * u**2 - 1) / 2])
