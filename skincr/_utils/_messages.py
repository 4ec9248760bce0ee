"""The warning category, and phrases shared by errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ._typing import Array

_PACKAGE_FOLDER = Path(__file__).parents[1]


class ReliabilityWarning(UserWarning):
    """A result was computed, but it may not be trustworthy.

    The message gives the cause and what to try. To stop on any of them, call
    ``warnings.simplefilter("error", skincr.ReliabilityWarning)``.
    """


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and _PACKAGE_FOLDER in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def count_rows(affected: Array) -> str:
    """Say how many rows a mask marks, and where the first one is."""
    count, first = np.count_nonzero(affected), np.argmax(affected)
    if count == 1:
        return f"1 row (position {first})"
    return f"{count:,} rows (the first at position {first})"


def show_values(values: Iterable[Any], most: int = 5) -> str:
    """List the first few distinct values."""
    shown: dict[str, None] = {}
    for value in values:
        plain = value.item() if isinstance(value, np.generic) else value
        shown[f"{plain:g}" if isinstance(plain, float) else repr(plain)] = None
        if len(shown) > most:
            return ", ".join([*list(shown)[:most], "..."])
    return ", ".join(shown)
