"""Sums within subjects, whose entries are stored end to end, and their ratios."""

from typing import Any

import numpy as np

from .._utils.typing import Array

GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the unit interval most evenly


class Runs:
    """Works along the last axis, where `subject` is sorted and counts up to `n`."""

    def __init__(self, subject: Array, n: int) -> None:
        self.first = np.flatnonzero(changes(subject))
        self.last = np.append(self.first, len(subject))[1:] - 1
        self.subjects, self.n = subject[self.first], n

    def spread(self, values: Array, others: Array | float) -> Array:
        """Give a value for each of the n subjects, also for those with no entries."""
        whole = np.empty((*values.shape[:-1], self.n), values.dtype)
        whole[:] = others
        whole[..., self.subjects] = values
        return whole

    def sum(self, values: Array) -> Array:
        """Add up each subject's entries."""
        return self.spread(np.add.reduceat(values, self.first, axis=-1), 0)

    def so_far(self, values: Array) -> Array:
        """Add up each subject's entries, up to and including each one."""
        # Taking each total off again keeps the sum, and so its rounding, small.
        values = values.copy()
        totals = np.add.reduceat(values, self.first, axis=-1)
        values[..., self.first[1:]] -= totals[..., :-1]
        return np.cumsum(values, axis=-1, out=values)

    def previous(self, values: Array, initial: Array | float) -> Array:
        """Give the entry before each one, and `initial` before a subject's first."""
        shifted = np.empty_like(values)
        shifted[..., 1:] = values[..., :-1]
        shifted[..., self.first] = initial
        return shifted


def evenly(numbers: Array) -> Array:
    """Scatter whole numbers evenly between 0 and 1, in whatever cycle they come."""
    return numbers * GOLDEN_RATIO % 1


def changes(*keys: Array) -> Array:
    """Mark the first entry, and those that differ from the one before in any key."""
    is_new = np.zeros(len(keys[0]), bool)
    is_new[:1] = True
    for key in keys:
        is_new[1:] |= key[1:] != key[:-1]
    return is_new


def places_in_runs(subject: Array) -> Array:
    """Count each subject's entries, from 0."""
    places = np.arange(len(subject))
    return places - np.maximum.accumulate(places * changes(subject))


def ranges(first: Array, stop: Array) -> tuple[Array, Array]:
    """Put the ranges first[i]:stop[i] end to end; give each entry's i, and itself."""
    counts = stop - first
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, (first - np.cumsum(counts) + counts)[owner] + np.arange(len(owner))


def ratio(numerator: Any, denominator: Any) -> Array:
    """Divide by a total, and give 0 where there is nothing in it."""
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=denominator > 0)


def shares_of(units: Array, weights: Array) -> Array:
    """Give each unit's share of the weight."""
    return np.bincount(units, weights) / weights.sum()


def variance_of_sum(parts: Array, units: Array, shares: Array) -> float:
    """Estimate it from independent units, whose means are in proportion to `shares`."""
    sums = np.bincount(units, parts)
    sums -= shares * sums.sum()
    spread = 1 - shares @ shares
    return float(sums @ sums / spread) if spread > 0 else 0.0
