"""Count the rows of a calendar panel in periods, since months differ in length."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.typing import Array
from .dates import read_dates
from .series import as_text, read_labels

_YEAR_AND_MONTH = re.compile(r"((?:19|20)\d\d)(?:[-/]|M?(?=\d\d))(0?[1-9]|1[0-2])")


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
        return Periods(first, last) if len(units) == 1 else None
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
