"""A finished fit, which answers further questions without refitting any learner."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from .._inference import SHARE, EffectCurve, Estimates, from_influence
from .._intervals.strategies import BinnedTheta
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._nuisances.folds import Fold, Learners, fit_folds
from .._nuisances.outcomes import OUTCOME, Question
from .._nuisances.splits import Split
from .._pickles import recorded
from .._strategies.forms import Axis, Interventions, read_interventions
from .._strategies.start_within import StartWithin
from .._utils.memory import check_memory
from .._utils.parallel import Runner, start_runner
from .._utils.settings import derive_seed
from .._utils.typing import Array, Theta
from .evaluation import count_tasks, evaluate_folds, is_kept
from .kernel import Evaluation, Request
from .limits import bytes_to_evaluate, check_size
from .scores import Performance
from .weights import (
    diagnose,
    is_strained,
    lacks_support,
    tabulate_support,
    warn_of_support,
)


@recorded("Fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """The cohort, its timeline, the fitted folds and the interventions of `fit`."""

    cohort: Cohort
    timeline: Timeline
    folds: list[Fold]
    theta: BinnedTheta
    seed: int
    cap: float
    n_jobs: int | None = None
    verbose: int = 0

    def completed(
        self,
        runner: Runner,
        learners: Learners,
        splits: list[Split],
        questions: list[Question],
    ) -> tuple[Self, Evaluation, Performance]:
        """Fit the learners, and evaluate them for the interventions of `fit`."""
        context = self.cohort, self.timeline
        folds = fit_folds(runner, learners, *context, splits, self.seed)
        request = Request(self.theta, questions, self.cap, True, learners.may_underfit)
        result = evaluate_folds(runner, folds, *context, request)
        assert result.performance is not None
        return replace(self, folds=folds), result, result.performance

    def read(self, theta: Theta) -> BinnedTheta:
        """Make interventions ready; None means those of `fit`."""
        return (
            self.theta
            if theta is None
            else bin_theta(theta, self.cohort, self.timeline)
        )

    def ask(self, theta: BinnedTheta, *questions: Question) -> Evaluation:
        """Give influence values for each question, and the weights."""
        check_size(len(self.cohort), len(theta) * max(len(questions), 1))
        check_memory(
            bytes_to_evaluate(self.cohort, len(theta), len(questions), len(self.folds))
        )
        held_out = [fold.rows for fold in self.folds]
        n_tasks = count_tasks(held_out, self.timeline, bool(questions))
        # Sending the pieces to workers would take longer than the question itself.
        n_jobs = 1 if is_kept(self.folds) else self.n_jobs
        request = Request(theta, list(questions), self.cap)
        with start_runner(n_jobs, self.verbose, n_tasks) as runner:
            return evaluate_folds(
                runner, self.folds, self.cohort, self.timeline, request
            )

    def ask_outcome(self, theta: BinnedTheta) -> tuple[Evaluation, Array]:
        """Evaluate the main question, and give the terms that the method averages."""
        if self.folds[0].outcome is not None:
            return (evaluation := self.ask(theta, OUTCOME)), evaluation.phi[0]
        return (evaluation := self.ask(theta)), self.weigh_outcomes(evaluation.weights)

    def weigh_outcomes(self, weights: Array) -> Array:
        """Give the terms of the estimate by weighting alone."""
        return (
            np.minimum(weights, self.cap) * np.nan_to_num(self.cohort.outcome)[:, None]
        )

    def answer(self, theta: BinnedTheta, *questions: Question) -> Array:
        """Give phi, (questions, n, G + 1), and warn of weights that are strained."""
        evaluation = self.ask(theta, *questions)
        self.diagnose(theta, evaluation)
        return evaluation.phi

    def diagnose(
        self, theta: BinnedTheta, evaluation: Evaluation, *, see: bool = True
    ) -> pd.DataFrame:
        """Summarise the weights, and warn of interventions that strain them."""
        table = diagnose(evaluation, self.cohort, self.timeline, theta, see=see)
        if not theta.deadlines:
            return table
        warn_of_support(evaluation.support, self.cohort, theta, self._is_supported)
        return table.assign(**tabulate_support(evaluation.support, self.cohort, theta))

    def is_strained(self, evaluation: Evaluation, rows: Array | None = None) -> Array:
        """Mark the interventions whose weights would draw a warning in some rows."""
        cohort, weights, support = self.cohort, evaluation.weights, evaluation.support
        if rows is not None:
            cohort, weights, support = cohort.take(rows), weights[rows], support[rows]
        strained = is_strained(weights, cohort, self.timeline, evaluation.deadlines)
        strained[evaluation.deadlines] |= lacks_support(support, cohort)
        return strained

    def _is_supported(self, deadlines: list[StartWithin]) -> Array:
        support = replace(self, verbose=0).ask(self.read(deadlines)).support
        return ~lacks_support(support, self.cohort)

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
        is_risk = False
        if quantity is None:
            quantity, is_share = self.outcome_name, self.cohort.has_events
            known = self.cohort.outcome[~self.cohort.dropped]
            if is_risk := bool(np.isin(known, (0, 1)).all()):
                estimates = estimates.within(SHARE)
        unchanged = "no intervention" if self.cohort.dropped.any() else "observed"
        seed = derive_seed(self.seed, "multipliers")
        labels = axis, quantity, seed, None, is_share, unchanged
        return EffectCurve(estimates, *labels, _in_percent=is_risk)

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
    theta: Theta | Interventions, cohort: Cohort, timeline: Timeline
) -> BinnedTheta:
    """Read interventions, and try them out before any learner is fitted."""
    interventions = (
        theta if isinstance(theta, Interventions) else read_interventions(theta)
    )
    check_size(len(cohort), len(interventions))
    return BinnedTheta(interventions, timeline.starting.grid, cohort)
