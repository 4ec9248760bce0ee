"""Cut each subject's follow-up into stretches and instants, stored end to end."""

from dataclasses import dataclass, replace
from enum import IntFlag, auto
from typing import NamedTuple, Self

import numpy as np

from .._formulas.runs import changes, ranges
from .._model.cohort import Cohort
from .._utils.typing import Array
from .support import Schedule
from .timeline import Timeline

STRETCH, MAY_START, MAY_DROP = range(3)


@dataclass(frozen=True, eq=False)
class Pieces:
    """An entry per piece, in order of subject and time.

    Its `kind` is a stretch, or an instant at which one may start or may drop out. An
    instant `is_own` if the visit model gives its chance. The subject is in one `state`,
    which began at `since`, and is `treated` or not as the piece begins.
    """

    subject: Array
    begin: Array
    end: Array
    kind: Array
    is_own: Array
    state: Array
    since: Array
    treated: Array
    starts: Array
    drops: Array

    def __len__(self) -> int:
        return len(self.subject)

    @property
    def length(self) -> Array:
        """The length of a stretch, and 1 for an instant."""
        return np.where(self.kind == STRETCH, self.end - self.begin, 1.0)

    @property
    def delay(self) -> Array:
        """The time since the last visit, as the piece begins."""
        return self.begin - self.since

    def inside(self, slack: float) -> Array:
        """Give a time that a piece does not share with the stretch before it."""
        return self.begin + 2 * slack * (self.end > self.begin)

    def take(self, rows: Array) -> Self:
        """Copy some pieces."""
        return type(self)(*(values[rows] for values in vars(self).values()))

    def cut(self, rows: Array, times: Array, slack: float) -> tuple[Array, Self]:
        """Cut the pieces at `rows` at some times; give the parents, and the parts.

        Times that are not inside their piece are ignored.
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
        parts.starts[later - 1] = parts.drops[later - 1] = False
        return parent, parts

    def until(
        self, time: float, slack: float, *, dropouts_then: bool
    ) -> tuple[Array, Self]:
        """Stop at a time; give the positions of the pieces that remain, and those."""
        is_kept = self.inside(slack) <= time + slack
        last_dropout = time + (slack if dropouts_then else -slack)
        is_kept &= (self.kind != MAY_DROP) | (self.begin <= last_dropout)
        kept = self.take(rows := np.flatnonzero(is_kept))
        return rows, replace(
            kept,
            end=np.minimum(kept.end, np.maximum(kept.begin, time)),
            starts=kept.starts & (kept.end <= time + slack),
            drops=kept.drops & (kept.end <= last_dropout),
        )


class _At(IntFlag):
    """What there is at a boundary between pieces."""

    VISIT = auto()
    END = auto()
    START = auto()
    SHARED_START = auto()
    OWN_START = auto()
    SHARED_DROP = auto()
    DELAYED_DROP = auto()
    VISIT_DROP = auto()


class _Marks(NamedTuple):
    subject: Array
    time: Array
    flags: Array


def cut_into_pieces(
    cohort: Cohort, timeline: Timeline, *, at_bins: bool = True
) -> Pieces:
    """Give everyone's pieces. Fitting a hazard needs no cuts `at_bins`."""
    subject, time, flags = _boundaries(cohort, timeline, at_bins)
    visit, last, start, shared_start, own_start, shared_drop, delayed, visit_drop = (
        flags & flag.value > 0 for flag in _At
    )
    first, states = changes(subject), cohort.visits
    state = np.zeros(len(subject), np.int64)
    state[visit] = states.at(subject[visit], time[visit] + timeline.slack)
    state = np.maximum.accumulate(state)
    earlier = np.where(first, state, np.roll(state, 1))
    is_treated = cohort.treated[subject] & (start | (time > cohort.time[subject]))
    was_treated = is_treated & ~start
    exits, drops = last & cohort.exited[subject], last & cohort.dropped[subject]

    # Exits come before dropouts, as in Kaplan–Meier.
    no_row, visit_drop = (shared_drop | delayed) & ~exits, visit_drop & ~exits
    at_horizon = time > timeline.horizon - timeline.slack
    early = no_row & (timeline.ties == "exit_first") & ~at_horizon & ~(start & drops)
    stays = ~last | start | (at_horizon & ~exits) | (drops & visit_drop)
    is_moment = (shared_start | own_start) & ~was_treated
    may_start = is_moment & (stays | _tie_goes_to_start(cohort, timeline)[subject])

    # An event with no instant ends the stretch before, unless something came between.
    stray_start, stray_drop = start & ~is_moment, drops & ~no_row & ~visit_drop
    start_alone = stray_start & (visit | early)
    drop_alone = stray_drop & (first | start | may_start)
    ends_in_start = np.roll(stray_start & ~start_alone, -1)
    ends_in_drop = np.roll(stray_drop & ~drop_alone, -1)
    stretch, has_rates = ~last, any(s.has_rate for s in timeline.schedules)
    if len(timeline.starting.periods) and not has_rates:  # nothing happens in between
        stretch &= ends_in_start | ends_in_drop | (visit & ~is_moment & ~is_treated)
    # The values need a piece just after each start.
    stretch |= drop_alone | (start & ~drops)

    unseen = {"is_own": delayed, "drops": drops & ~visit_drop}
    at, fields = _interleave(
        _Layer(early, MAY_DROP, earlier, {"treated": was_treated, **unseen}),
        _Layer(may_start, MAY_START, state, {"is_own": own_start, "starts": start}),
        _Layer(start_alone, STRETCH, state, {"starts": start}),
        _Layer(no_row & ~early, MAY_DROP, earlier, {"treated": is_treated, **unseen}),
        _Layer(
            visit_drop,
            MAY_DROP,
            state,
            {"is_own": visit_drop, "treated": is_treated, "drops": drops},
        ),
        _Layer(
            stretch,
            STRETCH,
            state,
            {
                "treated": is_treated,
                "starts": ends_in_start,
                "drops": ends_in_drop | drop_alone,
            },
        ),
    )
    # Only a boundary's last piece can be a stretch that lasts.
    lasts = (stretch & ~last)[at] & (np.diff(at, append=-1) != 0)
    since = np.maximum(states.since[fields["state"]], 0)
    return Pieces(subject[at], time[at], time[at + lasts], since=since, **fields)


