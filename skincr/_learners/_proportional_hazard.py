"""Linear proportional hazards, exact for tied times."""

import numpy as np

from .._utils._parallel import single_threaded
from .._utils._settings import is_number
from .._utils._typing import Array, Table
from ._base import Baseline, StepHazardLearner, safe_exp
from ._encoding import Encoder
from ._linear import fit_linear
from ._risk_sets import RiskSets


class ProportionalHazard(StepHazardLearner):
    """Linear proportional hazards for grouped time.

    This is complementary log-log regression with an intercept per treatment time,
    which tends to Cox's model as ties vanish. It takes weights, text, categories,
    missing values and redundant columns.

    Parameters
    ----------
    alpha : float, default=0.001
        Ridge penalty on the coefficients of the standardised covariates. The
        default only keeps them finite.

    Attributes
    ----------
    unique_times_ : ndarray
        The distinct treatment times seen in `fit`.

    Examples
    --------
    >>> from skincr.datasets import make_cohort
    >>> from skincr.learners import ProportionalHazard
    >>> X, y = make_cohort(500, random_state=0)
    >>> model = ProportionalHazard().fit(X, y)
    >>> model.predict_cumulative_hazard(X, [0.5, 1, 2]).shape
    (500, 3)
    """

    def __init__(self, *, alpha: float = 1e-3) -> None:
        self.alpha = alpha

    @single_threaded
    def _fit(self, X: Table, risk: RiskSets) -> Baseline:
        if not (is_number(self.alpha) and 0 <= self.alpha < np.inf):
            raise ValueError(f"alpha must be a number from 0 up, got {self.alpha!r}.")
        self._encoder = Encoder()
        features = self._encoder.fit_transform(X, self._past)
        self._coef, increments = fit_linear(features, risk, max(self.alpha, 1e-8))
        return Baseline(increments, risk.periods(1))

    def _predict(self, X: Table, baseline: Array) -> Array:
        return baseline * safe_exp(self._coef @ self._encoder.transform(X))
