"""Phrases shared by errors and warnings."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .typing import Array


def count_rows(affected: Array, column: Any = None) -> str:
    """Say how many rows a mask marks and which, by a pandas column's own labels."""
    count = np.count_nonzero(affected)
    first = np.argmax(affected)
    where = f"position {first}" if count == 1 else f"the first at position {first}"
    if isinstance(column, pd.Series | pd.DataFrame):
        index = column.index
        if not index.equals(pd.RangeIndex(len(index))):
            labels = show_values(index[np.asarray(affected)], 3)
            where = f"{index.name or 'labelled'} {labels}"
    name = column.name if isinstance(column, pd.Series) else None
    source = f" of the column {name!r}" if isinstance(name, str) and name else ""
    noun = "row" if count == 1 else "rows"
    return f"{count:,} {noun} ({where}){source}"


def show_values(values: Iterable[Any], most: int = 5) -> str:
    """List the first few distinct values."""
    shown: dict[str, None] = {}
    for value in values:
        native = value.item() if isinstance(value, np.generic) else value
        shown[f"{native:g}" if isinstance(native, float) else repr(native)] = None
        if len(shown) > most:
            return ", ".join([*list(shown)[:most], "..."])
    return ", ".join(shown)
