"""Weigh hazard models by how well they predict held-out rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize, nnls

from .._adapters import FittedHazard, Spells
from .._cohort._grid import TimeGrid
from .._columns._tables import row_blocks, take_rows
from .._utils._typing import Array

# For each inner fold: the members fitted on the other folds, and its own rows.
HeldOut = Iterable[tuple[list[FittedHazard], Spells]]


def take_spells(spells: Spells, rows: Array) -> Spells:
    """Keep some rows."""
    arrays = {k: v[rows] for k, v in vars(spells).items() if k != "X" and v is not None}
    return replace(spells, X=take_rows(spells.X, rows), **arrays)


def closest_mix(held_out: HeldOut, grid: TimeGrid, size: int) -> Array:
    """Give the mix of chances with the least squared error, where rows are at risk."""
    products = np.zeros((size, size))
    for rows, weights, happened, increments in _predictions(held_out, grid):
        at_risk = happened | (grid.nodes[:, None] <= rows.time)
        errors = happened + np.expm1(-increments)
        products += np.einsum("aki,bki->ab", errors * (at_risk * weights), errors)

    values, vectors = np.linalg.eigh(products / max(products.max(), 1e-300))
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    # The objective is homogeneous, so any pull towards a sum of 1 gives the same
    # ratios.
    mix = nnls(np.vstack([root, np.ones(size)]), np.append(np.zeros(size), 1))[0]
    return mix / mix.sum()


def likeliest_mix(held_out: HeldOut, grid: TimeGrid, size: int) -> Array:
    """Give the mix of rates with the highest Poisson likelihood.

    Squared errors would heed only the few spells with the highest rates, and would
    favour members that shrink those, to offset the noise of the baseline.
    """
    share = _share_of_a_time(grid)
    # A step function has no hazard at a start that it has not seen, so pool the bins.
    pools = grid.bounds[:-1] // np.sqrt(len(grid.starts))
    expected, at_starts, counts = np.zeros(size), [], []
    for rows, weights, happened, increments in _predictions(held_out, grid):
        rates = -np.expm1(-increments * share) / share
        expected += np.einsum(
            "aki,ki->a", rates, _exposure(rows, grid, share) * weights
        )
        bins, starters = np.nonzero(happened)
        is_near = pools[:, None] == pools[bins]
        at_starts.append((rates[:, :, starters] * is_near).sum(axis=1))
        counts.append(weights[starters])
    predicted, count = np.hstack(at_starts) + 1e-12, np.concatenate(counts)

    def loss(mix: Array) -> tuple[float, Array]:
        mixed = mix @ predicted
        value = mix @ expected - count @ np.log(mixed)
        return value / count.sum(), (
            expected - predicted @ (count / mixed)
        ) / count.sum()

    mix = minimize(
        loss,
        np.full(size, 1 / size),
        method="SLSQP",
        jac=True,
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda mix: mix.sum() - 1},
        tol=1e-10,
    ).x
    mix[mix < 1e-8] = 0
    return mix / mix.sum()


def _predictions(
    held_out: HeldOut, grid: TimeGrid
) -> Iterator[tuple[Spells, Array, Array, Array]]:
    """Yield rows, their weights, their starts by bin, and each member's increments."""
    for members, spells in held_out:
        for block in row_blocks(len(spells.time), 200_000 // grid.n_bins):
            rows = take_spells(spells, np.arange(block.start, block.stop))
            weights = np.ones(len(rows.time)) if rows.weights is None else rows.weights
            bins = grid.bin_of(rows.time, rows.event)
            increments = np.array([member.increments(rows.X) for member in members])
            yield rows, weights, np.arange(grid.n_bins)[:, None] == bins, increments


def _exposure(rows: Spells, grid: TimeGrid, share: Array) -> Array:
    """Give a spell's part of each bin: of its starts if they tie, else of time."""
    assert rows.entry is not None
    first = np.searchsorted(grid.starts, rows.entry, side="right") * (rows.entry > 0)
    last = np.searchsorted(grid.starts, rows.time, side="right")
    of_time = _overlap(rows.entry, rows.time, grid.edges)
    return of_time + share * (_overlap(first, last, grid.bounds) - of_time)


def _overlap(begin: Array, end: Array, edges: Array) -> Array:
    low, high = edges[:-1, None], edges[1:, None]
    return (end.clip(low, high) - begin.clip(low, high)) / (high - low).clip(1e-300)


def _share_of_a_time(grid: TimeGrid) -> Array:
    """Give the share of each bin's starts that fall at one time, on average."""
    _, time, ties = np.unique(grid.starts, return_inverse=True, return_counts=True)
    pairs = np.add.reduceat(ties[time], grid.bounds[:-1])
    return (pairs / np.diff(grid.bounds) ** 2)[:, None]
