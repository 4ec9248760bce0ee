"""Measurements after baseline as the user recorded them, in any layout."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from .._findings import warn_of
from .._model.past import PastSetting
from .._pickles import Stored, recorded
from .._utils.messages import show_values
from .._utils.typing import Array
from .history_tables import (
    HistoryTable,
    check_names,
    has_only_blanks,
    read_events,
    read_long,
    read_wide,
)


@recorded("History")
class History(Stored):
    """Measurements of covariates that change.

    The table has a row per visit and a column per covariate, or with `name` a row per
    result. A covariate updates the column of ``X`` with the same name; if there is
    none, it is blank until measured. A blank means "not measured", and values carry
    forward. The last value at or before time 0 fills a blank in ``X``.

    Each time with a row is a visit. Rows after a subject's follow-up play no part, and
    neither do subjects who are not in ``y``, so a search can pass the history whole.

    Parameters
    ----------
    frame : data frame
        A pandas, polars or Arrow table, with its rows in any order.
    id : str
        The column of labels that match the ``ids`` of the target.
    time : str
        The column of times: since baseline, in the target's unit, or else on the
        clock of `baseline`. A value at time 0 must agree with any in ``X``.
    baseline : str, optional
        The column that holds the subject's time zero.
    name : str, optional
        The column that says what each row is of, with at most 1,000 different names.
        Columns without a role are then ignored. Without `value`, as in a table of
        diagnoses, each name is a flag that is 0 until its first row.
    value : str, optional
        With `name`, the column of results. A name that has none in any row, as a
        diagnosis among lab results, is a flag.
    past : bool or "all", optional
        Who sees the past: ``time_since_visit``, and ``<column>_previous`` and
        ``<column>_baseline`` for what changes. By default skincr's spline learners
        do, with any summaries that they find to matter. With True, every learner sees
        those three, and so do functions such as theta; with False, none sees any.
        With "all", they all also see the summaries of each column's records so far:
        ``<column>_count`` and ``_time_since``, and for numbers ``_change``, ``_mean``,
        ``_min`` and ``_max``. A column of yours with such a name wins.

    Examples
    --------
    >>> import pandas as pd
    >>> from skincr import History
    >>> visits = pd.DataFrame({"who": [1, 1, 2], "day": [30, 95, 41], "cd4": 350})
    >>> History(visits, id="who", time="day")
    History(3 rows for 2 subjects: 'cd4')
    >>> labs = pd.DataFrame({"who": 1, "day": 3, "test": ["hb", "cd4"], "is": [9, 350]})
    >>> History(labs, id="who", time="day", name="test", value="is")
    History(2 rows for 1 subject: 'cd4', 'hb')
    """

    # No __len__, shape or __array__: scikit-learn would slice it by rows.

    _tables: tuple[HistoryTable, ...]
    _past: PastSetting

    def __init__(
        self,
        frame: Any,
        *,
        id: str,
        time: str,
        baseline: str | None = None,
        name: str | None = None,
        value: str | None = None,
        past: PastSetting = None,
    ) -> None:
        self._past = read_past(past)
        if name is not None:
            self._tables = (read_long(frame, id, time, baseline, name, value),)
        elif value is None:
            self._tables = (read_wide(frame, id, time, baseline),)
        else:
            raise ValueError(
                "History needs name= with value=: the column that says which test each "
                "result is of. If all are of one test, leave both out, and give the "
                "column of results that test's name."
            )

    @classmethod
    def from_events(
        cls,
        frame: Any,
        *,
        id: str,
        columns: Iterable[str] | Mapping[str, str],
        baseline: str | None = None,
        past: PastSetting = None,
    ) -> Self:
        """Make flags that turn on when something happens, such as a relapse.

        Parameters
        ----------
        frame : data frame
            A pandas, polars or Arrow table, usually with a row per subject.
        id : str
            The column of labels that match the ``ids`` of the target.
        columns : list of str, or mapping
            Columns with the time at which something happened, and a blank if it never
            did. Each becomes a flag of that name. A mapping from new name to column
            renames them.
        baseline : str, optional
            The column that holds the subject's time zero, if times are not since then.
        past : bool or "all", optional
            Who sees the past, as in :class:`History`.

        Returns
        -------
        History

        Examples
        --------
        >>> import pandas as pd
        >>> from skincr import History
        >>> people = pd.DataFrame({"who": [1, 2, 3], "relapse_day": [200, None, 90]})
        >>> History.from_events(people, id="who", columns={"relapsed": "relapse_day"})
        History(2 rows for 2 subjects: 'relapsed')
        """
        if isinstance(columns, str):
            columns = [columns]
        if not isinstance(columns, Mapping):
            columns = {name: name for name in columns}
        if not columns:
            raise ValueError("History.from_events needs at least one of columns=.")
        tables = read_events(frame, id, dict(columns), baseline)
        warn_of(finding for table in tables for finding in table.findings)
        return cls._of(tables, read_past(past))

    @classmethod
    def combine(cls, *histories: "History") -> Self:
        """Make one history from several, such as those of labs and of diagnoses.

        Parameters
        ----------
        *histories : History
            They must agree on `past`. A name that several have is one covariate.

        Returns
        -------
        History

        Examples
        --------
        >>> import pandas as pd
        >>> from skincr import History
        >>> rows = pd.DataFrame({"who": [1, 2], "day": [30, 41], "cd4": [350, 500]})
        >>> relapses = History.from_events(rows, id="who", columns={"relapsed": "day"})
        >>> History.combine(History(rows, id="who", time="day"), relapses)
        History(4 rows for 2 subjects: 'cd4', 'relapsed')
        """
        if not histories or not all(isinstance(h, History) for h in histories):
            found = show_values(type(history).__name__ for history in histories)
            raise TypeError(
                f"History.combine takes histories, and got {found or 'none'}. Write "
                "History.combine(first, second), or History.combine(*several)."
            )
        pasts = [history._past for history in histories]
        if len(set(pasts)) > 1:
            found = show_values(pasts)
            raise ValueError(
                f"The histories differ in past ({found}). Give each the same past=."
            )
        tables = [table for history in histories for table in history._tables]
        kinds = {(k, v.values is None) for s in tables for k, v in s.columns.items()}
        if both := sorted(k for k, is_flag in kinds if is_flag and (k, False) in kinds):
            raise ValueError(
                f"{show_values(both)} is a flag in one history, and has values in "
                "another. Rename one of them."
            )
        check_names(len(kinds))
        return cls._of(tables, pasts[0])

    @classmethod
    def _of(cls, tables: Iterable[HistoryTable], past: PastSetting) -> Self:
        history = cls.__new__(cls)
        history._tables, history._past = tuple(tables), past
        return history

    @property
    def _names(self) -> list[str]:
        return sorted({name for table in self._tables for name in table.columns})

    def _gather(
        self, name: str, *, may_be_flag: bool = True
    ) -> tuple[Array, pd.Series | None]:
        """Give a covariate's rows among those of all tables, and its values.

        A flag has none, and nor has a name whose rows are all blank, if it may be one.
        """
        rows = []
        values = []
        offset = 0
        for table in self._tables:
            if (results := table.columns.get(name)) is not None:
                rows.append(results.rows + offset)
                values += [] if results.values is None else [results.values]
            offset += len(table.who)
        values = [part for part in values if len(part)] or values[:1]
        if not values or (may_be_flag and all(map(has_only_blanks, values))):
            return np.concatenate(rows), None
        return np.concatenate(rows), pd.concat(values) if values[1:] else values[0]

    def __repr__(self) -> str:
        n_rows = sum(len(table.who) for table in self._tables)
        seen = [table.ids[np.unique(table.who)].tolist() for table in self._tables]
        n = len(set().union(*seen))
        rows = "row" if n_rows == 1 else "rows"
        subjects = "subject" if n == 1 else "subjects"
        names = show_values(self._names, 8)
        return f"History({n_rows:,} {rows} for {n:,} {subjects}: {names})"


def read_past(past: Any) -> PastSetting:
    """Check the setting of who sees the past."""
    if isinstance(past, str) and past == "all":
        return "all"
    if not isinstance(past, bool | np.bool_ | None):
        raise TypeError(f"past must be True, False, 'all' or None; got {past!r}.")
    return None if past is None else bool(past)
