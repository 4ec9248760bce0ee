"""Signs that a hazard misses a pattern, and the harm that this does.

A screen of the residuals is cheap, but in a large cohort it finds every harmless flaw
too. So when one fires, the models are fitted again with what was missed, and only a
result that moves draws a warning.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._engine.closed_form import choose_kernel
from .._engine.fit import Fit
from .._engine.scores import Model, Moments, Scores, shares_to_screen
from .._findings import Finding, Found, check
from .._formulas.runs import ratio
from .._inference import Estimates
from .._intervals.at_risk import joined
from .._intervals.inferring import fitting_grid
from .._learners import sees_past
from .._model.cohort import Cohort
from .._model.outcomes import UPTAKE
from .._model.transitions import CHOICE, DROPOUT, parameter_for, role_of
from .._nuisances.clusters import members_get_the_same, members_start_apart
from .._nuisances.folds import Split
from .._nuisances.learners import Learners, Unfitted, flexible_learners
from .._strategies.forms import Axis, GivenTheta, Member, label_array
from .._strategies.strategy import Strategy
from .._utils.composites import describe
from .._utils.parallel import Runner, single_threaded
from .._utils.typing import Array
from .screen import Screen, halves_of

_HARM = 1.25  # standard errors, at which a 95% interval covers in three samples of four
_HARM_TO_UPTAKE = 2.0  # which may never be asked for
_CLUSTERS_DIFFER = 4.0  # z
_OF_CHANCES = {"visit", CHOICE}  # the models that are classifiers
_MOST_CHOICES_TRIED = 4
_UNMEASURED = "The harm could not be measured"


@dataclass(frozen=True, eq=False)
class _Trial:
    """A fit, with what made it and its held-out scores."""

    fit: Fit
    learners: Learners
    splits: list[Split]
    given_scores: Scores | None = None

    @cached_property
    def moments(self) -> dict[Model, Moments]:
        scores = self.given_scores or self.fit.evaluate_and_score(self._runner).scores
        assert scores is not None
        return {model: joined(drawn) for model, drawn in scores.moments.items()}

    @cached_property
    def screens(self) -> dict[Model, Screen]:
        cohort, shares = self.fit.cohort, shares_to_screen(self.fit.cohort)
        return {
            k: Screen(cohort, k.transition, own, shares[k.transition])
            for k, own in self.moments.items()
        }

    def unfitted(self, model: Model) -> Unfitted:
        return self.learners.by_role[model.role]

    def refitted(self, learners: Learners, **changes: Any) -> "_Trial":
        fit = replace(self.fit, **changes).cross_fitted(
            self._runner, learners, self.splits
        )
        return _Trial(fit, learners, self.splits)

    def with_columns(self, columns: dict[str, Array]) -> "_Trial":
        """Fit the flexible learners, with more covariates."""
        fit, cohort = self.fit, self.fit.cohort.with_columns(columns)
        learners = flexible_learners(cohort, fit.timeline, has_outcome=fit.is_augmented)
        fold = fit.folds[0]
        learners = learners.with_found(fold.hazards, fold.choice, searches=True)
        return self.refitted(learners, kernel=replace(fit.kernel, cohort=cohort))

    @property
    def _runner(self) -> Runner:
        return Runner(self.fit.n_jobs)


def check_hazards(
    fit: Fit, scores: Scores, learners: Learners, splits: list[Split], time_grid: Any
) -> list[Finding]:
    """Give the first flaw that does harm, since mending it changes all the rest."""
    ours = _Trial(replace(fit, verbose=0), learners, splits, scores)
    if findings := _coarse_bins(ours, time_grid):
        return findings
    best = ours
    with single_threaded.with_openmp():
        suspects = [
            model
            for model, screen in ours.screens.items()
            if not ours.unfitted(model).is_default
            and (screen.fails_simple_shapes() or screen.fails_trees)
        ]
    if suspects:
        try:
            best = ours.refitted(_with_defaults(ours, suspects))
            harm = _harm(ours.fit, best.fit, f"the default {_roles(suspects)}")
        except (TypeError, ValueError):  # it cannot read these covariates, or overflows
            harm = _UNMEASURED
        if harm:
            return underfitting(ours, suspects, harm)
    return _clusters_differ(ours, best) or _missed_pattern(ours, best)


def _with_defaults(ours: _Trial, suspects: list[Model]) -> Learners:
    fit, learners = ours.fit, ours.learners
    flexible = flexible_learners(fit.cohort, fit.timeline, has_outcome=False)
    roles = {model.role for model in suspects}
    hazards = {k: own for k, own in flexible.hazards.items() if role_of(k) in roles}
    others = {role: flexible.by_role[role] for role in roles & _OF_CHANCES}
    return replace(learners, hazards=learners.hazards | hazards, **others)


def _roles(models: list[Model]) -> str:
    roles = (model.role if model.role in _OF_CHANCES else "hazard" for model in models)
    return f"{' and '.join(dict.fromkeys(roles))} model"


@check("fit")
def underfitting(ours: _Trial, suspects: list[Model], harm: str) -> Found:
    """A hazard, stop, dropout, visit or choice model of yours misses a pattern, and the
    default would move a result by over {_HARM} standard errors.
    """
    own = {model.role: ours.unfitted(model) for model in suspects}
    named = (f"{parameter_for(role)} {describe(u.model)}" for role, u in own.items())
    who = " and ".join(dict.fromkeys(named))
    left_out = " and ".join(parameter_for(role) for role in own if role in _OF_CHANCES)
    advice = left_out and f"Leave {left_out} out, to use the default. "
    if set(own) - _OF_CHANCES:
        advice += (
            "Use SplineHazard(), which is the default of IncrementalEffectEstimator, "
            "or mix yours with it in a StackedHazard. "
        )
    if ours.fit.cohort.past is None and not all(
        u.past.is_shared or sees_past(u.model) for u in own.values()
    ):
        advice = (
            "It does not see the time since the last visit, or earlier values: to let "
            f"it, pass past=True to the History, or past='all'. {advice}"
        )
    with single_threaded.with_openmp():
        about = _about([ours.screens[model] for model in suspects]) or "in the data"
    yield Finding(
        f"{who} underfits: it misses a pattern {about}. {harm}. {advice}balance() "
        "shows what is left unadjusted.",
        shareable=f"{who} misses a pattern, which can bias the estimates.",
    )


@check("fit")
def _missed_pattern(ours: _Trial, best: _Trial) -> Found:
    """Boosted trees find a pattern that the default hazard, stop, dropout, visit or
    choice model misses too, and adding it moves a result by over {_HARM} standard
    errors.
    """
    with single_threaded.with_openmp():
        failed = {k: screen for k, screen in best.screens.items() if screen.fails_trees}
        patterns = [row for screen in failed.values() for row in screen.pattern()]
    if not failed:
        return
    columns = {f"missed pattern {k}": row for k, row in enumerate(patterns)}
    if harm := _harm_without(ours, best, columns, "that pattern added"):
        who = " and ".join(dict.fromkeys(model.role for model in failed))
        with single_threaded.with_openmp():
            about = _about(list(failed.values()))
        yield Finding(
            f"The {who} model misses a pattern {about}. {harm}. Add a column that says "
            "how these act together, as the rule that clinicians follow would. Or try "
            "HistGradientBoostingClassifier(max_depth=3), in a ClassifierHazard or as "
            "visit_model or choice_model, with past='all' in any History.",
            shareable=f"The {who} model misses a pattern, which can bias estimates.",
        )


def _about(screens: list[Screen]) -> str:
    names = (
        name for screen in screens if screen.fails_trees for name in screen.columns()
    )
    listed = ", ".join(dict.fromkeys(names))
    return listed and f"in {listed}"


@check("fit")
def _clusters_differ(ours: _Trial, best: _Trial) -> Found:
    """Clusters differ in how soon their members start or stop, or in which treatment
    they get. No model knows that, and allowing for it moves an estimate by over {_HARM}
    standard errors.
    """
    cohort = ours.fit.cohort
    if cohort.splits_clusters or not members_start_apart(cohort):
        return
    steps = dict.fromkeys(model._replace(at_visits=False) for model in best.moments)
    found = {k: _keenness(best, k) for k in steps if k.transition != DROPOUT}
    differ = {step: keen for step, keen in found.items() if keen is not None}
    columns = {f"keenness of the cluster {k}": v for k, v in enumerate(differ.values())}
    if differ and (
        harm := _harm_without(ours, best, columns, "that allowed for", uptake=False)
    ):
        names = [step.transition for step in differ]
        verbs = " and ".join(own.name for own in cohort.course if own.name in names)
        ways = [f"how soon their members {verbs}"] if verbs else []
        ways += ["which treatment is given"] if CHOICE in names else []
        yield Finding(
            f"The clusters differ in {' and in '.join(ways)}, beyond what X "
            f"explains, and clusters= alone does not adjust for that. {harm}. Add the "
            "cluster to X as text or a categorical, and pass a number of folds as cv.",
            shareable=f"Clusters differ in {' and in '.join(ways)}, and the estimates "
            "are not adjusted for that.",
        )


def _keenness(trial: _Trial, step: Model) -> Array | None:
    """Give the cluster's excess of some events at each visit, if clusters differ."""
    cohort, both = trial.fit.cohort, (step, step._replace(at_visits=True))
    if step.label is not None and members_get_the_same(cohort, step.label):
        return None
    moments = [own for model, own in trial.moments.items() if model in both]
    drawn = joined(moments)
    subject = cohort.visits.subject[drawn.visit]
    # Each half of a cluster is judged by the other, and so not by its own events.
    half = 2 * cohort.units + halves_of(np.arange(len(cohort)))
    size, weights = 2 * cohort.units.max() + 2, cohort.weights_or_ones[subject]
    observed, expected = (
        np.bincount(half[subject], weights * counts, size)
        for counts in (drawn.observed, drawn.expected)
    )
    z = ratio(observed - expected, np.sqrt(observed + expected))
    agreement = z[::2] * z[1::2]  # by chance, with a standard deviation of about 2 / 3
    by_chance = 2 / 3 * np.sqrt(np.count_nonzero(agreement))
    if agreement.sum() <= _CLUSTERS_DIFFER * by_chance:
        return None
    return np.log((observed + 1) / (expected + 1))[half ^ 1][cohort.visits.subject]


