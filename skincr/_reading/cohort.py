"""Make a cohort of what `fit` is given, and refuse one that can give no answer."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from .._columns.clock import TIED, read_horizon, read_times
from .._columns.covariates import (
    check_not_numbers,
    describe_infinite,
    numbers_if_any,
    read_covariate,
)
from .._columns.series import (
    as_series,
    check_aligned,
    read_columns,
    read_flags,
    read_ids,
    read_labels,
    read_weights,
)
from .._columns.tables import column_names, iter_columns, read_table
from .._findings import Finding, Found, check
from .._model.choices import NO_LABEL
from .._model.cohort import COLUMNS_OF, Cohort, with_unmeasured
from .._model.past import choose_past
from .._model.summaries import OF_ANY_COLUMN, OF_QUANTITIES
from .._pickles import unpack
from .._utils.messages import count_rows, show_values
from .._utils.settings import MAX_COLUMNS, is_number
from .._utils.typing import Array, Column, Table
from .choices import with_choices
from .follow_up import TIES, FollowUp, Target, follow_to_end, read_outcome
from .history import History
from .measurements import check_paired, read_history, unmeasured_columns
from .stops import read_later_times, with_later_times
from .target import make_target, notes_of, read_clusters


def read_target(y: Any) -> Target:
    """Read a structured array, or a frame with the same columns."""
    names = _field_names(y)
    notes = notes_of(y)
    horizon = _only_value(y, "horizon") if "horizon" in names and len(y) else None
    clusters = y["cluster"] if "cluster" in names else None
    findings = unpack(notes.pop("findings", [])) + _earlier_release(notes)
    if isinstance(clusters, np.ndarray) and "coded_at_once" not in notes:
        findings += _joined_clusters(clusters)
    # A user's own frame may well have a column called end_time or id, but not these.
    if {"end_time", "ties", "in_days"} <= set(names):
        target = _read_follow_up(y, names, horizon, clusters)
        return replace(target, notes=notes, findings=findings)
    y = make_target(
        y["time"],
        y["outcome"],
        treated=y["treated"],
        horizon=horizon,
        clusters=clusters,
    )
    end = y["horizon"]
    follow_up = FollowUp(y["treated"], y["time"], end, y["outcome"], float(end[0]))
    codes = None if clusters is None else y["cluster"]
    return Target(follow_up, codes, notes=notes_of(y) | notes, findings=findings)


@check("data")
def _earlier_release(notes: dict[str, Any]) -> Found:
    """A release before 0.4, whose warnings had no codes, warned of a target or a fit
    that you stored.
    """
    for doubt in notes.get("doubts", ()):
        yield Finding(f"{doubt} from_intervals said more when it read the table.", True)


def _read_follow_up(y: Any, names: list[str], horizon: Any, clusters: Any) -> Target:
    fields = ["time", "end_time", "treated", "outcome", "competing"]
    fields += ["stop_time", "restart_time"] if "has_stops" in names else []
    fields += ["choice"] if "has_choice" in names else []
    columns = read_columns({name: y[name] for name in fields if name in names})
    start = read_times(columns["time"], "time")
    end = read_times(columns["end_time"], "end_time")
    horizon = read_horizon(horizon, start, end)[0]
    treated = read_flags(columns["treated"], "treated")
    outcome = read_outcome(columns["outcome"], may_be_missing=True)
    competing = None
    if "competing" in names:
        if (other := ~(np.isin(outcome, (0, 1)) | np.isnan(outcome))).any():
            raise ValueError(
                "The outcome of an event target must be 0, 1 or missing, and is not in "
                f"{count_rows(other)}. Build y again with make_event_target."
            )
        competing = read_flags(columns["competing"], "competing")
    follow_up = follow_to_end(start, treated, end, outcome, horizon, competing)
    follow_up = with_later_times(follow_up, read_later_times(columns))
    if "choice" in columns:
        follow_up = with_choices(follow_up, columns["choice"], treated)
    return Target(
        follow_up,
        None if clusters is None else read_clusters(as_series(clusters, "clusters")),
        ties=TIES[int(_only_value(y, "ties"))],
        in_days=bool(_only_value(y, "in_days")),
        period=_read_period(y, follow_up) if "period" in names else None,
        ids=read_ids(as_series(y["id"], "id"), "id") if "id" in names else None,
    )


def _read_period(y: Any, follow_up: FollowUp) -> float | None:
    """Give the length of a panel's periods, unless the column is the user's own."""
    values = as_series(y["period"], "period").drop_duplicates().tolist()
    if len(values) > 1 or not (is_number(period := values[0]) and period > 0):
        return None
    starts = follow_up.time[follow_up.treated]
    off = np.abs(starts - period * np.round(starts / period))
    return float(period) if (off <= TIED * follow_up.horizon).all() else None


@check("data")
def _joined_clusters(codes: Array) -> Found:
    """The cluster codes of `y` start again from 0, as when targets are joined."""
    # np.concatenate drops the notes. Few codes, or a cycle, may restart by chance.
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


def read_cohort(
    X: Any,
    y: Any,
    sample_weight: Column | None,
    history: History | None = None,
    like: Cohort | None = None,
) -> tuple[Cohort, list[Finding]]:
    """Check the arguments of `fit` or `score`, and copy them.

    The result has the columns of `like`, the cohort that the learners were fitted to.
    """
    target = read_target(y)
    follow_up = target.follow_up
    n = len(follow_up.time)
    table = read_table(X, n)
    if table.shape[0] != n:
        raise ValueError(
            f"X has {table.shape[0]:,} rows and y has {n:,}: inconsistent "
            "numbers of samples. Build both from the same rows."
        )
    weights = read_weights(sample_weight, n)
    check_aligned({"X": X, "y": y, "sample_weight": sample_weight})
    check_paired(history, target)
    findings = target.findings
    of_history: dict[str, Any] = {"later_visits": None, "row_counts": None}
    n_own = table.shape[1]
    added = {}
    if like is not None:
        table, added = like.complete(table), like.added
    elif history is not None:
        added = unmeasured_columns(history, table)
        table = with_unmeasured(table, added)
    if history is not None:
        table, of_history, found = read_history(history, table, target, n_own)
        findings = findings + found
    labels, label_name = _labels(target, X, y)
    cohort = Cohort(
        X=table,
        transitions=follow_up.transitions(),
        outcome=follow_up.outcome,
        horizon=follow_up.horizon,
        weights=weights,
        clusters=target.clusters,
        exited=follow_up.exited,
        has_events=follow_up.competing is not None,
        ties=target.ties,
        period=target.period,
        ordinal=None,
        notes=target.notes | ({"in_days": True} if target.in_days else {}),
        added=added,
        labels=labels,
        label_name=label_name,
        choices=follow_up.choices,
        **of_history,
    )
    at_once = (cohort.treated & (cohort.time == 0))[cohort.weights_or_ones > 0].all()
    has_more = cohort.has_stops or cohort.choices is not None
    cohort = replace(cohort, starts_at_baseline=bool(at_once) and has_more)
    if like is not None:
        settled = "past", "past_columns", "starts_at_baseline"
        cohort = replace(cohort, **{name: getattr(like, name) for name in settled})
        if cohort.choices and like.choices:
            cohort = replace(cohort, choices=cohort.choices.recoded(like.choices))
    elif history is not None:
        kinds = (*OF_QUANTITIES, *OF_ANY_COLUMN) if cohort.past == "all" else ()
        past = choose_past(table, cohort.later_visits, cohort.list_summaries(kinds))
        cohort = replace(cohort, past_columns=past)
    return cohort.take(np.arange(n)), findings


def _labels(target: Target, *tables: Any) -> tuple[Array, str]:
    if target.ids is not None:
        return target.ids, "id"
    positions = pd.RangeIndex(len(target.follow_up.time))
    for table in tables:
        if isinstance(table, pd.DataFrame) and (
            table.index.name is not None or not table.index.equals(positions)
        ):
            return table.index.to_numpy(), str(table.index.name or "row")
    return positions.to_numpy(), "position"


def check_width(X: Table) -> None:
    """Refuse more columns than skincr's own learners take."""
    if X.shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"X has {X.shape[1]:,} columns, above the limit of {MAX_COLUMNS:,} for "
            "skincr's own learners. Select some, or bring learners that are made for "
            "so many."
        )


