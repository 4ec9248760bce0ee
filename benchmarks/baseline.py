"""The paper's equation for its AIPW estimator, transcribed literally.

It sums over every observed treatment time, so it costs n² per intervention and is
wrong for tied times. It shares no formula with the package, which makes it an
independent check as well as the baseline for speed.
"""

from collections.abc import Callable

import numpy as np
from sklearn.linear_model import LinearRegression

from skincr.learners import ProportionalHazard


def paper_influence(Lambda, mu, theta, U, Delta, Y, u):
    """Give phi. Columns are the treatment times `u`; `mu` has one more, the horizon."""
    rows = np.arange(len(U))
    up_to_U = u <= U[:, None]
    at_U = np.searchsorted(u, U, side="right") - 1
    d_Lambda = np.diff(Lambda, axis=1, prepend=0)
    theta_U = np.where(Delta, theta[rows, at_U], 1)

    weight = theta_U * np.exp(-((theta - 1) * d_Lambda * up_to_U).sum(axis=1))

    # The intervened survival curve, which drops to 0 at the horizon.
    S = np.exp(-np.cumsum(theta * d_Lambda, axis=1))
    mu_dS = mu * np.diff(S, axis=1, prepend=1, append=0)

    d_exp_Lambda = np.diff(np.exp(Lambda), axis=1, prepend=1)
    inner = np.cumsum((theta - 1) * d_exp_Lambda * up_to_U, axis=1)
    second = (mu_dS[:, :-1] * inner).sum(axis=1) + mu_dS[:, -1] * inner[:, -1]

    after_U = (mu_dS[:, :-1] * ~up_to_U).sum(axis=1) + mu_dS[:, -1]
    third = (theta_U - 1) * np.exp(Lambda[rows, at_U]) * after_U
    return Y * weight - second + third


def paper_estimate(
    X: np.ndarray, y: np.ndarray, thetas: list[Callable[..., np.ndarray]]
) -> np.ndarray:
    """Fit proportional hazards and linear regression on all rows, and average phi."""
    U, Delta, Y = y["time"], y["treated"], y["outcome"]
    u = np.unique(U[Delta])
    hazard = ProportionalHazard().fit(X, y)
    outcome = LinearRegression().fit(np.column_stack([X, U, Delta]), Y)
    *slopes, per_time, if_treated = outcome.coef_
    in_time = np.append(per_time * u + if_treated, per_time * y["horizon"][0])

    totals = np.zeros(len(thetas))
    # In blocks, which is faster than n × n arrays and so fairer to the baseline.
    for rows in np.array_split(np.arange(len(y)), max(len(y) // 32, 1)):
        Lambda = np.ascontiguousarray(hazard.predict_cumulative_hazard(X[rows], u))
        mu = (outcome.intercept_ + X[rows] @ slopes)[:, None] + in_time
        for g, theta in enumerate(thetas):
            values = theta(u, X[rows, :, None])  # broadcasts to (rows, times)
            data = U[rows], Delta[rows], Y[rows]
            totals[g] += paper_influence(Lambda, mu, values, *data, u).sum()
    return totals / len(y)
