"""Untidy covariates and their past as centred numbers, a row for each feature."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._columns.covariates import (
    Covariate,
    Levels,
    Numbers,
    expand_columns,
    finite_or_missing,
    read_covariate,
)
from .._columns.packed import ColumnValues, PackedTable
from .._columns.tables import pack, row_blocks
from .._formulas.features import FeatureMatrix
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

    def parts(self) -> list[str]:
        """Give what follows the column's name in each feature's."""
        parts = [f" >= {cut:g}" for cut in self.cuts] + [" is blank"] * self.has_blanks
        return [*parts, ""] if self.varies_between_cuts else parts


@recorded("Encoder")
class Encoder:
    """Learns the encoding from one table, and applies it to others.

    Numbers are standardised, with the mean and a flag standing in for blanks. Text
    and categories become a flag per level. Constant and repeated features are left
    out, so they change nothing.
    """

    def fit_transform(self, X: Table, past: Past | None = None) -> FeatureMatrix:
        """Learn the encoding, and return the features of X."""
        table = pack(X)
        self._columns = _read_columns(table, past.cuts_by_position if past else {})
        features = self._expand(table)
        is_dense, shares = features.is_dense, features.counts / table.n_rows
        low, high = np.floor(shares), np.ceil(shares)
        low[is_dense], high[is_dense] = features.dense.min(1), features.dense.max(1)
        varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
        features, low, high = features.select(varies), low[varies], high[varies]

        # Flags are scaled by their range: a rare one would get great leverage from
        # its small standard deviation.
        dense, is_dense = features.dense, features.is_dense
        is_flag, centre = ~is_dense, shares[varies]
        is_flag[is_dense] = list(map(_is_either, dense, low[is_dense], high[is_dense]))
        centre[is_dense], half_range = dense.mean(axis=1), (high - low) / 2
        features.scale(centre, half_range)
        spread = np.ones(len(features))
        spread[is_dense] = np.sqrt(np.einsum("ji,ji->j", dense, dense) / table.n_rows)
        spread[is_flag] = 1
        features.scale(None, spread)

        first = ~_repeats_an_earlier(features)
        self._kept = np.flatnonzero(varies)[first]
        self._centre, self._scale = centre[first], (half_range * spread)[first]
        self.is_flag = is_flag[first]
        self.category = self._categories()[self._kept]
        return features.select(first)

    @property
    def is_clock(self) -> Array:
        """Marks the features of the time since a visit or a record."""
        return self.category < -1

    def transform(self, X: Table) -> FeatureMatrix:
        """Return the features of X."""
        features = self._expand(pack(X), self._kept)
        features.scale(self._centre, self._scale)
        return features

    def _categories(self) -> Array:
        """Give features that share a penalty the same number.

        Those are the levels of a column that has over two, each step of a clock alone,
        and all the rest (-1).
        """
        numbers: list[int] = []
        for position, column in enumerate(self._columns):
            width = len(column.parts())
            if isinstance(column, GapTime):
                numbers += range(-2 - len(numbers), -2 - len(numbers) - width, -1)
            else:
                has_many = isinstance(column, Levels) and width > 2
                numbers += [position if has_many else -1] * width
        return np.array(numbers, dtype=int)

    def _expand(self, table: PackedTable, kept: Array | None = None) -> FeatureMatrix:
        """Give the features as they come: all, or those that were `kept`."""
        encodings = dict(enumerate(self._columns))
        every = [
            (k, i) for k, own in encodings.items() for i in range(len(own.parts()))
        ]
        wanted = every if kept is None else [every[k] for k in kept.tolist()]
        return expand_columns(table, encodings, wanted)


def _read_columns(
    table: PackedTable, clocks: dict[int, tuple[float, ...]]
) -> list[Covariate | GapTime]:
    shares = None if table.flags is None else table.flags.sum(axis=0) / table.n_rows
    columns: list[Covariate | GapTime] = []
    for position, stored in enumerate(table.columns):
        label = table.label(position)
        if position in clocks:
            columns.append(GapTime.of(clocks[position], label, table.values(position)))
        elif isinstance(stored, int) and shares is not None:
            columns.append(Numbers(float(shares[stored]), has_blanks=False))
        else:
            columns.append(read_covariate(label, stored))
    return columns


def _is_either(values: Array, low: float, high: float) -> bool:
    # The first few rows mostly settle it.
    return all(((own == low) | (own == high)).all() for own in (values[:32], values))


def _repeats_an_earlier(features: FeatureMatrix) -> Array:
    if len(features) < 2:
        return np.zeros(len(features), dtype=bool)
    # A few random projections tell features apart, where all correlations would cost
    # their number squared.
    sketch = features @ np.random.default_rng(0).random((features.n_rows, 4))
    sketch = ratio(sketch, np.linalg.norm(sketch, axis=1, keepdims=True))
    repeats = np.zeros(len(features), dtype=bool)
    for block in row_blocks(len(features), 2_000_000 // len(features)):
        is_alike = np.abs(sketch[block] @ sketch[: block.stop].T) > 1 - 1e-7
        for row, earlier in np.argwhere(np.tril(is_alike, block.start - 1)):
            if not repeats[later := block.start + row]:
                correlation = np.corrcoef(features[np.array([later, earlier])])[0, 1]
                repeats[later] = abs(correlation) > 1 - 1e-10
    return repeats
