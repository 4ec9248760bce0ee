"""The report's figures, as SVG that a page can hold."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import pandas as pd

from .._inference import EffectCurve, EffectCurves
from .._inference._plot_axes import height_of_rows, import_for_plots
from .._inference._plotting import Words, draw_balance
from ._strategies import USUAL_CARE
from ._wording import Wording, sentence_case

MOST_BALANCE_ROWS = 20
_WIDTH, _HEIGHT = 5.6, 3.7  # inches; narrow, so that a phone can still show the text
# The page is white whatever the user's style. A fixed salt makes the file repeatable.
_STYLE = "default", {"svg.fonttype": "none", "svg.hashsalt": "skincr"}
_NO_SPINES = {"axes.spines.top": False, "axes.spines.right": False}
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def draw_contrast(curve: EffectCurve, wording: Wording) -> str:
    """Draw the change from usual care, under every intervention."""
    contrast = replace(
        curve.contrast(), _in_percent=wording.is_risk
    )  # old ones lack it
    change = f"Change in the {wording.measure}"
    change += "\n(percentage points)" * wording.is_risk
    words: dict[str, Any] = {"labels": {"No effect": USUAL_CARE}}
    if curve._axis.kind == "named" or len(set(curve.theta)) == 1:
        height = height_of_rows(len(curve.theta), 10)
        return _svg(contrast.plot, height, xlabel=change, **words)
    if curve._axis.kind == "constant":
        words["xlabel"] = (
            f"Rate of starting {wording.treatment}, against usual care (θ)"
        )
    return _svg(contrast.plot, _HEIGHT, ylabel=change, **words)


def draw_over_time(curves: EffectCurves, quantity: str, wording: Wording) -> str:
    """Draw a curve for each strategy."""
    return _svg(
        curves.plot,
        _HEIGHT,
        xlabel=f"{sentence_case(wording.unit or 'time')} since baseline",
        ylabel=sentence_case(quantity),
    )


def draw_differences(frame: pd.DataFrame) -> str:
    """Draw a table of balance or, of a long one, the rows that are furthest from 0."""
    largest = frame.abs().max(axis=1).rank(method="first", ascending=False)
    frame = frame[largest <= MOST_BALANCE_ROWS]
    height = height_of_rows(0.7 * len(frame), 10)
    return _svg(lambda ax: draw_balance(frame, ax, Words()), height)


def _svg(plot: Callable[..., Any], height: float, **words: Any) -> str:
    """Give a data URL. In an image, the figure's ids and styles stay its own."""
    style = import_for_plots("matplotlib.style")
    text = io.StringIO()
    with style.context([*_STYLE, _NO_SPINES]), warnings.catch_warnings():
        # The browser sets the text, with fonts for scripts that ours lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does")
        figure = import_for_plots("matplotlib.figure").Figure(
            (_WIDTH, height), layout="constrained"
        )
        plot(figure.subplots(), **words)
        no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", metadata=no_metadata)
    svg = text.getvalue()
    svg = _NOT_IN_XML.sub(" ", re.sub(r"\s+", " ", svg[svg.index("<svg") :]))
    return "data:image/svg+xml," + quote(svg, safe=" =:/,;()")
