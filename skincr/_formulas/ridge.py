"""A weighted ridge regression whose one factorisation serves any number of outputs."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array

# In subjects: a standardised term needs about this many before half of it is trusted.
_PENALTIES = np.array([10, 60, 300, 1500, 1e4, 1e6])


class Penalty(NamedTuple):
    """For each term of a block: `fixed`, plus `tuned` times the chosen penalty."""

    fixed: Array
    tuned: Array


def by_block(values: Array, penalties: dict[str, Penalty]) -> dict[str, Array]:
    """Give views of the rows of a design or of coefficients, by each block's name."""
    stops = np.cumsum([len(penalty.fixed) for penalty in penalties.values()])
    return dict(zip(penalties, np.split(values, stops[:-1]), strict=True))


class Ridge:
    """Chooses its penalty for one output, by leaving out one part of the rows in turn.

    `design` has shape (terms, rows), and its terms come in the named blocks of
    `penalties`. A subject's rows share a part, so the penalty counts subjects.
    """

    def __init__(
        self,
        design: Array,
        weights: Array,
        parts: Array,
        penalties: dict[str, Penalty],
        output: Array,
    ) -> None:
        # Rows come in runs of one part, which need no copy.
        bounds = [0, *np.flatnonzero(np.diff(parts)) + 1, len(parts)]
        size, n_parts = len(design), parts.max(initial=0) + 1
        grams, moments = np.zeros((n_parts, size, size)), np.zeros((n_parts, size, 1))
        for start, stop in pairwise(bounds) if len(parts) else ():
            weighted = design[:, start:stop] * weights[start:stop]
            grams[parts[start]] += weighted @ design[:, start:stop].T
            moments[parts[start], :, 0] += weighted @ output[start:stop]

        self._penalties = penalties
        fixed, tuned = np.hstack(list(penalties.values()))
        tried = (fixed + _PENALTIES[:, None] * tuned)[:, None] * np.eye(size)
        whole = grams.sum(axis=0)
        coef = np.linalg.solve(
            whole - grams + tried[:, None], moments.sum(axis=0) - moments
        )
        loss = (coef * (grams @ coef - 2 * moments)).sum(axis=(1, 2, 3))
        # The strongest of equally good penalties, as when there is only one part.
        self._system = whole + tried[::-1][np.argmin(loss[::-1])]

    def solve(self, moments: Array) -> dict[str, Array]:
        """Give each block's coefficients for `design @ (weights * outputs)`."""
        return by_block(np.linalg.solve(self._system, moments), self._penalties)
