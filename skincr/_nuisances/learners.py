"""The unfitted learners of a fit, checked against the cohort."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._adapters import (
    choose_choice_model,
    choose_classifier,
    choose_hazard_model,
    choose_outcome_model,
    supports_entry,
)
from .._intervals.support import Timeline
from .._learners import (
    KaplanMeierHazard,
    Pairwise,
    ProportionalHazard,
    SplineHazard,
    SplineOutcome,
    frozen_past,
    sees_past,
)
from .._model.cohort import Cohort
from .._model.constants import EVENTS_PER_EFFECT
from .._model.past import Feature, Past, Recalled
from .._model.transitions import CHOICE, KINDS, START, parameter_for
from .._utils.composites import leaves, uses_weights
from .._utils.typing import Array, Learner
from .hazards import Hazard, course_columns
from .propensity import Propensity


class Unfitted(NamedTuple):
    """An unfitted model, and the columns that it sees beside X.

    If it `searches`, it also gets those that its residuals call for. If it `is_ranked`,
    its rows enter late, which it cannot take: it then gives only a score.
    """

    model: Learner
    past: Past
    searches: bool = False
    is_ranked: bool = False

    def with_cuts(self, cuts: Array, clocks: tuple[Recalled, ...]) -> "Unfitted":
        """Tell it of the classes on each clock."""
        return self._replace(past=self.past.with_cuts(cuts, clocks))

    def with_found(self, features: Iterable[Feature]) -> "Unfitted":
        """Show more features to any splines in it; other learners' columns stay."""
        if not _has_splines(self.model):
            return self
        return self._replace(past=self.past.with_found(features))

    @property
    def uses_weights(self) -> bool:
        """Whether weights reach it; the rows for a score are drawn by them."""
        return self.is_ranked or uses_weights(self.model)

    @property
    def is_default(self) -> bool:
        """Whether it is one of the flexible defaults, as it comes."""
        model = self.model.estimator if type(self.model) is Pairwise else self.model
        is_spline = type(model) in (SplineHazard, SplineOutcome)
        return is_spline and vars(model) == vars(type(model)())


@dataclass(frozen=True, eq=False)
class Learners:
    """A hazard model for each transition; the others are None where none is needed."""

    hazards: dict[str, Unfitted]
    visit: Unfitted | None
    outcome: Unfitted | None
    choice: Unfitted | None = None

    @property
    def by_role(self) -> dict[str, Unfitted]:
        """The models, under the first word of their parameters."""
        named = {KINDS[name].role: model for name, model in self.hazards.items()}
        every = {"outcome": self.outcome} | named | {"visit": self.visit}
        every[CHOICE] = self.choice
        return {role: unfitted for role, unfitted in every.items() if unfitted}

    def with_found(
        self,
        hazards: Mapping[str, Hazard],
        choice: Propensity | None,
        *,
        searches: bool,
    ) -> "Learners":
        """Give each model what was found for the fitted one; it may then search on."""

        def shown(unfitted: Unfitted, pasts: Iterable[Past | None]) -> Unfitted:
            found = (feature for past in pasts if past for feature in past.found)
            return unfitted.with_found(found)._replace(
                searches=searches and unfitted.searches
            )

        between = {k: shown(u, [hazards[k].past]) for k, u in self.hazards.items()}
        at_visits = [hazard.past_at_visits for hazard in hazards.values()]
        return replace(
            self,
            hazards=between,
            visit=self.visit and shown(self.visit, at_visits),
            choice=self.choice and shown(self.choice, [choice.past] if choice else []),
        )

    @property
    def read_covariates_themselves(self) -> bool:
        """Whether one of skincr's own learners gets X as it is."""
        ours = SplineOutcome | SplineHazard | ProportionalHazard | Pairwise
        return any(isinstance(own.model, ours) for own in self.by_role.values())


def choose_learners(
    given: Mapping[str, Learner],
    defaults: dict[str, type],
    cohort: Cohort,
    timeline: Timeline,
) -> Learners:
    """Give the models to fit, from the parameters as the user set them."""

    def model_for(parameter: str) -> Learner:
        # An unfitted ensemble has no truth value.
        return defaults[parameter]() if given[parameter] is None else given[parameter]

    def unfitted(parameter: str, model: Learner, is_ranked: bool = False) -> Unfitted:
        is_shared = given[parameter] is None or bool(cohort.past)
        is_wanted = is_shared or is_ranked or sees_past(model)
        is_seen = is_wanted and cohort.past is not False
        past = replace(cohort.layout_of_past(is_seen=is_seen), is_shared=is_shared)
        past = replace(past, packed=_reads_packed(model))
        if is_seen and (own := frozen_past(model)):
            past = past.with_found(own.found)
        return Unfitted(model, past, _has_splines(model), is_ranked)

    outcome, hazards = None, {}
    if "outcome_model" in defaults:
        model = choose_outcome_model(model_for("outcome_model"), cohort)
        outcome = unfitted("outcome_model", model)
    for name, support in timeline.supports.items():
        parameter = parameter_for(KINDS[name].role)
        model = model_for(parameter)
        n_columns = cohort.X.shape[1] + len(course_columns(cohort, name))
        enters_late = cohort.later_visits is not None or support.n_cuts > 0
        enters_late |= KINDS[name].censors  # it sees the treatment, which changes
        if name != START and given[parameter] is None:
            n_events = int(cohort.transitions[name].happened.sum())
            model = _for_few_events(model, n_events, n_columns)
        model = choose_hazard_model(model, parameter, n_columns)
        is_ranked = enters_late and not supports_entry(model)
        hazards[name] = unfitted(parameter, model, is_ranked)
    model = choose_classifier(given["visit_model"], "visit_model")
    visit = unfitted("visit_model", model) if timeline.has_visit_model else None
    model = choose_choice_model(given["choice_model"])
    choice = unfitted("choice_model", model) if cohort.choices else None
    return Learners(hazards, visit, outcome, choice)


def flexible_learners(
    cohort: Cohort, timeline: Timeline, *, has_outcome: bool
) -> Learners:
    """Give the spline learners for every role."""
    defaults: dict[str, type] = {
        parameter_for(kind.role): SplineHazard for kind in KINDS.values()
    }
    defaults |= {"outcome_model": SplineOutcome} if has_outcome else {}
    given = dict.fromkeys([*defaults, "visit_model", "choice_model"])
    return choose_learners(given, defaults, cohort, timeline)


def _reads_packed(model: Learner) -> bool:
    """Tell whether no code but ours sees a model's tables; a subclass's might."""
    model = model.estimator if type(model) is Pairwise else model
    ours = SplineHazard, SplineOutcome, ProportionalHazard, KaplanMeierHazard
    return type(model) in ours


def _has_splines(model: Learner) -> bool:
    """Tell whether a model can take any columns: a frozen one has settled its own."""
    kinds = (isinstance(leaf, SplineHazard | SplineOutcome) for leaf in leaves(model))
    return any(kinds) and frozen_past(model) is None


def _for_few_events(default: Learner, n_events: int, n_columns: int) -> Learner:
    """Shrink the default's effects: from few events, they give wild weights."""
    if n_events < EVENTS_PER_EFFECT:
        return KaplanMeierHazard()
    if isinstance(default, ProportionalHazard):  # it has no penalty of its own
        # A fifth of each effect goes at ten events a column, and soon nothing after.
        alpha = (EVENTS_PER_EFFECT * n_columns / 2) ** 2 / n_events
        return ProportionalHazard(alpha=alpha)
    return default
