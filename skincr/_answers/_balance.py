"""How alike the weighted and the whole cohort are at baseline."""

import numpy as np
import pandas as pd

from .._columns._covariates import read_covariates
from .._fitting._fit import Fit
from .._utils._typing import Theta


def balance(fit: Fit, theta: Theta) -> pd.DataFrame:
    """Give standardised differences, a row per covariate or level."""
    binned, sampling = fit.read(theta), fit.cohort.weights_or_ones
    weights = fit.ask(binned).weights[:, :-1] * sampling[:, None]
    totals, rows = np.maximum(weights.sum(axis=0), 1e-300), {}
    for name, covariate, column in read_covariates(fit.cohort.X):
        if covariate is None:
            continue
        for part, feature in zip(
            covariate.parts(), covariate.expand(*column), strict=True
        ):
            centred = feature - np.average(feature, weights=sampling)
            spread = (
                np.sqrt(np.average(centred**2, weights=sampling))
                if np.ptp(1.0 * feature)
                else np.inf
            )
            rows[f"{name}{part}"] = centred @ weights / totals / spread
    values = np.reshape(list(rows.values()), (len(rows), len(binned)))
    index = pd.Index(list(rows), name="covariate")
    return pd.DataFrame(values, index, binned.interventions.axis.to_index())
