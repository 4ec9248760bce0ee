"""Read (start, stop] rows and panels into covariates, a target and a history."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._columns._clock import is_nearly_at, read_horizon, read_times, restore_ties
from .._columns._series import read_flags, read_ids, read_labels, read_numbers
from .._columns._tables import read_frame, select_columns, take_rows
from .._utils._messages import show_values
from .._utils._settings import MAX_HISTORY_ROWS
from .._utils._typing import Array, Table
from ._follow_up import FollowUp, read_outcome
from ._history import History
from ._notes import notes_on_names
from ._target import assemble, read_clusters


def from_intervals(
    frame: Any,
    *,
    id: str,
    start: str,
    stop: str | None = None,
    treated: str,
    covariates: list[str],
    horizon: Any,
    event: str | None = None,
    competing: str | None = None,
    outcome: str | None = None,
    clusters: str | None = None,
    past: bool | None = None,
) -> tuple[Table, Array, History | None]:
    """Turn a table with several rows per subject into ``X``, ``y`` and a history.

    It reads (start, stop] rows, as from R's ``tmerge`` or lifelines, and panels with a
    row per period. Time counts from each subject's first row. Rows may come in any
    order, but must leave no gaps and must not overlap. A subject whose rows end before
    the horizon has dropped out, unless an event ends them.

    Parameters
    ----------
    frame : data frame
        A pandas, polars or Arrow table. The other parameters name its columns.
    id : str
        The subject.
    start, stop : str
        When the row begins and ends: numbers, durations or dates. Without `stop`, a
        row lasts one period, which is the step between a subject's rows.
    treated : str
        Whether the subject is on treatment from the row's start. Only the first start
        counts.
    covariates : list of str
        Values that hold from the row's start. A blank keeps the value before it.
    horizon : float or duration
        The length of follow-up to analyse. Later rows play no part.
    event : str, optional
        Whether the event happens at the row's stop. A blank means dropout halfway
        through the row's part before the horizon.
    competing : str, optional
        Whether a competing event happens at the row's stop. With `outcome`, it marks
        an exit, whose outcome is on that row.
    outcome : str, optional
        Instead of `event`: the outcome at the horizon, read from the row that reaches
        it. A blank means dropout.
    clusters : str, optional
        Labels of groups of subjects who are not independent.
    past : bool, optional
        Who sees the past, as in :class:`History`.

    Returns
    -------
    X : data frame
        Baseline covariates, in order of first appearance, and indexed by id in pandas.
    y : ndarray
        The target. Exits at a time come before the starts at that time.
    history : History or None
        For ``fit(X, y, history=history)``; None if no covariate changes.

    Examples
    --------
    >>> import pandas as pd
    >>> from skincr import from_intervals
    >>> long = pd.DataFrame(
    ...     [[7, 0, 500, 0, 0], [7, 1, 320, 1, 1],
    ...      [8, 0, 610, 0, 0], [8, 1, 610, 0, 0]],
    ...     columns=["id", "month", "cd4", "on_drug", "died"],
    ... )
    >>> X, y, history = from_intervals(
    ...     long, id="id", start="month", treated="on_drug", covariates=["cd4"],
    ...     event="died", horizon=2,
    ... )
    >>> X["cd4"].tolist(), y["time"].tolist(), y["outcome"].tolist()
    ([500, 610], [1.0, 2.0], [1.0, 0.0])
    """
    if (event is None) == (outcome is None):
        raise ValueError("from_intervals needs exactly one of event= and outcome=.")
    covariates = [covariates] if isinstance(covariates, str) else list(covariates)
    roles = [id, start, stop, treated, event, competing, outcome]
    if leaked := [name for name in covariates if name in roles]:
        raise ValueError(
            f"covariates includes {show_values(leaked)}, which has another role. Drop "
            "it, or make a copy under another name if it is known at the row's start."
        )
    names = [name for name in [*roles, clusters, *covariates] if name is not None]
    columns = read_frame(frame, names, "from_intervals", MAX_HISTORY_ROWS)
    rows, in_days = _read_rows(columns[id], columns[start], columns.get(stop), horizon)

    def column(name: str | None) -> pd.Series | None:
        return None if name is None else columns[name].iloc[rows.position]

    rows, end, result, exits = _read_ends(
        rows, *map(column, (event, competing, outcome))
    )
    time = np.minimum(_first_starts(rows, column(treated)), end)
    follow_up = FollowUp(time < end, time, end, result, rows.horizon, exits)

    first = rows.position[rows.is_first]
    is_new = {name: _changes(rows, column(name), name) for name in covariates}
    changing = [name for name in covariates if is_new[name].any()]
    ids = columns[id].iloc[first]
    groups = None if clusters is None else _one_each(rows, column(clusters))
    y = assemble(
        follow_up.fields("exit_first", in_days),
        groups,
        ids if changing else None,
        notes_on_names(event or outcome, in_days),
    )
    X = take_rows(select_columns(frame, covariates, len(columns[id])), first)
    if isinstance(X, pd.DataFrame):
        X.index = pd.Index(ids, name=id)
    if not changing:
        return X, y, None
    since = pd.to_timedelta(rows.start, unit="D") if in_days else rows.start
    measured = {
        name: columns[name]
        .iloc[rows.position]
        .where(rows.is_first | is_new[name])
        .array
        for name in changing
    }
    table = pd.DataFrame({id: rows.ids, start: since} | measured)
    table = table[np.any([rows.is_first, *is_new.values()], axis=0)]
    return X, y, History(table, id=id, time=start, past=past)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Rows by subject and then by time, with their `position` in the user's table."""

    position: Array
    ids: Array
    is_first: Array
    start: Array
    stop: Array
    horizon: float

    @property
    def subject(self) -> Array:
        return np.cumsum(self.is_first) - 1

    @property
    def is_last(self) -> Array:
        return np.append(self.is_first[1:], True)

    def select(self, kept: Array) -> "_Rows":
        arrays = {k: v[kept] for k, v in vars(self).items() if k != "horizon"}
        return replace(self, **arrays)

    def follows(self, marked: Array) -> Array:
        """Mark the rows that come after a marked row of the same subject."""
        before = np.cumsum(marked) - marked
        return before > before[self.is_first][self.subject]

    def refuse(self, affected: Array, fault: str, advice: str) -> None:
        if affected.any():
            raise ValueError(
                f"{fault} for the id {show_values(self.ids[affected], 3)}, first at "
                f"{self.start[affected][0]:g} after the subject's first row. {advice}"
            )


