"""A finished fit, which answers further questions without refitting any learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._findings import Finding
from .._inference import EffectCurve, Estimates, from_influence
from .._intervals.strategies import Strategies
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME, Outcome, Quantity
from .._nuisances.folds import Fold
from .._pickles import recorded
from .._strategies.forms import Axis, read_theta
from .._utils.memory import check_memory
from .._utils.parallel import start_runner
from .._utils.settings import derive_seed
from .._utils.typing import Array, Theta
from .evaluation import count_tasks, evaluate_folds, is_kept
from .kernel import Evaluation, Request
from .limits import bytes_to_evaluate, check_size


@recorded("Fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """The cohort, all that was decided from it, and the fitted folds.

    `strategies` are those of `fit`. It `is_augmented` by values, or else only weights
    the outcomes. `known` holds the influence values of its strategies, once it has
    them.
    """

    cohort: Cohort
    timeline: Timeline
    folds: list[Fold]
    strategies: Strategies
    seed: int
    cap: float
    is_augmented: bool
    known: Array | None = None
    n_jobs: int | None = None
    verbose: int = 0

    @property
    def n_repeats(self) -> int:
        """How many times each subject is held out."""
        return sum(len(fold.rows) for fold in self.folds) // len(self.cohort)

    def read(self, theta: Theta) -> Strategies:
        """Make strategies ready; None means those of `fit`."""
        if theta is None or theta is self.strategies.given:
            return self.strategies
        given = read_theta(theta)
        check_size(len(self.cohort), len(given))
        return Strategies(given, self.timeline.starting.grid, self.cohort)

    def evaluate(self, strategies: Strategies, *outcomes: Outcome) -> Evaluation:
        """Give the weights, and influence values for each outcome."""
        check_size(len(self.cohort), len(strategies) * max(len(outcomes), 1))
        check_memory(
            bytes_to_evaluate(
                self.cohort, len(strategies), len(outcomes), len(self.folds)
            )
        )
        held_out = [fold.rows for fold in self.folds]
        n_tasks = count_tasks(held_out, self.timeline, bool(outcomes))
        # Sending the blocks to workers would take longer than the question itself.
        n_jobs = 1 if is_kept(self.folds) else self.n_jobs
        request = Request(strategies, list(outcomes), self.cap)
        with start_runner(n_jobs, self.verbose, n_tasks) as runner:
            return evaluate_folds(
                runner, self.folds, self.cohort, self.timeline, request
            )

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
        return from_influence(
            phi, reference, self.cohort.weights_or_ones, self.cohort.clusters
        )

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
