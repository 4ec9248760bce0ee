"""Infer from a cohort where each of its transitions can happen."""

import math
import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.special import xlogy
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor

from .._columns.clock import TIED
from .._columns.covariates import CovariateBasis
from .._formulas.runs import changes
from .._model import constants
from .._model.cohort import Cohort
from .._model.constants import FEWEST_EVENTS
from .._model.grid import TimeGrid, build_grid
from .._model.transitions import Kind, Transition
from .._reading.follow_up import is_coarse
from .._utils.parallel import single_threaded
from .._utils.typing import Array, Table
from .support import Support, edges_around, is_among


@dataclass(frozen=True, eq=False)
class _Gaps:
    """The time at risk after each `visit`, and whether an `event` ended it.

    Times are on the transition's clock, whose start counts as a visit.
    """

    visit: Array
    since: Array
    until: Array
    event: Array
    slack: float

    @classmethod
    def of(cls, cohort: Cohort, transition: Transition) -> Self:
        slack, visits, time = TIED * cohort.horizon, cohort.visits, transition.duration
        since = np.maximum(visits.since, 0) - transition.origin(visits.subject)
        # Of the visits up to the entry, only the last holds after it.
        is_replaced = (np.roll(since, -1) <= 0) & ~np.roll(changes(visits.subject), -1)
        kept = (np.maximum(since, 0) <= time[visits.subject] + slack) & ~is_replaced
        subject, since = visits.subject[kept], np.maximum(since[kept], 0)
        is_last = np.diff(subject, append=-1) != 0
        until = np.where(is_last, time[subject], np.roll(since, -1))
        ends = is_last & transition.happened[subject]
        return cls(np.flatnonzero(kept), since, np.maximum(until, since), ends, slack)

    @property
    def span(self) -> Array:
        return self.until - self.since

    @property
    def is_later(self) -> Array:
        return self.since > 0

    def without(self, explained: Array) -> Self:
        return replace(self, event=self.event & ~explained)


def infer_support(cohort: Cohort, transition: Transition, time_grid: Any) -> Support:
    """Work out where a transition can happen, from where it did."""
    gaps, horizon, kind = _Gaps.of(cohort, transition), cohort.horizon, transition.kind
    events = transition.duration[transition.happened]
    periods = _periods(cohort, events)
    at_once = gaps.event & (gaps.span <= gaps.slack)
    at_visits = _follows_visits(gaps, transition, periods)
    n_at_baseline = np.count_nonzero(at_once & ~gaps.is_later)
    at_baseline = n_at_baseline >= (1 if at_visits else FEWEST_EVENTS)
    at_baseline &= at_visits or len(periods) == 0
    gaps = gaps.without(at_once & np.where(gaps.is_later, at_visits, at_baseline))
    fixed_gaps = np.empty(0) if len(periods) else _crowded_gaps(gaps)
    gaps = gaps.without(is_among(gaps.span, fixed_gaps, gaps.slack))
    left = gaps.until[gaps.event]
    atoms = _shared_atoms(left, transition, periods, horizon)
    stray = left[~is_among(left, atoms, gaps.slack)]
    if isinstance(time_grid, str) and time_grid == "auto":
        # Lengths are exact, so bins need only follow the shape of the rate.
        n_bins = int(max(8, math.ceil(len(cohort) ** 0.2)) * kind.share_of_bins)
        time_grid = n_bins if len(stray) else max(len(periods), n_bins)
    binned = stray if len(stray) else events
    grid = build_grid(time_grid, binned, np.ones(len(binned), bool), horizon)
    return Support(
        grid,
        right_edges=edges_around(atoms, grid, len(stray) > 0),
        has_rate=len(stray) > 0,
        atoms=atoms,
        periods=np.empty(0) if kind.censors else periods,  # only appointments need them
        at_baseline=bool(at_baseline),
        at_visits=at_visits,
        gaps=fixed_gaps,
        cuts=_cuts(cohort, gaps, atoms, periods, at_visits, kind),
    )


def support_on_grid(cohort: Cohort, transition: Transition, grid: TimeGrid) -> Support:
    """Give the support of a hazard that was fitted to the bins of a grid."""
    periods = _periods(cohort, grid.starts)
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


def _periods(cohort: Cohort, times: Array) -> Array:
    """List the periods, if the events come in a few, and otherwise nothing."""
    horizon, slack = cohort.horizon, TIED * cohort.horizon
    distinct, counts = _distinct(times, slack)
    are_many = len(distinct) > constants.MOST_PERIODS
    if len(times) == 0 or (are_many and counts.max() == 1):
        return np.empty(0)
    seen = np.append(cohort.time[cohort.treated], cohort.end[cohort.end < horizon])
    tied, repeats = np.unique(seen, return_counts=True)
    crowded = distinct[counts >= FEWEST_EVENTS]
    most_are_tied = 2 * np.count_nonzero(repeats == 1) <= len(seen)
    most_are_crowded = counts[counts >= FEWEST_EVENTS].sum() > 0.9 * len(times)
    if most_are_tied and is_coarse(cohort.time, cohort.end, horizon):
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


