"""Every form of `theta` as the user writes it, read into one labelled list."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import product
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from .._model.cohort import Cohort
from .._model.transitions import START
from .._pickles import Stored, recorded
from .._utils.functions import call_for_labels, call_row_by_row
from .._utils.messages import show_values
from .._utils.settings import MAX_INTERVENTIONS, is_number
from .._utils.typing import Array, Table, Theta
from .deadlines import StartWithin, StopWithin, Within, show_part
from .strategy import Strategy, is_label

_USUAL_RANGE = 2.0 ** (np.arange(-12, 13) / 12)


@recorded("Family")
@dataclass(frozen=True, eq=False)
class Family(Stored):
    """Interventions that differ in the value of one parameter.

    Parameters
    ----------
    function : callable
        ``function(t, X, value)`` gives the multiplier of the hazard, row by row.
    values : array-like
        The parameter's values, which label the curve.
    name : str, default="parameter"
        The parameter's name in tables and plots.

    Examples
    --------
    Double the rate of treatment from a given day on:

    >>> import numpy as np
    >>> from skincr import Family
    >>> def double_from(t, X, day):
    ...     return np.where(t < day, 1, 2)
    >>> theta = Family(double_from, [0, 90, 180, 270], name="first day")
    """

    function: Callable[[Array, Table, Any], Any]
    values: Sequence[Any] | Array
    _: KW_ONLY
    name: str = "parameter"

    @classmethod
    def of(
        cls,
        make: Callable[[Any], Any],
        values: Sequence[Any] | Array,
        *,
        name: str = "parameter",
    ) -> Self:
        """Build a family of any kind of intervention.

        Parameters
        ----------
        make : callable
            ``make(value)`` gives one intervention: a number, a function of (t, X), a
            :class:`StartWithin` or a :class:`Strategy`.
        values : array-like
            The parameter's values, which label the curve.
        name : str, default="parameter"
            The parameter's name in tables and plots.

        Returns
        -------
        Family

        Examples
        --------
        >>> from skincr import Family, StartWithin
        >>> theta = Family.of(StartWithin, [30, 60, 90, 180], name="days")
        """
        if not callable(make):
            raise TypeError(f"make must be a function of one value; got {make!r}.")
        listed = _as_list(values, "values")
        return cls(_Made(tuple(map(make, listed))), listed, name=name)


@recorded("Made")
@dataclass(frozen=True)
class _Made:
    """Stands in for a Family's function, so that `make` need not be pickled."""

    members: tuple[Any, ...]

    def __call__(self, t: Array, X: Table, value: Any) -> Any:
        raise TypeError("A Family from Family.of has no function of its own to call.")


@recorded("Axis")
@dataclass(frozen=True, eq=False)
class Axis:
    """What a curve runs over: the labels, their name, and how they are spaced."""

    labels: Array
    name: Any  # for pairs of labels, a pair of names
    kind: Literal["constant", "family", "named", "pairs"]

    def describe(self, selected: Array | list[int] | slice) -> str:
        """Name some of the interventions in a message; many numbers by their range."""
        chosen = self.labels[selected]
        if self.kind not in ("constant", "family") or len(set(chosen)) <= 3:
            return f"{self.name} = {show_values(chosen)}"
        labels, chosen = np.unique(self.labels), np.unique(chosen)
        breaks = np.flatnonzero(np.diff(np.searchsorted(labels, chosen)) > 1) + 1
        runs = [_describe_run(labels, run) for run in np.split(chosen, breaks)]
        more = ", ..." if len(runs) > 4 else ""
        return f"{self.name} {' and '.join(runs[:4])}{more}"

    def to_index(self) -> pd.Index:
        """Return the labels as the index of a frame."""
        if self.kind == "pairs":
            sides = map(list, zip(*self.labels, strict=True))
            return pd.MultiIndex.from_arrays(map(label_array, sides), names=self.name)
        return pd.Index(self.labels, name=self.name, tupleize_cols=False, copy=True)

    def find(self, wanted: Any) -> int | None:
        """Give a label's position, if it has one; numbers match up to rounding.

        A strategy is found by itself too, and one that only chooses by its treatment.
        """
        labels = self.labels.tolist()
        if isinstance(wanted, Strategy) and wanted not in labels:
            wanted = repr(wanted)
        if not (isinstance(wanted, tuple) or np.ndim(wanted) == 0):
            return None
        if wanted in labels:
            return labels.index(wanted)
        for position, label in enumerate(labels):
            both_numbers = is_number(label) and is_number(wanted)
            if both_numbers and np.isclose(label, wanted, rtol=1e-6, atol=1e-12):
                return position
        choosing = repr(Strategy(choose=wanted)) if is_label(wanted) else None
        return labels.index(choosing) if choosing and choosing in labels else None

    def crossed_with(self, inner: "Axis") -> "Axis":
        """Pair each label with every one of another axis."""
        pairs = list(product(self.labels.tolist(), inner.labels.tolist()))
        return Axis(label_array(pairs), (self.name, inner.name), "pairs")


