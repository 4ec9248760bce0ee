"""Compact tables, as text and as HTML."""

from dataclasses import dataclass
from html import escape
from typing import Any, Self

import numpy as np
import pandas as pd

from .._pickles import recorded
from .._utils.typing import Array

_MOST_ROWS = 25

# Colours are inherited or translucent, so that they suit light and dark themes.
_TABLE = "border-collapse:collapse;color:inherit;font-variant-numeric:tabular-nums"
_TITLE = "font-weight:600;margin-bottom:0.3em"
_CELL = "padding:0.1em 0.7em;white-space:pre"
_NOTE = "opacity:0.7;margin-top:0.3em;white-space:pre-line"
_RULE = "border-bottom:1px solid rgba(128,128,128,0.6)"


@recorded("TextTable")
@dataclass(frozen=True)
class TextTable:
    """A titled table of plain text, whose first `n_labels` columns are set left."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    n_labels: int = 1

    @classmethod
    def of_estimates(cls, title: str, frame: pd.DataFrame, note: str) -> Self:
        """Round a frame to the digits that its limits support, and shorten it."""
        number = number_format(frame)
        levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        labels = zip(*map(format_labels, levels), strict=True)
        rows = [
            [*label, *(format(value, number) for value in values)]
            for label, values in zip(labels, frame.to_numpy(), strict=True)
        ]
        if len(rows) > _MOST_ROWS:
            note = f"{note}. " * bool(note) + f"to_frame() has all {len(rows):,} rows"
            rows = [*rows[:8], ["..."] * len(rows[0]), *rows[-8:]]
        return cls(
            title,
            [*map(str, frame.index.names), *frame.columns],
            rows,
            note,
            len(levels),
        )

    def as_text(self) -> str:
        """Lay the table out in columns."""
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        pads = [
            str.ljust if k < self.n_labels else str.rjust for k in range(len(widths))
        ]
        lines = [
            "  ".join(
                pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)
            ).rstrip()
            for row in table
        ]
        return "\n".join(filter(None, [self.title, *lines, self.note]))

    def as_html(self) -> str:
        """Mark the table up, keeping labels from being read as HTML or as TeX."""
        header = _html_row(self.header, "th", f"{_CELL};{_RULE}", self.n_labels)
        body = "".join(_html_row(row, "td", _CELL, self.n_labels) for row in self.rows)
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f'<div style="{_TITLE}">{escape(self.title)}</div>'
            f'<table style="{_TABLE};margin:0;width:auto">'
            f"<thead>{header}</thead><tbody>{body}</tbody></table>"
            f'<div style="{_NOTE}">{escape(self.note)}</div></div>'
        )


def format_labels(labels: Any) -> list[str]:
    """Write labels as text: floats briefly, but never so that two look the same."""
    for digits in (3, 6, 17):
        texts = [
            np.format_float_positional(v, digits, fractional=False, trim="-")
            if isinstance(v, float) and abs(v) < 10**digits
            else str(v)
            for v in labels
        ]
        if len(set(texts)) == len(set(map(repr, labels))):
            break
    return texts


def format_pvalue(pvalue: float, at_floor: bool) -> str:
    """Write a p-value; one that no draw reached is only a bound."""
    return "< " * at_floor + np.format_float_positional(
        pvalue, 2, fractional=False, trim="-"
    )


def note_on_clipping(clipped: Array) -> str:
    """Say how many estimates were clipped, if any."""
    if not (count := np.count_nonzero(clipped)):
        return ""
    which = "1 estimate was" if count == 1 else f"{count:,} estimates were"
    return f"{which} moved, to keep the results possible"


def number_format(frame: pd.DataFrame) -> str:
    """Give the format with the digits that a frame's limits support."""
    widths = (frame["upper"] - frame["lower"]).to_numpy()
    widths = widths[np.isfinite(widths) & (widths > 0)]
    if len(widths) == 0:
        return ".6g"
    decimals = 1 - int(np.floor(np.log10(np.median(widths) / 4)))
    return f".{max(decimals, 0)}f" if -8 <= decimals <= 8 else ".4g"


def _html_row(cells: list[str], tag: str, style: str, n_labels: int) -> str:
    sides = ["left"] * n_labels + ["right"] * (len(cells) - n_labels)
    return "<tr>{}</tr>".format(
        "".join(
            f'<{tag} style="{style};text-align:{side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
    )
