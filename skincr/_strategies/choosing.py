"""What is done to the choice of treatment: a multiplier of each label's odds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._columns.series import read_labels
from .._columns.tables import sample_rows, take_rows
from .._model.choices import NO_LABEL, Choices
from .._model.cohort import Cohort, Occasions
from .._model.constants import PROBED_VISITS
from .._pickles import recorded
from .._utils.messages import show_values
from .._utils.typing import Array, Table
from .forms import ChoiceFunction, GivenTheta, choice_of


@recorded("Choosing")
@dataclass(frozen=True, eq=False)
class Choosing:
    """The `odds` of each label are multiplied, unless a `rule` names one of them.

    The `choices` hold nobody, and only tell the labels.
    """

    choices: Choices
    odds: Array
    rule: ChoiceFunction | None = None

    @property
    def is_constant(self) -> bool:
        """Whether it does the same to everyone."""
        return self.rule is None

    @property
    def rules_out(self) -> bool:
        """Whether some get another treatment than they would, whatever their chance."""
        return len(self.odds) > 1 and not (self.is_constant and self.odds.all())

    def multipliers(self, cohort: Cohort, occasions: Occasions) -> Array:
        """Give them for a start at some moments, (labels, those)."""
        if self.rule is None or len(occasions.time) == 0:
            return self.odds_for(np.full(len(occasions.time), NO_LABEL))
        X = cohort.seen_by_theta(occasions.visit, occasions.gap)
        return self.odds_for(self.at(occasions.time, X))

    def odds_for(self, codes: Array) -> Array:
        """Give them where a rule has named some labels, or none."""
        return np.where(
            codes == NO_LABEL, self.odds[:, None], self.choices.flags(codes)
        )

    def at(self, t: Array, X: Table) -> Array:
        """Give the code of the label that any rule names, row by row."""
        if self.rule is None:
            return np.full(len(t), NO_LABEL)
        answers = pd.Series(self.rule(t, X), dtype=object)
        codes, labels = read_labels(answers, f"The answer of {self.rule.name}")
        as_usual = " Return None to leave a choice as it was."
        found = find_labels(self.choices, labels, self.rule.name, as_usual)
        return np.append(found, NO_LABEL)[codes]


def choices_for(cohort: Cohort, use: str) -> Choices:
    """Give the cohort's choices, or refuse some `use` of them."""
    if cohort.choices is None:
        raise ValueError(
            f"{use} the choice of treatment, which y does not record. Pass choice= to "
            "make_event_target, make_target or from_intervals."
        )
    return cohort.choices


def find_labels(choices: Choices, labels: Any, user: str, advice: str = "") -> Array:
    """Give the codes of some labels, which a `user` of them must have got right."""
    labels = list(labels)
    codes = choices.find(labels)
    if unknown := [labels[k] for k in np.flatnonzero(codes == NO_LABEL)]:
        raise ValueError(
            f"{user} names the treatment {show_values(unknown)}, which nobody starts "
            f"by the horizon. The labels are {show_values(choices.labels, 20)}.{advice}"
        )
    return codes


def choosing_for(given: GivenTheta, cohort: Cohort) -> dict[int, Choosing]:
    """Make ready the strategies that change the choice, by their positions."""
    ready = {}
    for k, choose in enumerate(map(choice_of, given.members)):
        if choose is None:
            continue
        user = f"The strategy for {given.axis.describe([k])}"
        ready[k] = read_choosing(choose, choices_for(cohort, f"{user} changes"), user)
        if not ready[k].is_constant:
            _check_row_by_row(ready[k], cohort)
    return ready


def read_choosing(choose: Any, choices: Choices, user: str) -> Choosing:
    """Tell the forms of `choose` apart."""
    choices, odds = choices.take(np.arange(0)), np.ones(len(choices.labels))
    if isinstance(choose, ChoiceFunction):
        return Choosing(choices, odds, choose)
    if not isinstance(choose, Mapping):
        choose, odds = {choose: 1}, 0 * odds
    odds[find_labels(choices, choose, user)] = list(choose.values())
    if not odds.any():
        raise ValueError(
            f"{user} multiplies the odds of every treatment by 0, which leaves none to "
            "start. For nobody to start, use 0 as the start."
        )
    return Choosing(choices, odds / odds.max())


def _check_row_by_row(choosing: Choosing, cohort: Cohort) -> None:
    """Try a rule on some starts. Rows arrive in blocks, each with its own median."""
    starts = cohort.starts()
    starts = starts.take(sample_rows(starts.time, PROBED_VISITS))
    X = cohort.seen_by_theta(starts.visit, starts.gap)
    codes = choosing.at(starts.time, X)
    for code in np.unique(codes):
        rows = np.flatnonzero(codes == code)
        if (choosing.at(starts.time[rows], take_rows(X, rows)) != code).any():
            assert choosing.rule is not None
            raise ValueError(
                f"{choosing.rule.name} must work row by row, but its label for a row "
                "depends on the other rows, or on chance. Compute means, medians and "
                "the like beforehand, and use them as constants."
            )
