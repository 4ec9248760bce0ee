"""Strategies, made ready for a cohort by trying the user's functions on a few rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._columns.tables import cross_with_times, row_blocks, sample_rows, take_rows
from .._formulas.runs import evenly
from .._model.cohort import Cohort
from .._model.constants import (
    FEW_JUMPS,
    FINE_STEPS,
    PROBED_VISITS,
    SCANNED_VISITS,
    SPANS_IN_ALL,
    SPANS_PER_BIN,
)
from .._model.grid import TimeGrid
from .._model.transitions import CHOICE, KINDS, START
from .._pickles import recorded
from .._reading.stops import how_to_record
from .._strategies.choosing import Choosing, choosing_for
from .._strategies.deadlines import Within
from .._strategies.forms import Axis, GivenTheta, ThetaFunction, parts_of
from .._utils.settings import MAX_INTERVENTIONS
from .._utils.typing import Array, Table
from .conditions import step_between_trials
from .interventions import (
    NO_CHANGE,
    AtRisk,
    Constant,
    Cuts,
    Deadline,
    IntervenedHazards,
    Intervention,
    Varying,
)
from .support import Timeline

# A transition that it leaves out is unchanged, but for dropout, which is switched off.
Interventions: TypeAlias = dict[str, Intervention]
CutFinder: TypeAlias = Callable[[list[ThetaFunction], TimeGrid, Array], list[Cuts]]
TableAt = Callable[[Array], tuple[Array, Table]]


class Batch(NamedTuple):
    """Strategies that are evaluated as one, whose constants have several values.

    Those at some `positions` of the curve get the results in these `rows`.
    """

    strategy: Interventions
    positions: Array
    rows: Array
    choosing: Choosing | None = None

    def on(self, states: list[AtRisk]) -> list[IntervenedHazards]:
        """Intervene in each state, up to the last whose transition is changed."""
        names = [at_risk.transition.name for at_risk in states]
        n_changed = 1 + max(map(names.index, self.strategy))
        waiting, *later = (
            self.strategy.get(at_risk.transition.name, NO_CHANGE).on(at_risk)
            for at_risk in states[:n_changed]
        )
        return [replace(waiting, choosing=self.choosing), *later]


@recorded("Strategies")
@dataclass(frozen=True, eq=False)
class Strategies:
    """The strategy for each position of a curve. One more is for no intervention.

    `choosing` has, by position, what any of them does to the choice of treatment.
    """

    given: GivenTheta
    members: list[Interventions]
    choosing: dict[int, Choosing] = field(default_factory=dict)

    @classmethod
    def of(
        cls, given: GivenTheta, cohort: Cohort, timeline: Timeline, find_cuts: CutFinder
    ) -> Self:
        """Make each transition's parts ready. A hazard of 0 stays 0 under any."""
        check_recorded(given, cohort, timeline)
        parts = [parts_of(member) for member in given.members]
        members: list[Interventions] = [{START: NO_CHANGE} for _ in parts]
        for name in (own.name for own in cohort.course):
            if name in timeline.supports:
                asked = {k: own[name] for k, own in enumerate(parts) if name in own}
                grid = timeline.supports[name].grid
                for k, ready in _made_ready(asked, cohort, grid, find_cuts).items():
                    members[k][name] = ready
        return cls(given, members, choosing_for(given, cohort))

    def __len__(self) -> int:
        return len(self.members)

    @property
    def axis(self) -> Axis:
        """Their labels."""
        return self.given.axis

    @cached_property
    def is_constant(self) -> Array:
        """Marks those that treat everyone alike, at all times."""
        rules = [k for k, own in self.choosing.items() if not own.is_constant]
        alike = [all(own.is_constant for own in m.values()) for m in self.members]
        return np.array(alike) & ~np.isin(np.arange(len(self)), rules)

    @cached_property
    def has_appointments(self) -> Array:
        """Marks those that make a transition happen, or rule out a treatment."""
        return np.isin(np.arange(len(self)), [k for k, _ in self.deadlines])

    @cached_property
    def deadlines(self) -> list[tuple[int, str]]:
        """The position and name of each part that pushes people; a choice may too."""
        of_choices = [(k, CHOICE) for k, own in self.choosing.items() if own.rules_out]
        return of_choices + [
            (k, name)
            for k, member in enumerate(self.members)
            for name, intervention in member.items()
            if intervention.has_appointments
        ]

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
        is_batched = np.append(self.is_constant, True)[wanted]
        is_batched &= ~np.isin(wanted, list(self.choosing))
        positions = wanted[is_batched]
        names, table, row_of = self._constants
        if not usual:
            positions = positions[(table[row_of[positions]] != 1).any(axis=1)]
        # What follows the last transition that a batch changes is computed only once.
        is_changed = table[row_of[positions]] != 1
        n_changed = (is_changed * np.arange(1, len(names) + 1)).max(axis=1, initial=1)
        for n in np.unique(n_changed):
            alike = positions[n_changed == n]
            for some in row_blocks(len(alike), most):
                used, rows = np.unique(row_of[alike[some]], return_inverse=True)
                constants = zip(names, map(Constant, table[used, :n].T), strict=False)
                yield Batch(dict(constants), alike[some], rows)
        for k in wanted[~is_batched]:
            choosing = self.choosing.get(k)
            yield Batch(self.members[k], np.array([k]), np.zeros(1, int), choosing)

    @cached_property
    def _constants(self) -> tuple[list[str], Array, Array]:
        """Transitions, a table of their distinct constants, and each position's row."""
        names = [name for name, kind in KINDS.items() if not kind.censors]
        table = np.ones((len(self) + 1, len(names)))
        for k in np.flatnonzero(self.is_constant):
            member: Any = self.members[k]
            table[k] = [member.get(name, NO_CHANGE).theta[0] for name in names]
        distinct, row_of = np.unique(table, axis=0, return_inverse=True)
        return names, distinct, row_of.ravel()


