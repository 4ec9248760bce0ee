"""Values that lie far apart from the rest: codes for "unknown", and other units."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from .._columns.clock import Times
from .._findings import Finding, Found, check
from .._utils.messages import count_rows, show_values
from .._utils.typing import Array

_FEWEST_VALUES, _FEW = 50, 5
_PROBE_ROWS = 100_000
_MOST_CODES = 3  # such as 997, 998 and 999
_LEVELS_OF_A_QUANTITY = 10
_FAR = 3.0  # on a log scale: twenty times as far out as any other value
_SMALLEST_FACTOR = 2.5  # between units; degrees Fahrenheit and Celsius are just over
_SEPARATION = 6.0  # standard deviations; halves of one hump are under 3.5 apart
_REMOTE = 10  # median deviations; nearer times may well be of one wave, or one visit


@check("data")
def far_apart(label: str, apart: Array, cells: Array | pd.Series, advice: str) -> Found:
    """A covariate, a measurement, or the time of an event, a start, a baseline or a
    record has values that lie far apart from the rest, as a code or another unit does.
    """
    if apart.any():
        is_column = isinstance(cells, pd.Series)
        shown = np.asarray(cells[apart], str if is_column else None)
        where = f"{apart.sum():,} of {pd.notna(cells).sum():,} values"
        yield Finding(
            f"{label} has {show_values(shown, 3)} in "
            f"{count_rows(apart, cells) if is_column else where}, far apart from the "
            f"rest. {advice} If they are real, all is well.",
            shareable=f"{label} has values far apart from the rest, which may be codes "
            "for unknown, or in another unit.",
        )


def check_measurements(label: str, values: Array) -> list[Finding]:
    """Look at a covariate's values."""
    advice = (
        "If that is a code for unknown, make it blank. If they are in another unit, "
        "convert them."
    )
    return far_apart(label, _mark_apart(values, _in_another_unit), values, advice)


def check_late_times(times: Times, happened: Array, horizon: float) -> list[Finding]:
    """Look at the times of what `happened`. For others, a far one may mean never."""
    on_clock = np.where(happened, times.values + times.origin, np.nan)
    apart = _mark_apart(on_clock.round(6)) & (times.values > horizon)
    advice = (
        "If that is a code for unknown, what happened counts as after the horizon. "
        "Fill in the true times, or your best estimates."
    )
    return far_apart(times.name, apart, times.column, advice)


def check_record_times(times: Times) -> list[Finding]:
    """Look at the times of a history's rows, and at their baseline."""
    advice = (
        "If that is a code for unknown, fill in the true times, or drop those rows."
    )
    apart = _mark_remote((times.values + times.origin).round(6))
    return far_apart(times.name, apart, times.column, advice) + check_baseline(times)


def check_baseline(times: Times) -> list[Finding]:
    """Look at the baseline from which some times count."""
    if times.baseline is None or np.ndim(times.origin) == 0:
        return []
    advice = (
        "If that is a code for unknown, their follow-up counts from it. Fill in the "
        "true times, or leave those subjects out."
    )
    apart = _mark_remote(np.asarray(times.origin))
    return far_apart("baseline", apart, times.baseline, advice)


def _mark_remote(values: Array) -> Array:
    probe = values[:: max(len(values) // _PROBE_ROWS, 1)]
    probe = probe[np.isfinite(probe)]
    if len(probe) == 0 or np.ptp(probe) == 0:
        return np.zeros(len(values), bool)
    distance = np.abs(probe - (centre := np.median(probe)))
    is_remote = np.abs(values - centre) > _REMOTE * np.median(distance[distance > 0])
    return is_remote & _mark_apart(values) if is_remote.any() else is_remote


def _mark_apart(values: Array, *others: Callable[[Array, Array], Array]) -> Array:
    finite = np.isfinite(values)
    distinct, counts = np.unique(values[finite], return_counts=True)
    if finite.sum() >= _FEWEST_VALUES and len(distinct) > 2:
        for find in (_beyond_a_gap, _piled_at_an_end, *others):
            if (apart := find(distinct, counts)).any():
                return np.isin(values, distinct[apart])
    return np.zeros(len(values), bool)


def _quantiles(distinct: Array, counts: Array, levels: list[float]) -> Array:
    return distinct[
        np.searchsorted(np.cumsum(counts), np.multiply(levels, counts.sum()))
    ]


def _beyond_a_gap(distinct: Array, counts: Array) -> Array:
    """Find a gap that a heavy tail cannot explain, since it is wide on a log scale."""
    low, centre, high = _quantiles(distinct, counts, [0.25, 0.5, 0.75])
    # Where most values are equal, as costs of 0 are, the others set the scale.
    others = np.sort(np.abs(distinct - centre))[1:]
    scale = max(high - low, others[(len(others) - 1) // 2])
    position = np.arcsinh((distinct - centre) / scale)
    gaps = np.diff(position)
    k = int(np.argmax(gaps))
    apart = (np.arange(len(distinct)) > k) == (distinct[k] >= centre)
    return apart & (gaps[k] > max(_FAR, np.ptp(position[~apart]) / 2))


def _piled_at_an_end(distinct: Array, counts: Array) -> Array:
    """Find repeated extremes, with next to nothing for a third of the way inwards."""
    ranks, step = np.arange(len(distinct)), np.median(np.diff(distinct))
    for size in range(1, min(_MOST_CODES, len(distinct) - _LEVELS_OF_A_QUANTITY) + 1):
        for ends in (ranks[:size], ranks[::-1][:size]):
            rest = np.delete(ranks, ends)
            (centre,) = _quantiles(distinct[rest], counts[rest], [0.5])
            distance = np.abs(distinct - distinct[ends[-1]])
            # A count has nothing between its steps either.
            is_near = distance[rest] < max(
                distance[distinct == centre][0] / 3, 2 * step
            )
            n_near, n_piled = counts[rest][is_near].sum(), counts[ends].sum()
            is_empty = n_near < min(n_piled / 10, counts[rest].sum() / 100)
            if is_empty and counts[ends].min() >= _FEW:
                return np.isin(ranks, ends)
    return np.zeros(len(distinct), bool)


def _in_another_unit(distinct: Array, counts: Array) -> Array:
    """Split positive values in two, where their logarithms differ most."""
    positive = distinct > 0
    if positive.sum() < 2 * _LEVELS_OF_A_QUANTITY or distinct[0] < 0:
        return np.zeros(len(distinct), bool)
    logs, weights = (
        np.log(distinct[positive]),
        counts[positive] / counts[positive].sum(),
    )
    logs -= weights @ logs
    share, total = np.cumsum(weights)[:-1], np.cumsum(weights * logs)[:-1]
    difference = -total / (share * (1 - share))
    k = int(np.argmax(between := -total * difference))
    within = weights @ logs**2 - between[k]
    is_split = difference[k] > np.log(_SMALLEST_FACTOR) and (
        difference[k] ** 2 > _SEPARATION**2 * within
    )
    is_split &= min(k + 1, len(logs) - k - 1) >= _FEW
    is_upper = distinct > distinct[positive][k]
    return positive & (is_upper == (share[k] >= 0.5)) & is_split
