"""Use a fit on new rows: predict their outcomes, or score the learners on them."""

from dataclasses import dataclass, replace

import numpy as np

from .._columns.covariates import CovariateBasis
from .._columns.tables import block_size, table_blocks, take_rows
from .._engine.fit import Fit, evaluate_folds
from .._engine.kernel import Request
from .._formulas.ridge import Penalty, Ridge
from .._model.cohort import Cohort
from .._model.constants import BASIS_SIZE
from .._model.transitions import KINDS, START
from .._nuisances.folds import Nuisances
from .._pickles import recorded
from .._utils.parallel import Runner, single_threaded
from .._utils.typing import Array, Table

_MOST_ROWS = 50_000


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
        intercept = np.ones(X.shape[0])
        return np.vstack([intercept, outcome, chance, self.basis.transform(X)])

    @single_threaded
    def predict(self, expected: Array, X: Table) -> Array:
        """Give the means, (rows, strategies)."""
        return (self.coef @ self.design(expected, X)).T


def predict_means(fit: Fit, X: Table, stored: list[BaselineRegression]) -> Array:
    """Give the expected outcomes, (rows, strategies), of subjects at baseline.

    Those that do not follow from the learners come from a regression of the influence
    values, unless an earlier release `stored` one for each fold.
    """
    kernel, cohort, strategies = fit.kernel, fit.cohort, fit.read(None)
    regressed = np.flatnonzero(~kernel.has_exact_means(strategies))
    means = np.zeros((X.shape[0], len(strategies)))
    regressions = stored
    if len(regressed) and not stored:
        regressions = [_regress(fit, regressed)] * len(fit.folds)
    size = block_size(X.shape[1], fit.timeline.grid.n_bins)
    for block, rows in table_blocks(X, size):
        for fold in fit.folds:
            means[block] += kernel.exact_means(fold, rows, strategies)
        for fold, regression in zip(fit.folds, regressions, strict=False):
            means[block, regressed] += regression.predict(_read(fit, fold, rows), rows)
    means /= len(fit.folds)
    if not (kernel.learns_values or cohort.is_binary):
        return means
    return means.clip(np.nanmin(cohort.outcome), np.nanmax(cohort.outcome))


@single_threaded
def _regress(fit: Fit, columns: Array) -> BaselineRegression:
    cohort, phi = fit.cohort, np.asarray(fit.known)
    stride = -(-sum(len(fold.rows) for fold in fit.folds) // _MOST_ROWS)
    is_used = cohort.one_in(stride)
    held_out = [fold.rows[is_used[fold.rows]] for fold in fit.folds]
    rows = np.concatenate(held_out)
    X, level = take_rows(cohort.X, rows), phi[rows, -1]
    basis = CovariateBasis(X, np.array([level, cohort.treated[rows]]), BASIS_SIZE)
    pairs = zip(fit.folds, held_out, strict=True)
    tables = ((fold, take_rows(cohort.X, some)) for fold, some in pairs if len(some))
    expected = np.hstack([_read(fit, fold, table) for fold, table in tables])
    centre, spread = expected.mean(axis=1), expected.std(axis=1)
    spread = np.where(spread <= 1e-10 * np.abs(centre), np.inf, spread)
    unfitted = BaselineRegression(basis, centre, spread, np.empty(0))
    design, weights = unfitted.design(expected, X), cohort.weights_or_ones[rows]
    weights = weights * len(np.unique(rows)) / weights.sum()
    parts = np.repeat(np.arange(len(held_out)) % 5, list(map(len, held_out)))
    fixed = np.append(1e-9, np.ones(len(design) - 1))
    tuned = 1.0 * (np.arange(len(design)) > 1)

    def regress(output: Array) -> Array:
        ridge = Ridge(design, weights, parts, {"all": Penalty(fixed, tuned)}, output)
        return ridge.solve(design @ (weights * output))["all"]

    # A change is far less noisy than a level, and so needs a penalty of its own.
    changes = np.array([regress(phi[rows, k] - level) for k in columns])
    return replace(unfitted, coef=regress(level) + changes)


def _read(fit: Fit, fold: Nuisances, X: Table) -> Array:
    """Give a fold's expected outcome and chance of starting later, as things are."""
    hazard = None if fit.cohort.starts_at_baseline else fold.hazards[START]
    delta = hazard.at_baseline(X) if hazard else np.zeros((1, X.shape[0]))
    mean = fit.kernel.expected_outcome(fold, X, delta)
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
    if cohort.transitions.keys() != fit.cohort.transitions.keys():
        raise ValueError(
            "y must record stops and restarts as it did in fit. Pass the same of "
            "stop_time= and restart_time=, or discontinuation=."
        )
    if (cohort.choices is None) != (fit.cohort.choices is None):
        raise ValueError("y must have a choice if it had one in fit, and only then.")
    # The two horizons may differ by rounding.
    transitions = {}
    for name, own in cohort.transitions.items():
        time = np.where(own.time == cohort.horizon, horizon, own.time)
        transitions[name] = replace(own, time=time.clip(None, horizon))
    cohort = replace(cohort, transitions=transitions, horizon=horizon)
    kernel, request = fit.kernel.for_scoring(cohort), Request(None, [], fit.cap, True)
    values: list[float] = []
    for fold in fit.folds:
        on_all = replace(fold, rows=np.arange(len(kernel.cohort)))
        scores = evaluate_folds(Runner(1), kernel, [on_all], request).scores
        assert scores is not None
        skills = scores.summary(kernel.cohort)
        for name, support in timeline.supports.items():
            key = f"{KINDS[name].role}_brier_skill"
            skills[key] = fit.kernel.whole_skill(skills[key], support)
        values += skills.values()
    return float(np.mean(values))
