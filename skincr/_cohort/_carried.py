"""One covariate of X and its later measurements, as values of one kind."""

from dataclasses import dataclass
from typing import Any, Self

import narwhals as nw
import numpy as np
import pandas as pd

from .._columns._series import holds_durations, is_quantity, read_labels, read_numbers
from .._utils._messages import show_values, warn
from .._utils._typing import Array, Column, Table
from ._states import States

_SCALER_ADVICE = (
    "Give both in the same units. A scaler or encoder in front of the estimator does "
    "not reach the history: move it inside the learners."
)


@dataclass(frozen=True, eq=False)
class Carried:
    """The distinct `values`, and their codes (-1 if blank) in X and the history."""

    name: str
    dtype: Any
    values: pd.Series
    baseline: Array
    later: Array

    @classmethod
    def of(cls, baseline: pd.Series, later: pd.Series, name: str) -> Self:
        """Read the measurements as the kind of value that X holds."""
        label = f"The history's column {name!r}"
        both = _as_numbers(baseline, later, label)
        if both is None:
            both = pd.concat([baseline.astype(object), later.astype(object)])
            codes, labels = read_labels(both, label)
            values = pd.Series(labels, dtype=object)
        else:
            codes, numbers = pd.factorize(both)
            values = pd.Series(numbers)
        n = len(baseline)
        return cls(name, baseline.dtype, values, codes[:n], codes[n:])

    def check_units(self, subject: Array, at_zero: Array, ids: Array) -> None:
        """Compare with X: exactly where time 0 was measured, and otherwise roughly."""
        first = self.baseline[subject]
        both = at_zero & (self.later >= 0) & (first >= 0)
        if not both.any():
            self._warn_if_unlike()
        differ = np.flatnonzero(both & (first != self.later))
        ours, theirs = (self.values.to_numpy()[c[differ]] for c in (first, self.later))
        if self.values.dtype == float:  # one side may have been through float32
            close = np.isclose(ours, theirs, rtol=1e-6, atol=0)
            self.later[differ[close]] = first[differ[close]]
            differ, ours, theirs = differ[~close], ours[~close], theirs[~close]
        if len(differ):
            who = show_values(ids[subject[differ[:1]]])
            raise ValueError(
                f"The column {self.name!r} differs between X and the history's time 0 "
                f"for {len(differ):,} subjects: the id {who} has "
                f"{show_values(ours[:1])} and {show_values(theirs[:1])}. "
                f"{_SCALER_ADVICE}"
            )

    def place(self, state: Array, states: States, ids: Array) -> tuple[Array, Array]:
        """Give the states with a value and its code, given each measurement's state."""
        measured, firsts = self.later >= 0, states.bounds[:-1]
        given = np.concatenate([self.baseline, self.later[measured]])
        at, position = np.unique(
            np.append(firsts, state[measured]), return_inverse=True
        )
        codes, known = np.full(len(at), -1), given >= 0
        codes[position[known]] = given[known]
        if (clash := known & (codes[position] != given)).any():
            row = position[clash][0]
            both = self.values.iloc[[given[clash][0], codes[row]]]
            raise ValueError(
                f"The history has two different values of {self.name!r} "
                f"({show_values(both)}) for the id "
                f"{show_values([ids[states.subject[at[row]]]])} at time "
                f"{max(states.since[at[row]], 0):g}. Keep one, or average them."
            )
        return at, codes

    def decode(self, codes: Array) -> pd.Series:
        """Give values in X's dtype, widened only if it cannot hold them."""
        values = self.values.reindex(codes).reset_index(drop=True)
        if isinstance(self.dtype, pd.CategoricalDtype):
            known = list(self.dtype.categories)
            by_label = {k.strip() if isinstance(k, str) else k: k for k in known}
            new = [value for value in self.values if value not in by_label]
            dtype = pd.CategoricalDtype([*known, *new], self.dtype.ordered)
            return values.map(by_label | {v: v for v in new}).astype(dtype)
        if values.dtype == object and self.dtype.kind != "O":  # X was all blank
            return values
        if self.dtype.kind == "m":
            return pd.to_timedelta(values, unit="D").astype(self.dtype)
        try:
            narrow = values.astype(self.dtype)
        except (TypeError, ValueError, OverflowError):
            return values
        is_exact = self.dtype.kind not in "biu" or narrow.astype(float).equals(values)
        return narrow if is_exact else values

    def _warn_if_unlike(self) -> None:
        ours, theirs = (codes[codes >= 0] for codes in (self.baseline, self.later))
        levels = np.unique(ours)
        if len(levels) < 2 or len(theirs) < 10:
            return
        is_discrete = self.values.dtype != float or len(levels) <= min(
            10, len(ours) / 5
        )
        is_unlike = is_discrete and not np.isin(theirs, levels).any()
        ours, theirs = self.values.to_numpy()[ours], self.values.to_numpy()[theirs]
        if self.values.dtype == float and np.ptp(theirs) > 0:
            spreads = sorted([ours.std(), theirs.std()])
            shifted = abs(theirs.mean() - ours.mean()) > 3 * spreads[1]
            is_unlike |= shifted or (len(levels) > 2 and spreads[1] > 5 * spreads[0])
        if is_unlike:
            warn(
                f"The column {self.name!r} looks different in X "
                f"({show_values(ours, 3)}) and in the history "
                f"({show_values(theirs, 3)}). {_SCALER_ADVICE}"
            )


def as_column_like(X: Table, name: Any, column: pd.Series) -> Column:
    """Put a decoded column in X's library, with X's dtype where it fits."""
    if isinstance(X, pd.DataFrame):
        return column
    frame, cells = nw.from_native(X), column.to_numpy()
    if column.dtype.kind not in "biuf" or column.hasnans:
        cells = column.astype(object).where(column.notna(), None).tolist()
    new = nw.new_series(name, cells, backend=frame.implementation)
    dtype = frame.schema[name]
    fits = new.dtype != dtype and _can_hold(dtype, column.dropna())
    if fits and dtype == nw.Categorical and frame.implementation.is_pyarrow():
        # A cast gives unsigned codes, which older Arrow cannot hand to pandas.
        return new.to_native().dictionary_encode()
    return (new.cast(dtype) if fits else new).to_native()


def _can_hold(dtype: Any, values: pd.Series) -> bool:
    if dtype == nw.Enum:
        return set(values) <= set(dtype.categories)
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        return dtype == nw.Categorical or dtype == nw.Duration
    if dtype.is_integer() or dtype == nw.Boolean:
        narrow = "bool" if dtype == nw.Boolean else str(dtype).lower()
        return values.dtype.kind in "biuf" and (values.astype(narrow) == values).all()
    return values.dtype.kind in "biuf"


def _as_numbers(baseline: pd.Series, later: pd.Series, label: str) -> Array | None:
    """Give both as floats, unless X holds text or categories."""
    if isinstance(baseline.dtype, pd.CategoricalDtype):
        return None
    kind = baseline if baseline.notna().any() else later  # blanks are of any kind
    if kind.dtype.kind not in "biufm" and not all(map(is_quantity, kind.dropna())):
        return None
    if later.notna().any() and holds_durations(kind) != holds_durations(later):
        raise TypeError(f"{label} and X's differ: only one of them holds durations.")
    numbers = read_numbers(later, label, words=True)
    if baseline.dtype == np.float32:
        numbers = numbers.astype(np.float32)
    return np.concatenate([read_numbers(baseline, label), numbers])
