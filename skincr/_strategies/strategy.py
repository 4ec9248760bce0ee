"""A strategy as the user writes it: what is done to starts, stops and restarts."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._model.transitions import RESTART, START, STOP
from .._pickles import Stored, recorded
from .._utils.settings import is_number
from .deadlines import StartWithin, StopWithin, show_part

_DEADLINES = {START: StartWithin, STOP: StopWithin}


@recorded("Strategy")
@dataclass(frozen=True, repr=False)
class Strategy(Stored):
    """An intervention on starting, stopping and restarting treatment.

    It is accepted wherever a number is as `theta`. A number or a function ``f(t, X)``
    multiplies a hazard: 1 leaves it alone, and 0 rules the transition out. To change
    stops or restarts, the target must record them.

    Parameters
    ----------
    start : float, callable or StartWithin, default=1
        What is done to the first start, with `t` the time since baseline.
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
    >>> unless_toxic = Strategy(stop=lambda t, X: X["toxicity"] == 1)
    """

    start: Any = 1
    _: KW_ONLY
    stop: Any = 1
    restart: Any = 1

    def __post_init__(self) -> None:
        for name in (START, STOP, RESTART):
            _check_part(name, getattr(self, name))

    def __repr__(self) -> str:
        shown = (f"{name}={show_part(part)}" for name, part in self._changes.items())
        return f"Strategy({', '.join(shown)})"

    @property
    def _changes(self) -> dict[str, Any]:
        """The parts that are not 1, in the order of the course."""
        parts = {name: getattr(self, name) for name in (START, STOP, RESTART)}
        return {k: v for k, v in parts.items() if not (is_number(v) and v == 1)}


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
