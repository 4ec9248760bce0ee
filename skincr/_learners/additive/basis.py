"""Features of the covariates for the spline learners: splines, products and steps."""

from dataclasses import dataclass, field
from functools import cache
from itertools import combinations
from math import factorial
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from ..._columns.tables import row_blocks
from ..._formulas.features import FeatureMatrix
from ..._pickles import recorded
from ..._utils.typing import Array
from .. import constants
from .likelihoods import Expansion
from .terms import Group

_ROWS_IN_CACHE = 4096
_UNREAD = np.empty(0)


@recorded("Step")
@dataclass(frozen=True)
class Step:
    """Those who meet every condition: (covariate, threshold, whether above it)."""

    conditions: tuple[tuple[int, float, bool], ...] = ()

    def holds(self, covariates: Array) -> Array:
        """Mark those subjects."""
        inside = np.ones(covariates.shape[1], dtype=bool)
        for covariate, threshold, above in self.conditions:
            inside &= (covariates[covariate] > threshold) == above
        return inside

    def other_side(self) -> "Step":
        """Reverse the last condition."""
        *earlier, (covariate, threshold, above) = self.conditions
        return Step((*earlier, (covariate, threshold, not above)))


def best_step(
    covariates: Array, covariate: int, rows: Array, expansion: Expansion, region: Step
) -> tuple[Step, float] | None:
    """Find where a shift in one covariate would best explain what a fit left.

    `rows` are those of the region, sorted by that covariate. The step comes with its
    squared z.
    """
    values = covariates[covariate][rows]
    last = np.flatnonzero(np.diff(values) > 1e-9)
    fewest = constants.SMALLEST_SIDE
    last = last[(last + 1 >= fewest) & (last < len(rows) - fewest)]
    if len(last) == 0:
        return None
    scores = np.cumsum(expansion.score[rows])
    weights = np.cumsum(expansion.curvature[rows])
    share = weights[last] / max(weights[-1], 1e-12)
    excess = scores[last] - share * scores[-1]
    # The 1 keeps a side with no information from winning by a fluke.
    z_squared = excess**2 / (share * (1 - share) * weights[-1] + 1)
    best = np.argmax(z_squared)
    threshold = float(values[last[best] : last[best] + 2].mean())
    # The smaller side, so that a covariate's sign does not matter.
    above = bool(share[best] > 0.5)
    step = Step((*region.conditions, (covariate, threshold, above)))
    return step, float(z_squared[best])


def promise_of_shapes(
    covariates: Array | FeatureMatrix, candidates: Array, expansion: Expansion
) -> Array:
    """Give the squared z of a U-shape or a threshold in each of the candidates."""
    score, curvature = expansion.score, expansion.curvature
    promise = np.zeros(len(covariates))
    for j in candidates.tolist():
        values = covariates[j]
        found = best_step(values[None], 0, np.argsort(values), expansion, Step())
        bowl = np.abs(values)
        bowl = bowl - np.average(bowl, weights=curvature + 1e-12)
        u_shape = (bowl @ score) ** 2 / (bowl**2 @ curvature + 1)
        promise[j] = max(u_shape, found[1] / 2 if found else 0)
    return promise


def promise_of_products(
    covariates: FeatureMatrix, factors: Array, expansion: Expansion
) -> Array:
    """Give the largest squared z of each covariate times one of a few `factors`."""
    gradient = covariates @ (factors * expansion.score).T
    information = covariates.squared() @ (factors**2 * expansion.curvature).T
    return (gradient**2 / (information + 1)).max(axis=1, initial=0)


