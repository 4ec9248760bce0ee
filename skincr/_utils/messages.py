"""The warning category, and phrases shared by errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._pickles import recorded
from .typing import Array

_NOT_THE_USERS = {"skincr", "sklearn", "joblib", "contextlib"}
_RECORDED: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


class ReliabilityWarning(UserWarning):
    """A result was computed, but it may not be trustworthy.

    The message gives the cause and what to try. To stop on any of them, call
    ``warnings.simplefilter("error", skincr.ReliabilityWarning)``.
    """


@recorded("Notice")
@dataclass(frozen=True)
class Notice:
    """A recorded warning, with the text that may stand for it in a shared report."""

    text: str
    shareable: str | None
    lasting: bool


def shareable_text(warning: str) -> str:
    """Give a recorded warning without anything on one person, and without counts."""
    return getattr(warning, "shareable", None) or (
        "A warning is left out here, as it may describe individuals. summary() has it."
    )


def warn(
    message: str,
    category: type[Warning] = ReliabilityWarning,
    *,
    shareable: str | bool = False,
    lasting: bool = False,
) -> None:
    """Warn, pointing at the user's own line: outside this package and its plumbing.

    `shareable` is a sentence for the readers of a report, or True if the message will
    do. It may name columns and interventions, but has no id, value, count or share.
    A `lasting` warning of a fit spoils all its answers, so later questions repeat it.
    """
    if (recorded := _RECORDED.get()) is not None:
        recorded.append(
            Notice(
                message, message if shareable is True else shareable or None, lasting
            )
        )
    frame, level = inspect.currentframe(), 1
    while (
        frame
        and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USERS
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def repeat_lasting(recorded: list[str]) -> None:
    """Give again those warnings of a fit that hold for all its answers."""
    for notice in recorded:
        if isinstance(notice, Notice) and notice.lasting:
            warn(notice.text, shareable=notice.shareable or False)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Keep the texts of our warnings, whatever the user's filters do with them."""
    texts: list[str] = []
    token = _RECORDED.set(texts)
    try:
        yield texts
    finally:
        _RECORDED.reset(token)


def count_rows(affected: Array, column: Any = None) -> str:
    """Say how many rows a mask marks and which, by a pandas column's own labels."""
    count, first = np.count_nonzero(affected), np.argmax(affected)
    where = f"position {first}" if count == 1 else f"the first at position {first}"
    if isinstance(column, pd.Series | pd.DataFrame):
        index = column.index
        if not index.equals(pd.RangeIndex(len(index))):
            labels = show_values(index[np.asarray(affected)], 3)
            where = f"{index.name or 'labelled'} {labels}"
    name = column.name if isinstance(column, pd.Series) else None
    source = f" of the column {name!r}" if isinstance(name, str) and name else ""
    return f"{count:,} row{'s' * int(count != 1)} ({where}){source}"


def show_values(values: Iterable[Any], most: int = 5) -> str:
    """List the first few distinct values."""
    shown: dict[str, None] = {}
    for value in values:
        plain = value.item() if isinstance(value, np.generic) else value
        shown[f"{plain:g}" if isinstance(plain, float) else repr(plain)] = None
        if len(shown) > most:
            return ", ".join([*list(shown)[:most], "..."])
    return ", ".join(shown)
