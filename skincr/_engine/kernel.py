"""The kernel: how any cohort is fitted and evaluated, on its intervals."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from .._adapters import OutcomeRows
from .._columns.tables import TIME_COLUMN
from .._formulas.influence import Influence
from .._formulas.thin_data import Summands
from .._intervals.at_risk import AtRiskTable, tabulate_at_risk
from .._intervals.inferring import infer_support
from .._intervals.intervals import cut_into_intervals, subjects_at_once
from .._intervals.interventions import Cuts, IntervenedHazards
from .._intervals.strategies import Batch, Strategies, find_cuts_of
from .._intervals.support import Support, Timeline
from .._model.cohort import COLUMNS_OF, Cohort
from .._model.grid import TimeGrid
from .._model.outcomes import Outcome
from .._model.transitions import DROPOUT
from .._nuisances.designs import Designs
from .._nuisances.folds import Nuisances
from .._nuisances.hazard_fitting import Task, fit_transition
from .._nuisances.hazards import Block, Hazard
from .._nuisances.landmarks import fit_on_landmarks
from .._nuisances.learners import Learners, Unfitted
from .._nuisances.predictions import Predicted
from .._nuisances.value_learning import Values
from .._nuisances.values import Valuation
from .._pickles import recorded
from .._strategies.forms import GivenTheta, ThetaFunction
from .._utils.settings import is_integer
from .._utils.typing import Array, Table
from .scores import Scores, score_intervals, scoring_span

ROWS_PER_TASK = 32_768  # fixed, so that rounding does not depend on n_jobs
_CELLS_AT_ONCE = 1_000_000
_LARGEST_KEPT = 1e30  # of a weight that is capped anyway, in single precision

Refits: TypeAlias = list[Nuisances]
Weighed: TypeAlias = tuple[int, Batch, Array]  # a refit's number, and a batch's weights


class Request(NamedTuple):
    """What to compute: without `outcomes` no phi, and without `strategies` no weights.

    `screening` adds to the scores the moments of a share of each transition's events.
    """

    strategies: Strategies | None
    outcomes: list[Outcome]
    cap: float
    scoring: bool = False
    screening: dict[str, float] | None = None


@dataclass(eq=False)
class Evaluation:
    """phi for each outcome, (Q, n, G + 1), and the weights before the cap, (n, G + 1).

    The last column is for no intervention. `capped` marks where the first outcome met
    the cap. `stand_ins` has, for each deadline of the strategies, a subject's share
    in those who are pushed and their weight as a stand-in. `hazards` has their whole
    hazard of each transition by the horizon. `earlier` has, by its number, the weights
    of each outcome that is settled sooner than the target's own.
    """

    strategies: Any
    phi: Array
    weights: Array
    capped: Array
    stand_ins: Array
    hazards: dict[str, Array]
    earlier: dict[int, Array]
    scores: Scores | None = None

    @classmethod
    def zeros(cls, cohort: Cohort, request: Request) -> Self:
        """Start an evaluation of a cohort."""
        strategies, n = request.strategies, len(cohort)
        shape = n, len(strategies or ()) + 1
        n_pushing = len(strategies.deadlines) if strategies else 0
        return cls(
            strategies,
            phi=np.zeros((len(request.outcomes), *shape)),
            weights=np.zeros(shape),
            capped=np.zeros(shape, bool),
            stand_ins=np.zeros((n, n_pushing, 2)),
            hazards={name: np.zeros(n) for name in cohort.transitions},
            earlier={
                k: np.zeros(shape, np.float32)
                for k, outcome in enumerate(request.outcomes)
                if outcome.settled_by or outcome.until < np.inf
            },
        )

    def terms(self, number: int = 0) -> Summands:
        """Give an outcome's phi, with the weights up to when it is settled."""
        return Summands(self.phi[number], self.earlier.get(number, self.weights))

    def add(self, part: Self, rows: Array, share: float) -> None:
        """Count a share of the evaluation of some rows."""
        for whole, new in zip(self._averaged(), part._averaged(), strict=True):
            whole[rows] = new if share == 1 else whole[rows] + share * new
        self.capped[rows] |= part.capped

    def enter_influence(self, number: int, batch: Batch, found: Influence) -> None:
        """Fill in one outcome's phi, for a batch."""
        self.phi[number][:, batch.positions] = found.phi[batch.rows].T
        if number in self.earlier:
            weights = np.fmin(found.weight[batch.rows].T, _LARGEST_KEPT)
            self.earlier[number][:, batch.positions] = weights
        if number == 0:
            self.capped[:, batch.positions] = found.capped[batch.rows].T

    def enter_weights(
        self, batch: Batch, block: Block, changed: list[IntervenedHazards]
    ) -> None:
        """Fill in a batch's weights, and any stand-ins."""
        self.weights[:, batch.positions] = block.weights(changed)[batch.rows].T
        for number, (position, name) in enumerate(self.strategies.deadlines):
            if position == batch.positions[0]:
                self.stand_ins[:, number] = block.stand_ins(changed, name).T

    def count_capped(self, cohort: Cohort) -> Array:
        """Count those who met the cap under each strategy, and have any weight."""
        counts = cohort.weights_or_ones[:, None] > 0
        return self.capped[:, :-1].sum(axis=0, where=counts)

    def _averaged(self) -> list[Array]:
        by_name = *self.hazards.values(), *self.earlier.values()
        return [*self.phi, self.weights, self.stand_ins, *by_name]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A block of a fold's rows. It keeps what no question changes."""

    cohort: Cohort
    timeline: Timeline
    fold: Nuisances

    @cached_property
    def block(self) -> Block:
        """The subjects' intervals, with their hazards."""
        return Block.of(self.cohort, self.timeline, self.fold.hazards, self.fold.choice)

    @cached_property
    def predicted(self) -> Predicted | None:
        """The block with the outcome model's predictions, if there is one."""
        sample = self.fold.sample
        return None if sample is None else Predicted(self.block, sample.predictor)

    def evaluate(self, request: Request, values: list[Values]) -> Evaluation:
        """Do what is asked; each outcome comes with its `values`."""
        result, block = Evaluation.zeros(self.cohort, request), self.block
        result.hazards |= block.by_horizon
        if request.scoring:
            result.scores = score_intervals(
                block, self.predicted, request.screening or {}
            )
        if request.strategies is None:
            return result
        valuations, at_risk, cap = [], block.at_risk(), request.cap
        if values and self.predicted is not None:
            designs = Designs(self.predicted, values[0].level.features)
            valuations = [Valuation(designs, own.level) for own in values]
        most = _CELLS_AT_ONCE // max(*(len(s.intervals) for s in block.states), 1)
        for batch in request.strategies.batches(most=most):
            changed = batch.on(at_risk)
            result.enter_weights(batch, block, changed)
            for k, valuation in enumerate(valuations):
                found = valuation.influence(changed, values[k].shifts_for(batch), cap)
                result.enter_influence(k, batch, found)
        return result


