"""The at-risk table of each transition, to which its hazard is fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._formulas.runs import changes, ranges
from .._model.cohort import Cohort
from .._model.constants import ENOUGH_EVENTS, ENOUGH_ROWS
from .._utils.typing import Array
from .intervals import Intervals, cut_into_intervals, subjects_at_once
from .support import Support, Timeline


@dataclass(frozen=True, eq=False)
class AtRiskRows:
    """A row for each span (entry, time] in which a model sees no change.

    Times are on the transition's clock. `number` counts the subject's own visits, and
    `gap` is the time since that visit as the row begins.
    """

    subject: Array
    number: Array
    gap: Array
    state: Array
    entry: Array
    time: Array
    event: Array

    def take(self, subjects: Array) -> Self:
        """Keep the rows that go with `cohort.take(subjects)`."""
        bounds = np.searchsorted(self.subject, [subjects, subjects + 1])
        subject, rows = ranges(*bounds)
        kept = {name: values[rows] for name, values in vars(self).items()}
        return type(self)(**kept | {"subject": subject})


class AtRiskTable(NamedTuple):
    """The rows of the hazard model, and the atoms of the visit model.

    They are those of one subject in every `stride`.
    """

    between: AtRiskRows
    at_visits: AtRiskRows
    stride: int = 1

    @property
    def n_rows(self) -> int:
        """The number of both."""
        return len(self.between.time) + len(self.at_visits.time)


class TableSize(NamedTuple):
    """About how many rows a whole table has, and events the model with the fewer."""

    n_rows: float
    n_events: float

    @property
    def stride(self) -> int:
        """Keep one of so many subjects, if their rows would take gigabytes.

        The bias is of the order of the hazard's squared error, which is small with
        tens of thousands of events.
        """
        return int(
            max(min(self.n_rows / ENOUGH_ROWS, self.n_events / ENOUGH_EVENTS), 1)
        )


def estimate_sizes(cohort: Cohort, timeline: Timeline) -> dict[str, TableSize]:
    """Tabulate a sample of the subjects."""
    stride = math.ceil(len(cohort) / max(subjects_at_once(cohort, timeline), 200))
    sample = cohort.take(np.flatnonzero(cohort.one_in(stride)))
    intervals = cut_into_intervals(sample, timeline, at_bins=False)
    sizes, scale = {}, len(cohort) / len(sample)
    for name, support in timeline.supports.items():
        both = _merge(intervals, sample, name, support, 0)
        counts = (int(rows.event.sum()) for rows in both if rows.event.any())
        n_rows = sum(len(rows.time) for rows in both)
        sizes[name] = TableSize(scale * n_rows, scale * min(counts, default=0))
    return sizes


def tabulate_at_risk(cohort: Cohort, timeline: Timeline) -> dict[str, AtRiskTable]:
    """List who was at risk of each transition, and when."""
    strides = dict.fromkeys(timeline.supports, 1)
    if len(cohort) * timeline.count_intervals(cohort) > ENOUGH_ROWS:
        strides = {k: own.stride for k, own in estimate_sizes(cohort, timeline).items()}
    is_kept = {name: cohort.one_in(stride) for name, stride in strides.items()}
    found: dict[str, list[list[AtRiskRows]]] = {name: [] for name in strides}
    for rows, part in cohort.divide(subjects_at_once(cohort, timeline)):
        intervals = cut_into_intervals(part, timeline, at_bins=False)
        for name, support in timeline.supports.items():
            own, kept = intervals, is_kept[name][rows]
            own = own if kept.all() else own.take(np.flatnonzero(kept[own.subject]))
            found[name].append(_merge(own, part, name, support, rows.start))
    tables = {}
    for name, stride in strides.items():  # in turn, since joining needs a second copy
        between, at_visits = map(joined, zip(*found.pop(name), strict=True))
        tables[name] = AtRiskTable(between, at_visits, stride)
    return tables


def _merge(
    intervals: Intervals, part: Cohort, name: str, support: Support, n_before: int
) -> list[AtRiskRows]:
    """Join the intervals at risk into rows; the atoms of visits stay apart."""
    transition = part.transitions[name]
    counts = support.has_rate or len(support.atoms) == 0
    at_risk = intervals.are_atoms_of(transition.name)
    at_risk |= intervals.is_continuous & counts
    if not transition.kind.censors:
        at_risk &= intervals.state == transition.kind.source
    intervals = intervals.take(np.flatnonzero(at_risk)).on_clock(transition, support)
    elapsed = intervals.inside(support.slack) - intervals.since
    classes = support.classes(part, intervals.visit, elapsed)
    is_new = changes(
        intervals.subject, intervals.visit, classes, intervals.state, intervals.by_visit
    )
    first = np.flatnonzero(is_new | intervals.by_visit)
    last = np.append(first, len(intervals))[1:] - 1
    # A continuous interval holds no atom at either end, unless that was joined to it.
    moment = support.atom_length
    begin = intervals.begin[first]
    end = intervals.end[last]
    time = end - moment * ((intervals.begin[last] < end) & support.is_atom(end))
    entry = np.where(intervals.end[first] > begin, begin, begin - moment)
    if support.is_atom(np.zeros(1))[0]:  # which an entry of 0 would include
        entry[entry == 0] = moment / 2
    if support.ties_with_visits:  # a visit's day is at risk under its own measurements
        opens = (intervals.gap[first] <= support.slack) & (begin > support.slack)
        entry[opens] = begin[opens] - moment
        closes = np.roll(opens, -1)
        time[closes] = np.roll(entry, -1)[closes]
    by_visit = intervals.by_visit[first]
    listed = support.listed_gap(intervals.gap[first])
    subject = intervals.subject[first]
    rows = AtRiskRows(
        subject=(subject + n_before).astype(np.int32),
        number=(intervals.visit[first] - part.visits.bounds[subject]).astype(np.int32),
        gap=np.where(by_visit, listed, elapsed[first]),
        state=intervals.state[first],
        entry=np.maximum(np.minimum(entry, time - moment / 2), 0),
        time=np.maximum(time, 0),
        event=intervals.end_with(transition.name)[last],
    )
    return [
        AtRiskRows(*(field[kept] for field in vars(rows).values()))
        for kept in (~by_visit, by_visit)
    ]


def joined(parts: Sequence[Any]) -> Any:
    """Put tables of one kind end to end."""
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*map(np.concatenate, columns))
