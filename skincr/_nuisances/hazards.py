"""Each transition's fitted hazard, read on the intervals of some subjects."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from .._adapters import (
    FittedChance,
    FittedHazard,
)
from .._columns.tables import (
    TIME_COLUMN,
    append_columns,
    block_size,
    column_names,
    row_blocks,
)
from .._formulas.closed_form import accumulate
from .._formulas.influence import RatioTerms, last_weights, stand_ins, tilt
from .._formulas.runs import Runs, changes
from .._intervals.intervals import Intervals, cut_into_intervals
from .._intervals.interventions import NO_CHANGE, AtRisk, IntervenedHazards
from .._intervals.support import Support, Timeline
from .._learners.constants import MAX_CHANCE
from .._model.cohort import COLUMNS_OF, Cohort, Occasions
from .._model.past import GAP_COLUMN, Past
from .._model.transitions import CHOICE, DROPOUT, KINDS, START, WAITING, state_of
from .._pickles import recorded
from .._strategies.choosing import Choosing
from .._utils.typing import Array, Learner, Table
from .loans import LARGEST_INCREMENT, Loans
from .propensity import Propensity

_CLOCK_COLUMN = "time_in_state"


class Rates(NamedTuple):
    """A hazard on each interval, and what is still `ahead` should the covariates last.

    `rate` is per unit of time if continuous, and the increase of -log S at an atom.
    """

    rate: Array
    ahead: Array


class Seen(NamedTuple):
    """What a row of a model's table depends on: a `visit`, and the `gap` time since.

    Only a visit model sees the `time`.
    """

    visit: Array
    gap: Array
    state: Array
    time: Array | None = None

    def table(self, cohort: Cohort, name: str, support: Support, past: Past) -> Table:
        """Give X, the past, what tells visits apart, and any treatment so far."""
        gap, more = self.gap, {}
        if self.time is None:
            gap = support.shortest_in(support.class_of(gap))
        else:
            more = _visit_columns(cohort, name, support, self.time, gap, past)
        X = cohort.covariates(self.visit, past, gap, self.gap - support.slack)
        if seen := course_columns(cohort, name):
            course = cohort.course_so_far(cohort.visits.subject[self.visit], self.state)
            more = more | {column: course[column] for column in seen}
        return append_columns(X, more) if more else X


def course_columns(cohort: Cohort, name: str) -> list[str]:
    """Name what a transition's models see of the course, which ends with the start.

    Dropout's see all of it, and the others any choice and the times that led to their
    state.
    """
    chosen = cohort.choices.names if cohort.choices and name != START else []
    if KINDS[name].censors:
        every = (COLUMNS_OF[own.name] for own in cohort.course[::-1])
        return [*chosen, *chain(*every)]
    earlier = cohort.course[cohort.starts_at_baseline : state_of(name)]
    return [*chosen, *(COLUMNS_OF[own.name][0] for own in earlier[::-1])]


@recorded("Hazard")
@dataclass(frozen=True, eq=False)
class Hazard:
    """The fitted models of a `transition`, `between` visits and at them.

    Each sees its own `past`. A bin to which the model gives no hazard, only because its
    few events were held out, has `borrowed` from a neighbour.
    """

    transition: str
    between: FittedHazard
    past: Past
    at_visits: FittedChance | None = None
    past_at_visits: Past | None = None
    borrowed: Loans | None = None

    @property
    def model(self) -> Learner:
        """The user's hazard model, fitted."""
        return self.between.model

    @property
    def pasts(self) -> list[Past]:
        """What each of the models sees beside X."""
        return [self.past, *filter(None, [self.past_at_visits])]

    def at_baseline(self, X: Table) -> Array:
        """Give the increases of -log S, (bins, rows), of rows that never change."""
        return self.between.increments(self.past.complete(X))

    def read(self, cohort: Cohort, support: Support, intervals: Intervals) -> Rates:
        """Predict the hazard of each interval; 0 for other transitions' atoms."""
        intervals = intervals.on_clock(cohort.transitions[self.transition], support)
        time = intervals.inside(support.slack)
        bins, (widths, counts) = support.bin_of(time), support.sizes
        increase, later = self._increases(cohort, support, intervals, time, bins)
        rate = increase / widths[bins] * intervals.is_continuous
        ahead = later - increase + rate * (support.right_edges[bins] - intervals.begin)
        is_atom = intervals.are_atoms_of(self.transition)
        shared = np.flatnonzero(is_atom & ~intervals.by_visit)
        shared = shared[support.is_atom(time[shared])]
        rate[shared] = increase[shared] / counts[bins[shared]]
        own = np.flatnonzero(is_atom & intervals.by_visit)
        if self.at_visits and self.past_at_visits and len(own):
            gap = support.listed_gap(intervals.gap[own])
            seen = Seen(intervals.visit[own], gap, intervals.state[own], time[own])
            X = seen.table(cohort, self.transition, support, self.past_at_visits)
            rate[own] = -np.log1p(-self.at_visits.predict(X).clip(0, MAX_CHANCE))
        return Rates(rate, np.maximum(ahead, 0))

    def _increases(
        self,
        cohort: Cohort,
        support: Support,
        intervals: Intervals,
        time: Array,
        bins: Array,
    ) -> tuple[Array, Array]:
        """Give the increase of -log S over each interval's bin, and from it on."""
        gap = time - intervals.since
        classes = support.classes(cohort, intervals.visit, gap)
        is_new = changes(intervals.visit, classes, intervals.state)
        first, row = np.flatnonzero(is_new), np.cumsum(is_new) - 1
        increase, later = np.zeros((2, len(intervals)))
        size = 4 * block_size(cohort.width(self.past), len(support.right_edges))
        for rows in row_blocks(len(first), size):
            at = first[rows]
            seen = Seen(intervals.visit[at], gap[at], intervals.state[at])
            X = seen.table(cohort, self.transition, support, self.past)
            delta = np.minimum(self.between.increments(X), LARGEST_INCREMENT)
            if self.borrowed is not None:
                delta = delta[self.borrowed.lender] * self.borrowed.share[:, None]
            part = slice(*np.searchsorted(row, [rows.start, rows.stop]))
            cells = bins[part], row[part] - rows.start
            increase[part] = delta[cells]
            later[part] = accumulate(delta[::-1])[::-1][cells]
        return increase, later