@recorded("Kernel")
@dataclass(frozen=True, eq=False)
class Kernel:
    """A cohort and its timeline. `ClosedForm` takes its place in the paper's case.

    It `learns_values` from a sample of each fold, and no time is rounded to its bin.
    Its outcome model sees the `time_columns`. Its `numbers_per_subject` enter the
    estimates of memory.
    """

    cohort: Cohort
    timeline: Timeline
    held_out: ClassVar[type[HeldOut]] = HeldOut
    learns_values: ClassVar[bool] = True
    rounds_to_bins: ClassVar[bool] = False
    time_columns: ClassVar[tuple[str, ...]] = (TIME_COLUMN,)
    numbers_per_subject: ClassVar[int] = 65

    @classmethod
    def infer(cls, cohort: Cohort, time_grid: Any, coin: int) -> Self:
        """Work out the support of each transition that happens."""
        cohort = cohort.with_ordinals()
        supports: dict[str, Support] = {}
        # Edges that were chosen for the first would suit others only by chance.
        n_bins = time_grid if is_integer(time_grid) else "auto"
        for transition in cohort.modelled:
            bins = n_bins if supports else time_grid
            supports[transition.name] = infer_support(cohort, transition, bins)
        return cls(cohort, Timeline(supports, cohort.horizon, cohort.ties, coin))

    @property
    def added_columns(self) -> list[str]:
        """The names of what follows X for the outcome model."""
        of_course = (COLUMNS_OF[own.name] for own in self.cohort.course)
        chosen = self.cohort.choices.names if self.cohort.choices else []
        return [*chain(*of_course), *chosen, *self.time_columns]

    def prepare(self, given: GivenTheta) -> Strategies:
        """Make strategies ready for this cohort."""
        return Strategies.of(given, self.cohort, self.timeline, self.find_cuts)

    def find_cuts(
        self, functions: list[ThetaFunction], grid: TimeGrid, visits: Array
    ) -> list[Cuts]:
        """Find where some functions need cuts, by trying them at some visits."""
        return find_cuts_of(functions, self.cohort, grid, visits)

    def at_risk(self) -> dict[str, AtRiskTable]:
        """Give the tables that all folds share."""
        return tabulate_at_risk(self.cohort, self.timeline)

    def fit_hazard(self, training: "Training", name: str, task: Task) -> Hazard:
        """Fit the models of one transition."""
        learners, table = training.learners, training.at_risk[name]
        support = self.timeline.supports[name]
        return fit_transition(name, learners, self.cohort, support, table, task)

    def fit_outcome(self, model: Unfitted, fold: Nuisances, task: Task) -> Nuisances:
        """Add the outcome model to a fold, with the features found so far."""
        dropout = {k: hazard for k, hazard in fold.hazards.items() if k == DROPOUT}
        outcome, sample = fit_on_landmarks(
            model, self.cohort, self.timeline, dropout, fold.found, task
        )
        return replace(fold, outcome=outcome, sample=sample)

    def block_size(self) -> float:
        """Count the subjects who are evaluated at once."""
        return subjects_at_once(self.cohort, self.timeline)

    def hold_out(self, fold: Nuisances, rows: Array) -> list[HeldOut]:
        """Cut some of a fold's rows into blocks."""
        own = replace(self, cohort=self.cohort.take(rows))
        return [
            self.held_out(part, self.timeline, fold.for_rows(rows[some]))
            for some, part in own.cohort.divide(own.block_size())
        ]

    def weigh(self, strategies: Strategies, refits: Refits) -> Iterator[Weighed]:
        """Give the weights under several sets of hazards."""
        return self._weigh_on_intervals(strategies.batches(), refits)

    def _weigh_on_intervals(
        self, batches: Iterable[Batch], refits: Refits
    ) -> Iterator[Weighed]:
        intervals = cut_into_intervals(self.cohort, self.timeline)
        block_of = partial(Block.of, self.cohort, self.timeline, intervals=intervals)
        at_risk = block_of({}).at_risk()
        intervened = [(batch, batch.on(at_risk)) for batch in batches]
        for k, own in enumerate(refits):
            block = block_of(own.hazards, own.choice)
            for batch, changed in intervened:
                yield k, batch, block.weights(changed)

    def expected_outcome(self, fold: Nuisances, X: Table, delta: Array) -> Array:
        """Give it at baseline, with no intervention; `delta` is the hazard by bin."""
        assert fold.outcome is not None
        if fold.sample is not None:
            X = fold.sample.predictor.past.complete(X)
        zeros = np.zeros(X.shape[0], int)
        state = zeros + self.cohort.starts_at_baseline
        course = self.cohort.course_so_far(zeros, state, entered=0.0 * zeros, label=0)
        return fold.outcome.predict(OutcomeRows.during(X, course, 0.0 * zeros))

    def has_exact_means(self, strategies: Strategies) -> Array:
        """Mark the strategies whose means at baseline follow from the learners."""
        return np.zeros(len(strategies), bool)

    def exact_means(self, fold: Nuisances, X: Table, strategies: Strategies) -> Array:
        """Give those means, (rows, strategies), and 0 for the others."""
        return np.zeros(len(strategies))

    def for_scoring(self, cohort: Cohort) -> Self:
        """Put new subjects on this timeline."""
        return replace(self, cohort=cohort.with_ordinals())

    def whole_skill(self, skill: float, support: Support) -> float:
        """Scale a Brier skill from one short span to the whole follow-up.

        It is tiny for a short span, and the noise in R² would drown it.
        """
        n_spans = support.has_rate * support.grid.horizon / scoring_span(support)
        n = len(support.atoms) + n_spans
        return skill * n / (1 + abs(skill) * n)


@dataclass(frozen=True, eq=False)
class Training:
    """All that a worker needs to fit the learners to any rows of a cohort."""

    kernel: Kernel
    learners: Learners
    at_risk: dict[str, AtRiskTable]

    def __sizeof__(self) -> int:
        # joblib's Dask backend sends an argument to the cluster once, rather than
        # with every task, only if it reports a large size.
        n_rows, n_columns = self.kernel.cohort.X.shape
        n_rows += sum(table.n_rows for table in self.at_risk.values())
        return 8 * n_rows * (n_columns + 4)
