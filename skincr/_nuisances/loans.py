"""Mend the bins in which a fitted hazard rests on too few events, or on none."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._adapters import (
    FittedHazard,
    HazardRows,
)
from .._columns.tables import (
    sample_rows,
    take_rows,
)
from .._formulas.runs import ratio
from .._intervals.support import Support
from .._learners import KnownHazard
from .._model.constants import FEWEST_AT_RISK
from .._pickles import recorded
from .._utils.typing import Array

_PROBE_ROWS = 16
LARGEST_INCREMENT = 300.0  # the chance of passing it is 0 to a float, as it is beyond


@recorded("Loans")
@dataclass(frozen=True, eq=False)
class Loans:
    """Each bin has a `share` of the increase in its `lender`, which may be itself."""

    lender: Array
    share: Array

    @classmethod
    def of(cls, model: FittedHazard, rows: HazardRows, support: Support) -> Self | None:
        """Lend one event's worth, and keep the total; None if no bin is in need."""
        size = len(support.right_edges)
        counted = rows.time[rows.event & (rows.weights_or_ones > 0)]
        counts = np.bincount(support.bin_of(counted), minlength=size)
        possible = support.bin_of(np.append(support.grid.starts, support.atoms))
        is_possible, lenders = (
            np.bincount(possible, None, size) > 0,
            np.flatnonzero(counts),
        )
        needy = np.flatnonzero(is_possible & (counts == 0))
        if len(needy) and len(lenders):  # a model with a smooth baseline needs no loan
            probe = take_rows(rows.X, sample_rows(rows.X, _PROBE_ROWS))
            needy = needy[~model.increments(probe)[needy].any(axis=1)]
        if len(needy) == 0 or len(lenders) == 0:
            return None
        times, lender = support.right_edges, np.arange(size)
        distance = np.abs(times[needy, None] - times[lenders]) / support.slack
        lender[needy] = lenders[distance.round(-1).argmin(axis=1)]
        counts[needy] = 1
        return cls(
            lender,
            ratio(counts, np.bincount(lender, counts, size)[lender]) + (counts == 0),
        )


def level_thin_bins(
    loans: Loans | None, model: FittedHazard, rows: HazardRows, support: Support
) -> Loans | None:
    """Scale the bins that few outlast, so that they expect the events that they saw.

    Only the first to enter reach the end of a clock. A model's curve may jump there by
    the one event of the last at risk, and its bin would charge that to all the others.
    """
    edges, weights = np.append(0, support.right_edges), rows.weights_or_ones
    entry = np.zeros(len(weights)) if rows.entry is None else rows.entry
    entered, left = (np.searchsorted(np.sort(t), edges[1:]) for t in (entry, rows.time))
    bins, size = support.bin_of(rows.time), len(support.right_edges)
    observed = np.bincount(bins, weights * rows.event, size)
    is_thin = (entered - left < FEWEST_AT_RISK) & np.isfinite(support.sizes[0])
    thin = np.flatnonzero(is_thin & (observed > 0))
    if len(thin) == 0 or isinstance(model.source, KnownHazard):
        return loans
    late = np.flatnonzero(bins >= thin[0])
    low, high = edges[thin, None], edges[thin + 1, None]
    spent = rows.time[late].clip(low, high) - entry[late].clip(low, high)
    increments = model.increments(take_rows(rows.X, late))[thin]
    rates = np.minimum(increments, LARGEST_INCREMENT) / (high - low)
    scale = np.ones(size)
    scale[thin] = ratio(observed[thin], (rates * spent) @ weights[late])
    loans = loans or Loans(np.arange(size), np.ones(size))
    return Loans(loans.lender, loans.share * scale[loans.lender])
