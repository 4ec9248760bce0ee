"""From format 2 to format 3: the built-in learners."""

from typing import Any

import numpy as np

from .._learners.base import StepHazardLearner
from ._steps import Migrations, State

MOVED: dict[str, str] = {}
RENAMED: dict[str, dict[str, Any]] = {}


def _step_hazard(state: State) -> State:
    if "_latest" in state:  # a fitted SplineHazard
        return {"_frailty": 0.0, "_most_waited": np.inf} | state
    if "classifier_" not in state:
        return state
    return {"_scales": np.ones(state["_baseline"].periods[-1] + 1)} | state


# A step on the subclass would bypass format 1's, which is hooked in later.
MIGRATIONS: Migrations = {StepHazardLearner: _step_hazard}
