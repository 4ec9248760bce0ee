"""A fit: its folds, and their evaluation within the limits of size and memory."""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._columns.tables import row_blocks
from .._findings import Finding
from .._formulas.influence import NO_CAP
from .._formulas.thin_data import Summands, usual_cap
from .._inference import (
    AddedRows,
    EffectCurve,
    Estimates,
    Sample,
    Source,
    from_influence,
    rows_of_value_error,
)
from .._intervals.strategies import Fingerprints, Strategies
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME, Outcome, Quantity
from .._model.past import Feature
from .._model.transitions import CHOICE, KINDS
from .._nuisances.folds import Nuisances, Split
from .._nuisances.hazard_fitting import Task, fit_propensity
from .._nuisances.hazards import Hazard
from .._nuisances.learners import Learners
from .._nuisances.propensity import Propensity
from .._nuisances.value_learning import ValueLearner, Values
from .._pickles import recorded
from .._strategies.forms import Axis, read_theta
from .._utils.machine import check_memory, has_memory
from .._utils.parallel import Runner, start_runner
from .._utils.settings import MAX_INFLUENCE_VALUES, derive_seed, is_number
from .._utils.typing import Array, Theta
from .kernel import ROWS_PER_TASK, Evaluation, HeldOut, Kernel, Request, Training
from .memory import bytes_to_evaluate, bytes_to_keep
from .scores import Scores, shares_to_screen

MOST_BYTES_KEPT = 2e9  # between questions, for all the fits in a process
_ROOM_TO_KEEP = 3  # times their size must be free, so that keeping fails no fit
_LARGEST_SHOWN = 1e100  # of a weight that is capped anyway; its square must be a float


