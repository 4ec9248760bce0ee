"""The paper's comparator: parameters in, fitted attributes out."""

from typing import Any, ClassVar

from .._learners import ProportionalHazard
from .._pickles import recorded
from .._utils.settings import MAX_BOOTSTRAP, check_count
from .._utils.typing import Learner, Seed, Theta
from .base import BaseIncrementalEstimator, Resampling


@recorded("IncrementalIPWEstimator")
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
    dropout_model : estimator, optional
        A model of the hazard of dropping out, unused if nobody does. It sees X,
        ``treatment_time`` and ``treated``, and may be any `hazard_model`. By default
        :class:`~skincr.learners.ProportionalHazard`, with effects that vanish if
        dropouts are few.
    stop_model : estimator, optional
        A model of the hazard of stopping, and of restarting, where `y` records them. It
        may be any `hazard_model`, and is fitted once for each, on the time since the
        start or the stop. It sees X and any ``stop_time`` and ``treatment_time``. By
        default :class:`~skincr.learners.ProportionalHazard`.
    choice_model, visit_model : estimator, optional
        As for :class:`IncrementalEffectEstimator`, with the same defaults.
    theta : float, callable, StartWithin, Strategy, sequence, mapping or Family
        The interventions, as for :class:`IncrementalEffectEstimator`.
    weight_cap : "auto", float or None, default=None
        The largest weight, as for :class:`IncrementalEffectEstimator`. Nothing stands
        in for the weight that a cap removes, so it draws the estimate towards 0.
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
    dropout_models_ : sequence
        The fitted dropout model; empty if nobody drops out.
    stop_models_, restart_models_ : sequence
        The fitted models of stopping and restarting; empty if nobody does.
    choice_models_ : sequence
        The fitted classifiers of the choice; empty if `y` has none.
    visit_models_ : sequence
        The fitted visit models: those of starting, then those of dropout, stopping and
        restarting, as far as they were needed.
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

    _is_augmented = False
    _default_learners: ClassVar = {
        "hazard_model": ProportionalHazard,
        "dropout_model": ProportionalHazard,
        "stop_model": ProportionalHazard,
    }

    def __init__(
        self,
        hazard_model: Learner | None = None,
        *,
        dropout_model: Learner | None = None,
        stop_model: Learner | None = None,
        choice_model: Learner | None = None,
        visit_model: Learner | None = None,
        theta: Theta = None,
        weight_cap: float | str | None = None,
        n_bootstrap: int = 200,
        time_grid: Any = "auto",
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.hazard_model = hazard_model
        self.dropout_model = dropout_model
        self.stop_model = stop_model
        self.choice_model = choice_model
        self.visit_model = visit_model
        self.theta = theta
        self.weight_cap = weight_cap
        self.n_bootstrap = n_bootstrap
        self.time_grid = time_grid
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _resampling(self) -> Resampling:
        count = check_count(self.n_bootstrap, "n_bootstrap", 2, MAX_BOOTSTRAP)
        return Resampling(n_bootstrap=count)
