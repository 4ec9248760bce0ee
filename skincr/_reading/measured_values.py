"""One covariate of X and its later measurements, as values of one kind."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._columns.covariates import finite_or_missing, holds_quantities
from .._columns.series import (
    as_text,
    holds_durations,
    is_blank,
    is_quantity,
    read_labels,
    read_numbers,
)
from .._findings import Finding, Found, check
from .._formulas.runs import changes
from .._model.summaries import EarlierRecords
from .._model.visits import Visits
from .._utils.messages import count_rows, show_values
from .._utils.typing import Array

_NEGLIGIBLE = 1e-5  # as a share of a column's range
_SCALER_ADVICE = (
    "Give both in the same units. A scaler or encoder in front of the estimator does "
    "not reach the history: move it inside the learners."
)


class MeasuredRows(NamedTuple):
    """A covariate's rows in the history. `values` is None for a flag."""

    position: Array
    subject: Array
    time: Array
    visit: Array
    values: pd.Series | None

    def select(self, kept: Array) -> "MeasuredRows":
        """Keep the marked rows."""
        values = None if self.values is None else self.values[kept]
        position, subject = self.position[kept], self.subject[kept]
        time, visit = self.time[kept], self.visit[kept]
        return MeasuredRows(position, subject, time, visit, values)


