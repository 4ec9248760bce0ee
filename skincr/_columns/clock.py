"""Dates, calendar years, ages and durations, as time since each subject's baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import count_rows
from .._utils.typing import Array
from .dates import read_dates, to_dates_code
from .series import as_series, holds_durations, read_numbers

# Times this close, as a share of the horizon, differ only by rounding.
TIED = 1e-9
# Bare numbers may be days, but months or years must not pass for them.
_MONTH = 28
_EPOCH = np.datetime64(0, "s")


@dataclass(frozen=True, eq=False)
class Times:
    """Time since baseline, NaN where blank, and the user's column for messages.

    `origin` is the baseline on the column's own clock, in days if that is of dates.

    `in_days` is true for dates and durations, false for bare numbers, and None if
    there is no time at all. `rounding` is the error that float32 storage allows.
    `has_hours` tells whether dates have a time of day, and is None without dates. If
    only their `baseline` has one, the day of baseline seems to come before it.
    """

    values: Array
    origin: Array | float
    in_days: bool | None
    rounding: float
    name: str
    column: pd.Series
    baseline: pd.Series | None
    has_hours: bool | None
    lacks_hours_of_baseline: bool

    def rows(self, affected: Array) -> str:
        """Name some rows in a message."""
        return count_rows(affected, self.column)


def blame_hours(with_hours: str, without: str, column: pd.Series) -> str:
    """Explain why a time comes before another of the same day, in that `column`."""
    return (
        f"{without} has no time of day, and {with_hours} has, so the same day reads as "
        f"the midnight before. Drop the time of day from {with_hours}, with "
        f"{to_dates_code(column)}.dt.normalize(), and from any other date that has one."
    )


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
    first = dates = None
    zero: Array | float = 0.0
    if baseline is None:
        values, in_days = read_numbers(column, name), holds_durations(column)
    else:
        first = read_dates(baseline, "baseline")
        dates = first if column is baseline else read_dates(column, name)
        values, in_days = _since(baseline, first, origin, column, dates, name)
        if first is None:
            zero = read_numbers(baseline, "baseline")[origin]
        elif dates is not None:
            zero = (_in_utc(first)[origin] - _EPOCH) / np.timedelta64(1, "D")
    is_zoned = dates is not None and dates.dt.tz is not None
    if is_zoned or (dates is None and np.any(values >= _MONTH)):
        # Users subtract zoned dates themselves too, but there it takes more evidence.
        shifted = _clock_changes(values)
        if is_zoned or shifted.sum() >= 10:
            values[shifted] = values[shifted].round()
    has_hours = _has_hours(dates)
    return Times(
        values,
        origin=zero,
        in_days=in_days if np.isfinite(values).any() else None,
        rounding=sum(_rounding(c) for c in (column, baseline) if c is not None),
        name=name,
        column=column,
        baseline=baseline,
        has_hours=has_hours,
        lacks_hours_of_baseline=has_hours is False and bool(_has_hours(first)),
    )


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
    check_same_unit(in_days, *times)
    return value, in_days


def check_same_unit(in_days: bool, *times: Times) -> None:
    """Refuse times that are durations if the horizon is not, and the reverse."""
    for time in times:
        if time.in_days not in (None, in_days):
            raise TypeError(
                f"One of {time.name} and horizon is a duration and the other a bare "
                "number, whose unit is unknown; dates count as durations. Give both as "
                "durations, as in horizon=pd.Timedelta(days=365), or both as numbers."
                + _blame_serials(time.column)
            )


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
    an_hour_off = (horizon >= _MONTH) & (np.abs(gap - 1 / 24) < 1e-7)
    if an_hour_off.any():
        return rounded | (an_hour_off & _clock_changes(times.values))
    return rounded


def _clock_changes(days: Array) -> Array:
    """Mark times an hour off a whole day, unless other whole hours occur as well."""
    with np.errstate(invalid="ignore"):
        hours = 24 * np.abs(days - days.round())
        on_the_hour = np.abs(hours - hours.round()) < 1e-5
    shifted = on_the_hour & (hours.round() == 1) & (np.abs(days) > 0.5)
    others = on_the_hour & (hours.round() > 0) & ~shifted
    return shifted & (shifted.sum() > 3 * others.sum())


def restore_ties(horizon: float, *arrays: Array) -> list[Array]:
    """Make times equal that rounding has parted, as when a baseline is subtracted."""
    # Hashing first spares a sort of every row, where times are mostly tied.
    codes, distinct = pd.factorize(
        np.concatenate(arrays), sort=True, use_na_sentinel=False
    )
    with np.errstate(invalid="ignore"):
        is_new = ~(np.diff(distinct, prepend=np.nan) <= TIED * horizon)
    merged = distinct[is_new][np.cumsum(is_new) - 1]
    merged[np.abs(merged) <= TIED * horizon] = 0
    merged[np.abs(merged - horizon) <= TIED * horizon] = horizon
    return np.split(merged[codes], np.cumsum([len(a) for a in arrays])[:-1])


def slack_of(rounding: float, horizon: float) -> float:
    """Give how far apart two equal times may be, if stored with some `rounding`."""
    return max(TIED * horizon, min(rounding, 1e-4 * horizon))


def first_listed(time: Array, listed: Array, slack: float) -> Array:
    """Give the first of the times `listed` in order that is not clearly before each."""
    return np.append(listed, np.inf)[np.searchsorted(listed, time - slack)]


def snap(time: Array, listed: Array, slack: float) -> Array:
    """Move times to those `listed` in order, where only rounding parts them."""
    following = first_listed(time, listed, slack)
    return np.where(following <= time + slack, following, time)


def _since(
    baseline: pd.Series,
    first: pd.Series | None,
    origin: Array | int | slice,
    column: pd.Series,
    dates: pd.Series | None,
    name: str,
) -> tuple[Array, bool]:
    """Subtract `baseline` from `column`; `first` and `dates` are any dates in them."""
    zero = read_numbers(baseline, "baseline") if first is None else _in_utc(first)
    if (blank := ~np.isfinite(zero)).any():
        raise ValueError(
            f"baseline is missing in {count_rows(blank, baseline)}. Every subject "
            "needs a time zero."
        )
    if first is not None and dates is not None:
        if (first.dt.tz is None) != (dates.dt.tz is None):
            zoned, given = (name, column) if dates.dt.tz else ("baseline", baseline)
            raise TypeError(
                f"One of {name} and baseline has a time zone and the other has none. "
                f"Remove it from {zoned} with {to_dates_code(given)}.dt.tz_localize("
                "None). If the other's clock is of another zone, put that one in."
            )
        elapsed = _in_utc(dates) - zero[origin]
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
        f"numbers such as calendar years or ages.{_blame_serials(column, baseline)}"
    )


def _blame_serials(*columns: pd.Series) -> str:
    numeric = (column for column in columns if column.dtype.kind in "iuf")
    if not any(column.dropna().between(2e4, 6e4).all() for column in numeric):
        return ""
    return (
        " Dates that a spreadsheet saved as numbers, such as 45000, come back with "
        "pd.to_datetime(column, unit='D', origin='1899-12-30')."
    )


def _in_utc(dates: pd.Series) -> Array:
    return (dates.dt.tz_convert(None) if dates.dt.tz else dates).to_numpy()


def _has_hours(dates: pd.Series | None) -> bool | None:
    if dates is None:
        return None
    local = dates.dt.tz_localize(None).dropna().to_numpy()
    return bool((local != local.astype("datetime64[D]")).any())


def _rounding(column: pd.Series) -> float:
    if column.dtype.kind != "f" or column.dtype.itemsize > 4:
        return 0.0
    values = column.to_numpy(float, na_value=np.nan)
    # A small float32 may be the difference of two calendar years.
    largest = np.abs(values[np.isfinite(values)]).max(initial=2048)
    return float(largest * np.finfo(np.float32).eps)
