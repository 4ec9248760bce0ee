"""Any hazard model to increments, any outcome model to means; quirks stay in here."""

from .._learners.base import HazardRows
from .choice import ChoiceRows, FittedChoice, choose_choice_model, fit_choice
from .hazard import (
    FittedHazard,
    choose_hazard_model,
    fit_hazard,
    supports_entry,
)
from .regression import (
    FittedChance,
    FittedOutcome,
    OutcomeRows,
    choose_classifier,
    choose_outcome_model,
    fit_chance,
    fit_outcome,
)
from .risk_score import inner_splits
