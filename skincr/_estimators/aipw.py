"""The cross-fitted AIPW estimator: parameters in, fitted attributes out."""

from typing import Any, ClassVar, Self

from .._answers.prediction import BaselineRegression, predict_means, score_learners
from .._checks.learners import warn_about_learners
from .._columns.tables import convert_like, read_table
from .._engine.evaluation import count_tasks
from .._learners import SplineHazard, SplineOutcome
from .._nuisances.outcomes import OUTCOME
from .._pickles import recorded
from .._reading.cohort import read_cohort
from .._reading.history import History
from .._utils.memory import explaining_memory
from .._utils.messages import recording
from .._utils.parallel import start_runner
from .._utils.typing import Array, Column, Learner, Seed, Table, Theta
from .base import BaseIncrementalEstimator
from .questions import QuestionsMixin


@recorded("IncrementalEffectEstimator")
class IncrementalEffectEstimator(QuestionsMixin, BaseIncrementalEstimator):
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
    visit_model : estimator, optional
        Any scikit-learn classifier, for the chance of starting, or of being last seen,
        at a visit. It is fitted only if such things happen at visits, and sees X and
        ``follow_up_time``. By default :class:`~skincr.learners.SplineOutcome`.
    theta : float, callable, StartWithin, sequence, mapping or Family, optional
        The interventions: numbers of at least 0, functions ``f(t, X)`` that work row
        by row, or deadlines. By default 25 numbers from 0.5 to 2, evenly spaced in log.
    weight_cap : "auto", float or None, default="auto"
        The largest weight of any subject; beyond it, the outcome model stands in.
        "auto" is the larger of 10 and √n · ln(n) / 5. None is the paper's estimator to
        the letter.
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
        ``dropout_brier_skill`` and ``visit_brier_skill`` if those are fitted.
    outcome_models_, hazard_models_, dropout_models_ : sequence
        The fitted learners, one per fold and repeat. Without dropout, the last is
        empty.
    folds_ : list of ndarray
        The positions of the rows that each of them did not see.
    visit_models_ : sequence
        The fitted visit models: those of starting, then those of dropout, as far as
        they were needed.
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
    # Only a model that was stored by an earlier release has its own way to predict.
    _stored_means: list[BaselineRegression] | None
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
        visit_model: Learner | None = None,
        theta: Theta = None,
        weight_cap: float | str | None = "auto",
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
        self.visit_model = visit_model
        self.theta = theta
        self.weight_cap = weight_cap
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
                [s[1] for s in splits], fit.timeline, True
            )
            with start_runner(self.n_jobs, self.verbose, n_tasks) as runner:
                fit, result, performance = fit.completed(
                    runner, learners, splits, [OUTCOME]
                )
            warn_about_learners(fit, result, learners, splits)
            diagnostics = fit.diagnose(fit.theta, result)
        phi = result.phi[0]
        n_capped = result.capped[:, :-1].sum(axis=0)
        scores = performance.scores(fit.cohort)
        folds = fit.folds
        del result  # its weights are as large as phi, and the curve needs as much again
        curve = fit.curve(fit.estimate(phi), fit.theta.interventions.axis)

        self._remember(fit, curve, diagnostics, scores, warnings, n_capped)
        self._stored_means, self._history, self._reference = None, history, phi[:, -1]
        self.influence_values_ = phi[:, :-1]
        self.nuisance_scores_ = dict(scores)
        self.outcome_models_ = [fold.outcome.model for fold in folds if fold.outcome]
        self.hazard_models_ = [fold.hazard.model for fold in folds]
        self.folds_ = [fold.rows.copy() for fold in folds]
        return self

    def predict(self, X: Table) -> Array:
        """Predict each row's expected outcome under each intervention.

        In the paper's case these are the learners' predictions, averaged over the
        folds. With follow-up, and for deadlines, they come from a regression of the
        influence values on those predictions and on X. They have no intervals.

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
        table = fit.cohort.complete(self._as_fitted(read_table(X)))
        means = predict_means(
            fit, self.influence_values_, self._reference, table, self._stored_means
        )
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
            model and any dropout or visit model, averaged over the folds' learners.
            Higher is better. With exits, dropout or a history, each skill is first
            scaled from a short time to the whole follow-up.
        """
        fit, history = self._fitted(), history or self._history
        table = X if X is None else self._as_fitted(read_table(X))
        cohort = read_cohort(table, y, sample_weight, history, like=fit.cohort)
        self._check_columns(cohort.given_X, reset=False)
        return score_learners(fit, cohort)

    def _as_fitted(self, X: Table) -> Table:
        self._check_columns(X, reset=False)
        return convert_like(X, self._fit.cohort.given_X)
