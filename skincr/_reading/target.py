"""The functions that make a target: who was treated, when, and with what outcome."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns.clock import Times, check_same_unit, read_horizon, read_times
from .._columns.series import (
    as_series,
    blaming_blank_rows,
    holds_durations,
    read_columns,
    read_flags,
    read_ids,
    read_labels,
)
from .._findings import Finding, warn_of
from .._pickles import pack
from .._utils.messages import count_rows, show_values
from .._utils.settings import check_choice, is_number
from .._utils.typing import Array, Column
from .choices import with_choices
from .far_values import check_baseline, check_late_times
from .follow_up import TIES, FollowUp, follow_everyone, follow_to_end, read_outcome
from .miscoded import censoring_as_event, outcome_cut_short
from .stops import GAP_NOTE, read_later_times, with_later_times

_KEY = "skincr"


def make_target(
    treatment_time: Column | int,
    outcome: Column,
    *,
    treated: Column | None = None,
    horizon: Any = None,
    clusters: Column | None = None,
    end_time: Any = None,
    baseline: Any = None,
    ties: str | None = None,
    ids: Column | None = None,
    stop_time: Column | None = None,
    restart_time: Column | None = None,
    choice: Column | None = None,
) -> Array:
    """Make the ``y`` for an outcome that is measured at a fixed time.

    For an event that can happen at any time, such as death or admission, use
    :func:`make_event_target`.

    If your time column is a follow-up time, which also ends at dropout, you must
    pass `treated` with it. Otherwise every dropout is read as a treatment.

    Parameters
    ----------
    treatment_time : array-like of shape (n_samples,), or 0
        Time from baseline to the start of treatment, in any unit. Durations are
        read as days. With `choice` or `stop_time`, 0 starts everybody at baseline.
    outcome : array-like of shape (n_samples,)
        The outcome at the horizon: numbers, booleans, or text such as yes/no,
        true/false or Y/N. With `end_time`, a missing outcome means dropout.
    treated : array-like of shape (n_samples,), optional
        Whether treatment started at `treatment_time`: booleans, 0/1, or
        text such as yes/no, true/false or Y/N. Without it, a time that is missing,
        infinite or at least `horizon` means untreated. With it, or with `end_time`,
        treatment at the horizon itself counts, and later treatment does not.
    horizon : float or duration, optional
        When the outcome is measured, as a length of time since baseline. Without it,
        the horizon is the time that all untreated subjects share.
    clusters : array-like of shape (n_samples,), optional
        Labels of groups whose members are not independent, such as clinics. They
        travel in ``y`` so that searches and pipelines cannot lose them.
    end_time : array-like of shape (n_samples,) or one value, optional
        When follow-up ended; blank or later means at the horizon. Someone who leaves
        earlier with an outcome is an *exit*, such as a death to which you assign a
        value. Someone without an outcome has dropped out.
    baseline : array-like of shape (n_samples,) or one value, optional
        Each subject's time zero. The other times are then on its clock: dates (also
        as text), calendar years or ages.
    ties : {"rounded", "treatment_first", "exit_first"}, optional
        As in :func:`make_event_target`.
    ids : array-like of shape (n_samples,), optional
        Labels that tie the rows to a :class:`History`.
    stop_time, restart_time, choice : array-like of shape (n_samples,), optional
        As in :func:`make_event_target`.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``treated``, ``time``, ``outcome``,
        ``horizon`` and, if `clusters` is given, ``cluster`` (integer codes). An
        untreated subject's time is the end of their follow-up. With `end_time`,
        `ids`, `stop_time` or `choice` it has further fields, which the estimators read.

    Examples
    --------
    >>> from skincr import make_target
    >>> y = make_target([30, None, 400], ["yes", "no", "no"], horizon=365)
    >>> y["treated"].tolist(), y["time"].tolist(), y["outcome"].tolist()
    ([True, False, False], [30.0, 365.0, 365.0], [1.0, 0.0, 0.0])
    """
    if horizon is None and (treated is None or end_time is not None):
        raise ValueError(
            "make_target needs horizon= (when the outcome is measured), treated= "
            "(who started treatment), or both. With end_time, it needs horizon=."
        )
    if ties is not None:
        check_choice(ties, "ties", TIES)
    columns = _gather(
        {"treatment_time": treatment_time, "outcome": outcome},
        {"treated": treated, "clusters": clusters, "ids": ids}
        | {"stop_time": stop_time, "restart_time": restart_time, "choice": choice},
        {"end_time": end_time, "baseline": baseline},
        horizon,
    )
    with blaming_blank_rows(columns):
        times, flags = _read_times(columns)
        if end_time is None:
            follow_up, in_days = follow_everyone(
                times[0], flags, columns["outcome"], horizon
            )
        else:
            horizon, in_days = read_horizon(horizon, *times)
            values = read_outcome(columns["outcome"], may_be_missing=True)
            follow_up = follow_to_end(times[0], flags, times[1], values, horizon)
            _check_not_censored(follow_up)
        follow_up = _with_course(follow_up, columns, in_days, times[0], flags)
        fields = follow_up.fields(ties, in_days)
        if end_time is None and ids is None and stop_time is None and choice is None:
            fields = dict(list(fields.items())[:4])
        notes = notes_on_names(columns["outcome"].name, in_days) | _gap_of(stop_time)
        notes |= _notes_beyond_horizon(times, follow_up, treated=flags)
        findings = _check_far_times(times, follow_up, flags)
        return assemble(fields, columns, notes, findings + outcome_cut_short(follow_up))


def make_event_target(
    treatment_time: Column | int,
    end_time: Any,
    event: Column,
    *,
    horizon: Any,
    competing: Column | None = None,
    treated: Column | None = None,
    baseline: Any = None,
    ties: str | None = None,
    clusters: Column | None = None,
    ids: Column | None = None,
    stop_time: Column | None = None,
    restart_time: Column | None = None,
    choice: Column | None = None,
) -> Array:
    """Make the ``y`` for the risk of an event, such as death, by the horizon.

    Parameters
    ----------
    treatment_time : array-like of shape (n_samples,), or 0
        When treatment started; blank or infinite if no start was seen. A start after
        the event or the horizon does not count. A start after dropout or a competing
        event is an error. With `choice` or `stop_time`, 0 starts everybody at baseline.
    end_time : array-like of shape (n_samples,)
        When follow-up ended, for any reason.
    event : array-like of shape (n_samples,)
        Whether the event ended it: booleans, 0/1, or text such as yes/no, true/false or
        Y/N. An event at the horizon counts. Leaving earlier with neither kind of event
        is dropout.
    horizon : float or duration
        The length of time over which the risk is taken. It must be a duration, such
        as ``pd.Timedelta(days=365)``, if the times are dates or durations.
    competing : array-like of shape (n_samples,), optional
        Whether follow-up was ended by something that rules the event out, such as
        death from another cause.
    treated : array-like of shape (n_samples,), optional
        Whether treatment started at `treatment_time`. You need it if the untreated
        have a time too.
    baseline : array-like of shape (n_samples,) or one value, optional
        Each subject's time zero. The other times are then on its clock: dates (also
        as text), calendar years or ages. Without it, they are times since baseline.
    ties : {"rounded", "treatment_first", "exit_first"}, optional
        Whether someone who leaves untreated at time t had the chance to start at t.
        With "treatment_first" they had, with "exit_first" they had not, and with
        "rounded", for exact times that were rounded, half of them had. It must be
        given if such ties occur and times come in steps of over 1/128 of the horizon.
    clusters : array-like of shape (n_samples,), optional
        Labels of groups whose members are not independent, such as clinics.
    ids : array-like of shape (n_samples,), optional
        Labels that tie the rows to a :class:`History`.
    stop_time : array-like of shape (n_samples,), optional
        When the first course ended, on the clock of `treatment_time`; blank for never.
        One after the end of follow-up is ignored. It lets a :class:`Strategy` change
        stopping. `ties` places a stop against an exit as it does a start.
    restart_time : array-like of shape (n_samples,), optional
        When treatment was first taken up again, in the same way. Without it, what
        follows a stop is left as it was.
    choice : array-like of shape (n_samples,), optional
        Which treatment was started: up to 20 labels, as text or numbers, and blank for
        the untreated. It lets a :class:`Strategy` choose among them. The label of a
        start that does not count is ignored.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array, which can be sliced by rows. Its ``outcome`` is 1 for an
        event by the horizon, NaN for dropout, and otherwise 0. ``time`` and
        ``end_time`` count from baseline, and stop at the horizon. Any ``stop_time``
        and ``restart_time`` count from baseline too, are NaN for never, and come with
        the field ``has_stops``. Any ``choice`` comes with ``has_choice``.

    Examples
    --------
    >>> from skincr import make_event_target
    >>> y = make_event_target([30, None, 10], [200, 90, 500], [1, 0, 1], horizon=365)
    >>> y["outcome"].tolist(), y["end_time"].tolist()
    ([1.0, nan, 0.0], [200.0, 90.0, 365.0])
    """
    if end_time is None:
        raise ValueError("make_event_target needs end_time: when follow-up ended.")
    columns = _gather(
        {"treatment_time": treatment_time, "event": event},
        {"competing": competing, "treated": treated, "clusters": clusters, "ids": ids}
        | {"stop_time": stop_time, "restart_time": restart_time, "choice": choice},
        {"end_time": end_time, "baseline": baseline},
        horizon,
    )
    with blaming_blank_rows(columns):
        times, flags = _read_times(columns)
        horizon, in_days = read_horizon(horizon, *times)
        events = read_flags(columns["event"], "event")
        others = np.zeros_like(events)
        if competing is not None:
            others = read_flags(columns["competing"], "competing")
        follow_up = follow_to_end(times[0], flags, times[1], events, horizon, others)
        follow_up = _with_course(follow_up, columns, in_days, times[0], flags)
        notes = notes_on_names(columns["event"].name, in_days) | _gap_of(stop_time)
        notes |= _notes_beyond_horizon(times, follow_up, treated=flags, event=events)
        fields = follow_up.fields(ties, in_days)
        findings = _check_far_times(times, follow_up, flags, events | others)
        findings += censoring_as_event(
            columns["event"], events, times[1].values, horizon
        )
        return assemble(fields, columns, notes, findings)


def assemble(
    fields: dict[str, Array],
    columns: dict[str, pd.Series],
    notes: dict[str, Any],
    findings: list[Finding],
) -> Array:
    """Make a structured array of the fields, and any "clusters" and "ids" columns."""
    warn_of(findings)
    if findings:
        notes = notes | {"findings": pack(findings)}
    if "clusters" in columns:
        fields = fields | {"cluster": read_clusters(columns["clusters"])}
        notes = notes | {"coded_at_once": True}
    if "ids" in columns:
        fields = fields | {"id": _read_distinct_ids(columns["ids"])}
    pairs = [(name, values.dtype) for name, values in fields.items()]
    dtype = np.dtype(pairs, metadata={_KEY: notes}) if notes else np.dtype(pairs)
    target = np.empty(len(fields["time"]), dtype)
    for name, field in fields.items():
        target[name] = field
    return target


def read_clusters(column: pd.Series) -> Array:
    """Give each subject's cluster as an integer code."""
    codes, _ = read_labels(column, "clusters")
    if (missing := codes < 0).any():
        raise ValueError(
            f"clusters is missing in {count_rows(missing, column)}. Give every subject "
            "a label; one who belongs to no cluster can have a label of their own."
        )
    return codes.astype(np.int64)


