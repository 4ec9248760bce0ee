"""Cut each subject's follow-up into continuous intervals and atoms, end to end."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._formulas.runs import changes, ranges
from .._model.cohort import Cohort, Occasions
from .._model.transitions import DROPOUT, KINDS, Kind, Rank, Transition
from .._utils.typing import Array
from .support import Support, Timeline

NO_TRANSITION = np.int8(-1)
_VISIT, _LAST = 1, 2  # the bits that belong to no transition
_INTERVALS_AT_ONCE = 150_000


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
        self._at_horizon = self.time > timeline.horizon - timeline.slack
        visit, measured = np.zeros(len(self.time), np.int64), self._is_visit
        just_after = self.time[measured] + timeline.slack
        visit[measured] = cohort.visits.at(self.subject[measured], just_after)
        self._visit = np.maximum.accumulate(visit)
        previous = np.roll(self._visit, 1)
        self._earlier_visit = np.where(self._is_first, self._visit, previous)
        self._state, self._earlier_state = np.zeros((2, len(self.time)), np.int8)
        for transition in cohort.course:
            happens = self._has(_Flag.HAPPENS, transition.kind)
            is_later = self.time > transition.time[self.subject]
            is_past = transition.happened[self.subject] & is_later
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
            after &= happens | self._may_happen(transition)
            state = after_state = np.full(len(rank), kind.source, np.int8)
        code = np.int8(kind.code)
        end_in = np.where(happens, np.int8(kind.code), NO_TRANSITION)
        sees_visit = self._is_first if kind.precedes_visits else self._is_visit
        atoms = partial(_at, atom=code, end_in=end_in)
        unless_after = np.where(after, NO_TRANSITION, end_in)
        visit, earlier = self._visit, self._earlier_visit
        by_visit = at_visit | (at_gap & ~before)
        alone = happens & ~before & ~after
        return [
            atoms(before, rank, state, earlier, end_in=unless_after, by_visit=at_gap),
            atoms(after, np.int8(after_visit), after_state, visit, by_visit=by_visit),
            _at(alone, rank, state, visit, end_in=code, may_end_earlier=~sees_visit),
        ]

    def rank_of_exit(self) -> Array:
        """Give the rank of each boundary's exit, and the last rank if it has none."""
        rank = np.where(self._leaves_early, Rank.EARLY_EXIT, Rank.EXIT)
        return np.where(self._exits, rank, Rank.TIME_PASSES).astype(np.int8)

    def passing(self, end_in: Array) -> Candidates:
        """List the continuous intervals from each boundary to the next."""
        supports, needed = self._timeline.supports.values(), ~self.is_last
        has_rate = any(support.has_rate for support in supports)
        if not has_rate and any(len(support.periods) for support in supports):
            # Nothing happens between periods, but an intervention must see each visit.
            unseen = np.zeros(len(needed), bool)
            for kind in (transition.kind for transition in self._cohort.course):
                atoms = sum(flag.bit(kind) for flag in _Flag if flag != _Flag.HAPPENS)
                unseen |= (self._state == kind.source) & (self._flags & atoms == 0)
            needed &= (end_in != NO_TRANSITION) | (self._is_visit & unseen)
        needed |= self._moves & ~self._drops  # the values need one in each new state
        rank = np.int8(Rank.TIME_PASSES)
        return _at(needed, rank, self._state, self._visit, end_in=end_in)

    def _has(self, flag: _Flag, kind: Kind) -> Array:
        return self._flags & flag.bit(kind) > 0

    def _may_happen(self, transition: Transition) -> Array:
        support = self._timeline.supports.get(transition.name)
        return ~self._at_horizon | (support is None or support.at_horizon)

    def _break_ties(self) -> Array:
        """Mark the boundaries at which leaving comes before any chance to move on."""
        timeline, ordinal = self._timeline, self._cohort.ordinal
        at_horizon = self._at_horizon
        is_last_seen = self._drops & self._has(_Flag.ATOM_AT_VISIT, KINDS[DROPOUT])
        completes = at_horizon & ~self._exits
        is_open = self.is_last & ~(self._moves | is_last_seen | completes)
        if timeline.ties == "exit_first":
            return is_open | ~(at_horizon | (self.is_last & self._moves))
        if timeline.ties == "rounded" and ordinal is not None:
            # Tied subjects have neighbouring ordinals, so every other one had the
            # chance.
            return is_open & (ordinal % 2 != timeline.coin)[self.subject]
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
    picked = (f[at] if np.ndim(f) else np.full(len(at), f) for f in fields)
    return Candidates(at, *picked)