def _read_rows(
    id_: pd.Series, start: pd.Series, stop: pd.Series | None, horizon: Any
) -> tuple[_Rows, bool]:
    """Sort the rows, check that they join up, and keep those before the horizon."""
    ids = read_ids(id_, "id")
    if start.isna().any() or (stop is not None and stop.isna().any()):
        blank = start.isna() | (stop is not None and stop.isna())
        raise ValueError(
            f"start or stop is missing for the id {show_values(ids[blank], 3)}."
        )
    subject = pd.factorize(ids)[0]
    clock = read_times(start, "start", start, origin=0).values
    order = np.lexsort((clock, subject))
    is_first = np.diff(subject[order], prepend=-1) > 0
    origin = order[is_first][subject]
    begins = read_times(start, "start", start, origin=origin)
    if stop is None:
        period = _period(begins.values[order], is_first, begins.in_days)
        ends = replace(begins, values=begins.values + period)
    else:
        ends = read_times(stop, "stop", start, origin=origin)
    horizon, in_days = read_horizon(horizon, begins, ends)
    times = (
        np.where(is_nearly_at(t, horizon), horizon, t.values) for t in (begins, ends)
    )
    begin, end = restore_ties(horizon, *(t[order] for t in times))
    rows = _Rows(order, ids[order], is_first, begin, end, horizon)
    rows.refuse(
        ~(end > begin) & (begin < horizon),
        "A row does not stop after its start",
        "Give every row a positive length.",
    )
    step = np.where(is_first, 0, begin - np.roll(end, 1))
    counts = np.minimum(begin, np.roll(end, 1)) < horizon
    rows.refuse(
        counts & (step < 0), "Rows overlap", "Keep one row for each stretch of time."
    )
    rows.refuse(
        counts & (step > 0),
        "There is a gap between rows",
        "Add a row for it, with blanks for what was not measured.",
    )
    return rows.select(begin < horizon), in_days


