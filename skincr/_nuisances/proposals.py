"""The features that the search tries: summaries, and combinations of covariates."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, xlogy

from .._columns.covariates import CovariateBasis
from .._formulas.runs import ratio
from .._model import constants
from .._model.past import Combination, Feature
from .._utils.typing import Array, Table

_IS_FLAGGED = 0.5  # standardised, a flag's rarer value is over 1, and the other below 0


class Proposal(NamedTuple):
    """A feature and its `values`. The model is taken to follow the `known` already.

    It has `n_tuned` weights or thresholds that were set on the very same rows.
    """

    feature: Feature
    values: Array
    known: Array
    n_tuned: int = 0


class EventCounts(NamedTuple):
    """Each row's weighted events, `observed` and `expected`, and its relative `rate`.

    The model has been given the features that are `known`; the first is a constant.
    The variance of the events is a `share` of their expected number.
    """

    observed: Array
    expected: Array
    rate: Array
    known: Array
    share: Array | float = 1.0

    @property
    def residuals(self) -> Array:
        return self.observed - self.expected

    @property
    def log_rate(self) -> Array:
        return np.log(self.rate + 1e-12)

    def effects(self, columns: Table) -> Array:
        """Read the model's linear effects of some columns off its rates."""
        stack = sparse.vstack if sparse.issparse(columns) else np.vstack
        design = stack([columns, self.known])
        effects = regress(self.log_rate, design, np.ones(len(self.rate)))
        return effects[: columns.shape[0]]

    def without(self, columns: Table) -> Array:
        """Give the events that would be expected, were those effects not known."""
        expected = self.expected * np.exp(-self.effects(columns) @ columns)
        return expected * ratio(self.observed.sum(), expected.sum())


def regress(outputs: Array, design: Table, weights: Array) -> Array:
    """Give least-squares coefficients, also if the design repeats itself."""
    weighted = design * weights
    gram = weighted @ design.T
    gram = gram.toarray() if sparse.issparse(gram) else gram
    gram[np.diag_indices_from(gram)] += 1e-9 * gram.trace() + 1e-300
    return np.linalg.solve(gram, weighted @ outputs.T)


