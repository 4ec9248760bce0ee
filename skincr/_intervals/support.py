"""Where each transition can happen: continuously, at fixed times, or after visits."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._columns.clock import TIED, first_listed, snap
from .._model.cohort import Cohort
from .._model.grid import TimeGrid, build_grid
from .._model.past import Recalled
from .._pickles import recorded
from .._utils.typing import Array

_ATOM = 1e-6  # the length of an atom on a learner's clock, against the horizon


def _nothing() -> Array:
    return np.empty(0)


@recorded("Support")
@dataclass(frozen=True, eq=False)
class Support:
    """Where one transition can happen, in times on its own clock.

    If it `has_rate`, it happens continuously, at a rate that is constant in each bin of
    the `grid`, each class of gap time between the `cuts`, and each class on the
    `clocks` of single columns. `atoms` are the fixed times with a chance of their own.
    On coarse data `periods` lists them again, with those in which nothing happened. A
    hazard model gives all these, read at `right_edges`.

    A visit model gives the chance `at_baseline`, which is time 0 of the clock,
    `at_visits` after it, and at some fixed `gaps` after a visit. Without one, it may
    still have `ties_with_visits`, as when times are whole days. A later clock has atoms
    `at_horizon` only if the transition is ever seen there, which in a panel it is not.
    """

    grid: TimeGrid
    right_edges: Array
    has_rate: bool
    atoms: Array
    periods: Array
    at_baseline: bool = False
    at_visits: bool = False
    gaps: Array = field(default_factory=_nothing)
    cuts: Array = field(default_factory=_nothing)
    clocks: tuple[Recalled, ...] = ()
    ties_with_visits: bool = False
    at_horizon: bool = True

    def with_edges(self, edges: Array) -> Self:
        """Take other bins of time."""
        if np.array_equal(edges, self.grid.edges):
            return self
        grid = self.grid.with_edges(edges)
        right_edges = edges_around(self.atoms, grid, self.has_rate)
        return replace(self, grid=grid, right_edges=right_edges)

    @property
    def has_visit_model(self) -> bool:
        """Whether any atoms belong to a visit."""
        return self.at_baseline or self.at_visits or len(self.gaps) > 0

    @property
    def n_cuts(self) -> int:
        """The number of cuts on all clocks."""
        return len(self.cuts) + sum(len(clock.cuts) for clock in self.clocks)

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        return TIED * self.grid.horizon

    @property
    def atom_length(self) -> float:
        """For a learner, an atom lasts this long, and ends at its time."""
        return _ATOM * self.grid.horizon

    @cached_property
    def shared_times(self) -> Array:
        """The times of all atoms that are the same for everyone."""
        return np.union1d(self.periods[~self.is_atom(self.periods)], self.atoms)

    @cached_property
    def sizes(self) -> Array:
        """What shares each increase of the hazard: a length, and a number of atoms.

        The one that does not apply is infinite.
        """
        edges = self.right_edges
        counts = np.bincount(self.bin_of(self.atoms), minlength=len(edges))
        widths = np.diff(edges, prepend=0) * (counts == 0) * self.has_rate
        sizes = np.array([widths, counts])
        return np.where(sizes > 0, sizes, np.inf)

    def bin_of(self, time: Array) -> Array:
        """Find times among the `right_edges`."""
        return np.searchsorted(self.right_edges[:-1], time - self.slack)

    def snapped(self, time: Array) -> Array:
        """Give back the ties that subtracting each subject's entry has parted."""
        return snap(time, np.union1d(self.shared_times, self.grid.starts), self.slack)

    def is_atom(self, time: Array) -> Array:
        """Mark the times that are among the `atoms`."""
        return is_among(time, self.atoms, self.slack)

    def class_of(self, gap: Array) -> Array:
        """Find the class of gap times, each of which includes its upper cut."""
        return np.searchsorted(self.cuts, gap - self.slack)

    def classes(self, cohort: Cohort, visits: Array, elapsed: Array) -> Array:
        """Give a number that rises, between two visits, as any clock passes a cut."""
        passed = self.class_of(elapsed)
        for cuts, at_visit in self.read_clocks(cohort, visits):
            passed += np.searchsorted(cuts, at_visit + elapsed - self.slack)
        return passed

    def read_clocks(self, cohort: Cohort, visits: Array) -> list[tuple[Array, Array]]:
        """Give the cuts of each of the `clocks`, and its time at some visits."""
        return [
            (np.array(c.cuts), getattr(cohort.summaries(c.position, visits), c.which))
            for c in self.clocks
        ]

    def shortest_in(self, classes: Array) -> Array:
        """Give the gap time that stands for each class."""
        return np.append(0.0, self.cuts)[classes]

    def listed_gap(self, gap: Array) -> Array:
        """Rid the gap times of a visit's atoms of their rounding errors."""
        listed = np.append(0.0, self.gaps)
        return listed[np.searchsorted(listed, gap + 2 * self.slack) - 1]


@recorded("Timeline")
@dataclass(frozen=True, eq=False)
class Timeline:
    """The support of each transition that has a hazard, and the rule for `ties`.

    If times were rounded, `coin` decides which half of the tied exits had the chance to
    start.
    """

    supports: dict[str, Support]
    horizon: float
    ties: str
    coin: int

    @cached_property
    def first(self) -> Support:
        """The support of the first transition that has one, or else a single bin."""
        if self.supports:
            return next(iter(self.supports.values()))
        end = np.array([self.horizon])
        grid = build_grid(1, end, np.ones(1, bool), self.horizon)
        return Support(grid, end, False, _nothing(), _nothing())

    @property
    def grid(self) -> TimeGrid:
        """The bins of that one's hazard."""
        return self.first.grid

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        return TIED * self.horizon

    @property
    def has_visit_model(self) -> bool:
        """Whether any transition needs one."""
        return any(support.has_visit_model for support in self.supports.values())

    def count_intervals(self, cohort: Cohort) -> float:
        """Estimate how many intervals a subject has."""
        n_visits = len(cohort.visits.since) / len(cohort)
        supports = self.supports.values()
        shared = sum(len(s.shared_times) + s.grid.n_bins * s.has_rate for s in supports)
        own = sum(s.at_visits + len(s.gaps) + s.n_cuts / 2 for s in supports)
        return 2 + 0.7 * shared + n_visits * (1 + own)


def edges_around(atoms: Array, grid: TimeGrid, has_rate: bool) -> Array:
    """Give the times at which a hazard model is read, to tell rates from atoms."""
    if not has_rate and len(atoms):
        return atoms
    inner = grid.edges[1:-1]
    inner = inner[~is_among(inner, atoms, _ATOM * grid.horizon) & (inner > 0)]
    before = atoms[atoms > 0] - _ATOM * grid.horizon
    return np.unique(np.hstack([inner, before[before > 0], atoms, grid.edges[-1]]))


def is_among(time: Array, listed: Array, slack: float) -> Array:
    """Mark the times that equal one of those `listed` in order, up to rounding."""
    return first_listed(time, listed, slack) <= time + slack
