"""Check any accepted `y` afresh: it may have been edited, sliced or hand-built."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from .._columns.clock import read_horizon, read_times
from .._columns.series import as_series, read_columns, read_flags, read_ids
from .._findings import Finding, check
from .._pickles import unpack
from .._utils.messages import count_rows, show_values
from .._utils.typing import Array
from .follow_up import TIES, FollowUp, follow_to_event, follow_to_horizon, read_outcome
from .target import make_target, notes_of, read_clusters


@dataclass(frozen=True, eq=False)
class Target:
    """What a `y` holds. `in_days` is None where it does not say."""

    follow_up: FollowUp
    clusters: Array | None
    notes: dict[str, Any]
    ties: str = "rounded"
    in_days: bool | None = None
    ids: Array | None = None
    findings: list[Finding] = field(default_factory=list)


def read_target(y: Any) -> Target:
    """Read a structured array, or a frame with the same columns."""
    names, notes = _field_names(y), notes_of(y)
    horizon = _only_value(y, "horizon") if "horizon" in names and len(y) else None
    clusters = y["cluster"] if "cluster" in names else None
    findings = unpack(notes.pop("findings", [])) + _earlier_release(notes)
    if isinstance(clusters, np.ndarray) and "coded_at_once" not in notes:
        findings += _joined_clusters(clusters)
    # A user's own frame may well have a column called end_time or id, but not these.
    has_follow_up = {"end_time", "ties", "in_days"} <= set(names)
    if has_follow_up:
        target = _read_follow_up(y, names, horizon, clusters)
    else:
        target = _read_one_horizon(y, horizon, clusters)
    return replace(target, notes=target.notes | notes, findings=findings)


def _read_one_horizon(y: Any, horizon: Any, clusters: Any) -> Target:
    y = make_target(
        y["time"],
        y["outcome"],
        treated=y["treated"],
        horizon=horizon,
        clusters=clusters,
    )
    columns = y["treated"], y["time"], y["horizon"], y["outcome"]
    follow_up = FollowUp(*columns, float(y["horizon"][0]), None)
    return Target(follow_up, None if clusters is None else y["cluster"], notes_of(y))


@check(
    "data",
    "A release before 0.4, whose warnings had no codes, warned of a target or a fit "
    "that you stored.",
    "Reading the data and fitting again",
)
def _earlier_release(notes: dict[str, Any]) -> Iterator[Finding]:
    for doubt in notes.get("doubts", ()):
        yield Finding(f"{doubt} from_intervals said more when it read the table.", True)


def _read_follow_up(y: Any, names: list[str], horizon: Any, clusters: Any) -> Target:
    fields = ["time", "end_time", "treated", "outcome", "competing"]
    columns = read_columns({name: y[name] for name in fields if name in names})
    start = read_times(columns["time"], "time")
    end = read_times(columns["end_time"], "end_time")
    horizon = read_horizon(horizon, start, end)[0]
    treated = read_flags(columns["treated"], "treated")
    outcome = read_outcome(columns["outcome"], may_be_missing=True)
    if "competing" in names:
        if (other := ~(np.isin(outcome, (0, 1)) | np.isnan(outcome))).any():
            raise ValueError(
                "The outcome of an event target must be 0, 1 or missing, and is not in "
                f"{count_rows(other)}. Build y again with make_event_target."
            )
        competing = read_flags(columns["competing"], "competing")
        follow_up = follow_to_event(
            start, treated, end, outcome == 1, competing, horizon
        )
    else:
        follow_up = follow_to_horizon(start, treated, end, outcome, horizon)
    return Target(
        follow_up,
        None if clusters is None else read_clusters(as_series(clusters, "clusters")),
        {},
        TIES[int(_only_value(y, "ties"))],
        bool(_only_value(y, "in_days")),
        read_ids(as_series(y["id"], "id"), "id") if "id" in names else None,
    )


@check(
    "data",
    "The cluster codes of `y` start again from 0, as when targets are joined.",
    "Building `y` in one call",
)
def _joined_clusters(codes: Array) -> Iterator[Finding]:
    """Find codes that count up from 0 a second time, in a target without its notes.

    np.concatenate drops the notes. Few codes, or a cycle, may restart by chance.
    """
    if codes.dtype.kind != "i" or len(codes) == 0:
        return
    restart, needed = 0, -1  # the highest code that must have come before
    for position, code in reversed(list(enumerate(codes.tolist()))):
        needed = max(code - 1, needed if needed > code else -1)
        if needed < 0 < position and codes[position - 1] != 0:
            restart = position
    n_shared = min(codes[:restart].max(initial=-1), codes[restart:].max()) + 1
    if n_shared < 2:
        return
    message = (
        f"The cluster codes of y start again from 0 at position {restart}, as when "
        "targets from separate calls are joined, which mixes their clusters. Join the "
        "tables instead, and build y in one call. If the codes are right, pass "
        "pd.DataFrame(y)."
    )
    if n_shared >= 10 and (codes != np.arange(len(codes)) % (codes.max() + 1)).any():
        raise ValueError(message)
    yield Finding(message, shareable="Clusters of separate tables may have been mixed.")


def _field_names(y: Any) -> list[str]:
    if isinstance(y, np.ndarray):
        names = list(y.dtype.names or ())
    elif isinstance(y, pd.DataFrame):
        names = list(y.columns)
    else:
        frame = nw.from_native(y, eager_only=True, pass_through=True)
        names = frame.columns if isinstance(frame, nw.DataFrame) else []
    if not {"treated", "time", "outcome"} <= set(names):
        found = f"the fields {names}" if names else type(y).__name__
        cause = f"needs treatment times and outcomes in y, and got {found}"
        if y is None:  # scikit-learn's wording
            cause = "requires y to be passed, but the target y is None"
        raise ValueError(
            f"The estimator {cause}. Use y = make_target(treatment_time, outcome, "
            "treated=..., horizon=...), make_event_target, or a frame with the columns "
            "treated, time and outcome."
        )
    if "clusters" in names and "cluster" not in names:
        raise ValueError("y has a column 'clusters'. Rename it to 'cluster'.")
    return names


def _only_value(y: Any, name: str) -> Any:
    values = as_series(y[name], name).drop_duplicates()
    if len(values) > 1:
        kind = "horizons" if name == "horizon" else f"values of {name}"
        raise ValueError(
            f"y has several {kind} ({show_values(values)}). Build it in one call, with "
            "every outcome measured at the same time after baseline."
        )
    return values.iloc[0]
