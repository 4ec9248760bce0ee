"""Search for the features that a hazard model lacks, on its own training rows.

A proposal is scored against the martingale residuals of the model so far, which takes
no fit. Those that pass become columns, the model is fitted again, and so on. Whatever
predicts the transition is kept, whether or not it predicts the outcome: it is part of
the hazard that theta multiplies.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._columns.covariates import numbers_if_any
from .._columns.tables import column_names, read_column
from .._formulas.runs import GOLDEN_RATIO, places_in_runs, shares_of, variance_of_sum
from .._learners.constants import DECISIVE_EVIDENCE, MOST_PAIRED
from .._model import constants
from .._model.cohort import Cohort
from .._model.many_flags import SummaryScreen
from .._model.past import VALUES, Combination, Feature, Past, Recalled
from .._model.summaries import SEARCHED
from .._utils.parallel import single_threaded
from .._utils.typing import Array, Table
from .proposals import Combiner, EventCounts, Proposal, regress

Proposer = Callable[[EventCounts], Iterator[Proposal]]


class Expected(NamedTuple):
    """The `events` that a model expects in some rows, and their relative `rate`.

    Their variance is a `share` of that of rare events.
    """

    events: Array
    rate: Array
    share: Array | float = 1.0

    @classmethod
    def of_chances(cls, chances: Array, rows: Array) -> "Expected":
        """Take some of the chances of an event that need not be rare."""
        return cls(chances[rows], chances[rows], 1 - chances[rows])


class FeatureSearch:
    """Looks at a sample of a model's rows: the events, and a few others for each.

    Each row lies an `elapsed` time after a `visit`. The `clocks` have classes in them.
    """

    def __init__(
        self,
        cohort: Cohort,
        visit: Array,
        elapsed: Array,
        event: Array,
        clocks: tuple[Recalled, ...],
    ) -> None:
        subject, (of_others, of_events) = cohort.visits.subject[visit], _chances(event)
        chance = np.where(event, of_events, of_others)
        # Evenly, and whatever the order of the subjects.
        ordinal = subject if cohort.ordinal is None else cohort.ordinal[subject]
        luck = (ordinal * GOLDEN_RATIO + places_in_runs(subject) * 2**0.5) % 1
        self._rows = rows = np.flatnonzero(luck < chance)
        self._cohort, self._clocks = cohort, clocks
        self._visit, self._elapsed = visit[rows], elapsed[rows]
        self._event, self._chance = event[rows], chance[rows]
        # An event weighs about 1, so that sums have the size of the evidence.
        self._sampling = cohort.weights_or_ones[subject[rows]]
        self._weight = self._sampling * of_events / self._chance
        known = cohort.outcome[~cohort.dropped]
        usual = known.mean() if len(known) else 0
        self._outcome = np.nan_to_num(cohort.outcome[subject[rows]] - usual)
        self._unit = cohort.kept_together[subject[rows]]

    @single_threaded
    def find(self, past: Past, expect: Callable[[Array], Expected]) -> list[Feature]:
        """Give the features that a model lacks, from what it expects in some rows."""
        proposers, bar = self._proposers(past)
        if not proposers:
            return []
        events, rate, share = expect(self._rows)
        known = self._with_constant([self._values_of(own) for own in past.found])
        counts = EventCounts(
            self._weight * self._event, self._weight * events, rate, known, share
        )
        taken = {*past.names, *(column_names(self._cohort.X) or ())}
        proposals = (proposal for propose in proposers for proposal in propose(counts))
        new = [proposal for proposal in proposals if proposal.feature.name not in taken]
        return self._keep(new, counts, bar)

    def _proposers(self, past: Past) -> tuple[list[Proposer], float]:
        """Give what may be found, and the squared z that is decisive among so many."""
        n_events = np.count_nonzero(self._event * self._weight)
        if n_events < constants.FEWEST_EVENTS_TO_SEARCH:
            return [], np.inf
        n_summaries = len({own.name for own in self._summaries} - {*past.names})
        has_rules = n_events >= constants.FEWEST_EVENTS_FOR_RULES
        # The learner pairs two columns by itself, and only a rule can add to that.
        may_combine = self._cohort.X.shape[1] >= (2 if has_rules else 3)
        n_parts = len(self._combiner.parts) if may_combine else 0
        n_rivals = constants.N_SHAPES * (n_summaries + 3) + n_parts**2 / 2
        bar = 2 * (math.log(n_rivals) + DECISIVE_EVIDENCE)
        proposers: list[Proposer] = []
        if n_summaries:
            proposers.append(partial(self._propose_summaries, past, bar=bar))
        if n_parts and len(self._combiner.flags) > 2:
            proposers.append(self._combiner.groups)
        if n_parts and n_parts + len(past.names) > MOST_PAIRED:
            proposers.append(partial(self._combiner.products, least=bar / 2))
        if n_parts and has_rules:
            proposers.append(partial(self._combiner.rules, least=bar / 2))
        return proposers, bar

    def _keep(
        self, proposals: list[Proposal], counts: EventCounts, bar: float
    ) -> list[Feature]:
        """Take the best proposal, then the best beside that one, while any passes."""
        kept: list[Feature] = []
        while len(kept) < constants.MOST_FOUND_A_ROUND:
            passed = [(z, p) for p in proposals if (z := self._test(p, counts, bar))]
            if not passed:
                break
            # Of those that say much the same, the first is the simplest.
            enough = constants.NEARLY_AS_GOOD * max(z for z, _ in passed)
            best = next(p for z, p in passed if z >= enough)
            kept.append(best.feature)
            counts = counts._replace(known=np.vstack([counts.known, _shapes(best)]))
            proposals = [p for _, p in passed if p.feature.name != best.feature.name]
        return kept

    def _test(self, proposal: Proposal, counts: EventCounts, bar: float) -> float:
        """Give the best shape's squared z, or 0 if it does not pass."""
        known, residuals = np.vstack([counts.known, proposal.known]), counts.residuals
        net, variances, bars = self._score(_shapes(proposal), known, counts, bar)
        if isinstance(
            proposal.feature, Combination
        ):  # which has more rivals than it shows
            bars[:] = bar
        best = int(np.argmax((net @ residuals) ** 2 / variances / bars))
        parts = net[best] * residuals
        # The rows of a unit may act as one.
        shares = shares_of(self._unit, self._weight)
        variance = max(variances[best], variance_of_sum(parts, self._unit, shares))
        toll = constants.TOLL_OF_TUNING * proposal.n_tuned
        z_squared = parts.sum() ** 2 / variance - toll
        return z_squared * (z_squared > bars[best])

    def _score(
        self, shapes: Array, known: Array, counts: EventCounts, bar: float
    ) -> tuple[Array, Array, Array]:
        """Give what the `known` leave of each shape, its score's variance, and its bar.

        That is lower for a shape that clearly predicts the outcome too. Few do, so it
        has few rivals, and to miss it costs the most.
        """
        # The model's own rate stands for the curves and products that it has.
        known = np.vstack([known, _scaled(counts.log_rate)])
        expected = counts.expected * counts.share
        every = np.vstack([shapes, self._outcome])
        every -= regress(every, known, expected).T @ known
        net, squares, outcome = every[:-1], every[:-1] ** 2, every[-1] * expected
        # Twice the bar, since a subject's rows share their outcome.
        confounds = (net @ outcome) ** 2 > 2 * bar * (squares @ outcome**2)
        bars = np.where(confounds, constants.BAR_FOR_CONFOUNDER, bar)
        # Besides the events' own noise, there is that of looking at only some rows.
        noise = expected * (self._sampling + (1 - self._chance) * counts.expected)
        # The 1 keeps a shape with no information from winning by a fluke.
        return net, squares @ noise + 1, bars

    @cached_property
    def _table(self) -> Table:
        return self._cohort.packed(self._visit)

    @cached_property
    def _combiner(self) -> Combiner:
        return Combiner(self._table, self._event)

    @cached_property
    def _summaries(self) -> list[Recalled]:
        if self._cohort.past is False:
            return []
        in_classes = {clock.name: clock for clock in self._clocks}
        listed = self._cohort.list_summaries(SEARCHED)
        return [in_classes.get(own.name, own) for own in listed]

    @cached_property
    def _screen(self) -> SummaryScreen:
        return SummaryScreen(self._cohort, self._summaries, self._visit)

    def _propose_summaries(
        self, past: Past, counts: EventCounts, bar: float
    ) -> Iterator[Proposal]:
        """Yield those with any promise, a column at a time, since they may be many."""
        promising, seen = self._screen.promising(*counts[:2]), set(past.names)
        summaries = [own for own in promising if own.name not in seen]
        for position, group in groupby(summaries, attrgetter("position")):
            own = list(group)
            values = [Recalled("", position, which) for which in VALUES]
            columns = self._cohort.recall(values + own, self._visit, self._elapsed)
            numbers = [numbers_if_any(read_column(next(columns), "X")) for _ in values]
            known = self._with_constant([v for v in numbers if v is not None])
            pairs = zip(own, columns, strict=True)
            proposals = [Proposal(*pair, known[1:]) for pair in pairs]
            shapes = list(map(_shapes, proposals))
            net, variances, bars = self._score(np.vstack(shapes), known, counts, bar)
            passes = (net @ counts.residuals) ** 2 > bars * variances
            owner = np.repeat(np.arange(len(own)), list(map(len, shapes)))
            yield from (proposals[k] for k in np.unique(owner[passes]))

    def _values_of(self, feature: Feature) -> Array:
        if isinstance(feature, Combination):
            return feature.from_table(self._table)
        return next(self._cohort.recall([feature], self._visit, self._elapsed))

    def _with_constant(self, columns: list[Array]) -> Array:
        return np.array([np.ones(len(self._rows)), *map(_scaled, columns)])


