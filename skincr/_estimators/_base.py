"""What the two estimators share: scikit-learn's contract, and shortcuts to results."""

from typing import TYPE_CHECKING, Any, ClassVar, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data._cohort import Cohort, check_estimable, read_cohort
from .._data._grid import TimeGrid, build_grid
from .._data._tables import with_text_names
from .._fitting._evaluation import check_size
from .._fitting._reliability import warn_about_cohort
from .._inference import EffectCurve, Estimates, UniformBand
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import read_interventions
from .._utils._settings import derive_seed
from .._utils._typing import Column, Learner, Seed, Table, Theta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class BaseIncrementalEstimator(BaseEstimator):
    """Base class; fitted attributes are set all at once, or not at all."""

    # Weights that a search or pipeline is given must never be left behind.
    __metadata_request__fit: ClassVar = {"sample_weight": True}

    _default_learners: ClassVar[dict[str, type]]
    theta: Theta
    time_grid: Any
    effect_curve_: EffectCurve

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including those of a learner that is still None.

        Parameters
        ----------
        **params : dict
            Parameters, with nested ones as in ``hazard_model__n_knots``.

        Returns
        -------
        self
        """
        for name, default in self._default_learners.items():
            is_tuned = any(key.startswith(f"{name}__") for key in params)
            if is_tuned and params.get(name, getattr(self, name)) is None:
                params[name] = default()
        return super().set_params(**params)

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        # X reaches the learners untouched, and the default ones take all of these.
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags

    def _learner(self, name: str) -> Learner:
        model = getattr(self, name)  # an unfitted ensemble has no truth value
        return self._default_learners[name]() if model is None else model

    def _prepare(
        self, X: Any, y: Any, sample_weight: Column | None
    ) -> tuple[Cohort, TimeGrid, BinnedTheta]:
        cohort = read_cohort(X, y, sample_weight)
        check_estimable(cohort)
        grid = build_grid(self.time_grid, cohort.time, cohort.treated, cohort.horizon)
        theta = bin_theta(self.theta, cohort, grid)
        warn_about_cohort(cohort, grid)
        return cohort, grid, theta

    def _remember(
        self, cohort: Cohort, grid: TimeGrid, theta: BinnedTheta, seed: int
    ) -> None:
        self._check_columns(cohort.X, reset=True)
        self._cohort, self._grid, self._theta, self._seed = cohort, grid, theta, seed
        self.time_grid_ = grid.edges.copy()
        self.horizon_ = grid.horizon

    def _check_columns(self, X: Table, *, reset: bool) -> None:
        table = with_text_names(X)
        validate_data(
            self, table, y="no_validation", reset=reset, skip_check_array=True
        )


def bin_theta(theta: Theta, cohort: Cohort, grid: TimeGrid) -> BinnedTheta:
    """Read interventions, and try them out before any learner is fitted."""
    interventions = read_interventions(theta)
    check_size(len(cohort), len(interventions))
    return BinnedTheta(interventions, grid, cohort.X)


def make_curve(
    estimates: Estimates, theta: BinnedTheta, seed: int, *, uptake: bool = False
) -> EffectCurve:
    """Label estimates, and fix the seed of their bands and tests."""
    axis, seed = theta.interventions.axis, derive_seed(seed, "multipliers")
    quantity = "Share treated" if uptake else "Mean outcome"
    return EffectCurve(estimates, axis, quantity, seed, _is_share=uptake)
