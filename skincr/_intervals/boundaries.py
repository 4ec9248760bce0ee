"""The times at which anything changes for a subject, and what can happen at each."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .._formulas.runs import changes, ranges
from .._model.cohort import Cohort
from .._model.transitions import DROPOUT, KINDS, Kind, Rank, Transition
from .._utils.typing import Array
from .support import Support, Timeline

NO_TRANSITION = np.int8(-1)
_VISIT, _LAST = 1, 2  # the bits that belong to no transition


class Candidates(NamedTuple):
    """Intervals that begin `at` some boundaries, with the fields of `Intervals`.

    A transition that has no atom, and follows no visit, `may_end_earlier` ones instead.
    """

    at: Array
    rank: Array
    state: Array
    visit: Array
    atom: Array
    end_in: Array
    by_visit: Array
    may_end_earlier: Array

    def take(self, rows: Array) -> "Candidates":
        """Copy some of them."""
        return Candidates._make(field[rows] for field in self)


class _Flag(IntEnum):
    """Why a time is a boundary. Each transition has a bit for each reason."""

    SHARED_ATOM = 0
    ATOM_AT_GAP = 1
    ATOM_AT_VISIT = 2
    HAPPENS = 3

    def bit(self, kind: Kind) -> int:
        return _LAST << (1 + len(_Flag) * kind.code + self)


class _Marks(NamedTuple):
    subject: Array
    time: Array
    flags: Array


class Boundaries:
    """Each subject's distinct times, in order, with the state and visit around each."""

    def __init__(self, cohort: Cohort, timeline: Timeline, at_bins: bool) -> None:
        self._cohort, self._timeline = cohort, timeline
        self.subject, self.time, self._flags = _merged(cohort, timeline, at_bins)
        self.is_last, self._is_visit = self._flags & _LAST > 0, self._flags & _VISIT > 0
        self._is_first = changes(self.subject)
        visit, measured = np.zeros(len(self.time), np.int64), self._is_visit
        visit[measured] = cohort.visits.at(
            self.subject[measured], self.time[measured] + timeline.slack
        )
        self._visit = np.maximum.accumulate(visit)
        self._earlier_visit = np.where(
            self._is_first, self._visit, np.roll(self._visit, 1)
        )
        self._state, self._earlier_state = np.zeros((2, len(self.time)), np.int8)
        for transition in cohort.course:
            happens = self._has(_Flag.HAPPENS, transition.kind)
            is_past = transition.happened[self.subject] & (
                self.time > transition.time[self.subject]
            )
            self._state += is_past | happens
            self._earlier_state += is_past & ~happens
        self._moves = self._state > self._earlier_state
        self._exits = self.is_last & cohort.exited[self.subject]
        self._drops = self._has(_Flag.HAPPENS, KINDS[DROPOUT])
        self._leaves_early = self._break_ties()

    def candidates_of(self, transition: Transition) -> list[Candidates]:
        """List a transition's atoms, and where it happens without one."""
        kind, (usual, early, after_visit) = transition.kind, transition.kind.ranks
        shared, at_gap, at_visit, happens = (self._has(flag, kind) for flag in _Flag)
        rank = np.where(self._leaves_early, np.int8(early), np.int8(usual))
        # One atom may come before a visit's measurements, and one after them.
        before = (shared | at_gap) & kind.precedes_visits
        after = ((shared | at_gap) & ~before) | at_visit
        if kind.source is None:
            state = np.where(rank < Rank.START, self._earlier_state, self._state)
            after_state = self._state
        else:
            after &= (self._earlier_state <= kind.source) & (self._state >= kind.source)
            state = after_state = np.full(len(rank), kind.source, np.int8)
        code, end_in = (
            np.int8(kind.code),
            np.where(happens, np.int8(kind.code), NO_TRANSITION),
        )
        sees_visit = self._is_first if kind.precedes_visits else self._is_visit
        return [
            _at(
                before,
                rank,
                state,
                self._earlier_visit,
                atom=code,
                end_in=np.where(after, NO_TRANSITION, end_in),
                by_visit=at_gap,
            ),
            _at(
                after,
                np.int8(after_visit),
                after_state,
                self._visit,
                atom=code,
                end_in=end_in,
                by_visit=at_visit | (at_gap & ~before),
            ),
            _at(
                happens & ~before & ~after,
                rank,
                state,
                self._visit,
                end_in=code,
                may_end_earlier=~sees_visit,
            ),
        ]

    def rank_of_exit(self) -> Array:
        """Give the rank of each boundary's exit, and the last rank if it has none."""
        rank = np.where(self._leaves_early, Rank.EARLY_EXIT, Rank.EXIT)
        return np.where(self._exits, rank, Rank.TIME_PASSES).astype(np.int8)

    def passing(self, end_in: Array) -> Candidates:
        """List the continuous intervals from each boundary to the next."""
        supports, needed = self._timeline.supports.values(), ~self.is_last
        if any(len(s.periods) for s in supports) and not any(
            s.has_rate for s in supports
        ):
            # Nothing happens between periods, but an intervention must see each visit.
            unseen = np.zeros(len(needed), bool)
            for kind in (transition.kind for transition in self._cohort.course):
                atoms = sum(flag.bit(kind) for flag in _Flag if flag != _Flag.HAPPENS)
                unseen |= (self._state == kind.source) & (self._flags & atoms == 0)
            needed &= (end_in != NO_TRANSITION) | (self._is_visit & unseen)
        needed |= self._moves & ~self._drops  # the values need one in each new state
        return _at(
            needed, np.int8(Rank.TIME_PASSES), self._state, self._visit, end_in=end_in
        )

    def _has(self, flag: _Flag, kind: Kind) -> Array:
        return self._flags & flag.bit(kind) > 0

    def _break_ties(self) -> Array:
        """Mark the boundaries at which leaving comes before the chance to start."""
        timeline, rank = self._timeline, self._cohort.rank
        at_horizon = self.time > timeline.horizon - timeline.slack
        is_last_seen = self._drops & self._has(_Flag.ATOM_AT_VISIT, KINDS[DROPOUT])
        is_open = self.is_last & ~(
            self._moves | is_last_seen | (at_horizon & ~self._exits)
        )
        if timeline.ties == "exit_first":
            return is_open | ~(at_horizon | (self.is_last & self._moves))
        if timeline.ties == "rounded" and rank is not None:
            # Tied subjects rank side by side, so every other one had the chance.
            return is_open & (rank % 2 != timeline.coin)[self.subject]
        return is_open & (timeline.ties == "rounded")