def _gather(
    required: dict[str, Column],
    optional: dict[str, Column],
    shared: dict[str, Any],
    horizon: Any,
) -> dict[str, pd.Series]:
    """Read all columns; `shared` ones may be one value, and the start may be 0."""
    for name, column in required.items():
        if column is None:
            raise ValueError(f"{name} must be one column, a value per row; got None.")
    passed = {name: value for name, value in shared.items() if value is not None}
    single = {name: v for name, v in passed.items() if pd.api.types.is_scalar(v)}
    start = required["treatment_time"]
    has_more = any(optional[name] is not None for name in ("stop_time", "choice"))
    if at_baseline := has_more and is_number(start) and start == 0:
        in_days = holds_durations(as_series([horizon], "horizon"))
        single["treatment_time"] = pd.Timedelta(0) if in_days else 0.0
        single |= {"treated": True} if optional["treated"] is None else {}
    columns = read_columns(required | optional | shared | dict.fromkeys(single))
    index = next(iter(columns.values())).index
    columns |= {name: pd.Series(value, index) for name, value in single.items()}
    if at_baseline and "baseline" in columns:
        columns["treatment_time"] = columns["baseline"]
    return columns


def _read_times(columns: dict[str, pd.Series]) -> tuple[list[Times], Array | None]:
    """Give the start and any end, and the treated flag if there is one."""
    names = [name for name in ("treatment_time", "end_time") if name in columns]
    times = [read_times(columns[name], name, columns.get("baseline")) for name in names]
    if "treated" not in columns:
        return times, None
    start = times[0]
    flags = read_flags(columns["treated"], "treated")
    if (unknown := flags & ~np.isfinite(start.values)).any():
        raise ValueError(
            "treatment_time is missing or infinite for treated subjects in "
            f"{start.rows(unknown)}. Fill in the times, or correct treated."
        )
    return times, flags


