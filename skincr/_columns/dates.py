"""Read a column of dates, also as text, without ever guessing the day and month."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import count_rows, show_values
from .series import as_text, is_date, read_labels

_TIME_OF_DAY = re.compile(r"(.*?\d)(?:[Tt:]|,?\s+)(\d\d?:\d\d.*)")
_OFFSET = re.compile(r"\s*(?:UTC|GMT)\s*([-+])(\d\d?):?(\d\d)?$", re.IGNORECASE)
_USUAL_FORMATS = (
    "%Y %m %d",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d %Y",
    "%B %d %Y",
    "%Y %b %d",
)
_DAY_FIRST, _MONTH_FIRST = "%d %m %Y", "%m %d %Y"


def read_dates(column: pd.Series, name: str) -> pd.Series | None:
    """Give a column's dates, with any zone; None if it holds no dates."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return _in_one_unit(column)
    if column.dtype.kind in "bm" or (
        column.dtype.kind in "iuf" and not _packed(column)
    ):
        return None
    codes, labels = read_labels(column, name)
    if _packed(pd.Series(labels)):
        labels = [re.sub(r"^(....)(..)(..)", r"\1-\2-\3", as_text(v)) for v in labels]
    if not any(map(is_date, labels)):
        return None

    day_first, month_first = (
        [_read_date(label, order) for label in labels]
        for order in (_DAY_FIRST, _MONTH_FIRST)
    )
    dates = min(day_first, month_first, key=lambda read: read.count(None))
    if (unread := np.append([date is None for date in dates], False)[codes]).any():
        raise ValueError(
            f"{name} holds dates, but {show_values(column[unread], 3)} in "
            f"{count_rows(unread, column)} cannot be read like the others. Write "
            "dates as 2024-01-31, with a four-digit year, and leave unknown ones blank."
        )
    if None not in (*day_first, *month_first) and day_first != month_first:
        differ = np.append(np.array(day_first) != np.array(month_first), False)[codes]
        raise ValueError(
            f"{name} has dates that could be day-first or month-first: "
            f"{show_values(column[differ], 2)} in {count_rows(differ, column)}. Say "
            "which, with pd.to_datetime(column, format='%d/%m/%Y') or '%m/%d/%Y'."
        )
    has_zone = {date.tzinfo is not None for date in dates if date is not None}
    if len(has_zone) > 1:
        raise ValueError(f"{name} mixes dates with and without a time zone. Use one.")
    instants = [d.astimezone(datetime.UTC) if d and d.tzinfo else d for d in dates]
    naive = [date and date.replace(tzinfo=None) for date in instants]
    values = pd.Series(np.array([*naive, None], "datetime64[us]")[codes], column.index)
    return values.dt.tz_localize("UTC") if True in has_zone else values


def _in_one_unit(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        zone = getattr(column.dtype.pyarrow_dtype, "tz", None)
        column = column.astype("datetime64[us, UTC]" if zone else "datetime64[us]")
        column = column.dt.tz_convert(zone) if zone else column
    return column.dt.as_unit("us")


def _packed(column: pd.Series) -> bool:
    """Tell whether a column is of dates written as numbers, such as 20240131.

    Some may be impossible, as registers write 00 or 99 for an unknown day or month.
    """
    sample = column.dropna().iloc[:1000]
    values = pd.to_numeric(sample, errors="coerce").to_numpy(float, na_value=np.nan)
    values = values[(values > 1.8e7) & (values < np.inf)]
    month, day = values // 100 % 100, values % 100
    fits = (values < 2.2e7) & (values % 1 == 0)
    fits &= ((month <= 12) | (month == 99)) & ((day <= 31) | (day == 99))
    is_whole = fits & (month % 99 > 0) & (day % 99 > 0)
    return bool(is_whole.any() and 2 * fits.sum() >= len(values))


def _read_date(value: Any, order: str) -> datetime.datetime | None:
    if not isinstance(value, str):
        if isinstance(value, pd.Period):
            value = value.to_timestamp()
        return pd.Timestamp(value).to_pydatetime(warn=False) if is_date(value) else None
    match = _TIME_OF_DAY.fullmatch(value)
    words = re.findall(r"\d+|[^\W\d]+", match[1] if match else value)
    for spelling in (*_USUAL_FORMATS, order):
        try:
            day = datetime.datetime.strptime(" ".join(words), spelling)
            if match is None:
                return day
            # pandas would read UTC+1 as POSIX does, as an hour west.
            text = _OFFSET.sub(lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", match[2])
            clock = pd.Timestamp(f"2000-01-01 {text}").timetz()
            return datetime.datetime.combine(day, clock)
        except ValueError:
            continue
    return None
