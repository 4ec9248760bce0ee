"""Transitions: what happens at most once to a subject, and has a hazard.

Covariates and events are not transitions. Needing no model of them is the method's
strength.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

from .._pickles import recorded
from .._utils.typing import Array

START, STOP, RESTART, DROPOUT = "start", "stop", "restart", "dropout"
CHOICE = "choice"  # no transition, but the label that a start carries
# The states, in the order in which a subject passes them. TREATED is the first course.
WAITING, TREATED, STOPPED = range(3)  # a restart leads to a fourth


class Rank(IntEnum):
    """The order of what can happen at one time.

    Leaving is early for a subject who, by the rule for ties, had no chance to start
    or stop then. Exits come before dropouts, as in Kaplan–Meier. Any choice of
    treatment follows the start at once.
    """

    EARLY_EXIT = 0
    EARLY_DROPOUT = 1
    START = 2
    STOP = 4
    RESTART = 5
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
    names its model and its score, `doing` is its word in a message, and `code` stands
    for it in arrays.
    """

    code: int
    role: str
    doing: str
    source: int | None
    ranks: Ranks
    precedes_visits: bool = False
    share_of_bins: float = 1.0

    @property
    def done(self) -> str:
        """The past tense of `doing`."""
        return self.doing.replace("ing", "ed")

    @property
    def censors(self) -> bool:
        """Whether it ends follow-up."""
        return self.source is None


KINDS = {
    START: Kind(0, "hazard", "starting", WAITING, Ranks(*[Rank.START] * 3)),
    DROPOUT: Kind(
        1,
        "dropout",
        "dropping out",
        None,
        Ranks(Rank.DROPOUT, Rank.EARLY_DROPOUT, Rank.DROPOUT_AT_VISIT),
        precedes_visits=True,
        share_of_bins=0.5,
    ),
    STOP: Kind(2, "stop", "stopping", TREATED, Ranks(*[Rank.STOP] * 3)),
    RESTART: Kind(
        3,
        "restart",
        "restarting",
        STOPPED,
        Ranks(*[Rank.RESTART] * 3),
        share_of_bins=0.5,
    ),
}


def state_of(name: str) -> int:
    """Give the state that a transition of the course leads out of."""
    state = KINDS[name].source
    assert state is not None
    return state


def role_of(name: str) -> str:
    """Name the model of a transition, or of the choice."""
    return CHOICE if name == CHOICE else KINDS[name].role


def parameter_for(role: str) -> str:
    """Name the parameter that gives a model. Stops and restarts share theirs."""
    return "stop_model" if role == KINDS[RESTART].role else f"{role}_model"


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

    @property
    def is_reached(self) -> Array:
        """Marks those who were ever at risk."""
        return self.duration >= 0

    def origin(self, subjects: Array) -> Array | float:
        """Give the time since baseline at which some subjects' clocks start."""
        return 0.0 if self.entry is None else self.entry[subjects]

    def take(self, rows: Array) -> Self:
        """Copy some subjects."""
        entry = None if self.entry is None else self.entry[rows]
        return type(self)(self.name, self.time[rows], self.happened[rows], entry)
