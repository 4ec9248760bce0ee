"""Search for the features that a hazard model lacks, on its own training rows.

A proposal is scored against the martingale residuals of the model so far, which takes
no fit. Those that pass become columns, the model is fitted again, and so on. Whatever
predicts the transition is kept, whether or not it predicts the outcome: it is part of
the hazard that theta multiplies.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from .._columns.covariates import CovariateBasis, numbers_if_any
from .._columns.series import as_series
from .._columns.tables import column_names
from .._formulas.runs import GOLDEN_RATIO, ratio, variance_of_sum
from .._learners.base import HazardRows
from .._learners.constants import DECISIVE_EVIDENCE, MOST_PAIRED
from .._model import constants
from .._model.cohort import Cohort
from .._model.past import Combination, Feature, Past, Recalled
from .._model.summaries import SEARCHED
from .._utils.parallel import single_threaded
from .._utils.typing import Array


class Expected(NamedTuple):
    """The `events` that a model expects in some rows, and their relative `rate`."""

    events: Array
    rate: Array


class Proposal(NamedTuple):
    """A feature and its `values`. The model is taken to follow the `known` already."""

    feature: Feature
    values: Array
    known: Array


class Search:
    """Looks at a sample of the rows: the events, and a few others for each.

    Each row of the model's table lies an `elapsed` time after a `visit`. The `clocks`
    have classes in that table.
    """

    def __init__(
        self,
        cohort: Cohort,
        visit: Array,
        elapsed: Array,
        event: Array,
        clocks: tuple[Recalled, ...] = (),
    ) -> None:
        subject = cohort.visits.subject[visit]
        chance = _chances(event)
        ordinal = subject if cohort.ordinal is None else cohort.ordinal[subject]
        number = np.arange(len(subject)) - np.searchsorted(subject, subject)
        luck = (ordinal * GOLDEN_RATIO + number * 2**0.5) % 1
        self._rows = rows = np.flatnonzero(luck < chance)
        self._cohort, self._visit, self._elapsed = cohort, visit[rows], elapsed[rows]
        self._event, self._clocks = event[rows], clocks
        self._is_sampled = chance[rows] < 1
        self._weight = cohort.weights_or_ones[subject[rows]] / chance[rows]
        self._weight_of_event = self._weight * chance[rows] / chance[event.argmax()]
        self._unit = cohort.kept_together[subject[rows]]

    @single_threaded
    def find(
        self, past: Past, rows: HazardRows, expect: Callable[[HazardRows], Expected]
    ) -> list[Feature]:
        """Give the features that a model with this `past` clearly lacks."""
        summaries = [own for own in self._summaries if own.name not in past.names]
        has_pairs = self._cohort.X.shape[1] > 2 and (
            len(self._parts) + len(past.names) > MOST_PAIRED
        )
        has_flags = self._cohort.X.shape[1] > 2 and len(self._flags) > 2
        too_few = self._event.sum() < constants.FEWEST_EVENTS_TO_SEARCH
        if too_few or not (summaries or has_pairs or has_flags):
            return []
        expected = expect(rows.take(self._rows))
        found = [self._values_of(feature) for feature in past.found]
        known = _standardised([np.ones(len(self._rows)), *found])
        proposals = [
            *self._propose_summaries(summaries, expected),
            *(self._propose_groups(expected, known) if has_flags else ()),
            *(self._propose_products(expected) if has_pairs else ()),
        ]
        taken = {*past.names, *self._names_of_columns}
        proposals = [p for p in proposals if p.feature.name not in taken]
        return self._keep(proposals, expected, known, self._bar(len(summaries)))

    def _bar(self, n_summaries: int) -> float:
        """Give the squared z that is decisive, among so many rivals."""
        n_parts = len(self._parts) if self._cohort.X.shape[1] > 2 else 0
        n_rivals = constants.N_SHAPES * n_summaries + n_parts**2 / 2 + 10
        return 2 * (math.log(n_rivals) + DECISIVE_EVIDENCE)

    def _keep(
        self, proposals: list[Proposal], expected: Expected, known: Array, bar: float
    ) -> list[Feature]:
        """Take the best proposal, then the best beside that one, while any passes."""
        kept: list[Feature] = []
        while proposals and len(kept) < constants.MOST_FOUND_A_ROUND:
            tested = [
                self._test(_shapes(p), np.vstack([known, p.known]), expected)
                for p in proposals
            ]
            # Rounded, so that the first of two that say the same wins.
            z_squared = np.round(tested, 3)
            if z_squared[best := int(z_squared.argmax())] < bar:
                break
            kept.append(proposals[best].feature)
            known = np.vstack([known, _shapes(proposals[best])])
            z_squared[best] = 0
            proposals = [
                p for p, z in zip(proposals, z_squared, strict=True) if z > bar
            ]
        return kept

    def _scores(self, shapes: Array, known: Array, expected: Expected) -> list[Array]:
        """Give each shape's score and its variance, net of what is known; and that."""
        weighted = known * (self._weight * expected.events)
        gram = weighted @ known.T
        gram[np.diag_indices_from(gram)] += 1e-9 * gram.trace() + 1e-300
        net = shapes - np.linalg.solve(gram, weighted @ shapes.T).T @ known
        residual = self._weight * (self._event - expected.events)
        # Besides the events' own noise, there is that of looking at only some rows.
        noise = self._weight * expected.events
        noise *= self._weight_of_event + self._is_sampled * noise
        # The last term keeps a shape with no information from winning by a fluke.
        variance = net**2 @ noise + self._weight_of_event.mean() ** 2
        return [net @ residual, variance, net]

    def _test(self, shapes: Array, known: Array, expected: Expected) -> float:
        """Give the best shape's squared z. The rows of a unit may act as one."""
        score, variance, net = self._scores(shapes, known, expected)
        best = int(np.argmax(score**2 / variance))
        residual = self._weight * (self._event - expected.events)
        by_unit = variance_of_sum(net[best] * residual, self._unit, self._weight)
        return score[best] ** 2 / max(variance[best], by_unit)

    @cached_property
    def _summaries(self) -> list[Recalled]:
        if self._cohort.past is False:
            return []
        in_classes = {clock.name: clock for clock in self._clocks}
        listed = self._cohort.list_summaries(SEARCHED)
        return [in_classes.get(own.name, own) for own in listed]

    def _propose_summaries(
        self, summaries: list[Recalled], expected: Expected
    ) -> Iterator[Proposal]:
        """Yield those with any promise, a column at a time, since they may be many."""
        bar = self._bar(len(summaries))
        for position, group in groupby(summaries, attrgetter("position")):
            own = list(group)
            seen = [
                Recalled("", position, which)
                for which in ("current", "previous", "baseline")
            ]
            columns = list(self._cohort.recall(seen + own, self._visit, self._elapsed))
            numbers = (numbers_if_any(as_series(c, "X")) for c in columns[: len(seen)])
            known = _standardised(
                [np.ones(len(self._rows)), *(n for n in numbers if n is not None)]
            )
            proposals = [
                Proposal(f, values, known[1:])
                for f, values in zip(own, columns[len(seen) :], strict=True)
            ]
            shapes = [_shapes(proposal) for proposal in proposals]
            score, variance, _ = self._scores(np.vstack(shapes), known, expected)
            owner = np.repeat(np.arange(len(own)), [len(part) for part in shapes])
            yield from (
                proposals[k] for k in np.unique(owner[score**2 > bar * variance])
            )

    @cached_property
    def _encoded(self) -> tuple[CovariateBasis, Array, list[str]]:
        X = self._cohort.covariates(self._visit)
        basis = CovariateBasis(X, 1.0 * self._event[None], constants.MOST_COMBINED)
        return basis, basis.transform(X), basis.names(X)

    @property
    def _parts(self) -> Array:
        return self._encoded[1]

    @property
    def _names_of_columns(self) -> list[str]:
        return column_names(self._cohort.X) or []

    @cached_property
    def _flags(self) -> Array:
        """The parts that stand for a column with two values, and perhaps blanks."""
        _, first, counts = np.unique(
            self._encoded[0].positions, return_index=True, return_counts=True
        )
        few = (k for k in first[counts <= 2] if len(np.unique(self._parts[k])) <= 3)
        return np.fromiter(few, int)

    def _values_of(self, feature: Feature) -> Array:
        if isinstance(feature, Combination):
            return feature.from_table(self._cohort.covariates(self._visit))
        return next(self._cohort.recall([feature], self._visit, self._elapsed))

    def _combine(self, how: str, numbers: Array, *, is_net: bool = True) -> Proposal:
        basis, parts, names = self._encoded
        numbers = np.sort(numbers)
        own = parts[numbers]
        signs = np.where(own.max(axis=1) >= -own.min(axis=1), 1.0, -1.0)
        name = f"{how} of {', '.join(names[k] for k in numbers)}"
        feature = Combination(name, how, basis.select(numbers), tuple(signs.tolist()))
        return Proposal(feature, feature.from_parts(own), own if is_net else own[:0])

    def _propose_products(self, expected: Expected) -> Iterator[Proposal]:
        """Yield the most promising pairs, of which the learner tries only a few."""
        parts = self._parts.astype(np.float32)
        residual = self._weight * (self._event - expected.events)
        score = parts * residual.astype(np.float32) @ parts.T
        parts **= 2
        variance = parts * (residual**2).astype(np.float32) @ parts.T + 1
        promise = np.triu(score**2 / variance, 1).ravel()
        for best in np.argsort(-promise)[: 2 * constants.MOST_FOUND_A_ROUND]:
            if promise[best] > self._bar(0) / 2:
                yield self._combine("product", np.array(divmod(best, len(parts))))

    def _propose_groups(self, expected: Expected, known: Array) -> Iterator[Proposal]:
        """Yield groups of flags of which any will do, or of which the count matters."""
        flags = self._flags
        yield (everything := self._combine("count", flags, is_net=False))
        assert isinstance(everything.feature, Combination)
        has = self._parts[flags] * np.array(everything.feature.signs)[:, None] > 0.5
        # The groups are grown as if the model knew nothing of these flags.
        design = np.vstack([has, known])
        gram = design @ design.T + 1e-6 * np.eye(len(design))
        effects = np.linalg.solve(gram, design @ np.log(expected.rate + 1e-12))
        without = expected.events * np.exp(-effects[: len(has)] @ has)
        counts = np.array([self._event, without]) * self._weight / self._weight.mean()
        for members in _grow_groups(has, counts):
            yield self._combine("any", flags[members])
            yield self._combine("count", flags[members])