def _describe_run(labels: Array, run: Array) -> str:
    """Write the ends of a run, with the digits that tell all the labels apart."""
    for digits in range(2, 18):
        if len({f"{v:.{digits}g}" for v in labels}) == len(labels):
            break
    low, high = (
        f"{v:.0f}" if abs(v) >= 10**digits else f"{v:.{digits}g}" for v in run[[0, -1]]
    )
    return f"from {low} to {high}" if len(run) > 1 else f"at {low}"


@recorded("ThetaFunction")
@dataclass(frozen=True, eq=False)
class ThetaFunction:
    """One intervention given as a function, with its answers checked."""

    function: Callable[..., Any]
    name: str
    arguments: tuple[Any, ...] = ()

    def __call__(self, t: Array, X: Table) -> Array:
        """Return the multiplier for each row."""
        values = call_row_by_row(self.function, self.name, t, X, *self.arguments)
        if not (values.min() >= 0 and values.max() < np.inf):
            invalid = ~(np.isfinite(values) & (values >= 0))
            raise ValueError(
                f"{self.name} returned {show_values(values[invalid])} (first at t = "
                f"{t[invalid][0]:g}). A multiplier must be finite and at least 0 for "
                "every subject and time, also where covariates are missing."
            )
        return values

    @property
    def __name__(self) -> str:
        return show_part(self.function)


@recorded("ChoiceFunction")
@dataclass(frozen=True, eq=False)
class ChoiceFunction(ThetaFunction):
    """A choice that is given as a function."""

    def __call__(self, t: Array, X: Table) -> Array:
        """Return the label for each row, or a blank."""
        return call_for_labels(self.function, self.name, t, X)


# A Strategy among these changes more than the start, and its parts have been read too.
Member = float | ThetaFunction | StartWithin | Strategy


def parts_of(member: Member) -> dict[str, Any]:
    """Give what is done to the start, and to each later transition that is changed."""
    if isinstance(member, Strategy):
        return {START: member.start} | member._changes
    return {START: member}


def choice_of(member: Member) -> Any:
    """Give what is done to the choice of treatment; None if it is left as it was."""
    return member.choose if isinstance(member, Strategy) else None


@recorded("GivenTheta")
@dataclass(frozen=True, eq=False)
class GivenTheta:
    """The interventions in the user's order; `is_single` if given as just one."""

    axis: Axis
    members: list[Member]
    is_single: bool = False
    is_family: bool = False

    def __len__(self) -> int:
        return len(self.members)


def default_theta(cohort: Cohort) -> Theta:
    """Give what None means: if everybody starts at baseline, no change to the start."""
    if not cohort.starts_at_baseline:
        return _USUAL_RANGE
    if cohort.choices and len(cohort.choices.labels) > 1:
        return [Strategy(choose=label) for label in cohort.choices.labels]
    return Family.of(lambda v: Strategy(stop=v), _USUAL_RANGE, name="stop")


