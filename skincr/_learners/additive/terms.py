"""The terms of a model: each a feature of the covariates times a feature of time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._pickles import recorded
from ..._utils.typing import Array

CONSTANT = 0  # the first feature, of covariates and of time alike


@dataclass(frozen=True)
class Group:
    """Terms that share one ridge penalty, and so enter or leave together.

    `rivals` is the number of groups tried for the same reason: the more there are,
    the more evidence each needs. With 0 it needs none; with None it is unpenalised.
    """

    features: Sequence[int]
    time_features: Sequence[int] = (CONSTANT,)
    rivals: int | None = 0
    variance: float = 0.1
    start: float = 0.0  # the coefficients' first value


@recorded("Terms")
@dataclass(frozen=True, eq=False)
class Terms:
    """Per term: its two features, its group, its coefficient and its design effect.

    Per group: the prior variance of its coefficients, and a toll that shrinks it.
    A term's penalty is multiplied by its design effect, as its information is divided.
    """

    feature: Array
    time_feature: Array
    group: Array
    coef: Array
    variance: Array
    toll: Array
    design_effect: Array

    @classmethod
    def of(cls, groups: Sequence[Group]) -> Self:
        """List the terms of the groups, with their first coefficients."""
        triples = [
            (feature, time_feature, number)
            for number, group in enumerate(groups)
            for feature in group.features
            for time_feature in group.time_features
        ]
        feature, time_feature, number = np.array(triples, dtype=int).reshape(-1, 3).T
        variances = [1e4 if g.rivals is None else g.variance for g in groups]
        return cls(
            feature=feature,
            time_feature=time_feature,
            group=number,
            coef=np.array([group.start for group in groups])[number],
            variance=np.array(variances),
            toll=np.array([_toll(group.rivals) for group in groups]),
            design_effect=np.ones(len(number)),
        )

    @property
    def prior_variance(self) -> Array:
        """Each term's, as if the rows were independent."""
        return self.variance[self.group] / self.design_effect

    def extended(self, added: Self) -> Self:
        """Add the groups of other terms after the existing ones."""
        added = replace(added, group=added.group + len(self.variance))
        pairs = zip(vars(self).values(), vars(added).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def starting_from(self, earlier: Self) -> Self:
        """Take the coefficients of the terms that an earlier fit had too."""
        known = dict(zip(earlier._pairs, earlier.coef, strict=True))
        return replace(
            self, coef=np.array(list(map(known.get, self._pairs, self.coef)))
        )

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(zip(self.feature.tolist(), self.time_feature.tolist(), strict=True))

    def select(self, kept: Array) -> Self:
        """Keep some of the terms."""
        per_term = "feature", "time_feature", "group", "coef", "design_effect"
        return replace(self, **{name: getattr(self, name)[kept] for name in per_term})


def _toll(rivals: int | None) -> float:
    """Give the toll under which a lone term survives only if z² > 2 + 2 log(rivals).

    The update of `shrinkage` has a positive fixed point if z > √toll + √(1 + toll).
    """
    if rivals is None:
        return np.nan
    if rivals == 0:
        return 0.0
    z_squared = 2 + 2 * np.log(rivals)
    return float((z_squared - 1) ** 2 / (4 * z_squared))
