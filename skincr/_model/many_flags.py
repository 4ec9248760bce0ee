"""Choose the few of a history's many flags whose summaries are worth trying.

A flag's summaries say how often and how lately it was recorded. So both are scored for
all flags at once, and only in the rows that follow a record.
"""

import numpy as np

from .._columns.tables import row_blocks
from .._formulas.runs import ratio
from .._utils.typing import Array
from .cohort import Cohort
from .constants import FADING, MOST_FLAGS_SUMMARISED
from .past import Recalled
from .spells import Spells

_ROWS_AT_ONCE = 8192


class SummaryScreen:
    """Narrows some `summaries`, for rows that follow some `visits`."""

    def __init__(
        self, cohort: Cohort, summaries: list[Recalled], visits: Array
    ) -> None:
        self._summaries, self._visits, self._cohort = summaries, visits, cohort
        self._flags = np.unique([own.position for own in summaries if own.is_flag])
        if len(self._flags) > MOST_FLAGS_SUMMARISED:
            records = [cohort.summaries(k, visits).records for k in self._flags]
            self._spells = Spells.of(cohort.visits, [own[:2] for own in records])
            rest = np.hstack([own[2:] for own in records])
            self._time, self._number = rest[:, self._spells.given]

    def promising(self, observed: Array, expected: Array) -> list[Recalled]:
        """Keep those of other columns, and of the flags that best explain events."""
        if len(self._flags) <= MOST_FLAGS_SUMMARISED:
            return self._summaries
        blocks = row_blocks(len(self._visits), _ROWS_AT_ONCE)
        sums = np.sum([self._sums(own, observed, expected) for own in blocks], axis=0)
        excess, total, squares = sums
        # Having a record at all comes first. The other shapes must add to that.
        mean = ratio(total, total[0]) * (np.arange(len(total)) > 0)[:, None]
        z_squared = (excess - mean * excess[0]) ** 2 / (squares - mean * total + 1)
        best = np.argsort(-z_squared.max(axis=0).round(6), kind="stable")
        passed = set(self._flags[best[MOST_FLAGS_SUMMARISED:]].tolist())
        return [own for own in self._summaries if own.position not in passed]

    def _sums(self, block: slice, observed: Array, expected: Array) -> Array:
        """Sum shapes by residuals and expected events, and their squares by those."""
        owner, spell = self._spells.at(visits := self._visits[block])
        now = np.maximum(self._cohort.visits.since[visits], 0)[owner]
        age = (now - self._time[spell]) / self._cohort.horizon
        ones, flag = np.ones(len(spell)), self._spells.column[spell]
        shapes = ones, np.log(self._number[spell]), *np.exp(-age / FADING[:, None])
        residual, weight = (observed - expected)[block][owner], expected[block][owner]
        terms = [(own * residual, own * weight, own**2 * weight) for own in shapes]
        sums = [[np.bincount(flag, t, len(self._flags)) for t in own] for own in terms]
        return np.swapaxes(sums, 0, 1)