def _period(start: Array, is_first: Array, in_days: bool | None) -> float:
    steps = np.diff(start)[~is_first[1:]]
    distinct, counts = np.unique(steps[steps > 0], return_counts=True)
    if len(distinct) == 0:
        return 1.0
    period = distinct[np.argmax(counts)]
    multiples = distinct / period
    if np.abs(multiples - multiples.round()).max() > 1e-10 * multiples.max():
        unit = " days" * bool(in_days)
        raise ValueError(
            f"Without stop=, rows must be one period apart, but the steps are "
            f"{show_values(distinct)}{unit}. Pass stop=, or number the periods."
        )
    return float(period)


def _read_ends(
    rows: _Rows,
    event: pd.Series | None,
    competing: pd.Series | None,
    outcome: pd.Series | None,
) -> tuple[_Rows, Array, Array, Array | None]:
    """Cut rows at each subject's end; give it, the outcome and competing events."""
    (happens, unseen), (competes, unsure) = (
        _flags_or_blanks(column, name, len(rows.start))
        for column, name in ((event, "event"), (competing, "competing"))
    )
    counted = ~rows.follows(happens | competes | (unseen & ~competes))
    rows.refuse(
        counted & happens & competes,
        "event and competing are both true",
        "Keep the one that came first.",
    )
    rows.refuse(
        counted & unsure & ~unseen & ~happens,
        "competing is missing",
        "Fill in true or false.",
    )
    rows = rows.select(counted)
    last = np.flatnonzero(counted)[rows.is_last]
    begin, stop = rows.start[rows.is_last], rows.stop[rows.is_last]
    end, within = np.minimum(stop, rows.horizon), stop <= rows.horizon
    happens, unseen, competes = happens[last], unseen[last], competes[last]
    if outcome is None:
        unseen &= ~competes
        known = ~unseen & (happens | competes | (end == rows.horizon))
        result = np.where(known, happens & within, np.nan)
        return rows, np.where(unseen, (begin + end) / 2, end), result, competes & within
    result = read_outcome(outcome.iloc[last], may_be_missing=True)
    rows.select(rows.is_last).refuse(
        competes & within & np.isnan(result),
        "The outcome is missing at an exit",
        "Put the value that you assign to an exit on its row.",
    )
    return rows, end, np.where(competes | (end == rows.horizon), result, np.nan), None


def _flags_or_blanks(
    column: pd.Series | None, name: str, n_rows: int
) -> tuple[Array, Array]:
    flags = np.zeros(n_rows, dtype=bool)
    if column is None:
        return flags, flags.copy()
    blank = np.isnan(read_numbers(column, name, words=True))
    flags[~blank] = read_flags(column[~blank], name)
    return flags, blank


def _first_starts(rows: _Rows, treated: pd.Series | None) -> Array:
    flags, blank = _flags_or_blanks(treated, "treated", len(rows.start))
    rows.refuse(
        blank & ~rows.follows(flags), "treated is missing", "Fill in true or false."
    )
    starts = np.where(flags, rows.start, np.inf)
    return np.minimum.reduceat(starts, np.flatnonzero(rows.is_first))


def _changes(rows: _Rows, column: pd.Series, name: str) -> Array:
    """Mark the rows whose value differs from the subject's last one."""
    codes = read_labels(column, f"The covariate {name!r}")[0]
    held = np.maximum.accumulate(
        np.where((codes >= 0) | rows.is_first, np.arange(len(codes)), 0)
    )
    return ~rows.is_first & (codes[held] != np.roll(codes[held], 1))


def _one_each(rows: _Rows, clusters: pd.Series) -> pd.Series:
    codes = read_clusters(clusters)
    moved = codes != codes[rows.is_first][rows.subject]
    rows.refuse(moved, "clusters changes", "Use each subject's first label throughout.")
    return clusters[rows.is_first]
