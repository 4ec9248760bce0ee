"""A stored object is a record, so that the code can change and pickles still open.

A record holds builtins, arrays, the user's own objects, and other `Stored` objects. Any
other object of ours is written in it as a dictionary, whose `KIND` says what it is. So
a pickle names nothing of skincr but `check_format` and `create`: never move those.

Classes may move, and be renamed. A change to what a record holds, after a release,
raises `FORMAT` and needs a migration: a function from a record to a record.
"""

from typing import Any

from .old_formats import convert
from .old_paths import serve_old_paths
from .records import CLASSES, KIND_OF, Record, pack, recorded, unpack

FORMAT = 4


class Stored:
    """An object that pickles as its record: by default, all of its attributes.

    Each of our classes that is stored by itself is `recorded` under a name.
    """

    def _to_record(self) -> Record:
        return dict(vars(self))

    def _from_record(self, record: Record) -> None:
        vars(self).update(record)

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's subclass has no name of ours, and is stored as any class of theirs.
        named = KIND_OF.get(type(self), type(self))
        return create, (FormatCheck(), named), (FORMAT, pack(self._to_record()))

    def __setstate__(self, state: tuple[int, Record] | Record) -> None:
        if isinstance(state, dict):  # formats 1 to 3 held bare attributes
            kinds = [KIND_OF[cls] for cls in type(self).__mro__ if cls in KIND_OF]
            state = 4, convert(kinds[0], state)
        self._from_record(unpack(state[1]))


def check_format(version: int) -> None:
    """Refuse a pickle from the future."""
    if version > FORMAT:
        raise ValueError(
            f"This pickle has skincr's format {version}, and the installed skincr "
            f"reads formats up to {FORMAT}. Upgrade skincr to open it."
        )


def create(checked: None, stored: str | type, *items: Any) -> Any:
    """Make an empty object, or a named tuple of some items.

    Older releases have this function too, and so get as far as the check of the format.
    """
    cls = CLASSES[stored] if isinstance(stored, str) else stored
    return cls(*items) if items else object.__new__(cls)


class FormatCheck:
    """Loads as a call of `check_format`, before any class is looked up."""

    def __reduce__(self) -> tuple[Any, ...]:
        return check_format, (FORMAT,)