@dataclass(frozen=True, eq=False)
class CarriedForward:
    """The distinct `values`, and their codes (-1 if blank) in X and in the `rows`."""

    name: str
    ids: Array
    given: pd.Series
    rows: MeasuredRows
    values: pd.Series
    baseline: Array
    later: Array

    @classmethod
    def of(
        cls,
        given: pd.Series,
        rows: MeasuredRows,
        name: str,
        ids: Array,
        *,
        is_own: bool,
    ) -> Self:
        """Read the measurements as the kind of value that X's column `given` holds."""
        label = f"The history's column {name!r}"
        n = len(given)
        is_ranked = getattr(getattr(rows.values, "dtype", None), "ordered", False)
        if not (is_own or is_ranked) and isinstance(given.dtype, pd.CategoricalDtype):
            given = given.cat.as_unordered()  # polars' Enum cannot be otherwise
        if rows.values is None:
            first = _flag_at_baseline(given if is_own else None, rows, name, n)
            both: Array | None = np.append(first, np.ones(len(rows.time)))
        else:
            rows = _without_superseded(rows, is_blank(given))
            both = _as_numbers(given, rows.values, label, is_own=is_own)
        if both is None:
            assert rows.values is not None
            cells = pd.concat([given.astype(object), rows.values.astype(object)])
            codes, labels = read_labels(cells, label)
            codes, values = _merge_codes_as_text(codes, labels, n)
        else:
            codes, numbers = pd.factorize(both)
            values = pd.Series(numbers)
        column = cls(name, ids, given, rows, values, codes[:n], codes[n:])
        column._check_against_baseline()
        return column

    def place(self, visits: Visits) -> tuple[Array, Array, list[Finding]]:
        """Give the visits with a value, among them every baseline, and its code."""
        measured = self.later >= 0
        n = len(self.baseline)
        given = np.concatenate([self.baseline, self.later[measured]])
        with_baseline = np.append(visits.bounds[:-1], self.rows.visit[measured])
        at, position = np.unique(with_baseline, return_inverse=True)
        codes = np.full(len(at), -1)
        known = given >= 0
        codes[position[known]] = given[known]
        findings = []
        if (clash := known & (codes[position] != given)).any():
            time = np.append(np.zeros(n), self.rows.time[measured])
            row = np.flatnonzero(clash)[np.argmax(time[clash])]
            both = self.values.iloc[[given[row], codes[position[row]]]]
            message = (
                f"The history has two different values of {self.name!r} "
                f"({show_values(both)}) for the id "
                f"{show_values([self.ids[visits.subject[at[position[row]]]]])} at time "
                f"{time[row]:g}. Keep one, or average them. If each row holds the "
                "result of one test, pass name= and value= to History."
            )
            if time[row] >= 0:
                raise ValueError(message)
            findings = _conflicting_values(self.name, message)
            codes[position[clash]] = -1
        return at, codes, findings

    def records(
        self, rows: MeasuredRows, *, counts_x: bool, strict: bool
    ) -> EarlierRecords:
        """List the records up to baseline among `rows`, with any that were superseded.

        X's value is the record of those who have none, if it `counts_x`. Unless
        `strict`, an old value that is no finite number is passed over.
        """
        rows = rows.select(rows.time <= 0)
        is_text = self.values.dtype != float
        values = np.ones(len(rows.time))
        if rows.values is not None:
            rows = rows.select(~is_blank(rows.values))
            values = np.zeros(len(rows.time))
            if not is_text:
                label = f"history's column {self.name!r}"
                values = _old_numbers(rows.values, label, strict=strict)
        rows, values = rows.select(~np.isnan(values)), values[~np.isnan(values)]
        has_none = np.bincount(rows.subject, minlength=len(self.baseline)) == 0
        from_x = np.flatnonzero(has_none & (self.baseline >= 0) & counts_x)
        given = (
            0.0 * from_x if is_text else self.values.to_numpy()[self.baseline[from_x]]
        )
        subject = np.append(rows.subject, from_x)
        time = np.append(rows.time, 0 * from_x)
        order = np.lexsort((time, subject))
        is_first = changes(subject[order], time[order])
        # Several values at one time are one record: their mean, in any order of rows.
        number, first = np.cumsum(is_first) - 1, order[is_first]
        means = np.bincount(number, np.append(values, given)[order]) / np.bincount(
            number
        )
        return EarlierRecords(
            subject[first], time[first], means + (np.nan if is_text else 0)
        )

    def decode(self, codes: Array, firsts: Array) -> pd.Series:
        """Give values in X's dtype, widened only if it cannot hold them.

        `firsts` are the positions of the baselines among the codes.
        """
        dtype = self.given.dtype
        if self.values.dtype == object:
            return self._decode_labels(codes, firsts)
        values = pd.Series(np.append(self.values, np.nan)[codes])
        if self.rows.values is not None and (
            holds_durations(self.given) or holds_durations(self.rows.values)
        ):
            values = self._decode_durations(codes)
        if pd.api.types.is_object_dtype(dtype):
            return values.astype(object)
        if dtype.kind not in "biufm":
            return values
        try:
            with np.errstate(all="ignore"):
                narrow = values.astype(dtype)
        except (TypeError, ValueError, OverflowError):
            return values
        return narrow if narrow.astype(values.dtype).equals(values) else values

    def _decode_durations(self, codes: Array) -> pd.Series:
        """Give the user's own cells, since a number of days is seldom exact."""
        parts = [
            pd.Series(pd.to_timedelta(np.asarray(column)))
            for column in (self.given, self.rows.values)
        ]
        own_codes = np.append(self.baseline, self.later)
        cell = np.full(len(self.values) + 1, -1)
        cell[own_codes[own_codes >= 0]] = np.flatnonzero(own_codes >= 0)
        return pd.Series(pd.concat(parts).array.take(cell[codes], allow_fill=True))

    def _decode_labels(self, codes: Array, firsts: Array) -> pd.Series:
        """Leave X's cells as they are, and spell the history's labels as X does."""
        dtype, own = self.given.dtype, self.given.to_numpy(object)
        is_categorical = isinstance(dtype, pd.CategoricalDtype)
        known = list(dtype.categories) if is_categorical else pd.unique(own)
        spellings = pd.Series(sorted(known, key=str), dtype=object)
        positions, labels = read_labels(spellings, self.name)
        last_first = zip(positions[::-1], spellings[::-1], strict=True)
        spelled = {labels[k]: spelling for k, spelling in last_first if k >= 0}
        respelled = [spelled.get(value, value) for value in self.values]
        cells = np.array([*respelled, None], object)[codes]
        is_unfilled = codes[firsts] == self.baseline
        cells[firsts[is_unfilled]] = own[is_unfilled]
        new = [value for value in self.values if value not in spelled]
        if is_categorical and new:
            dtype = self._with_levels(new, spelled)
        column = pd.Series(cells, dtype=object)
        return column.astype(dtype) if dtype.kind in "OU" else column

    def _with_levels(self, new: list[Any], spelled: dict[Any, Any]) -> Any:
        dtype = self.given.dtype
        levels = [*dtype.categories, *sorted(new, key=str)]
        if not dtype.ordered:
            return pd.CategoricalDtype(levels)
        orders = [list(dtype.categories)]
        theirs = getattr(self.rows.values, "dtype", None)
        if isinstance(theirs, pd.CategoricalDtype) and theirs.ordered:
            labels = read_labels(pd.Series(theirs.categories), self.name)[1]
            orders.append([spelled.get(label, label) for label in labels])
        elif all(map(is_quantity, levels)):
            orders.append(sorted(levels))
        if (merged := _merge_orders(levels, orders)) is None:
            raise ValueError(
                f"The history's {self.name!r} has the level {show_values(new)}, whose "
                f"place in the order of X's column ({show_values(orders[0])}) is not "
                "known. Give X's column every level, in order, as with "
                "column.cat.set_categories([...])."
            )
        return pd.CategoricalDtype(merged, ordered=True)

    @property
    def in_both(self) -> Array:
        """Marks the rows up to time 0 with a value, of those who have one in X."""
        first = self.baseline[self.rows.subject]
        return (self.rows.time <= 0) & (self.later >= 0) & (first >= 0)

    def _check_against_baseline(self) -> None:
        subject = self.rows.subject
        first = self.baseline[subject]
        both = self.in_both
        differ = np.flatnonzero(both & (first != self.later))
        ours, theirs = (self.values.to_numpy()[c[differ]] for c in (first, self.later))
        if self.values.dtype == float:  # one side may have been through float32
            close = np.isclose(ours, theirs, rtol=1e-6, atol=0)
            self.later[differ[close]] = first[differ[close]]
            differ, ours, theirs = differ[~close], ours[~close], theirs[~close]
        if len(differ) == 0:
            return
        n_differ = len(np.unique(subject[differ]))
        subjects = "subject" if n_differ == 1 else "subjects"
        is_flag = self.values.isin([0, 1]).all()
        advice = (
            "Correct the one that is wrong, or leave X blank there. If it changed "
            "after baseline, give that row a later time."
            if is_flag or 2 * len(differ) < both.sum()
            else _SCALER_ADVICE
        )
        raise ValueError(
            f"The column {self.name!r} differs between X and the history's time 0 for "
            f"{n_differ:,} {subjects}: the id "
            f"{show_values(self.ids[subject[differ[:1]]])} has {show_values(ours[:1])} "
            f"and {show_values(theirs[:1])}, in that order. {advice}"
        )


