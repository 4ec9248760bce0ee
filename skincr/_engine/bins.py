"""The paper's case, on bins: its values follow from the hazard and the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from .._adapters import OutcomeRows
from .._columns.tables import cross_with_times, row_blocks
from .._formulas.closed_form import accumulate, influence, waiting_values, weights
from .._formulas.influence import NO_CAP, Influence, RatioTerms, follow
from .._formulas.scores import sum_waiting
from .._intervals.interventions import Constant, IntervenedHazards, Varying
from .._intervals.strategies import Batch, Strategies
from .._model.grid import TimeGrid, mean_times
from .._model.outcomes import Outcome
from .._model.transitions import START, WAITING, Transition
from .._nuisances.blocks import Block
from .._nuisances.values import until_settled
from .._utils.parallel import single_threaded
from .._utils.typing import Array, Table
from .kernel import HeldOut
from .results import Request
from .scores import NEAR_CERTAIN, Scores

_CELLS_IN_CACHE = 65_536
_FUNCTIONS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class Binned:
    """A block of subjects without exits, dropout or visits."""

    part: HeldOut

    @cached_property
    def delta(self) -> Array:
        """The increase of -log S over each bin, (bins, subjects)."""
        cohort = self.part.cohort
        return self.part.fold.hazards[START].at_baseline(cohort.X, cohort)

    @cached_property
    def bins(self) -> Array:
        """The bin of each subject's start, or the number of bins."""
        return self.part.timeline.grid.bin_of(
            self.part.cohort.time, self.part.cohort.treated
        )

    @cached_property
    def mu(self) -> Array:
        """The mean outcome if treated in each bin, and last if never."""
        assert self.part.fold.outcome is not None
        return self.part.fold.outcome.means(self.part.cohort.X)

    def weights(self, theta: Array) -> Array:
        """Give w before any cap, (strategies, subjects)."""
        return weights(self.delta, theta, self.bins)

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
        block, never, support = (
            self.part.block,
            self._never_treated,
            self.part.timeline.supports[START],
        )
        (whole,) = batch.on(never.at_risk())
        terms, log_stay = never.waiting.terms(whole), np.zeros(self.delta.shape)
        bins, subject = (
            support.bin_of(whole.intervals.inside(support.slack)),
            terms.subject,
        )
        with np.errstate(divide="ignore"):  # an appointment may be certain
            not_called = np.log(np.maximum(1 - terms.push * terms.length, 0))
        np.add.at(
            log_stay,
            (bins, subject),
            not_called - terms.theta[0] * terms.rate * terms.length,
        )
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
        cohort, outcome, delta, own = (
            self.part.cohort,
            self.part.fold.outcome,
            self.delta,
            self.bins,
        )
        result = Scores.zeros(cohort, self.part.timeline, request.screening)
        bins, sampling = np.arange(len(delta))[:, None], cohort.weights_or_ones
        survival = np.exp(-accumulate(delta))
        result.totals[0] = {"hazard": sum_waiting(survival, bins < own, sampling)}
        result.near_certain[:] = ((delta > NEAR_CERTAIN) & (bins <= own)).any(axis=0)
        if request.screening:  # which needs few digits, and float32 is much faster
            expected = (1 - np.exp(-delta.astype(np.float32))) * (bins <= own)
            residuals, mu = (
                (bins == own) - expected,
                self.mu[:-1] if request.outcomes else 0,
            )
            shapes = np.array([np.ones(len(delta)), np.linspace(-1, 1, len(delta))])
            sums = shapes @ residuals, shapes @ (residuals * mu)
            result.residuals[:, 0, :4] = np.vstack(sums).T
        if outcome is not None:
            result.outcome[:, 0] = sampling
            result.outcome[:, 1] = outcome.predict(OutcomeRows.at_horizon(cohort))
        return result

    @cached_property
    def _never_treated(self) -> Block:
        cohort = self.part.cohort
        never = Transition(START, cohort.end, np.zeros(len(cohort), bool))
        cohort = replace(cohort, transitions=cohort.transitions | {START: never})
        return Block.of(cohort, self.part.timeline, self.part.fold.hazards)

    def _means_and_outcome(self, outcome: Outcome) -> tuple[Array, Array]:
        cohort, grid = self.part.cohort, self.part.timeline.grid
        if outcome.settled_by is None:
            return self.mu, cohort.outcome
        worth = np.zeros((grid.n_bins + 1, len(cohort)))
        worth[:-1] = (
            1
            if outcome.worth is None
            else _on_bins([outcome.worth], cohort.X, grid)[:, 0]
        )
        until = outcome.until + self.part.timeline.slack
        Y = worth[self.bins, np.arange(len(cohort))] * (cohort.time <= until)
        in_time = np.searchsorted(grid.starts, until).clip(
            grid.bounds[:-1], grid.bounds[1:]
        )
        worth[:-1] *= ((in_time - grid.bounds[:-1]) / np.diff(grid.bounds))[:, None]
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
        yield (
            Batch({}, varying[some], np.arange(len(functions))),
            _on_bins(functions, X, grid),
        )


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
            times = np.concatenate(
                [mean_times(s, np.array([0, len(s)])) for s in starts]
            )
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
