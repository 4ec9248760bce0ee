"""Infer from a cohort where each of its transitions can happen."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import xlogy

from .._columns.clock import TIED, restore_ties
from .._formulas.runs import changes
from .._model import constants
from .._model.cohort import Cohort
from .._model.constants import FEWEST_EVENTS
from .._model.grid import TimeGrid, build_grid
from .._model.transitions import Kind, Transition
from .._reading.follow_up import is_coarse
from .._utils.typing import Array
from .classes import Spans, cut_clocks, finer_edges
from .support import Support, edges_around, is_among


@dataclass(frozen=True, eq=False)
class _Gaps:
    """The time at risk after each `visit`, and whether an `event` ended it.

    Times are on the transition's clock. The time at risk begins `since` the visit, or
    since the clock's start if it was `visited` before that.
    """

    visit: Array
    visited: Array
    since: Array
    until: Array
    event: Array
    slack: float

    @classmethod
    def of(cls, cohort: Cohort, transition: Transition) -> Self:
        slack, visits = TIED * cohort.horizon, cohort.visits
        time = _durations(transition, cohort.horizon)
        since = np.maximum(visits.since, 0) - transition.origin(visits.subject)
        # Of the visits up to the entry, only the last holds after it.
        is_replaced = (np.roll(since, -1) <= 0) & ~np.roll(changes(visits.subject), -1)
        kept = (np.maximum(since, 0) <= time[visits.subject] + slack) & ~is_replaced
        subject, visited = visits.subject[kept], since[kept]
        since = np.maximum(visited, 0)
        is_last = np.diff(subject, append=-1) != 0
        until = np.where(is_last, time[subject], np.roll(since, -1))
        ends = is_last & transition.happened[subject]
        until = np.maximum(until, since)
        return cls(np.flatnonzero(kept), visited, since, until, ends, slack)

    @property
    def span(self) -> Array:
        return self.until - self.since

    @property
    def is_later(self) -> Array:
        return self.since > 0

    def without(self, explained: Array) -> Self:
        return replace(self, event=self.event & ~explained)


def _durations(transition: Transition, horizon: float) -> Array:
    """Give the times on its clock, with the ties that subtraction has parted."""
    if transition.entry is None:
        return transition.time
    return restore_ties(horizon, transition.duration)[0]


def infer_support(cohort: Cohort, transition: Transition, time_grid: Any) -> Support:
    """Work out where a transition can happen, from where it did."""
    gaps, horizon, kind = _Gaps.of(cohort, transition), cohort.horizon, transition.kind
    events = _durations(transition, horizon)[transition.happened]
    periods = _periods(cohort, events, transition)
    if transition.entry is not None:
        periods = _on_own_clock(periods, events, horizon)
    at_once = gaps.event & (gaps.span <= gaps.slack)
    at_visits = _follows_visits(gaps, transition, periods)
    n_at_baseline = np.count_nonzero(at_once & ~gaps.is_later)
    at_baseline = n_at_baseline >= (1 if at_visits else FEWEST_EVENTS)
    at_baseline &= at_visits or len(periods) == 0
    gaps = gaps.without(at_once & np.where(gaps.is_later, at_visits, at_baseline))
    fixed_gaps = np.empty(0) if len(periods) else _crowded_gaps(gaps)
    gaps = gaps.without(is_among(gaps.until - gaps.visited, fixed_gaps, gaps.slack))
    left = gaps.until[gaps.event]
    atoms = _shared_atoms(left, transition, periods, horizon)
    stray = left[~is_among(left, atoms, gaps.slack)]
    if is_auto := isinstance(time_grid, str) and time_grid == "auto":
        # Lengths are exact, so bins need only follow the shape of the rate.
        n_bins = int(max(8, math.ceil(len(cohort) ** 0.2)) * kind.share_of_bins)
        time_grid = n_bins if len(stray) else max(len(periods), n_bins)
    binned = stray if len(stray) else events
    grid = build_grid(time_grid, binned, np.ones(len(binned), bool), horizon)
    is_tied = gaps.event & gaps.is_later & (gaps.span <= gaps.slack)
    is_tied &= ~is_among(gaps.until, atoms, gaps.slack)
    if kind.precedes_visits:  # so it ends the time after the visit before
        gaps = replace(gaps, event=gaps.event & ~is_tied | np.roll(is_tied, -1))
    support = Support(
        grid,
        right_edges=edges_around(atoms, grid, len(stray) > 0),
        has_rate=len(stray) > 0,
        atoms=atoms,
        periods=np.empty(0) if kind.censors else periods,  # only appointments need them
        at_baseline=bool(at_baseline),
        at_visits=at_visits,
        gaps=fixed_gaps,
        ties_with_visits=bool(is_tied.any()) and not kind.precedes_visits,
        at_horizon=transition.entry is None
        or bool((transition.time[transition.happened] == horizon).any()),
    )
    may_refine = is_auto and support.has_rate
    return _with_classes(support, cohort, gaps, periods, kind, may_refine)


def _with_classes(
    support: Support,
    cohort: Cohort,
    gaps: _Gaps,
    periods: Array,
    kind: Kind,
    may_refine: bool,
) -> Support:
    """Cut time, and then each clock, where the rate changes."""
    step = _resolution(gaps, support)
    off_atoms = gaps.event & ~support.is_atom(gaps.until)
    if may_refine:
        spans = Spans.of(gaps.since, gaps.until, off_atoms, step)
        support = _refined(support, spans)
    if len(periods) == 1 or not gaps.is_later.any():
        return support
    # Unlike a dropout with no row, a start can come in the visit's own period or day.
    # That is then the first of the time at risk after the visit, on every clock.
    if len(periods):
        step = float(np.median(np.diff(periods)))
        shift = 0 if kind.precedes_visits else step
        events, offset = gaps.event, step / 2 - shift
    else:
        shift = step * support.ties_with_visits
        events, offset = off_atoms, -2 * support.atom_length * support.ties_with_visits
    # An event at noon stands for its whole day, or each night would seem to be a lull.
    to_night = step * (len(periods) == 0 and _are_at_noon(gaps, events, step))
    step += to_night

    def with_cuts(support: Support) -> Support:
        bins = np.union1d(support.grid.edges, support.atoms) + shift
        edges = periods if len(periods) else bins
        n_rows = len(events) + len(cohort) * len(edges)
        is_used = cohort.one_in(math.ceil(n_rows / constants.ROWS_TO_CUT))
        rows = np.flatnonzero(is_used[cohort.visits.subject[gaps.visit]])
        since, end = gaps.since[rows], (gaps.until + (shift + to_night) * events)[rows]
        begin = np.minimum(since + shift * support.at_visits, end)
        spans = Spans.of(begin, end, events[rows], step)
        visits, visited = gaps.visit[rows], gaps.visited[rows]
        cuts, clocks = cut_clocks(cohort, spans, visits, visited, edges, offset)
        return replace(support, cuts=cuts, clocks=clocks)

    support = with_cuts(support)
    if not (may_refine and support.n_cuts):
        return support
    schedule = _schedule(gaps)
    if len(schedule) * (support.n_cuts + 1) > constants.MOST_SCHEDULED_EDGES:
        schedule = schedule[:0]
    support = support.with_edges(_edges_at_cuts(support, schedule, offset))
    if len(schedule) and len(with_cuts(support).cuts) == 0:  # the bins now tell it all
        return replace(support, cuts=np.empty(0))
    return support


def _are_at_noon(gaps: _Gaps, events: Array, half_day: float) -> bool:
    """Tell whether visits are on whole days, and events midway between two."""
    days = np.append(gaps.until[events] + half_day, gaps.since) / (2 * half_day)
    return bool(events.any() and np.abs(days - days.round()).max() < 1e-3)


def _schedule(gaps: _Gaps) -> Array:
    """Give the times after baseline at which many of those at risk have a visit."""
    times, counts = _distinct(gaps.since[gaps.is_later], gaps.slack)
    at_risk = np.searchsorted(np.sort(gaps.since), times + gaps.slack)
    at_risk -= np.searchsorted(np.sort(gaps.until), times + gaps.slack)
    least = np.maximum(constants.SHARE_ON_SCHEDULE * at_risk, FEWEST_EVENTS)
    return times[counts > least]


def _edges_at_cuts(support: Support, schedule: Array, offset: float) -> Array:
    """Add an edge wherever many people pass a cut together, as after baseline.

    There a clock and time are one. A model's baseline may then take the effect of the
    classes, which a bin across the cut would average away.
    """
    from_baseline = (c.cuts for c in support.clocks if c.which == "time_since")
    cuts = np.hstack([offset, support.cuts, *from_baseline])
    margin, old = 5 * support.atom_length, support.grid.edges
    new = _distinct((np.append(0, schedule)[:, None] + cuts).ravel(), margin)[0]
    new = new[(new > margin) & (new < old[-1] - margin)]
    return np.union1d(new, old[~is_among(old, new, margin)])


def fitting_grid(cohort: Cohort, transition: Transition, support: Support) -> TimeGrid:
    """Give the support's grid, or a finer one if the rate varies within its bins."""
    if not support.has_rate:
        return support.grid
    gaps = _Gaps.of(cohort, transition)
    is_stray = gaps.event & is_among(gaps.until, support.grid.starts, gaps.slack)
    is_stray &= ~support.is_atom(gaps.until)
    spans = Spans.of(gaps.since, gaps.until, is_stray, _resolution(gaps, support))
    return _refined(support, spans).grid


