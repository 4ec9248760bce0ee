"""Who was treated, in a cohort in which everyone reaches the horizon."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns._clock import Times, is_at, is_nearly_at, read_horizon
from .._utils._messages import count_rows, show_values
from .._utils._typing import Array
from ._follow_up import FollowUp, read_outcome, refuse_before_baseline


def follow_everyone(
    start: Times, flags: Array | None, outcome: pd.Series, horizon: Any
) -> tuple[FollowUp, bool]:
    """Combine the columns of `make_target`, and tell whether they are in days."""
    time = start.values
    if (negative := time < 0).any():
        refuse_before_baseline(start, negative)
    if flags is not None and horizon is None:
        horizon, in_days = _shared_horizon(start, flags), bool(start.in_days)
    else:
        horizon, in_days = read_horizon(horizon, start)
    time[is_at(time, horizon)] = horizon
    started = _started_by_horizon(start, flags, horizon)
    values = read_outcome(outcome, may_be_missing=False)
    end = np.full(len(time), horizon)
    time = np.where(started, time, horizon)
    return FollowUp(started, time, end, values, horizon, None), in_days


def _shared_horizon(start: Times, treated: Array) -> float:
    time, ends = start.values, start.values[~treated]
    horizon = float(ends.max()) if len(ends) else np.nan
    if 0 < horizon < np.inf and not is_at(ends, horizon).all():
        horizon = float(np.sort(ends)[len(ends) // 2])
    if not (0 < horizon < np.inf and is_nearly_at(start, horizon)[~treated].all()):
        found = f"have the times {show_values(ends)}" if len(ends) else "number 0"
        raise ValueError(
            "Pass horizon=: it cannot be inferred, because the untreated subjects "
            f"share no time (they {found})."
        )
    if (later := treated & (time > horizon) & ~is_at(time, horizon)).any():
        raise ValueError(
            f"Pass horizon=: the untreated share the time {horizon:g}, but treatment "
            f"starts later than that in {start.rows(later)}."
        )
    return horizon


def _started_by_horizon(start: Times, treated: Array | None, horizon: float) -> Array:
    time = start.values
    waiting = (time < horizon) & ~is_nearly_at(start, horizon)
    if treated is None:
        missing, at_horizon = np.isnan(time), time == horizon
        if missing.any() and at_horizon.any():
            raise ValueError(
                f"treatment_time is missing in {count_rows(missing)} and equals the "
                f"horizon in {start.rows(at_horizon)}. The latter may or may not have "
                "been treated: pass treated= to say."
            )
        # Where blanks mark the untreated, a time just short of the horizon is a start.
        return time < horizon if missing.any() else waiting
    if (dropped_out := ~treated & waiting).any():
        raise ValueError(
            f"treatment_time is before the horizon ({horizon:g}) for untreated "
            f"subjects in {start.rows(dropped_out)}. That is dropout, or death. For "
            "the risk of an event, use make_event_target; for an outcome at the "
            "horizon, pass end_time=."
        )
    return treated & (time <= horizon)
