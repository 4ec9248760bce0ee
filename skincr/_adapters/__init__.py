"""Any hazard model to increments, any outcome model to means; quirks stay in here."""

from .calibration import inner_splits
from .hazard import (
    FittedHazard,
    HazardRows,
    choose_hazard_model,
    fit_hazard,
    hazard_uses_weights,
    supports_entry,
)
from .outcome import FittedOutcome, OutcomeRows, choose_outcome_model, fit_outcome
from .visits import FittedChance, choose_visit_model, fit_chance

__all__ = [
    "FittedChance",
    "FittedHazard",
    "FittedOutcome",
    "HazardRows",
    "OutcomeRows",
    "choose_hazard_model",
    "choose_outcome_model",
    "choose_visit_model",
    "fit_chance",
    "fit_hazard",
    "fit_outcome",
    "hazard_uses_weights",
    "inner_splits",
    "supports_entry",
]