class Combiner:
    """Proposes combinations of the `parts` of X, which are its encoded covariates."""

    def __init__(self, X: Table, event: Array) -> None:
        self._table = X
        self._basis = CovariateBasis(X, 1.0 * event[None], constants.MOST_COMBINED)
        self.parts, self._names = self._basis.transform(X), self._basis.names(X)
        positions = self._basis.positions
        _, first, counts = np.unique(positions, return_index=True, return_counts=True)
        # One part stands for a column with few values, or for a number with blanks.
        self._singles = singles = first[counts <= 2]
        is_flag = np.array([len(pd.unique(self.parts[k])) <= 3 for k in singles], bool)
        self.flags, self._numbers = singles[is_flag], singles[~is_flag]

    def groups(self, counts: EventCounts) -> Iterator[Proposal]:
        """Yield groups of flags of which any one or two will do, or the count tells."""
        flags, has = self.flags, self._has
        events = np.array([counts.observed, counts.without(has)])
        for members in _grow_groups(has, events):
            yield self._combine("any", flags[members])
            yield self._combine("count", flags[members])
        # Those events now allow for the groups so far, which would hide this one.
        if len(members := _grow_two_of(has, events)) > 2:
            yield self._combine("count", flags[members])._replace(
                n_tuned=len(members) - 2
            )
        # Small effects are each shrunk away, and may still add up.
        yield self._combine("count", flags)._replace(known=counts.known[:0])

    def products(self, counts: EventCounts, least: float) -> Iterator[Proposal]:
        """Yield the most promising pairs, of which the learner tries only a few."""
        promise = np.triu(_promise_of_pairs(self.parts, counts), 1).ravel()
        for best in np.argsort(-promise)[: 2 * constants.MOST_FOUND_A_ROUND]:
            if promise[best] > least:
                yield self._combine("product", np.array(divmod(best, len(self.parts))))

    def rules(self, counts: EventCounts, least: float) -> Iterator[Proposal]:
        """Yield what a guideline might say: a score, or a count of criteria."""
        effects = counts.effects(self.parts[self._singles])
        sizes = np.abs(effects) * self.parts[self._singles].std(axis=1)
        is_strong = sizes > constants.SHARE_OF_STRONGEST * sizes.max(initial=0)
        if len(strong := self._singles[is_strong]) > 1:
            yield from self._scores(counts, strong, effects[is_strong], least)
            yield from self._criteria(counts, strong, np.sign(effects[is_strong]))
        yield from self._two_criteria(counts, least)

    def _scores(
        self, counts: EventCounts, numbers: Array, effects: Array, least: float
    ) -> Iterator[Proposal]:
        score, parts = self._combine("score", numbers, effects), self.parts[numbers]
        if _best_split(score.values, counts.residuals, counts.expected)[1] > least:
            weights = _sharpened(parts, effects, counts.observed, counts.without(parts))
            yield self._combine("score", numbers, weights)._replace(
                n_tuned=len(numbers)
            )
            yield score

    def _criteria(
        self, counts: EventCounts, numbers: Array, signs: Array
    ) -> Iterator[Proposal]:
        """Yield whether any of some are met, whether any is failed, and their count."""
        # A threshold shows best against a rate that knows no covariate at all.
        crude = ratio(counts.expected, counts.rate)
        crude *= ratio(counts.observed.sum(), crude.sum())
        values, residuals = (
            signs[:, None] * self.parts[numbers],
            counts.observed - crude,
        )
        cuts = np.array([_best_split(own, residuals, crude)[0] for own in values])
        for side in (1, -1):
            has = sparse.csr_array(side * values > side * cuts[:, None], dtype=float)
            for own in _grow_groups(has, np.array([counts.observed, crude])):
                yield self._combine(
                    "any", numbers[own], side * signs[own], side * cuts[own]
                )
        yield self._combine("count", numbers, signs, cuts)

    def _two_criteria(self, counts: EventCounts, least: float) -> Iterator[Proposal]:
        """Yield the best pair of thresholds, though neither may matter alone."""
        numbers = self._numbers[: constants.MOST_IN_CRITERIA]
        if len(numbers) < 2:
            return
        levels = np.array([-0.8, 0, 0.8])
        steps = (self.parts[numbers, None] > levels[:, None]).reshape(
            -1, len(counts.rate)
        )
        steps = steps - (steps @ counts.expected / counts.expected.sum())[:, None]
        owner = np.repeat(numbers, len(levels))
        promise = _promise_of_pairs(steps, counts) * (owner[:, None] < owner)
        pair = np.array(divmod(promise.argmax(), len(owner)))
        if promise.max() < least:
            return
        parts, cuts = self.parts[owner[pair]], levels[pair % len(levels)]
        crude = counts.without(np.vstack([parts, parts.prod(axis=0)]))
        for k in (0, 1, 0, 1):  # each threshold in turn, on both sides of the other
            is_above = parts[1 - k] > cuts[1 - k]
            cuts[k] = _best_split(parts[k], counts.observed - crude, crude, is_above)[0]
        yield self._combine("count", owner[pair], np.ones(2), cuts)

    @cached_property
    def _has(self) -> sparse.csr_array:
        """Marks the rarer value of each of the `flags`."""
        marks = [self.parts[k] * self._signs[k] > _IS_FLAGGED for k in self.flags]
        return sparse.csr_array(np.array(marks), dtype=float)

    @cached_property
    def _signs(self) -> Array:
        """The sign of each part's rarer values."""
        return np.where(self.parts.max(axis=1) >= -self.parts.min(axis=1), 1.0, -1.0)

    def _combine(
        self,
        how: str,
        numbers: Array,
        weights: Array | None = None,
        thresholds: Array | None = None,
    ) -> Proposal:
        """Propose a combination of parts, each of which the model has by itself."""
        weights = self._signs[numbers] if weights is None else weights
        name = f"{how} of {', '.join(self._names[k] for k in numbers)}"
        n_tuned = 0 if thresholds is None else len(thresholds)
        if thresholds is None:
            thresholds = np.full(len(numbers), _IS_FLAGGED)
        else:
            name += " past a threshold"
        settings = tuple(weights.tolist()), tuple(thresholds.tolist())
        feature = Combination(name, how, self._basis.select(numbers), *settings)
        parts = self.parts[numbers]
        return Proposal(feature, feature.from_table(self._table), parts, n_tuned)


def _promise_of_pairs(features: Array, counts: EventCounts) -> Array:
    """Give the squared z of each product of two features, roughly."""
    features = features.astype(np.float32)
    residuals = counts.residuals.astype(np.float32)
    scores = features * residuals @ features.T
    features **= 2
    return scores**2 / (features * residuals**2 @ features.T + 1)