def _visit_columns(
    cohort: Cohort, name: str, support: Support, time: Array, gap: Array, past: Past
) -> dict[str, Array]:
    """Give what tells one visit from another, where it varies."""
    columns = {}
    if len(support.gaps) and not past.has_gap:
        columns[GAP_COLUMN] = gap
    if support.at_visits or len(support.gaps):
        has_own_clock = cohort.transitions[name].entry is not None
        columns[_CLOCK_COLUMN if has_own_clock else TIME_COLUMN] = time
        if support.at_baseline:
            columns["at_baseline"] = (time == 0).astype(float)
    taken = column_names(cohort.X) or ()
    return {k: values for k, values in columns.items() if k not in taken}


@dataclass(frozen=True, eq=False)
class Sojourns:
    """The intervals spent in one state, with the `rate` of the `transition` out of it.

    The last state has none. `ahead` is the part of its hazard that is still to come,
    should the covariates last, and `dropout` is the rate of dropping out.
    """

    intervals: Intervals
    transition: str | None
    rate: Array
    ahead: Array
    dropout: Array

    def terms(self, intervened: IntervenedHazards) -> RatioTerms:
        """Give what the formulas take, under an intervention on these intervals."""
        intervals, length = intervened.intervals, intervened.intervals.length
        return RatioTerms(
            subject=intervals.subject,
            length=length,
            rate=self.rate[intervened.parent],
            censoring=self.dropout[intervened.parent] * length,
            is_atom=intervals.are_atoms_of(self.transition),
            moves=intervals.end_with(self.transition),
            drops=intervals.end_with(DROPOUT),
            push=intervened.push,
            theta=intervened.theta,
        )

    def unchanged(self) -> IntervenedHazards:
        """Give no intervention."""
        return IntervenedHazards.by_constants(NO_CHANGE.theta, self.intervals)