def check_estimable(cohort: Cohort, added: Iterable[str]) -> None:
    """Reject a cohort that can give no estimate; X gets `added` columns."""
    counted = cohort.weights_or_ones > 0
    if counted.sum() < 2:
        raise ValueError("A standard error needs two subjects or more; got 1 sample.")
    if not cohort.treated[counted].any():
        raise ValueError(
            f"Nobody is treated by the horizon ({cohort.show(cohort.horizon)}) among "
            f"the {counted.sum():,} subjects who count, so there is no hazard to "
            "scale. Check treated, and that the times and the horizon share a unit."
        )
    if cohort.starts_at_baseline:
        _check_something_varies(cohort.counted())
    if cohort.clusters is not None and len(np.unique(cohort.clusters[counted])) < 2:
        raise ValueError(
            "All subjects are in one cluster, and a standard error needs at least "
            "two. Use finer clusters, or none."
        )
    if (longest := cohort.end[counted].max()) < cohort.horizon:
        raise ValueError(
            f"Nobody is followed to the horizon ({cohort.show(cohort.horizon)}): the "
            f"longest follow-up is {cohort.show(longest)}. Choose an earlier horizon, "
            "and check that it has the unit of the times."
        )
    if cohort.dropped[counted].all():
        raise ValueError("The outcome is missing for every subject.")
    for name in added:
        if name in (column_names(cohort.X) or ()):
            raise ValueError(
                f"X has a column named {name!r}, which the estimator adds itself for "
                "the outcome model. Drop it, or rename it if it is known at baseline."
            )
    for label, column in iter_columns(cohort.X):
        if _is_the_choice(column, cohort):
            raise ValueError(
                f"The {label} equals the choice of treatment, which y has. X may hold "
                "only what is known before it is made: drop that column."
            )
        if (leaked := _leaked_field(column, cohort)) is not None:
            raise ValueError(
                f"The {label} equals the {leaked}. X may hold only what is known at "
                "baseline: drop that column."
            )


