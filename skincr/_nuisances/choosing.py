"""Check the learners against the cohort, before any is fitted."""

from collections.abc import Mapping
from typing import Any

from .._adapters import choose_hazard_model, choose_outcome_model, choose_visit_model
from .._intervals.timeline import Timeline
from .._learners import (
    KaplanMeierHazard,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
    sees_past,
)
from .._model.cohort import Cohort
from .._utils.typing import Learner
from .folds import Learners
from .hazards import Choice

_DROPOUTS_PER_EFFECT = 10


def choose_learners(
    given: Mapping[str, Learner],
    defaults: dict[str, type],
    cohort: Cohort,
    timeline: Timeline,
) -> Learners:
    """Give the models to fit, from the parameters as the user set them."""
    # An unfitted ensemble has no truth value.
    models = {
        k: default() if given[k] is None else given[k]
        for k, default in defaults.items()
    }
    n_columns, has_changes = cohort.X.shape[1], cohort.later_visits is not None
    chosen = {}
    if "outcome_model" in models:
        chosen["outcome"] = choose_outcome_model(models["outcome_model"], cohort)
    chosen["hazard"] = choose_hazard_model(
        models["hazard_model"], "hazard_model", n_columns, needs_entry=has_changes
    )
    if cohort.dropped.any():
        dropout = models["dropout_model"]
        if given["dropout_model"] is None:
            dropout = _for_few_dropouts(
                dropout, int(cohort.dropped.sum()), n_columns + 2
            )
        chosen["dropout"] = choose_hazard_model(
            dropout, "dropout_model", n_columns + 2, needs_entry=True
        )
    visit = choose_visit_model(given["visit_model"])
    if any(schedule.has_visit_model for schedule in timeline.schedules):
        chosen["visit"] = visit

    choices: dict[str, Any] = dict.fromkeys(["hazard", "dropout", "visit", "outcome"])
    for name, model in chosen.items():
        wants_past = given[f"{name}_model"] is None or sees_past(model)
        choices[name] = Choice(
            model, wants_past if cohort.past is None else cohort.past
        )
    return Learners(**choices)


def reads_covariates_itself(learners: Learners) -> bool:
    """Tell whether one of skincr's own learners gets X as it is."""
    ours = SplineOutcome | SplineHazard | ProportionalHazard
    return any(c and isinstance(c.model, ours) for c in vars(learners).values())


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
