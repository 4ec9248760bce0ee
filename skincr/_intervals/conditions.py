"""When a deadline's condition first holds, however briefly it does."""

from typing import NamedTuple

import numpy as np

from .._columns.clock import TIED
from .._columns.tables import block_size, row_blocks, sample_rows
from .._formulas.runs import changes, evenly, ranges
from .._model.cohort import Cohort
from .._model.constants import MOST_TRIALS, SHARE_TOO_BRIEF, TRIALS_TO_SCAN
from .._model.transitions import DROPOUT
from .._strategies.deadlines import Within
from .._utils.typing import Array
from .intervals import Intervals
from .support import Support

_BISECTIONS = 32


class Condition(NamedTuple):
    """A rule's `when`, on the covariates of some `visits`, as time passes `since`."""

    rule: Within
    cohort: Cohort
    visits: Array
    since: Array

    def holds(self, rows: Array, time: Array) -> Array:
        """Try it after some of the visits, each at its time."""
        result = np.zeros(len(rows), bool)
        for some in row_blocks(len(rows), block_size(self.cohort.X.shape[1], 1)):
            gap = time[some] - self.since[rows[some]]
            X = self.cohort.seen_by_theta(self.visits[rows[some]], gap)
            result[some] = self.rule._holds(time[some], X)
        return result

    def turns(self, rows: Array, fails: Array, holds: Array) -> Array:
        """Find where it turns, between times at which it `fails` and `holds`."""
        for _ in range(_BISECTIONS):
            middle = (fails + holds) / 2
            met = self.holds(rows, middle)
            fails, holds = np.where(met, [fails, middle], [middle, holds])
        return holds


def step_between_trials(rule: Within, cohort: Cohort) -> float:
    """Give a time that nearly every spell of a condition outlasts, if any spell ends.

    A sample of visits is followed to the horizon, whatever became of their subjects.
    Each is tried at times of its own, so that some meet even a brief spell.
    """
    size = TRIALS_TO_SCAN
    visits = np.resize(sample_rows(cohort.visits.since, size), size)
    since = np.maximum(cohort.visits.since[visits], 0)
    passed = (np.arange(size) + evenly(np.arange(size))[:, None]) / size
    times = (since[:, None] + passed * (cohort.horizon - since[:, None])).ravel()
    condition = Condition(rule, cohort, visits, since)
    rows = np.repeat(np.arange(size), size)
    holds = condition.holds(rows, times)
    first = np.flatnonzero(changes(rows, holds) & holds)
    last = np.flatnonzero(np.roll(changes(rows, holds), -1) & holds)
    # A spell that holds from the visit on is met as an interval begins.
    ends = np.flatnonzero((first % size > 0) & (last % size < size - 1))
    if len(ends) == 0:
        return np.inf
    first, last = (k[ends[sample_rows(ends, size)]] for k in (first, last))
    rises = condition.turns(rows[first], times[first - 1], times[first])
    falls = condition.turns(rows[last], times[last + 1], times[last])
    shortest = 0.99 * np.quantile(falls - rises, SHARE_TOO_BRIEF)
    return float(max(shortest, cohort.horizon / MOST_TRIALS))


def opening_times(
    rule: Within,
    step: float,
    cohort: Cohort,
    intervals: Intervals,
    support: Support,
) -> Array:
    """Find when each subject's window opens; never, if not while they are at risk.

    A condition is tried as each interval begins, and then at times that all subjects
    share. It is never tried at an interval's end, which may be the subject's own start.
    """
    if rule.when is None:
        return np.full(len(cohort), rule.after)
    slack, edges = TIED * cohort.horizon, support.grid.edges
    # At its very end, an interval's covariates may have given way to the next ones.
    end = np.maximum(intervals.end - 2 * slack, intervals.begin)
    may_open = (end >= rule.after - slack) & ~intervals.are_atoms_of(DROPOUT)
    intervals, end = intervals.take(np.flatnonzero(may_open)), end[may_open]
    condition = Condition(rule, cohort, intervals.visit, intervals.since)
    begin, opens = np.maximum(intervals.begin, rule.after), np.full(len(cohort), np.inf)
    met = condition.holds(np.arange(len(begin)), begin)
    np.minimum.at(opens, intervals.subject[met], begin[met])

    trials = np.union1d(edges[1:] - 2 * slack, np.arange(0, edges[-1], step))
    later = np.flatnonzero(begin < np.minimum(end, opens[intervals.subject]))
    for some in row_blocks(len(later), block_size(1, len(trials) // len(edges) + 1)):
        rows = later[some]
        first = np.searchsorted(trials, begin[rows], side="right")
        stop = np.searchsorted(trials[:-1], end[rows]) + 1
        owner, k = ranges(first, np.maximum(stop, first))
        met = np.flatnonzero(condition.holds(rows[owner], trials[k]))
        met = met[changes(owner[met])]
        rows, k = rows[owner[met]], k[met]
        time = condition.turns(rows, np.maximum(trials[k - 1], begin[rows]), trials[k])
        in_time = time <= end[rows]
        np.minimum.at(opens, intervals.subject[rows[in_time]], time[in_time])
    return opens
