"""A matrix of features by rows, in which rare flags take no room where they are 0."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .._utils.typing import Array
from .runs import ratio, shares_of, variance_of_sum


@dataclass(frozen=True, eq=False)
class FeatureMatrix:
    """It multiplies as an array would, and gives one when it is indexed by features.

    `dense` has the features that `is_dense` marks. Each other one is its `low`, plus
    its `rise` where `flags`, (rows, features), has a 1.
    """

    dense: Array
    is_dense: Array
    flags: sparse.csr_array | None
    low: Array
    rise: Array

    __array_ufunc__ = None  # so that an array leaves `array @ self` to this class

    @classmethod
    def of(
        cls,
        dense: Array,
        is_dense: Array | None = None,
        flags: sparse.csr_array | None = None,
    ) -> Self:
        """Take flags that are 0 or 1; by default there are none."""
        is_dense = np.ones(len(dense), bool) if is_dense is None else is_dense
        return cls(dense, is_dense, flags, np.zeros(len(is_dense)), 1.0 * ~is_dense)

    def __len__(self) -> int:
        return len(self.is_dense)

    @property
    def n_rows(self) -> int:
        """The number of values of each feature."""
        return self.dense.shape[1]

    @cached_property
    def counts(self) -> Array:
        """The number of rows in which each of the `flags` is 1."""
        raised = np.empty(0, int) if self.flags is None else self.flags.indices
        return np.bincount(raised, None, len(self))

    def __getitem__(self, features: int | slice | Array) -> Array:
        if self.flags is None:
            return self.dense[features]
        wanted = np.atleast_1d(np.arange(len(self))[features])
        values = np.empty((len(wanted), self.n_rows))
        places, by_feature = np.cumsum(self.is_dense) - 1, self._by_feature
        for own, k in zip(values, wanted.tolist(), strict=True):
            own[:] = self.dense[places[k]] if self.is_dense[k] else self.low[k]
            raised = slice(*by_feature.indptr[k : k + 2])
            own[by_feature.indices[raised]] += self.rise[k]
        return values[0] if isinstance(features, int) else values

    def __matmul__(self, values: Array) -> Array:
        if self.flags is None:
            return self.dense @ values
        raised = (self.flags.T @ values).T
        sums = (self.rise * raised + np.multiply.outer(values.sum(axis=0), self.low)).T
        sums[self.is_dense] = self.dense @ values
        return sums

    def __rmatmul__(self, coef: Array) -> Array:
        sums = coef[self.is_dense] @ self.dense
        if self.flags is not None:
            sums += self.flags @ (coef * self.rise) + coef @ self.low
        return sums

    def squared(self) -> Self:
        """Square every value."""
        return self.mapped(lambda values, _: values**2)

    def mapped(self, function: Callable[[Array, Array], Array]) -> Self:
        """Change each value. The function gets those of some features, and which."""
        ends = np.column_stack([self.low, self.low + self.rise])
        low, high = function(ends, np.arange(len(self))).T * ~self.is_dense
        dense = function(self.dense, np.flatnonzero(self.is_dense))
        return replace(self, dense=dense, low=low, rise=high - low)

    def take(self, rows: Array | slice) -> Self:
        """Keep some rows."""
        flags = None if self.flags is None else self.flags[rows]
        return replace(self, dense=self.dense[:, rows], flags=flags)

    def select(self, is_kept: Array) -> Self:
        """Keep the marked features."""
        if is_kept.all():
            return self
        flags = None if self.flags is None else self.flags[:, np.flatnonzero(is_kept)]
        dense, is_dense = self.dense[is_kept[self.is_dense]], self.is_dense[is_kept]
        return type(self)(dense, is_dense, flags, self.low[is_kept], self.rise[is_kept])

    def scale(self, centre: Array | None, spread: Array) -> None:
        """Take off any centres and divide, in place, as it may take gigabytes."""
        if centre is not None:
            np.subtract(self.dense, centre[self.is_dense, None], out=self.dense)
            self.low[~self.is_dense] -= centre[~self.is_dense]
        np.divide(self.dense, spread[self.is_dense, None], out=self.dense)
        for values in (self.low, self.rise):
            values /= spread

    def design_effects(self, score: Array, units: Array, weights: Array) -> Array:
        """Give those of the features, as the function of that name does."""
        effects = np.ones(len(self))
        effects[self.is_dense] = design_effects(self.dense, score, units, weights)
        if self.flags is None:
            return effects
        # A unit's sum is that over its raised rows, less multiples of two others.
        of_units = sparse.csr_array((score, (np.arange(self.n_rows), units)))
        raised, mean = self.flags.T @ of_units, self.counts / self.n_rows
        shares = shares_of(units, weights)
        others = np.array([np.bincount(units, score), shares])
        multiples = np.array([mean, raised.sum(axis=1) - mean * score.sum()])
        cross = others @ others.T @ multiples - 2 * (raised @ others.T).T
        squares = raised.power(2).sum(axis=1) + (multiples * cross).sum(axis=0)
        alone = (1 - 2 * mean) * (self.flags.T @ score**2) + mean**2 * (score @ score)
        return np.maximum(effects, ratio(squares, alone * (1 - shares @ shares)))

    @cached_property
    def _by_feature(self) -> sparse.csc_array:
        assert self.flags is not None
        return self.flags.tocsc()


def design_effects(
    features: Iterable[Array], score: Array, units: Array, weights: Array
) -> Array:
    """Give the factors by which dependent rows inflate the variances of effects.

    One is 5 if every row is there five times, and the size of a cluster for a covariate
    of clusters that act as one. Within-cluster comparisons keep about 1.
    """
    shares = shares_of(units, weights)
    parts = (score * (values - values.mean()) for values in features)
    both = [(variance_of_sum(own, units, shares), own @ own) for own in parts]
    return np.maximum(ratio(*np.reshape(both, (-1, 2)).T), 1)
