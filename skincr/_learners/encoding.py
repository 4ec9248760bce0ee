"""Untidy covariates and their past as centred numbers, a row for each feature."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._columns.covariates import (
    ColumnValues,
    Covariate,
    Levels,
    finite_or_missing,
    read_covariate,
)
from .._columns.tables import iter_columns, row_blocks
from .._formulas.runs import ratio
from .._model.past import Past
from .._pickles import recorded
from .._utils.typing import Array, Table
from . import constants


@recorded("GapTime")
@dataclass(frozen=True)
class GapTime:
    """The time since a visit or a record, as a flag for each cut that it has reached.

    A blank is longer ago than any, and has a flag of its own.
    """

    cuts: tuple[float, ...]
    varies_between_cuts: bool
    has_blanks: bool = False

    @classmethod
    def of(cls, cuts: tuple[float, ...], label: str, values: ColumnValues) -> Self:
        """Cut at the clock's classes, or at every value if there are few."""
        times = finite_or_missing(label, values)
        distinct, has_blanks = np.unique(times[times >= 0]), bool(np.isnan(times).any())
        if len(distinct) <= max(constants.FEW_GAPS, len(cuts) + 1):
            # The clock's own cuts come first, so that they outlast any repeats.
            return cls((*cuts, *distinct[1:].tolist()), False, has_blanks)
        return cls(cuts, True, has_blanks)

    def expand(self, label: str, values: ColumnValues) -> list[Array]:
        """Give the flags, then the time itself if they do not tell all."""
        times = finite_or_missing(label, values)
        gap = np.nan_to_num(times, nan=self.has_blanks * max(self.cuts, default=0))
        # A table of float32 can hold a hair less than the cut.
        flags = [gap >= cut * (1 - 1e-6) for cut in self.cuts]
        flags += [np.isnan(times)] * self.has_blanks
        return [*flags, gap] if self.varies_between_cuts else flags


@recorded("Encoder")
class Encoder:
    """Learns the encoding from one table, and applies it to others.

    Numbers are standardised, with the mean and a flag standing in for blanks. Text
    and categories become a flag per level. Constant and repeated features are left
    out, so they change nothing.
    """

    def fit_transform(self, X: Table, past: Past | None = None) -> Array:
        """Learn the encoding, and return the features of X."""
        clocks = {} if past is None else past.cuts_by_position
        self._columns: list[Covariate | GapTime] = [
            GapTime.of(clocks[position], *column)
            if position in clocks
            else read_covariate(*column)
            for position, column in enumerate(iter_columns(X))
        ]
        raw, sources = self._expand(X)
        low, high = raw.min(axis=1), raw.max(axis=1)
        varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
        if not varies.all():
            raw, low, high = raw[varies], low[varies], high[varies]

        # Flags are scaled by their range: a rare one would get great leverage from
        # its small standard deviation.
        is_flag = ((raw == low[:, None]) | (raw == high[:, None])).all(axis=1)
        centre, half_range = raw.mean(axis=1), (high - low) / 2
        features = raw  # in place from here, as it may take gigabytes
        features -= centre[:, None]
        features /= half_range[:, None]
        spread = np.where(is_flag, 1.0, features.std(axis=1))
        features /= spread[:, None]

        first = ~_repeats_an_earlier(features)
        self._kept = np.flatnonzero(varies)[first]
        self._centre, self._scale = centre[first], (half_range * spread)[first]
        self.is_flag = is_flag[first]
        # Features of one category share a penalty: the levels of a column that has
        # over two, each step of a clock alone, and all the rest (-1).
        self.category = sources[self._kept]
        return features if first.all() else features[first]

    @property
    def is_clock(self) -> Array:
        """Marks the features of the time since a visit or a record."""
        return self.category < -1

    def transform(self, X: Table) -> Array:
        """Return the features of X."""
        raw = self._expand(X)[0][self._kept]
        return (raw - self._centre[:, None]) / self._scale[:, None]

    def _expand(self, X: Table) -> tuple[Array, Array]:
        rows: list[Array] = []
        sources: list[int] = []
        for position, (label, values) in enumerate(iter_columns(X)):
            column = self._columns[position]
            expanded = column.expand(label, values)
            many_levels = isinstance(column, Levels) and len(expanded) > 2
            rows += expanded
            if isinstance(column, GapTime):
                sources += range(-2 - len(sources), -2 - len(rows), -1)
            else:
                sources += [position if many_levels else -1] * len(expanded)
        raw = np.array(rows, dtype=float).reshape(len(rows), X.shape[0])
        return raw, np.array(sources, dtype=int)


def _repeats_an_earlier(features: Array) -> Array:
    if len(features) < 2:
        return np.zeros(len(features), dtype=bool)
    # A few random projections tell features apart, where all correlations would cost
    # their number squared.
    sketch = features @ np.random.default_rng(0).random((features.shape[1], 4))
    sketch = ratio(sketch, np.linalg.norm(sketch, axis=1, keepdims=True))
    repeats = np.zeros(len(features), dtype=bool)
    for block in row_blocks(len(features), 2_000_000 // len(features)):
        is_alike = np.abs(sketch[block] @ sketch[: block.stop].T) > 1 - 1e-7
        for row, earlier in np.argwhere(np.tril(is_alike, block.start - 1)):
            if not repeats[later := block.start + row]:
                correlation = np.corrcoef(features[[later, earlier]])[0, 1]
                repeats[later] = abs(correlation) > 1 - 1e-10
    return repeats
