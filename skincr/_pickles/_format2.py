"""From format 2, of skincr 0.2, to format 3."""

from typing import Any

from ._steps import Migrations

MOVED = {
    "_data": "_cohort",
    "_data._cohort": "_cohort._cohort",
    "_data._covariates": "_columns._covariates",
    "_data._grid": "_cohort._grid",
    "_data._history": "_cohort._history",
    "_data._intervals": "_cohort._intervals",
    "_data._measurements": "_cohort._measurements",
    "_data._states": "_cohort._states",
    "_data._target": "_cohort._target",
    "_fitting._slots": "_timeline._slots",
    "_fitting._state_basis": "_values._state_basis",
    "_fitting._value_sample": "_values._value_sample",
    "_fitting._values": "_values._values",
}
RENAMED: dict[str, dict[str, Any]] = {}
MIGRATIONS: Migrations = {}
