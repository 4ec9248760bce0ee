"""How either fitted estimator shows its results."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._answers._summary import _round_positions, summarise
from .._fitting._fit import Fit
from .._inference import EffectCurve, FitSummary, UniformBand
from .._inference._plotting import Words, draw_balance
from .._report import Report, build_report, check_path
from .._utils._typing import Array, Seed, Theta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ShowingMixin:
    """Shortcuts to the main curve, and the summary."""

    effect_curve_: EffectCurve
    _method: ClassVar[str]
    _scores: dict[str, float]
    _warnings: list[str]
    _n_capped: Array
    _fitted: Callable[[], Fit]
    balance: Callable[..., pd.DataFrame]

    def uniform_band(
        self,
        confidence_level: float = 0.95,
        *,
        n_draws: int = 10_000,
        multiplier: str = "auto",
        random_state: Seed = None,
    ) -> UniformBand:
        """Compute limits that cover all of ``effect_curve_`` at once.

        See :meth:`EffectCurve.uniform_band` for the parameters.
        """
        check_is_fitted(self)
        return self.effect_curve_.uniform_band(
            confidence_level,
            n_draws=n_draws,
            multiplier=multiplier,
            random_state=random_state,
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        confidence_level: float = 0.95,
        band: bool = True,
        label: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw ``effect_curve_``.

        See :meth:`EffectCurve.plot` for the parameters.
        """
        check_is_fitted(self)
        return self.effect_curve_.plot(
            ax,
            confidence_level=confidence_level,
            band=band,
            label=label,
            xlabel=xlabel,
            ylabel=ylabel,
            labels=labels,
        )

    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        theta: Theta = None,
        at: str = "baseline",
        xlabel: str | None = None,
        ylabel: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw the table of `balance`, with a row of dots for each covariate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default up to five of those of `fit`.
        at : {"baseline", "start"}, default="baseline"
            The view, as in `balance`.
        xlabel, ylabel : str, optional
            Your words for the axes.
        labels : mapping, optional
            Your words for any row or column of the table.

        Returns
        -------
        matplotlib Axes
        """
        words = Words(xlabel, ylabel, labels or {})
        frame = self.balance(theta, at=at)
        if theta is None and at == "baseline":
            frame = frame.iloc[:, _round_positions(self.effect_curve_._axis)]
        if frame.empty:
            raise ValueError(
                "There is no balance to plot, as the fit has no covariates."
            )
        return draw_balance(frame, ax, words)

    def summary(self) -> FitSummary:
        """Show on one screen what was read, what was found, and what to check.

        It has the counts, how each covariate was read, the learners, a few of the
        interventions, the test of no effect, and the warnings of `fit`.

        Returns
        -------
        FitSummary
            It prints as text, and as HTML in a notebook. ``to_frame(table)`` exports
            its "estimates" (the default), "cohort", "covariates", "learners" or
            "warnings".
        """
        fit = replace(self._fitted(), verbose=0)
        return summarise(
            fit,
            self.effect_curve_,
            self._scores,
            self._warnings,
            self._method,
            self._n_capped,
        )

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        theta: Theta = None,
        labels: Mapping[Any, str] | None = None,
        min_count: int = 5,
    ) -> Report:
        """Write the analysis up as one HTML file, for readers who do not use Python.

        It has the finding, the target trial, the cohort, the estimates, the checks and
        a methods paragraph. It holds no id, minimum, maximum or small count, which
        helps a disclosure check and does not replace it. Needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save it to at once, ending in ``.html``.
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`. The IPW estimator takes no others.
        labels : mapping, optional
            The reader's words for "outcome", "treatment", "time" (its unit) and any
            covariate, as in ``{"outcome": "death", "treatment": "surgery"}``.
        min_count : int, default=5
            Counts above 0 and under this are hidden, with the numbers that would give
            them away, and rare levels are pooled. 1 hides nothing.

        Returns
        -------
        Report
            It shows in a notebook, and has ``save(path)`` and ``to_frame(table)``.
        """
        fit = self._fitted()
        if path is not None:
            check_path(path)  # before the wait
        report = build_report(self, fit, self._warnings, theta, labels, min_count)
        if path is not None:
            report.save(path)
        return report
