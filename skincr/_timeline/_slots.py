"""Slots: the instants at which someone may start treatment, or may drop out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._cohort._cohort import Cohort
from .._cohort._follow_up import is_coarse
from .._cohort._grid import TimeGrid, build_grid
from .._columns._clock import TIED
from .._utils._settings import MAX_BINS, derive_seed, is_integer
from .._utils._typing import Array


@dataclass(frozen=True, eq=False)
class Slots:
    """The two grids. `is_plain` is true in the paper's case, with its own formula.

    `coin` decides which half of the tied exits had the chance to start, if times were
    rounded.
    """

    treatment: TimeGrid
    dropout: TimeGrid
    is_plain: bool
    ties: str
    coin: int

    def __sizeof__(self) -> int:
        return self.treatment.starts.nbytes  # for Dask, as in Cohort

    @property
    def horizon(self) -> float:
        """The end of both grids."""
        return self.treatment.horizon

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        return TIED * self.horizon

    @cached_property
    def order(self) -> Array:
        """The order in time of the treatment nodes followed by the dropout nodes."""
        nodes = self.dropout.nodes
        is_early = (self.ties == "exit_first") & (nodes < self.horizon)
        nudged = nodes + np.where(is_early, -self.slack, self.slack)
        return np.argsort(np.concatenate([self.treatment.nodes, nudged]), kind="stable")

    @cached_property
    def positions(self) -> list[Array]:
        """The positions among all slots of those for treatment, and for dropout."""
        return np.split(np.argsort(self.order), [self.treatment.n_bins])

    @cached_property
    def times(self) -> Array:
        """Each slot's time."""
        return self.merge(self.treatment.nodes, self.dropout.nodes)

    def merge(self, treatment: Array, dropout: Array) -> Array:
        """Put the two processes' arrays, a row per bin, in order of time."""
        return np.concatenate([treatment, dropout])[self.order]


def build_slots(time_grid: Any, cohort: Cohort, seed: int) -> Slots:
    """Build the grids that the `time_grid` parameter asks for."""
    is_plain, horizon = cohort.is_plain, cohort.horizon
    automatic = isinstance(time_grid, str) and time_grid == "auto"
    if automatic and not is_plain and is_coarse(cohort.time, cohort.end, horizon):
        n_distinct = len(np.unique([cohort.time, cohort.end]))
        time_grid = min(n_distinct, MAX_BINS) if n_distinct <= 256 else time_grid
    treatment = build_grid(time_grid, cohort.time, cohort.treated, horizon)
    # Edges that were chosen for treatment would suit dropout only by chance.
    n_bins = time_grid if is_integer(time_grid) else "auto"
    dropout = build_grid(n_bins, cohort.end, cohort.dropped, horizon)
    return Slots(
        treatment, dropout, is_plain, cohort.ties, derive_seed(seed, "ties") % 2
    )
