"""Cut time, and the clocks that run from a visit or a record, where the rate changes.

One rough model serves them all: a rate that is constant in each class of each clock. So
a cut is kept only if it adds to those that there are already.
"""

import heapq
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple, Self

import numpy as np
from scipy.special import xlogy
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor

from .._columns.covariates import CovariateBasis
from .._formulas.runs import ranges, ratio
from .._model import constants
from .._model.cohort import Cohort
from .._model.constants import DECISIVE, FEWEST_EVENTS
from .._model.many_flags import SummaryScreen
from .._model.past import Recalled
from .._model.summaries import CLOCKS
from .._utils.parallel import single_threaded
from .._utils.typing import Array, Table


@dataclass(frozen=True, eq=False)
class Spans:
    """Time at risk (begin, end] at a relative `rate`, which an `event` may end.

    Each lies within one of the `row`s that it was cut from. Times come in multiples of
    `step`.
    """

    row: Array
    begin: Array
    end: Array
    event: Array
    rate: Array
    step: float

    @classmethod
    def of(cls, begin: Array, end: Array, event: Array, step: float) -> Self:
        """Give each row one span, at the same rate."""
        return cls(np.arange(len(end)), begin, end, event, np.ones(len(end)), step)

    def find_cuts(
        self, origin: Array, *, fixed: Array, most: int, least_gain: float
    ) -> tuple[Array, float]:
        """Add cuts to some `fixed` ones, greedily; give them, and the first one's gain.

        Each row's clock starts at its `origin`, and with NaN it has none.
        """
        origin, step = origin[self.row], self.step
        known = np.flatnonzero(~np.isnan(origin))
        low, high = self.begin[known] - origin[known], self.end[known] - origin[known]
        events = np.sort(high[self.event[known]])
        if len(events) < 2 * FEWEST_EVENTS:
            return np.empty(0), 0.0
        edges = _candidates(events, fixed, (low.min(), high.max()), step)
        counts = np.append(0, np.searchsorted(events, edges[1:] + step / 1000))
        rate = self.rate[known]
        at_risk = _passed(edges, low, rate) - _passed(edges, high, rate)
        is_cut = np.isin(edges, fixed)
        is_cut[[0, -1]] = True
        added: list[int] = []
        first_gain = 0.0
        while len(added) < most:
            # Rounded, so that the unit of time does not decide between equal gains.
            gains = _gains(counts, at_risk, is_cut).round(6)
            if gains[best := int(np.argmax(gains))] <= least_gain:
                break
            is_cut[best], first_gain = True, first_gain or gains[best]
            added.append(best)
        return edges[sorted(added)], first_gain

    def fitted(self, clocks: list[tuple[Array, Array]]) -> Self:
        """Give each class a rate of its own, on clocks with some origins and cuts."""
        spans = self._cut(*clocks[-1])
        rate, length, classes = spans.rate, spans.end - spans.begin, []
        for origin, cuts in clocks:
            time = spans.end - origin[spans.row] - self.step / 2
            classes.append(np.searchsorted(cuts, time) + np.isnan(time))
        for own in classes * constants.ROUNDS_OF_RATES:
            observed, expected = (
                np.bincount(own, v) for v in (spans.event, rate * length)
            )
            rate = rate * ((observed + 1) / (expected + 1))[own]
        return replace(spans, rate=rate)

    @property
    def log_likelihood(self) -> float:
        expected = self.rate @ (self.end - self.begin)
        return float(np.log(self.rate[self.event]).sum() - expected)

    def _cut(self, origin: Array, cuts: Array) -> Self:
        origin, margin = origin[self.row], self.step / 2
        low = np.searchsorted(cuts, self.begin - origin + margin)
        high = np.maximum(np.searchsorted(cuts, self.end - origin - margin), low)
        parent, k = ranges(low, high + 1)
        times = np.append(cuts, 0)[[k - 1, k]] + origin[parent]
        is_last = k == high[parent]
        return type(self)(
            self.row[parent],
            np.where(k == low[parent], self.begin[parent], times[0]),
            np.where(is_last, self.end[parent], times[1]),
            self.event[parent] & is_last,
            self.rate[parent],
            self.step,
        )