def _chances(event: Array) -> Array:
    """Give each row's chance of being looked at."""
    n_events, n_others = max(event.sum(), 1), max((~event).sum(), 1)
    # What a quarter of a large cohort cannot show would move no estimate.
    wanted = min(np.clip(n_events / 4, *constants.EVENTS_TO_SEARCH), n_events)
    n_wanted_others = constants.OTHERS_PER_EVENT * max(wanted, 1000)
    return np.where(event, wanted / n_events, min(n_wanted_others / n_others, 1))


def _standardised(columns: list[Array]) -> Array:
    """Scale all columns but the first, which is constant; a blank is the mean."""
    return np.array([columns[0], *map(_scaled, columns[1:])])


def _scaled(values: Array) -> Array:
    is_known = np.isfinite(values)
    present = values if is_known.all() else values[is_known]
    if len(present) == 0 or present.min() == present.max():
        return np.zeros(len(values))
    return np.where(
        is_known, ((values - present.mean()) / present.std()).clip(-8, 8), 0
    )


def _shapes(proposal: Proposal) -> Array:
    """Give the ways in which a feature may act: a line, a V, steps, and a blank."""
    feature, values = proposal.feature, proposal.values
    z, is_blank = _scaled(values), np.isnan(values)
    if isinstance(feature, Recalled) and feature.cuts:
        return np.array([z, is_blank, *(values < cut for cut in feature.cuts)])
    if isinstance(feature, Combination) and feature.how != "count":
        return z[None]
    shapes = [z, np.abs(z), z > 1, (z < -1) | (z == z.min()) & ~is_blank]
    return np.array([*shapes, is_blank] if is_blank.any() else shapes)


def _grow_groups(has: Array, counts: Array) -> Iterator[Array]:
    """Yield groups of flags, each grown while one rate fits those with any of them.

    `counts` are each row's observed and expected events.
    """
    is_free, has_any = np.ones(len(has), bool), has.astype(np.float32)
    for _ in range(constants.MOST_GROUPS):
        total, members, best = counts.sum(axis=1, keepdims=True), [], -np.inf
        is_in, inside = np.zeros(has.shape[1], bool), np.zeros((2, 1))
        while is_free.any():
            grown = inside + (counts * ~is_in).astype(np.float32) @ has_any.T
            sides = np.array([grown, total - grown]).clip(1e-9)
            fit = xlogy(sides[:, 0], sides[:, 0] / sides[:, 1]).sum(axis=0)
            k = int(np.argmax(np.where(is_free, fit, -np.inf)))
            if fit[k] < best + 1:  # Akaike's toll
                break
            members.append(k)
            best, inside, is_free[k] = fit[k], grown[:, [k]], False
            is_in |= has[k]
        if len(members) > 1:
            yield np.array(members)
        for side in (is_in, ~is_in):
            counts[1, side] *= ratio(*counts[:, side].sum(axis=1))
