"""From format 2 to format 3: cohorts and histories."""

from typing import Any

import numpy as np

from .._cohort._cohort import Cohort
from .._cohort._history import History
from .._cohort._measurements import Tally
from .._cohort._states import Measured, States
from .._columns._tables import column_at, column_labels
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


MIGRATIONS: Migrations = {
    Cohort: adding(past=False, past_columns=None, n_added=0),
    History: adding(_past=None),
    States: _states,
    Tally: adding(cuts=0, unmeasured=0),
}
