"""Write our objects as dictionaries, and read them back."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, TypeAlias, TypeVar

Record: TypeAlias = dict[str, Any]
Class = TypeVar("Class", bound=type)

KIND = "__kind__"
KIND_OF: dict[type, str] = {}
CLASSES: dict[str, type] = {}


def recorded(kind: str) -> Callable[[Class], Class]:
    """Let records hold a class, under a name that stays when the class's changes."""

    def register(cls: Class) -> Class:
        KIND_OF[cls], CLASSES[kind] = kind, cls
        return cls

    return register


def pack(value: Any) -> Any:
    """Write out the objects of ours in some nested lists, tuples and dictionaries."""
    if type(value) not in KIND_OF or hasattr(value, "_to_record"):
        return map_within(value, pack)
    if is_dataclass(value):  # which leaves out what it has cached
        attributes = {f.name: getattr(value, f.name) for f in fields(value)}
    else:
        attributes = vars(value)
    return {KIND: KIND_OF[type(value)]} | pack(attributes)


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    value = map_within(value, unpack)
    if type(value) is not dict or KIND not in value:
        return value
    cls = CLASSES[value.pop(KIND)]
    if is_dataclass(cls):
        return cls(**value)
    restored: Any = object.__new__(cls)
    vars(restored).update(value)
    return restored


def map_within(value: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to the items of a list, tuple or dictionary; leave all else."""
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(function, value))
    return value