@check("data")
def other_units_in_history(column: CarriedForward) -> Found:
    """A column has no values at time 0, and is very unlike that of `X`."""
    if column.in_both.any() or column.rows.values is None:
        return
    ours, theirs = (codes[codes >= 0] for codes in (column.baseline, column.later))
    levels = np.unique(ours)
    if len(levels) < 2 or len(theirs) < 10:
        return
    is_discrete = column.values.dtype != float or len(levels) <= min(10, len(ours) / 5)
    is_unlike = is_discrete and not np.isin(theirs, levels).any()
    ours, theirs = column.values.to_numpy()[ours], column.values.to_numpy()[theirs]
    if column.values.dtype == float and np.ptp(theirs) > 0:
        spreads = sorted([ours.std(), theirs.std()])
        shifted = abs(theirs.mean() - ours.mean()) > 3 * spreads[1]
        is_unlike |= shifted or (len(levels) > 2 and spreads[1] > 5 * spreads[0])
    if is_unlike:
        yield Finding(
            f"The column {column.name!r} looks different in X "
            f"({show_values(ours, 3)}) and in the history "
            f"({show_values(theirs, 3)}). {_SCALER_ADVICE}",
            shareable=f"{column.name!r} may be in other units after baseline.",
        )


@check("data")
def infinite_measurements(column: CarriedForward) -> Found:
    """A column of the history has infinite values."""
    if column.values.dtype != float:
        return
    if (infinite := np.append(np.isinf(column.values), False)[column.later]).any():
        label = f"The history's column {column.name!r}"
        yield Finding(
            f"{label} is infinite in {count_rows(infinite, column.rows.values)}. "
            "Replace inf with a number, or with a blank.",
            shareable=f"{label} has infinite values.",
        )


@check("data")
def _conflicting_values(name: str, message: str) -> Found:
    """A covariate has two different values at one time before baseline. Neither fills a
    blank in `X`.
    """
    yield Finding(
        f"{message} Until then, such values do not fill a blank in X.",
        f"Values of {name!r} before baseline conflict.",
    )


