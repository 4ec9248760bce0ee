"""Some subjects' intervals, state by state, with the hazards of one fold's models."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._formulas.influence import RatioTerms, last_weights
from .._formulas.runs import Runs
from .._intervals.intervals import Intervals, cut_into_intervals
from .._intervals.interventions import NO_CHANGE, AtRisk, IntervenedHazards
from .._intervals.support import Timeline
from .._model.cohort import Cohort
from .._model.transitions import DROPOUT, TREATED, WAITING
from .._utils.typing import Array
from .hazards import Hazard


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
    had kept those with which they entered.
    """

    cohort: Cohort
    timeline: Timeline
    states: list[Sojourns]
    by_horizon: dict[str, Array]

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        timeline: Timeline,
        hazards: dict[str, Hazard],
        intervals: Intervals | None = None,
    ) -> Self:
        """Predict the hazards; one without a model is 0."""
        if intervals is None:
            intervals = cut_into_intervals(cohort, timeline)
        dropout, by_horizon = np.zeros(len(intervals)), {}
        if DROPOUT in hazards:
            dropout, by_horizon[DROPOUT] = _read_dropout(
                cohort, timeline, hazards[DROPOUT], intervals
            )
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
        return cls(cohort, timeline, states, by_horizon)

    @property
    def waiting(self) -> Sojourns:
        """The time before the start."""
        return self.states[WAITING]

    @property
    def treated(self) -> Sojourns:
        """The time from the start on."""
        return self.states[TREATED]

    def at_risk(self) -> list[AtRisk]:
        """Give what strategies act on, in each state that has a way out."""
        return [
            AtRisk(self.cohort, self.timeline, s.transition, s.intervals)
            for s in self.states
            if s.transition
        ]

    def weights(self, changed: list[IntervenedHazards]) -> Array:
        """Give the last weights before any cap, (strategies, subjects)."""
        n, pairs = len(self.cohort), zip(self.states, changed, strict=False)
        factors = [last_weights(state.terms(found), n) for state, found in pairs]
        return math.prod(
            factors[1:] + self._unchanged_weights[len(changed) - 1 :], start=factors[0]
        )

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
    rows = np.flatnonzero(
        intervals.are_atoms_of(DROPOUT) | (intervals.is_continuous & support.has_rate)
    )
    at_risk = intervals if len(rows) == len(intervals) else intervals.take(rows)
    rate[rows], ahead = hazard.read(cohort, support, at_risk)
    runs, whole = Runs(at_risk.subject, len(cohort)), rate[rows] * at_risk.length
    whole[runs.last] *= ~at_risk.is_continuous[runs.last]
    return rate, runs.sum(whole) + runs.spread(ahead[runs.last], 0)
