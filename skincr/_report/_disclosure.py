"""The rules that keep small counts out of a report, and out of a reader's reach."""

from dataclasses import dataclass

import numpy as np

from .._utils._typing import Array

_MOST_LEVELS = 12


@dataclass(frozen=True)
class Disclosure:
    """Counts from 1 to `min_count` − 1 are small."""

    min_count: int

    def is_small(self, counts: Array | float) -> Array:
        """Mark the counts that may not be shown."""
        return np.logical_and(np.greater(counts, 0), np.less(counts, self.min_count))

    def splits_off_few(self, counts: Array | float, total: float) -> Array:
        """Mark the counts that are small, or that leave a small rest of the total."""
        return self.is_small(counts) | self.is_small(np.subtract(total, counts))

    def hide(self, parts: Array) -> Array:
        """Blank the small parts of a known total, and the largest to cover them."""
        hidden = self.is_small(parts)
        if hidden.any():
            hidden[np.argmax(parts)] = True
        return np.where(hidden, np.nan, parts)

    def to_pool(self, counts: Array) -> Array:
        """Mark the rarest levels, so that neither a level nor their pool is small."""
        order = np.argsort(counts, kind="stable")
        n_pooled = int(self.is_small(counts).sum())
        if len(counts) > _MOST_LEVELS:
            n_pooled = max(n_pooled, len(counts) - _MOST_LEVELS + 1)
        n_pooled += int(self.is_small(counts[order[:n_pooled]].sum()))
        return np.isin(np.arange(len(counts)), order[:n_pooled])

    def spaced(self, candidates: Array, times: Array) -> Array:
        """Keep the last candidate, and others with no small count of `times` between.

        A curve's step, times the size of the cohort, is such a count.
        """
        counts = np.searchsorted(np.sort(times), candidates, side="right")
        kept, so_far = [], 0
        for candidate, count in zip(candidates[:-1], counts, strict=False):
            if not self.splits_off_few(count - so_far, counts[-1] - so_far):
                kept.append(candidate)
                so_far = count
        return np.array([*kept, candidates[-1]])