def holds_flags(column: pd.Series) -> bool:
    """Tell whether a column has only 0, 1 and blanks, and not as categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    return all(is_quantity(v) and v in (0, 1) for v in read_labels(column, "X")[1])


def _flag_at_baseline(
    given: pd.Series | None, rows: MeasuredRows, name: str, n: int
) -> Array:
    """Give X's value, or where it has none, whether the flag was already on."""
    is_on = np.bincount(rows.subject[rows.time <= 0], minlength=n) > 0
    if given is None:
        return is_on.astype(float)
    if not holds_flags(given):
        labels = read_labels(given, name)[1]
        raise ValueError(
            f"The history's {name!r} is a flag that turns from 0 to 1, but X's column "
            f"of that name holds {show_values(labels, 3)} as {given.dtype}. Make that "
            "column true/false, or drop it from X."
        )
    own = read_numbers(given, name)
    return np.where(np.isnan(own), is_on, own)


def _without_superseded(rows: MeasuredRows, unknown: Array) -> MeasuredRows:
    """Of the rows before baseline, keep the last that can fill each blank in X."""
    assert rows.values is not None
    earlier = rows.time < 0
    if not earlier.any():
        return rows
    may_fill = (rows.time <= 0) & unknown[rows.subject]
    may_fill[may_fill] = ~is_blank(rows.values[may_fill])
    latest = np.full(len(unknown), -np.inf)
    np.maximum.at(latest, rows.subject[may_fill], rows.time[may_fill])
    return rows.select(~earlier | may_fill & (rows.time == latest[rows.subject]))


def _old_numbers(values: pd.Series, label: str, *, strict: bool) -> Array:
    try:
        numbers = read_numbers(values, f"The {label}", words=True)
    except (TypeError, ValueError):
        if strict:
            raise
        numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    if strict:
        return finite_or_missing(label, numbers)
    return np.where(np.isinf(numbers), np.nan, numbers)


def _as_numbers(
    given: pd.Series, later: Any, label: str, *, is_own: bool
) -> Array | None:
    """Give both as floats, unless X holds text or categories."""
    if isinstance(given.dtype, pd.CategoricalDtype):
        return None
    if is_own and given.isna().all():  # blanks are of any kind
        if not holds_quantities(later):
            return None
    elif given.dtype.kind not in "biufm" and not (
        is_own and all(map(is_quantity, given.dropna()))
    ):
        return None
    elif len(later) and holds_durations(given) != holds_durations(later):
        raise TypeError(f"{label} and X's differ: only one of them holds durations.")
    numbers = read_numbers(later, label, words=True)
    if given.dtype.kind == "f" and given.dtype.itemsize == 4:
        numbers = _in_single_precision(numbers)
    return np.concatenate([read_numbers(given, label), numbers])


def _in_single_precision(numbers: Array) -> Array:
    """Round as X was, so that a value equals itself, unless that blurs differences."""
    finite = numbers[np.isfinite(numbers)]
    with np.errstate(over="ignore"):
        errors = np.abs(finite.astype(np.float32) - finite)
    if errors.any():
        size = np.ptp(finite) or abs(finite[0])
        if errors.max() > _NEGLIGIBLE * size or errors[finite % 1 == 0].any():
            return numbers
    return numbers.astype(np.float32)


def _merge_codes_as_text(
    codes: Array, labels: list[Any], n_own: int
) -> tuple[Array, pd.Series]:
    """Read the history's 2 as X's "2", and the reverse; X has the first codes."""
    n_labels = codes[:n_own].max(initial=-1) + 1
    own = {as_text(label): code for code, label in enumerate(labels[:n_labels])}
    later = [own.get(as_text(v), k) for k, v in enumerate(labels) if k >= n_labels]
    kept, merged = np.unique([*range(n_labels), *later], return_inverse=True)
    values = pd.Series([labels[code] for code in kept], dtype=object)
    return np.append(merged, -1)[codes], values


def _merge_orders(levels: list[Any], orders: list[list[Any]]) -> list[Any] | None:
    """Give the only order of the levels that keeps all `orders`, if there is one."""
    graph: TopologicalSorter[Any] = TopologicalSorter(dict.fromkeys(levels, ()))
    links = {
        pair for order in orders for pair in pairwise(v for v in order if v in levels)
    }
    for lower, higher in links:
        graph.add(higher, lower)
    try:
        merged = list(graph.static_order())
    except CycleError:
        return None
    return merged if links >= set(pairwise(merged)) else None
