"""The paper's comparator: parameters in, fitted attributes out."""

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._adapters import (
    FittedHazard,
    choose_hazard_model,
    fit_hazard,
    hazard_uses_weights,
)
from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._fitting._bootstrap import draw_replicates, plan_batches
from .._fitting._cross_fitting import Fold
from .._fitting._evaluation import Evaluation, count_tasks, evaluate_folds
from .._fitting._reliability import diagnose, warn_about_hazard, warn_of_unused_weights
from .._inference import from_influence, from_replicates
from .._learners import ProportionalHazard
from .._theta._binned_theta import BinnedTheta
from .._utils._parallel import Runner, start_runner
from .._utils._settings import MAX_BOOTSTRAP, check_count, derive_seed, draw_seed
from .._utils._typing import Column, Learner, Seed, Table, Theta
from ._base import BaseIncrementalEstimator, bin_theta, make_curve


class IncrementalIPWEstimator(BaseIncrementalEstimator):
    """The mean outcome had treatment started sooner or later, by weighting alone.

    This is the comparator of Zhao, Ying and Xu (2026), with their Bayesian bootstrap.
    It needs a simple hazard model that is right, and is less precise than
    :class:`IncrementalEffectEstimator`. Its weights are not normalised, so it does
    not follow a shift of the outcome exactly.

    Parameters
    ----------
    hazard_model : estimator, optional
        As for :class:`IncrementalEffectEstimator`, but fitted on all rows. By default
        :class:`~skincr.learners.ProportionalHazard`. If it takes no weights, the
        bootstrap resamples.
    theta : float, callable, sequence, mapping or Family, optional
        The interventions, as for :class:`IncrementalEffectEstimator`.
    n_bootstrap : int, default=200
        How many times to refit for the standard errors.
    time_grid : "auto", int or array-like, default="auto"
        A number of time bins, or their edges from 0 to the horizon.
    n_jobs : int, optional
        Parallel workers, as in joblib. Results do not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the bootstrap, a learner whose own seed is None, and later bands.
    verbose : int, default=0
        1 shows a progress bar.

    Attributes
    ----------
    effect_curve_ : EffectCurve
        The estimates, with intervals, contrasts and tests.
    time_grid_ : ndarray
        The edges of the time bins.
    horizon_ : float
        When the outcome was measured.
    n_features_in_ : int
        The number of covariates.
    feature_names_in_ : ndarray
        Their names, if `X` was a data frame.

    Examples
    --------
    >>> from skincr import IncrementalIPWEstimator
    >>> from skincr.datasets import make_cohort, true_effect
    >>> X, y = make_cohort(2000, random_state=0)
    >>> model = IncrementalIPWEstimator(theta=[0.5, 2], random_state=0).fit(X, y)
    >>> abs(model.effect_curve_.estimate - true_effect([0.5, 2])) < 0.1
    array([ True,  True])
    """

    _default_learners: ClassVar = {"hazard_model": ProportionalHazard}

    def __init__(
        self,
        hazard_model: Learner | None = None,
        *,
        theta: Theta = None,
        n_bootstrap: int = 200,
        time_grid: Any = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.hazard_model = hazard_model
        self.theta = theta
        self.n_bootstrap = n_bootstrap
        self.time_grid = time_grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Table, y: Any, sample_weight: Column | None = None) -> Self:
        """Estimate the mean outcome under each intervention.

        See :meth:`IncrementalEffectEstimator.fit` for the parameters.
        """
        seed = draw_seed(self.random_state)
        n_bootstrap = check_count(self.n_bootstrap, "n_bootstrap", 2, MAX_BOOTSTRAP)
        cohort, grid, theta = self._prepare(X, y, sample_weight)
        model = choose_hazard_model(self._learner("hazard_model"), cohort)
        if cohort.weights is not None and not hazard_uses_weights(model):
            warn_of_unused_weights("hazard_model", model)
        batches, everyone = plan_batches(model, n_bootstrap), np.arange(len(cohort))
        n_tasks = count_tasks([everyone]) + len(batches)
        with start_runner(self.n_jobs, self.verbose, n_tasks) as runner:
            own_seed = derive_seed(seed, "hazard")
            hazard = fit_hazard(
                model, cohort.take(everyone), grid, own_seed, "all rows"
            )
            evaluation = _weigh(runner, hazard, cohort, grid, theta)
            draws = draw_replicates(runner, model, cohort, grid, theta, batches, seed)
        warn_about_hazard(evaluation, cohort)
        diagnostics = diagnose(evaluation.weights, cohort, grid, theta)
        Y, weights = cohort.outcome, cohort.weights_or_ones
        point = from_influence(
            evaluation.weights * Y[:, None], Y, weights, cohort.clusters
        )
        curve = make_curve(from_replicates(point, draws), theta, seed)

        self._remember(cohort, grid, theta, seed)
        self._hazard, self._diagnostics = hazard, diagnostics
        self.effect_curve_ = curve
        return self

    def diagnostics(self, theta: Theta = None) -> pd.DataFrame:
        """Show how hard each intervention leans on a few subjects.

        See :meth:`IncrementalEffectEstimator.diagnostics`.
        """
        check_is_fitted(self)
        if theta is None:
            return self._diagnostics.copy()
        cohort, grid = self._cohort, self._grid
        binned = bin_theta(theta, cohort, grid)
        evaluation = _weigh(Runner(self.n_jobs), self._hazard, cohort, grid, binned)
        return diagnose(evaluation.weights, cohort, grid, binned)


def _weigh(
    runner: Runner,
    hazard: FittedHazard,
    cohort: Cohort,
    grid: TimeGrid,
    theta: BinnedTheta,
) -> Evaluation:
    whole = Fold(np.arange(len(cohort)), hazard, None)
    return evaluate_folds(runner, [whole], cohort, grid, theta)
