"""Check that a model which takes delayed entry has also used it for its baseline.

lifelines' Cox model uses it for the effects alone. Its baseline counts each row as at
risk from time 0, so with several rows a subject the hazard is several times too low.
"""

from collections.abc import Callable

import numpy as np

from .._columns._tables import sample_rows, take_rows
from .._utils._typing import Array, Table

_PROBE_ROWS = 10_000
_PROBE_TIMES = 64
_TOLERANCE = 0.05  # as a share of the events, for reading the hazard at few times


def miscounts_events(
    increments: Callable[[Table, Array], Array],
    X: Table,
    y: Array,
    weights: Array | None,
) -> bool:
    """Tell whether a fitted hazard expects clearly more or fewer events than it saw."""
    weights = np.ones(len(y)) if weights is None else weights
    happened = np.sort(y["time"][y["event"]])
    if len(happened) < 10:
        return False
    levels = np.linspace(0, 1, _PROBE_TIMES)
    times = np.unique(np.quantile(happened, levels, method="inverted_cdf"))
    rows = sample_rows(X, _PROBE_ROWS)
    # On a clock that ticks at each event, ties and exact times count alike.
    edges, entered, left = (
        np.searchsorted(happened, t, side="right")
        for t in (times, y["entry"][rows], y["time"][rows])
    )
    entered *= y["entry"][rows] > 0
    low, high = np.append(0, edges[:-1])[:, None], edges[:, None]
    share = (left.clip(low, high) - entered.clip(low, high)) / (high - low)
    accrued = increments(take_rows(X, rows), times) * share

    # Events are expected at the chance if they are tied, and else at the hazard.
    chance = -np.expm1(-accrued)
    is_one_time = happened[low] == happened[high - 1]
    scale = len(y) / len(rows) * weights[rows]
    least = chance.sum(axis=0) * scale
    most = np.where(is_one_time, chance, accrued).sum(axis=0) * scale
    seen = weights[y["event"]]
    variance = (seen**2).sum() + (1 - len(rows) / len(y)) * len(rows) * least.var()
    margin = max(_TOLERANCE * seen.sum(), 2 * np.sqrt(variance))
    return not least.sum() - margin <= seen.sum() <= most.sum() + margin
