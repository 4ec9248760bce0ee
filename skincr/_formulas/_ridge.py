"""A weighted ridge regression whose one factorisation serves any number of outputs."""

import numpy as np

from .._utils._typing import Array

# In subjects: a standardised term needs about this many before half of it is trusted.
_PENALTIES = np.array([3, 10, 30, 100, 300, 1e3, 3e3, 1e4, 1e6])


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
        self.weighted = design * weights
        members = [np.flatnonzero(parts == part) for part in np.unique(parts)]
        size = len(design)
        grams = np.zeros((len(members), size, size))
        moments = np.zeros((len(members), size, 1))
        for gram, moment, rows in zip(grams, moments, members, strict=True):
            weighted = self.weighted[:, rows]
            gram[:], moment[:, 0] = (
                weighted @ design[:, rows].T,
                weighted @ output[rows],
            )

        penalties = (fixed + _PENALTIES[:, None] * tuned)[:, None] * np.eye(size)
        whole = grams.sum(axis=0)
        coef = np.linalg.solve(
            whole - grams + penalties[:, None], moments.sum(axis=0) - moments
        )
        loss = (coef * (grams @ coef - 2 * moments)).sum(axis=(1, 2, 3))
        # The strongest of equally good penalties, as when there is only one part.
        self._system = whole + penalties[::-1][np.argmin(loss[::-1])]

    def solve(self, moments: Array) -> Array:
        """Give the coefficients for `weighted @ outputs`."""
        return np.linalg.solve(self._system, moments)
