"""Use a fit on new rows: predict their outcomes, or score the learners on them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._adapters import OutcomeRows
from .._columns.covariates import CovariateBasis
from .._columns.tables import table_blocks, take_rows
from .._engine.closed_form import cache_blocks
from .._engine.evaluation import evaluate_folds
from .._engine.fit import Fit
from .._engine.kernel import Request
from .._engine.scores import HAZARD_NAMES, trial_length
from .._formulas.closed_form import conditional_mean
from .._formulas.ridge import Ridge
from .._intervals.timeline import block_size
from .._model.cohort import Cohort
from .._model.past import Past
from .._nuisances.folds import Fold
from .._pickles import recorded
from .._utils.parallel import Runner, single_threaded
from .._utils.typing import Array, Table

_MOST_ROWS = 50_000
_MOST_FEATURES = 12


def predict_means(
    fit: Fit,
    X: Table,
    stored: "list[BaselineRegression] | None",
) -> Array:
    """Give the expected outcomes, (rows, interventions), of subjects at baseline.

    In the paper's case those for a multiplier follow from the two learners. All others
    come from a regression of the influence values.
    """
    means, cohort = np.zeros((X.shape[0], len(fit.strategies))), fit.cohort
    regressed = list(
        fit.strategies.deadlines
        if fit.timeline.is_plain
        else range(len(fit.strategies))
    )
    size = block_size(X.shape[1], fit.timeline.starting.grid.n_bins)
    regressions: Any = stored or [
        _regress(fit, regressed) if regressed else None
    ] * len(fit.folds)
    for block, rows in table_blocks(X, size):
        for fold, regression in zip(fit.folds, regressions, strict=True):
            if fit.timeline.is_plain:
                _add_closed_form(means[block], fit, fold, rows)
            if regression is not None:
                means[block, regressed] += regression.predict(
                    _read(cohort, fold, rows), rows
                )
    means /= len(fit.folds)
    known = cohort.outcome[~cohort.dropped]
    if fit.timeline.is_plain and not cohort.is_binary:
        return means
    return means.clip(known.min(), known.max())


def _add_closed_form(total: Array, fit: Fit, fold: Fold, X: Table) -> None:
    assert fold.outcome is not None
    delta, mu = fold.hazard.at_baseline(X, fit.cohort), fold.outcome.means(X)
    for positions, batch in fit.strategies.batches(X):
        for part, theta in cache_blocks(batch, delta.shape):
            total[part, positions] += conditional_mean(
                delta[:, part], mu[:, part], theta
            ).T


@recorded("BaselineRegression")
@dataclass(frozen=True, eq=False)
class BaselineRegression:
    """Influence values, on a few covariates and on what a fold expects at baseline.

    That is the outcome and the chance of starting. Both are standardised, and the
    second is then held within `largest_chance`.
    """

    basis: CovariateBasis
    centre: Array
    spread: Array
    coef: Array
    largest_chance: float = np.inf

    def design(self, expected: Array, X: Table) -> Array:
        """Give the terms, (terms, rows)."""
        outcome, chance = (expected - self.centre[:, None]) / self.spread[:, None]
        chance = chance.clip(-self.largest_chance, self.largest_chance)
        return np.vstack(
            [np.ones(X.shape[0]), outcome, chance, self.basis.transform(X)]
        )

    @single_threaded
    def predict(self, expected: Array, X: Table) -> Array:
        """Give the means, (rows, strategies)."""
        return (self.coef @ self.design(expected, X)).T


@single_threaded
def _regress(fit: Fit, columns: list[int]) -> BaselineRegression:
    cohort, phi = fit.cohort, np.asarray(fit.known)
    stride = -(-sum(len(fold.rows) for fold in fit.folds) // _MOST_ROWS)
    rank = np.arange(len(cohort)) if cohort.rank is None else cohort.rank
    held_out = [fold.rows[rank[fold.rows] % stride == 0] for fold in fit.folds]
    rows = np.concatenate(held_out)
    X, level = take_rows(cohort.X, rows), phi[rows, -1]
    basis = CovariateBasis(X, np.array([level, cohort.treated[rows]]), _MOST_FEATURES)
    expected = np.hstack(
        [
            _read(cohort, fold, take_rows(cohort.X, some))
            for fold, some in zip(fit.folds, held_out, strict=True)
            if len(some)
        ]
    )
    centre, spread = expected.mean(axis=1), expected.std(axis=1)
    spread = np.where(spread <= 1e-10 * np.abs(centre), np.inf, spread)
    unfitted = BaselineRegression(basis, centre, spread, np.empty(0))
    design, weights = unfitted.design(expected, X), cohort.weights_or_ones[rows]
    weights = weights * len(np.unique(rows)) / weights.sum()
    parts = np.repeat(np.arange(len(held_out)) % 5, list(map(len, held_out)))
    fixed = np.append(1e-9, np.ones(len(design) - 1))
    tuned = 1.0 * (np.arange(len(design)) > 1)

    def regress(output: Array) -> Array:
        ridge = Ridge(design, weights, parts, fixed, tuned, output)
        return ridge.solve(design @ (weights * output))

    # A change is far less noisy than a level, and so needs a penalty of its own.
    changes = np.array([regress(phi[rows, k] - level) for k in columns])
    return replace(unfitted, coef=regress(level) + changes)


def _read(cohort: Cohort, fold: Fold, X: Table) -> Array:
    """Give a fold's expected outcome and chance of starting, as things are."""
    assert fold.outcome is not None
    delta, n = fold.hazard.at_baseline(X, cohort), X.shape[0]
    if fold.sample is None:
        mean = conditional_mean(delta, fold.outcome.means(X), np.ones(1))[0]
    else:
        seen = Past.of(cohort).complete(X) if fold.sample.predictor.sees_past else X
        waiting = np.full(n, cohort.horizon), np.zeros(n, bool), np.zeros(n)
        mean = fold.outcome.predict(OutcomeRows(seen, *waiting))
    return np.array([mean, -np.expm1(-delta.sum(axis=0))])


def score_learners(fit: Fit, cohort: Cohort) -> float:
    """Average the scores of every fold's learners on a cohort."""
    timeline, horizon = fit.timeline, fit.timeline.horizon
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
    if timeline.is_plain:  # a search's split may hold out the only subjects who leave
        cohort = replace(cohort, later_visits=None).take(
            np.flatnonzero(~(cohort.exited | cohort.dropped))
        )
    else:
        cohort = cohort.ranked()
    scores: list[float] = []
    for fold in fit.folds:
        on_all, request = (
            replace(fold, rows=np.arange(len(cohort))),
            Request(None, [], fit.cap, True),
        )
        found = evaluate_folds(Runner(1), [on_all], cohort, timeline, request).scores
        assert found is not None
        skills = found.summary(cohort)
        # One short trial is hard to predict, so its skills are tiny, and the noise in
        # R² would drown them. Over all of them they count as they do in the paper's
        # case.
        for name, schedule in zip(HAZARD_NAMES, timeline.schedules, strict=False):
            n = len(schedule.instants) + schedule.has_rate * horizon / trial_length(
                schedule
            )
            skill = skills[key := f"{name}_brier_skill"]
            skills[key] = (
                skill if timeline.is_plain else skill * n / (1 + abs(skill) * n)
            )
        scores += skills.values()
    return float(np.mean(scores))
