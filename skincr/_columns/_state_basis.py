"""A few standardised features of any covariates, for regressions of our own."""

import numpy as np

from .._utils._typing import Array, Table
from ._covariates import read_covariates
from ._tables import iter_columns


class StateBasis:
    """The encoded covariates; of many, the `most` that say most about some targets."""

    def __init__(self, X: Table, targets: Array, most: int) -> None:
        targets = targets - targets.mean(axis=1, keepdims=True)
        targets /= np.linalg.norm(targets, axis=1, keepdims=True) + 1e-300
        found = []
        for position, (_, encoding, column) in enumerate(read_covariates(X)):
            for index, feature in enumerate(
                encoding.expand(*column) if encoding else []
            ):
                centre, spread = feature.mean(), feature.std()
                if spread > 1e-12 * abs(centre):
                    strength = np.abs(targets @ (feature - centre)).max() / spread
                    found.append((strength, position, encoding, index, centre, spread))
        strongest = np.argsort([-round(entry[0], 6) for entry in found], kind="stable")
        self._features = [found[k][1:] for k in np.sort(strongest[:most])]

    def transform(self, X: Table) -> Array:
        """Give the features, (features, rows), with outliers drawn in."""
        features = np.empty((len(self._features), X.shape[0]))
        encodings = {position: encoding for position, encoding, *_ in self._features}
        columns = zip(encodings, iter_columns(X, list(encodings)), strict=True)
        expanded = {k: encodings[k].expand(*column) for k, column in columns}
        for row, (k, _, index, centre, spread) in zip(
            features, self._features, strict=True
        ):
            row[:] = (expanded[k][index] - centre) / spread
        return features.clip(-4, 4)
