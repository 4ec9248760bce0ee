"""The cross-fitted AIPW estimator: parameters in, fitted attributes out."""

from typing import Any, ClassVar, Self

import numpy as np

from .._answers import _moved, _over_time, _subgroups, _target_uptake
from .._answers._prediction import predict_means, score_learners
from .._cohort._cohort import read_cohort
from .._cohort._history import History
from .._columns._tables import convert_like, read_table
from .._fitting._evaluation import count_tasks
from .._inference import EffectCurve, EffectCurves, Sensitivity
from .._learners import SplineHazard, SplineOutcome
from .._theta._binned_theta import BinnedTheta
from .._utils._memory import explaining_memory
from .._utils._messages import recording
from .._utils._parallel import start_runner
from .._utils._typing import Array, Column, Learner, Seed, Table, Theta
from .._values._questions import OUTCOME, START
from .._warnings._learners import warn_about_learners
from ._base import BaseIncrementalEstimator


class IncrementalEffectEstimator(BaseIncrementalEstimator):
    """The mean outcome had treatment started sooner or later, by cross-fitted AIPW.

    An intervention multiplies each subject's hazard of starting treatment by theta.
    Results are for a cohort in which nobody drops out. The estimator is not doubly
    robust: a wrong outcome model costs precision, but a wrong hazard model gives bias.

    Parameters
    ----------
    outcome_model : estimator, optional
        Any scikit-learn regressor, or classifier for a 0/1 outcome. It sees X
        followed by ``treatment_time`` and ``treated``, and with exits, dropout or a
        history by ``follow_up_time``. By default
        :class:`~skincr.learners.SplineOutcome`.
    hazard_model : estimator, optional
        Any scikit-survival model, or a hazard learner of :mod:`skincr.learners`. It
        sees X. By default :class:`~skincr.learners.SplineHazard`. With a history it
        needs delayed entry, which scikit-survival lacks.
    dropout_model : estimator, optional
        A model of the hazard of dropping out, unused if nobody does. It sees X,
        ``treatment_time`` and ``treated``, and needs delayed entry, as the hazard
        learners of :mod:`skincr.learners` have. By default
        :class:`~skincr.learners.SplineHazard`, with effects that vanish if dropouts are
        few.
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
        Out-of-fold ``outcome_r2`` and ``hazard_brier_skill``, and
        ``dropout_brier_skill`` if anyone drops out.
    outcome_models_, hazard_models_, dropout_models_ : sequence
        The fitted learners, one per fold and repeat. Without dropout, the last is
        empty.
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

    __metadata_request__score: ClassVar = {"sample_weight": True, "history": True}
    _method = "cross-fitted AIPW"
    _default_learners: ClassVar = {
        "outcome_model": SplineOutcome,
        "hazard_model": SplineHazard,
        "dropout_model": SplineHazard,
    }

    def __init__(
        self,
        outcome_model: Learner | None = None,
        hazard_model: Learner | None = None,
        *,
        dropout_model: Learner | None = None,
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
        self.dropout_model = dropout_model
        self.theta = theta
        self.cv = cv
        self.n_repeats = n_repeats
        self.time_grid = time_grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: Column | None = None,
        *,
        history: History | None = None,
    ) -> Self:
        """Estimate the mean outcome under each intervention.

        Parameters
        ----------
        X : array-like, data frame of shape (n_samples, n_features), or None
            Covariates known at baseline.
        y : structured array or data frame
            From :func:`make_target` or :func:`make_event_target`, or a frame with the
            same columns.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights, not frequencies; only their ratios matter.
        history : History, optional
            Later measurements of the covariates. `y` must then have ids.

        Returns
        -------
        self
        """
        with recording() as warnings, explaining_memory():
            fit, learners, splits = self._prepare(
                X, y, sample_weight, history, self.cv, self.n_repeats
            )
            n_tasks = 2 * len(splits) + count_tasks(
                [s[1] for s in splits], fit.slots, True
            )
            with start_runner(self.n_jobs, self.verbose, n_tasks) as runner:
                fit, result, report = fit.completed(runner, learners, splits, [OUTCOME])
            warn_about_learners(fit, report, learners, splits)
            diagnostics = fit.diagnose(fit.theta, result.weights)
        phi = result.phi[0]
        values = result.values
        scores = report.scores(fit.cohort)
        folds = fit.folds
        del result  # its weights are as large as phi, and the curve needs as much again
        curve = fit.curve(fit.estimate(phi), fit.theta.interventions.axis)

        self._remember(fit, curve, diagnostics, scores, warnings)
        self._values, self._history, self._reference = values, history, phi[:, -1]
        self.influence_values_ = phi[:, :-1]
        self.nuisance_scores_ = dict(scores)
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
            Baseline covariates as in `fit`. None counts as one row.

        Returns
        -------
        ndarray of shape (n_samples, n_interventions)
            Of shape (n_samples,) if `theta` is one number or function.
        """
        fit = self._fitted()
        means = predict_means(fit, self._values, self._as_fitted(read_table(X)))
        return means[:, 0] if fit.theta.interventions.is_single else means

    def score(
        self,
        X: Table,
        y: Any,
        sample_weight: Column | None = None,
        *,
        history: History | None = None,
    ) -> float:
        """Measure how well the learners predict these data.

        The effect plays no part, so a search cannot choose learners for the answer
        that they give.

        Parameters
        ----------
        X : array-like, data frame of shape (n_samples, n_features), or None
            Covariates as in `fit`.
        y : structured array or data frame
            A target of the same kind and horizon as in `fit`.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights.
        history : History, optional
            Later measurements for these subjects. By default, the history of `fit`.

        Returns
        -------
        float
            The mean of the outcome model's R² and the Brier skills of the hazard
            model and any dropout model, averaged over the folds' learners. Higher is
            better. With exits, dropout or a history, each skill is first scaled from
            one slot to all.
        """
        fit, history = self._fitted(), history or self._history
        table = X if X is None else self._as_fitted(read_table(X))
        cohort = read_cohort(table, y, sample_weight, history)
        self._check_columns(cohort.X, reset=False)
        return score_learners(fit, cohort)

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
        return self._fitted().curve_over(theta, OUTCOME)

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
        return self._fitted().curve_over(theta, START, "Share treated", is_share=True)

    def risk_curves(
        self, theta: Theta = None, times: Column | None = None
    ) -> EffectCurves:
        """Estimate the risk of the event over time, under each intervention.

        This needs a target from :func:`make_event_target`. With competing events, a
        risk is a cumulative incidence.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions. By default those of `fit` if there are at most five, and
            otherwise the first, no intervention, and the last.
        times : array-like, optional
            Times since baseline. By default 20 equal steps to the horizon.

        Returns
        -------
        EffectCurves
            A curve over time for each intervention. Contrasts and tests are against no
            intervention at the same time.
        """
        return _over_time.risk_curves(self._fitted(), theta, times)

    def restricted_mean(self, theta: Theta = None) -> EffectCurve:
        """Estimate the mean time free of either event, up to the horizon.

        This needs a target from :func:`make_event_target`.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        EffectCurve
        """
        return _over_time.restricted_mean(self._fitted(), theta)

    def subgroup_curves(self, by: Any, theta: Theta = None) -> EffectCurves:
        """Estimate the curve within groups of subjects, with no refit.

        Parameters
        ----------
        by : str, int or callable
            A column of X, by name or position, or a function of X that returns a label
            for each row. It is read at baseline. Blank labels form the group "missing".
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        EffectCurves
            A curve for each group. ``contrast().homogeneity_test()`` tests whether the
            effect differs between them.
        """
        fit = self._fitted()
        return _subgroups.subgroup_curves(
            fit, *_subgroups.read_groups(fit, by), *self._influence(theta)
        )

    def at_uptake(self, shares: float | Column) -> EffectCurve:
        """Estimate the mean outcome if a target share were treated by the horizon.

        Each share is reached by its own constant theta. The intervals allow for that
        theta being estimated.

        Parameters
        ----------
        shares : float or array-like
            Between 0 and 1. One that the data cannot support is an error.

        Returns
        -------
        EffectCurve
            Over the shares.
        """
        return _target_uptake.at_uptake(self._fitted(), shares)

    def theta_for_uptake(self, shares: float | Column) -> float | Array:
        """Find the constant theta at which a target share would be treated.

        Parameters
        ----------
        shares : float or array-like
            As in `at_uptake`.

        Returns
        -------
        float or ndarray of shape (n_shares,)
            The smallest such theta; a float if `shares` is one number.
        """
        return _target_uptake.theta_for_uptake(self._fitted(), shares)

    def sensitivity(self, theta: Theta = None) -> Sensitivity:
        """Bound the effects, should a confounder have been missed.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        Sensitivity
        """
        return _moved.sensitivity(self._fitted(), *self._influence(theta))

    def _influence(self, theta: Theta) -> tuple[BinnedTheta, Array]:
        fit = self._fitted()
        if theta is None:
            return fit.theta, np.column_stack([self.influence_values_, self._reference])
        return (binned := fit.read(theta)), fit.answer(binned, OUTCOME)[0]

    def _as_fitted(self, X: Table) -> Table:
        self._check_columns(X, reset=False)
        return convert_like(X, self._fit.cohort.X)
