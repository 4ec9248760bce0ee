"""How either fitted estimator shows its results."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from sklearn.utils.validation import check_is_fitted

from .._answers._summary import summarise
from .._fitting._fit import Fit
from .._inference import EffectCurve, FitSummary, UniformBand
from .._utils._typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ShowingMixin:
    """Shortcuts to the main curve, and the summary."""

    effect_curve_: EffectCurve
    _method: ClassVar[str]
    _scores: dict[str, float]
    _warnings: list[str]
    _fitted: Callable[[], Fit]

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
    ) -> "Axes":
        """Draw ``effect_curve_``.

        See :meth:`EffectCurve.plot` for the parameters.
        """
        check_is_fitted(self)
        return self.effect_curve_.plot(
            ax, confidence_level=confidence_level, band=band, label=label
        )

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
            fit, self.effect_curve_, self._scores, self._warnings, self._method
        )
