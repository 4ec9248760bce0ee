"""Fit any classifier, and read from it the chance of each treatment."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.dummy import DummyClassifier

from .._learners import Pairwise
from .._learners.base import LearnerRows
from .._learners.calls import fit_learner, shielded
from .._learners.constants import LEAST_CHANCE
from .._model.choices import NO_LABEL, Choices
from .._pickles import recorded
from .._utils.composites import describe, seeded_clone
from .._utils.messages import show_values
from .._utils.typing import Array, Learner, Table
from .errors import blaming
from .regression import choose_classifier, classifies, table_for

_ROUNDS_TO_LEVEL = 200


def choose_choice_model(model: Learner | None) -> Learner:
    """Check the user's model before any fitting, and return the one to fit."""
    model = choose_classifier(model, "choice_model")
    return model if classifies(model) else Pairwise(model)


@dataclass(frozen=True, eq=False)
class ChoiceRows(LearnerRows):
    """A row for each start, with the code of the label that was `chosen`."""

    chosen: Array
    weights: Array | None
    groups: Array


@recorded("FittedChoice")
@dataclass(frozen=True, eq=False)
class FittedChoice:
    """The user's fitted `model`, and the code of each of its classes.

    Each label's chance is multiplied by its `factor`, before they are scaled to 1.
    """

    model: Learner
    name: str
    codes: Array
    factors: Array

    def predict(self, X: Table) -> Array:
        """Give the chances, (labels, rows). Not even an unseen label's is 0."""
        chances = np.zeros((len(self.factors), X.shape[0]))
        if X.shape[0]:
            with blaming(self.name):
                table = shielded(self.model, table_for(self.model, X))
                chances[self.codes] = np.asarray(self.model.predict_proba(table)).T
                if not np.isfinite(chances).all():
                    raise ValueError("it returned NaN or infinite predictions")
        chances = np.maximum(chances * self.factors[:, None], LEAST_CHANCE)
        return chances / chances.sum(axis=0)


def fit_choice(
    model: Learner, rows: ChoiceRows, choices: Choices, seed: int, place: str
) -> FittedChoice:
    """Fit a clone; `place` says which fold that is, for errors."""
    name = f"choice_model {describe(model)} on {place}"
    seen, ranks = np.unique(rows.chosen, return_inverse=True)
    weights, past = rows.weights, rows.past
    if len(seen) == 1 or rows.X.shape[1] == 0:  # which classifiers refuse
        model, past = DummyClassifier(), None
    if weights is not None:
        weights = weights / weights.mean() if np.ptp(weights) else None
    table = table_for(model, rows.X)

    def fit(y: Array) -> Learner:
        return fit_learner(
            seeded_clone(model, seed), table, y, weights, rows.groups, past
        )

    with blaming(name):
        try:
            fitted = fit(np.array(choices.labels)[rows.chosen])
        except (TypeError, ValueError):
            # XGBoost takes only 0, 1, ... as classes, and few classifiers take 2.5.
            fitted, codes = fit(ranks), seen
        else:
            codes = _codes_of(fitted, choices, seen)
    adapter = FittedChoice(fitted, name, codes, np.ones(len(choices.labels)))
    weights = np.ones(len(ranks)) if weights is None else weights
    observed = choices.flags(rows.chosen)
    return replace(
        adapter, factors=_levelling(adapter.predict(rows.X), observed, weights)
    )


def _codes_of(fitted: Learner, choices: Choices, seen: Array) -> Array:
    """Match a model's classes to the labels. A frozen one may have had their ranks."""
    classes = list(getattr(fitted, "classes_", range(len(seen))))
    if NO_LABEL not in (codes := choices.find(classes)):
        return codes
    if classes != list(range(len(seen))):
        raise ValueError(
            f"its classes are {show_values(classes, 20)}, and the labels of choice are "
            f"{show_values(choices.labels, 20)}"
        )
    return seen


def _levelling(chances: Array, observed: Array, weights: Array) -> Array:
    """Undo class weights or resampling, which multiply everyone's odds of a label.

    All are 1 unless the model expects clearly more or fewer of a label than it saw.
    """
    factors, residuals = np.ones(len(chances)), observed - chances
    is_seen = observed.any(axis=1)
    noise = np.sqrt(residuals**2 @ weights**2)
    if (np.abs(residuals @ weights) <= 2 * noise)[is_seen].all():
        return factors
    for _ in range(_ROUNDS_TO_LEVEL):
        factors = (observed @ weights) / (chances @ (weights / (factors @ chances)))
    return factors / factors.max()
