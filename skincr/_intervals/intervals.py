"""Cut each subject's follow-up into continuous intervals and atoms, end to end."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._model.cohort import Cohort
from .._model.transitions import DROPOUT, KINDS, Rank, Transition
from .._utils.typing import Array
from .boundaries import NO_TRANSITION, Boundaries, Candidates
from .support import Timeline

_INTERVALS_AT_ONCE = 150_000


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

    def are_atoms_of(self, name: str | None) -> Array:
        """Mark the atoms of a transition, if there is one."""
        return self.atom == KINDS[name].code if name else np.zeros(len(self), bool)

    def end_with(self, name: str | None) -> Array:
        """Mark the intervals in which a transition happens, if there is one."""
        return self.end_in == KINDS[name].code if name else np.zeros(len(self), bool)

    def inside(self, slack: float) -> Array:
        """Give a time that a interval does not share with the one before it."""
        return self.begin + 2 * slack * (self.end > self.begin)

    def take(self, rows: Array) -> Self:
        """Copy some intervals."""
        return type(self)(*(values[rows] for values in vars(self).values()))

    def on_clock(self, transition: Transition, *, back: bool = False) -> Self:
        """Count times from the entry to a transition, or go `back` to baseline."""
        if transition.entry is None:
            return self
        shift = transition.entry[self.subject] * (1 if back else -1)
        return replace(
            self,
            begin=self.begin + shift,
            end=self.end + shift,
            since=self.since + shift,
        )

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
        is_late = kept.end > np.where(
            kept.end_with(DROPOUT), last_dropout, time + slack
        )
        kept.end_in[is_late] = NO_TRANSITION
        return rows, replace(
            kept, end=np.minimum(kept.end, np.maximum(kept.begin, time))
        )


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
    every = every.take(
        np.argsort(every.at * (max(Rank) + 1) + every.rank, kind="stable")
    )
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
