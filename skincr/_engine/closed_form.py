"""Feed the paper's formula, whose values follow from the hazard and the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._adapters import FittedOutcome
from .._columns.tables import row_blocks
from .._formulas.closed_form import influence, waiting_values, weights
from .._formulas.influence import NO_CAP, Influence, Steps, follow
from .._intervals.intervals import STRETCH
from .._intervals.interventions import Plan, plan_deadline
from .._intervals.strategies import Strategies
from .._intervals.timeline import Timeline
from .._model.cohort import Cohort
from .._model.outcomes import Outcome
from .._nuisances.blocks import Block
from .._nuisances.hazards import Hazard
from .._nuisances.values import while_open
from .._utils.typing import Array

_CELLS_IN_CACHE = 65_536


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """Some subjects without exits, dropout or changes, on the bins of the grid."""

    cohort: Cohort
    timeline: Timeline
    hazard: Hazard
    outcome: FittedOutcome | None

    @cached_property
    def delta(self) -> Array:
        """The increase of -log S over each bin, (bins, subjects)."""
        return self.hazard.at_baseline(self.cohort.X, self.cohort)

    @cached_property
    def bins(self) -> Array:
        """The bin of each subject's start, or the number of bins."""
        return self.timeline.starting.grid.bin_of(self.cohort.time, self.cohort.treated)

    @cached_property
    def mu(self) -> Array:
        """The mean outcome if treated in each bin, and last if never."""
        assert self.outcome is not None
        return self.outcome.means(self.cohort.X)

    def batches(self, theta: Strategies) -> Iterator[tuple[Array, Array]]:
        """Yield positions and their theta; the first has the constants, and then 1."""
        positions = np.append(np.flatnonzero(theta.is_constant), len(theta))
        yield positions, np.append(theta.constants, 1)
        yield from (
            batch for batch in theta.batches(self.cohort.X) if batch[1].ndim > 1
        )

    def weights(self, theta: Array) -> Array:
        """Give w before any cap, (interventions, subjects)."""
        return weights(self.delta, theta, self.bins)

    def influence(self, question: Outcome, theta: Array, cap: float) -> Influence:
        """Give phi for a batch of multipliers."""
        mu, Y = self._means_and_outcome(question)
        phi, w = np.empty((2, theta.shape[theta.ndim // 2], len(Y)))
        for part, values in cache_blocks(theta, self.delta.shape):
            seen = self.delta[:, part], mu[:, part], values, self.bins[part], Y[part]
            phi[:, part], w[:, part] = influence(*seen)
        capped = np.zeros(phi.shape, bool)
        heavy = np.flatnonzero(self._bound(theta) > cap) if cap < NO_CAP else ()
        for rows in row_blocks(
            len(heavy), 4 * _CELLS_IN_CACHE // phi[:, 0].size // len(mu)
        ):
            some = heavy[rows]
            values = theta if theta.ndim == 1 else theta[:, :, some]
            seen = self.delta[:, some], mu[:, some], values, self.bins[some], Y[some]
            again = _as_instants(*seen, cap)
            phi[:, some] = np.where(again.capped, again.phi, phi[:, some])
            capped[:, some] = again.capped
        return Influence(phi, w, capped)

    @cached_property
    def block(self) -> Block:
        """The same subjects in pieces, as deadlines need them."""
        return Block.of(self.cohort, self.timeline, self.hazard, None)

    def deadline_influence(
        self, question: Outcome, theta: Strategies, plan: Plan, cap: float
    ) -> Influence:
        """Give phi for a deadline. The value of waiting follows from mu, bin by bin."""
        schedule, (position,) = self.timeline.starting, plan.positions
        never = self._never_treated
        context = never.cohort, schedule, never.waiting.pieces
        whole = plan_deadline(position, theta.deadlines[position], *context)
        steps, log_stay = never.waiting.steps(whole), np.zeros(self.delta.shape)
        not_called = np.maximum(1 - steps.push * steps.length, 1e-300)
        cells = schedule.bin_of(whole.pieces.inside(schedule.slack)), steps.subject
        np.add.at(
            log_stay,
            cells,
            np.log(not_called) - steps.theta[0] * steps.rate * steps.length,
        )
        # Once the window has closed, anyone left would start at once.
        closed = whole.window is not None and whole.window.left <= 0
        log_stay[cells[0][closed], cells[1][closed]] = -np.inf

        mu, Y = self._means_and_outcome(question)
        V = waiting_values(np.exp(log_stay), mu)
        plan = while_open(question, plan, schedule.slack)
        k, i = schedule.bin_of(plan.pieces.inside(schedule.slack)), plan.pieces.subject
        V0 = np.where(
            plan.pieces.kind == STRETCH, (V[k, i] + V[k + 1, i]) / 2, V[k + 1, i]
        )
        V1 = np.ones(len(k)) if question.settled_by else mu[k, i]
        return follow(self.block.waiting.steps(plan), V0, V1, Y, cap)

    @cached_property
    def _never_treated(self) -> Block:
        cohort = self.cohort
        never = replace(cohort, treated=np.zeros(len(cohort), bool), time=cohort.end)
        return Block.of(never, self.timeline, self.hazard, None)

    def _means_and_outcome(self, question: Outcome) -> tuple[Array, Array]:
        cohort, grid = self.cohort, self.timeline.starting.grid
        if not question.settled_by:
            return self.mu, cohort.outcome
        worth = np.zeros((grid.n_bins + 1, len(cohort)))
        worth[:-1] = (
            1
            if question.worth is None
            else next(question.worth.batches(cohort.X))[1][:, 0]
        )
        until = question.until + self.timeline.slack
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


def _as_instants(
    delta: Array, mu: Array, theta: Array, bins: Array, Y: Array, cap: float
) -> Influence:
    """Give the closed form's phi as a sum over instants, with capped weights."""
    subject, k = np.nonzero(np.arange(len(delta)) <= bins[:, None])
    by_bin = theta[None, :, None] if theta.ndim == 1 else theta
    V = waiting_values(np.exp(-by_bin * delta[:, None]), mu[:, None])
    nothing, ones = np.zeros(len(k)), np.ones(len(k))
    steps = Steps(
        subject,
        ones,
        delta[k, subject],
        nothing,
        ones > 0,
        k == bins[subject],
        nothing > 0,
        nothing,
        theta[:, None] if theta.ndim == 1 else theta[k, :, subject].T,
    )
    return follow(steps, V[k + 1, :, subject].T, mu[k, subject], Y, cap)


def cache_blocks(theta: Array, shape: tuple[int, ...]) -> Iterator[tuple[slice, Array]]:
    """Cut rows so that the arrays of the formulas' inner loops stay in the cache."""
    n_bins, n_rows = shape
    if theta.ndim == 1:
        size = min(_CELLS_IN_CACHE // n_bins, 8 * _CELLS_IN_CACHE // len(theta))
        yield from ((part, theta) for part in row_blocks(n_rows, size))
    else:
        size = _CELLS_IN_CACHE // (8 * theta.shape[1])
        yield from ((part, theta[:, :, part]) for part in row_blocks(n_rows, size))
