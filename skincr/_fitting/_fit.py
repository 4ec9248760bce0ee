"""A finished fit, which answers further questions without refitting any learner."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._cohort._cohort import Cohort
from .._columns._tables import sample_rows
from .._inference import SHARE, EffectCurve, Estimates, from_influence
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import Axis, Interventions, read_interventions
from .._timeline._slots import Slots
from .._utils._memory import check_memory
from .._utils._parallel import Runner, start_runner
from .._utils._settings import derive_seed
from .._utils._typing import Array, Theta
from .._values._questions import Question
from ._cross_fitting import Fold, Learners, fit_folds
from ._diagnostics import diagnose, is_strained
from ._evaluation import Evaluation, count_tasks, evaluate_folds
from ._limits import bytes_to_evaluate, check_size
from ._report import Report
from ._splits import Split

_PROBE_STATES = 64, 4096  # those scanned at many times, and those at a few


@dataclass(frozen=True, eq=False)
class Fit:
    """The cohort, its slots, the fitted folds and the interventions of `fit`."""

    cohort: Cohort
    slots: Slots
    folds: list[Fold]
    theta: BinnedTheta
    seed: int
    n_jobs: int | None = None
    verbose: int = 0

    def completed(
        self,
        runner: Runner,
        learners: Learners,
        splits: list[Split],
        questions: list[Question],
    ) -> tuple[Self, Evaluation, Report]:
        """Fit the learners, and evaluate them for the interventions of `fit`."""
        folds = fit_folds(runner, learners, self.cohort, self.slots, splits, self.seed)
        checks = {"scoring": True, "screening": learners.may_underfit}
        result = evaluate_folds(
            runner, folds, self.cohort, self.slots, self.theta, questions, **checks
        )
        assert result.report is not None
        return replace(self, folds=folds), result, result.report

    def read(self, theta: Theta) -> BinnedTheta:
        """Put interventions on the grid; None means those of `fit`."""
        return (
            self.theta if theta is None else bin_theta(theta, self.cohort, self.slots)
        )

    def ask(self, theta: BinnedTheta, *questions: Question) -> Evaluation:
        """Give influence values for each question, and the weights."""
        check_size(len(self.cohort), len(theta) * max(len(questions), 1))
        check_memory(
            bytes_to_evaluate(self.cohort, len(theta), len(questions), len(self.folds))
        )
        n_tasks = count_tasks(
            [fold.rows for fold in self.folds], self.slots, bool(questions)
        )
        with start_runner(self.n_jobs, self.verbose, n_tasks) as runner:
            return evaluate_folds(
                runner, self.folds, self.cohort, self.slots, theta, list(questions)
            )

    def answer(self, theta: BinnedTheta, *questions: Question) -> Array:
        """Give phi, (questions, n, G + 1), and warn of weights that are strained."""
        evaluation = self.ask(theta, *questions)
        self.diagnose(theta, evaluation.weights)
        return evaluation.phi

    def diagnose(
        self, theta: BinnedTheta, weights: Array, *, see: bool = True
    ) -> pd.DataFrame:
        """Summarise the weights, and warn of interventions that strain them."""
        return diagnose(weights, self.cohort, self.slots.treatment, theta, see=see)

    def is_strained(self, evaluation: Evaluation) -> Array:
        """Mark the interventions whose weights would draw a warning."""
        return is_strained(evaluation.weights, self.cohort, self.slots.treatment)

    def estimate(self, phi: Array, reference: Array | None = None) -> Estimates:
        """Average influence values; by default the last column is the reference."""
        if reference is None:
            phi, reference = phi[:, :-1], phi[:, -1]
        return from_influence(
            phi, reference, self.cohort.weights_or_ones, self.cohort.clusters
        )

    def curve(
        self,
        estimates: Estimates,
        axis: Axis,
        quantity: str | None = None,
        *,
        is_share: bool = False,
    ) -> EffectCurve:
        """Label estimates, by default as the outcome's, and seed their bands."""
        if quantity is None:
            quantity, is_share = self.outcome_name, self.cohort.has_events
            if np.isin(self.cohort.outcome[~self.cohort.dropped], (0, 1)).all():
                estimates = estimates.within(SHARE)
        unchanged = "no intervention" if self.cohort.dropped.any() else "observed"
        seed = derive_seed(self.seed, "multipliers")
        return EffectCurve(estimates, axis, quantity, seed, None, is_share, unchanged)

    @property
    def outcome_name(self) -> str:
        """What the main curve estimates."""
        cohort = self.cohort
        when = f"{'time ' * (not cohort.unit)}{cohort.show(cohort.horizon)}"
        if cohort.has_events:
            return f"Risk{self.of_outcome} by {when}"
        return f"Mean{self.of_outcome or ' outcome'} at {when}"

    @property
    def of_outcome(self) -> str:
        """The words " of 'died'", if the outcome's column had a name."""
        name = self.cohort.notes.get("outcome")
        return "" if name is None else f" of '{name}'"


def bin_theta(
    theta: Theta | Interventions, cohort: Cohort, slots: Slots
) -> BinnedTheta:
    """Read interventions, and try them out before any learner is fitted."""
    interventions = (
        theta if isinstance(theta, Interventions) else read_interventions(theta)
    )
    check_size(len(cohort), len(interventions))
    probe, more = (sample_rows(cohort.states.since, size) for size in _PROBE_STATES)
    states = np.append(probe, more)
    return BinnedTheta(
        interventions, slots.treatment, cohort.covariates(states), np.arange(len(probe))
    )