def _best_split(
    values: Array, residuals: Array, expected: Array, side: Array | None = None
) -> tuple[float, float]:
    """Give the threshold that best explains some residuals, and its squared z.

    Its effect may differ between the rows on one `side` and the rest.
    """
    order = np.argsort(values)
    values, z_squared = values[order], np.zeros(len(values))
    for is_in in [True] if side is None else [side, ~side]:
        scores, weights = (np.cumsum((v * is_in)[order]) for v in (residuals, expected))
        share = ratio(weights, weights[-1])
        variance = share * (1 - share) * weights[-1] + 1
        z_squared += (scores - share * scores[-1]) ** 2 / variance
    best = np.argmax(z_squared[:-1] * (np.diff(values) > 0))
    return float(values[best : best + 2].mean()), float(z_squared[best])


def _sharpened(parts: Array, weights: Array, observed: Array, expected: Array) -> Array:
    """Turn a score until a threshold on it fits best, by ever steeper logistic steps.

    Linear effects give its direction only roughly, and those near the threshold would
    be put on the wrong side.
    """
    weights = weights / (weights @ parts).std()
    cut = _best_split(weights @ parts, observed - expected, expected)[0]
    design = np.vstack([parts, -np.ones(len(observed))])
    direction = np.append(weights, cut)
    for width in np.repeat(constants.WIDTHS_OF_STEP, 3):
        above = expit(direction @ design / width)
        sides = np.array([1 - above, above])
        low, high = regress(ratio(observed, expected), sides, expected)
        rate = np.maximum([low, high] @ sides, 1e-3)
        slopes = design * ((high - low) * sides.prod(axis=0) / width)
        direction += (
            regress(ratio(observed, expected) - rate, slopes, expected / rate) / 2
        )
        direction /= (direction[:-1] @ parts).std()
    return direction[:-1]


def _grow_groups(has: sparse.csr_array, counts: Array) -> Iterator[Array]:
    """Yield groups of flags, each grown while one rate fits those with any of them.

    `counts` are each row's observed and expected events.
    """
    is_free = np.ones(has.shape[0], bool)
    for _ in range(constants.MOST_GROUPS):
        total, members, best = counts.sum(axis=1, keepdims=True), [], -np.inf
        is_in, inside = np.zeros(has.shape[1], bool), np.zeros((2, 1))
        while is_free.any():
            grown = inside + (has @ (counts * ~is_in).T).T
            fit = _fit_of_sides(grown, total)
            k = int(np.argmax(np.where(is_free, fit, -np.inf)))
            if fit[k] < best + 1:  # Akaike's toll
                break
            members.append(k)
            best, inside, is_free[k] = fit[k], grown[:, [k]], False
            is_in[_rows_of(has, k)] = True
        if len(members) > 1:
            yield np.sort(members)
        for side in (is_in, ~is_in):
            counts[1, side] *= ratio(*counts[:, side].sum(axis=1))


def _grow_two_of(has: sparse.csr_array, counts: Array) -> Array:
    """Grow a group from the best pair, while one rate fits those with two of it."""
    total = counts.sum(axis=1, keepdims=True)
    pairs = np.array([(has * own @ has.T).toarray() for own in counts])
    first, second = np.triu_indices(has.shape[0], 1)
    fit = _fit_of_sides(pairs[:, first, second], total)
    members, best = [first[fit.argmax()], second[fit.argmax()]], fit.max()
    while True:
        met = np.concatenate([_rows_of(has, k) for k in members])
        n_met = np.bincount(met, minlength=has.shape[1])
        inside = counts @ (n_met >= 2)[:, None]
        fit = _fit_of_sides(inside + (has @ (counts * (n_met == 1)).T).T, total)
        fit[members] = -np.inf
        if not fit.max() >= best + 1:  # Akaike's toll, which NaN cannot pay
            return np.sort(members)
        members.append(fit.argmax())
        best = fit.max()


def _rows_of(has: sparse.csr_array, flag: int) -> Array:
    return has.indices[has.indptr[flag] : has.indptr[flag + 1]]


def _fit_of_sides(inside: Array, total: Array) -> Array:
    """Give the log-likelihood of one rate inside each group, and another outside."""
    sides = np.array([inside, total - inside]).clip(1e-9)
    return xlogy(sides[:, 0], sides[:, 0] / sides[:, 1]).sum(axis=0)