def _refined(support: Support, spans: Spans) -> Support:
    return support.with_edges(finer_edges(spans, support.grid.edges, support.atoms))


def _resolution(gaps: _Gaps, support: Support) -> float:
    return max(_step(gaps), 10 * support.atom_length)


def support_on_grid(cohort: Cohort, transition: Transition, grid: TimeGrid) -> Support:
    """Give the support of a hazard that was fitted to the bins of a grid."""
    periods = _periods(cohort, grid.starts, transition)
    atoms = _shared_atoms(grid.starts, transition, periods, cohort.horizon)
    # A bin's increase is a rate unless all of its events are at atoms.
    bins = np.searchsorted(grid.edges[1:], atoms)
    is_stray = ~is_among(grid.starts, atoms, TIED * cohort.horizon)
    mixed = np.searchsorted(grid.edges[1:], grid.starts[is_stray])
    atoms = atoms[~np.isin(bins, mixed)]
    periods = np.empty(0) if transition.kind.censors else periods
    return Support(grid, grid.edges[1:], len(mixed) > 0, atoms, periods)


def _distinct(times: Array, slack: float) -> tuple[Array, Array]:
    """Count times, up to rounding."""
    times = np.sort(times)
    first = np.flatnonzero(np.diff(times, prepend=-np.inf) > slack)
    return times[first], np.diff(first, append=len(times))


