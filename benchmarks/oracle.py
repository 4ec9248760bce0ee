"""Influence values with follow-up, for one who knows the true hazards and values.

It shares no code with the estimator, which makes it an independent check.
"""

import numpy as np
import pandas as pd

GRID = np.linspace(0, 2, 49)


def oracle_influence(law, X, y, visits, thetas: list) -> np.ndarray:
    """Give phi for each subject and theta. A function may read only the marker."""
    x, subjects = X.to_numpy(float).T[: law.n_covariates], np.arange(len(X))
    start = np.where(y["treated"], y["time"], np.inf)
    changed_at, markers = _by_subject(visits, len(X))

    # Stretches, over which nothing changes; arrays are (stretches, subjects).
    grid = np.broadcast_to(GRID[:, None], (len(GRID), len(X)))
    cuts = np.minimum(np.sort(np.vstack([grid, start, changed_at]), 0), y["end_time"])
    begin, end = cuts[:-1], cuts[1:]
    L = markers[(changed_at <= begin[:, None]).sum(axis=1) - 1, subjects]
    A = (start <= begin) * 1
    cell, fraction = np.divmod(np.minimum(begin, 2 - 1e-9), GRID[1])
    middle = (cell + 0.5) * GRID[1]
    starting, leaving = law.start(middle, x, L) * (1 - A), law.dropout(middle, x, L, A)
    starts = (end == start) & (begin < end)
    stays = ~((end == y["end_time"]) & (begin < end) & np.isnan(y["outcome"]))

    columns = []
    for theta in thetas:
        by_level = np.array(
            [
                theta(0, X.assign(marker=level)) if callable(theta) else [theta]
                for level in range(len(law.first_marker))
            ]
        ) * np.ones(len(X))
        values = law.values(x, lambda _, by_level=by_level: by_level, GRID)
        low, high = (values[cell.astype(int) + k, A, L, subjects] for k in (0, 1))
        V = low + fraction / GRID[1] * (high - low)
        multiplier = by_level[L, subjects]
        factor = np.exp(((1 - multiplier) * starting + leaving) * (end - begin))
        factor *= np.where(starts, multiplier, 1) * stays
        phi = np.nan_to_num(y["outcome"])
        for k in reversed(range(len(begin))):
            phi = V[k] + factor[k] * (phi - V[k])
        columns.append(phi)
    return np.column_stack(columns)


def _by_subject(visits: pd.DataFrame | None, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the times and values of the marker, with a column for each subject."""
    if visits is None:
        return np.zeros((1, n)), np.zeros((1, n), int)
    numbered = visits.assign(number=visits.groupby("id").cumcount())
    wide = numbered.pivot(index="number", columns="id")
    return wide["time"].fillna(np.inf).to_numpy(), wide["marker"].fillna(0).to_numpy(
        int
    )
