"""Look for a pattern in a hazard model's held-out martingale residuals.

Boosted shallow trees are no part of the default's own search, so the default can fail.
They grow on half of the subjects, and are judged on the other half.
"""

from functools import cached_property

import numpy as np
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingRegressor

from .._columns.covariates import CovariateBasis
from .._columns.tables import column_labels
from .._engine.scores import Moments
from .._formulas.runs import evenly, ratio, shares_of, variance_of_sum
from .._model.cohort import Cohort
from .._model.past import Past
from .._model.summaries import SEARCHED
from .._model.transitions import CHOICE, START
from .._utils.typing import Array, Table

_FEWEST_EVENTS = 200  # from half of fewer, trees learn nothing that they could prove
_MOST_FEATURES, _MOST_SUMMARISED = 128, 20
_MOST_IN_TRIPLES, _N_TRIPLES = 16, 2
_FEW_TREES, _SOME_TREES, _MANY_TREES = 4, 50, 200  # more only if fewer show promise
_PROMISING, _DECISIVE = 1.5, 3.5  # z; the halves teach each other, so it is too wide
_LEVEL = 0.05  # of the simple shapes together
_STRETCHES = 8
_N_EDGES, _ROWS_FOR_EDGES = 40, 1000
_MAY_CONFOUND = 0.4  # rough standard errors of bias
_SHARE_OF_STRONGEST = 0.2  # a column that counts for less is not named
_ROWS_AT_ONCE, _ROWS_TO_NAME = 50_000, 10_000
_CLOCKS = "time", "the time since a visit", "treatment"


def halves_of(codes: Array) -> Array:
    """Deal codes evenly into the halves 0 and 1."""
    return (2 * evenly(codes)).astype(int)