@dataclass(frozen=True, eq=False)
class Block:
    """A cohort's sojourns in each state.

    `by_horizon` has each subject's whole hazard of each transition. That of dropout is
    as if those who left had kept their last covariates, and the others as if everyone
    had kept those with which they entered. Any `choice` gives the chances of labels.
    """

    cohort: Cohort
    timeline: Timeline
    states: list[Sojourns]
    by_horizon: dict[str, Array]
    choice: Propensity | None = None

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        timeline: Timeline,
        hazards: dict[str, Hazard],
        choice: Propensity | None = None,
        intervals: Intervals | None = None,
    ) -> Self:
        """Predict the hazards; one without a model is 0."""
        if intervals is None:
            intervals = cut_into_intervals(cohort, timeline)
        dropout, by_horizon = np.zeros(len(intervals)), {}
        if DROPOUT in hazards:
            read = _read_dropout(cohort, timeline, hazards[DROPOUT], intervals)
            dropout, by_horizon[DROPOUT] = read
        states = []
        for state, name in enumerate([*(t.name for t in cohort.course), None]):
            rows = np.flatnonzero(intervals.state == state)
            spent = intervals.take(rows)
            rate = ahead = np.zeros(len(rows))
            if name in hazards:
                rate, ahead = hazards[name].read(cohort, timeline.supports[name], spent)
                runs = Runs(spent.subject, len(cohort))
                by_horizon[name] = runs.spread(ahead[runs.first], 0)
            states.append(Sojourns(spent, name, rate, ahead, dropout[rows]))
        return cls(cohort, timeline, states, by_horizon, choice)

    @property
    def waiting(self) -> Sojourns:
        """The time before the start."""
        return self.states[WAITING]

    def at_risk(self) -> list[AtRisk]:
        """Give what strategies act on, in each state that has a way out."""
        return [
            AtRisk(self.cohort, self.timeline, s.transition, s.intervals)
            for s in self.states
            if s.transition
        ]

    @cached_property
    def starts(self) -> Occasions:
        """The starts that happened."""
        return self.cohort.starts()

    @cached_property
    def chances(self) -> Array:
        """The usual chance of each label at those, (labels, starts)."""
        assert self.choice is not None
        return self.choice.read(self.cohort, self.starts)

    @cached_property
    def chosen(self) -> Array:
        """Marks the label of each, likewise."""
        choices = self.cohort.choices
        assert choices is not None
        return choices.flags(choices.codes[self.starts.subject])

    def tilt(self, choosing: Choosing) -> Array:
        """Give the factor by which a strategy changes each of the `chances`."""
        return tilt(self.chances, choosing.multipliers(self.cohort, self.starts))

    def weights(self, changed: list[IntervenedHazards]) -> Array:
        """Give the last weights before any cap, (strategies, subjects)."""
        later = self._unchanged_weights[len(changed) - 1 :]
        return math.prod(later, start=self._weights_after(changed))

    def stand_ins(self, changed: list[IntervenedHazards], name: str) -> Array:
        """Give those of a deadline for a transition, or of a choice, (2, subjects)."""
        if name == CHOICE:
            return self._stand_ins_for_choice(changed[WAITING])
        state = state_of(name)
        terms = self.states[state].terms(changed[state])
        return stand_ins(terms, len(self.cohort), self._weights_after(changed[:state]))

    def _stand_ins_for_choice(self, waiting: IntervenedHazards) -> Array:
        """Those are pushed who would have got a label that is ruled out."""
        assert waiting.choosing is not None
        subject, tilted = self.starts.subject, self.tilt(waiting.choosing)
        before = self._weights_after([replace(waiting, choosing=None)])[0, subject]
        pushed = before * self.chances.sum(axis=0, where=tilted == 0)
        found = np.zeros((2, len(self.cohort)))
        found[:, subject] = pushed, pushed * tilted.sum(axis=0, where=self.chosen)
        return found

    def _weights_after(self, changed: list[IntervenedHazards]) -> Array:
        """Give the weights on leaving the last of the first few states."""
        n, weights = len(self.cohort), np.ones((1, len(self.cohort)))
        for state, found in zip(self.states, changed, strict=False):
            weights = weights * last_weights(state.terms(found), n)
            if found.choosing is not None:
                own = self.tilt(found.choosing).sum(axis=0, where=self.chosen)
                weights[:, self.starts.subject] *= own
        return weights

    @cached_property
    def _unchanged_weights(self) -> list[Array]:
        """For each state after the first, the inverse chance of not dropping out."""
        n = len(self.cohort)
        return [last_weights(s.terms(s.unchanged()), n) for s in self.states[1:]]


def _read_dropout(
    cohort: Cohort, timeline: Timeline, hazard: Hazard, intervals: Intervals
) -> tuple[Array, Array]:
    """Give the rate on each interval, and each subject's hazard by the horizon."""
    support, rate = timeline.supports[DROPOUT], np.zeros(len(intervals))
    has_rate = intervals.is_continuous & support.has_rate
    rows = np.flatnonzero(has_rate | intervals.are_atoms_of(DROPOUT))
    at_risk = intervals if len(rows) == len(intervals) else intervals.take(rows)
    rate[rows], ahead = hazard.read(cohort, support, at_risk)
    runs, whole = Runs(at_risk.subject, len(cohort)), rate[rows] * at_risk.length
    whole[runs.last] *= ~at_risk.is_continuous[runs.last]
    return rate, runs.sum(whole) + runs.spread(ahead[runs.last], 0)