def _periods(cohort: Cohort, times: Array, transition: Transition) -> Array:
    """List the periods, if the events come in a few, and otherwise nothing."""
    horizon, slack = cohort.horizon, TIED * cohort.horizon
    distinct, counts = _distinct(times, slack)
    if cohort.period and not transition.kind.censors:
        return _filled(distinct, cohort.period, horizon)
    are_many = len(distinct) > constants.MOST_PERIODS
    if len(times) == 0 or (are_many and counts.max() == 1):
        return np.empty(0)
    # Starts that all come at baseline would make any clock look coarse.
    own = cohort.first_timed if transition.kind.censors else transition
    seen = np.append(own.time[own.happened], cohort.end[cohort.end < horizon])
    tied, repeats = np.unique(seen, return_counts=True)
    crowded = distinct[counts >= FEWEST_EVENTS]
    most_are_tied = 2 * np.count_nonzero(repeats == 1) <= len(seen)
    most_are_crowded = counts[counts >= FEWEST_EVENTS].sum() > 0.9 * len(times)
    if most_are_tied and is_coarse(own.time, cohort.end, horizon):
        is_tied = is_among(distinct, tied[repeats > 1], slack)
        candidates = [distinct, distinct[is_tied]]  # a few odd times change nothing
    elif most_are_crowded and is_coarse(crowded, crowded + np.inf, horizon):
        candidates = [distinct, crowded]
    else:
        return np.empty(0)
    for listed in candidates:
        if len(lattice := _lattice(listed, horizon)):
            return lattice
    uneven = candidates[-1]
    return uneven if len(uneven) <= constants.MOST_PERIODS else np.empty(0)


def _on_own_clock(periods: Array, events: Array, horizon: float) -> Array:
    """Give the periods of a later transition, from the first in which it happens.

    They need not be the cohort's: supplies run out on fixed days of each course.
    """
    distinct, counts = _distinct(events, TIED * horizon)
    are_tied = 2 * np.count_nonzero(counts == 1) <= len(events)
    if (
        len(periods) == 0
        and are_tied
        and is_coarse(distinct, distinct + np.inf, horizon)
    ):
        periods = _lattice(distinct, horizon)
    return periods[periods >= distinct[0] - TIED * horizon]


