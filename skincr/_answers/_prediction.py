"""Use a fit on new rows: predict their outcomes, or score the learners on them."""

from dataclasses import replace

import numpy as np

from .._adapters import OutcomeRows
from .._cohort._cohort import Cohort
from .._columns._tables import table_blocks
from .._fitting._evaluation import evaluate_folds
from .._fitting._fit import Fit
from .._formulas._influence import conditional_mean
from .._timeline._blocks import block_size, cache_blocks
from .._utils._parallel import Runner
from .._utils._typing import Array, Table
from .._values._values import Values


def predict_means(fit: Fit, values: list[list[Values]], X: Table) -> Array:
    """Average over the folds' learners; (rows, interventions)."""
    folds, slots, theta = fit.folds, fit.slots, fit.theta
    total = np.zeros((X.shape[0], len(theta)))
    for block, rows in table_blocks(X, block_size(X.shape[1], slots.treatment.n_bins)):
        for fold, learned in zip(folds, values, strict=True):
            assert fold.outcome is not None
            delta = fold.hazard.increments(rows)
            if learned:
                n = rows.shape[0]
                waiting = np.full(n, slots.horizon), np.zeros(n, bool), np.zeros(n)
                predicted = fold.outcome.predict(OutcomeRows(rows, *waiting))
                total[block] += _at_baseline(learned[0], rows, delta, predicted)
                continue
            mu = fold.outcome.means(rows)
            for positions, batch in theta.batches(rows):
                for part, theta_part in cache_blocks(batch, delta.shape):
                    mean = conditional_mean(delta[:, part], mu[:, part], theta_part)
                    total[block][part, positions] += mean.T
    if not slots.is_plain:  # the values are linear, and may leave the outcome's range
        limits = np.nanmin(fit.cohort.outcome), np.nanmax(fit.cohort.outcome)
        return np.clip(total / len(folds), *limits)
    return total / len(folds)


def score_learners(fit: Fit, cohort: Cohort) -> float:
    """Average the scores of every fold's learners on a cohort."""
    horizon = fit.slots.horizon
    if not np.isclose(cohort.horizon, horizon, rtol=1e-9, atol=0):
        raise ValueError(
            f"y has the horizon {cohort.horizon:g}, but the estimator was fitted "
            f"with {horizon:g}. Use the same."
        )
    if cohort.has_events != fit.cohort.has_events:
        raise ValueError("y is another kind of target than in fit. Use the same.")
    end = np.where(cohort.end == cohort.horizon, horizon, cohort.end)
    cohort = replace(
        cohort, time=np.minimum(cohort.time, horizon), end=end, horizon=horizon
    )
    if fit.slots.is_plain:  # a search's split may hold out the only subjects who leave
        cohort = replace(cohort, changes=None).take(
            np.flatnonzero(~(cohort.exited | cohort.dropped))
        )
    else:
        cohort = cohort.ranked()
    scores: list[float] = []
    for fold in fit.folds:
        on_all = [replace(fold, rows=np.arange(len(cohort)))]
        report = evaluate_folds(
            Runner(1), on_all, cohort, fit.slots, None, [], scoring=True
        ).report
        assert report is not None
        r2, *skills = report.scores(cohort).values()
        if not fit.slots.is_plain:
            # One slot is hard to predict, so its skills are tiny, and the noise in R²
            # would drown them. Over all bins they count as they do in the paper's case.
            grids = fit.slots.treatment, fit.slots.dropout
            skills = [
                s * g.n_bins / (1 + abs(s) * g.n_bins)
                for s, g in zip(skills, grids, strict=False)
            ]
        scores += [r2, *skills]
    return float(np.mean(scores))


def _at_baseline(values: Values, X: Table, delta: Array, predicted: Array) -> Array:
    states = values.features.of_states(X, delta)
    features = values.features.of_cells(states, np.arange(len(predicted)), predicted)
    return features.T @ (values.level[0, : len(features)] + values.shift[0, :-1]).T
