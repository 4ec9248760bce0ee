"""Measurements after baseline, as the user recorded them."""

from typing import Any

import numpy as np

from .._columns._clock import read_times
from .._columns._series import read_ids
from .._columns._tables import read_frame
from .._utils._messages import show_values
from .._utils._settings import MAX_HISTORY_ROWS


class History:
    """Later measurements of covariates that change.

    Each column other than `id`, `time` and `baseline` updates the column of ``X``
    with the same name. A blank means "not measured", and values carry forward.
    Measurements outside a subject's follow-up play no part, and neither do subjects
    who are not in ``y``, so a search can pass the history whole.

    Parameters
    ----------
    frame : data frame
        A pandas, polars or Arrow table with a row per measurement, in any order.
    id : str
        The column of labels that match the ``ids`` of the target.
    time : str
        The column of times: since baseline, in the target's unit, or else on the
        clock of `baseline`. A value at time 0 fills a blank in ``X``, and must
        otherwise equal it.
    baseline : str, optional
        The column that holds the subject's time zero.
    past : bool, optional
        Who sees the past: ``time_since_visit``, and ``<column>_previous`` and
        ``<column>_baseline`` for what changes. By default skincr's spline learners
        do. With True, every learner does, and so do functions such as theta; with
        False, none. A column of yours with such a name wins.

    Examples
    --------
    >>> import pandas as pd
    >>> from skincr import History
    >>> visits = pd.DataFrame({"who": [1, 1, 2], "day": [30, 95, 41], "cd4": 350})
    >>> History(visits, id="who", time="day")
    History(3 rows for 2 subjects: 'cd4')
    """

    # No __len__, shape or __array__: scikit-learn would slice it by rows.

    def __init__(
        self,
        frame: Any,
        *,
        id: str,
        time: str,
        baseline: str | None = None,
        past: bool | None = None,
    ) -> None:
        self._past = read_past(past)
        keys = [id, time] if baseline is None else [id, time, baseline]
        clock = read_frame(frame, keys, "History", MAX_HISTORY_ROWS)
        self._values = {
            str(name): column.copy().reset_index(drop=True)
            for name, column in read_frame(frame, None, "History").items()
            if name not in keys
        }
        if not self._values:
            raise ValueError(
                "The history has no column of measurements. Include the covariates "
                "that change, under their names in X."
            )
        self._ids = read_ids(clock[id], "The history's id")
        times = read_times(clock[time], "The history's time", clock.get(baseline))
        measured = np.any([column.notna() for column in self._values.values()], axis=0)
        if (blank := measured & ~np.isfinite(times.values)).any():
            raise ValueError(
                f"The history's time is missing in {times.rows(blank)}, for the id "
                f"{show_values(self._ids[blank], 3)}. Fill it in, or drop those rows."
            )
        self._times, self._in_days = times.values, times.in_days
        self._rounding = times.rounding

    def __repr__(self) -> str:
        n_rows, n_subjects = len(self._ids), len(np.unique(self._ids))
        names = show_values(self._values, 8)
        return f"History({n_rows:,} rows for {n_subjects:,} subjects: {names})"


def read_past(past: Any) -> bool | None:
    """Check the setting of who sees the past."""
    if not isinstance(past, bool | np.bool_ | None):
        raise TypeError(f"past must be True, False or None; got {past!r}.")
    return None if past is None else bool(past)