@check("fit")
def _coarse_bins(ours: _Trial, time_grid: Any) -> Found:
    """With follow-up, events crowd within the bins of your `time_grid`, and the default
    bins would move a result by over {_HARM} standard errors.
    """
    fit, cohort = ours.fit, ours.fit.cohort
    if isinstance(time_grid, str) or fit.kernel.rounds_to_bins:
        return
    supports = fit.timeline.supports.items()
    if any(
        fitting_grid(cohort, cohort.transitions[k], s) is not s.grid
        for k, s in supports
    ):
        finer = ours.refitted(
            ours.learners, kernel=choose_kernel(cohort, "auto", fit.seed)[0]
        )
        if harm := _harm(fit, finer.fit, "the default bins"):
            yield Finding(
                "time_grid is too coarse: within its bins, observed and expected "
                f"events do not agree. {harm}. Leave time_grid out.",
                shareable="Too coarse bins of time bias the estimates.",
            )


def _harm_without(
    ours: _Trial,
    best: _Trial,
    columns: dict[str, Array],
    what: str,
    *,
    uptake: bool = True,
) -> str:
    try:
        return _harm(ours.fit, best.with_columns(columns).fit, what, uptake=uptake)
    except (TypeError, ValueError):  # only the user's learners can read these columns
        return _UNMEASURED


