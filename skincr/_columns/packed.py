"""A table for skincr's own learners, which keeps rare flags as a sparse matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.typing import Array

FEW_COLUMNS = 16  # for so few, a sparse matrix costs more than it saves

ColumnValues: TypeAlias = Array | pd.Series


@dataclass(frozen=True, eq=False)
class PackedTable:
    """Each of the `columns` has its values, or is the number of a column of `flags`.

    Numbers are arrays of floats. Without `names`, it stands for an array.
    """

    n_rows: int
    names: list[str] | None
    columns: list[ColumnValues | int]
    flags: sparse.csr_array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.n_rows, len(self.columns)

    def label(self, position: int) -> str:
        """Say how to call a column in a message."""
        return label_of(self.names, position)

    def values(self, position: int) -> ColumnValues:
        """Write out a column."""
        column = self.columns[position]
        if not isinstance(column, int):
            return column
        values, bounds = np.zeros(self.n_rows), self._by_column.indptr
        values[self._by_column.indices[bounds[column] : bounds[column + 1]]] = 1
        return values

    def take(self, rows: Array) -> Self:
        """Copy some rows."""
        columns = [
            own if isinstance(own, int) else take_values(own, rows)
            for own in self.columns
        ]
        flags = None if self.flags is None else self.flags[rows]
        return type(self)(len(rows), self.names, columns, flags)

    def extended(self, added: dict[str, ColumnValues | int]) -> Self:
        """Append some columns, which are as this table holds its own."""
        names = None if self.names is None else [*self.names, *added]
        columns = [*self.columns, *added.values()]
        return type(self)(self.n_rows, names, columns, self.flags)

    def splice(self, start: int, stop: int, added: dict[str, Array]) -> Self:
        """Put some columns of numbers in the place of those at start:stop."""
        new = (np.asarray(values, float) for values in added.values())
        columns = [*self.columns[:start], *new, *self.columns[stop:]]
        names = self.names
        if names is not None:
            names = [*names[:start], *added, *names[stop:]]
        return type(self)(self.n_rows, names, columns, self.flags)

    @cached_property
    def _by_column(self) -> sparse.csc_array:
        assert self.flags is not None
        return self.flags.tocsc()


def label_of(names: list[str] | None, position: int) -> str:
    """Say how to call a column of any table in a message."""
    return f"column {position if names is None else names[position]!r} of X"


def take_values(values: ColumnValues, rows: Array) -> ColumnValues:
    """Copy some of a column's values, without the labels of their rows."""
    if isinstance(values, pd.Series):
        return pd.Series(values.array.take(rows), dtype=values.dtype, copy=False)
    return values.take(rows)


def raised_rows(values: ColumnValues, most: float) -> Array | None:
    """Find the 1s of a flag without blanks, if it has no more than the `most`."""
    if not isinstance(values, np.ndarray):
        return None
    is_raised = values != 0
    if np.count_nonzero(is_raised) > most:
        return None
    rows = np.flatnonzero(is_raised)
    return rows if (values[rows] == 1).all() else None


def flag_matrix(
    rows: Array, columns: Array, shape: tuple[int, int]
) -> sparse.csr_array:
    """Give the matrix that has a 1 in each of some cells."""
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
