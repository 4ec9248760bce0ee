"""Check the learners against the cohort, before any is fitted."""

from collections.abc import Mapping

from .._adapters import choose_hazard_model, choose_outcome_model, hazard_uses_weights
from .._cohort._cohort import Cohort
from .._fitting._cross_fitting import Learners
from .._learners import (
    KaplanMeierHazard,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
)
from .._utils._composites import describe, fit_keyword
from .._utils._messages import warn
from .._utils._typing import Learner

_DROPOUTS_PER_EFFECT = 10


def choose_learners(
    given: Mapping[str, Learner], defaults: dict[str, type], cohort: Cohort
) -> Learners:
    """Give the models to fit, from the parameters as the user set them."""
    # An unfitted ensemble has no truth value.
    models = {
        k: default() if given[k] is None else given[k]
        for k, default in defaults.items()
    }
    n_columns, has_changes = cohort.X.shape[1], cohort.changes is not None
    outcome = dropout = None
    if "outcome_model" in models:
        outcome = choose_outcome_model(models["outcome_model"], cohort)
    hazard = choose_hazard_model(
        models["hazard_model"], "hazard_model", n_columns, needs_entry=has_changes
    )
    if cohort.dropped.any():
        dropout = models["dropout_model"]
        if given["dropout_model"] is None:
            dropout = _for_few_dropouts(
                dropout, int(cohort.dropped.sum()), n_columns + 2
            )
        dropout = choose_hazard_model(
            dropout, "dropout_model", n_columns + 2, needs_entry=True
        )
    learners = Learners(hazard, dropout, outcome)
    if cohort.weights is not None:
        for name, model in vars(learners).items():
            uses_weights = fit_keyword if name == "outcome" else hazard_uses_weights
            if model is not None and not uses_weights(model):
                warn(
                    f"{name}_model {describe(model)} does not use sample_weight. The "
                    "average is weighted, but that learner describes the sample rather "
                    "than the population. Use one that takes weights, such as the "
                    "default."
                )
    return learners


def reads_covariates_itself(learners: Learners) -> bool:
    """Tell whether one of skincr's own learners gets X as it is."""
    ours = SplineOutcome | SplineHazard | ProportionalHazard
    return any(isinstance(model, ours) for model in vars(learners).values())


def _for_few_dropouts(default: Learner, n_dropouts: int, n_columns: int) -> Learner:
    """Shrink the default's effects: from few dropouts, they give wild weights."""
    if n_dropouts < _DROPOUTS_PER_EFFECT:
        return KaplanMeierHazard()
    if isinstance(default, ProportionalHazard):  # it has no penalty of its own
        # A fifth of each effect goes at ten dropouts a column, and soon nothing after.
        return ProportionalHazard(
            alpha=(_DROPOUTS_PER_EFFECT * n_columns / 2) ** 2 / n_dropouts
        )
    return default
