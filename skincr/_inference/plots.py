"""How curves, their limits and tables of balance are drawn."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from .._strategies.forms import Axis
from .._utils.typing import Array
from .plot_axes import (
    REFERENCE,
    UPRIGHT,
    draw_legend,
    estimates_on,
    ink,
    look_of_next,
    new_axes,
    place_rows,
    scale_multipliers,
    show_percent,
)
from .results import format_labels, label_prefix

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 6  # so few points do not tell what lies between them
_MOST_REGIONS = 2  # more of them overlap into mud
_DODGE = 4.5  # points between the bars of neighbouring curves


class Limits(NamedTuple):
    """One kind of interval around the estimates."""

    name: str
    lower: Array
    upper: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, confidence_level: float, kind: str) -> Self:
        """Take the limits of a result's frame."""
        name = f"{100 * confidence_level:g}% {kind}"
        return cls(name, frame["lower"].to_numpy(), frame["upper"].to_numpy())


@dataclass(frozen=True, eq=False)
class Series:
    """One curve, with its limits, widest first, and what to compare it with."""

    name: str
    estimate: Array
    limits: list[Limits]
    reference: Array  # one value, or one for each point
    reference_name: str


@dataclass(frozen=True, eq=False)
class Picture:
    """What to draw: curves of one quantity over one axis."""

    axis: Axis
    quantity: str
    series: list[Series]
    percent: Literal["", "share", "points"] = ""
    is_over_time: bool = False
    zero_at: float | None = None  # where every curve is 0, with no need to estimate


@dataclass(frozen=True)
class Words:
    """The user's own words; None leaves ours."""

    xlabel: str | None = None
    ylabel: str | None = None
    labels: Mapping[Any, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.labels, Mapping):
            raise TypeError(
                "labels must map names in the plot to your words, as in "
                f"{{'Observed': 'Usual care'}}; got {self.labels!r}."
            )

    def of(self, text: str, label: Any = None) -> str:
        """Give the words for a text, which may stand for a label."""
        return str(self.labels.get(label, self.labels.get(text, text)))

    def name_axes(self, ax: "Axes", xlabel: str, ylabel: str) -> None:
        """Label both axes, with the user's words before ours."""
        # Wrapped by hand, as matplotlib's wrapping reads dollar signs as TeX anyway.
        for axis, given, ours, width in (
            (ax.xaxis, self.xlabel, xlabel, 56),
            (ax.yaxis, self.ylabel, ylabel, 46),
        ):
            lines = str(ours if given is None else given).split("\n")
            text = "\n".join(textwrap.fill(line, width) for line in lines)
            axis.set_label_text(text, parse_math=False)


def draw(picture: Picture, ax: "Axes | None", words: Words) -> "Axes":
    """Draw on the axes, or on a new figure."""
    axis = picture.axis
    n_series = len(picture.series)
    is_curve = axis.kind != "named" and len(np.unique(axis.labels)) > 1
    if ax is None:
        ax = new_axes(None if is_curve else len(axis.labels) * (2 + n_series) / 3)
    quantity = picture.quantity
    if picture.percent == "points":
        quantity += ("\n" if 24 < len(quantity) <= 46 else " ") + "(percentage points)"
    draw_series = _draw_curve if is_curve else _draw_forest
    for position in range(n_series):
        draw_series(ax, picture, position, words)
    if is_curve:
        if axis.kind == "constant":
            scale_multipliers(ax)
        elif axis.name == "uptake" and axis.labels.max() <= 1:
            show_percent(ax.xaxis, "%")
        words.name_axes(ax, _name_of(picture), quantity)
    else:
        words.name_axes(ax, quantity, "" if axis.kind == "named" else _name_of(picture))
    if picture.percent:
        sign = "%" if picture.percent == "share" else ""
        show_percent(ax.yaxis if is_curve else ax.xaxis, sign)
    _draw_references(ax, picture, is_curve, words)
    draw_legend(ax)
    return ax


def draw_balance(frame: pd.DataFrame, ax: "Axes | None", words: Words) -> "Axes":
    """Draw a row of dots for each covariate, one for each column of differences."""
    ax = new_axes(0.7 * len(frame)) if ax is None else ax
    rows = place_rows(ax, [words.of(str(name), name) for name in frame.index])
    names = name_members(frame.columns.tolist(), frame.columns.name, words)
    for name, values in zip(names, frame.to_numpy(float).T, strict=True):
        look: dict[str, Any] = look_of_next(ax) | {"linestyle": "none"}
        if estimates_on(ax):  # hollow, so that none hides another
            look["markerfacecolor"] = "none"
        ax.plot(values, rows, label=name, **look)
    ax.axvline(0, color=ink(), alpha=0.6, linewidth=0.8)
    guide: dict[str, Any] = {"color": ink(), "alpha": 0.6, "linestyle": ":"}
    ax.axvline(-0.1, linewidth=1, **guide)
    ax.axvline(0.1, linewidth=1, label=words.of("±0.1"), **guide)
    ax.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    words.name_axes(ax, "Difference, in standard deviations", "")
    draw_legend(ax)
    return ax


def name_members(labels: list[Any], name: Any, words: Words) -> list[str]:
    """Name interventions or groups in a legend."""
    return [
        words.of(label_prefix(name) + text, label)
        for label, text in zip(labels, format_labels(labels), strict=True)
    ]


