"""The values: the expected outcome in any state, linear in a few features of it."""

from dataclasses import dataclass

import numpy as np

from .._utils._typing import Array, Table
from ._state_basis import StateBasis


@dataclass(frozen=True, eq=False)
class Features:
    """Standardises what the values are linear in."""

    basis: StateBasis
    centre: Array
    spread: Array
    horizon: float

    def of_states(self, X: Table, by_state: Array) -> Array:
        """Give a constant, a row for the prediction, the chance of starting, and X."""
        chance = (chance_of_starting(by_state) - self.centre[1]) / self.spread[1]
        ones = np.ones(len(chance))
        return np.vstack([ones, ones, chance.clip(-4, 4), self.basis.transform(X)])

    def of_cells(self, states: Array, state: Array, predicted: Array) -> Array:
        """Give the features, with any shape after the first axis."""
        features = states.take(state, axis=1)
        features[1] = (predicted - self.centre[0]) / self.spread[0]
        return features

    def of_start(self, time: Array) -> Array:
        """Give the feature of when treatment started."""
        return 4 * time / self.horizon - 2


@dataclass(frozen=True, eq=False)
class Values:
    """One question's coefficients, for each number of slots passed.

    `level` is (slots + 1, 2 F + 1): for the F features, what treatment adds to each,
    and the time of treatment. `shift` is (slots + 1, G + 1, F), with no intervention
    last.
    """

    features: Features
    level: Array
    shift: Array

    def in_slots(
        self, slots: Array | slice, cells: Array, treated: Array, start: Array
    ) -> Array:
        """Give the value with no intervention, for features (F, slots, subjects)."""
        level = self.level[1:][slots]
        own, added = (
            level[:, :-1].reshape(len(level), 2, -1) @ cells.swapaxes(0, 1)
        ).swapaxes(0, 1)
        return own + treated * (added + level[:, -1:] * self.features.of_start(start))


def chance_of_starting(by_state: Array) -> Array:
    """Give the chance of starting by the horizon, were each state to last."""
    return -np.expm1(-by_state.sum(axis=0))