@recorded("Smooth")
class Smooth:
    """Features whose ridge penalty is a penalty on a spline's second differences.

    The first feature is the trend: the standardised variable itself or, if that is
    skewed, a smooth version of its ranks. The rest bend around the trend, smoothest
    first, with variances that sum to 1. All are constant beyond the data.
    """

    @classmethod
    def of(cls, values: Array, n_knots: int) -> Self | None:
        """Give a variable's spline, if its bulk takes more than two values."""
        ordered = np.sort(values)
        sample = ordered[_positions(len(values)).round().astype(int)]
        can_bend = (np.diff(sample) > 1e-6 * (sample[-1] - sample[0])).sum() > 1
        return cls(ordered, n_knots) if can_bend else None

    def __init__(self, ordered: Array, n_knots: int) -> None:
        inner = _inner_knots(ordered, n_knots - 2)
        knots = np.concatenate([[ordered[0]] * 4, inner, [ordered[-1]] * 4])
        size = len(knots) - 4
        sample = np.interp(_positions(len(ordered)), np.arange(len(ordered)), ordered)
        basis = BSpline.construct_fast(knots, np.eye(size), 3)(sample)

        # Spline coefficients that give the variable itself, and roughly its ranks.
        straight = _standardise((knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3, basis)
        even = np.linspace(0, 1, size - 2)
        even = np.concatenate([[0] * 3, even, [1] * 3])
        ranks = _standardise((even[1:-3] + even[2:-2] + even[3:-1]) / 3, basis)
        correlation = (basis @ straight) @ (basis @ ranks) / constants.N_QUANTILES
        self.is_skewed = correlation < constants.STRAIGHT_ENOUGH
        trend = ranks if self.is_skewed else straight

        bends = _unit_bends(size).copy()
        lines = np.column_stack([np.ones(size), trend])
        bends -= lines @ ((basis @ lines).T @ (basis @ bends)) / constants.N_QUANTILES
        _, sizes, directions = np.linalg.svd(basis @ bends, full_matrices=False)
        bends = bends @ directions[sizes > 1e-4 * sizes[0]].T
        bends *= np.sqrt(constants.N_QUANTILES) / np.linalg.norm(sizes)

        # As sums of ramps, one per interval and power, the features come from one
        # matrix product: several times as fast as evaluating the B-splines.
        spline = BSpline.construct_fast(knots, np.column_stack([trend, bends]), 3)
        starts = knots[3:-4]
        self._starts, self._widths = starts[:, None], np.diff(knots[3:-3])[:, None]
        self._at_low = spline(starts[:1]).T
        taylor = [spline(starts, p) * self._widths**p / factorial(p) for p in (1, 2, 3)]
        self._taylor = np.vstack(taylor).T

    @property
    def n_bends(self) -> int:
        """The number of features after the trend."""
        return len(self._taylor) - 1

    def transform(self, values: Array, *, bends: bool = True) -> Array:
        """Return the trend, then any bends, with shape (features, subjects)."""
        taylor = self._taylor if bends else self._taylor[:1]
        features = np.empty((len(taylor), len(values)))
        space = np.empty((3, len(self._starts), min(len(values), _ROWS_IN_CACHE)))
        for block in row_blocks(len(values), _ROWS_IN_CACHE):
            ramps = space[:, :, : block.stop - block.start]
            linear = np.subtract(values[block], self._starts, out=ramps[0])
            linear *= 1 / self._widths
            linear.clip(0, 1, out=linear)
            np.multiply(linear, linear, out=ramps[1])
            np.multiply(ramps[1], linear, out=ramps[2])
            np.matmul(taylor, ramps.reshape(-1, ramps.shape[2]), out=features[:, block])
        features += self._at_low[: len(taylor)]
        return features


@cache
def _unit_bends(size: int) -> Array:
    """Give the coefficients that have one second difference of 1, and the others 0."""
    return np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))


def _positions(n_values: int) -> Array:
    return np.linspace(0, n_values - 1, constants.N_QUANTILES)


def _inner_knots(ordered: Array, count: int) -> Array:
    # Ties at either end, such as zero incomes, would swallow every quantile.
    margin = 1e-9 * (ordered[-1] - ordered[0])
    inside = ordered[(ordered > ordered[0] + margin) & (ordered < ordered[-1] - margin)]
    positions = np.arange(1, count + 1) * (len(inside) - 1) / (count + 1)
    knots = np.interp(positions, np.arange(len(inside)), inside)
    return knots[np.diff(knots, prepend=ordered[0]) > margin]


