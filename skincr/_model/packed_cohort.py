"""A cohort's covariates, read once for all the tables of skincr's own learners."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse

from .._columns.covariates import Levels, read_covariate
from .._columns.packed import (
    FEW_COLUMNS,
    ColumnValues,
    PackedTable,
    raised_rows,
    take_values,
)
from .._columns.series import read_labels, read_numbers
from .._columns.tables import column_at, column_labels, column_names, read_column
from .._utils.typing import Array, Column, Table
from .past import VALUES
from .spells import Spells
from .visits import Measured, Visits

Key = tuple[int, str]  # a column's position in X, and one of its `VALUES`


class PackedCohort:
    """Holds numbers as floats, text as codes, and rare flags as their spells."""

    def __init__(self, X: Table, visits: Visits) -> None:
        X = X.tocsc() if sparse.issparse(X) else X
        self._names, self._visits = column_names(X), visits
        self._baseline = {k: _plain(k, column_at(X, k)) for k in range(X.shape[1])}
        self._measured: dict[int, Measured] = {}
        for position, label in enumerate(column_labels(X)):
            if own := visits.columns.get(label):
                values = _plain(position, own.values)
                self._measured[position] = Measured(own.visits, values)
        self._changes = [position in self._measured for position in self._baseline]
        rare = {
            (position, which): spells
            for position in range(X.shape[1] if X.shape[1] > FEW_COLUMNS else 0)
            for which in (VALUES if position in self._measured else ["baseline"])
            if (spells := self._spells_if_rare(position, which))
        }
        self._numbers = {key: number for number, key in enumerate(rare)}
        self._spells = Spells.of(visits, list(rare.values())) if rare else None
        for position, which in rare:  # whose values are then in the spells
            if which == "baseline":
                del self._baseline[position]
            elif which == "previous" and (position, "current") in rare:
                del self._measured[position]

    @property
    def width(self) -> int:
        """About how many numbers a row of X takes: its rare flags take few."""
        n_spells = 0 if self._spells is None else len(self._spells.first)
        n_subjects = len(self._visits.bounds) - 1
        return len(self._baseline.keys() | self._measured) + n_spells // n_subjects

    def table(self, rows: Array) -> PackedTable:
        """Give X as it stands at some visits."""
        current = ((position, "current") for position in range(len(self._changes)))
        columns, flags = self.columns(current, rows), None
        if self._spells is not None:
            owner, spell = self._spells.at(rows)
            bounds = np.append(0, np.cumsum(np.bincount(owner, None, len(rows))))
            entries = np.ones(len(owner)), self._spells.column[spell], bounds
            flags = sparse.csr_array(entries, (len(rows), len(self._numbers)))
        return PackedTable(len(rows), self._names, columns, flags)

    def columns(self, keys: Iterable[Key], rows: Array) -> list[ColumnValues | int]:
        """Give some columns for that table."""
        visits, subject = self._visits, self._visits.subject[rows]
        columns: list[ColumnValues | int] = []
        for position, which in keys:
            which = which if self._changes[position] else "baseline"
            if (position, which) in self._numbers:
                columns.append(self._numbers[position, which])
            elif which == "baseline":
                columns.append(take_values(self._baseline[position], subject))
            else:
                measured = self._measured[position]
                places = measured.places(rows, visits.since, which == "previous")
                columns.append(take_values(measured.values, places))
        return columns

    def _spells_if_rare(self, position: int, which: str) -> tuple[Array, Array] | None:
        """Give the first visit and the stop of each spell in which a flag is 1."""
        visits, values = self._visits, self._baseline[position]
        edges = visits.bounds
        if which != "baseline":
            measured = self._measured[position]
            values, edges = measured.values, np.append(measured.visits, edges[-1])
        # A row looks at all of its subject's spells, so there must be few of those.
        raised = raised_rows(values, most=len(visits.bounds) / 2)
        if raised is not None and which == "previous":
            # A value at baseline is its own previous one too.
            is_baseline = np.append(visits.since[edges[:-1]] == -np.inf, True)
            following = raised[~is_baseline[raised + 1]] + 1
            raised = np.append(raised[is_baseline[raised]], following)
        return None if raised is None else (edges[raised], edges[raised + 1])


def _plain(position: int, column: Column) -> ColumnValues:
    """Turn a column into one that is encoded alike, and sooner."""
    values = read_column(column, label := f"column {position} of X")
    if not isinstance(values, pd.Series):
        is_same = isinstance(column, np.ndarray | pd.Series) and column.dtype == float
        # Without a copy, where reading changes nothing.
        return (
            np.asarray(column) if is_same and np.array_equal(values, column) else values
        )
    if values.dtype.kind in "biuf":
        return read_numbers(values, label)
    with suppress(TypeError, ValueError):  # the learner will say what is wrong with it
        codes, labels = read_labels(values, label)
        is_text = all(isinstance(own, str) for own in labels)
        if is_text and isinstance(read_covariate(label, values), Levels):
            return pd.Series(pd.Categorical.from_codes(codes, labels))
    return values
