"""The `plot` methods of the results: what each of them shows."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from ._display import format_labels
from ._plotting import Picture, draw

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
    ) -> "Axes":
        """Draw the estimate, its pointwise interval, its band and the observed value.

        Numbers give a curve, and named interventions a forest plot. A contrast shows
        its null value. Needs the ``plot`` extra.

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

        Returns
        -------
        matplotlib Axes
        """
        limits = self.uniform_band(confidence_level).to_frame() if band else None
        return draw(self._picture(confidence_level, limits), ax, label)

    def _picture(
        self: Any, confidence_level: float, band: pd.DataFrame | None
    ) -> Picture:
        name = "No effect" if self._scale else self._unchanged.capitalize()
        return Picture(
            axis=self._axis,
            quantity=self._quantity,
            pointwise=self.to_frame(confidence_level),
            band=band,
            confidence_level=confidence_level,
            reference=self._untransform(self._estimates.values[len(self.theta) :]),
            reference_name=name,
        )


class CurvesPlot:
    """The plot of `EffectCurves`."""

    def plot(
        self: Any,
        ax: "Axes | None" = None,
        *,
        confidence_level: float = 0.95,
        band: bool = True,
    ) -> "Axes":
        """Draw all members, with the band that covers them all at once.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        confidence_level : float, default=0.95
            For the intervals and the band.
        band : bool, default=True
            Whether to draw the band, or else the pointwise intervals.

        Returns
        -------
        matplotlib Axes
        """
        limits = self.uniform_band(confidence_level).to_frame() if band else None
        size = len(self._members[0].theta)
        prefix = {"theta": "θ = ", "intervention": ""}.get(
            self._labels.name, f"{self._labels.name} = "
        )
        for k, label in enumerate(format_labels(list(self))):
            own = None if limits is None else limits.iloc[k * size : (k + 1) * size]
            picture = self._members[k]._picture(confidence_level, own)
            if band:  # several curves are easier to tell apart with one region each
                level = f"{100 * confidence_level:g}%"
                picture = replace(
                    picture,
                    pointwise=own,
                    band=None,
                    interval_names=("", f"{level} band, over all curves"),
                )
            ax = draw(picture, ax, prefix + label)
        assert ax is not None
        return ax


class SensitivityPlot:
    """The plot of a `Sensitivity`."""

    def plot(
        self: Any,
        ax: "Axes | None" = None,
        *,
        gamma: float | None = None,
        confidence_level: float = 0.95,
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

        Returns
        -------
        matplotlib Axes
        """
        if gamma is None:
            needed = self.to_frame()["gamma"].dropna()
            gamma = float(f"{needed.median() / 2:.1g}") if len(needed) else 0.0
        limits = self.bounds(gamma, confidence_level)
        picture = self._contrast._picture(confidence_level, limits)
        bounds = picture.pointwise.assign(
            lower=limits["lower_bound"], upper=limits["upper_bound"]
        )
        names = (
            f"{100 * confidence_level:g}% limits of the bounds",
            f"Bounds at Γ = {gamma:g}",
        )
        return draw(replace(picture, pointwise=bounds, interval_names=names), ax, None)
