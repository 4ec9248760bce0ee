"""Any hazard model to increments, any outcome model to means; quirks stay in here."""

from ._hazard import (
    FittedHazard,
    Spells,
    choose_hazard_model,
    fit_hazard,
    hazard_uses_weights,
    supports_entry,
)
from ._outcome import FittedOutcome, OutcomeRows, choose_outcome_model, fit_outcome
from ._risk_score import inner_splits

__all__ = [
    "FittedHazard",
    "FittedOutcome",
    "OutcomeRows",
    "Spells",
    "choose_hazard_model",
    "choose_outcome_model",
    "fit_hazard",
    "fit_outcome",
    "hazard_uses_weights",
    "inner_splits",
    "supports_entry",
]