def _chances(event: Array) -> tuple[float, float]:
    """Give the chance of being looked at, for a row without an event and with one."""
    n_events, n_others = max(event.sum(), 1), max((~event).sum(), 1)
    # What a quarter of a large cohort cannot show would move no estimate.
    wanted = min(np.clip(n_events / 4, *constants.EVENTS_TO_SEARCH), n_events)
    others = constants.OTHERS_PER_EVENT * max(wanted, constants.FEWEST_EVENTS_FOR_RULES)
    return min(others / n_others, 1), wanted / n_events


def _scaled(values: Array) -> Array:
    """Standardise, and take a blank for the mean."""
    is_known = np.isfinite(values)
    present = values if is_known.all() else values[is_known]
    if len(present) == 0 or present.min() == present.max():
        return np.zeros(len(values))
    z = (values - present.mean()) / present.std()
    return np.where(is_known, z.clip(-8, 8), 0)


def _shapes(proposal: Proposal) -> Array:
    """Give the ways in which a feature may act: a line, a V, steps, and a blank."""
    feature, values = proposal.feature, proposal.values
    z, is_blank = _scaled(values), np.isnan(values)
    if isinstance(feature, Recalled) and feature.cuts:
        return np.array([z, is_blank, *(values < cut for cut in feature.cuts)])
    if isinstance(feature, Recalled):
        shapes = [z, np.abs(z), z > 1, (z < -1) | (z == z.min()) & ~is_blank]
        return np.array([*shapes, is_blank] if is_blank.any() else shapes)
    if feature.how == "score":
        return np.array([np.abs(z), *(z > step for step in np.linspace(-1.5, 1.5, 13))])
    if feature.how == "count":
        return np.array([z, values == 1, *(values > k for k in range(3))])
    return z[None]