def _at(
    where: Array,
    rank: Any,
    state: Array,
    visit: Array,
    *,
    end_in: Any,
    atom: Any = NO_TRANSITION,
    by_visit: Any = False,
    may_end_earlier: Any = False,
) -> Candidates:
    """Pick the marked boundaries. A field has a value for each, or one for all."""
    at = np.flatnonzero(where)
    fields = rank, state, visit, atom, end_in, by_visit, may_end_earlier
    return Candidates(
        at, *(f[at] if np.ndim(f) else np.full(len(at), f) for f in fields)
    )


def _merged(cohort: Cohort, timeline: Timeline, at_bins: bool) -> _Marks:
    """Gather every reason for a boundary, and join those at the same time."""
    visits, everyone = cohort.visits, np.arange(len(cohort))
    marks, at_visits = [], _VISIT
    for name, support in timeline.supports.items():
        marks += _of_support(cohort, cohort.transitions[name], support, at_bins)
        at_visits |= _Flag.ATOM_AT_VISIT.bit(KINDS[name]) * support.at_visits
    # The data's own times come last, and so stand for those that round to them.
    flags = np.where(visits.since > 0, at_visits, _VISIT)
    marks += [
        _mark(visits.subject, np.maximum(visits.since, 0), flags),
        _mark(everyone, cohort.end, _LAST),
    ]
    for transition in reversed(cohort.transitions.values()):
        who = np.flatnonzero(transition.happened)
        marks.append(
            _mark(who, transition.time[who], _Flag.HAPPENS.bit(transition.kind))
        )
    subject, time, flags = map(np.concatenate, zip(*marks, strict=True))

    def tick(time: Array) -> Array:
        # An integer below 2^30. The offset keeps round times away from a step.
        return (time / timeline.slack + 0.618).astype(np.int64)

    ticks = tick(time)
    kept = np.flatnonzero(ticks <= tick(cohort.end)[subject])
    keys = (subject << 31 | ticks)[kept]
    order = np.argsort(keys, kind="stable")
    first, kept = np.flatnonzero(changes(keys[order])), kept[order]
    last = kept[np.append(first[1:], len(kept)) - 1]
    return _Marks(subject[last], time[last], np.bitwise_or.reduceat(flags[kept], first))


def _of_support(
    cohort: Cohort, transition: Transition, support: Support, at_bins: bool
) -> list[_Marks]:
    """Mark the times that a support gives to those who are at risk."""
    visits, slack, kind = cohort.visits, support.slack, transition.kind
    nothing, marks = np.empty(0), []
    for times, flag in [
        (support.grid.edges[1:-1] if at_bins and support.has_rate else nothing, 0),
        (support.shared_times, _Flag.SHARED_ATOM.bit(kind)),
        (np.zeros(int(support.at_baseline)), _Flag.ATOM_AT_VISIT.bit(kind)),
    ]:
        n_reached = np.searchsorted(times, transition.duration + slack)
        subject, k = ranges(np.zeros(len(cohort), int), n_reached)
        marks.append(_mark(subject, times[k] + transition.origin(subject), flag))
    since = np.maximum(visits.since, 0)
    following = np.where(np.roll(since, -1) > 0, np.roll(since, -1), np.inf)
    # Those who come for a visit at that very gap time might have dropped out instead.
    following += slack if kind.precedes_visits else -slack
    reach = np.minimum(following, (transition.time + slack)[visits.subject]) - since
    for gaps, flag in [
        (support.cuts if support.has_rate else nothing, 0),
        (support.gaps, _Flag.ATOM_AT_GAP.bit(kind)),
    ]:
        visit, k = ranges(np.zeros(len(since), int), np.searchsorted(gaps, reach))
        marks.append(_mark(visits.subject[visit], since[visit] + gaps[k], flag))
    return marks


def _mark(subject: Array, time: Array, flags: Array | int) -> _Marks:
    return _Marks(subject.astype(np.int64), time, np.full(len(time), flags, np.uint32))
