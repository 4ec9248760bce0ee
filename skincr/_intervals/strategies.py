"""Strategies: an intervention for each transition, made ready for one cohort."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._columns.tables import row_blocks, sample_rows
from .._formulas.runs import GOLDEN_RATIO
from .._model.cohort import Cohort
from .._model.constants import PROBED_VISITS, SCANNED_VISITS
from .._model.grid import TimeGrid
from .._model.transitions import START
from .._pickles import recorded
from .._strategies.forms import Axis, GivenTheta, StartWithin, ThetaFunction
from .._utils.settings import MAX_INTERVENTIONS
from .._utils.typing import Array
from .interventions import (
    NO_CHANGE,
    AtRisk,
    Constant,
    Deadline,
    IntervenedHazards,
    Intervention,
    Varying,
)
from .jumps import Cuts, with_outliers

# A transition that it leaves out is unchanged, but for dropout, which is switched off.
Strategy: TypeAlias = dict[str, Intervention]
CutFinder: TypeAlias = Callable[[list[ThetaFunction], Array], list[Cuts]]


class Batch(NamedTuple):
    """Strategies that are evaluated as one, whose constants have several values.

    Those at some `positions` of the curve get the results in these `rows`.
    """

    strategy: Strategy
    positions: Array
    rows: Array

    def on(self, states: list[AtRisk]) -> list[IntervenedHazards]:
        """Intervene in each state, up to the last whose transition is changed."""
        names = [at_risk.transition.name for at_risk in states]
        n_changed = 1 + max(map(names.index, self.strategy))
        return [
            at_risk.under(self.strategy.get(at_risk.transition.name, NO_CHANGE))
            for at_risk in states[:n_changed]
        ]


@recorded("Strategies")
@dataclass(frozen=True, eq=False)
class Strategies:
    """The strategy for each position of a curve. One more is for no intervention."""

    given: GivenTheta
    members: list[Strategy]

    @classmethod
    def of(
        cls, given: GivenTheta, cohort: Cohort, grid: TimeGrid, find_cuts: CutFinder
    ) -> Self:
        """Tell the forms of theta apart, and try out the user's functions."""
        ready: dict[int, Intervention] = {}
        functions, conditional = {}, []
        for k, member in enumerate(given.members):
            if isinstance(member, ThetaFunction):
                functions[k] = member
            elif isinstance(member, StartWithin):
                ready[k] = Deadline(rule := member._in_numbers(bool(cohort.unit)))
                conditional += [] if rule.when is None else [rule]
            else:
                ready[k] = Constant(np.array([member]))
        if functions or conditional:
            scanned = sample_rows(cohort.visits.since, SCANNED_VISITS)
            probed = sample_rows(cohort.visits.since, PROBED_VISITS)
            visits = np.append(scanned, probed)
            X = cohort.seen_by_theta(visits, np.zeros(len(visits)))
            for rule in conditional:
                rule._try_on(np.linspace(0, grid.horizon, len(visits)), X)
        if listed := list(functions.values()):
            rows = with_outliers(np.arange(len(scanned)), X, listed, grid)
            varying = map(Varying, listed, find_cuts(listed, visits[rows]))
            ready.update(zip(functions, varying, strict=True))
        return cls(given, [{START: ready[k]} for k in range(len(given))])

    def __len__(self) -> int:
        return len(self.members)

    @property
    def axis(self) -> Axis:
        """Their labels."""
        return self.given.axis

    @cached_property
    def is_constant(self) -> Array:
        """Marks those that treat everyone alike, at all times."""
        return np.array([all(i.is_constant for i in m.values()) for m in self.members])

    @cached_property
    def has_appointments(self) -> Array:
        """Marks those that make a transition happen."""
        each = (member.values() for member in self.members)
        return np.array([any(i.has_appointments for i in own) for own in each])

    def batches(
        self,
        wanted: Array | None = None,
        most: int = MAX_INTERVENTIONS + 1,
        *,
        usual: bool = True,
    ) -> Iterator[Batch]:
        """Yield the constant strategies, at `most` so many at once, then the others.

        `wanted` are their positions, by default all and then that of no intervention.
        Those that change nothing are left out, unless `usual`.
        """
        wanted = np.arange(len(self) + 1) if wanted is None else wanted
        is_constant = np.append(self.is_constant, True)[wanted]
        positions = wanted[is_constant]
        names, table, row_of = self._constants
        if not usual:
            positions = positions[(table[row_of[positions]] != 1).any(axis=1)]
        for some in row_blocks(len(positions), most):
            used, rows = np.unique(row_of[positions[some]], return_inverse=True)
            constants = zip(names, map(Constant, table[used].T), strict=True)
            yield Batch(dict(constants), positions[some], rows)
        for k in wanted[~is_constant]:
            yield Batch(self.members[k], np.array([k]), np.zeros(1, int))

    @cached_property
    def _constants(self) -> tuple[list[str], Array, Array]:
        """Transitions, a table of their distinct constants, and each position's row."""
        names = list({name: None for member in self.members for name in member})
        table = np.ones((len(self) + 1, len(names)))
        for k in np.flatnonzero(self.is_constant):
            member: Any = self.members[k]
            table[k] = [member.get(name, NO_CHANGE).theta[0] for name in names]
        distinct, row_of = np.unique(table, axis=0, return_inverse=True)
        return names, distinct, row_of.ravel()


@recorded("Fingerprints")
@dataclass(frozen=True, eq=False)
class Fingerprints:
    """A sum of what each strategy's functions gave, at some visits and times.

    A function can change after the fit, as a closure over a loop's variable does.
    """

    visits: Array
    times: Array
    sums: Array

    @classmethod
    def of(cls, strategies: Strategies, cohort: Cohort, grid: TimeGrid) -> Self | None:
        """Take them; constants need none."""
        if strategies.is_constant.all():
            return None
        probed = sample_rows(cohort.visits.since, PROBED_VISITS)
        visits = np.resize(probed, PROBED_VISITS)
        times = grid.starts[(_scattered(1) * len(grid.starts)).astype(int)]
        return cls(visits, times, _sums(strategies, cohort, visits, times))

    def check(self, strategies: Strategies, cohort: Cohort) -> None:
        """Refuse to go on with a function that now gives other values."""
        sums = _sums(strategies, cohort, self.visits, self.times)
        if (differ := ~np.isclose(sums, self.sums, rtol=1e-6, atol=0)).any():
            raise ValueError(
                f"The function for {strategies.axis.describe(differ)} has changed "
                "since the fit, so new results would not match effect_curve_. It may "
                "read a variable that now has another value, as in a loop. Bind the "
                "value, as with functools.partial or a Family, and fit again; or pass "
                "theta to evaluate() for the function as it is now."
            )


def _sums(strategies: Strategies, cohort: Cohort, visits: Array, times: Array) -> Array:
    X, weights = cohort.seen_by_theta(visits, times * _scattered(2)), 1 + _scattered(3)
    each = (member.values() for member in strategies.members)
    return np.array([sum(weights @ i.at(times, X) for i in own) for own in each])


def _scattered(power: int) -> Array:
    """Fill the unit interval evenly, in an order that differs with the power."""
    return np.arange(PROBED_VISITS, dtype=float) ** power * GOLDEN_RATIO % 1
