"""The few interventions that a report's tables show, with names and definitions."""

from dataclasses import dataclass
from typing import Any

from .._inference.display import format_labels
from .._strategies.forms import GivenTheta
from .._strategies.start_within import StartWithin
from .._utils.settings import is_number
from .facts import round_positions
from .wording import Wording

USUAL_CARE = "Usual care"
_MOST_NUMBERS, _MOST_NAMES = 7, 12


@dataclass(frozen=True)
class Arm:
    """An intervention and its `position` on the curve, which usual care may lack."""

    name: str
    member: Any
    position: int | None
    gist: str
    detail: str = ""

    @property
    def is_usual(self) -> bool:
        """Whether it changes nothing."""
        return is_number(self.member) and self.member == 1

    @property
    def is_deadline(self) -> bool:
        """Whether it makes people start."""
        return isinstance(self.member, StartWithin)

    @property
    def has_function(self) -> bool:
        """Whether some of it is the user's code, which we cannot put into words."""
        if self.is_deadline:
            return self.member.when is not None
        return not is_number(self.member)


def choose_arms(given: GivenTheta, wording: Wording) -> list[Arm]:
    """Take all of a few interventions, or a few of many, and usual care."""
    axis = given.axis
    most = _MOST_NAMES if axis.kind == "named" else _MOST_NUMBERS
    positions = range(len(given)) if len(given) <= most else round_positions(axis)
    prefix = {"theta": "θ = ", "intervention": ""}.get(axis.name, f"{axis.name} = ")
    if not prefix and axis.labels.dtype != object:  # functions, known by position
        prefix = "Strategy "
    texts = format_labels(axis.labels[positions].tolist())
    chosen: dict[str, Arm] = {}
    for k, text in zip(positions, texts, strict=True):
        member = given.members[k]
        name = USUAL_CARE if axis.kind == "constant" and member == 1 else prefix + text
        while name in chosen and axis.kind == "named":  # such as 1 and "1"
            name += "′"
        chosen[name] = Arm(name, member, int(k), *_define(member, wording))
    strategies = list(chosen.values())
    if not any(strategy.is_usual for strategy in strategies):
        name = USUAL_CARE
        while name.lower() in map(str.lower, chosen):
            name += " (θ = 1)"
        strategies.insert(0, Arm(name, 1.0, None, *_define(1.0, wording)))
    if axis.kind == "constant":
        strategies.sort(key=lambda strategy: strategy.member)
    return strategies


def foremost(strategies: list[Arm], given: GivenTheta) -> list[Arm]:
    """Keep as many as a paragraph or a figure can hold: the ends, and usual care."""
    if len(strategies) <= (5 if given.axis.kind == "named" else 3):
        return strategies
    others = [strategy for strategy in strategies if not strategy.is_usual]
    ends = others[:1] + others[-1:]
    return [s for s in strategies if s.is_usual or s in ends]


def _define(member: Any, wording: Wording) -> tuple[str, str]:
    if isinstance(member, StartWithin):
        return _define_deadline(member, wording)
    return _define_multiplier(member, wording.treatment), ""


def _define_multiplier(member: Any, treatment: str) -> str:
    if not is_number(member):
        return (
            f"The rate of starting {treatment} is multiplied by a factor that can "
            "depend on time and covariates."
        )
    if member == 0:
        return f"Nobody starts {treatment}."
    if member == 1:
        return f"People start {treatment} as they did in the data."
    return f"The rate of starting {treatment} is multiplied by {member:.3g}."


def _define_deadline(deadline: StartWithin, wording: Wording) -> tuple[str, str]:
    """Give the rule, and then how people come to meet it."""
    window = deadline._in_numbers(in_days=True)  # the fit has checked the unit
    opens_later = window.when is not None or window.after > 0
    after = wording.length(window.after)
    opening = f"the point {after} after baseline" if window.after else "baseline"
    if window.when is not None:
        opening = "the first time that a condition holds"
        opening += f", from {after} on" * (window.after > 0)
    within = f"within {wording.length(window.length)} of" if window.length else "at"
    gist = f"Everyone still waiting starts {wording.treatment} {within} {opening}."
    if opens_later:
        gist += f" Before then, {_at_rate(window.before)}."
    if not window.length:
        return gist, ""
    last_part = f"the window's last {wording.length(window.catch_up)}"
    booked = f"a random time in {last_part}" if window.catch_up else "the window's end"
    if window.catch_up == window.length:
        booked = "a random time in the window"
    return (
        gist,
        f"Each is booked for {booked}, and until then {_at_rate(window.during)}.",
    )


def _at_rate(multiplier: float) -> str:
    if multiplier == 0:
        return "nobody starts"
    times = f"{multiplier:.3g} times " * (multiplier != 1)
    return f"people start at {times}their usual rate"
