"""A finished fit, which answers further questions without refitting any learner."""

from dataclasses import dataclass

import pandas as pd

from .._data._cohort import Cohort
from .._data._tables import sample_rows
from .._inference import EffectCurve, Estimates, from_influence
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import Axis, Interventions, read_interventions
from .._utils._parallel import start_runner
from .._utils._settings import MAX_INFLUENCE_VALUES, derive_seed
from .._utils._typing import Array, Theta
from ._cross_fitting import Fold
from ._diagnostics import diagnose
from ._evaluation import Evaluation, count_tasks, evaluate_folds
from ._questions import Question
from ._slots import Slots

_PROBE_STATES = 64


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

    def read(self, theta: Theta) -> BinnedTheta:
        """Put interventions on the grid; None means those of `fit`."""
        return (
            self.theta if theta is None else bin_theta(theta, self.cohort, self.slots)
        )

    def ask(self, theta: BinnedTheta, *questions: Question) -> Evaluation:
        """Give influence values for each question, and the weights."""
        check_size(len(self.cohort), len(theta) * max(len(questions), 1))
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

    def diagnose(self, theta: BinnedTheta, weights: Array) -> pd.DataFrame:
        """Summarise the weights, and warn of interventions that strain them."""
        return diagnose(weights, self.cohort, self.slots.treatment, theta)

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
        """Label estimates, by default as the outcome's, and fix the seed of their bands."""
        if quantity is None:
            quantity, is_share = self.outcome_name, self.cohort.has_events
        unchanged = "no intervention" if self.cohort.dropped.any() else "observed"
        seed = derive_seed(self.seed, "multipliers")
        return EffectCurve(estimates, axis, quantity, seed, None, is_share, unchanged)

    def curve_over(
        self,
        theta: Theta,
        question: Question,
        quantity: str | None = None,
        *,
        is_share: bool = False,
    ) -> EffectCurve:
        """Answer a question for some interventions."""
        binned = self.read(theta)
        estimates = self.estimate(self.answer(binned, question)[0])
        return self.curve(
            estimates, binned.interventions.axis, quantity, is_share=is_share
        )

    @property
    def outcome_name(self) -> str:
        """What the main curve estimates."""
        return "Risk" if self.cohort.has_events else "Mean outcome"


def bin_theta(
    theta: Theta | Interventions, cohort: Cohort, slots: Slots
) -> BinnedTheta:
    """Read interventions, and try them out before any learner is fitted."""
    interventions = (
        theta if isinstance(theta, Interventions) else read_interventions(theta)
    )
    check_size(len(cohort), len(interventions))
    probe = cohort.covariates(sample_rows(cohort.states.since, _PROBE_STATES))
    return BinnedTheta(interventions, slots.treatment, probe)


def check_size(n_rows: int, n_interventions: int) -> None:
    """Refuse more influence values than any machine should hold."""
    if n_rows * n_interventions > MAX_INFLUENCE_VALUES:
        raise ValueError(
            f"{n_rows:,} rows × {n_interventions:,} interventions in theta is above "
            f"the limit of {MAX_INFLUENCE_VALUES:,}. Use fewer interventions."
        )