def _standardise(coefficients: Array, basis: Array) -> Array:
    values = basis @ coefficients
    return (coefficients - values.mean()) / values.std()


@dataclass
class Layout:
    """Features, and the positions among them of each kind."""

    features: list[Array] = field(default_factory=list)
    trends: dict[int, int] = field(default_factory=dict)
    bends: dict[int, range] = field(default_factory=dict)
    products: range = range(0)

    def add(self, rows: list[Array]) -> range:
        """Append features, and return their positions."""
        self.features += rows
        return range(len(self.features) - len(rows), len(self.features))


@recorded("Basis")
class Basis:
    """A constant, the covariates, splines and products of some of them, and steps.

    `flexible` lists the covariates that may bend, the most promising first, and the
    first `n_paired` of them are multiplied in pairs.
    """

    def __init__(
        self, covariates: Array, flexible: Array, n_paired: int, n_knots: int
    ) -> None:
        self.cover(covariates)
        self._flexible = flexible.tolist()
        self._pairs = list(combinations(self._flexible[:n_paired], 2))
        smooths = {j: Smooth.of(covariates[j], n_knots) for j in self._flexible}
        self._smooths = {j: s for j, s in smooths.items() if s is not None}
        self.steps: list[Step] = []

    def cover(self, covariates: Array) -> None:
        """Set the range beyond which covariates count as constant."""
        self._low = covariates.min(axis=1, keepdims=True)
        self._high = covariates.max(axis=1, keepdims=True)

    def expand(self, covariates: Array, needed: Array | None = None) -> Layout:
        """Compute the features; covariate j is feature j + 1, and steps come last.

        Given the `needed` positions, features that no one will read are left empty.
        The covariates are drawn into their range in place.
        """
        wanted = None if needed is None else set(needed.tolist())

        def is_needed(first: int, count: int = 1) -> bool:
            return wanted is None or not wanted.isdisjoint(range(first, first + count))

        covariates.clip(self._low, self._high, out=covariates)
        layout = Layout([np.ones(covariates.shape[1]), *covariates])
        layout.trends = {j: j + 1 for j in self._flexible}
        for j, smooth in self._smooths.items():
            first = len(layout.features) + int(smooth.is_skewed)
            has_bends = is_needed(first, smooth.n_bends)
            if has_bends or smooth.is_skewed:
                trend, *bends = smooth.transform(covariates[j], bends=has_bends)
            if not has_bends:
                bends = [_UNREAD] * smooth.n_bends
            if smooth.is_skewed:
                (layout.trends[j],) = layout.add([trend])
            layout.bends[j] = layout.add(bends)
        trends = {j: layout.features[row] for j, row in layout.trends.items()}
        products = [
            trends[a] * trends[b] if is_needed(row) else _UNREAD
            for row, (a, b) in enumerate(self._pairs, len(layout.features))
        ]
        layout.products = layout.add(products)
        layout.add([step.holds(covariates).astype(float) for step in self.steps])
        return layout


def linear_groups(category: Array) -> list[Group]:
    """Group the covariates: one group per many-levelled column, one for the rest."""
    members = [np.flatnonzero(category == source) + 1 for source in np.unique(category)]
    return [Group(rows.tolist(), variance=0.3 / len(rows)) for rows in members]


def flexible_groups(
    layout: Layout, n_covariates: int, time_groups: list[list[int]]
) -> list[Group]:
    """Give the groups that enter only on evidence, against rivals of their kind."""
    singles = {*layout.trends.values(), *(j + 1 for j in layout.trends)}
    n_pairs = n_covariates * (n_covariates - 1) // 2
    groups = [Group(bends, rivals=n_covariates) for bends in layout.bends.values()]
    groups += [Group([row], rivals=n_pairs) for row in layout.products]
    groups += [
        Group([row], times, rivals=n_covariates * len(time_groups))
        for row in layout.trends.values()
        for times in time_groups
    ]
    if len(singles) > 1:  # lets a few strong covariates escape their shared penalty
        groups += [Group([row], rivals=n_covariates) for row in sorted(singles)]
    return groups