def _asked_later(cohort: Cohort) -> dict[str, Member]:
    """Name some strategies that evaluate() may well be asked for."""
    asked: dict[str, Member] = {}
    if not cohort.starts_at_baseline:
        asked |= {"theta = 0.5": 0.5, "theta = 2": 2.0}
    for transition in cohort.course[1:]:
        changed = (Strategy(**{transition.name: theta}) for theta in (0.0, 2.0))
        asked |= {repr(strategy): strategy for strategy in changed}
    if (choices := cohort.choices) is not None:
        commonest = np.argsort(-choices.counts(), kind="stable")[:_MOST_CHOICES_TRIED]
        chosen = (Strategy(choose=choices.labels[code]) for code in commonest)
        asked |= {repr(strategy): strategy for strategy in chosen}
    return asked


def _harm(ours: Fit, better: Fit, what: str, *, uptake: bool = True) -> str:
    """Describe the largest move of a result, if it matters; uptakes come last."""
    given = ours.strategies.given
    usable = np.arange(len(given))
    if is_wider := better.cohort.X.shape[1] > ours.cohort.X.shape[1]:
        usable = usable[ours.strategies.is_constant]  # a function would see more
    picked = np.unique(
        usable[np.linspace(0, len(usable) - 1, min(len(usable), 8)).round().astype(int)]
    )
    later = _asked_later(ours.cohort)
    members = [*(given.members[k] for k in picked), *later.values()]
    names = [*(given.axis.describe(np.array([k])) for k in picked), *later]
    theta = GivenTheta(Axis(label_array(names), "theta", "named"), members)
    also = [UPTAKE] * (uptake and ours.is_augmented)

    def estimates(fit: Fit) -> list[Estimates]:
        evaluation = fit.evaluate(fit.read(theta), *fit.main_outcomes, *also)
        levels, *uptakes = map(
            fit.estimate, [fit.terms(evaluation), *evaluation.phi[1:]]
        )
        return [levels, levels.relative_to(levels.references), *uptakes]

    a, b = estimates(ours), estimates(better)
    old, new = (np.array([e.values[:-1] for e in results]) for results in (a, b))
    errors = np.array([[e.std_errors()[:-1] for e in results] for results in (a, b)])
    # The flexible outcome model may be far more precise, which is no sign of a bias.
    errors = errors[0] if is_wider else errors.min(axis=0)
    moves = ratio(np.abs(new - old), errors)
    if moves[:2].max() >= _HARM:
        moves = moves[:2]
    elif moves.max() < _HARM_TO_UPTAKE:
        return ""
    kind, k = np.unravel_index(np.argmax(moves), moves.shape)
    return (
        f"With {what}, the {('estimate', 'contrast', 'uptake')[kind]} for {names[k]} "
        f"moves from {old[kind, k]:.4g} to {new[kind, k]:.4g}, which is "
        f"{moves[kind, k]:.1f} standard errors"
    )