def _merged(cohort: Cohort, timeline: Timeline, at_bins: bool) -> _Marks:
    """Gather every reason for a boundary, and join those at the same time."""
    visits, everyone = cohort.visits, np.arange(len(cohort))
    marks, flags = [], np.full(len(visits.since), _VISIT)
    # A later mark stands for those that round to it: times on a later clock come
    # first, as sums that may be a hair off, and the data's own come last.
    listed = [cohort.transitions[name] for name in timeline.supports]
    for transition in sorted(listed, key=lambda own: own.entry is None):
        support = timeline.supports[transition.name]
        marks += _of_support(cohort, transition, support, at_bins)
        if support.at_visits:  # one as the clock starts has an atom only `at_baseline`
            is_later = visits.since > transition.origin(visits.subject)
            flags[is_later] |= _Flag.ATOM_AT_VISIT.bit(transition.kind)
    marks += [
        _mark(visits.subject, np.maximum(visits.since, 0), flags),
        _mark(everyone, cohort.end, _LAST),
    ]
    for transition in reversed(cohort.transitions.values()):
        who = np.flatnonzero(transition.happened)
        flag = _Flag.HAPPENS.bit(transition.kind)
        marks.append(_mark(who, transition.time[who], flag))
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
    zeros = np.zeros(len(since))
    on_clocks = [(support.gaps, zeros, _Flag.ATOM_AT_GAP.bit(kind))]
    if support.has_rate:
        clocks = support.read_clocks(cohort, np.arange(len(since)))
        on_clocks += [(*clock, 0) for clock in [(support.cuts, zeros), *clocks]]
    for times, at_visit, flag in on_clocks:
        low, high = np.searchsorted(times, [at_visit, at_visit + reach])
        visit, k = ranges(low, np.maximum(low, high))
        time = since[visit] - at_visit[visit] + times[k]
        subject = visits.subject[visit]
        is_at_risk = time > transition.origin(subject) - slack
        marks.append(_mark(subject[is_at_risk], time[is_at_risk], flag))
    return marks


def _mark(subject: Array, time: Array, flags: Array | int) -> _Marks:
    return _Marks(subject.astype(np.int64), time, np.full(len(time), flags, np.uint32))