class _Layer(NamedTuple):
    """One kind of piece: at which boundaries it is, and its fields there."""

    where: Array
    kind: int
    state: Array
    flags: dict[str, Array]


def _interleave(*layers: _Layer) -> tuple[Array, dict[str, Array]]:
    """Put each boundary's pieces in this order; give their boundaries and fields."""
    counts = np.sum([layer.where for layer in layers], axis=0)
    place, total = np.cumsum(counts) - counts, counts.sum()
    fields: dict[str, Array] = {
        "kind": np.empty(total, np.int8),
        "state": np.empty(total, np.int64),
    }
    fields |= {
        name: np.zeros(total, bool) for name in ("is_own", "treated", "starts", "drops")
    }
    for where, kind, state, flags in layers:
        at = np.flatnonzero(where)
        fields["kind"][rows := place[at]] = kind
        for name, values in (flags | {"state": state}).items():
            fields[name][rows] = values[at]
        place[at] += 1
    return np.repeat(np.arange(len(counts)), counts), fields


def _tie_goes_to_start(cohort: Cohort, timeline: Timeline) -> Array:
    """Mark those who, if they left at an instant, had the chance to start in it."""
    if timeline.ties == "rounded" and cohort.rank is not None:
        # Tied subjects rank side by side, so every other one had it.
        return cohort.rank % 2 == timeline.coin
    return np.full(len(cohort), timeline.ties == "treatment_first")


def _boundaries(cohort: Cohort, timeline: Timeline, at_bins: bool) -> _Marks:
    """List each subject's distinct times at which anything changes."""
    states, everyone = cohort.visits, np.arange(len(cohort))
    starting, dropping = timeline.starting, timeline.dropping
    since, started = np.maximum(states.since, 0), np.flatnonzero(cohort.treated)
    at_visits = np.where(
        since > 0,
        _At.OWN_START * starting.at_visits + _At.VISIT_DROP * dropping.at_visits,
        _At.OWN_START * starting.at_baseline + _At.VISIT_DROP * dropping.at_baseline,
    )
    marks = [
        *_scheduled(cohort, starting, at_bins, is_dropout=False),
        *_scheduled(cohort, dropping, at_bins, is_dropout=True),
        # The data's own times come last, and so stand for those that round to them.
        _mark(states.subject, since, at_visits + _At.VISIT.value),
        _mark(everyone, cohort.end, _At.END),
        _mark(started, cohort.time[started], _At.START),
    ]
    subject, time, flags = map(np.concatenate, zip(*marks, strict=True))
    ticks = timeline.tick(time)
    kept = np.flatnonzero(ticks <= timeline.tick(cohort.end)[subject])
    keys = (subject << 31 | ticks)[kept]
    order = np.argsort(keys, kind="stable")
    first, kept = np.flatnonzero(changes(keys[order])), kept[order]
    last = kept[np.append(first[1:], len(kept)) - 1]
    return _Marks(subject[last], time[last], np.bitwise_or.reduceat(flags[kept], first))


def _scheduled(
    cohort: Cohort, schedule: Schedule, at_bins: bool, *, is_dropout: bool
) -> list[_Marks]:
    """Mark the times that a schedule gives to those who are at risk."""
    states, slack = cohort.visits, schedule.slack
    stop = (cohort.end if is_dropout else cohort.time) + slack
    marks = []
    for times, flag in [
        (schedule.grid.edges[1:-1][: None if at_bins and schedule.has_rate else 0], 0),
        (schedule.shared_times, _At.SHARED_DROP if is_dropout else _At.SHARED_START),
    ]:
        subject, k = ranges(np.zeros(len(stop), int), np.searchsorted(times, stop))
        marks.append(_mark(subject, times[k], flag))
    since = np.maximum(states.since, 0)
    following = np.where(np.roll(since, -1) > 0, np.roll(since, -1), np.inf)
    # Those who come for a visit at that very delay might have dropped out instead.
    following += slack if is_dropout else -slack
    reach = np.minimum(following, stop[states.subject]) - since
    for delays, flag in [
        (schedule.cuts[: None if schedule.has_rate else 0], 0),
        (schedule.delays, _At.DELAYED_DROP if is_dropout else _At.OWN_START),
    ]:
        state, k = ranges(np.zeros(len(since), int), np.searchsorted(delays, reach))
        marks.append(_mark(states.subject[state], since[state] + delays[k], flag))
    return marks


def _mark(subject: Array, time: Array, flags: Array | int) -> _Marks:
    return _Marks(subject.astype(np.int64), time, np.full(len(time), flags, np.uint8))
