"""Feed the formulas from fitted learners, in blocks of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from sklearn.metrics import r2_score

from .._adapters import FittedHazard, FittedOutcome
from .._data._cohort import Cohort
from .._data._grid import TimeGrid
from .._data._tables import row_blocks, table_blocks
from .._formulas._influence import conditional_mean, influence
from .._formulas._scores import BrierSums, brier_sums, share_waiting
from .._learners._risk_sets import MAX_INCREMENT
from .._theta._binned_theta import BinnedTheta
from .._utils._parallel import Runner
from .._utils._settings import MAX_INFLUENCE_VALUES
from .._utils._typing import Array, Table
from ._cross_fitting import Fold

_ROWS_PER_TASK = 32_768  # fixed, so that rounding does not depend on n_jobs
_CELLS_IN_CACHE = 65_536


@dataclass(eq=False)
class Evaluation:
    """Per subject: phi and w, (n, G), and how the learners did on them.

    `capped` marks those to whom a bin gave a near-certain treatment. `brier` is taken
    against the share waiting among everyone, and `held_out_brier` against that in each
    fold's training rows, so that chance differences between folds cancel.
    """

    phi: Array
    weights: Array
    predicted: Array
    capped: Array
    brier: BrierSums = field(default_factory=BrierSums)
    held_out_brier: BrierSums = field(default_factory=BrierSums)

    @classmethod
    def zeros(cls, n_rows: int, n_interventions: int) -> Self:
        """Start an evaluation that blocks of rows are then added to."""
        shape = (n_rows, n_interventions)
        matrices = np.zeros(shape), np.zeros(shape)
        return cls(*matrices, np.zeros(n_rows), np.zeros(n_rows, bool))

    def scores(self, cohort: Cohort) -> dict[str, float]:
        """Give the outcome model's R² and the hazard model's Brier skill."""
        r2 = r2_score(cohort.outcome, self.predicted, sample_weight=cohort.weights)
        return {"outcome_r2": float(r2), "hazard_brier_skill": self.brier.skill()}


def check_size(n_rows: int, n_interventions: int) -> None:
    """Refuse more influence values than any machine should hold."""
    if n_rows * n_interventions > MAX_INFLUENCE_VALUES:
        raise ValueError(
            f"{n_rows:,} rows × {n_interventions:,} interventions in theta is above "
            f"the limit of {MAX_INFLUENCE_VALUES:,}. Use fewer interventions."
        )


def count_tasks(held_out: list[Array]) -> int:
    """Count the tasks that evaluating these folds will take."""
    return sum(len(list(row_blocks(len(rows), _ROWS_PER_TASK))) for rows in held_out)


def evaluate_folds(
    runner: Runner,
    folds: list[Fold],
    cohort: Cohort,
    grid: TimeGrid,
    theta: BinnedTheta | None,
) -> Evaluation:
    """Evaluate each fold on its rows, and average over the repeats.

    Without `theta`, the learners are only scored.
    """
    bins = grid.bin_of(cohort.time, cohort.treated)
    shares = [_shares(bins, grid.n_bins, cohort, fold.rows) for fold in folds]
    chunks = [
        (fold, fold.rows[block], share)
        for fold, share in zip(folds, shares, strict=True)
        for block in row_blocks(len(fold.rows), _ROWS_PER_TASK)
    ]
    tasks = (
        (fold.hazard, fold.outcome, cohort.take(rows), bins[rows], share, theta)
        for fold, rows, share in chunks
    )
    total = Evaluation.zeros(len(cohort), 0 if theta is None else len(theta))
    n_repeats = sum(len(fold.rows) for fold in folds) // len(cohort)
    parts = runner.map("Evaluating", _evaluate_rows, tasks)
    for part, (_, rows, _) in zip(parts, chunks, strict=True):
        for name in ("phi", "weights", "predicted"):
            whole, values = getattr(total, name), getattr(part, name)
            whole[rows] = values if n_repeats == 1 else whole[rows] + values / n_repeats
        total.capped[rows] |= part.capped
        total.brier += part.brier
        total.held_out_brier += part.held_out_brier
    if theta is not None:
        check_finite(total.phi, theta)
    return total


def predict_means(
    folds: list[Fold], X: Table, n_bins: int, theta: BinnedTheta
) -> Array:
    """Give each row's expected outcome, averaged over the folds' learners."""
    total = np.zeros((X.shape[0], len(theta)))
    for block, rows in learner_blocks(X, n_bins):
        for fold in folds:
            delta = fold.hazard.increments(rows)
            mu = _means(fold.outcome, rows, n_bins)
            for positions, values in theta.batches(rows):
                for part, theta_part in _cache_blocks(values, delta.shape):
                    mean = conditional_mean(delta[:, part], mu[:, part], theta_part)
                    total[block][part, positions] += mean.T
    return total / len(folds)


def learner_blocks(X: Table, n_bins: int) -> Iterator[tuple[slice, Table]]:
    """Cut X so that a copy of a block for every bin stays small."""
    cells = min(300_000, 4_000_000 // (X.shape[1] + 2))
    return table_blocks(X, cells // (n_bins + 1))


def influence_in_blocks(
    delta: Array, mu: Array, theta: Array, bins: Array, outcome: Array
) -> tuple[Array, Array]:
    """Give phi and w with shape (subjects, interventions)."""
    shape = (len(bins), theta.shape[theta.ndim // 2])
    phi, w = np.empty(shape), np.empty(shape)
    with np.errstate(over="ignore", invalid="ignore"):  # check_finite reports these
        for part, theta_part in _cache_blocks(theta, delta.shape):
            arguments = (
                delta[:, part],
                mu[:, part],
                theta_part,
                bins[part],
                outcome[part],
            )
            phi.T[:, part], w.T[:, part] = influence(*arguments)
    return phi, w


def check_finite(values: Array, theta: BinnedTheta) -> None:
    """Refuse values per subject and intervention that overflowed, or soon would."""
    invalid = ~(np.maximum(values.max(axis=0), -values.min(axis=0)) < 1e150)
    if invalid.any():
        which = theta.interventions.axis.describe(invalid)
        raise ValueError(
            f"The estimate is not finite for {which}: hazard_model finds it almost "
            "impossible that some subjects waited as long as they did. Regularise it "
            "more, or keep theta nearer to 1."
        )


def _cache_blocks(
    theta: Array, shape: tuple[int, ...]
) -> Iterator[tuple[slice, Array]]:
    """Cut rows so that the arrays of the formulas' inner loops stay in the cache."""
    n_bins, n_rows = shape
    if theta.ndim == 1:
        size = min(_CELLS_IN_CACHE // n_bins, 8 * _CELLS_IN_CACHE // len(theta))
        yield from ((part, theta) for part in row_blocks(n_rows, size))
    else:
        size = _CELLS_IN_CACHE // (8 * theta.shape[1])
        yield from ((part, theta[:, :, part]) for part in row_blocks(n_rows, size))


def _shares(bins: Array, n_bins: int, cohort: Cohort, held_out: Array) -> Array:
    """Give the share waiting among everyone, then among the training rows."""
    training = cohort.weights_or_ones.copy()
    if len(held_out) < len(cohort):
        training[held_out] = 0
    both = cohort.weights_or_ones, training
    return np.array([share_waiting(bins, n_bins, weights) for weights in both])


def _evaluate_rows(
    hazard: FittedHazard,
    outcome: FittedOutcome | None,
    cohort: Cohort,
    bins: Array,
    shares: Array,
    theta: BinnedTheta | None,
) -> Evaluation:
    n_bins = shares.shape[1]
    result = Evaluation.zeros(len(cohort), 0 if theta is None else len(theta))
    Y = cohort.treated.astype(float) if outcome is None else cohort.outcome
    weights = cohort.weights_or_ones
    if outcome is not None:
        result.predicted = outcome.predict(cohort.X, cohort.time, cohort.treated)
    for block, X in learner_blocks(cohort.X, n_bins):
        delta = hazard.increments(X)
        brier, held_out_brier = brier_sums(delta, bins[block], weights[block], shares)
        result.brier += brier
        result.held_out_brier += held_out_brier
        at_risk = np.arange(n_bins)[:, None] <= bins[block]
        result.capped[block] = ((delta > MAX_INCREMENT - 1e-9) & at_risk).any(axis=0)
        if theta is None:
            continue
        mu = _means(outcome, X, n_bins)
        for positions, values in theta.batches(X):
            phi, w = influence_in_blocks(delta, mu, values, bins[block], Y[block])
            result.phi[block, positions], result.weights[block, positions] = phi, w
    return result


def _means(outcome: FittedOutcome | None, X: Table, n_bins: int) -> Array:
    if outcome is None:
        return np.vstack([np.ones((n_bins, X.shape[0])), np.zeros(X.shape[0])])
    return outcome.means(X)
