"""What surrounds a plot's data: the figure, scales, rows and legend.

Sizes and colours come from matplotlib's settings, so the user's style holds.
"""

import copy
import textwrap
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Marks our artists, so that a second curve on the same axes can find them.
ESTIMATE, REFERENCE, UPRIGHT = "skincr-estimate", "skincr-reference", "skincr-bar"
# Colour alone is lost in grey print. Dots are kept for the reference.
_DASHES = "-", "--", "-.", (0, (7, 1.5, 1, 1.5, 1, 1.5)), (0, (2, 1))
_MARKERS = "osD^vPX"


def import_for_plots(module: str, purpose: str = "Plotting") -> Any:
    """Import a module of the ``plot`` extra, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, from the extra skincr[plot]: "
            f"pip install {package}"
        ) from error


def new_axes(n_rows: float | None) -> "Axes":
    """Open a figure of the user's size, or as high as its rows need."""
    plt = import_for_plots("matplotlib.pyplot")
    width, height = plt.rcParams["figure.figsize"]
    if n_rows is not None:
        height = height_of_rows(n_rows, plt.rcParams["font.size"])
    return plt.subplots(figsize=(width, height), layout="constrained")[1]


def height_of_rows(n_rows: float, font_size: float) -> float:
    """Give the inches for a forest plot, with its axis and legend."""
    return min(font_size * (0.17 + 0.04 * n_rows), 30)


def ink() -> Any:
    """Give the colour of text, which shows on the user's ground."""
    return _settings()["text.color"]


def estimates_on(ax: "Axes", kind: str = ESTIMATE) -> list["Line2D"]:
    """List the curves that we have drawn."""
    return [line for line in ax.lines if line.get_gid() == kind]


def look_of_next(ax: "Axes") -> dict[str, Any]:
    """Mark a curve as ours, with dashes and a marker that the earlier ones lack."""
    k = len(estimates_on(ax))
    return {
        "linestyle": _DASHES[k % len(_DASHES)],
        "marker": _MARKERS[k % len(_MARKERS)],
        "gid": ESTIMATE,
        "zorder": 3,
    }


def place_rows(ax: "Axes", names: list[str]) -> Array:
    """Give each name its row, from the top, adding those that the axes lack."""
    # Panels that share the axis share its labels, so each must keep its row.
    panels = ax.get_shared_y_axes().get_siblings(ax)
    rows = []
    if any(map(estimates_on, panels)):
        rows = ax.yaxis.get_major_formatter().format_ticks(list(ax.get_yticks()))
    texts = [textwrap.fill(name, 26) for name in names]
    rows += [text for text in dict.fromkeys(texts) if text not in rows]
    for panel in panels:
        panel.set_yticks(range(len(rows)), rows)
        for tick in panel.yaxis.get_major_ticks():
            tick.label1.set_parse_math(False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    return np.array([rows.index(text) for text in texts])


def show_percent(axis: Any, sign: str) -> None:
    """Write an axis in hundredths; the data stay as they are."""
    from matplotlib import ticker

    def write(value: float, _: int | None) -> str:
        text = f"{round(100 * value, 10) + 0.0:g}{sign}"
        return ticker.Formatter.fix_minus(text)

    axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axis.set_major_formatter(ticker.FuncFormatter(write))


def scale_multipliers(ax: "Axes") -> None:
    """Use a log axis, on which halving and doubling are equally far from 1."""
    from matplotlib import ticker

    drawn = np.concatenate([line.get_xdata() for line in estimates_on(ax)])
    low, high = drawn.min(), drawn.max()
    if low <= 0 and high <= 4:
        ax.set_xscale("linear")
        return
    locator: ticker.Locator
    if low <= 0:  # linear up to the smallest other multiplier, then logarithmic
        linear = float(np.clip(drawn[drawn > 0].min(), high / 1000, 1))
        ax.set_xscale("symlog", linthresh=linear, linscale=0.35)
        ax.set_xlim(-0.15 * linear, 1.15 * high)
        digits = [1, 2, 5] if high / linear < 500 else [1]
        steps = np.outer(10.0 ** np.arange(-3, 7), digits).ravel()
        locator = ticker.FixedLocator([0, *steps[(steps >= linear) & (steps <= high)]])
    elif high / low < 3:
        ax.set_xscale("log")
        locator = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    else:
        ax.set_xscale("log")
        ticks = [1, 1.5, 2, 3, 5, 7] if high / low < 15 else [1, 2, 5]
        locator = ticker.LogLocator(subs=ticks if high / low < 2000 else [1])
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def draw_legend(ax: "Axes") -> None:
    """List what is drawn, outside the axes, where it covers no data."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.transforms import ScaledTranslation

    # Listed by hand, as matplotlib hides labels that start with an underscore.
    estimates = estimates_on(ax)
    others: dict[str, Any] = {}
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        if handle not in estimates:
            others[text] = _key(handle, is_shared=text in others)
    texts = [*(str(line.get_label()) for line in estimates), *others]

    size = FontProperties(size=_settings()["legend.fontsize"]).get_size_in_points()
    cell = ax.get_subplotspec()
    n_panels = 1 if cell is None else cell.get_gridspec().ncols / len(cell.colspan)
    room = 72 * ax.figure.bbox.width / ax.figure.dpi / n_panels / (0.55 * size)
    texts = [textwrap.fill(text, max(int(room) - 14, 20)) for text in texts]
    # Below, it leaves the top to a title; but only a layout makes room for it there.
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1)}
    if ax.figure.get_layout_engine() is not None:
        n_lines = len(ax.get_xlabel().splitlines())
        drop = 20 + 1.25 * n_lines * float(ax.xaxis.label.get_fontsize())
        below = ScaledTranslation(0, -drop / 72, ax.figure.dpi_scale_trans)
        place = {
            "loc": "upper right",
            "bbox_to_anchor": (1, 0),
            "bbox_transform": ax.transAxes + below,
        }
    legend = ax.legend(
        [*estimates, *others.values()],
        ["-"] * len(texts),
        frameon=False,
        ncols=_n_columns(texts, room),
        handlelength=2.6,
        columnspacing=1.2,
        borderaxespad=0.2,
        **place,
    )
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set(text=text, parse_math=False)


def _n_columns(texts: list[str], room: float) -> int:
    """Give the fewest columns for the fewest rows that fit in so many letters."""
    widths = [8 + max(map(len, text.split("\n"))) for text in texts]
    for n_rows in range(1, len(texts)):
        n_columns = -(-len(texts) // n_rows)
        if sum(c.max() for c in np.array_split(widths, n_columns)) <= room:
            return n_columns
    return 1


def _key(handle: Any, is_shared: bool) -> Any:
    """Give what stands for an artist; what several curves have is in none's colour."""
    from matplotlib.collections import PolyCollection
    from matplotlib.lines import Line2D

    if not hasattr(handle, "set_color"):  # a container of the user's
        return handle
    key: Any = copy.copy(handle)
    key.stale_callback = None
    if handle.get_gid() == UPRIGHT:  # lying down, it would pass for a curve
        key = Line2D([], [], linestyle="none", marker="|", markersize=11)
        key.set(color=handle.get_color()[0], markeredgewidth=handle.get_linewidth()[0])
    if is_shared:
        key.set_color((ink(), 0.2) if isinstance(key, PolyCollection) else ink())
    return key


def _settings() -> Any:
    return import_for_plots("matplotlib").rcParams
