"""The runs of visits for which records hold, so that work grows with the records."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._formulas.runs import ranges
from .._utils.typing import Array
from .visits import Visits


@dataclass(frozen=True, eq=False)
class Spells:
    """Each is of one `column`, and lasts from a `first` visit up to a `stop`.

    They are in order of that visit. `given` is the place that each had when listed.
    """

    visits: Visits
    column: Array
    first: Array
    stop: Array
    given: Array

    @classmethod
    def of(cls, visits: Visits, by_column: Sequence[tuple[Array, Array]]) -> Self:
        """Take each column's first visits and stops. None outlasts its subject."""
        first, stop = map(np.concatenate, zip(*by_column, strict=True))
        sizes = [len(own) for own, _ in by_column]
        column = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        order = np.argsort(first, kind="stable")
        return cls(visits, column[order], first[order], stop[order], order)

    def at(self, rows: Array) -> tuple[Array, Array]:
        """Pair some visits with the spells that hold: places in `rows`, and spells."""
        baseline = self.visits.bounds[self.visits.subject[rows]]
        owner, spell = ranges(*np.searchsorted(self.first, [baseline, rows + 1]))
        holds = self.stop[spell] > rows[owner]
        return owner[holds], spell[holds]
