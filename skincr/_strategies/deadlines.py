"""Deadlines, as the user writes them."""

import datetime
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._columns.tables import take_rows
from .._pickles import Stored, recorded
from .._utils.functions import call_row_by_row
from .._utils.messages import show_values
from .._utils.settings import is_number
from .._utils.typing import Array, Table

_DURATIONS = datetime.timedelta, np.timedelta64


@dataclass(frozen=True, repr=False)
class Within(Stored):
    """A window by whose end a transition happens. Its times are on that one's clock."""

    length: Any
    _: KW_ONLY
    after: Any = 0
    when: Callable[[Array, Table], Any] | None = None
    catch_up: Any = None
    during: float = 1
    before: float = 0

    def __post_init__(self) -> None:
        sizes = self._lengths()
        if sizes["catch_up"] > sizes["length"]:
            raise ValueError(
                f"catch_up ({self.catch_up}) is longer than the window ({self.length})."
                " It is the window's last part: shorten it, or leave it out."
            )
        for name in ("during", "before"):
            value = getattr(self, name)
            if not (is_number(value) and 0 <= value < np.inf):
                raise ValueError(
                    f"{name} multiplies the hazard, so it must be a finite number of "
                    f"at least 0; got {value!r}."
                )
        if not (self.when is None or callable(self.when)):
            raise TypeError(
                "when must be a function of (t, X), such as lambda t, X: X['cd4'] < "
                f"350; got a {type(self.when).__name__}."
            )

    def __repr__(self) -> str:
        shown = [show_part(self.length)]
        for field in fields(self)[1:]:
            text = show_part(getattr(self, field.name))
            is_whole_window = field.name == "catch_up" and text == shown[0]
            if text != show_part(field.default) and not is_whole_window:
                shown.append(f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _in_numbers(self, in_days: bool) -> Self:
        """Give the same deadline in the target's unit, with its defaults filled in."""
        given = self.length, self.after, self.catch_up
        if not in_days and any(isinstance(value, _DURATIONS) for value in given):
            raise TypeError(
                f"{self!r} has a duration, but the times of y are bare numbers. Use a "
                "number in their unit."
            )
        return replace(self, **self._lengths())

    def _lengths(self) -> dict[str, Any]:
        catch_up = self.length if self.catch_up is None else self.catch_up
        given = {"length": self.length, "after": self.after, "catch_up": catch_up}
        return {
            k: _read_length(v, f"{k} of {type(self).__name__}")
            for k, v in given.items()
        }

    def _holds(self, t: Array, X: Table) -> Array:
        """Tell for each row whether `when` holds."""
        assert self.when is not None
        values = call_row_by_row(self.when, f"when of {self!r}", t, X)
        if (invalid := (values != 0) & (values != 1)).any():
            raise ValueError(
                f"when of {self!r} returned {show_values(values[invalid])}. It must be "
                "true or false for every row. Say what a blank means, as in "
                "(X['cd4'] < 350).fillna(False)."
            )
        return values == 1

    def _try_on(self, t: Array, X: Table) -> None:
        """Refuse a condition that depends on the other rows, as their median does."""
        holds = self._holds(t, X)
        for rows in filter(len, map(np.flatnonzero, (holds, ~holds))):
            if (self._holds(t[rows], take_rows(X, rows)) != holds[rows]).any():
                raise ValueError(
                    f"when of {self!r} must work row by row, but its value for a row "
                    "depends on the other rows, or on chance. Compute means, medians "
                    "and the like beforehand, and use them as constants."
                )


@recorded("StartWithin")
class StartWithin(Within):
    """The strategy that everyone who is alive starts by the end of a window.

    Each subject gets an appointment, at a uniformly random time in the window's last
    part. They start then, unless they have started by themselves. It is accepted
    wherever a number is as `theta`.

    Parameters
    ----------
    length : float or duration
        The window, with both ends, in the unit of the target. 0 means at once, which
        needs a moment at which people do start: a period, a visit, or time 0.
    after : float or duration, default=0
        The window opens no sooner than this.
    when : callable, optional
        ``when(t, X)`` tells, row by row, whether a condition holds. The window opens
        the first time that it does, and then stays open.
    catch_up : float or duration, optional
        The last part of the window, over which the appointments are spread; by default
        all of it. On periods, each period in it is as likely, and 0 is the last alone.
    during : float, default=1
        The multiplier of the hazard inside the window. 0 leaves only the appointments.
    before : float, default=0
        The multiplier until the window opens. 1 leaves usual care alone until then.

    Notes
    -----
    Unlike a multiplier, a deadline needs people who really started when it makes others
    start. ``diagnostics()`` counts these stand-ins.

    Examples
    --------
    >>> from skincr import StartWithin
    >>> StartWithin(365, after=365)
    StartWithin(365, after=365)
    >>> once_low = StartWithin(30, when=lambda t, X: X["cd4"] < 350)
    """


@recorded("StopWithin")
class StopWithin(Within):
    """The rule that everyone on their first course stops by the end of a window.

    It is the twin of :class:`StartWithin`, on the time since the start, and goes in a
    :class:`Strategy` as ``stop``. People may restart, unless that has ``restart=0``.

    Parameters
    ----------
    length : float or duration
        The window, with both ends, in the unit of the target.
    after : float or duration, default=0
        The window opens no sooner than this long after the start.
    when : callable, optional
        ``when(t, X)`` tells, row by row, whether a condition holds, with `t` the time
        since the start. The window opens the first time that it does.
    catch_up : float or duration, optional
        The last part of the window, over which the appointments to stop are spread; by
        default all of it. If stops come only on fixed days, each of those is as likely.
    during : float, default=1
        The multiplier of the hazard of stopping inside the window.
    before : float, default=0
        The multiplier until the window opens. 0 keeps everyone on treatment until then.

    Notes
    -----
    It needs people who really stopped when it makes others stop. ``diagnostics()``
    counts these stand-ins.

    Examples
    --------
    A course of six to nine months, and no second one:

    >>> from skincr import StopWithin, Strategy
    >>> Strategy(stop=StopWithin(90, after=180), restart=0)
    Strategy(stop=StopWithin(90, after=180), restart=0)
    """


def _read_length(value: Any, name: str) -> float:
    if isinstance(value, _DURATIONS):
        size = pd.Timedelta(value) / pd.Timedelta(days=1)
    elif is_number(value):
        size = float(value)
    else:
        raise TypeError(
            f"{name} must be a number in the unit of y, or a duration "
            f"such as pd.Timedelta(days=90); got {value!r}."
        )
    if not 0 <= size < np.inf:
        raise ValueError(f"{name} must be finite and at least 0; got {value!r}.")
    return size


def show_part(value: Any) -> str:
    """Write an argument of a deadline or a strategy, for its label."""
    if isinstance(value, _DURATIONS):
        return f"{pd.Timedelta(value) / pd.Timedelta(days=1):g} days"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return f"{value:g}" if is_number(value) else repr(value)