def _made_ready(
    parts: dict[int, Any], cohort: Cohort, grid: TimeGrid, find_cuts: CutFinder
) -> dict[int, Intervention]:
    """Tell the forms of one transition's parts apart, and try out any functions."""
    ready: dict[int, Intervention] = {}
    functions: dict[int, ThetaFunction] = {}
    conditional: dict[int, Within] = {}
    for k, part in parts.items():
        if isinstance(part, ThetaFunction):
            functions[k] = part
        elif isinstance(part, Within):
            ready[k] = Deadline(rule := part._in_numbers(bool(cohort.unit)))
            conditional |= {} if rule.when is None else {k: rule}
        else:
            ready[k] = Constant(np.array([part], float))
    if functions or conditional:
        scanned = sample_rows(cohort.visits.since, SCANNED_VISITS)
        probed = sample_rows(cohort.visits.since, PROBED_VISITS)
        visits = np.append(scanned, probed)
        X = cohort.seen_by_theta(visits, np.zeros(len(visits)))
        for k, rule in conditional.items():
            rule._try_on(np.linspace(0, grid.horizon, len(visits)), X)
            ready[k] = Deadline(rule, step_between_trials(rule, cohort))
    if listed := list(functions.values()):
        rows = with_outliers(np.arange(len(scanned)), X, listed, grid)
        varying = map(Varying, listed, find_cuts(listed, grid, visits[rows]))
        ready.update(zip(functions, varying, strict=True))
    return ready


def check_recorded(given: GivenTheta, cohort: Cohort, timeline: Timeline) -> None:
    """Refuse a strategy that changes what the data say nothing about."""
    for k, member in enumerate(given.members):
        for name, part in parts_of(member).items():
            if name in timeline.supports or part == 1:
                continue
            which = given.axis.describe([k])
            if name == START:
                what, example = "stopping", "stop=0.5"
                if cohort.choices is not None:
                    label = cohort.choices.labels[-1]
                    what, example = "the choice", f"choose={label!r}"
                raise ValueError(
                    f"Everybody starts at time 0, so {which} has no hazard of starting "
                    "to change, and a bare number or function means that hazard. To "
                    f"change {what}, use a Strategy, such as Strategy({example})."
                )
            if name not in cohort.transitions:
                raise ValueError(
                    f"The strategy for {which} changes {KINDS[name].doing}, which y "
                    f"does not record. {how_to_record(name)}."
                )
            if isinstance(part, Within):
                raise ValueError(
                    f"The strategy for {which} makes people {name}, but nobody in the "
                    f"data does by the horizon, so nothing shows what follows. Check "
                    f"{name}_time, and that it has the unit of the horizon."
                )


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
    sums = np.array([sum(weights @ i.at(times, X) for i in own) for own in each])
    for k, choosing in strategies.choosing.items():
        sums[k] += weights @ choosing.at(times, X)
    return sums


def _scattered(power: int) -> Array:
    """Fill the unit interval evenly, in an order that differs with the power."""
    return evenly(np.arange(PROBED_VISITS, dtype=float) ** power)


class Jumps(NamedTuple):
    """The last time before each jump, and whether it also `drifts` in between."""

    times: Array
    drifts: bool


