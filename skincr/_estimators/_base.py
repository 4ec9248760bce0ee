"""What the two estimators share: scikit-learn's contract, and the checks of weights."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._answers._balance import balance
from .._cohort._checks import check_covariates, check_estimable, check_width
from .._cohort._cohort import read_cohort
from .._cohort._history import History
from .._columns._tables import read_table, with_text_names
from .._fitting._cross_fitting import Learners
from .._fitting._fit import Fit, bin_theta
from .._fitting._limits import bytes_to_evaluate, bytes_to_fit, check_size
from .._fitting._splits import Split, make_splits
from .._inference import EffectCurve
from .._theta._interventions import read_interventions
from .._timeline._slots import build_slots
from .._utils._memory import check_memory
from .._utils._settings import draw_seed
from .._utils._typing import Column, Seed, Table, Theta
from .._warnings._cohort import warn_about_cohort
from .._warnings._columns import warn_about_columns
from ._learner_choice import choose_learners, reads_covariates_itself
from ._showing import ShowingMixin


class BaseIncrementalEstimator(ShowingMixin, BaseEstimator):
    """Base class; fitted attributes are set all at once, or not at all."""

    # What a search or pipeline is given must never be left behind.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "history": True}

    _default_learners: ClassVar[dict[str, type]]
    _method: ClassVar[str]
    theta: Theta
    time_grid: Any
    n_jobs: int | None
    random_state: Seed
    verbose: int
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

    def diagnostics(self, theta: Theta = None) -> pd.DataFrame:
        """Show how hard each intervention leans on a few subjects.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        DataFrame
            Per intervention, the ``effective_sample_size``, the ``max_weight`` and
            the ``mean_weight``, which should be near 1. The weights also make up for
            dropout.
        """
        fit = self._fitted()
        if theta is None:
            return self._diagnostics.copy()
        binned = fit.read(theta)
        return fit.diagnose(binned, fit.ask(binned).weights, see=False)

    def balance(self, theta: Theta = None) -> pd.DataFrame:
        """Compare the covariates of the weighted cohort with those of the whole one.

        An intervention changes who is treated when, and not who is in the cohort. So if
        the hazard models are right, the weights leave every covariate's mean alone.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        DataFrame
            A row per baseline covariate or level, and a column per intervention, of
            differences in standard deviations. They should be near 0.
        """
        return balance(self._fitted(), theta)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        # X reaches the learners untouched, and the default ones take all of these.
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags

    def _prepare(
        self,
        X: Any,
        y: Any,
        sample_weight: Column | None,
        history: History | None,
        cv: Any = 1,
        n_repeats: int = 1,
    ) -> tuple[Fit, Learners, list[Split]]:
        """Do all that needs no learner fitted; the fit has no folds yet."""
        seed = draw_seed(self.random_state)
        cohort = read_cohort(X, y, sample_weight, history)
        n_theta = len(read_interventions(self.theta))
        check_size(len(cohort), n_theta)
        learners = choose_learners(vars(self), self._default_learners, cohort)
        if is_ours := reads_covariates_itself(learners):
            check_width(cohort.X)
        check_estimable(cohort)
        splits = make_splits(cv, n_repeats, cohort, seed)
        n_features = check_covariates(
            read_table(X, len(cohort)), splits[0][0] if is_ours else None
        )
        evaluating = bytes_to_evaluate(
            cohort, n_theta, learners.outcome is not None, len(splits)
        )
        check_memory(max(evaluating, bytes_to_fit(cohort, n_features)))
        cohort = cohort if cohort.is_plain else cohort.ranked()
        slots = build_slots(self.time_grid, cohort, seed)
        theta = bin_theta(self.theta, cohort, slots)
        warn_about_cohort(cohort)
        warn_about_columns(cohort)
        return (
            Fit(cohort, slots, [], theta, seed, self.n_jobs, self.verbose),
            learners,
            splits,
        )

    def _remember(
        self,
        fit: Fit,
        curve: EffectCurve,
        diagnostics: pd.DataFrame,
        scores: dict[str, float],
        warnings: list[str],
    ) -> None:
        self._check_columns(fit.cohort.X, reset=True)
        self._fit, self._diagnostics = fit, diagnostics
        self._scores, self._warnings = scores, warnings
        self.effect_curve_ = curve
        self.dropout_models_ = [f.dropout.model for f in fit.folds if f.dropout]
        self.time_grid_ = fit.slots.treatment.edges.copy()
        self.horizon_ = fit.slots.horizon

    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return replace(self._fit, n_jobs=self.n_jobs, verbose=self.verbose)

    def _check_columns(self, X: Table, *, reset: bool) -> None:
        table = with_text_names(X)
        validate_data(
            self, table, y="no_validation", reset=reset, skip_check_array=True
        )