def _with_course(
    follow_up: FollowUp,
    columns: dict[str, pd.Series],
    in_days: bool,
    start: Times,
    flags: Array | None,
) -> FollowUp:
    later = read_later_times(columns)
    check_same_unit(in_days, *later.values())
    if "choice" in columns:
        has_start = np.isfinite(start.values)
        if flags is not None:  # which may be false for a start that came too late
            has_start &= flags | (start.values > follow_up.horizon)
        follow_up = with_choices(follow_up, columns["choice"], has_start)
    return with_later_times(follow_up, later)


def _gap_of(stop_time: Column | None) -> dict[str, Any]:
    """Note the gap that `from_dispensings` allowed, if its column still knows."""
    attrs = stop_time.attrs if isinstance(stop_time, pd.Series) else {}
    return {GAP_NOTE: attrs[GAP_NOTE]} if GAP_NOTE in attrs else {}


def _check_far_times(
    times: list[Times], follow_up: FollowUp, *happened: Array | None
) -> list[Finding]:
    """Add far times to what was found, where a flag says that something `happened`."""
    findings = follow_up.findings + check_baseline(times[0])
    for own, flags in zip(times, happened, strict=False):
        if flags is not None:
            findings += check_late_times(own, flags, follow_up.horizon)
    return findings


