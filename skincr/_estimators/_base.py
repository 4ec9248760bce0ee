"""What the two estimators share: scikit-learn's contract, and the checks of weights."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._answers._balance import balance
from .._answers._heaviest import heaviest
from .._cohort._checks import check_covariates, check_estimable, check_width
from .._cohort._cohort import read_cohort
from .._cohort._history import History
from .._columns._tables import read_table, with_text_names
from .._fitting._cross_fitting import Learners
from .._fitting._fit import Fit, bin_theta
from .._fitting._limits import bytes_to_evaluate, bytes_to_fit, check_size, read_cap
from .._fitting._splits import Split, make_splits
from .._inference import EffectCurve
from .._learners import SplineOutcome
from .._theta._interventions import read_interventions
from .._timeline._timeline import build_timeline
from .._utils._memory import check_memory
from .._utils._settings import draw_seed
from .._utils._typing import Array, Column, Seed, Table, Theta
from .._warnings._cohort import warn_about_cohort
from .._warnings._columns import warn_about_columns
from .._warnings._visits import warn_about_visits
from ._learner_choice import choose_learners, reads_covariates_itself
from ._showing import ShowingMixin


class BaseIncrementalEstimator(ShowingMixin, BaseEstimator):
    """Base class; fitted attributes are set all at once, or not at all."""

    # What a search or pipeline is given must never be left behind.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "history": True}

    _default_learners: ClassVar[dict[str, type]]
    _method: ClassVar[str]
    theta: Theta
    weight_cap: float | str | None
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
        for name, default in (
            self._default_learners | {"visit_model": SplineOutcome}
        ).items():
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
            the ``mean_weight``, which should be near 1. These are the weights before
            the cap, and they also make up for dropout. With a deadline among the
            interventions, also ``share_pushed``, who start by appointment, and
            ``n_stand_ins``, the effective number who really started at such times.
        """
        fit = self._fitted()
        if theta is None:
            return self._diagnostics.copy()
        binned = fit.read(theta)
        return fit.diagnose(binned, fit.ask(binned), see=False)

    def heaviest(self, theta: Theta = None, *, n: int = 10) -> pd.DataFrame:
        """List the subjects who have the most influence on an estimate.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.
        n : int, default=10
            How many subjects to list.

        Returns
        -------
        DataFrame
            A row per subject, by id or row label, at the ``intervention`` that they
            move most: their ``weight`` before the cap, whether it was ``capped``,
            whether they were ``treated``, their ``wait`` and ``outcome``, and the
            estimate's ``change_without`` them, with the learners as they are. Their
            baseline covariates follow.
        """
        return heaviest(self._fitted(), theta, n)

    def balance(self, theta: Theta = None, *, at: str = "baseline") -> pd.DataFrame:
        """Show what the hazard models leave unadjusted.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`. Only for ``at="baseline"``.
        at : {"baseline", "start"}, default="baseline"
            "baseline" compares the weighted cohort with the whole one: an intervention
            changes who is treated when, and not who is in the cohort. "start" compares
            those who start with those still waiting then, in their current values. Only
            that view sees a confounder that changes.

        Returns
        -------
        DataFrame
            Differences in standard deviations, with a row per covariate or level. At
            baseline there is a column per intervention, which should be near 0; a
            covariate that varies only later is blank. At the start the columns are
            ``unadjusted``, and ``adjusted`` by the hazard model, which should be near
            0.
        """
        return balance(self._fitted(), theta, at)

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
        cap = read_cap(self.weight_cap, cohort)
        given = cohort
        cohort, timeline = build_timeline(self.time_grid, cohort, seed)
        learners = choose_learners(vars(self), self._default_learners, cohort, timeline)
        if is_ours := reads_covariates_itself(learners):
            check_width(cohort.X)
        check_estimable(given)
        splits = make_splits(cv, n_repeats, cohort, seed)
        n_features = check_covariates(
            read_table(X, len(cohort)), splits[0][0] if is_ours else None, history
        )
        evaluating = bytes_to_evaluate(
            cohort, n_theta, learners.outcome is not None, len(splits)
        )
        check_memory(max(evaluating, bytes_to_fit(cohort, n_features)))
        theta = bin_theta(self.theta, cohort, timeline)
        warn_about_cohort(given)
        warn_about_columns(given)
        warn_about_visits(given)
        fit = Fit(cohort, timeline, [], theta, seed, cap, self.n_jobs, self.verbose)
        return fit, learners, splits

    def _remember(
        self,
        fit: Fit,
        curve: EffectCurve,
        diagnostics: pd.DataFrame,
        scores: dict[str, float],
        warnings: list[str],
        n_capped: Array,
    ) -> None:
        self._check_columns(fit.cohort.given_X, reset=True)
        self._fit, self._diagnostics = fit, diagnostics
        self._scores, self._warnings, self._n_capped = scores, warnings, n_capped
        self.effect_curve_ = curve
        self.dropout_models_ = [f.dropout.model for f in fit.folds if f.dropout]
        hazards = [f.hazard for f in fit.folds] + [f.dropout for f in fit.folds]
        self.visit_models_ = [h.at_visits.model for h in hazards if h and h.at_visits]
        self.time_grid_ = fit.timeline.starting.grid.edges.copy()
        self.horizon_ = fit.timeline.horizon

    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return replace(self._fit, n_jobs=self.n_jobs, verbose=self.verbose)

    def _check_columns(self, X: Table, *, reset: bool) -> None:
        table = with_text_names(X)
        validate_data(
            self, table, y="no_validation", reset=reset, skip_check_array=True
        )
