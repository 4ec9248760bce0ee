"""What a migration is: a step from one format's attributes to the next one's.

A step leaves the attributes of any later format as they are.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

State = dict[str, Any]
Migrations = dict[type, Callable[[State], State]]


def adding(**defaults: Any) -> Callable[[State], State]:
    """Make a step that fills in new attributes."""
    return lambda state: defaults | state


class Stored(SimpleNamespace):
    """An object whose class is gone. Pickles hold this: never move it."""