def _name_of(picture: Picture) -> str:
    name = str(picture.axis.name)
    if picture.is_over_time:
        return f"{name.capitalize()} since baseline"
    return "Hazard multiplier θ" if picture.axis.kind == "constant" else name


def _along(picture: Picture, values: Array) -> tuple[Array, Array]:
    """Put a curve's values in the order of its axis, with any zero that is known."""
    x, zero_at = picture.axis.labels, picture.zero_at
    if zero_at is not None and not np.isclose(x, zero_at).any():
        x, values = np.append(x, zero_at), np.append(values, 0)
    order = np.argsort(x, kind="stable")
    return x[order], values[order]


def _draw_curve(ax: "Axes", picture: Picture, position: int, words: Words) -> None:
    from matplotlib.transforms import ScaledTranslation

    series, n_series = picture.series[position], len(picture.series)
    offset = _offset(ax, position, n_series)
    is_sparse = len(picture.axis.labels) <= _MOST_DOTS
    x, estimate = _along(picture, series.estimate)
    look = look_of_next(ax)
    if is_sparse and not picture.is_over_time:
        look["linestyle"] = "none"
    has_bars = is_sparse or n_series > _MOST_REGIONS
    if has_bars:  # dots are drawn with them, so this marker is for the legend alone
        look["markevery"] = []
    else:
        look["marker"] = ""
    (line,) = ax.plot(x, estimate, label=series.name, **look)
    colour = line.get_color()
    limits = [
        (words.of(name), _along(picture, lower)[1], _along(picture, upper)[1])
        for name, lower, upper in series.limits
    ]
    if not has_bars:
        for rank, (name, lower, upper) in enumerate(limits):
            ax.fill_between(
                x,
                lower,
                upper,
                facecolor=(colour, 0.12 if rank == 0 else 0.2),
                # A band is often barely wider, and only its outline would show.
                edgecolor=(colour, 0.8 if rank == 0 else 0.0),
                linestyle=look["linestyle"],
                linewidth=0.6,
                label=name,
            )
        return
    estimated = np.flatnonzero(np.isin(x, picture.axis.labels))
    dots = estimated[::-1][:: -(-len(estimated) // _MOST_DOTS)][::-1]
    shift = _DODGE * offset * min(1, 6 / n_series)
    aside = ax.transData + ScaledTranslation(shift / 72, 0, ax.figure.dpi_scale_trans)
    for rank, (name, lower, upper) in enumerate(limits):
        bars = ax.vlines(x[dots], lower[dots], upper[dots], **_bar(colour, rank, name))
        bars.set(transform=aside, gid=UPRIGHT)
    (marks,) = ax.plot(x[dots], estimate[dots], color=colour, zorder=4)
    marks.set(transform=aside, linestyle="none", marker=line.get_marker())


def _draw_forest(ax: "Axes", picture: Picture, position: int, words: Words) -> None:
    series, n_series = picture.series[position], len(picture.series)
    labels = picture.axis.labels.tolist()
    rows = place_rows(ax, list(map(words.of, format_labels(labels), labels)))
    y = rows + _offset(ax, position, n_series) * min(0.2, 0.7 / n_series)
    look: dict[str, Any] = look_of_next(ax) | {"linestyle": "none"}
    (dots,) = ax.plot(series.estimate, y, label=series.name, **look)
    for rank, (name, lower, upper) in enumerate(series.limits):
        ax.hlines(y, lower, upper, **_bar(dots.get_color(), rank, words.of(name)))


def _offset(ax: "Axes", position: int, n_series: int) -> float:
    """Centre curves that come together; a later one goes to either side in turn."""
    if n_series > 1:
        return position - (n_series - 1) / 2
    n_earlier = len(estimates_on(ax))
    return (n_earlier + 1) // 2 * (1 if n_earlier % 2 else -1)


def _bar(colour: Any, rank: int, name: str) -> dict[str, Any]:
    width, alpha = (1.1, 1) if rank == 0 else (4.5, 0.45)
    return {"color": colour, "linewidth": width, "alpha": alpha, "label": name}


def _draw_references(
    ax: "Axes", picture: Picture, is_curve: bool, words: Words
) -> None:
    """Draw each value to compare with, unless a line is there already."""
    own = estimates_on(ax)[-len(picture.series) :]
    first = picture.series[0].reference
    is_shared = all(_same(series.reference, first) for series in picture.series)
    for series, line in zip(picture.series, own, strict=True):
        values = series.reference
        drawn = estimates_on(ax, REFERENCE)
        if is_over_x := is_curve and len(values) > 1:
            x, values = _along(picture, values)
        lines = [k for k in estimates_on(ax) if k.get_linestyle() != "None"] + drawn
        if any(_same(np.asarray(k.get_data()[is_curve]), values) for k in lines):
            continue
        style: dict[str, Any] = {
            # Another group's or cohort's value matches its curve.
            "color": ink() if is_shared and not drawn else line.get_color(),
            "alpha": 0.7,
            "linestyle": ":",
            "linewidth": 1.1,
            "label": words.of(series.reference_name),
            "gid": REFERENCE,
        }
        if is_over_x:
            ax.plot(x, values, marker="", **style)
        else:
            (ax.axhline if is_curve else ax.axvline)(values[0], **style)


def _same(drawn: Array, values: Array) -> bool:
    return len(values) in (1, len(drawn)) and np.allclose(drawn, values, 1e-9, 0)
