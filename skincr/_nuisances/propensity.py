"""The chance of each treatment at a start."""

from dataclasses import dataclass

import numpy as np

from .._adapters import FittedChoice
from .._columns.tables import append_columns, block_size, row_blocks
from .._model.cohort import COLUMNS_OF, Cohort, Occasions
from .._model.past import Past
from .._model.transitions import START
from .._pickles import recorded
from .._utils.typing import Array, Learner, Table


def table_at_starts(cohort: Cohort, starts: Occasions, past: Past) -> Table:
    """Give X as it stands, the past, and the time unless all start at baseline."""
    X = cohort.covariates(starts.visit, past, starts.gap)
    if cohort.starts_at_baseline:
        return X
    return append_columns(X, {COLUMNS_OF[START][0]: starts.time})


@recorded("Propensity")
@dataclass(frozen=True, eq=False)
class Propensity:
    """The `fitted` model of the choice, which sees its own `past`."""

    fitted: FittedChoice
    past: Past

    @property
    def model(self) -> Learner:
        """The user's classifier, fitted."""
        return self.fitted.model

    def read(self, cohort: Cohort, starts: Occasions) -> Array:
        """Give the chances for a start at some moments, (labels, those)."""
        chances = np.empty((len(self.fitted.factors), len(starts.time)))
        for rows in row_blocks(
            len(starts.time), block_size(cohort.width(self.past), 3)
        ):
            X = table_at_starts(cohort, starts.take(rows), self.past)
            chances[:, rows] = self.fitted.predict(X)
        return chances