class Screen:
    """The held-out `moments` for a `share` of the events of one model.

    The trees see all columns and summaries at each.
    """

    def __init__(
        self, cohort: Cohort, name: str, moments: Moments, share: float
    ) -> None:
        self._name = START if name == CHOICE else name
        self._cohort, self._moments, self._share = cohort, moments, share
        subject = cohort.visits.subject[moments.visit]
        self._unit = cohort.kept_together[subject]
        weights = cohort.weights_or_ones[subject]
        self._residual = weights * (moments.observed - moments.expected)
        self._weight = weights * (moments.observed + moments.expected)
        self._trees: list[HistGradientBoostingRegressor] = []

    def fails_simple_shapes(self) -> bool:
        """Test each column, each stretch of time, and the predicted outcome."""
        moments, linear = self._moments, self._features[: -len(_CLOCKS)]
        ranks = np.searchsorted(np.sort(moments.time), moments.time) / len(moments.time)
        stretches = (_STRETCHES * ranks).astype(int) == np.arange(_STRETCHES)[:, None]
        trend, guess = ranks - 0.5, moments.guess - moments.guess.mean()
        of_columns = self._features, np.abs(linear), linear * trend
        shapes = np.vstack([*of_columns, stretches, guess, guess * trend])
        shapes = np.vstack([shapes - shapes.mean(axis=1, keepdims=True), 1 + 0 * trend])
        shapes = shapes[np.abs(shapes).max(axis=1) > 1e-9]
        z = ratio(shapes @ self._residual, np.sqrt(shapes**2 @ self._residual**2))
        return bool(np.abs(z).max() > norm.isf(_LEVEL / 2 / len(z)))

    @cached_property
    def fails_trees(self) -> bool:
        """Whether trees find a pattern, in subjects unseen, that may do harm."""
        halves = halves_of(self._unit)
        counts = np.bincount(halves, self._moments.observed * (self._weight > 0), 2)
        if counts.sum() < _FEWEST_EVENTS or counts.min() < _FEWEST_EVENTS / 4:
            return False
        self._triples = [self._best_triples(halves != half) for half in (0, 1)]
        probe = self._features[:, :: -(-len(halves) // _ROWS_FOR_EDGES)]
        self._edges = [_edges(_with_products(probe, own)) for own in self._triples]
        if self._grow(_FEW_TREES) <= _PROMISING:
            return False
        if (z := self._grow(_SOME_TREES)) <= _DECISIVE or not self._may_harm():
            return False
        # The harm is measured by the trees, so they must hold as much of it as can be.
        some = self._trees
        if self._grow(_MANY_TREES) < z:
            self._trees = some
        return True

    def columns(self) -> list[str]:
        """Name what the trees rest on, by what is lost when each is shuffled."""
        rows = np.random.default_rng(0).permutation(len(self._unit))[:_ROWS_TO_NAME]
        features, unit = self._features[:, rows], self._unit[rows]
        whole, losses = self._predict(features, unit), []
        for k, own in enumerate(features.copy()):
            features[k] = np.roll(own, 1)
            losses.append(np.var(whole - self._predict(features, unit)))
            features[k] = own
        order = np.argsort(losses)[::-1]
        names = [*map(repr, self._encoding[2]), *_CLOCKS]
        return [
            names[k] for k in order[:5] if losses[k] > _SHARE_OF_STRONGEST * max(losses)
        ]

    def pattern(self) -> Array:
        """Give the trees' predictions soon after every visit and later, (2, visits)."""
        cohort = self._cohort
        size = len(cohort) * _ROWS_AT_ONCE / len(cohort.visits.since)
        units, parts = cohort.kept_together, cohort.divide(size)
        return np.hstack([self._pattern(part, units[rows]) for rows, part in parts])

    def _pattern(self, cohort: Cohort, units: Array) -> Array:
        visits, (basis, past, _) = cohort.visits, self._encoding
        transition, moments = cohort.transitions[self._name], self._moments
        since = np.maximum(visits.since, 0)
        subject, source = visits.subject, transition.kind.source
        passed = (
            t.happened[subject] & (t.time[subject] < since) for t in cohort.course
        )
        state = (
            np.sum(list(passed), 0) if source is None else np.full(len(since), source)
        )
        # A visit before the clock starts must not tell when it will.
        time = np.maximum(since - transition.origin(subject), 0)
        gaps = np.quantile(moments.elapsed[moments.observed > 0], [0.25, 0.75])
        features = basis.transform(cohort.packed(past=past))
        clocks = ([time + gap, np.full(len(time), gap), state] for gap in gaps)
        every = (np.vstack([features, *own]) for own in clocks)
        return np.array([self._predict(own, units[subject]) for own in every])

    @cached_property
    def _table(self) -> tuple[Past, Table]:
        cohort = self._cohort
        past = Past.none(cohort.X)
        if cohort.past is not False:
            columns = cohort.visits.columns
            labels = column_labels(cohort.X)
            busiest = sorted(columns, key=lambda label: -len(columns[label].visits))
            wanted = set(busiest[:_MOST_SUMMARISED]) if columns else set(labels)
            listed = cohort.list_summaries(SEARCHED)
            summaries = (own for own in listed if labels[own.position] in wanted)
            past = cohort.layout_of_past().with_found(summaries)
        return past, cohort.packed(self._moments.visit, past)

    @cached_property
    def _encoding(self) -> tuple[CovariateBasis, Past, list[str]]:
        # Of too many, those are kept that go with the outcome, and so can confound.
        past, X = self._table
        basis = CovariateBasis(X, self._moments.guess[None], _MOST_FEATURES)
        return basis, past, basis.names(X)

    @cached_property
    def _features(self) -> Array:
        moments, features = self._moments, self._encoding[0].transform(self._table[1])
        # Without later visits, the time since one would only repeat the time.
        elapsed = moments.elapsed * (self._cohort.later_visits is not None)
        return np.vstack([features, moments.time, elapsed, moments.state])

    def _may_harm(self) -> bool:
        """Tell whether the pattern goes with the outcome, or is large by any measure.

        Most that a large cohort shows is neither, and not worth another fit.
        """
        cohort, moments = self._cohort, self._moments
        pattern = self._predict(self._features, self._unit)
        score = pattern @ self._residual
        error = pattern * score / (pattern**2 @ self._weight / 2)  # of the log hazard
        subject = cohort.visits.subject[moments.visit]
        unforeseen = cohort.outcome[subject] - moments.guess
        unforeseen = np.nan_to_num(unforeseen - np.nanmean(unforeseen))
        # Both are sums over the events, of which the moments are a share.
        bias = abs(error * unforeseen @ self._weight / 2) / self._share
        noise = np.sqrt(unforeseen**2 @ self._weight / 2 / self._share)
        gain = error @ self._residual / 2 / self._share
        return bool(bias > _MAY_CONFOUND * noise or gain > np.sqrt(len(cohort)) / 2)

    def _best_triples(self, rows: Array) -> Array:
        """Choose products of three, for which trees would find no first split."""
        columns = self._features[: -len(_CLOCKS)][:_MOST_IN_TRIPLES]
        soft = np.tanh(2 * columns[:, rows], dtype=np.float32)
        if len(soft) < 3:
            return np.empty((0, 3), int)
        first, second = np.triu_indices(len(soft), 1)
        pairs = soft[first] * soft[second] * self._residual[rows].astype(np.float32)
        promise = (pairs @ soft.T) ** 2 / (pairs**2 @ soft.T**2 + 1)
        promise *= second[:, None] < np.arange(len(soft))
        pair, third = divmod(np.argsort(-promise, axis=None)[:_N_TRIPLES], len(soft))
        return np.column_stack([first[pair], second[pair], third])

    def _inputs(self, features: Array, half: int) -> Array:
        """Round to quantiles, which the trees would take far longer to do."""
        inputs = _with_products(features, self._triples[half])
        return np.array(list(map(np.searchsorted, self._edges[half], inputs)), float).T

    def _grow(self, n_trees: int) -> float:
        """Grow trees for each half on the other; give the z of their predictions."""
        self._trees = []
        for half in (0, 1):
            rows = (halves_of(self._unit) != half) & (self._weight > 0)
            trees = HistGradientBoostingRegressor(
                learning_rate=0.15,
                max_iter=n_trees,
                max_depth=4,
                min_samples_leaf=max(20, rows.sum() // 400),
                early_stopping=False,
                random_state=0,
            )
            inputs = self._inputs(self._features[:, rows], half)
            weights = self._weight[rows]
            trees.fit(inputs, self._residual[rows] / weights, weights / weights.mean())
            self._trees.append(trees)
        parts = self._predict(self._features, self._unit) * self._residual
        variance = variance_of_sum(
            parts, self._unit, shares_of(self._unit, self._weight)
        )
        return float(ratio(parts.sum(), np.sqrt(variance)))

    def _predict(self, features: Array, units: Array) -> Array:
        """Predict each half by the trees of the other."""
        predicted, halves = np.zeros(len(units)), halves_of(units)
        for half, trees in enumerate(self._trees):
            if (rows := halves == half).any():
                predicted[rows] = trees.predict(self._inputs(features[:, rows], half))
        return predicted


def _with_products(features: Array, triples: Array) -> Array:
    return np.vstack([features, np.tanh(2 * features[triples]).prod(axis=1)])


def _edges(features: Array) -> Array:
    """Give quantiles, from its least value so that a rare flag shows."""
    places = np.arange(_N_EDGES) * features.shape[1] // _N_EDGES
    return np.sort(features, axis=1)[:, places]
