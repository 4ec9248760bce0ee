"""The `plot` methods of the results: what each of them shows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .plotting import Limits, Picture, Series, Words, draw, name_members

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CurvePlot:
    """The plot of an `EffectCurve`."""

    def plot(
        self: Any,
        ax: "Axes | None" = None,
        *,
        confidence_level: float = 0.95,
        band: bool = True,
        label: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw the estimate, its pointwise interval, its band and the observed value.

        Numbers give a curve, or dots if there are at most six, and named interventions
        a forest plot. A contrast shows its null value. Risks and shares are shown in
        percent. Needs the ``plot`` extra.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; it may hold other curves. By default, a new figure.
        confidence_level : float, default=0.95
            For both the interval and the band.
        band : bool, default=True
            Whether to draw the uniform band.
        label : str, optional
            The curve's name in the legend.
        xlabel, ylabel : str, optional
            Your words for the axes.
        labels : mapping, optional
            Your words for anything in the legend or on a row, by its label or its
            text, as in ``{2: "Twice as fast", "Observed": "Usual care"}``.

        Returns
        -------
        matplotlib Axes
        """
        words = Words(xlabel, ylabel, labels or {})
        limits = [_pointwise(self, confidence_level)]
        if band:
            frame = self.uniform_band(confidence_level).to_frame()
            limits.insert(0, _limits(frame, confidence_level, "uniform band"))
        name = words.of("Estimate") if label is None else str(label)
        return draw(_picture(self, [_series(self, name, limits)]), ax, words)


class CurvesPlot:
    """The plot of `EffectCurves`."""

    def plot(
        self: Any,
        ax: "Axes | None" = None,
        *,
        confidence_level: float = 0.95,
        band: bool = True,
        xlabel: str | None = None,
        ylabel: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw all members, with the band that covers them all at once.

        Each has its own dashes, for print in grey. With more than two, the limits are
        bars at a few points, because regions would overlap.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        confidence_level : float, default=0.95
            For the intervals and the band.
        band : bool, default=True
            Whether to draw the band, or else the pointwise intervals.
        xlabel, ylabel : str, optional
            Your words for the axes.
        labels : mapping, optional
            Your words for anything in the legend or on a row, by its label or its
            text, as in ``{2: "Twice as fast", "Observed": "Usual care"}``.

        Returns
        -------
        matplotlib Axes
        """
        words = Words(xlabel, ylabel, labels or {})
        members = self._members
        if band:
            frame = self.uniform_band(confidence_level).to_frame()
            limits = [
                _limits(frame.iloc[rows], confidence_level, "band, over all curves")
                for rows in np.arange(len(frame)).reshape(len(members), -1)
            ]
        else:
            limits = [_pointwise(member, confidence_level) for member in members]
        names = name_members(list(self), self._labels.name, words)
        series = [
            _series(member, name, [own])
            for member, name, own in zip(members, names, limits, strict=True)
        ]
        return draw(_picture(members[0], series), ax, words)


class SensitivityPlot:
    """The plot of a `Sensitivity`."""

    def plot(
        self: Any,
        ax: "Axes | None" = None,
        *,
        gamma: float | None = None,
        confidence_level: float = 0.95,
        xlabel: str | None = None,
        ylabel: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw the contrast, with its bounds and their limits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        gamma : float, optional
            As in `bounds`. By default about half of what would explain the effects
            away.
        confidence_level : float, default=0.95
            For the limits.
        xlabel, ylabel : str, optional
            Your words for the axes.
        labels : mapping, optional
            Your words for anything in the legend or on a row, by its label or its
            text, as in ``{2: "Twice as fast", "Observed": "Usual care"}``.

        Returns
        -------
        matplotlib Axes
        """
        words = Words(xlabel, ylabel, labels or {})
        if gamma is None:
            needed = self.to_frame()["gamma"].dropna()
            gamma = float(f"{needed.median() / 2:.1g}") if len(needed) else 0.0
        frame, picture = (
            self.bounds(gamma, confidence_level),
            _picture(self._contrast, []),
        )
        size = f"{100 * gamma:g} points" if picture.percent else f"{gamma:g}"
        limits = [
            _limits(frame, confidence_level, "limits of the bounds"),
            Limits(
                f"Bounds at Γ = {size}",
                *frame[["lower_bound", "upper_bound"]].to_numpy().T,
            ),
        ]
        series = _series(self._contrast, words.of("Estimate"), limits)
        # At θ = 1 nobody is moved, so the bounds close there.
        theta = picture.axis.labels
        closes = picture.axis.kind == "constant" and theta.min() < 1 < theta.max()
        picture = replace(picture, series=[series], zero_at=1 if closes else None)
        return draw(picture, ax, words)


def _limits(frame: pd.DataFrame, confidence_level: float, kind: str) -> Limits:
    name = f"{100 * confidence_level:g}% {kind}"
    return Limits(name, frame["lower"].to_numpy(), frame["upper"].to_numpy())


def _pointwise(curve: Any, confidence_level: float) -> Limits:
    frame = curve.to_frame(confidence_level)
    return _limits(frame, confidence_level, "pointwise interval")


def _series(curve: Any, name: str, limits: list[Limits]) -> Series:
    if curve._is_gap:
        null = curve._untransform(np.zeros(1))
        return Series(name, curve.estimate, limits, null, "No difference")
    reference = curve._untransform(curve._estimates.values[len(curve.theta) :])
    reference_name = "No effect" if curve._scale else curve._unchanged.capitalize()
    return Series(name, curve.estimate, limits, reference, reference_name)


def _picture(curve: Any, series: list[Series]) -> Picture:
    picture = Picture(curve._axis, curve._quantity, series, "", curve._is_over_time)
    if curve._is_ratio:
        return picture
    if curve._is_share or curve._in_percent:
        is_difference = curve._scale or curve._is_gap
        picture = replace(picture, percent="points" if is_difference else "share")
    return replace(picture, zero_at=0) if curve._is_over_time else picture