def _candidates(
    events: Array, fixed: Array, ends: tuple[float, float], step: float
) -> Array:
    """List edges: a class ends at its last event, or just before the next's first."""
    stride = -(-len(events) // constants.MOST_CANDIDATE_CUTS)
    seen = events[::stride]
    if len(fixed):  # as in time, where a lull may be total, and needs its very ends
        lulls = np.argsort(np.diff(events), kind="stable")[-constants.MOST_CUTS :]
        seen = np.hstack([seen, events[lulls], events[lulls + 1], events[-1]])
    inner, given = np.union1d(seen, seen - step), np.union1d(fixed, ends)
    inner = inner[(inner > given[0]) & (inner < given[-1])]
    above = np.searchsorted(given, inner)
    is_apart = np.minimum(given[above] - inner, inner - given[above - 1]) > step / 2
    is_apart &= np.diff(inner, append=np.inf) > step / 2
    return np.union1d(inner[is_apart], given)


def _passed(edges: Array, times: Array, rate: Array) -> Array:
    """Sum rate × the time from each of `times` to each later edge."""
    above, size = np.searchsorted(edges, times), len(edges) + 1
    total, moment = (np.bincount(above, v, size)[:-1] for v in (rate, rate * times))
    return edges * np.cumsum(total) - np.cumsum(moment)


def _gains(counts: Array, at_risk: Array, is_cut: Array) -> Array:
    """Score a cut at each edge, given the running totals at all edges."""
    bounds = np.flatnonzero(is_cut)
    part = (np.cumsum(is_cut) - 1).clip(0, len(bounds) - 2)
    low, high = bounds[part], bounds[part + 1]
    share = ratio(at_risk - at_risk[low], at_risk[high] - at_risk[low])
    observed = np.array([counts - counts[low], counts[high] - counts])
    expected = np.maximum(observed.sum(axis=0) * [share, 1 - share], 1e-300)
    is_sound = (np.maximum(observed, expected) >= FEWEST_EVENTS).all(axis=0)
    # Events with no time at risk are for an atom to explain.
    is_sound &= ~is_cut & (share > 1e-12) & (share < 1 - 1e-12)
    return is_sound * xlogy(observed, observed / expected).sum(axis=0)


def finer_edges(spans: Spans, edges: Array, atoms: Array) -> Array:
    """Add the edges of time that the events call for, as around a peak or a lull."""
    anchor, step = spans.end[spans.event].min(), spans.step
    # Between two days, an edge would give a bin a day's events in less than a day.
    inner = anchor + np.floor((edges[1:-1] - anchor) / step + 1e-6) * step
    inner = inner[inner > 0]
    # A misfit biases an estimate by its gain over n, which must be small beside 1 / √n.
    least_gain = max(2 * DECISIVE, math.sqrt(spans.event.sum()) / 4)
    added = spans.find_cuts(
        np.zeros(len(spans.row)),
        fixed=np.hstack([0, inner, atoms]),
        most=constants.MOST_ADDED_EDGES,
        least_gain=least_gain,
    )[0]
    return np.unique([0, *inner, *added, edges[-1]]) if len(added) else edges


class Classes(NamedTuple):
    """The `cuts` of the gap time, and the `clocks` of single columns that have any."""

    cuts: Array
    clocks: tuple[Recalled, ...] = ()


def cut_clocks(
    cohort: Cohort,
    spans: Spans,
    visits: Array,
    since: Array,
    edges: Array,
    offset: float,
) -> Classes:
    """Add one clock after another to the bins of time, while it raises the likelihood.

    The spans follow some `visits`, at the times `since`. Every cut moves by `offset`.
    """
    clocks = cohort.list_summaries(CLOCKS)
    toll = DECISIVE + math.log(1 + len(clocks))  # a column's clock is one of many
    crude = (length := spans.end - spans.begin) * ratio(spans.event.sum(), length.sum())
    clocks = SummaryScreen(cohort, clocks, visits).promising(spans.event, crude)

    def find(
        spans: Spans, clock: Recalled | None, origin: Array
    ) -> tuple[Array, float]:
        # From baseline, any clock is time itself.
        origin = np.where(origin == 0, np.nan, origin)
        least = DECISIVE + toll * (clock is not None)
        most, fixed = constants.MOST_CUTS, np.empty(0)
        return spans.find_cuts(origin, fixed=fixed, most=most, least_gain=least)

    # The crude rate is cheap, and a pattern that it lacks is not worth a search.
    listed = enumerate(_origins(cohort, clocks, visits, since))
    ranked = ((-gain, k, pair) for k, pair in listed if (gain := find(spans, *pair)[1]))
    strongest = heapq.nsmallest(4 * constants.MOST_CLOCKS, ranked)
    origins = dict(pair for *_, pair in sorted(strongest, key=itemgetter(1)))
    if not origins:
        return Classes(np.empty(0))
    X = cohort.packed(visits, cohort.default_past)
    rates = _relative_rates(X, length, spans.event)
    rates *= spans.event.sum() / (rates @ length)
    model = [(np.zeros(len(visits)), edges)]
    spans = replace(spans, rate=rates).fitted(model)
    found: dict[Recalled | None, Array] = {}
    while len(found) < constants.MOST_CLOCKS:
        tried = {c: cuts for c in origins if len(cuts := find(spans, c, origins[c])[0])}
        if not tried:
            break
        if None in tried:  # it comes first, since more learners see it
            tried = {None: tried[None]}
        fits = {c: spans.fitted([*model, (origins[c], tried[c])]) for c in tried}
        best = max(fits, key=lambda clock: round(fits[clock].log_likelihood, 6))
        model.append((origins.pop(best), tried[best]))
        spans, found[best] = fits[best], tried[best] + offset
    kept = (replace(c, cuts=tuple(cuts.tolist())) for c, cuts in found.items() if c)
    return Classes(found.get(None, np.empty(0)), tuple(kept))


def _origins(
    cohort: Cohort, clocks: list[Recalled], visits: Array, since: Array
) -> Iterator[tuple[Recalled | None, Array]]:
    """Yield each distinct clock, and when it last started. None is the gap time."""
    yield None, since
    seen = {hash(since.tobytes())}
    for clock, elapsed in zip(clocks, cohort.recall(clocks, visits), strict=True):
        origin = since - elapsed
        if (key := hash(origin.tobytes())) not in seen:
            seen.add(key)
            yield clock, origin


def _relative_rates(X: Table, spans: Array, events: Array) -> Array:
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
