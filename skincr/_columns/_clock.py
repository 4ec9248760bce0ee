"""Dates, calendar years, ages and durations, as time since each subject's baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils._messages import count_rows
from .._utils._typing import Array
from ._dates import read_dates
from ._series import as_series, holds_durations, read_numbers

# Times this close, as a share of the horizon, differ only by rounding.
TIED = 1e-9

_ONE_KIND = (
    "Give both as durations, as in horizon=pd.Timedelta(days=365), or both as numbers."
)


@dataclass(frozen=True, eq=False)
class Times:
    """Time since baseline, NaN where blank, and the user's column for messages.

    `in_days` is true for dates and durations, false for bare numbers, and None if
    there is no time at all. `rounding` is the error that float32 storage allows.
    """

    values: Array
    in_days: bool | None
    rounding: float
    name: str
    column: pd.Series

    def rows(self, affected: Array) -> str:
        """Name some rows in a message."""
        return count_rows(affected, self.column)


def read_times(
    column: pd.Series,
    name: str,
    baseline: pd.Series | None = None,
    origin: Array | int | slice = slice(None),
) -> Times:
    """Read a column of times, counted from the rows `origin` of any `baseline`."""
    if pd.api.types.infer_dtype(column) == "boolean":
        raise TypeError(
            f"{name} holds true/false values. Pass times here, and flags as treated= "
            "or event=."
        )
    if baseline is None:
        values, in_days = read_numbers(column, name), holds_durations(column)
    else:
        values, in_days = _since(baseline, origin, column, name)
    rounding = sum(_rounding(c) for c in (column, baseline) if c is not None)
    kind = in_days if np.isfinite(values).any() else None
    return Times(values, kind, rounding, name, column)


def read_horizon(horizon: Any, *times: Times) -> tuple[float, bool]:
    """Give the horizon, and whether it is in days, once it suits the times."""
    if np.ndim(horizon) != 0:
        raise ValueError("horizon must be one value, the same for every subject.")
    column = as_series([horizon], "horizon")
    try:
        value = float(read_numbers(column, "horizon")[0])
    except ValueError:
        raise ValueError(
            "horizon must be a time since baseline: a number, or a duration of fixed "
            f"length such as pd.Timedelta(days=365); got {horizon!r}."
        ) from None
    if isinstance(horizon, bool | np.bool_) or not 0 < value < np.inf:
        raise ValueError(f"horizon must be positive and finite, got {horizon!r}.")
    in_days = holds_durations(column)
    for time in times:
        if time.in_days not in (None, in_days):
            raise TypeError(
                f"One of {time.name} and horizon is a duration and the other a bare "
                f"number, whose unit is unknown; dates count as durations. {_ONE_KIND}"
            )
    return value, in_days


def is_at(time: Array, horizon: float) -> Array:
    """Mark times that are the horizon, but for arithmetic or float32 storage."""
    with np.errstate(over="ignore"):
        stored = float(np.float32(horizon))
    close = np.isclose(time, horizon, rtol=1e-12, atol=0)
    return close | (time == stored) & (0 < stored < np.inf)


def is_nearly_at(times: Times, horizon: float) -> Array:
    """Mark times that miss the horizon by float32 arithmetic or by daylight saving."""
    gap = np.abs(times.values - horizon)
    rounded = gap <= max(1e-5 * horizon, min(times.rounding, 1e-3 * horizon))
    # Bare numbers may be days too, but whole months must not pass for them.
    may_be_days = horizon >= (2 if times.in_days else 28)
    return rounded | (may_be_days & (np.abs(gap - 1 / 24) < 1e-7))


def restore_ties(horizon: float, *arrays: Array) -> list[Array]:
    """Make times equal that rounding has parted, as when a baseline is subtracted."""
    distinct, codes = np.unique(np.concatenate(arrays), return_inverse=True)
    with np.errstate(invalid="ignore"):
        is_new = ~(np.diff(distinct, prepend=np.nan) <= TIED * horizon)
    merged = distinct[is_new][np.cumsum(is_new) - 1]
    merged[np.abs(merged) <= TIED * horizon] = 0
    merged[np.abs(merged - horizon) <= TIED * horizon] = horizon
    return np.split(merged[codes], np.cumsum([len(a) for a in arrays])[:-1])


def _since(
    baseline: pd.Series, origin: Array | int | slice, column: pd.Series, name: str
) -> tuple[Array, bool]:
    first, dates = read_dates(baseline, "baseline"), read_dates(column, name)
    if first is None:
        zero = read_numbers(baseline, "baseline")
    else:
        zero = first.dt.tz_localize(None).to_numpy()
    if (blank := ~np.isfinite(zero)).any():
        raise ValueError(
            f"baseline is missing in {count_rows(blank, baseline)}. Every subject "
            "needs a time zero."
        )
    if first is not None and dates is not None:
        if (first.dt.tz is None) != (dates.dt.tz is None):
            raise TypeError(
                f"One of {name} and baseline has a time zone and the other has none. "
                "Remove it with column.dt.tz_localize(None)."
            )
        elapsed = dates.dt.tz_localize(None).to_numpy() - zero[origin]
        return elapsed / np.timedelta64(1, "D"), True
    if dates is None:
        values, in_days = read_numbers(column, name), holds_durations(column)
        is_blank = not np.isfinite(values).any()
        if first is not None and (in_days or is_blank):  # already since baseline
            return values, True
        if first is None and (is_blank or in_days == holds_durations(baseline)):
            return values - zero[origin], in_days
    raise TypeError(
        f"{name} and baseline are not on one clock. Give both as dates, or both as "
        "numbers such as calendar years or ages."
    )


def _rounding(column: pd.Series) -> float:
    if column.dtype.kind != "f" or column.dtype.itemsize > 4:
        return 0.0
    values = column.to_numpy(float, na_value=np.nan)
    # A small float32 may be the difference of two calendar years.
    largest = np.abs(values[np.isfinite(values)]).max(initial=2048)
    return float(largest * np.finfo(np.float32).eps)