def _lattice(times: Array, horizon: float) -> Array:
    """Fill in the empty periods, if times come in equal steps that are coarse."""
    if len(times) < 2:
        return times
    step, slack = np.diff(times).min(), TIED * horizon
    numbers = (times - times[0]) / step
    is_uneven = np.abs(numbers - numbers.round()).max() > 1e-6
    if is_uneven or step < horizon / constants.MOST_PERIODS:
        return np.empty(0)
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


def _cuts(
    cohort: Cohort,
    gaps: _Gaps,
    atoms: Array,
    periods: Array,
    at_visits: bool,
    kind: Kind,
) -> Array:
    """Cut the gap times into classes, from the time after the later visits."""
    if len(periods) == 1 or not gaps.is_later.any():
        return np.empty(0)
    stride = math.ceil(gaps.is_later.sum() / constants.VISITS_TO_CUT)
    used = gaps.is_later & cohort.one_in(stride)[cohort.visits.subject[gaps.visit]]
    spans, events = gaps.span[used], gaps.event[used]
    if len(periods) == 0:
        events &= ~is_among(gaps.until[used], atoms, gaps.slack)
        step, shift, offset = _step(gaps), 0.0, 0.0
    else:
        step = float(np.median(np.diff(periods)))
        # Unlike a dropout with no row, a start can come in the visit's own period.
        shift = 0 if kind.precedes_visits else step
        spans, offset = spans + shift * events, step / 2 - shift
    least, ones = shift * at_visits, np.ones(len(spans))
    # The crude rate is cheap, and a pattern that it lacks is not worth a search.
    if len(find_cuts(spans, ones, spans[events], least, step)) == 0:
        return np.empty(0)
    rates = relative_rates(cohort.covariates(gaps.visit[used]), spans - least, events)
    return find_cuts(spans, rates, spans[events], least, step) + offset


def relative_rates(X: Table, spans: Array, events: Array) -> Array:
    """Give each row's rate under a quick linear model.

    Those at high risk leave first, so a crude rate falls with the gap time even where
    nobody's own does. That needs no cuts.
    """
    timed = spans > 0
    if np.count_nonzero(events & timed) < 2 * FEWEST_EVENTS:
        return np.ones(len(spans))
    share = spans * timed / spans[timed].sum()
    basis = CovariateBasis(
        X, (events - share * events.sum())[None], constants.FEATURES_TO_CUT
    )
    features = basis.transform(X).T
    if features.shape[1] == 0:
        return np.ones(len(spans))
    n_events = np.count_nonzero(events & timed)
    model = PoissonRegressor(alpha=1 / n_events, solver="newton-cholesky")
    with single_threaded, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # rough rates will do
        relative = events[timed] / (share[timed] * n_events)
        return model.fit(features[timed], relative, share[timed]).predict(features)


def find_cuts(
    spans: Array, rates: Array, events: Array, least: float, step: float
) -> Array:
    """Split the gap times greedily, by the likelihood of a piecewise constant rate.

    After each visit someone was at risk from the gap time `least` to one of the
    `spans`, at one of the relative `rates`. `events` are the gap times of the events,
    which come in multiples of `step`.
    """
    order = np.argsort(spans)
    events = np.sort(events)
    spans = np.maximum(spans[order], least)
    rates = rates[order]
    if len(events) < 2 * FEWEST_EVENTS:
        return np.empty(0)
    # A class ends at its last event, or just before the first event of the next.
    seen = np.unique(events[:: -(-len(events) // constants.MOST_CANDIDATE_CUTS)])
    inner = np.union1d(seen, seen - step)
    inner = inner[(inner > least + step / 2) & (inner < spans[-1] - step / 2)]
    edges = np.concatenate([[least], inner, spans[-1:]])

    shorter = np.searchsorted(spans, edges)
    ended = np.append(0, np.cumsum(rates * spans))[shorter]
    passed = np.append(0, np.cumsum(rates))[shorter]
    time_at_risk = ended + edges * (rates.sum() - passed)
    counts = np.searchsorted(events, edges + step / 2)
    counts[0] = 0
    chosen = [0, len(edges) - 1]
    while len(chosen) < constants.MOST_CUTS + 2:
        gains = np.zeros(len(edges))
        for low, high in pairwise(sorted(chosen)):
            part = slice(low, high + 1)
            gains[low + 1 : high] = _gains(counts[part], time_at_risk[part])
        # Rounded, so that the unit of time does not decide between equal gains.
        if gains[best := int(np.argmax(gains.round(6)))] <= constants.DECISIVE:
            break
        chosen.append(best)
    return edges[sorted(chosen)[1:-1]]


def excess(observed: float, expected: float) -> float:
    """Give the gain in log-likelihood from not holding a count to its expectation."""
    return xlogy(observed, observed / max(expected, 1e-300)) - observed + expected


def _gains(counts: Array, time_at_risk: Array) -> Array:
    """Score a cut at each inner edge, given the running totals at all edges."""
    total, time = (
        counts[-1] - counts[0],
        max(time_at_risk[-1] - time_at_risk[0], 1e-300),
    )
    left, share = (
        counts[1:-1] - counts[0],
        (time_at_risk[1:-1] - time_at_risk[0]) / time,
    )
    observed = np.array([left, total - left])
    expected = np.maximum(total * np.array([share, 1 - share]), 1e-300)
    is_sound = (np.maximum(observed, expected) >= FEWEST_EVENTS).all(axis=0)
    return is_sound * xlogy(observed, observed / expected).sum(axis=0)