def _check_something_varies(cohort: Cohort) -> None:
    """Reject a cohort that starts at baseline, and then all does the same."""
    alike, advice = [], []
    if (choices := cohort.choices) is not None:
        if np.count_nonzero(choices.counts()) > 1:
            return
        alike.append(f"all get {show_values([choices.labels[choices.codes[0]]])}")
        advice.append("choice, which needs at least two labels")
    if cohort.has_stops:
        if cohort.course[1].happened.any():
            return
        alike.append(f"nobody stops by the horizon ({cohort.show(cohort.horizon)})")
        advice.append("stop_time, and that the times and the horizon share a unit")
    raise ValueError(
        f"Everybody starts at time 0 and {' and '.join(alike)}, so there is nothing "
        f"to compare, and no hazard to scale. Check {'; and '.join(advice)}."
    )


def check_covariates(X: Table, rows: Array, history: History | None = None) -> int:
    """Raise what skincr's own learners would on these training rows, but at once.

    Returns how many features they make.
    """
    n_features = X.shape[1]
    names = column_names(X) or [""] * X.shape[1]
    updated = history._names if history else []
    for name, (label, column) in zip(names, iter_columns(X), strict=True):
        if isinstance(column, np.ndarray) and np.isinf(column).any():
            raise ValueError(describe_infinite(label, np.isinf(column), X))
        if isinstance(column, pd.Series):
            # In all rows, since a stray word may be anywhere.
            later = history._gather(name)[1] if history and name in updated else None
            if later is not None and pd.api.types.infer_dtype(column) == "string":
                check_not_numbers(f"history's column {name!r}", later)
            check_not_numbers(label, column)
            n_features += len(read_covariate(label, column.iloc[rows]).parts()) - 1
    return n_features


def _is_the_choice(values: Array | pd.Series, cohort: Cohort) -> bool:
    if (choices := cohort.choices) is None or len(choices.labels) < 2:
        return False
    try:
        codes, labels = read_labels(pd.Series(values)[cohort.treated], "X")
    except TypeError:  # lists and the like
        return False
    if len(labels) != len(choices.labels):
        return False
    as_chosen = np.append(choices.find(labels), NO_LABEL)[codes]
    return np.array_equal(as_chosen, choices.codes[cohort.treated])


def _leaked_field(values: Array | pd.Series, cohort: Cohort) -> str | None:
    column = numbers_if_any(values)
    if column is None or (column == column[0]).all():
        return None

    def equals(values: Array, field: Array) -> bool:
        # The tolerance covers float32; a wide spread keeps it from matching by luck.
        tolerance = min(1e-6 * np.abs(field).max(), 1e-4 * np.ptp(field))
        return bool((np.abs(values - field) <= tolerance).all())

    for transition in cohort.course:
        if equals(column, transition.happened.astype(float)):
            return f"{COLUMNS_OF[transition.name][1]} flag"
    known = ~cohort.dropped
    early = cohort.end < cohort.horizon
    if equals(column[known], cohort.outcome[known]) and np.ptp(column[known]) > 0:
        return "outcome"
    ends = cohort.end[early]
    if len(np.unique(ends)) > 2 and equals(column[early], ends):
        return "end of follow-up"
    # The raw time column is often blank, or past the horizon, for the untreated.
    for transition in filter(lambda own: own.happened.any(), cohort.course):
        times = transition.time[transition.happened]
        are_same = equals(column[transition.happened], times)
        blank_or_late = ~(column < cohort.end)[~transition.happened]
        if are_same and (blank_or_late.all() or len(np.unique(times)) > 2):
            return COLUMNS_OF[transition.name][0].replace("_", " ")
    return None


@check("data")
def infinite_covariate(X: Table) -> Found:
    """A column of `X` has infinite values. With skincr's own learners, that is an
    error.
    """
    for label, column in iter_columns(X):
        if isinstance(column, np.ndarray) and np.isinf(column).any():
            message = describe_infinite(label, np.isinf(column), X)
            yield Finding(message, f"The {label} has infinite values.")