class Scan:
    """A few rows at many `times`, shared by all functions.

    Jumps are sought after each of the times at `spans`, up to the next.
    """

    def __init__(self, table_at: TableAt, times: Array, spans: Array) -> None:
        self._table_at, self._times, self._spans = table_at, times, spans
        self._table = table_at(times)
        self._table_of_middles = table_at((times[spans] + times[spans + 1]) / 2)

    def jumps(self, function: ThetaFunction) -> Jumps:
        """Find where a function jumps."""
        values = function(*self._table)
        self._check_row_by_row(function, values)
        values = values.reshape(len(self._times), -1)
        before, after = values[self._spans], values[self._spans + 1]
        change = _distance(before, after)
        if not change.any():
            return Jumps(np.empty(0), False)

        # Halving a span halves a smooth change, but leaves a jump whole on one side.
        middle = function(*self._table_of_middles).reshape(before.shape)
        kept = np.maximum(_distance(before, middle), _distance(middle, after))
        moves = change > 1e-6 * before.sum(axis=1)
        abrupt = moves & (kept > 0.75 * change)
        drifts = bool((moves & ~abrupt).any())
        spans, before, after = self._spans[abrupt], before[abrupt], after[abrupt]
        low, high = self._times[spans], self._times[spans + 1]
        for _ in range(60 if len(spans) else 0):  # down to neighbouring floats
            half = (low + high) / 2
            middle = function(*self._table_at(half))
            middle = middle.reshape(before.shape)
            early = _distance(before, middle) >= _distance(middle, after)
            low, high = np.where(early, low, half), np.where(early, half, high)
            before = np.where(early[:, None], before, middle)
            after = np.where(early[:, None], middle, after)
        return Jumps(low, drifts)

    def _check_row_by_row(self, function: ThetaFunction, values: Array) -> None:
        # Rows arrive in blocks, so X["age"] > X["age"].median() would silently use
        # another median in each.
        t, X = self._table
        for row in {values.argmin(), values.argmax()}:
            twice = np.array([row, row])
            alone = function(t[twice], take_rows(X, twice))[0]
            if abs(alone - values[row]) > 1e-5 * values.max():
                raise ValueError(
                    f"{function.name} must work row by row, but its value for a row "
                    "depends on the other rows, or on chance. Compute means, medians "
                    "and the like beforehand, and use them as constants."
                )


def find_cuts_of(
    functions: list[ThetaFunction], cohort: Cohort, grid: TimeGrid, visits: Array
) -> list[Cuts]:
    """Cut at the bins and the jumps, and finely where a function drifts."""

    def over_gap(gaps: Array) -> tuple[Array, Table]:
        rows, gap = np.tile(visits, len(gaps)), np.repeat(gaps, len(visits))
        return np.full(len(rows), grid.horizon / 2), cohort.seen_by_theta(rows, gap)

    X = cohort.seen_by_theta(visits, np.zeros(len(visits)))
    marks = grid.quantiles_within_bins(np.linspace(0, 1, SPANS_PER_BIN + 1))
    times = np.union1d(marks, np.linspace(0, grid.horizon, SPANS_IN_ALL + 1))
    spans = np.arange(len(times) - 1)
    fine = np.linspace(0, grid.horizon, FINE_STEPS + 1)
    in_time = Scan(partial(cross_with_times, X), times, spans)
    in_gap = Scan(over_gap, times, spans) if cohort.past else None

    def needed(scan: Scan, function: ThetaFunction) -> Array:
        jumps, drifts = scan.jumps(function)
        needs_fine = drifts or len(jumps) > FEW_JUMPS
        return np.union1d(jumps, fine[1:-1] if needs_fine else [])

    return [
        Cuts(
            np.union1d(grid.edges[1:-1], needed(in_time, f)),
            needed(in_gap, f) if in_gap else np.empty(0),
        )
        for f in functions
    ]


def with_outliers(
    probe: Array, X: Table, functions: list[ThetaFunction], grid: TimeGrid
) -> Array:
    """Add rows of small subgroups, whose theta changes in time unlike the probes'."""
    times = grid.starts[np.linspace(0, len(grid.starts) - 1, 9).astype(int)]
    table = cross_with_times(X, times)
    added: dict[int, None] = {}
    for function in functions:
        changes = np.diff(function(*table).reshape(len(times), -1), axis=0)
        low, high = changes[:, probe].min(axis=1), changes[:, probe].max(axis=1)
        for row, beyond in [
            (changes.argmin(axis=1), low - changes.min(axis=1)),
            (changes.argmax(axis=1), changes.max(axis=1) - high),
        ]:
            added |= dict.fromkeys(row[beyond > (high - low) / 2 + 1e-9])
    return np.append(probe, list(added)[: len(probe)]).astype(int)


def _distance(first: Array, second: Array) -> Array:
    return np.abs(first - second).sum(axis=1)
