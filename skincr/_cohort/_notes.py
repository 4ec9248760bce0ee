"""What a target remembers of the user's columns, for labels and for warnings.

The notes travel in the metadata of the target's dtype, which leaves its fields alone
and survives slicing and pickling. Nothing that is estimated depends on them.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._columns._clock import Times
from .._utils._typing import Array
from ._follow_up import FollowUp

_KEY = "skincr"


def take_notes(
    outcome: pd.Series,
    times: list[Times],
    in_days: bool,
    follow_up: FollowUp,
    flags: dict[str, Array | None],
) -> dict[str, Any]:
    """Note the outcome's name, the unit, and what lay beyond the horizon.

    `shares` has the mean of each of the `flags` that differs from what was counted.
    """
    notes = notes_on_names(outcome.name, in_days)
    counted = {"treated": follow_up.treated, "event": follow_up.outcome == 1}
    start, started = times[0].values, flags["treated"]
    if started is None:  # a last time that several share stands for "never"
        last = np.nanmax(start, initial=0)
        started = np.isfinite(start) & (
            (start < last) | ((start == last).sum() == 1) | np.isnan(start).any()
        )
    given = {name: values for name, values in flags.items() if values is not None}
    shares = {k: float(v.mean()) for k, v in given.items() if (v != counted[k]).any()}
    n_late = int((started & ~follow_up.treated).sum())
    if n_late or shares or len(times) > 1:
        values = np.concatenate([time.values for time in times])
        longest = float(values[np.isfinite(values)].max(initial=0))
        notes |= {
            "n_rows": len(start),
            "n_late": n_late,
            "longest": longest,
            "shares": shares,
        }
    return notes


def notes_on_names(outcome: Any, in_days: bool) -> dict[str, Any]:
    """Note the outcome's name and the unit, where they say anything."""
    has_name = isinstance(outcome, str) and outcome not in ("", "outcome", "event")
    return ({"outcome": outcome} if has_name else {}) | (
        {"in_days": True} if in_days else {}
    )


def dtype_with(fields: dict[str, Array], notes: dict[str, Any]) -> np.dtype[Any]:
    """Give the dtype of a target."""
    pairs = [(name, values.dtype) for name, values in fields.items()]
    return np.dtype(pairs, metadata={_KEY: notes}) if notes else np.dtype(pairs)


def notes_of(y: Any) -> dict[str, Any]:
    """Give a target's notes; none if it has been through a data frame."""
    metadata = y.dtype.metadata if isinstance(y, np.ndarray) else None
    return dict((metadata or {}).get(_KEY, {}))
