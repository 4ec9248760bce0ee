"""A weighted ridge regression whose one factorisation serves any number of outputs."""

from itertools import pairwise

import numpy as np

from .._utils.typing import Array

# In subjects: a standardised term needs about this many before half of it is trusted.
_PENALTIES = np.array([10, 60, 300, 1500, 1e4, 1e6])


class Ridge:
    """Chooses its penalty for one output, by leaving out one part of the rows in turn.

    `design` has shape (terms, rows). A term's penalty is `fixed` plus `tuned` times the
    chosen one. A subject's rows share a part, so the penalty counts subjects.
    """

    def __init__(
        self,
        design: Array,
        weights: Array,
        parts: Array,
        fixed: Array,
        tuned: Array,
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

        penalties = (fixed + _PENALTIES[:, None] * tuned)[:, None] * np.eye(size)
        whole = grams.sum(axis=0)
        coef = np.linalg.solve(
            whole - grams + penalties[:, None], moments.sum(axis=0) - moments
        )
        loss = (coef * (grams @ coef - 2 * moments)).sum(axis=(1, 2, 3))
        # The strongest of equally good penalties, as when there is only one part.
        self._system = whole + penalties[::-1][np.argmin(loss[::-1])]

    def solve(self, moments: Array) -> Array:
        """Give the coefficients for `design @ (weights * outputs)`."""
        return np.linalg.solve(self._system, moments)