@recorded("Fit")
@dataclass(frozen=True, eq=False)
class Fit:
    """The cohort, all that was decided from it, and the fitted folds.

    `strategies` are those of `fit`. It `is_augmented` by values, or else only weights
    the outcomes. `known` holds the influence values of its strategies, once it has
    them. If it `widens`, standard errors count the values' error.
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
    widens: bool = False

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
        """Fit on each fold's training rows: the hazards, any choice, the outcome."""
        training = Training(self.kernel, learners, self.kernel.at_risk())
        trains = list(enumerate(train for train, _ in splits))
        tasks = (
            (training, name, self._task(KINDS[name].role, k, train))
            for name in learners.hazards
            for k, train in trains
        )
        fitted = list(runner.map("Fitting", _fit_hazard, tasks))
        folds = [
            Nuisances(test, {h.transition: h for h in fitted[k :: len(splits)]})
            for k, (_, test) in enumerate(splits)
        ]
        training = replace(training, at_risk={})  # which need not be sent again
        if learners.choice is not None:
            each = (
                (training, folds[k].found, self._task(CHOICE, k, rows))
                for k, rows in trains
            )
            choices = zip(runner.map("Fitting", _fit_choice, each), folds, strict=True)
            folds = [replace(fold, choice=choice) for choice, fold in choices]
        if learners.outcome is not None:
            asked = (
                (training, folds[k], self._task("outcome", k, rows))
                for k, rows in trains
            )
            outcomes = runner.map("Fitting", _fit_outcome, asked)
            folds = [
                replace(new, hazards=old.hazards, choice=old.choice)
                for new, old in zip(outcomes, folds, strict=True)
            ]
        return replace(self, folds=folds)

    def _task(self, role: str, k: int, rows: Array) -> Task:
        place = "all rows" if len(rows) == len(self.cohort) else f"fold {k + 1}"
        return Task(rows, derive_seed(self.seed, role, k), place)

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

    def evaluate_and_score(self, runner: Runner) -> Evaluation:
        """Evaluate the strategies of `fit`, and give what the checks need."""
        screening = shares_to_screen(self.cohort)
        request = Request(
            self.strategies, self.main_outcomes, self.cap, True, screening
        )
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

    def value_error(
        self, terms: Summands, rows: Array | None = None, n_references: int = 1
    ) -> AddedRows | None:
        """Give what to add to the `estimate` of terms with weights before the cap."""
        if not self.widens:
            return None
        outcome = self.folds[0].outcome
        assert outcome is not None
        sample, trusts = self._sample(rows), outcome.is_spline
        return rows_of_value_error(terms, n_references, sample, self.cap, trusts=trusts)

    def estimate(
        self,
        phi: Array,
        added: AddedRows | None = None,
        rows: Array | None = None,
        n_references: int = 1,
    ) -> Estimates:
        """Average the influence values of all rows, or of some; references last."""
        points, references = np.hsplit(phi, [-n_references])
        sample = self._sample(rows)
        estimates = from_influence(points, references, sample.shares, sample.clusters)
        if rows is not None:
            estimates = replace(estimates, units=np.unique(self.cohort.units[rows]))
        return added.added_to(estimates) if added else estimates

    def infer(
        self, terms: Summands, rows: Array | None = None, n_references: int = 1
    ) -> Estimates:
        """Take both of those steps."""
        added = self.value_error(terms, rows, n_references)
        return self.estimate(terms.phi, added, rows, n_references)

    def _sample(self, rows: Array | None) -> Sample:
        cohort = self.cohort
        rows = np.arange(len(cohort)) if rows is None else rows
        weights = cohort.weights_or_ones[rows]
        clusters = None if cohort.clusters is None else cohort.clusters[rows]
        return Sample(rows, weights / weights.sum(), clusters)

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
            _is_rate=quantity.is_rate,
            _source=self._source,
        )

    @cached_property
    def _source(self) -> Source:
        cohort, clusters = self.cohort, self.cohort.clusters
        return Source(
            method="AIPW" if self.is_augmented else "IPW",
            n_subjects=len(cohort),
            n_clusters=None if clusters is None else len(np.unique(clusters)),
            has_weights=cohort.weights is not None,
            horizon=cohort.horizon,
            starts=float((cohort.time + cohort.treated).sum()),
            outcomes=float(np.nansum(cohort.outcome) + cohort.end.sum()),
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


def _fit_hazard(training: Training, name: str, task: Task) -> Hazard:
    return training.kernel.fit_hazard(training, name, task)


def _fit_choice(training: Training, found: list[Feature], task: Task) -> Propensity:
    # What was found to drive a start or a stop may well drive the choice too.
    assert training.learners.choice is not None
    unfitted = training.learners.choice.with_found(found)
    return fit_propensity(unfitted, training.kernel.cohort, task)


def _fit_outcome(training: Training, fold: Nuisances, task: Task) -> Nuisances:
    assert training.learners.outcome is not None
    fitted = training.kernel.fit_outcome(training.learners.outcome, fold, task)
    return replace(fitted, hazards={}, choice=None)  # the caller has them


class _Work(NamedTuple):
    """Each fold's learner of values, and a list of blocks for each task."""

    learners: Iterable[ValueLearner]
    tasks: Iterable[list[HeldOut]]
    n_bytes: float


# Kept beside the fits and not in them, so never pickled. A fit's first fold is its key.
_kept: WeakKeyDictionary[Nuisances, _Work] = WeakKeyDictionary()
_lock = threading.Lock()


def evaluate_folds(
    runner: Runner, kernel: Kernel, folds: list[Nuisances], request: Request
) -> Evaluation:
    """Evaluate each fold on its rows, and average over the repeats."""
    cohort, strategies = kernel.cohort, request.strategies
    work = _kept.get(folds[0]) or _lay_out(kernel, folds)
    if kernel.learns_values and strategies is not None:
        work = _try_to_keep(folds[0], work)
    values: list[list[Values]] = [[] for _ in folds]
    if request.outcomes and kernel.learns_values:
        asked = ((learner, strategies, request.outcomes) for learner in work.learners)
        values = list(runner.map("Learning values", ValueLearner.learn, asked))

    total = Evaluation.zeros(cohort, request)
    if request.scoring:
        total.scores = Scores.zeros(cohort)
    numbers = [k for k, _ in chunks([fold.rows for fold in folds])]
    pairs = zip(map(list, work.tasks), numbers, strict=True)
    tasks = ((blocks, request, values[k]) for blocks, k in pairs)
    share, visits = len(cohort) / sum(len(fold.rows) for fold in folds), cohort.visits
    results = runner.map("Evaluating", _evaluate, tasks)
    for parts, k in zip(results, numbers, strict=True):
        for rows, part in parts:
            total.add(part, rows, share)
            if total.scores is not None:
                total.scores.add(part.scores, k, rows, visits.of_subjects(rows), share)
    if strategies is not None:
        if request.cap < NO_CAP:
            np.fmin(total.weights, _LARGEST_SHOWN, out=total.weights)
            np.fmin(total.stand_ins, _LARGEST_SHOWN, out=total.stand_ins)
        for whole in (*total.phi, total.weights):
            check_finite(whole, strategies)
        for k, weights in total.earlier.items():
            # An appointment that settles the outcome needs no stand-in.
            settling = request.outcomes[k].settled_by
            pushes = [g for g, name in strategies.deadlines if name == settling]
            weights[:, pushes] = weights[:, -1:]
    return total


def chunks(held_out: list[Array]) -> Iterator[tuple[int, Array]]:
    """Yield each task's fold and rows."""
    for k, rows in enumerate(held_out):
        yield from ((k, rows[some]) for some in row_blocks(len(rows), ROWS_PER_TASK))


def is_kept(folds: list[Nuisances]) -> bool:
    """Tell whether this process holds the blocks of a fit, for its next question."""
    return folds[0] in _kept


def check_finite(values: Array, strategies: Strategies) -> None:
    """Refuse values, a column per intervention and one for none, that overflowed."""
    invalid = ~(np.maximum(values.max(axis=0), -values.min(axis=0)) < 1e140)
    if invalid[-1] and invalid.all():
        raise ValueError(
            "The estimate is not finite: dropout_model finds it almost impossible that "
            "some subjects stayed as long as they did. Regularise it more, choose an "
            "earlier horizon, or set a weight_cap."
        )
    if invalid[:-1].any():
        which = strategies.axis.describe(invalid[:-1])
        raise ValueError(
            f"The estimate is not finite for {which}: hazard_model, or any stop_model, "
            "finds it almost impossible that some subjects waited as long as they did. "
            "Regularise it more, keep theta nearer to 1, or set a weight_cap."
        )


@np.errstate(over="ignore", invalid="ignore")  # check_finite reports these
def _evaluate(
    blocks: list[HeldOut], request: Request, values: list[Values]
) -> list[tuple[Array, Evaluation]]:
    results = []
    while blocks:
        block = blocks.pop(0)  # so that its predictions go, unless the fit keeps them
        result = block.evaluate(request, values)
        if not request.outcomes:
            result.capped = result.weights > request.cap
        # The caller has the strategies, which a worker need not send back.
        results.append((block.fold.rows, replace(result, strategies=None)))
    return results


def _lay_out(kernel: Kernel, folds: list[Nuisances]) -> _Work:
    """Give the work, which is made only as it is needed."""
    cohort, timeline = kernel.cohort, kernel.timeline
    samples = [(f.hazards, f.sample, f.choice) for f in folds if f.sample]
    learners = (
        ValueLearner(cohort.take(s.subjects), timeline, hazards, s, choice)
        for hazards, s, choice in samples
    )
    held_out = [fold.rows for fold in folds]
    tasks = (kernel.hold_out(folds[k], rows) for k, rows in chunks(held_out))
    return _Work(learners, tasks, bytes_to_keep(kernel, folds))


def _try_to_keep(key: Nuisances, work: _Work) -> _Work:
    if key in _kept or work.n_bytes > MOST_BYTES_KEPT:
        return work
    if not has_memory(_ROOM_TO_KEEP * work.n_bytes):
        return work
    work = _Work(list(work.learners), list(work.tasks), work.n_bytes)
    with _lock:
        while sum(w.n_bytes for w in _kept.values()) + work.n_bytes > MOST_BYTES_KEPT:
            _kept.pop(next(iter(_kept), key), None)  # the oldest
        _kept[key] = work
    return work


def read_cap(weight_cap: Any, cohort: Cohort) -> float:
    """Check the `weight_cap` parameter, and give the largest weight."""
    if weight_cap is None:
        return NO_CAP
    if isinstance(weight_cap, str) and weight_cap == "auto":
        return usual_cap(cohort.n_counted)
    if not (is_number(weight_cap) and weight_cap >= 1):
        raise ValueError(
            "weight_cap must be 'auto', None, or the largest weight: a number of at "
            f"least 1, such as 50. Got {weight_cap!r}."
        )
    return min(float(weight_cap), NO_CAP)


def check_size(n_rows: int, n_interventions: int) -> None:
    """Refuse more influence values than any machine should hold."""
    if n_rows * n_interventions > MAX_INFLUENCE_VALUES:
        raise ValueError(
            f"{n_rows:,} rows × {n_interventions:,} interventions in theta is above "
            f"the limit of {MAX_INFLUENCE_VALUES:,}. Use fewer interventions."
        )
