"""Transitions: what happens at most once to a subject, and has a hazard.

Covariates and events are not transitions. Needing no model of them is the method's
strength.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

from .._pickles import recorded
from .._utils.typing import Array

START, DROPOUT = "start", "dropout"
WAITING, TREATED = 0, 1  # the states, in the order in which a subject passes them


class Rank(IntEnum):
    """The order of what can happen at one time.

    Leaving is early for a subject who, by the rule for ties, had no chance to start
    then. Exits come before dropouts, as in Kaplan–Meier. The numbers after `START` are
    room for the choice of treatment, and for later transitions.
    """

    EARLY_EXIT = 0
    EARLY_DROPOUT = 1
    START = 2
    EXIT = 10
    DROPOUT = 11
    DROPOUT_AT_VISIT = 12
    TIME_PASSES = 13


class Ranks(NamedTuple):
    """A transition's rank: as usual, if leaving is early, and just after a visit."""

    usual: int
    early: int
    after_visit: int


class Kind(NamedTuple):
    """What is true of a transition in every cohort.

    It leads from the state `source` to the next. Without one, it ends follow-up in any
    state, and every strategy multiplies its hazard by 0. If it `precedes_visits`, it
    takes the place of a visit at the same time, and so cannot depend on that. `role`
    names its model and its score, and `code` stands for it in arrays.
    """

    code: int
    role: str
    source: int | None
    ranks: Ranks
    precedes_visits: bool = False
    share_of_bins: float = 1.0

    @property
    def censors(self) -> bool:
        """Whether it ends follow-up."""
        return self.source is None


KINDS = {
    START: Kind(0, "hazard", WAITING, Ranks(Rank.START, Rank.START, Rank.START)),
    DROPOUT: Kind(
        1,
        "dropout",
        None,
        Ranks(Rank.DROPOUT, Rank.EARLY_DROPOUT, Rank.DROPOUT_AT_VISIT),
        precedes_visits=True,
        share_of_bins=0.5,
    ),
}


@recorded("Transition")
@dataclass(frozen=True, eq=False)
class Transition:
    """Each subject is at risk from `entry` to `time`, when it `happened` or did not.

    Its clock starts at the entry, which is infinite for one who is never at risk. None
    means baseline, for everyone.
    """

    name: str
    time: Array
    happened: Array
    entry: Array | None = None

    @property
    def kind(self) -> Kind:
        """Its place among the states, and in a tie."""
        return KINDS[self.name]

    @property
    def duration(self) -> Array:
        """`time` on its own clock; negative for one who is never at risk."""
        return self.time if self.entry is None else self.time - self.entry

    def origin(self, subjects: Array) -> Array | float:
        """Give the time since baseline at which some subjects' clocks start."""
        return 0.0 if self.entry is None else self.entry[subjects]

    def take(self, rows: Array) -> Self:
        """Copy some subjects."""
        entry = None if self.entry is None else self.entry[rows]
        return type(self)(self.name, self.time[rows], self.happened[rows], entry)
