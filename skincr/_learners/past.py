"""Let a learner see the past: the time since the last visit, and earlier values."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import clone

from .._columns.covariates import ColumnValues, finite_or_missing
from .._columns.tables import column_names
from .._model.past import Past
from .._pickles import recorded
from .._utils.typing import Array, Learner, Table

_FEW_GAPS = 8


class PastMixin:
    """Remembers, through cloning too, which columns hold the past."""

    _wants_past = False  # unless a history shows it to everyone
    _past: Past | None = None

    def __sklearn_clone__(self) -> Self:
        copy = super().__sklearn_clone__()  # type: ignore[misc]
        if self._past is not None:
            copy._past = self._past
        return copy

    def _learn_past(self, past: Past, *, everyone: bool) -> None:
        self._past = past

    def _with_past_columns(self, table: Table, *, reset: bool) -> Table:
        """Read X's columns alone as subjects at baseline."""
        past = self._past
        if past is None:
            return table
        if reset:
            if not _has_past(table, past):  # the user refits it on data of their own
                del self._past
            return table
        n_missing = self.n_features_in_ - table.shape[1]  # type: ignore[attr-defined]
        is_alone = n_missing == len(past.names) > 0 and not (
            column_names(table) and _has_past(table, past)
        )
        return past.complete(table) if is_alone else table


def sees_past(model: Learner) -> bool:
    """Tell whether a model gets the past when the history does not say who does."""
    return isinstance(model, PastMixin) and model._wants_past


def with_past(model: Learner, past: Past, *, everyone: bool) -> Learner:
    """Clone a model that is to be fitted on X, the past, and any further columns.

    A stack hands the past to the members that `sees_past`, or to `everyone`.
    """
    copy = clone(model)
    if isinstance(copy, PastMixin):
        copy._learn_past(past, everyone=everyone)
    return copy


@recorded("GapTime")
@dataclass(frozen=True)
class GapTime:
    """The time since the last visit, as a flag for each cut that it has reached."""

    cuts: tuple[float, ...]
    varies_between_cuts: bool

    @classmethod
    def of(cls, past: Past, label: str, values: ColumnValues) -> Self:
        """Cut at the classes of gap time, or at every value if there are few."""
        distinct = np.unique(finite_or_missing(label, values))
        if len(distinct) <= max(_FEW_GAPS, len(past.cuts) + 1):
            # The past's own cuts come first, so that they outlast any repeats.
            return cls((*past.cuts, *distinct[1:].tolist()), False)
        return cls(past.cuts, True)

    def expand(self, label: str, values: ColumnValues) -> list[Array]:
        """Give the flags, then the gap time itself if they do not tell all."""
        gap = np.nan_to_num(finite_or_missing(label, values))
        # A table of float32 can hold a hair less than the cut.
        flags = [gap >= cut * (1 - 1e-6) for cut in self.cuts]
        return flags + [gap] * self.varies_between_cuts


def _has_past(table: Table, past: Past) -> bool:
    names, end = column_names(table), past.n_columns + len(past.names)
    if names is None:
        return table.shape[1] >= end
    return tuple(names[past.n_columns : end]) == past.names
