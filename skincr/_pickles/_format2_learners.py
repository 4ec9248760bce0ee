"""From format 2 to format 3: the built-in learners."""

from typing import Any

import numpy as np

from .._learners import ClassifierHazard
from ._steps import Migrations, State

MOVED: dict[str, str] = {}
RENAMED: dict[str, dict[str, Any]] = {}


def _classifier_hazard(state: State) -> State:
    if "_baseline" not in state:
        return state
    return {"_scales": np.ones(state["_baseline"].periods[-1] + 1)} | state


MIGRATIONS: Migrations = {ClassifierHazard: _classifier_hazard}
