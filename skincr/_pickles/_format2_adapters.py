"""The adapters, from format 2 to format 3."""

from typing import Any

from .._adapters import FittedOutcome
from .._learners import KnownOutcome, SplineOutcome
from .._utils.composites import final_estimators
from ._steps import Migrations, State


def _outcome(state: State) -> State:
    if "ends_with_treatment" in state:
        return state
    # Inside an ensemble, our learners were fitted on the columns in the other order.
    finals = final_estimators(state["model"])
    last = all(isinstance(final, SplineOutcome | KnownOutcome) for final in finals)
    return state | {"ends_with_treatment": last}


MOVED: dict[str, str] = {}
RENAMED: dict[str, dict[str, Any]] = {}
MIGRATIONS: Migrations = {FittedOutcome: _outcome}
