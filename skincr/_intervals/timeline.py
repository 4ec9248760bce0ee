"""The timeline of a cohort: when its subjects can start, and when they can drop out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._findings import Finding, check
from .._formulas.runs import changes
from .._model.cohort import Cohort
from .._model.grid import build_grid
from .._pickles import recorded
from .._utils.settings import derive_seed, is_integer
from .._utils.typing import Array
from .inferring import on_grid, survey
from .support import Schedule

_PIECES_AT_ONCE = 150_000


@recorded("Timeline")
@dataclass(frozen=True, eq=False)
class Timeline:
    """The two schedules. `is_plain` is true in the paper's case, with its closed form.

    `coin` decides which half of the tied exits had the chance to start, if times were
    rounded.
    """

    starting: Schedule
    dropping: Schedule
    is_plain: bool
    ties: str
    coin: int

    def __sizeof__(self) -> int:
        return self.starting.grid.starts.nbytes  # for Dask, as in Cohort

    @property
    def horizon(self) -> float:
        """The end of follow-up."""
        return self.starting.grid.horizon

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        return self.starting.slack

    def tick(self, time: Array) -> Array:
        """Give times as integers below 2^30, which compare without rounding."""
        # The odd offset keeps round shares of the horizon away from a step.
        return (time / self.slack + 0.618).astype(np.int64)

    def count_pieces(self, cohort: Cohort) -> float:
        """Estimate how many pieces a subject has."""
        n_visits, both = len(cohort.visits.since) / len(cohort), self.schedules
        shared = sum(len(s.shared_times) + s.grid.n_bins * s.has_rate for s in both)
        own = sum(s.at_visits + len(s.delays) + len(s.cuts) / 2 for s in both)
        return 2 + 0.7 * shared + n_visits * (1 + own)

    def divide(self, cohort: Cohort) -> Iterator[tuple[slice, Cohort]]:
        """Cut a cohort into runs of subjects whose pieces take little memory."""
        bounds, n = cohort.visits.bounds, len(cohort)
        size = _PIECES_AT_ONCE / self.count_pieces(cohort)
        if self.is_plain:
            size = block_size(cohort.X.shape[1], self.starting.grid.n_bins)
        work = (bounds[:-1] * (n / bounds[-1]) + np.arange(n)) / 2
        starts = np.flatnonzero(changes(work // size))
        for start, stop in pairwise([*starts, n]):
            part = cohort if len(starts) == 1 else cohort.take(np.arange(start, stop))
            yield slice(start, stop), part

    @property
    def schedules(self) -> list[Schedule]:
        """That of starting, and that of dropping out if anybody does."""
        return [self.starting, self.dropping][: 1 + self.dropping.exists]


def block_size(n_columns: int, n_bins: int) -> int:
    """Count the rows for which a copy for every bin stays small."""
    return max(min(300_000, 4_000_000 // (n_columns + 2)) // (n_bins + 1), 1)


def build_timeline(
    time_grid: Any, cohort: Cohort, seed: int
) -> tuple[Cohort, Timeline, list[Finding]]:
    """Read the timeline from a cohort, with the bins that `time_grid` asks for.

    The cohort comes back ranked, and without any visits that nothing depends on.
    """
    cohort, timeline = _read(time_grid, cohort, seed)
    findings = _past_hidden(cohort, timeline)
    if cohort.visits.repeats.any() and cohort.past is not True:
        bare, schedules = cohort.without_repeats(), timeline.schedules
        is_idle = bare.later_visits is None and not any(len(s.cuts) for s in schedules)
        if (is_idle or cohort.past is False) and not any(
            s.at_visits or len(s.delays) for s in schedules
        ):
            cohort, timeline = _read(time_grid, bare, seed)
    if cohort.is_plain or (cohort.later_visits is None and not cohort.past):
        cohort = replace(cohort, past=False)  # it would only repeat X and the time
    if cohort.past is False:
        both = timeline.starting, timeline.dropping
        starting, dropping = (replace(s, cuts=np.empty(0)) for s in both)
        timeline = replace(timeline, starting=starting, dropping=dropping)
    return cohort, timeline, findings


@check(
    "fit",
    "The rate of starting changes with the time since a visit, which `past=False` "
    "hides.",
    "Leaving `past` out",
)
def _past_hidden(cohort: Cohort, timeline: Timeline) -> Iterator[Finding]:
    if cohort.past is False and len(timeline.starting.cuts):
        yield Finding(
            "The rate of starting depends on the time since the last visit, which "
            "past=False hides from the learners. That can bias the estimates. Leave "
            "past out of the History.",
            shareable=True,
        )


def _read(time_grid: Any, cohort: Cohort, seed: int) -> tuple[Cohort, Timeline]:
    if cohort.is_plain:
        grid = build_grid(time_grid, cohort.time, cohort.treated, cohort.horizon)
        starting = on_grid(cohort, grid, is_dropout=False)
    else:
        cohort = cohort.ranked()
        starting = survey(cohort, time_grid, is_dropout=False)
    # Edges that were chosen for treatment would suit dropout only by chance.
    n_bins = time_grid if is_integer(time_grid) else "auto"
    dropping = survey(cohort, n_bins, is_dropout=True)
    coin = derive_seed(seed, "ties") % 2
    return cohort, Timeline(starting, dropping, cohort.is_plain, cohort.ties, coin)
