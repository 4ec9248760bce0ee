"""Blocks of subjects, small enough to hold a value for every slot."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._adapters import FittedHazard
from .._cohort._cohort import Cohort
from .._columns._tables import row_blocks
from .._formulas._influence import weights
from .._theta._binned_theta import BinnedTheta
from .._utils._typing import Array, Table
from ._slots import Slots
from ._timeline import Timeline

_CELLS_IN_CACHE = 65_536


@dataclass(frozen=True, eq=False)
class Hazards:
    """Increases of -log S, with bins first.

    `by_state` is that of starting in every state and bin. `starting` and `dropping` are
    by subject, and 0 where they are not at risk. `to_horizon` sums the hazard of
    dropout over all bins, as if each subject stayed in their last state.
    """

    by_state: Array
    starting: Array
    dropping: Array
    to_horizon: Array


class Block(Timeline):
    """The timeline of some subjects, read by any hazard models and interventions."""

    @cached_property
    def X(self) -> Table:
        """The covariates in every state."""
        return self.cohort.covariates()

    @cached_property
    def _dropout_table(self) -> Table:
        return self.dropout_table()

    def hazards(self, starting: FittedHazard, dropping: FittedHazard | None) -> Hazards:
        """Predict both hazards."""
        by_state = starting.increments(self.X)
        if self.cohort.changes is None:
            by_cell = by_state * self.starting.at_risk
        else:
            by_cell = self.starting.by_cell(by_state[:, self.starting.state])
        return Hazards(by_state, by_cell, *self.dropout_hazards(dropping))

    def dropout_hazards(self, model: FittedHazard | None) -> tuple[Array, Array]:
        """Predict `dropping` and `to_horizon`."""
        n = len(self.cohort)
        if model is None or len(self.dropping.state) == 0:
            return np.zeros((self.slots.dropout.n_bins, n)), np.zeros(n)
        spells, by_spell = self.dropping, model.increments(self._dropout_table)
        cells = spells.by_cell(by_spell)
        later = np.arange(len(by_spell))[:, None] >= spells.last
        rest = (by_spell * later).sum(axis=0) * (
            spells.last == spells.stop[spells.subject]
        )
        return cells, cells.sum(axis=0) + np.bincount(spells.subject, rest, n)

    def theta_batches(self, theta: BinnedTheta) -> Iterator[tuple[Array, Array]]:
        """Yield positions on the curve and their theta, at each cell's covariates."""
        if self.cohort.changes is None or not theta.is_function.any():
            return theta.batches(self.X)
        return theta.batches(self.X, self.starting.by_cell(self.starting.state))

    def staying_weights(self, hazards: Hazards) -> Array:
        """Give the inverse chance of not having dropped out, and 0 for dropouts."""
        return np.where(self.cohort.dropped, 0, np.exp(hazards.dropping.sum(axis=0)))

    def weights(self, hazards: Hazards, theta: Array) -> Array:
        """Give w for one batch of theta, (interventions, subjects)."""
        w = weights(hazards.starting, theta, self.starting.bins)
        return w * self.staying_weights(hazards) if len(hazards.dropping) else w


def block_size(n_columns: int, n_bins: int) -> int:
    """Count the rows for which a copy for every bin stays small."""
    return max(min(300_000, 4_000_000 // (n_columns + 2)) // (n_bins + 1), 1)


def iter_blocks(cohort: Cohort, slots: Slots) -> Iterator[tuple[slice, Block]]:
    """Cut a cohort into blocks of whole subjects, with about as many states in each."""
    size = block_size(cohort.X.shape[1], slots.treatment.n_bins)
    number = cohort.states.bounds[:-1] // size
    bounds = [0, *np.flatnonzero(np.diff(number)) + 1, len(cohort)]
    for start, stop in pairwise(bounds):
        part = cohort if len(bounds) == 2 else cohort.take(np.arange(start, stop))
        yield slice(start, stop), Block(part, slots)


def cache_blocks(theta: Array, shape: tuple[int, ...]) -> Iterator[tuple[slice, Array]]:
    """Cut rows so that the arrays of the formulas' inner loops stay in the cache."""
    n_bins, n_rows = shape
    if theta.ndim == 1:
        size = min(_CELLS_IN_CACHE // n_bins, 8 * _CELLS_IN_CACHE // len(theta))
        yield from ((part, theta) for part in row_blocks(n_rows, size))
    else:
        size = _CELLS_IN_CACHE // (8 * theta.shape[1])
        yield from ((part, theta[:, :, part]) for part in row_blocks(n_rows, size))
