"""Keep pickles opening: record their format, and migrate those of earlier releases.

Only this folder knows how objects used to look. Each format's file lists the modules
that have since `MOVED`, the classes that were `RENAMED` or left their module, and the
`MIGRATIONS` of attributes. Any such change after a release raises `FORMAT`.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from .._estimators.base import BaseIncrementalEstimator
from .._inference.results import Result
from .._learners.base import UntidyInputMixin
from .._reading.history import History
from .._strategies.forms import Family
from .._strategies.start_within import StartWithin
from . import (
    _format1,
    _format2,
    _format2_adapters,
    _format2_data,
    _format2_learners,
    _format3,
)
from ._steps import State

FORMAT = 3  # pickles of format 1 record none
# Oldest first.
_FORMATS = (
    _format1,
    _format2,
    _format2_adapters,
    _format2_data,
    _format2_learners,
    _format3,
)

# Everything else is stored inside one of these.
_PUBLIC = (
    BaseIncrementalEstimator,
    UntidyInputMixin,
    Result,
    Family,
    History,
    StartWithin,
)


def install() -> None:
    """Make old module paths importable, and hook into the stored classes."""
    # Newest first: an older path may lead to a newer one, and the step that is hooked
    # in last runs first.
    for earlier in reversed(_FORMATS):
        for old, new in earlier.MOVED.items():
            names = vars(importlib.import_module(f"skincr.{new}"))
            _lend(old, {k: v for k, v in names.items() if not k.startswith("__")})
        for old, names in earlier.RENAMED.items():
            _lend(old, names)
        for stored, migrate in earlier.MIGRATIONS.items():
            _migrate_on_load(stored, migrate)
    for public in _PUBLIC:
        public.__reduce__ = _reduce  # type: ignore[method-assign]


def check_format(version: int) -> None:
    """Refuse a pickle from the future. Pickles call this by name: never move it."""
    if version > FORMAT:
        raise ValueError(
            f"This pickle has skincr's format {version}, and the installed skincr "
            f"reads formats up to {FORMAT}. Upgrade skincr to open it."
        )


def create(checked: None, stored: type) -> Any:
    """Make an empty object. Pickles call this by name: never move it."""
    return object.__new__(stored)


class _FormatCheck:
    """Loads as a call of `check_format`, before any class is looked up."""

    def __reduce__(self) -> tuple[Any, ...]:
        return check_format, (FORMAT,)


def _reduce(self: Any) -> tuple[Any, ...]:
    return create, (_FormatCheck(), type(self)), self.__getstate__()


def _lend(path: str, names: dict[str, Any]) -> None:
    """Add names to a module of an earlier release, whose path may be in use again."""
    module = sys.modules.setdefault(f"skincr.{path}", ModuleType(f"skincr.{path}"))
    vars(module).update(names | vars(module))


def _migrate_on_load(stored: type, migrate: Callable[[State], State]) -> None:
    restore = getattr(stored, "__setstate__", None)

    def __setstate__(self: Any, state: State) -> None:
        if restore is None:
            vars(self).update(migrate(state))
        else:
            restore(self, migrate(state))

    stored.__setstate__ = __setstate__  # type: ignore[attr-defined]
