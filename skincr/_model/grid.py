"""The time grid: edges, nodes, and which bin each subject falls in."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._pickles import recorded
from .._utils.settings import MAX_BINS, check_count, is_integer
from .._utils.typing import Array


@recorded("TimeGrid")
@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Bin j is (edges[j], edges[j + 1]], counted from 0; the first includes 0.

    `starts` are the sorted times of the events, and bin j holds
    starts[bounds[j]:bounds[j + 1]]. Only `with_edges` leaves a bin empty.
    """

    edges: Array
    nodes: Array
    starts: Array
    bounds: Array

    def __sizeof__(self) -> int:
        return self.starts.nbytes  # for Dask, as in Cohort

    @property
    def n_bins(self) -> int:
        """The number of bins, m."""
        return len(self.nodes)

    @property
    def horizon(self) -> float:
        """The last edge."""
        return float(self.edges[-1])

    def with_edges(self, edges: Array) -> "TimeGrid":
        """Bin the same events anew. A lull may then have a bin, and so a rate of 0."""
        passed = np.searchsorted(self.starts, edges[1:] * (1 + 1e-12), side="right")
        bounds, nodes = np.append(0, passed), (edges[:-1] + edges[1:]) / 2
        nodes[np.diff(bounds) > 0] = mean_times(self.starts, np.unique(bounds))
        return TimeGrid(edges, nodes, self.starts, bounds)

    def with_lulls_of(self, finer: "TimeGrid") -> "TimeGrid":
        """Take over the empty bins of a finer grid."""
        empty = np.flatnonzero(np.diff(finer.bounds) == 0)
        ends = finer.edges[np.append(empty, empty + 1)]
        right_edges = np.union1d(self.edges[1:], ends[ends > 0])  # the first may be 0
        return self.with_edges(np.append(0, right_edges)) if len(empty) else self

    def bin_of(self, time: Array, treated: Array) -> Array:
        """Give each subject's bin, and m for the untreated."""
        return np.where(treated, np.searchsorted(self.edges[1:], time), self.n_bins)

    def quantiles_within_bins(self, levels: Array) -> Array:
        """Give observed times at quantile levels of each bin, shape (m, levels)."""
        offsets = np.rint(np.outer(np.diff(self.bounds) - 1, levels)).astype(int)
        return self.starts.take(self.bounds[:-1, None] + offsets, mode="clip")


def build_grid(time_grid: Any, time: Array, treated: Array, horizon: float) -> TimeGrid:
    """Build the grid that the `time_grid` parameter asks for."""
    starts = np.sort(time[treated])
    if len(starts) == 0:
        return TimeGrid(np.array([horizon]), starts, starts, np.zeros(1, int))
    if isinstance(time_grid, str) and time_grid == "auto":
        n_bins = max(32, math.ceil(4 * len(time) ** 0.25))
        right_edges = _place_edges(starts, horizon, n_bins)
    elif is_integer(time_grid):
        n_bins = check_count(time_grid, "time_grid", 1, MAX_BINS)
        right_edges = _place_edges(starts, horizon, n_bins)
    else:
        right_edges = _read_edges(time_grid, starts, horizon)

    # A bin in which nobody is treated joins the next, or at the end the one before.
    counts = np.searchsorted(starts, right_edges, side="right")
    occupied = np.diff(counts, prepend=0) > 0
    bounds = np.append(0, counts[occupied])
    edges = np.concatenate([[0.0], right_edges[occupied][:-1], [horizon]])
    return TimeGrid(edges, mean_times(starts, bounds), starts, bounds)


def mean_times(starts: Array, bounds: Array) -> Array:
    """Average the sorted times between consecutive bounds."""
    means = np.add.reduceat(starts, bounds[:-1]) / np.diff(bounds)
    # A mean of tied times can round past them, and so into the next bin.
    return np.clip(means, starts[bounds[:-1]], starts[bounds[1:] - 1])


def _place_edges(starts: Array, horizon: float, n_bins: int) -> Array:
    """Take equal steps in the average of the share treated and the share of time."""
    distinct, counts = np.unique(starts, return_counts=True)
    if len(distinct) <= n_bins:
        return np.append(distinct[:-1], horizon)

    share_after = np.cumsum(counts) / len(starts)
    share_before = np.append(0.0, share_after)
    levels = 2 * np.arange(1, n_bins) / n_bins
    # The slack keeps rounding, and so the unit of time, from deciding exact ties.
    slack = 1e-11
    following = np.searchsorted(share_after + distinct / horizon, levels - slack)
    between_starts = (levels - share_before[following]) * horizon
    next_start = np.append(distinct, horizon)[following]
    reached = between_starts >= next_start - slack * horizon
    return np.append(np.where(reached, next_start, between_starts), horizon)


def _read_edges(time_grid: Any, starts: Array, horizon: float) -> Array:
    expected = (
        "time_grid must be 'auto', a number of bins, or increasing edges from 0 to "
        f"the horizon ({horizon:g})"
    )
    if isinstance(time_grid, str) or not hasattr(time_grid, "__len__"):
        raise ValueError(f"{expected}; got {time_grid!r}.")
    if len(time_grid) > MAX_BINS + 1:
        raise ValueError(f"time_grid has more bins than the limit of {MAX_BINS:,}.")
    edges = np.array(time_grid)
    if not (
        edges.dtype.kind in "iuf"
        and edges.ndim == 1
        and len(edges) >= 2
        and edges[0] == 0 <= edges[1]  # a first bin of the time 0 alone is fine
        and (np.diff(edges[1:]) > 0).all()
        and math.isclose(edges[-1], horizon, rel_tol=1e-9)
    ):
        raise ValueError(f"{expected}; got {edges}.")

    # np.linspace can land a hair below a tied time, which belongs to the bin it ends.
    inner = edges[1:-1].astype(float)
    last = np.searchsorted(starts, inner * (1 + 1e-12), side="right") - 1
    inner = np.maximum(inner, np.where(last >= 0, starts[last], 0.0))
    return np.append(inner, horizon)
