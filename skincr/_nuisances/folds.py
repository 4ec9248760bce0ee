"""What is learned in one fold."""

from dataclasses import dataclass, replace
from typing import Self

from .._adapters import FittedOutcome
from .._pickles import recorded
from .._utils.typing import Array
from .hazards import Hazard
from .predictions import ValueSample


@recorded("Nuisances")
@dataclass(frozen=True, eq=False)
class Nuisances:
    """One fold's hazard for each transition, outcome model and held-out `rows`.

    Weighting alone has no `outcome`. The values are learned from the `sample`, unless
    they have a closed form.
    """

    rows: Array
    hazards: dict[str, Hazard]
    outcome: FittedOutcome | None
    sample: ValueSample | None

    def for_rows(self, rows: Array) -> Self:
        """Keep what is needed to evaluate some held-out rows."""
        sample = self.sample
        if sample is not None and self.outcome is not None:
            # The sample's own models are for its subjects, and would be sent for
            # nothing.
            predictor = replace(sample.predictor, models=[self.outcome], model_of=None)
            sample = ValueSample(rows[:0], rows[:0], predictor)
        return replace(self, rows=rows, sample=sample)
