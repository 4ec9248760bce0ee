"""From format 2 to format 3: cohorts and histories."""

from typing import Any

import numpy as np
import pandas as pd

from .._columns.tables import column_at, column_labels
from .._model.cohort import Cohort, Tally
from .._model.visits import Measured, States
from .._reading.history import History
from .._reading.history_tables import Results, Sheet
from ._steps import Migrations, State, adding

MOVED: dict[str, str] = {}
RENAMED: dict[str, dict[str, Any]] = {}


def _states(state: State) -> State:
    if "values" not in state:
        return state
    values, every = state.pop("values"), np.arange(len(state["since"]))
    labels = [] if values is None else column_labels(values)
    columns = {k: Measured(every, column_at(values, i)) for i, k in enumerate(labels)}
    return state | {"repeats": np.zeros(len(every), bool), "columns": columns}


def _history(state: State) -> State:
    if "_sheets" in state:
        return state
    who, ids = pd.factorize(state["_ids"])
    columns = {}
    for name, column in state["_values"].items():
        rows = np.flatnonzero(column.notna())
        columns[name] = Results(rows, column.iloc[rows])
    clock = state["_times"], state["_in_days"], state["_rounding"]
    sheet = Sheet(ids.astype(state["_ids"].dtype), who, *clock, columns)
    return {"_sheets": (sheet,), "_past": None}


MIGRATIONS: Migrations = {
    Cohort: adding(
        past=False, past_columns=None, added={}, labels=None, label_name="position"
    ),
    History: _history,
    States: _states,
    Tally: adding(cuts=0, unmeasured=0),
}
