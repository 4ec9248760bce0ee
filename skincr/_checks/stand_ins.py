"""Whether people like those whom a strategy pushes really did as it says."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._findings import Finding, Found, check
from .._intervals.interventions import Deadline
from .._intervals.strategies import Strategies
from .._model.transitions import KINDS, START
from .._strategies.deadlines import Within
from .._utils.typing import Array

_FEWEST_STAND_INS = 20  # with fewer, the mean of their outcomes is far from normal
_LARGEST_MISMATCH = 2.0  # the ratio of the stand-ins' weight to the number pushed


class StandIns(NamedTuple):
    """For each deadline of the strategies: those pushed, and who stands in for them.

    The effective sample size cannot tell this: those who never move on get no large
    weight.
    """

    n_pushed: Array
    weight: Array
    number: Array

    @property
    def are_lacking(self) -> Array:
        """Marks too few stand-ins, or ones too unlike the pushed."""
        # A deadline that pushes only a handful needs no more stand-ins than that.
        few = self.number < np.minimum(_FEWEST_STAND_INS, self.n_pushed / 2)
        mismatch = np.abs(np.log((self.weight + 2) / (self.n_pushed + 2)))
        return (self.number == 0) | few | (mismatch > np.log(_LARGEST_MISMATCH))


@check("strategies")
def few_stand_ins(
    strategies: Strategies,
    counts: StandIns,
    n_counted: int,
    suggest: Callable[[Within, str], str],
) -> Found:
    """A deadline pushes nobody, or [too few really started then](deadlines.md), or
    stopped: under {_FEWEST_STAND_INS} and under half of those pushed, or with a weight
    that is off by a factor of {_LARGEST_MISMATCH:g}.
    """
    for k in np.flatnonzero(counts.are_lacking):
        position, verb = strategies.deadlines[k]
        name = strategies.axis.describe([position])
        n_stand_ins = counts.number[k]
        pushed = min(counts.n_pushed[k], n_counted)
        did, who = KINDS[verb].done, "waiting" if verb == START else "on treatment"
        if pushed == 0:
            yield Finding(
                f"The deadline for {name} makes nobody {verb}: its window never opens "
                f"for those who are {who}, or it closes too late. Check the units of "
                "its times, and any condition.",
                shareable=True,
            )
            continue
        if n_stand_ins == 0:
            problem = f"nobody really {did} then, so no one stands in for them"
        elif n_stand_ins < 1.5:
            problem = f"one person who really {did} then stands in for them all"
        elif n_stand_ins < _FEWEST_STAND_INS:
            problem = f"only {n_stand_ins:.0f} who really {did} then stand in for them"
        else:
            problem = (
                f"those who really {did} then stand in for {counts.weight[k]:,.0f}"
            )
        deadline = strategies.members[position][verb]
        assert isinstance(deadline, Deadline)
        advice = suggest(deadline.rule, verb)
        yield Finding(
            f"The data cannot support the deadline for {name}. It makes about "
            f"{pushed:,.0f} people {verb}, and {problem}. The estimate rests on the "
            f"outcome model, and its interval may not hold. {advice}",
            shareable=f"Too few people really {did} when the deadline for {name} "
            f"makes others {verb}, so its estimate and interval are unreliable.",
            numbers={"n_pushed": pushed, "n_stand_ins": n_stand_ins},
        )
