"""A strategy as the user writes it: what is done to each step of a course."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._model.transitions import RESTART, START, STOP
from .._pickles import Stored, recorded
from .._utils.settings import is_number
from .deadlines import StartWithin, StopWithin, show_part

_DEADLINES = {START: StartWithin, STOP: StopWithin}


@recorded("Odds")
@dataclass(frozen=True, eq=False, repr=False)
class Odds(Mapping):
    """Labels with the multipliers of their odds, which nobody can change."""

    pairs: tuple[tuple[Any, float], ...]

    def __getitem__(self, label: Any) -> float:
        return dict(self.pairs)[label]

    def __iter__(self) -> Iterator[Any]:
        return (label for label, _ in self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def __hash__(self) -> int:
        return hash(frozenset(self.pairs))

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{k!r}: {v:g}" for k, v in self.pairs) + "}"


@recorded("Strategy")
@dataclass(frozen=True, repr=False)
class Strategy(Stored):
    """An intervention on starting, choosing, stopping and restarting treatment.

    It is accepted wherever a number is as `theta`. A number or a function ``f(t, X)``
    multiplies a hazard: 1 leaves it alone, and 0 rules the transition out. To change
    the choice, stops or restarts, the target must record them.

    Parameters
    ----------
    start : float, callable or StartWithin, default=1
        What is done to the first start, with `t` the time since baseline.
    choose : label, mapping or callable, optional
        Which treatment those who start get; by default, as usual. A label gives it to
        all of them. A mapping multiplies the odds of its labels, and leaves 1 for the
        rest. A function ``f(t, X)`` gives a label for each row, or None for "as usual",
        with `t` the time since baseline.
    stop : float, callable or StopWithin, default=1
        What is done to the end of the first course, with `t` the time since the start.
        0 means that whoever starts stays on treatment.
    restart : float or callable, default=1
        What is done to the first restart, with `t` the time since the stop. 0 means
        that whoever stops stays off. What follows a restart is left as it was.

    Examples
    --------
    >>> from skincr import StartWithin, Strategy
    >>> Strategy(StartWithin(90), stop=0)
    Strategy(start=StartWithin(90), stop=0)
    >>> Strategy(choose={"B": 3})
    Strategy(choose={'B': 3})
    >>> unless_toxic = Strategy(stop=lambda t, X: X["toxicity"] == 1)
    """

    start: Any = 1
    _: KW_ONLY
    choose: Any = None
    stop: Any = 1
    restart: Any = 1

    def __post_init__(self) -> None:
        for name in (START, STOP, RESTART):
            _check_part(name, getattr(self, name))
        object.__setattr__(self, "choose", _read_choose(self.choose))

    def __repr__(self) -> str:
        shown = [f"{name}={show_part(part)}" for name, part in self._changes.items()]
        if (choose := self.choose) is not None:
            text = show_part(choose) if callable(choose) else repr(choose)
            shown.insert(START in self._changes, f"choose={text}")
        return f"Strategy({', '.join(shown)})"

    @property
    def _changes(self) -> dict[str, Any]:
        """The transitions' parts that are not 1, in the order of the course."""
        parts = {name: getattr(self, name) for name in (START, STOP, RESTART)}
        return {k: v for k, v in parts.items() if not (is_number(v) and v == 1)}


def is_label(value: Any) -> bool:
    """Tell whether a value can name a treatment."""
    if isinstance(value, str):
        return bool(value.strip())
    return isinstance(value, bool | np.bool_) or (is_number(value) and value < np.inf)


def _read_choose(choose: Any) -> Any:
    if choose is None or callable(choose):
        return choose
    if is_label(choose):
        return _plain(choose)
    if not (isinstance(choose, Mapping) and choose and all(map(is_label, choose))):
        raise TypeError(
            "choose of Strategy must be one label, a mapping from labels to "
            f"multipliers of their odds, or a function of (t, X); got {choose!r}. "
            "To compare several, use a list of strategies."
        )
    for label, odds in choose.items():
        if not (is_number(odds) and 0 <= odds < np.inf):
            raise ValueError(
                f"choose of Strategy has {odds!r} for {label!r}. A multiplier of the "
                "odds must be a finite number of at least 0. To give it to all who "
                f"start, write choose={label!r}."
            )
    return Odds(tuple((_plain(k), float(odds)) for k, odds in choose.items()))


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def _check_part(name: str, part: Any) -> None:
    deadline = _DEADLINES.get(name)
    if callable(part) or (deadline and isinstance(part, deadline)):
        return
    if not is_number(part):
        forms = f", or a {deadline.__name__}" if deadline else ""
        raise TypeError(
            f"{name} of Strategy must be one number or a function of (t, X){forms}; "
            f"got {part!r}. For a curve over several, use a list of strategies, or "
            "Family.of."
        )
    if not 0 <= part < np.inf:
        raise ValueError(
            f"{name} of Strategy is {part}. A multiplier of the hazard must be finite "
            "and at least 0: use 0 for never, 0.5 for half as fast, 2 for twice."
        )
