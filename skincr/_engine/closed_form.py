"""The paper's closed form, as a kernel, and the one place where it is chosen."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np

from .._adapters import HazardRows, OutcomeRows, fit_outcome
from .._columns.tables import (
    block_size,
    cross_with_times,
    row_blocks,
)
from .._findings import Finding, Found, check
from .._formulas.closed_form import (
    accumulate,
    conditional_mean,
    influence,
    waiting_values,
    weights,
)
from .._formulas.influence import NO_CAP, Influence, RatioTerms, follow
from .._formulas.runs import evenly, ratio
from .._formulas.scores import sum_waiting
from .._intervals.at_risk import AtRiskTable
from .._intervals.inferring import fitting_grid, support_on_grid
from .._intervals.interventions import Constant, Cuts, IntervenedHazards, Varying
from .._intervals.strategies import Batch, Scan, Strategies
from .._intervals.support import Support, Timeline
from .._model.cohort import Cohort
from .._model.constants import SPANS_PER_BIN
from .._model.grid import TimeGrid, build_grid, mean_times
from .._model.outcomes import Outcome
from .._model.transitions import START, WAITING, Transition
from .._nuisances.folds import Nuisances
from .._nuisances.hazard_fitting import Task, fit_between_visits
from .._nuisances.hazards import Block, Hazard, Seen
from .._nuisances.learners import Unfitted
from .._nuisances.value_learning import Values
from .._nuisances.values import until_settled
from .._pickles import recorded
from .._strategies.forms import ThetaFunction
from .._utils.parallel import single_threaded
from .._utils.settings import derive_seed
from .._utils.typing import Array, Table
from .kernel import Evaluation, HeldOut, Kernel, Refits, Request, Training, Weighed
from .scores import NEAR_CERTAIN, Model, Moments, Scores

_CELLS_IN_CACHE = 65_536
_FUNCTIONS_AT_ONCE = 16


class Binned(HeldOut):
    """A block of subjects without exits, dropout or visits."""

    def evaluate(self, request: Request, values: list[Values]) -> Evaluation:
        result = Evaluation.zeros(self.cohort, request)
        result.hazards[START] = self.delta.sum(axis=0)
        if request.scoring:
            result.scores = self.score(request)
        if (strategies := request.strategies) is None:
            return result
        for batch, theta in multipliers(strategies, self.cohort.X, self.timeline.grid):
            found = None
            for k, outcome in enumerate(request.outcomes):
                found = self.influence(outcome, theta, request.cap)
                settled = (
                    self.weights(theta, outcome.until)
                    if outcome.until < np.inf
                    else found.weight
                )
                result.enter_influence(k, batch, found._replace(weight=settled))
            weights = found.weight if found else self.weights(theta)
            result.weights[:, batch.positions] = weights[batch.rows].T
        for batch in strategies.batches(np.flatnonzero(strategies.has_appointments)):
            (waiting,) = batch.on(self.block.at_risk())
            result.enter_weights(batch, self.block, [waiting])
            for k, outcome in enumerate(request.outcomes):
                found = self.with_appointments(outcome, batch, waiting, request.cap)
                result.enter_influence(k, batch, found)
        return result

    @cached_property
    def delta(self) -> Array:
        """The increase of -log S over each bin, (bins, subjects)."""
        return self.fold.hazards[START].at_baseline(self.cohort.X)

    @cached_property
    def bins(self) -> Array:
        """The bin of each subject's start, or the number of bins."""
        return self.timeline.grid.bin_of(self.cohort.time, self.cohort.treated)

    @cached_property
    def mu(self) -> Array:
        """The mean outcome if treated in each bin, and last if never."""
        assert self.fold.outcome is not None
        return self.fold.outcome.means(self.cohort.X)

    def weights(self, theta: Array, until: float = np.inf) -> Array:
        """Give w before any cap, (strategies, subjects), over the bins up to a time."""
        m = max(int(np.searchsorted(self.timeline.grid.edges[:-1], until)), 1)
        theta = theta if theta.ndim == 1 else theta[:m]
        return weights(self.delta[:m], theta, np.minimum(self.bins, m))

    def influence(self, outcome: Outcome, theta: Array, cap: float) -> Influence:
        """Give phi for a batch of multipliers."""
        mu, Y = self._means_and_outcome(outcome)
        phi, w = np.empty((2, theta.shape[theta.ndim // 2], len(Y)))
        for own, values in cache_blocks(theta, self.delta.shape):
            phi[:, own], w[:, own] = influence(
                self.delta[:, own], mu[:, own], values, self.bins[own], Y[own]
            )
        capped = np.zeros(phi.shape, bool)
        heavy = np.flatnonzero(self._bound(theta) > cap) if cap < NO_CAP else ()
        for rows in row_blocks(len(heavy), 4 * _CELLS_IN_CACHE // len(phi) // len(mu)):
            some = heavy[rows]
            values = theta if theta.ndim == 1 else theta[:, :, some]
            again = _as_atoms(
                self.delta[:, some], mu[:, some], values, self.bins[some], Y[some], cap
            )
            phi[:, some] = np.where(again.capped, again.phi, phi[:, some])
            capped[:, some] = again.capped
        return Influence(phi, w, capped)

    def with_appointments(
        self, outcome: Outcome, batch: Batch, intervened: IntervenedHazards, cap: float
    ) -> Influence:
        """Give phi on the intervals, with values that follow from mu bin by bin."""
        block = self.block
        never = self._never_treated
        support = self.timeline.supports[START]
        (whole,) = batch.on(never.at_risk())
        terms, log_stay = never.waiting.terms(whole), np.zeros(self.delta.shape)
        bins = support.bin_of(whole.intervals.inside(support.slack))
        subject = terms.subject
        with np.errstate(divide="ignore"):  # an appointment may be certain
            not_called = np.log(np.maximum(1 - terms.push * terms.length, 0))
        hazard = terms.theta[0] * terms.rate * terms.length
        np.add.at(log_stay, (bins, subject), not_called - hazard)
        # Once the window has closed, anyone left would start at once.
        closed = whole.window is not None and whole.window.left <= 0
        log_stay[bins[closed], subject[closed]] = -np.inf
        mu, Y = self._means_and_outcome(outcome)
        V = waiting_values(np.exp(log_stay), mu)
        intervened = until_settled(outcome, block, WAITING, intervened)
        intervals = intervened.intervals
        k, i = support.bin_of(intervals.inside(support.slack)), intervals.subject
        V0 = np.where(intervals.is_continuous, (V[k, i] + V[k + 1, i]) / 2, V[k + 1, i])
        V1 = np.ones(len(k)) if outcome.settled_by else mu[k, i]
        return follow(block.waiting.terms(intervened), V0, V1, Y, cap)

    @single_threaded
    def score(self, request: Request) -> Scores:
        """Score the learners, and the hazard by who is still waiting after each bin."""
        cohort = self.cohort
        outcome = self.fold.outcome
        delta = self.delta
        own = self.bins
        result = Scores.zeros(cohort)
        bins, sampling = np.arange(len(delta))[:, None], cohort.weights_or_ones
        survival = np.exp(-accumulate(delta))
        result.totals[0] = {"hazard": sum_waiting(survival, bins < own, sampling)}
        result.near_certain[:, 0] = ((delta > NEAR_CERTAIN) & (bins <= own)).any(axis=0)
        if request.screening:
            luck = evenly(np.arange(len(own)))
            some = np.flatnonzero(luck < request.screening[START])
            k, i = np.nonzero(bins <= own[some])
            i = some[i]
            rows, *counts = Moments.draw(k == own[i], -np.expm1(-delta[k, i]), 1)
            k, i = k[rows], i[rows]
            time = self.timeline.grid.nodes[k]
            guess = self.mu[k, i] if request.outcomes else 0 * time
            drawn = Moments(i, time, time, 0 * k, guess, *counts)
            result.moments[Model(START, at_visits=False)] = [drawn]
        if outcome is not None:
            result.outcome[:, 0] = sampling
            result.outcome[:, 1] = outcome.predict(OutcomeRows.at_horizon(cohort))
        return result

    @cached_property
    def _never_treated(self) -> Block:
        cohort = self.cohort
        never = Transition(START, cohort.end, np.zeros(len(cohort), bool))
        cohort = replace(cohort, transitions=cohort.transitions | {START: never})
        return Block.of(cohort, self.timeline, self.fold.hazards)

    def _means_and_outcome(self, outcome: Outcome) -> tuple[Array, Array]:
        cohort, grid = self.cohort, self.timeline.grid
        if outcome.settled_by is None:
            return self.mu, cohort.outcome
        worth = np.zeros((grid.n_bins + 1, len(cohort)))
        worth[:-1] = 1
        if outcome.worth is not None:
            worth[:-1] = _on_bins([outcome.worth], cohort.X, grid)[:, 0]
        until = outcome.until + self.timeline.slack
        Y = worth[self.bins, np.arange(len(cohort))] * (cohort.time <= until)
        in_time = np.searchsorted(grid.starts, until) - grid.bounds[:-1]
        worth[:-1] *= ratio(in_time, np.diff(grid.bounds)).clip(0, 1)[:, None]
        return worth, Y

    def _bound(self, theta: Array) -> Array:
        """Bound every weight of each subject, over a batch of interventions."""
        waited = self.delta * (np.arange(len(self.delta))[:, None] <= self.bins)
        if theta.ndim == 1:
            slowed = np.exp(max(1 - theta.min(), 0) * waited.sum(axis=0))
            return np.maximum(slowed, theta.max())
        slowed = (np.maximum(1 - theta.min(axis=1), 0) * waited).sum(axis=0)
        return np.exp(slowed) * np.maximum(theta.max(axis=(0, 1)), 1)


def multipliers(
    strategies: Strategies, X: Table, grid: TimeGrid, *, reference: bool = True
) -> Iterator[tuple[Batch, Array]]:
    """Yield batches without appointments, and their theta as the formulas take it."""
    constants = np.flatnonzero(np.append(strategies.is_constant, reference))
    for batch in strategies.batches(constants):
        yield batch, cast(Constant, batch.strategy[START]).theta
    varying = np.flatnonzero(~strategies.is_constant & ~strategies.has_appointments)
    for some in row_blocks(len(varying), _FUNCTIONS_AT_ONCE):
        functions: list[Any] = [strategies.members[k][START] for k in varying[some]]
        batch = Batch({}, varying[some], np.arange(len(functions)))
        yield batch, _on_bins(functions, X, grid)


def _on_bins(functions: list[Varying], X: Table, grid: TimeGrid) -> Array:
    """Read functions at each bin's node, (bins, functions, subjects).

    That would move a jump to the edge of its bin, so a bin with a jump averages its
    sides by their shares of the starts.
    """
    at_nodes, n = cross_with_times(X, grid.nodes), X.shape[0]
    theta = np.empty((len(functions), grid.n_bins, n))
    for values, function in zip(theta, functions, strict=True):
        values[:] = function.at(*at_nodes).reshape(-1, n)
        passed = np.searchsorted(grid.starts, function.cuts.times, side="right")
        bounds = np.union1d(grid.bounds, passed)
        bins = np.searchsorted(grid.bounds, bounds[:-1], side="right") - 1
        shares = np.diff(bounds) / np.diff(grid.bounds)[bins]
        if len(sides := np.flatnonzero(shares < 1)):
            starts = (grid.starts[bounds[k] : bounds[k + 1]] for k in sides)
            times = np.hstack([mean_times(s, np.array([0, len(s)])) for s in starts])
            read = function.at(*cross_with_times(X, times)).reshape(-1, n)
            values[bins[sides]] = 0
            np.add.at(values, bins[sides], read * shares[sides, None])
    return theta.transpose(1, 0, 2)


def _as_atoms(
    delta: Array, mu: Array, theta: Array, bins: Array, Y: Array, cap: float
) -> Influence:
    """Give the closed form's phi as a sum over atoms, with capped weights."""
    subject, k = np.nonzero(np.arange(len(delta)) <= bins[:, None])
    by_bin = theta[None, :, None] if theta.ndim == 1 else theta
    V = waiting_values(np.exp(-by_bin * delta[:, None]), mu[:, None])
    nothing, ones = np.zeros(len(k)), np.ones(len(k))
    terms = RatioTerms(
        subject=subject,
        length=ones,
        rate=delta[k, subject],
        censoring=nothing,
        is_atom=ones > 0,
        moves=k == bins[subject],
        drops=nothing > 0,
        push=nothing,
        theta=theta[:, None] if theta.ndim == 1 else theta[k, :, subject].T,
    )
    return follow(terms, V[k + 1, :, subject].T, mu[k, subject], Y, cap)


def cache_blocks(theta: Array, shape: tuple[int, ...]) -> Iterator[tuple[slice, Array]]:
    """Cut rows so that the arrays of the formulas' inner loops stay in the cache."""
    n_bins, n_rows = shape
    if theta.ndim == 1:
        size = min(_CELLS_IN_CACHE // n_bins, 8 * _CELLS_IN_CACHE // len(theta))
        yield from ((part, theta) for part in row_blocks(n_rows, size))
    else:
        size = _CELLS_IN_CACHE // (8 * theta.shape[1])
        yield from ((part, theta[:, :, part]) for part in row_blocks(n_rows, size))


@recorded("ClosedForm")
class ClosedForm(Kernel):
    """The kernel for a cohort without exits, dropout or visits. It sees no past.

    Each start moves to the mean time of those in its bin, and each subject is one row.
    Deadlines still use intervals.
    """

    held_out = Binned
    learns_values = False
    rounds_to_bins = True
    time_columns = ()
    numbers_per_subject = 20

    @classmethod
    def infer(cls, cohort: Cohort, time_grid: Any, coin: int) -> Self:
        grid = build_grid(time_grid, cohort.time, cohort.treated, cohort.horizon)
        on_grid = partial(support_on_grid, cohort, start := cohort.transitions[START])
        support = on_grid(grid)
        if isinstance(time_grid, str):  # a lull would dilute a deadline's rate
            lulled = grid.with_lulls_of(fitting_grid(cohort, start, support))
            support = support if lulled is grid else on_grid(lulled)
        supports = {START: support}
        timeline = Timeline(supports, cohort.horizon, cohort.ties, coin)
        return cls(replace(cohort, past=False), timeline)

    def find_cuts(
        self, functions: list[ThetaFunction], grid: TimeGrid, visits: Array
    ) -> list[Cuts]:
        levels = np.linspace(0, 1, SPANS_PER_BIN + 1)
        times = np.unique(marks := grid.quantiles_within_bins(levels))
        # Nobody starts between two bins, so a jump there needs no care.
        spans = np.flatnonzero(~np.isin(times[:-1], marks[:, -1]))
        X = self.cohort.covariates(visits)
        scan = Scan(partial(cross_with_times, X), times, spans)
        return [Cuts(scan.jumps(function).times, np.empty(0)) for function in functions]

    def at_risk(self) -> dict[str, AtRiskTable]:
        return {}

    def fit_hazard(self, training: Training, name: str, task: Task) -> Hazard:
        own, grid = self.cohort.take(task.rows), self.timeline.grid
        time = np.append(grid.nodes, grid.horizon)[grid.bin_of(own.time, own.treated)]
        rows = HazardRows(None, own.treated, time, None, own.weights, own.kept_together)
        seen = Seen(np.arange(len(own)), np.zeros(len(own)), np.zeros(len(own), int))
        unfitted = training.learners.hazards[name]
        support = self.timeline.supports[name]
        return fit_between_visits(name, unfitted, own, support, seen, rows, task)

    def fit_outcome(self, model: Unfitted, fold: Nuisances, task: Task) -> Nuisances:
        own, model = self.cohort.take(task.rows), model.with_found(fold.found)
        rows = replace(
            OutcomeRows.at_horizon(own), X=model.past.complete(own.X), past=model.past
        )
        grid = self.timeline.grid
        outcome = fit_outcome(model.model, rows, grid, task.seed, task.place)
        return replace(fold, outcome=outcome)

    def block_size(self) -> float:
        return block_size(self.cohort.X.shape[1], self.timeline.grid.n_bins)

    def weigh(self, strategies: Strategies, refits: Refits) -> Iterator[Weighed]:
        cohort, grid = self.cohort, self.timeline.grid
        deltas = [own.hazards[START].at_baseline(cohort.X) for own in refits]
        bins = grid.bin_of(cohort.time, cohort.treated)
        for batch, theta in multipliers(strategies, cohort.X, grid):
            for k, delta in enumerate(deltas):
                yield k, batch, weights(delta, theta, bins)
        if len(wanted := np.flatnonzero(strategies.has_appointments)):
            yield from self._weigh_on_intervals(strategies.batches(wanted), refits)

    def expected_outcome(self, fold: Nuisances, X: Table, delta: Array) -> Array:
        assert fold.outcome is not None
        return conditional_mean(delta, fold.outcome.means(X), np.ones(1))[0]

    def has_exact_means(self, strategies: Strategies) -> Array:
        return ~strategies.has_appointments

    def exact_means(self, fold: Nuisances, X: Table, strategies: Strategies) -> Array:
        assert fold.outcome is not None
        delta = fold.hazards[START].at_baseline(X)
        mu = fold.outcome.means(X)
        means, grid = np.zeros((X.shape[0], len(strategies))), self.timeline.grid
        for batch, whole in multipliers(strategies, X, grid, reference=False):
            for some, theta in cache_blocks(whole, delta.shape):
                found = conditional_mean(delta[:, some], mu[:, some], theta)
                means[some, batch.positions] = found[batch.rows].T
        return means

    def for_scoring(self, cohort: Cohort) -> Self:
        # A search's split may hold out the only subjects who leave.
        stayed = np.flatnonzero(~(cohort.exited | cohort.dropped))
        return replace(self, cohort=replace(cohort, later_visits=None).take(stayed))

    def whole_skill(self, skill: float, support: Support) -> float:
        return skill  # it is that of who is still waiting after each bin


def choose_kernel(
    cohort: Cohort, time_grid: Any, seed: int
) -> tuple[Kernel, list[Finding]]:
    """Give the kernel for a cohort, less any visits that nothing depends on."""

    def infer(cohort: Cohort) -> Kernel:
        kind = ClosedForm if cohort.is_baseline_only else Kernel
        return kind.infer(cohort, time_grid, derive_seed(seed, "ties") % 2)

    kernel = infer(cohort)
    findings = _past_hidden(cohort, supports := kernel.timeline.supports)
    if cohort.visits.repeats.any() and not cohort.past:
        bare = cohort.without_repeats()
        has_cuts = any(s.n_cuts for s in supports.values())
        has_atoms = any(s.at_visits or len(s.gaps) for s in supports.values())
        is_idle = bare.later_visits is None and not has_cuts
        if (is_idle or cohort.past is False) and not has_atoms:
            kernel = infer(bare)
    cohort, timeline = kernel.cohort, kernel.timeline
    if cohort.later_visits is None and not cohort.past:
        cohort = replace(cohort, past=False)  # it would only repeat X and the time
    if cohort.past is False:
        uncut = {k: replace(s, cuts=np.empty(0)) for k, s in timeline.supports.items()}
        timeline = replace(timeline, supports=uncut)
    return type(kernel)(cohort, timeline), findings


@check("fit")
def _past_hidden(cohort: Cohort, supports: dict[str, Support]) -> Found:
    """The rate of starting or stopping changes with the time since a visit, which
    `past=False` hides.
    """
    cut = (own for own in cohort.course if own.name in supports)
    hidden = [own.kind.doing for own in cut if len(supports[own.name].cuts)]
    if cohort.past is False and hidden:
        yield Finding(
            f"The rate of {' and '.join(hidden)} depends on the time since the last "
            "visit, which past=False hides from the learners. That can bias the "
            "estimates. Leave past out of the History.",
            shareable=True,
        )
