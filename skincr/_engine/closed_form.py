"""The paper's closed form, as a kernel, and the one place where it is chosen."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._adapters import FittedOutcome, HazardRows, OutcomeRows, fit_hazard, fit_outcome
from .._columns.tables import TREATMENT_COLUMNS, block_size, cross_with_times
from .._findings import Finding, check
from .._formulas.closed_form import conditional_mean, weights
from .._intervals.inferring import support_on_grid
from .._intervals.jumps import SPANS_PER_BIN, Cuts, Scan
from .._intervals.strategies import Batch, Strategies
from .._intervals.support import Support, Timeline
from .._model.cohort import Cohort
from .._model.grid import TimeGrid, build_grid
from .._model.transitions import START, WAITING
from .._nuisances.folds import Nuisances
from .._nuisances.hazards import Hazard, Task
from .._nuisances.learners import Learners, Unfitted
from .._nuisances.value_learning import Values
from .._pickles import recorded
from .._strategies.forms import ThetaFunction
from .._utils.settings import derive_seed
from .._utils.typing import Array, Table
from .bins import Binned, cache_blocks, multipliers
from .kernel import HeldOut, Kernel, Training
from .results import Evaluation, Request


@recorded("ClosedForm")
class ClosedForm(Kernel):
    """The kernel for a cohort without exits, dropout or visits. It gains no features.

    Each start moves to the mean time of those in its bin. Deadlines still use
    intervals.
    """

    learns_values = False
    rounds_to_bins = True
    added_columns = TREATMENT_COLUMNS
    rows_per_visit = 1
    numbers_per_subject = 20

    def infer_supports(
        self, cohort: Cohort, time_grid: Any
    ) -> tuple[Cohort, dict[str, Support]]:
        """Put the starts on a grid. The past would only repeat X and the time."""
        grid = build_grid(time_grid, cohort.time, cohort.treated, cohort.horizon)
        support = support_on_grid(cohort, cohort.transitions[START], grid)
        return replace(cohort, past=False), {START: support}

    def find_cuts(
        self,
        functions: list[ThetaFunction],
        cohort: Cohort,
        grid: TimeGrid,
        visits: Array,
    ) -> list[Cuts]:
        """Find the jumps within bins. Between bins nobody starts."""
        marks = grid.quantiles_within_bins(np.linspace(0, 1, SPANS_PER_BIN + 1))
        times = np.unique(marks)
        spans = np.flatnonzero(~np.isin(times[:-1], marks[:, -1]))
        scan = Scan(partial(cross_with_times, cohort.covariates(visits)), times, spans)
        return [Cuts(scan.jumps(function).times, np.empty(0)) for function in functions]

    def prepare(
        self, learners: Learners, cohort: Cohort, timeline: Timeline
    ) -> Training:
        """List nothing, since each subject is one row."""
        return Training(learners, cohort, timeline, {})

    def fit_hazard(self, training: Training, name: str, task: Task) -> Hazard:
        """Fit the hazard of starting."""
        cohort, grid = training.cohort.take(task.rows), training.timeline.grid
        time = np.append(grid.nodes, grid.horizon)[
            grid.bin_of(cohort.time, cohort.treated)
        ]
        rows = HazardRows(
            cohort.X, cohort.treated, time, None, cohort.weights, cohort.units
        )
        model, edges = training.learners.hazards[name].model, grid.edges[1:]
        return Hazard(
            name, fit_hazard(model, rows, edges, task.seed, "hazard_model", task.place)
        )

    def fit_outcome(
        self,
        training: Training,
        model: Unfitted,
        dropout: dict[str, Hazard],
        task: Task,
    ) -> tuple[FittedOutcome, None]:
        """Fit the outcome at the horizon."""
        rows, grid = (
            OutcomeRows.at_horizon(training.cohort.take(task.rows)),
            training.timeline.grid,
        )
        return fit_outcome(model.model, rows, grid, task.seed, task.place), None

    def block_size(self, cohort: Cohort, timeline: Timeline) -> float:
        """Count the subjects for whom a copy for every bin stays small."""
        return block_size(cohort.X.shape[1], timeline.grid.n_bins)

    def evaluate(
        self, part: HeldOut, request: Request, values: list[Values]
    ) -> Evaluation:
        """Do what is asked of a block."""
        result, binned = Evaluation.zeros(part.cohort, request), Binned(part)
        result.hazards[START] = binned.delta.sum(axis=0)
        if request.scoring:
            result.scores = binned.score(request)
        if (strategies := request.strategies) is None:
            return result
        for batch, theta in multipliers(strategies, part.cohort.X, part.timeline.grid):
            found = None
            for k, outcome in enumerate(request.outcomes):
                found = binned.influence(outcome, theta, request.cap)
                result.enter_influence(k, batch, found)
            weights = found.weight if found else binned.weights(theta)
            result.weights[:, batch.positions] = weights[batch.rows].T
        for batch in strategies.batches(np.flatnonzero(strategies.has_appointments)):
            changed = batch.on(part.block.at_risk())
            result.enter_weights(batch, part.block, changed)
            for k, outcome in enumerate(request.outcomes):
                found = binned.with_appointments(
                    outcome, batch, changed[WAITING], request.cap
                )
                result.enter_influence(k, batch, found)
        return result

    def weigh_refits(
        self,
        cohort: Cohort,
        timeline: Timeline,
        strategies: Strategies,
        refits: list[dict[str, Hazard]],
        wanted: Array | None = None,
    ) -> Iterator[tuple[int, Batch, Array]]:
        """Read each multiplier once, for all the refits."""
        deltas = [hazards[START].at_baseline(cohort.X, cohort) for hazards in refits]
        bins = timeline.grid.bin_of(cohort.time, cohort.treated)
        for batch, theta in multipliers(strategies, cohort.X, timeline.grid):
            yield from (
                (k, batch, weights(d, theta, bins)) for k, d in enumerate(deltas)
            )
        if len(wanted := np.flatnonzero(strategies.has_appointments)):
            yield from super().weigh_refits(
                cohort, timeline, strategies, refits, wanted
            )

    def expected_outcome(
        self, fold: Nuisances, X: Table, like: Cohort, delta: Array
    ) -> Array:
        """Average the outcome model over the time of the start."""
        assert fold.outcome is not None
        return conditional_mean(delta, fold.outcome.means(X), np.ones(1))[0]

    def has_exact_means(self, strategies: Strategies) -> Array:
        """Mark the multipliers."""
        return ~strategies.has_appointments

    def exact_means(
        self,
        fold: Nuisances,
        X: Table,
        like: Cohort,
        timeline: Timeline,
        strategies: Strategies,
    ) -> Array:
        """Average the outcome model over the time of the start, under each of them."""
        assert fold.outcome is not None
        delta, mu = fold.hazards[START].at_baseline(X, like), fold.outcome.means(X)
        means = np.zeros((X.shape[0], len(strategies)))
        for batch, whole in multipliers(strategies, X, timeline.grid, reference=False):
            for some, theta in cache_blocks(whole, delta.shape):
                found = conditional_mean(delta[:, some], mu[:, some], theta)
                means[some, batch.positions] = found[batch.rows].T
        return means

    def for_scoring(self, cohort: Cohort) -> Cohort:
        """Keep those who stay. A search may hold out the only ones who leave."""
        stayed = np.flatnonzero(~(cohort.exited | cohort.dropped))
        return replace(cohort, later_visits=None).take(stayed)

    def whole_skill(self, skill: float, support: Support) -> float:
        """Leave it, as it is that of who is still waiting after each bin."""
        return skill


def build_timeline(
    time_grid: Any, cohort: Cohort, seed: int
) -> tuple[Kernel, Cohort, Timeline, list[Finding]]:
    """Choose the kernel, and infer the supports, with the bins of `time_grid`.

    The cohort comes back without any visits that nothing depends on.
    """

    def infer(cohort: Cohort) -> tuple[Kernel, Cohort, dict[str, Support]]:
        kernel = ClosedForm() if cohort.is_baseline_only else Kernel()
        return kernel, *kernel.infer_supports(cohort, time_grid)

    kernel, cohort, supports = infer(cohort)
    findings = _past_hidden(cohort, supports)
    if cohort.visits.repeats.any() and cohort.past is not True:
        bare = cohort.without_repeats()
        has_cuts = any(len(s.cuts) for s in supports.values())
        has_atoms = any(s.at_visits or len(s.gaps) for s in supports.values())
        is_idle = bare.later_visits is None and not has_cuts
        if (is_idle or cohort.past is False) and not has_atoms:
            kernel, cohort, supports = infer(bare)
    if cohort.later_visits is None and not cohort.past:
        cohort = replace(cohort, past=False)  # it would only repeat X and the time
    if cohort.past is False:
        supports = {name: replace(s, cuts=np.empty(0)) for name, s in supports.items()}
    coin = derive_seed(seed, "ties") % 2
    return (
        kernel,
        cohort,
        Timeline(supports, cohort.horizon, cohort.ties, coin),
        findings,
    )


@check(
    "fit",
    "The rate of starting changes with the time since a visit, which `past=False` "
    "hides.",
    "Leaving `past` out",
)
def _past_hidden(cohort: Cohort, supports: dict[str, Support]) -> Iterator[Finding]:
    if cohort.past is False and START in supports and len(supports[START].cuts):
        yield Finding(
            "The rate of starting depends on the time since the last visit, which "
            "past=False hides from the learners. That can bias the estimates. Leave "
            "past out of the History.",
            shareable=True,
        )
