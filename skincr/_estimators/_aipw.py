"""The cross-fitted AIPW estimator: parameters in, fitted attributes out."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._adapters import choose_hazard_model, choose_outcome_model, hazard_uses_weights
from .._data._cohort import Cohort, read_cohort
from .._data._tables import convert_like, read_table
from .._fitting._cross_fitting import Fold, fit_folds
from .._fitting._evaluation import (
    Evaluation,
    count_tasks,
    evaluate_folds,
    predict_means,
)
from .._fitting._reliability import diagnose, warn_about_hazard, warn_of_unused_weights
from .._fitting._splits import make_splits
from .._inference import EffectCurve, from_influence
from .._learners import SplineHazard, SplineOutcome
from .._theta._binned_theta import BinnedTheta
from .._utils._composites import weight_keyword
from .._utils._messages import warn
from .._utils._parallel import Runner, start_runner
from .._utils._settings import draw_seed
from .._utils._typing import Array, Column, Learner, Seed, Table, Theta
from ._base import BaseIncrementalEstimator, bin_theta, make_curve


class IncrementalEffectEstimator(BaseIncrementalEstimator):
    """The mean outcome had treatment started sooner or later, by cross-fitted AIPW.

    An intervention multiplies each subject's hazard of starting treatment by theta.
    The estimator is not doubly robust: a wrong outcome model costs precision, but a
    wrong hazard model gives bias.

    Parameters
    ----------
    outcome_model : estimator, optional
        Any scikit-learn regressor, or classifier for a 0/1 outcome. It sees X
        followed by ``treatment_time`` and ``treated``. By default
        :class:`~skincr.learners.SplineOutcome`.
    hazard_model : estimator, optional
        Any scikit-survival model, or a hazard learner of :mod:`skincr.learners`. It
        sees X. By default :class:`~skincr.learners.SplineHazard`.
    theta : float, callable, sequence, mapping or Family, optional
        The interventions: numbers of at least 0, or functions ``f(t, X)`` that work
        row by row. By default 25 numbers from 0.5 to 2, evenly spaced in log.
    cv : int, splitter or list of splits, default=5
        Folds for cross-fitting: shuffled, and keeping clusters whole. Each row must
        be held out once. 1 means no cross-fitting, which suits only simple learners.
    n_repeats : int, default=1
        How many different splits to average over.
    time_grid : "auto", int or array-like, default="auto"
        A number of time bins, or their edges from 0 to the horizon.
    n_jobs : int, optional
        Parallel workers, as in joblib. Results do not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the folds, every learner whose own seed is None, and later bands.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    effect_curve_ : EffectCurve
        The estimates, with intervals, contrasts and tests.
    influence_values_ : ndarray of shape (n_samples, n_interventions)
        Each subject's term of the estimate, in the order of the input rows.
    nuisance_scores_ : dict
        Out-of-fold ``outcome_r2`` and ``hazard_brier_skill``.
    outcome_models_, hazard_models_ : sequence
        The fitted learners, one per fold and repeat.
    folds_ : list of ndarray
        The positions of the rows that each of them did not see.
    time_grid_ : ndarray
        The edges of the time bins.
    horizon_ : float
        When the outcome was measured.
    n_features_in_ : int
        The number of covariates.
    feature_names_in_ : ndarray
        Their names, if `X` was a data frame.

    Notes
    -----
    The fitted estimator keeps a copy of the cohort, so a pickle of it holds
    individual data.

    References
    ----------
    Z. Zhao, A. Ying and R. Xu (2026). Efficient Inference for Incremental Causal
    Effects of Time to Treatment. arXiv:2605.29348.

    Examples
    --------
    >>> from skincr import IncrementalEffectEstimator
    >>> from skincr.datasets import make_cohort, true_effect
    >>> X, y = make_cohort(5000, random_state=0)
    >>> model = IncrementalEffectEstimator(theta=[0.5, 2], random_state=0).fit(X, y)
    >>> abs(model.effect_curve_.estimate - true_effect([0.5, 2])) < 0.05
    array([ True,  True])
    """

    __metadata_request__score: ClassVar = {"sample_weight": True}
    _default_learners: ClassVar = {
        "outcome_model": SplineOutcome,
        "hazard_model": SplineHazard,
    }

    def __init__(
        self,
        outcome_model: Learner | None = None,
        hazard_model: Learner | None = None,
        *,
        theta: Theta = None,
        cv: Any = 5,
        n_repeats: int = 1,
        time_grid: Any = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.outcome_model = outcome_model
        self.hazard_model = hazard_model
        self.theta = theta
        self.cv = cv
        self.n_repeats = n_repeats
        self.time_grid = time_grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Table, y: Any, sample_weight: Column | None = None) -> Self:
        """Estimate the mean outcome under each intervention.

        Parameters
        ----------
        X : array-like, data frame of shape (n_samples, n_features), or None
            Covariates known at baseline.
        y : structured array or data frame
            From :func:`make_target`, or a frame with the same columns.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights, not frequencies; only their ratios matter.

        Returns
        -------
        self
        """
        seed = draw_seed(self.random_state)
        cohort, grid, theta = self._prepare(X, y, sample_weight)
        learners = self._choose_learners(cohort)
        splits = make_splits(self.cv, self.n_repeats, cohort, seed)
        n_tasks = 2 * len(splits) + count_tasks([test for _, test in splits])
        with start_runner(self.n_jobs, self.verbose, n_tasks) as runner:
            folds = fit_folds(runner, *learners, cohort, grid, splits, seed)
            evaluation = evaluate_folds(runner, folds, cohort, grid, theta)
        _warn_of_dropped_time(folds)
        warn_about_hazard(evaluation, cohort)
        diagnostics = diagnose(evaluation.weights, cohort, grid, theta)
        curve = _curve(evaluation, cohort, theta, seed)
        scores = evaluation.scores(cohort)

        self._remember(cohort, grid, theta, seed)
        self._folds, self._diagnostics = folds, diagnostics
        self.effect_curve_ = curve
        self.influence_values_ = evaluation.phi
        self.nuisance_scores_ = scores
        self.outcome_models_ = [fold.outcome.model for fold in folds if fold.outcome]
        self.hazard_models_ = [fold.hazard.model for fold in folds]
        self.folds_ = [fold.rows.copy() for fold in folds]
        return self

    def predict(self, X: Table) -> Array:
        """Predict each row's expected outcome under each intervention.

        These are the learners' predictions, averaged over the folds. Unlike
        ``effect_curve_``, they are not corrected for the learners' errors.

        Parameters
        ----------
        X : array-like, data frame of shape (n_samples, n_features), or None
            Covariates as in `fit`. None counts as one row.

        Returns
        -------
        ndarray of shape (n_samples, n_interventions)
            Of shape (n_samples,) if `theta` is one number or function.
        """
        check_is_fitted(self)
        table = self._as_fitted(read_table(X))
        means = predict_means(self._folds, table, self._grid.n_bins, self._theta)
        return means[:, 0] if self._theta.interventions.is_single else means

    def score(self, X: Table, y: Any, sample_weight: Column | None = None) -> float:
        """Measure how well the two learners predict these data.

        The effect plays no part, so a search cannot choose learners for the answer
        that they give.

        Parameters
        ----------
        X : array-like, data frame of shape (n_samples, n_features), or None
            Covariates as in `fit`.
        y : structured array or data frame
            From :func:`make_target`, with the same horizon as in `fit`.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights.

        Returns
        -------
        float
            The mean of the outcome model's R² and the hazard model's Brier skill,
            averaged over the folds' learners. Higher is better.
        """
        check_is_fitted(self)
        cohort = read_cohort(X, y, sample_weight)
        if not np.isclose(cohort.horizon, self.horizon_, rtol=1e-9, atol=0):
            raise ValueError(
                f"y has the horizon {cohort.horizon:g}, but the estimator was fitted "
                f"with {self.horizon_:g}. Use the same."
            )
        time = np.minimum(cohort.time, self.horizon_)
        cohort = replace(cohort, X=self._as_fitted(cohort.X), time=time)
        scores: list[float] = []
        for fold in self._folds:
            on_all = [replace(fold, rows=np.arange(len(cohort)))]
            evaluation = evaluate_folds(Runner(1), on_all, cohort, self._grid, None)
            scores += evaluation.scores(cohort).values()
        return float(np.mean(scores))

    def evaluate(self, theta: Theta) -> EffectCurve:
        """Estimate the mean outcome under other interventions, with no refit.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family
            Interventions, in any form that the constructor takes.

        Returns
        -------
        EffectCurve
        """
        binned, evaluation, _ = self._reevaluate(theta)
        return _curve(evaluation, self._cohort, binned, self._seed)

    def uptake_curve(self, theta: Theta = None) -> EffectCurve:
        """Estimate the share of subjects who would be treated by the horizon.

        A share is skewed near 0 and 1, so its limits lean towards a half.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        EffectCurve
        """
        binned, evaluation, _ = self._reevaluate(theta, uptake=True)
        cohort = replace(self._cohort, outcome=self._cohort.treated.astype(float))
        return _curve(evaluation, cohort, binned, self._seed, uptake=True)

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
            the ``mean_weight``, which should be near 1.
        """
        check_is_fitted(self)
        return self._diagnostics.copy() if theta is None else self._reevaluate(theta)[2]

    def _choose_learners(self, cohort: Cohort) -> tuple[Learner, Learner]:
        outcome = choose_outcome_model(self._learner("outcome_model"), cohort)
        hazard = choose_hazard_model(self._learner("hazard_model"), cohort)
        if cohort.weights is not None and not weight_keyword(outcome):
            warn_of_unused_weights("outcome_model", outcome)
        if cohort.weights is not None and not hazard_uses_weights(hazard):
            warn_of_unused_weights("hazard_model", hazard)
        return outcome, hazard

    def _reevaluate(
        self, theta: Theta, *, uptake: bool = False
    ) -> tuple[BinnedTheta, Evaluation, pd.DataFrame]:
        check_is_fitted(self)
        cohort, grid, folds = self._cohort, self._grid, self._folds
        binned = self._theta if theta is None else bin_theta(theta, cohort, grid)
        if uptake:
            folds = [replace(fold, outcome=None) for fold in folds]
        n_tasks = count_tasks([fold.rows for fold in folds])
        with start_runner(self.n_jobs, self.verbose, n_tasks) as runner:
            result = evaluate_folds(runner, folds, cohort, grid, binned)
        return binned, result, diagnose(result.weights, cohort, grid, binned)

    def _as_fitted(self, X: Table) -> Table:
        self._check_columns(X, reset=False)
        return convert_like(X, self._cohort.X)


def _curve(
    evaluation: Evaluation,
    cohort: Cohort,
    theta: BinnedTheta,
    seed: int,
    *,
    uptake: bool = False,
) -> EffectCurve:
    weights = cohort.weights_or_ones
    estimates = from_influence(evaluation.phi, cohort.outcome, weights, cohort.clusters)
    return make_curve(estimates, theta, seed, uptake=uptake)


def _warn_of_dropped_time(folds: list[Fold]) -> None:
    if all(fold.outcome and fold.outcome.drops_time for fold in folds):
        warn(
            "outcome_model ignores treatment_time and treated, which costs precision "
            "and makes predict flat. Its ColumnTransformer drops them unless you list "
            "them, or pass remainder='passthrough'."
        )
