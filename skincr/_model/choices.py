"""The choice of treatment: the label that a start carries."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._columns.series import as_text
from .._pickles import recorded
from .._utils.typing import Array

NO_LABEL = -1
_NOT_IN_NAMES = re.compile(r'[\[\]{}<>:,"]')  # which LightGBM or XGBoost refuse


@recorded("Choices")
@dataclass(frozen=True, eq=False)
class Choices:
    """The `labels` in order, and each subject's position among them, or `NO_LABEL`."""

    labels: tuple[Any, ...]
    codes: Array

    def take(self, rows: Array) -> Self:
        """Copy some subjects, and keep all labels."""
        return type(self)(self.labels, self.codes[rows])

    def find(self, labels: Iterable[Any]) -> Array:
        """Give the codes of some labels. 1, 1.0, True and "1" are the same one."""
        known = {_key(label): code for code, label in enumerate(self.labels)}
        return np.array([known.get(_key(label), NO_LABEL) for label in labels], int)

    def recoded(self, like: Self) -> Self:
        """Take the labels of another cohort; any that it lacks count as none."""
        codes = np.append(like.find(self.labels), NO_LABEL)[self.codes]
        return type(self)(like.labels, codes)

    def counts(self, weights: Array | None = None) -> Array:
        """Count those who got each label."""
        return np.bincount(self.codes - NO_LABEL, weights, len(self.labels) + 1)[1:]

    def flags(self, codes: Array) -> Array:
        """Mark each label among some codes, (labels, those)."""
        return codes == np.arange(len(self.labels))[:, None]

    def field(self) -> Array:
        """Give each subject's label: numbers with NaN, or text with "", for none."""
        blank = "" if any(isinstance(label, str) for label in self.labels) else np.nan
        return np.array([*self.labels, blank])[self.codes]

    def columns(self, codes: Array) -> dict[str, Array]:
        """Give the flags that a model sees. The first label would only repeat them."""
        return dict(zip(self.names, 1.0 * self.flags(codes)[1:], strict=True))

    @cached_property
    def names(self) -> list[str]:
        """The names of those columns."""
        names: list[str] = []
        for label in self.labels[1:]:
            name = "choice_" + _NOT_IN_NAMES.sub("_", as_text(label))
            while name in names:
                name += "_"
            names.append(name)
        return names


def _key(label: Any) -> str:
    label = label.item() if isinstance(label, np.generic) else label
    return as_text(int(label) if isinstance(label, bool) else label).strip()
