"""A finished fit, which answers further questions without refitting any learner."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._findings import Finding
from .._inference import EffectCurve, Estimates, from_influence
from .._intervals.strategies import Fingerprints, Strategies
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME, Outcome, Quantity
from .._model.transitions import DROPOUT, KINDS
from .._nuisances.folds import Nuisances, Split
from .._nuisances.hazards import Task
from .._nuisances.learners import Learners
from .._pickles import recorded
from .._strategies.forms import Axis, read_theta
from .._utils.machine import check_memory
from .._utils.parallel import Runner, start_runner
from .._utils.settings import derive_seed
from .._utils.typing import Array, Theta
from .evaluation import bytes_to_evaluate, check_size, chunks, evaluate_folds, is_kept
from .kernel import Evaluation, Kernel, Request, Training


@recorded("Fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """The cohort, all that was decided from it, and the fitted folds.

    `strategies` are those of `fit`. It `is_augmented` by values, or else only weights
    the outcomes. `known` holds the influence values of its strategies, once it has
    them.
    """

    kernel: Kernel
    strategies: Strategies
    fingerprints: Fingerprints | None
    seed: int
    cap: float
    is_augmented: bool
    folds: list[Nuisances] = field(default_factory=list)
    known: Array | None = None
    n_jobs: int | None = None
    verbose: int = 0

    @property
    def cohort(self) -> Cohort:
        return self.kernel.cohort

    @property
    def timeline(self) -> Timeline:
        return self.kernel.timeline

    @property
    def n_repeats(self) -> int:
        """How many times each subject is held out."""
        return sum(len(fold.rows) for fold in self.folds) // len(self.cohort)

    def cross_fitted(
        self, runner: Runner, learners: Learners, splits: list[Split]
    ) -> Self:
        """Fit the learners on each fold's training rows.

        The outcome model needs the hazard of dropout, so those share a task.
        """
        training = Training(self.kernel, learners, self.kernel.at_risk())
        names = [*(name for name in learners.hazards if name != DROPOUT), DROPOUT]
        tasks = (
            (training, name, train, self.seed, k)
            for name in names
            for k, (train, _) in enumerate(splits)
        )
        fitted, folds = list(runner.map("Fitting", _fit_part, tasks)), []
        for k, (_, test) in enumerate(splits):
            parts = fitted[k :: len(splits)]
            hazards = {name: h for part in parts for name, h in part.hazards.items()}
            folds.append(replace(parts[-1], rows=test, hazards=hazards))
        return replace(self, folds=folds)

    def read(self, theta: Theta) -> Strategies:
        """Make strategies ready; None means those of `fit`."""
        if theta is None or theta is self.strategies.given:
            if self.fingerprints is not None:
                self.fingerprints.check(self.strategies, self.cohort)
            return self.strategies
        given = read_theta(theta)
        check_size(len(self.cohort), len(given))
        return self.kernel.prepare(given)

    def evaluate(self, strategies: Strategies, *outcomes: Outcome) -> Evaluation:
        """Give the weights, and influence values for each outcome."""
        check_size(len(self.cohort), len(strategies) * max(len(outcomes), 1))
        size, n_folds = len(strategies), len(self.folds)
        check_memory(bytes_to_evaluate(self.kernel, size, len(outcomes), n_folds))
        n_tasks = self.count_tasks([fold.rows for fold in self.folds], bool(outcomes))
        # Sending the blocks to workers would take longer than the question itself.
        n_jobs = 1 if is_kept(self.folds) else self.n_jobs
        with start_runner(n_jobs, self.verbose, n_tasks) as runner:
            request = Request(strategies, list(outcomes), self.cap)
            return evaluate_folds(runner, self.kernel, self.folds, request)

    def count_tasks(self, held_out: list[Array], has_outcomes: bool) -> int:
        """Count the tasks that evaluating these folds will take."""
        n_chunks = len(list(chunks(held_out)))
        return n_chunks + len(held_out) * (has_outcomes and self.kernel.learns_values)

    @property
    def main_outcomes(self) -> list[Outcome]:
        """What to evaluate for `terms`."""
        return [OUTCOME] if self.is_augmented else []

    def terms(self, evaluation: Evaluation) -> Array:
        """Give each subject's term of the main estimate, (n, G + 1)."""
        if self.is_augmented:
            return evaluation.phi[0]
        outcome = OUTCOME.observed(self.cohort)[:, None]
        return np.minimum(evaluation.weights, self.cap) * outcome

    def estimate(self, phi: Array, reference: Array | None = None) -> Estimates:
        """Average influence values; by default the last column is the reference."""
        if reference is None:
            phi, reference = phi[:, :-1], phi[:, -1]
        cohort = self.cohort
        return from_influence(phi, reference, cohort.weights_or_ones, cohort.clusters)

    def curve(
        self, estimates: Estimates, axis: Axis, quantity: Quantity | None = None
    ) -> EffectCurve:
        """Keep estimates in range, label them, and seed their bands.

        By default they are of the target's own outcome.
        """
        quantity = quantity or OUTCOME.quantity(self.cohort)
        return EffectCurve(
            estimates.within(quantity.possible),
            axis,
            quantity.name,
            derive_seed(self.seed, "multipliers"),
            _is_share=quantity.is_share,
            _unchanged="no intervention" if self.cohort.dropped.any() else "observed",
            _in_percent=quantity.in_percent,
        )


@recorded("FitResults")
@dataclass(frozen=True, eq=False)
class FitResults:
    """What `fit` found, with the `parameters` as they were then.

    `n_capped` counts subjects for each strategy. No public attribute shares any of this
    that can be changed.
    """

    parameters: dict[str, Any]
    curve: EffectCurve
    diagnostics: pd.DataFrame
    scores: dict[str, float]
    n_capped: Array
    findings: list[Finding]


def _fit_part(
    training: Training, name: str, rows: Array, seed: int, k: int
) -> Nuisances:
    """Fit one transition in fold k, and with dropout also the outcome."""
    kernel, learners, fold = training.kernel, training.learners, Nuisances(rows[:0], {})
    place = "all rows" if len(rows) == len(kernel.cohort) else f"fold {k + 1}"
    if name in learners.hazards:
        task = Task(rows, derive_seed(seed, KINDS[name].role, k), place)
        fold.hazards[name] = kernel.fit_hazard(training, name, task)
    if name != DROPOUT or learners.outcome is None:
        return fold
    task = Task(rows, derive_seed(seed, "outcome", k), place)
    return kernel.fit_outcome(learners.outcome, fold, task)
