"""The reader's words for the outcome, the treatment, time and the covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._cohort._cohort import Cohort
from .._columns._covariates import read_covariates
from .._utils._messages import show_values

_OURS = "outcome", "treatment", "time"
_NOT_DAYS = {"second", "minute", "hour", "week", "month", "quarter", "year"}


@dataclass(frozen=True)
class Wording:
    """An `outcome` or a `unit` that nobody has named is empty."""

    outcome: str
    treatment: str
    unit: str
    covariates: dict[str, str]
    is_risk: bool
    horizon: float

    @classmethod
    def read(cls, labels: Mapping[Any, str] | None, cohort: Cohort) -> Self:
        """Check the user's labels, and fill in the rest from the data."""
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(
            isinstance(words, str) and words.strip() for words in labels.values()
        ):
            raise TypeError(
                "labels must map names to words, as in {'outcome': 'death', "
                f"'treatment': 'surgery', 'time': 'days'}}; got {labels!r}."
            )
        given = {str(key): words for key, words in labels.items()}
        names = [name for name, _, _ in read_covariates(cohort.X)]
        if unknown := [key for key in given if key not in (*_OURS, *names)]:
            raise ValueError(
                f"labels has {show_values(unknown)}, but takes only "
                f"{show_values([*_OURS, *names], 15)}."
            )
        unit = given.get("time", cohort.unit)
        if cohort.unit == "days" and unit.lower().removesuffix("s") in _NOT_DAYS:
            raise ValueError(
                f"labels calls the unit of time {unit!r}, but dates and durations are "
                "counted in days, and a label converts nothing. Leave 'time' out."
            )
        return cls(
            given.get("outcome", cohort.notes.get("outcome", "")),
            given.get("treatment", "treatment"),
            unit,
            {k: k if k in _OURS else given.get(k, k) for k in names},
            bool(np.isin(cohort.outcome[~cohort.dropped], (0, 1)).all()),
            cohort.horizon,
        )

    def covariate(self, name: str) -> str:
        """Give the words for a column."""
        return self.covariates.get(name, name)

    def length(self, time: float) -> str:
        """Write a length of time."""
        return f"{time:g} {self.unit or 'units of time'}"

    @property
    def end(self) -> str:
        """The horizon, to follow "by" or "at"."""
        return self.length(self.horizon) if self.unit else f"time {self.horizon:g}"

    @property
    def measure(self) -> str:
        """What is estimated, as in "risk of death"."""
        if self.is_risk:
            return f"risk of {self.outcome or 'the outcome'}"
        return f"mean {self.outcome or 'outcome'}"

    @property
    def quantity(self) -> str:
        """The same with its time, as in "risk of death by 730 days"."""
        return f"{self.measure} {'by' if self.is_risk else 'at'} {self.end}"

    @property
    def outcome_in_brackets(self) -> str:
        """The outcome's name, to follow "the outcome"."""
        return f" ({self.outcome})" * bool(self.outcome)


def sentence_case(text: str) -> str:
    """Capitalise the first letter, and leave the user's other capitals alone."""
    return text[:1].upper() + text[1:]
