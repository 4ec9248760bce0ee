"""What the user's columns mean: who was treated, when, and with what outcome."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from .._utils._messages import count_rows, show_values
from .._utils._typing import Array, Column
from ._columns import (
    as_series,
    check_aligned,
    holds_durations,
    read_flags,
    read_labels,
    read_numbers,
)

_FIELDS = ("treated", "time", "outcome", "horizon", "cluster")


def make_target(
    treatment_time: Column,
    outcome: Column,
    *,
    treated: Column | None = None,
    horizon: Any = None,
    clusters: Column | None = None,
) -> Array:
    """Combine treatment times and outcomes into the ``y`` that estimators take.

    If your time column is a follow-up time, which also ends at dropout, you must
    pass `treated` with it. Otherwise every dropout is read as a treatment.

    Parameters
    ----------
    treatment_time : array-like of shape (n_samples,)
        Time from baseline to the start of treatment, in any unit. Durations are
        read as days.
    outcome : array-like of shape (n_samples,)
        The outcome at the horizon: numbers, booleans, or yes/no/true/false text.
    treated : array-like of shape (n_samples,), optional
        Whether treatment started at `treatment_time`: booleans, 0/1, or
        yes/no/true/false text. Without it, a time that is missing, infinite or at
        least `horizon` means untreated. With it, treatment at the horizon itself
        counts, and later treatment does not.
    horizon : float or duration, optional
        When the outcome is measured, in the unit of `treatment_time`. Without it,
        the horizon is the time that all untreated subjects share.
    clusters : array-like of shape (n_samples,), optional
        Labels of groups whose members are not independent, such as clinics. They
        travel in ``y`` so that searches and pipelines cannot lose them.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``treated``, ``time``, ``outcome``,
        ``horizon`` and, if `clusters` is given, ``cluster`` (integer codes). An
        untreated subject's time is the horizon.

    Examples
    --------
    >>> from skincr import make_target
    >>> y = make_target([30, None, 400], ["yes", "no", "no"], horizon=365)
    >>> y["treated"].tolist(), y["time"].tolist(), y["outcome"].tolist()
    ([True, False, False], [30.0, 365.0, 365.0], [1.0, 0.0, 0.0])
    """
    if treated is None and horizon is None:
        raise ValueError(
            "make_target needs horizon= (when the outcome is measured), treated= "
            "(who started treatment), or both."
        )
    optional = {"treated": treated, "clusters": clusters}
    columns = _read_columns(
        {"treatment_time": treatment_time, "outcome": outcome}
        | {name: column for name, column in optional.items() if column is not None}
    )
    time = _read_time(columns["treatment_time"])
    flags = None if treated is None else _read_treated(columns["treated"], time)
    if flags is not None and horizon is None:
        horizon = _shared_horizon(time, flags)
    else:
        horizon = _read_horizon(horizon, columns["treatment_time"])
    time[_is_at(time, horizon)] = horizon
    started = _started_by_horizon(time, flags, horizon)

    fields = {
        "treated": started,
        "time": np.where(started, time, horizon),
        "outcome": _read_outcome(columns["outcome"]),
        "horizon": np.full(len(time), horizon),
    }
    if clusters is not None:
        fields["cluster"] = _read_clusters(columns["clusters"])
    target = np.empty(len(time), [(name, f.dtype) for name, f in fields.items()])
    for name, field in fields.items():
        target[name] = field
    return target


def read_target(y: Any) -> Array:
    """Check any accepted `y` afresh: it may have been edited, sliced or hand-built."""
    if isinstance(y, np.ndarray):
        names = list(y.dtype.names or ())
    elif isinstance(y, pd.DataFrame):
        names = list(y.columns)
    else:
        frame = nw.from_native(y, eager_only=True, pass_through=True)
        names = frame.columns if isinstance(frame, nw.DataFrame) else []
    if not set(_FIELDS[:3]) <= set(names):
        found = f"the fields {names}" if names else type(y).__name__
        cause = f"needs treatment times and outcomes in y, and got {found}"
        if y is None:  # scikit-learn's wording
            cause = "requires y to be passed, but the target y is None"
        raise ValueError(
            f"The estimator {cause}. Use y = make_target(treatment_time, outcome, "
            "treated=..., horizon=...), or a frame with the columns treated, time and "
            "outcome."
        )
    if "clusters" in names and "cluster" not in names:
        raise ValueError("y has a column 'clusters'. Rename it to 'cluster'.")

    horizon = None
    if "horizon" in names and len(y):
        horizons = as_series(y["horizon"], "horizon").drop_duplicates()
        if len(horizons) > 1:
            raise ValueError(
                f"y has several horizons ({show_values(horizons)}). Measure every "
                "outcome at the same time after baseline."
            )
        horizon = horizons.iloc[0]
    return make_target(
        y["time"],
        y["outcome"],
        treated=y["treated"],
        horizon=horizon,
        clusters=y["cluster"] if "cluster" in names else None,
    )


def _read_columns(given: dict[str, Column]) -> dict[str, pd.Series]:
    columns = {name: as_series(column, name) for name, column in given.items()}
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns have different lengths: {lengths}. Each needs one value "
            "per subject."
        )
    if lengths["outcome"] == 0:
        raise ValueError("treatment_time and outcome have no rows.")
    check_aligned(given)
    return columns


def _read_time(column: pd.Series) -> Array:
    if pd.api.types.infer_dtype(column) == "boolean":
        raise TypeError(
            "treatment_time holds true/false values. Pass times here, and flags as "
            "treated=."
        )
    time = read_numbers(column, "treatment_time")
    if (negative := time < 0).any():
        raise ValueError(
            f"treatment_time is negative in {count_rows(negative)}. Leave out people "
            "treated before baseline; if a negative value means 'never', make it "
            "missing."
        )
    return time


def _read_treated(column: pd.Series, time: Array) -> Array:
    flags = read_flags(column, "treated")
    if (unknown := flags & ~np.isfinite(time)).any():
        raise ValueError(
            "treatment_time is missing or infinite for treated subjects in "
            f"{count_rows(unknown)}. Fill in the times, or correct treated."
        )
    return flags


def _read_horizon(horizon: Any, time: pd.Series) -> float:
    if np.ndim(horizon) != 0:
        raise ValueError("horizon must be one value, the same for every subject.")
    column = as_series([horizon], "horizon")
    try:
        value = float(read_numbers(column, "horizon")[0])
    except ValueError:
        raise ValueError(
            "horizon must be a time since baseline: a number, or a duration of fixed "
            f"length such as pd.Timedelta(days=365); got {horizon!r}."
        ) from None
    if isinstance(horizon, bool | np.bool_) or not 0 < value < np.inf:
        raise ValueError(f"horizon must be positive and finite, got {horizon!r}.")
    if holds_durations(column) != holds_durations(time) and time.notna().any():
        raise TypeError(
            "One of treatment_time and horizon is a duration and the other a bare "
            "number, whose unit is unknown. Give both as durations, as in "
            "horizon=pd.Timedelta(days=365), or both as numbers."
        )
    return value


def _shared_horizon(time: Array, treated: Array) -> float:
    ends = time[~treated]
    horizon = float(ends.max()) if len(ends) else np.nan
    if not (0 < horizon < np.inf and _is_at(ends, horizon).all()):
        found = f"have the times {show_values(ends)}" if len(ends) else "number 0"
        raise ValueError(
            "Pass horizon=: it cannot be inferred, because the untreated subjects "
            f"share no time (they {found})."
        )
    if (later := treated & (time > horizon) & ~_is_at(time, horizon)).any():
        raise ValueError(
            f"Pass horizon=: the untreated share the time {horizon:g}, but treatment "
            f"starts later than that in {count_rows(later)}."
        )
    return horizon


def _is_at(time: Array, horizon: float) -> Array:
    # Rounding, in arithmetic or float32 storage, must not turn the end of follow-up
    # into a treatment just before it.
    with np.errstate(over="ignore"):
        stored = float(np.float32(horizon))
    close = np.isclose(time, horizon, rtol=1e-12, atol=0)
    return close | (time == stored) & (0 < stored < np.inf)


def _started_by_horizon(time: Array, treated: Array | None, horizon: float) -> Array:
    if treated is None:
        missing, at_horizon = np.isnan(time), time == horizon
        if missing.any() and at_horizon.any():
            raise ValueError(
                f"treatment_time is missing in {count_rows(missing)} and equals the "
                f"horizon in {count_rows(at_horizon)}. The latter may or may not have "
                "been treated: pass treated= to say."
            )
        return time < horizon
    if (dropped_out := ~treated & (time < horizon)).any():
        raise ValueError(
            f"treatment_time is before the horizon ({horizon:g}) for untreated "
            f"subjects in {count_rows(dropped_out)}. That is dropout, which this "
            "estimator does not model. Choose a horizon that everyone reached; if "
            "these times only stand for 'never', make them missing."
        )
    return treated & (time <= horizon)


def _read_outcome(column: pd.Series) -> Array:
    outcome = read_numbers(column, "outcome", words=True)
    if (unknown := ~np.isfinite(outcome)).any():
        raise ValueError(
            f"outcome is missing or infinite in {count_rows(unknown)}. Dropping such "
            "rows can bias the result: recover or impute the outcomes, or drop them "
            "and weight the rest by the inverse chance of being observed."
        )
    return outcome


def _read_clusters(column: pd.Series) -> Array:
    codes, _ = read_labels(column, "clusters")
    if (missing := codes < 0).any():
        raise ValueError(
            f"clusters is missing in {count_rows(missing)}. Give every subject a "
            "label; one who belongs to no cluster can have a label of their own."
        )
    return codes.astype(np.int64)
