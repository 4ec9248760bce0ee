"""Read dates without ever guessing the day and month, and count months as periods."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.messages import count_rows, show_values
from .._utils.typing import Array
from .series import WEEKDAY, as_text, is_date, read_labels

_TIME_OF_DAY = re.compile(r"(.*?\d)(?:[Tt:]|,?\s+)(\d\d?:\d\d.*)")
# An offset, with any name before or after it, as in GMT+0100 (CET).
_OFFSET = re.compile(
    r"\s*\(?(?:UTC|GMT|UT)?\s*([-+])\s*(\d\d?):?(\d\d)?\)?(?:\s*[(\[]?[^\W\d].*)?$",
    re.IGNORECASE,
)
_USUAL_FORMATS = (
    "%Y %m %d",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d %Y",
    "%B %d %Y",
    "%Y %b %d",
)
_DAY_FIRST, _MONTH_FIRST = "%d %m %Y", "%m %d %Y"
_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)(?:[-/]|M?(?=\d\d))(0?[1-9]|1[0-2])")


def read_dates(column: pd.Series, name: str) -> pd.Series | None:
    """Give a column's dates, with any zone; None if it holds no dates."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return _in_one_unit(column)
    kind = column.dtype.kind
    if kind in "bm" or (kind in "iuf" and not _packed(column)):
        return None
    codes, labels = read_labels(column, name)
    if _packed(pd.Series(labels)):
        labels = [re.sub(r"^(....)(..)(..)", r"\1-\2-\3", as_text(v)) for v in labels]
    if not any(map(is_date, labels)):
        return None

    day_first = [_read_date(label, _DAY_FIRST) for label in labels]
    month_first = [_read_date(label, _MONTH_FIRST) for label in labels]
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
    in_utc = [d.astimezone(datetime.UTC) if d and d.tzinfo else d for d in dates]
    naive = [date and date.replace(tzinfo=None) for date in in_utc]
    values = pd.Series(np.array([*naive, None], "datetime64[us]")[codes], column.index)
    return values.dt.tz_localize("UTC") if True in has_zone else values


def to_dates_code(column: pd.Series) -> str:
    """Write the code that makes pandas dates of a column, as it is read here."""
    cells = "pd.Series(column)"  # which may be a list, or of another library
    if isinstance(column.dtype, pd.PeriodDtype):
        return "column.dt.to_timestamp()"
    labels = [] if column.dtype.kind == "M" else read_labels(column, "dates")[1]
    if _packed(pd.Series(labels)):
        return f"pd.to_datetime({cells}, format='%Y%m%d')"
    texts = [label for label in labels if isinstance(label, str)]
    options = ["format='mixed'"] * bool(texts)
    if any(_read_date(text, _MONTH_FIRST) is None for text in texts):
        options.append("dayfirst=True")
    if any(re.search(r"(GMT|UTC?)\s*[-+]", text) for text in texts):  # see _read_date
        cells += r".str.replace(r'GMT|UTC?|\(\D*\)', '', regex=True)"
    dates = read_dates(column, "dates")
    if dates is None or dates.dt.tz is None:
        return f"pd.to_datetime({', '.join([cells, *options])})"
    arguments = ", ".join([cells, *options, "utc=True"])
    return f"pd.to_datetime({arguments}).dt.tz_convert({str(dates.dt.tz)!r})"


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
    value = WEEKDAY.sub("", value)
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


class Periods(NamedTuple):
    """The numbers of the periods at which rows start and stop.

    `step` is 1, or for dates the months that all rows are multiples of.
    """

    start: pd.Series
    stop: pd.Series | None
    step: int = 1


def count_periods(
    start: pd.Series, stop: pd.Series | None, subject: Array
) -> Periods | None:
    """Count pandas periods, months such as 2024-01, or dates that are months apart."""
    first, last = _ordinals(start), None if stop is None else _ordinals(stop)
    if first is not None and (stop is None or last is not None):
        units = {getattr(c.dtype, "freq", None) for c in (start, stop) if c is not None}
        if len(units) > 1:
            return None
        # The ordinals of a period such as 3M count single months.
        size = getattr(units.pop(), "n", 1)
        origin = first.groupby(subject).transform("min")
        return Periods(
            (first - origin) / size, None if last is None else (last - origin) / size
        )
    if (dates := read_dates(start, "start")) is None:
        return None
    # Rows that start on the 31st start on the 30th, or sooner, in shorter months.
    days = np.where(dates.dt.is_month_end.all(), 31, dates.dt.day)
    anchor = pd.Series(days).groupby(subject).transform("max").to_numpy()
    months = _months(dates, anchor)
    elapsed = months - months.groupby(subject).transform("min")
    if (months % 1).any() or not elapsed.any():
        return None
    step = int(np.gcd.reduce(elapsed.to_numpy(int)))
    if stop is None:
        return Periods(months, None, step)
    ends = read_dates(stop, "stop")
    return None if ends is None else Periods(months, _months(ends, anchor), step)


def _ordinals(column: pd.Series) -> pd.Series | None:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.astype(np.int64)
    if not _YEAR_AND_MONTH.fullmatch(as_text(column.iloc[0]).strip()):
        return None
    codes, labels = read_labels(column, "start")
    found = [_YEAR_AND_MONTH.fullmatch(as_text(label)) for label in labels]
    months = [12 * int(match[1]) + int(match[2]) for match in found if match]
    if len(months) < len(labels):
        return None
    return pd.Series(np.append(months, np.nan)[codes], column.index, name=column.name)


def _months(dates: pd.Series, anchor: Array) -> pd.Series:
    beyond = dates.dt.day - np.minimum(anchor, dates.dt.days_in_month)
    return 12 * dates.dt.year + dates.dt.month + beyond / 31
