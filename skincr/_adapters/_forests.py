"""Keep large survival forests compressed.

Every node of a tree holds two curves, and every fold keeps its forest, so deep trees
soon take gigabytes. The curves of small leaves are mostly flat, and compress well.
"""

import pickle
import zlib
from collections.abc import Sequence
from typing import Any

from sksurv.ensemble import ExtraSurvivalTrees, RandomSurvivalForest

from .._utils._typing import Learner

LARGEST_PLAIN_FOREST = 200_000_000  # bytes; a smaller one is not worth the time


def compress_if_large_forest(model: Learner) -> None:
    """Swap a fitted forest's list of trees for one that reads the same."""
    if isinstance(model, RandomSurvivalForest | ExtraSurvivalTrees):
        size = sum(tree.tree_.value.nbytes for tree in model.estimators_)
        if size > LARGEST_PLAIN_FOREST:
            model.estimators_ = _CompressedTrees(model.estimators_)


class _CompressedTrees(Sequence[Learner]):
    """Unpacks a tree each time that it is read."""

    def __init__(self, trees: list[Learner]) -> None:
        self._packed = [zlib.compress(pickle.dumps(tree), level=1) for tree in trees]

    def __len__(self) -> int:
        return len(self._packed)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        return pickle.loads(zlib.decompress(self._packed[index]))
