"""From format 2 to format 3: the built-in learners."""

from typing import Any

import numpy as np

from .._learners._base import StepHazardLearner
from ._steps import Migrations, State

MOVED: dict[str, str] = {}
RENAMED: dict[str, dict[str, Any]] = {}


def _classifier_hazard(state: State) -> State:
    if "classifier_" not in state:
        return state
    return {"_scales": np.ones(state["_baseline"].periods[-1] + 1)} | state


# A step on the subclass would bypass format 1's, which is hooked in later.
MIGRATIONS: Migrations = {StepHazardLearner: _classifier_hazard}
