"""The subjects on whom an estimate leans most."""

import numpy as np
import pandas as pd

from .._columns._tables import column_at, column_labels, take_rows
from .._fitting._fit import Fit
from .._utils._settings import check_count
from .._utils._typing import Theta


def heaviest(fit: Fit, theta: Theta, n: int) -> pd.DataFrame:
    """List subjects by how far they move the estimate that they move most."""
    n, cohort, binned = check_count(n, "n", 1), fit.cohort, fit.read(theta)
    evaluation, phi = fit.ask_outcome(binned)
    shares = cohort.weights_or_ones / cohort.weights_or_ones.sum()
    moves = (shares @ phi - phi)[:, :-1] * (shares / np.maximum(1 - shares, 1e-300))[
        :, None
    ]
    which = np.abs(moves).argmax(axis=1)
    largest = moves[np.arange(len(cohort)), which]
    rows = np.argsort(-np.abs(largest), kind="stable")[:n]
    columns = {
        "intervention": binned.interventions.axis.labels[which[rows]],
        "weight": evaluation.weights[rows, which[rows]],
        "capped": evaluation.capped[rows, which[rows]],
        "treated": cohort.treated[rows],
        "wait": cohort.time[rows],
        "outcome": cohort.outcome[rows],
        "change_without": largest[rows],
    }
    X = take_rows(cohort.X, rows)
    for position, label in enumerate(column_labels(X)):
        name = f"{label} (covariate)" if label in columns else label
        columns[name] = np.asarray(column_at(X, position))
    labels = rows if cohort.labels is None else cohort.labels[rows]
    return pd.DataFrame(columns, pd.Index(labels, name=cohort.label_name))