@dataclass(frozen=True, eq=False)
class Intervals:
    """An entry per interval, in order of subject and time.

    It is continuous, or the `atom` of a transition: a moment at which that has a
    chance, which the visit model gives if it is `by_visit`. It may `end_in` a
    transition. Both hold codes. Throughout it the subject is in one `state`, and has
    the covariates of one `visit`, which was at the time `since`.
    """

    subject: Array
    begin: Array
    end: Array
    atom: Array
    by_visit: Array
    end_in: Array
    state: Array
    visit: Array
    since: Array

    def __len__(self) -> int:
        return len(self.subject)

    @property
    def is_continuous(self) -> Array:
        """Marks the intervals that are no atoms."""
        return self.atom == NO_TRANSITION

    @property
    def length(self) -> Array:
        """The length of a continuous interval, and 1 for an atom."""
        return np.where(self.is_continuous, self.end - self.begin, 1.0)

    @property
    def gap(self) -> Array:
        """The time since the last visit, as the interval begins."""
        return self.begin - self.since

    @property
    def beginnings(self) -> Occasions:
        """The moments at which they begin."""
        return Occasions(self.subject, self.visit, self.begin, self.gap)

    def are_atoms_of(self, name: str | None) -> Array:
        """Mark the atoms of a transition, if there is one."""
        return self.atom == KINDS[name].code if name else np.zeros(len(self), bool)

    def end_with(self, name: str | None) -> Array:
        """Mark the intervals in which a transition happens, if there is one."""
        return self.end_in == KINDS[name].code if name else np.zeros(len(self), bool)

    def inside(self, slack: float) -> Array:
        """Give a time that an interval does not share with the one before it."""
        return self.begin + 2 * slack * (self.end > self.begin)

    def take(self, rows: Array) -> Self:
        """Copy some intervals."""
        return type(self)(*(values[rows] for values in vars(self).values()))

    def on_clock(self, transition: Transition, support: Support) -> Self:
        """Count times from the entry to a transition, whose support this is."""
        if transition.entry is None:
            return self
        entry = transition.entry[self.subject]
        begin, end = (support.snapped(time - entry) for time in (self.begin, self.end))
        return replace(self, begin=begin, end=end, since=self.since - entry)

    def off_clock(self, transition: Transition) -> Self:
        """Count them from baseline again."""
        if transition.entry is None:
            return self
        entry = transition.entry[self.subject]
        times = {k: getattr(self, k) + entry for k in ("begin", "end", "since")}
        return replace(self, **times)

    def cut(self, rows: Array, times: Array, slack: float) -> tuple[Array, Self]:
        """Cut the intervals at `rows` at some times; give the parents, and the parts.

        Times that are not inside their interval are ignored.
        """
        inner = (times > self.begin[rows] + slack) & (times < self.end[rows] - slack)
        if not inner.any():
            return np.arange(len(self)), self
        rows, times = rows[inner], times[inner]
        order = np.lexsort((times, rows))
        rows, times = rows[order], times[order]
        parent = np.repeat(np.arange(len(self)), 1 + np.bincount(rows, None, len(self)))
        parts, later = self.take(parent), rows + np.arange(len(rows)) + 1
        parts.begin[later] = parts.end[later - 1] = times
        parts.end_in[later - 1] = NO_TRANSITION
        return parent, parts

    def until(
        self, time: float, slack: float, *, dropouts_then: bool
    ) -> tuple[Array, Self]:
        """Stop at a time; give the positions of those that remain, and them."""
        last_dropout = time + (slack if dropouts_then else -slack)
        is_kept = self.inside(slack) <= time + slack
        is_kept &= ~self.are_atoms_of(DROPOUT) | (self.begin <= last_dropout)
        kept = self.take(rows := np.flatnonzero(is_kept))
        latest = np.where(kept.end_with(DROPOUT), last_dropout, time + slack)
        kept.end_in[kept.end > latest] = NO_TRANSITION
        end = np.minimum(kept.end, np.maximum(kept.begin, time))
        return rows, replace(kept, end=end)


def subjects_at_once(cohort: Cohort, timeline: Timeline) -> float:
    """Count the subjects whose intervals take little memory."""
    return _INTERVALS_AT_ONCE / timeline.count_intervals(cohort)


def cut_into_intervals(
    cohort: Cohort, timeline: Timeline, *, at_bins: bool = True
) -> Intervals:
    """List what can happen at each of a subject's times, and sort it by rank.

    Fitting a hazard needs no cuts `at_bins`.
    """
    times = Boundaries(cohort, timeline, at_bins)
    groups = [
        group for t in cohort.transitions.values() for group in times.candidates_of(t)
    ]
    # Nothing follows an exit or a dropout.
    last_rank = times.rank_of_exit()
    for group in groups:
        drops = group.end_in == KINDS[DROPOUT].code
        last_rank[group.at[drops]] = group.rank[drops]
    groups = [group.take(group.rank <= last_rank[group.at]) for group in groups]
    first_rank = np.full(len(times.time), Rank.TIME_PASSES, np.int8)
    for group in groups:
        first_rank[group.at] = np.minimum(first_rank[group.at], group.rank)
    # A transition with no atom ends the interval before it, unless something came
    # between. Then it keeps an interval of its own, with no length.
    ends_before = np.full(len(times.time), NO_TRANSITION, np.int8)
    for k, group in enumerate(groups):
        is_first = group.may_end_earlier & (group.rank == first_rank[group.at])
        ends_before[group.at[is_first]] = group.end_in[is_first]
        groups[k] = group.take(~is_first)
    groups.append(times.passing(np.roll(ends_before, -1)))

    every = Candidates._make(map(np.concatenate, zip(*groups, strict=True)))
    keys = every.at * (max(Rank) + 1) + every.rank
    every = every.take(np.argsort(keys, kind="stable"))
    lasts = (every.rank == Rank.TIME_PASSES) & ~times.is_last[every.at]
    return Intervals(
        subject=times.subject[every.at],
        begin=times.time[every.at],
        end=times.time[every.at + lasts],
        atom=every.atom,
        by_visit=every.by_visit,
        end_in=every.end_in,
        state=every.state,
        visit=every.visit,
        since=np.maximum(cohort.visits.since[every.visit], 0),
    )
