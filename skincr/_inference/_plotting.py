"""Pictures of a curve: a line over numbers, or a forest plot over names."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._theta._interventions import Axis
from .._utils._typing import Array
from ._display import format_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Marks our artists, so that a second curve on the same axes can find them.
_ESTIMATE, _REFERENCE = "skincr-estimate", "skincr-reference"
_GREY = "0.5"


@dataclass(frozen=True, eq=False)
class Picture:
    """What to draw. The frames have ``estimate``, ``lower`` and ``upper``."""

    axis: Axis
    quantity: str
    pointwise: pd.DataFrame
    band: pd.DataFrame | None
    confidence_level: float
    reference: Array  # one value, or one for each point
    reference_name: str
    interval_names: tuple[str, str] | None = None  # of the band, then of the others

    def intervals(self) -> list[tuple[pd.DataFrame, str, bool]]:
        """List the limits, widest first, with their names and whether pointwise."""
        level = f"{100 * self.confidence_level:g}%"
        names = self.interval_names or (
            f"{level} uniform band",
            f"{level} pointwise interval",
        )
        pointwise = (self.pointwise, names[1], True)
        return (
            [pointwise]
            if self.band is None
            else [(self.band, names[0], False), pointwise]
        )


def draw(picture: Picture, ax: "Axes | None", label: str | None) -> "Axes":
    """Draw on the axes, or on a new figure."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, from the extra skincr[plot]: "
            "pip install matplotlib"
        ) from error
    labels = picture.axis.labels
    is_curve = picture.axis.kind != "named" and len(np.unique(labels)) > 1
    if ax is None:
        height = 4.2 if is_curve else min(1.9 + 0.42 * len(labels), 20)
        ax = plt.subplots(figsize=(6.6, height), layout="constrained")[1]
    name = "Estimate" if label is None else str(label)
    if is_curve:
        _draw_curve(ax, picture, name)
    else:
        _draw_forest(ax, picture, name)
    _draw_reference(ax, picture, is_curve)
    _draw_legend(ax, is_curve)
    return ax


def _draw_curve(ax: "Axes", picture: Picture, name: str) -> None:
    order = np.argsort(picture.axis.labels)
    x = picture.axis.labels[order]
    estimate = picture.pointwise["estimate"].to_numpy()[order]
    marker = "o" if len(x) <= 8 else ""
    (line,) = ax.plot(x, estimate, marker=marker, label=name, gid=_ESTIMATE, zorder=3)
    for frame, interval, is_pointwise in picture.intervals():
        ax.fill_between(
            x,
            frame["lower"].to_numpy()[order],
            frame["upper"].to_numpy()[order],
            facecolor=(line.get_color(), 0.26 if is_pointwise else 0.12),
            # The band is often barely wider, and only its outline would show.
            edgecolor=(line.get_color(), 0 if is_pointwise else 0.8),
            linewidth=0.6,
            label=interval,
        )
    is_constant = picture.axis.kind == "constant"
    if is_constant:
        _scale_multipliers(ax)
    xlabel = "Hazard multiplier θ" if is_constant else picture.axis.name
    ax.set_xlabel(xlabel, parse_math=False)
    # Wrapped by hand, as matplotlib's wrapping reads dollar signs as TeX regardless.
    ax.set_ylabel(textwrap.fill(picture.quantity, 42), parse_math=False)


def _scale_multipliers(ax: "Axes") -> None:
    """Use a log axis, on which halving and doubling are equally far from 1."""
    from matplotlib import ticker

    low, high = ax.dataLim.intervalx
    if low <= 0:
        _scale_from_zero(ax, high)
        return
    ax.set_xscale("log")
    if high / low < 3:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    else:
        ticks = [1, 1.5, 2, 3, 5, 7] if high / low < 15 else [1, 2, 5]
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=ticks if high / low < 2000 else [1])
        )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _scale_from_zero(ax: "Axes", high: float) -> None:
    """Make room for 0: linear up to the smallest other multiplier, then logarithmic."""
    from matplotlib import ticker

    drawn = np.concatenate(
        [line.get_xdata() for line in ax.lines if line.get_gid() == _ESTIMATE]
    )
    if high <= 4:
        ax.set_xscale("linear")
        return
    linear = float(np.clip(drawn[drawn > 0].min(), high / 1000, 1))
    ax.set_xscale("symlog", linthresh=linear, linscale=0.35)
    steps = np.outer(
        10.0 ** np.arange(-3, 7), [1, 2, 5] if high / linear < 500 else [1]
    ).ravel()
    ax.xaxis.set_major_locator(
        ticker.FixedLocator([0, *steps[(steps >= linear) & (steps <= high)]])
    )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_xlim(-0.15 * linear, 1.15 * high)


