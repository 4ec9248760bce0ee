"""The hazard model that ignores covariates."""

import numpy as np

from .._utils._typing import Array, Table
from ._base import Baseline, StepHazardLearner
from ._risk_sets import RiskSets


class KaplanMeierHazard(StepHazardLearner):
    """Minus the log of the Kaplan–Meier curve, the same for every subject.

    Right when treatment times do not depend on the covariates. If everyone left is
    treated at the last time, the chance of that is taken as 0.99. On spells with an
    ``entry``, a time without a tie takes the Nelson–Aalen step instead.

    Attributes
    ----------
    unique_times_ : ndarray
        The distinct treatment times seen in `fit`.

    Examples
    --------
    >>> import numpy as np
    >>> from skincr import make_target
    >>> from skincr.learners import KaplanMeierHazard
    >>> y = make_target([1, 2, 5, 5], [0, 0, 0, 0], horizon=5)
    >>> model = KaplanMeierHazard().fit(None, y)
    >>> np.exp(-model.predict_cumulative_hazard(None, [0, 1, 2])).round(2)
    array([[1.  , 0.75, 0.5 ]])
    """

    def _fit(self, X: Table, risk: RiskSets) -> Baseline:
        return Baseline(risk.crude_increments(), risk.periods(1))

    def _predict(self, X: Table, baseline: Array) -> Array:
        return np.tile(baseline, X.shape[0])