def _check_not_censored(follow_up: FollowUp) -> None:
    outcome = follow_up.outcome
    early = outcome[follow_up.end < follow_up.horizon]
    is_binary = np.isin(outcome[~np.isnan(outcome)], (0, 1)).all()
    if is_binary and not np.isnan(early).any() and len(np.unique(early)) == 2:
        raise ValueError(
            f"The outcome is 0/1, and {np.sum(early == 0):,} subjects leave before the "
            "horizon with a 0. Such zeros are usually censored, not known. Use "
            "make_event_target, with competing= for those who can no longer have the "
            "event."
        )


def _read_distinct_ids(column: pd.Series) -> Array:
    ids = read_ids(column, "ids")
    if (repeated := pd.Index(ids).duplicated()).any():
        raise ValueError(
            f"ids has repeats, such as {show_values(ids[repeated], 3)}. A target needs "
            "one row per subject: for several rows each, use from_intervals."
        )
    return ids


def _notes_beyond_horizon(
    times: list[Times], follow_up: FollowUp, **flags: Array | None
) -> dict[str, Any]:
    """Note what lay beyond the horizon.

    `shares` has the mean of each of the `flags` that differs from what was counted.
    """
    counted = {"treated": follow_up.treated, "event": follow_up.outcome == 1}
    start = times[0].values
    started = flags["treated"]
    if started is None:  # a last time that several share stands for "never"
        last = np.nanmax(start, initial=0)
        last_is_a_start = (start == last).sum() == 1 or np.isnan(start).any()
        started = np.isfinite(start) & ((start < last) | last_is_a_start)
    given = {name: values for name, values in flags.items() if values is not None}
    shares = {k: float(v.mean()) for k, v in given.items() if (v != counted[k]).any()}
    n_late = int((started & ~follow_up.treated).sum())
    if not (n_late or shares or len(times) > 1):
        return {}
    values = np.concatenate([time.values for time in times])
    return {
        "n_rows": len(start),
        "n_late": n_late,
        "longest": float(values[np.isfinite(values)].max(initial=0)),
        "shares": shares,
    }


def notes_on_names(outcome: Any, in_days: bool) -> dict[str, Any]:
    """Note the outcome's name and the unit, where they say anything."""
    has_name = isinstance(outcome, str) and outcome not in ("", "outcome", "event")
    notes = {"outcome": outcome} if has_name else {}
    return notes | ({"in_days": True} if in_days else {})


def notes_of(y: Any) -> dict[str, Any]:
    """Give what a target remembers of the user's columns, for labels and findings.

    The notes travel in the metadata of its dtype, which leaves the fields alone, and
    survives slicing and pickling but not a data frame. No estimate depends on them.
    """
    metadata = y.dtype.metadata if isinstance(y, np.ndarray) else None
    return dict((metadata or {}).get(_KEY, {}))