def read_theta(theta: Theta) -> GivenTheta:
    """Check `theta`, and bring any of its forms into one."""
    if isinstance(theta, GivenTheta):
        return theta
    if theta is None:
        theta = _USUAL_RANGE
    if isinstance(theta, np.ndarray) and theta.ndim == 0:
        theta = theta.item()
    if isinstance(theta, Family):
        return _read_family(theta)
    if isinstance(theta, Mapping):
        labels = _as_list(theta.keys(), "theta")
        axis = Axis(label_array(labels), "intervention", "named")
        return GivenTheta(axis, [_read_member(theta[key], key) for key in labels])

    is_single = (
        callable(theta) or is_number(theta) or isinstance(theta, Within | Strategy)
    )
    given = [theta] if is_single else _as_list(theta, "theta")
    members = [_read_member(member, position) for position, member in enumerate(given)]
    if all(map(callable, given)):
        axis = Axis(np.arange(len(given)), "intervention", "named")
    elif all(map(is_number, given)):
        axis = Axis(np.array(members), "theta", "constant")
    elif not any(map(callable, given)):
        pairs = zip(given, members, strict=True)
        labels = [read if is_number(own) else repr(own) for own, read in pairs]
        axis = Axis(label_array(labels), "intervention", "named")
    else:
        raise TypeError(
            "theta mixes numbers and functions. Use a mapping to label them, as in "
            "{'double': 2, 'targeted': function}."
        )
    return GivenTheta(axis, members, is_single)


def _read_family(family: Family) -> GivenTheta:
    if not callable(family.function):
        raise TypeError("The function of a Family must be callable as f(t, X, value).")
    values = _as_list(family.values, "The values of the Family given as theta")
    labels = label_array(values)
    name = str(family.name)
    is_numeric = labels.dtype != object
    if is_numeric and np.isnan(labels).any():
        raise ValueError(f"The values of the Family {name!r} given as theta hold NaN.")
    members: list[Member]
    if isinstance(family.function, _Made):
        members = list(map(_read_member, family.function.members, values))
    else:
        named = ((f"theta at {name} = {show_values([v])}", v) for v in values)
        members = [ThetaFunction(family.function, text, (v,)) for text, v in named]
    axis = Axis(labels, name, "family" if is_numeric else "named")
    return GivenTheta(axis, members, is_family=True)


def _read_member(member: Any, label: Any) -> Member:
    name = f"theta[{show_values([label])}]"
    if isinstance(member, StopWithin):
        raise TypeError(
            f"{name} is a StopWithin, which belongs in a Strategy: write Strategy(stop="
            f"{member!r}), and add restart=0 if people are then to stay off treatment."
        )
    if not isinstance(member, Strategy):
        return _read_part(member, name)
    choose = member.choose
    if choose is None and member._changes.keys() <= {START}:
        return _read_part(member.start, name)
    if callable(choose):
        choose = ChoiceFunction(choose, f"choose of {name}")
    parts = {
        k: _read_part(part, f"{k} of {name}") for k, part in member._changes.items()
    }
    return Strategy(choose=choose, **parts)


def _read_part(member: Any, name: str) -> Any:
    if isinstance(member, Within):
        return member
    if callable(member):
        return ThetaFunction(member, name)
    if not is_number(member):
        hint = f" To give that treatment, write Strategy(choose={member!r})."
        raise TypeError(
            f"{name} must be a number or a function of (t, X), or a StartWithin or "
            f"Strategy; got {member!r}.{hint if isinstance(member, str) else ''}"
        )
    if not 0 <= member < np.inf:
        raise ValueError(
            f"{name} is {member}. A multiplier of the hazard must be finite and at "
            "least 0: use 0.5 for half as fast, 2 for twice as fast."
        )
    return float(member)


def _as_list(values: Any, name: str) -> list[Any]:
    if isinstance(values, str | bytes | set) or not hasattr(values, "__len__"):
        raise TypeError(
            f"{name} must be a number, a function of (t, X), a sequence or mapping of "
            f"them, or a Family; got {values!r}."
        )
    if len(values) == 0:
        raise ValueError(f"{name} is empty. Give at least one intervention.")
    if len(values) > MAX_INTERVENTIONS:
        raise ValueError(
            f"{name} has {len(values):,} interventions, above the limit of "
            f"{MAX_INTERVENTIONS:,}. A few dozen draw a smooth curve."
        )
    return list(values)


def label_array(labels: list[Any]) -> Array:
    """Keep numbers as numbers, and any other labels as they are."""
    if all(map(is_number, labels)):
        return np.array(labels)
    return np.fromiter(labels, dtype=object, count=len(labels))
