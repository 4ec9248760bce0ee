"""What the hazards are fitted on: spells at risk, and the visits that are instants."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._formulas.runs import changes, ranges
from .._model.cohort import Cohort
from .._utils.typing import Array
from .intervals import MAY_DROP, MAY_START, STRETCH, Pieces, cut_into_pieces
from .support import Schedule
from .timeline import Timeline

_ENOUGH_ROWS = 1_500_000
_ENOUGH_EVENTS = 20_000


@dataclass(frozen=True, eq=False)
class AtRisk:
    """A row for each spell (entry, time] in which a model sees no change.

    `visit` counts the subject's own states, and `delay` stands for its class.
    """

    subject: Array
    visit: Array
    delay: Array
    treated: Array
    entry: Array
    time: Array
    event: Array

    def take(self, subjects: Array) -> Self:
        """Keep the rows that go with `cohort.take(subjects)`."""
        bounds = np.searchsorted(self.subject, [subjects, subjects + 1])
        subject, rows = ranges(*bounds)
        kept = {name: values[rows] for name, values in vars(self).items()}
        return type(self)(**kept | {"subject": subject})


@dataclass(frozen=True, eq=False)
class Exposure:
    """For starting and any dropout, the rows of the hazard and the visit model."""

    spells: list[AtRisk]
    visits: list[AtRisk]

    def __sizeof__(self) -> int:
        return 34 * sum(
            len(rows.time) for rows in self.spells
        )  # for Dask, as in Cohort

    def thinned(self, is_dropout: bool, subjects: Array, rank: Array | None) -> Array:
        """Keep one of so many subjects, if their rows would take gigabytes.

        The bias is of the order of the hazard's squared error, which is small with
        tens of thousands of events.
        """
        both = self.spells[is_dropout], self.visits[is_dropout]
        n_events = min(
            (rows.event.sum() for rows in both if rows.event.any()), default=0
        )
        stride = min(
            sum(len(rows.time) for rows in both) // _ENOUGH_ROWS,
            n_events // _ENOUGH_EVENTS,
        )
        if rank is None or stride < 2:  # the paper's case has one row each, and no rank
            return subjects
        return subjects[rank[subjects] % stride == 0]

    def take(self, is_dropout: bool, subjects: Array) -> tuple[AtRisk, AtRisk]:
        """Give one process's rows, for `cohort.take(subjects)`."""
        return self.spells[is_dropout].take(subjects), self.visits[is_dropout].take(
            subjects
        )


def find_exposure(cohort: Cohort, timeline: Timeline) -> Exposure:
    """List who was at risk when."""
    if timeline.is_plain:
        return _on_nodes(cohort, timeline.starting)
    found: list[list[list[AtRisk]]] = [[] for _ in timeline.schedules]
    for rows, part in timeline.divide(cohort):
        pieces = cut_into_pieces(part, timeline, at_bins=False)
        visit = pieces.state - part.visits.bounds[pieces.subject]
        subject, visit = np.array([pieces.subject + rows.start, visit], np.int32)
        pieces = replace(pieces, subject=subject, state=visit)
        for parts, schedule, kind in zip(
            found, timeline.schedules, (MAY_START, MAY_DROP), strict=False
        ):
            parts.append(_merge(pieces, schedule, kind))
    exposure = Exposure([], [])
    while found:  # one process at a time, since joining needs a second copy
        spells, visits = map(_join, zip(*found.pop(0), strict=True))
        exposure.spells.append(spells)
        exposure.visits.append(visits)
    return exposure


def _merge(pieces: Pieces, schedule: Schedule, kind: int) -> list[AtRisk]:
    """Join the pieces at risk into spells; a subject's own instants stay apart."""
    counts = schedule.has_rate or len(schedule.instants) == 0
    at_risk = (pieces.kind == kind) | ((pieces.kind == STRETCH) & counts)
    if kind == MAY_START:
        at_risk &= ~pieces.treated
    pieces = pieces.take(np.flatnonzero(at_risk))
    event = pieces.starts if kind == MAY_START else pieces.drops
    classes = schedule.class_of(pieces.inside(schedule.slack) - pieces.since)
    is_new = changes(
        pieces.subject, pieces.state, classes, pieces.treated, pieces.is_own
    )
    first = np.flatnonzero(is_new | pieces.is_own)
    last = np.append(first, len(pieces))[1:] - 1

    # A stretch holds no instant at either end, unless that was joined to it.
    moment, begin, end = schedule.instant_length, pieces.begin[first], pieces.end[last]
    time = end - moment * ((pieces.begin[last] < end) & schedule.is_instant(end))
    entry = np.where(pieces.end[first] > begin, begin, begin - moment)
    if schedule.is_instant(np.zeros(1))[0]:  # which an entry of 0 would include
        entry[entry == 0] = moment / 2
    entry = np.maximum(np.minimum(entry, time - moment / 2), 0)
    is_own = pieces.is_own[first]
    delay = np.where(
        is_own,
        schedule.own_delay(pieces.delay[first]),
        schedule.shortest_in(classes[first]),
    )
    fields = pieces.subject, pieces.state
    rows = [*(f[first] for f in fields), delay, pieces.treated[first]]
    rows += [entry, np.maximum(time, 0), event[last]]
    return [AtRisk(*(f[kept] for f in rows)) for kept in (~is_own, is_own)]


def _join(parts: tuple[AtRisk, ...]) -> AtRisk:
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return AtRisk(*map(np.concatenate, fields))


def _on_nodes(cohort: Cohort, schedule: Schedule) -> Exposure:
    """In the paper's case, each start moves to the mean time of those in its bin."""
    grid, n = schedule.grid, len(cohort)
    time = np.append(grid.nodes, grid.horizon)[grid.bin_of(cohort.time, cohort.treated)]
    zeros, flags = np.zeros(n, np.int8), np.zeros(n, bool)
    spells = AtRisk(np.arange(n), zeros, zeros, flags, zeros, time, cohort.treated)
    return Exposure([spells], [spells.take(np.arange(0))])
