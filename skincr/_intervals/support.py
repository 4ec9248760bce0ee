"""When one kind of event can happen: at instants, at visits, or at any time."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._columns.clock import TIED
from .._model.grid import TimeGrid
from .._pickles import recorded
from .._utils.typing import Array

_INSTANT = 1e-6  # the length of an instant on a learner's clock, against the horizon


def _nothing() -> Array:
    return np.empty(0)


@recorded("Schedule")
@dataclass(frozen=True, eq=False)
class Schedule:
    """The process of starting treatment, or that of dropping out.

    If it `has_rate`, events happen in stretches, at a rate that is constant in each bin
    of the `grid` and each class of delay between the `cuts`. `instants` are the times
    with a chance of their own. On coarse data `periods` lists them again, with those in
    which nothing happened. A hazard model gives all these, read at `right_edges`.

    A visit model gives the chance `at_baseline`, `at_visits` after it, and at the
    `delays` that are instants.
    """

    grid: TimeGrid
    right_edges: Array
    has_rate: bool
    instants: Array
    periods: Array
    at_baseline: bool = False
    at_visits: bool = False
    delays: Array = field(default_factory=_nothing)
    cuts: Array = field(default_factory=_nothing)

    @property
    def exists(self) -> bool:
        """Whether the event happens at all."""
        return self.grid.n_bins > 0

    @property
    def has_visit_model(self) -> bool:
        """Whether any instants are a subject's own."""
        return self.at_baseline or self.at_visits or len(self.delays) > 0

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        return TIED * self.grid.horizon

    @property
    def instant_length(self) -> float:
        """For a learner, an instant lasts this long, and ends at its time."""
        return _INSTANT * self.grid.horizon

    @cached_property
    def shared_times(self) -> Array:
        """The times of all instants that are the same for everyone."""
        return np.union1d(self.periods[~self.is_instant(self.periods)], self.instants)

    @cached_property
    def sizes(self) -> Array:
        """What shares each increase of the hazard: a length, and a number of instants.

        The one that does not apply is infinite.
        """
        edges = self.right_edges
        counts = np.bincount(self.bin_of(self.instants), minlength=len(edges))
        widths = np.diff(edges, prepend=0) * (counts == 0) * self.has_rate
        sizes = np.array([widths, counts])
        return np.where(sizes > 0, sizes, np.inf)

    def bin_of(self, time: Array) -> Array:
        """Find times among the `right_edges`."""
        return np.searchsorted(self.right_edges[:-1], time - self.slack)

    def is_instant(self, time: Array) -> Array:
        """Mark the times that are among the `instants`."""
        return is_among(time, self.instants, self.slack)

    def class_of(self, delay: Array) -> Array:
        """Find the class of delays, each of which includes its upper cut."""
        return np.searchsorted(self.cuts, delay - self.slack)

    def shortest_in(self, classes: Array) -> Array:
        """Give the delay that stands for each class."""
        return np.append(0.0, self.cuts)[classes]

    def own_delay(self, delay: Array) -> Array:
        """Rid the delays of own instants of their rounding errors."""
        listed = np.append(0.0, self.delays)
        return listed[np.searchsorted(listed, delay + 2 * self.slack) - 1]


def edges_around(instants: Array, grid: TimeGrid, has_rate: bool) -> Array:
    """Give the times at which a hazard model is read, to tell rates from instants."""
    if not has_rate and len(instants):
        return instants
    inner = grid.edges[1:-1]
    inner = inner[~is_among(inner, instants, _INSTANT * grid.horizon) & (inner > 0)]
    before = instants[instants > 0] - _INSTANT * grid.horizon
    return np.unique(
        np.concatenate([inner, before[before > 0], instants, grid.edges[-1:]])
    )


def is_among(time: Array, listed: Array, slack: float) -> Array:
    """Mark the times that equal one of those `listed` in order, up to rounding."""
    following = np.append(listed, np.inf)[np.searchsorted(listed, time - slack)]
    return following <= time + slack