def _lattice(times: Array, horizon: float) -> Array:
    """Fill in the empty periods, if times come in equal steps that are coarse."""
    if len(times) < 2:
        return times
    step = np.diff(times).min()
    numbers = (times - times[0]) / step
    is_uneven = np.abs(numbers - numbers.round()).max() > 1e-6
    if is_uneven or step < horizon / constants.MOST_PERIODS:
        return np.empty(0)
    return _filled(times, step, horizon)


def _filled(times: Array, step: float, horizon: float) -> Array:
    slack = TIED * horizon
    lattice = np.arange((times[0] + slack) % step - slack, horizon - 2 * slack, step)
    return np.union1d(np.maximum(lattice[~is_among(lattice, times, slack)], 0), times)


def _atoms(events: Array, time: Array, listed: Array, slack: float) -> Array:
    """Choose the times of events that are crowded, `listed` or 0, as atoms."""
    distinct, counts = _distinct(events, slack)
    is_listed = is_among(distinct, listed, slack) | (distinct == 0)
    return distinct[_is_crowded(distinct, counts, time, slack) | is_listed]


def _shared_atoms(
    events: Array, transition: Transition, periods: Array, horizon: float
) -> Array:
    """Add the horizon, at which follow-up ends for those who miss the last visit."""
    atoms = _atoms(events, transition.duration, periods, TIED * horizon)
    distinct = _distinct(events, TIED * horizon)[0]
    return np.union1d(atoms, distinct[transition.kind.censors & (distinct == horizon)])


def _is_crowded(distinct: Array, counts: Array, ends: Array, slack: float) -> Array:
    at_risk = len(ends) - np.searchsorted(np.sort(ends), distinct - slack)
    return (counts >= FEWEST_EVENTS) & (counts > constants.ATOM_SHARE * at_risk)


def _step(gaps: _Gaps) -> float:
    """Give the resolution of the clock, such as a day."""
    times = _distinct(np.append(gaps.until[gaps.event], gaps.since), gaps.slack)[0]
    return float(np.diff(times).min(initial=gaps.until.max()))


def _follows_visits(gaps: _Gaps, transition: Transition, periods: Array) -> bool:
    """Tell whether events are decisively likelier at a later visit than without one."""
    at_visit = gaps.event & gaps.is_later & (gaps.span <= gaps.slack)
    others = gaps.event & (gaps.until > 0) & ~at_visit
    if (observed := at_visit.sum()) < FEWEST_EVENTS:
        return False
    # Otherwise dropout is read without the visit, and so without what it measured.
    if transition.kind.precedes_visits and 4 * observed >= others.sum():
        return True
    time = transition.duration
    shared = _atoms(gaps.until[at_visit | others], time, periods, gaps.slack)
    visits = gaps.since[gaps.is_later & (gaps.event | (gaps.span > gaps.slack))]
    n_shared = is_among(visits, shared, gaps.slack).sum()
    is_shared = is_among(gaps.until, shared, gaps.slack)

    rate = (others & ~is_shared).sum() / gaps.span.sum()
    expected = (len(visits) - n_shared) * rate * _step(gaps)
    if n_events := (is_shared & (at_visit | others)).sum():
        passed = len(time) - np.searchsorted(np.sort(time), shared + gaps.slack)
        n_chances = passed.sum() + n_events
        # Drawn towards the common chance, since nearly everyone may have a visit then.
        unvisited = n_chances - n_shared + FEWEST_EVENTS * n_chances / n_events
        expected += n_shared * ((is_shared & others).sum() + FEWEST_EVENTS) / unvisited
    return bool(
        observed > 2 * expected and excess(observed, expected) > constants.DECISIVE
    )


def _crowded_gaps(gaps: _Gaps) -> Array:
    """Find the gap times that are atoms. After baseline alone, they would be times."""
    spans = gaps.span[gaps.is_later]
    events = spans[gaps.event[gaps.is_later] & (spans > gaps.slack)]
    distinct, counts = _distinct(events, gaps.slack)
    counts = counts * _is_crowded(distinct, counts, spans, gaps.slack)
    most = np.argsort(-counts, kind="stable")[: constants.MOST_GAPS]
    return np.sort(distinct[most[counts[most] > 0]])


def excess(observed: float, expected: float) -> float:
    """Give the gain in log-likelihood from not holding a count to its expectation."""
    return xlogy(observed, observed / max(expected, 1e-300)) - observed + expected