def _draw_forest(ax: "Axes", picture: Picture, name: str) -> None:
    n_earlier = sum(line.get_gid() == _ESTIMATE for line in ax.lines)
    # Panels that share the axis share its labels, so each must keep its row.
    panels = ax.get_shared_y_axes().get_siblings(ax)
    is_labelled = any(
        line.get_gid() == _ESTIMATE for panel in panels for line in panel.lines
    )
    rows = (
        ax.yaxis.get_major_formatter().format_ticks(list(ax.get_yticks()))
        if is_labelled
        else []
    )
    texts = format_labels(picture.axis.labels.tolist())
    rows += [text for text in dict.fromkeys(texts) if text not in rows]
    # Later curves sit alternately below and above the first.
    shift = 0.2 * ((n_earlier + 1) // 2) * (1 if n_earlier % 2 else -1)
    y = np.array([rows.index(text) for text in texts]) + shift

    estimate = picture.pointwise["estimate"].to_numpy()
    (points,) = ax.plot(estimate, y, "o", label=name, gid=_ESTIMATE, zorder=3)
    for frame, interval, is_pointwise in picture.intervals():
        ax.hlines(
            y,
            frame["lower"].to_numpy(),
            frame["upper"].to_numpy(),
            color=points.get_color(),
            alpha=0.55 if is_pointwise else 1,
            linewidth=4.5 if is_pointwise else 1,
            label=interval,
        )
    for panel in panels:
        panel.set_yticks(range(len(rows)), rows)
        for tick in panel.yaxis.get_major_ticks():
            tick.label1.set_parse_math(False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel(textwrap.fill(picture.quantity, 60), parse_math=False)
    ax.set_ylabel(picture.axis.name, parse_math=False)


def _draw_reference(ax: "Axes", picture: Picture, is_curve: bool) -> None:
    drawn = [line for line in ax.lines if line.get_gid() == _REFERENCE]
    reference = picture.reference
    for line in drawn:
        values = np.asarray(line.get_data()[is_curve])[: len(reference)]
        if values.shape == reference.shape and np.allclose(values, reference, 1e-9, 0):
            return
    style: dict[str, Any] = {"color": _GREY, "linestyle": "--", "linewidth": 1}
    style |= {"label": picture.reference_name, "gid": _REFERENCE}
    if drawn:  # another cohort's mean: match its curve
        style["color"] = ax.lines[-1].get_color()
    if len(reference) > 1:
        order = np.argsort(picture.axis.labels)
        ax.plot(picture.axis.labels[order], reference[order], **style)
    else:
        (ax.axhline if is_curve else ax.axvline)(reference[0], **style)


def _draw_legend(ax: "Axes", is_curve: bool) -> None:
    # Listed by hand, as matplotlib hides labels that start with an underscore.
    estimates = [line for line in ax.lines if line.get_gid() == _ESTIMATE]
    others: dict[str, Any] = {}
    for handle, text in zip(*ax.get_legend_handles_labels(), strict=True):
        if handle not in estimates:
            others.setdefault(text, handle)
    texts = [*(str(line.get_label()) for line in estimates), *others]
    # Above a forest plot, whose rows leave no free corner.
    above: dict[str, Any] = {
        "loc": "lower center",
        "bbox_to_anchor": (0.5, 1),
        "ncols": 2,
    }
    legend = ax.legend(
        [*estimates, *others.values()],
        ["-"] * len(texts),
        frameon=False,
        **({} if is_curve else above),
    )
    for entry, text in zip(legend.get_texts(), texts, strict=True):
        entry.set(text=text, parse_math=False)
