"""Signs that a hazard model misses a pattern.

If a hazard is right, martingale residuals are unrelated to any function of the past.
That screen is cheap, but in a large cohort it finds every harmless flaw too. So when it
fires, the fit is compared with one that has the default hazard model.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.stats import norm

from .._columns.covariates import CovariateBasis
from .._columns.tables import sample_rows
from .._engine.fit import Fit
from .._engine.scores import Scores
from .._findings import Finding, Found, check
from .._formulas.runs import ratio
from .._inference import Estimates
from .._learners import SplineHazard
from .._model.cohort import Cohort
from .._model.transitions import KINDS
from .._nuisances.folds import Split
from .._nuisances.learners import Learners, Unfitted
from .._strategies.forms import Axis, GivenTheta, label_array
from .._utils.composites import describe
from .._utils.parallel import Runner, single_threaded
from .._utils.typing import Array

_MOST_FEATURES, _MOST_PAIRED, _MOST_CELLS = 200, 8, 1_000_000
_HARM = 1.25  # standard errors, at which a 95% interval covers in three samples of four


@check("fit")
def underfitting(
    fit: Fit, scores: Scores, learners: Learners, splits: list[Split]
) -> Found:
    """A hazard model of yours misses a pattern, and the default would move a result by
    over {_HARM} standard errors.
    """
    if not learners.may_underfit:
        return
    fires = _screen(scores.residuals, fit.cohort)
    fired = compress(learners.hazards.items(), fires)
    suspects = {name: own for name, own in fired if not own.is_default_hazard}
    if not suspects:
        return
    who = " and ".join(
        f"{KINDS[name].role}_model {describe(s.model)}" for name, s in suspects.items()
    )
    advice = (
        "Use SplineHazard(), which is the default of IncrementalEffectEstimator, or "
        "mix yours with it in a StackedHazard. balance() shows what is left unadjusted."
    )
    if fit.cohort.past is None and not all(s.past.names for s in suspects.values()):
        advice = (
            "It does not see the time since the last visit, or earlier values: to let "
            f"it, pass past=True to the History. {advice}"
        )
    default = Unfitted(
        SplineHazard(), fit.cohort.layout_of_past(is_seen=fit.cohort.past is not False)
    )
    hazards = learners.hazards | dict.fromkeys(suspects, default)
    flexible = replace(learners, hazards=hazards, outcome=None)
    ours = replace(fit, verbose=0)
    try:
        refits = fit.cross_fitted(Runner(fit.n_jobs), flexible, splits).folds
        pairs = zip(fit.folds, refits, strict=True)
        folds = [replace(fold, hazards=refit.hazards) for fold, refit in pairs]
        harm = _harm(ours, replace(ours, folds=folds))
    except (TypeError, ValueError):  # it cannot read these covariates, or they overflow
        harm = "The harm could not be measured"
    if harm:
        yield Finding(
            f"{who} underfits: it misses a pattern in the data. {harm}. {advice}",
            shareable=f"{who} misses a pattern, which can bias the estimates.",
        )


@single_threaded
def _screen(residuals: Array, cohort: Cohort) -> list[bool]:
    """Tell, for each transition, whether its residuals follow some feature."""
    visits = sample_rows(residuals, _MOST_CELLS // max(cohort.X.shape[1], 20))
    X = cohort.covariates(
        visits, cohort.layout_of_past(is_seen=cohort.past is not False)
    )
    weights = cohort.weights_or_ones[cohort.visits.subject[visits]]
    residuals = residuals[visits].transpose(1, 2, 0) * weights
    basis = CovariateBasis(X, residuals[:, 0].copy(), _MOST_FEATURES)
    features = _bends(basis.transform(X).astype(np.float32))
    squares = features**2
    fires = []
    # The floors make a statistic 0 where its residuals are all 0, or only rounding.
    for sums in residuals:
        simple, with_outcome = sums[:2], sums[2:4]
        single = simple.T.astype(np.float32)
        # Less their part that is due to the outcome's mere level.
        level = (with_outcome[0] @ simple[0]) / (simple[0] @ simple[0] + 1e-300)
        alone = np.vstack([simple, with_outcome - level * simple, sums[4:]])
        noise = (alone**2).sum(axis=1) + 1e-20 * (sums**2).sum(axis=1)
        z = np.append(
            alone.sum(axis=1) / np.sqrt(noise + 1e-300),
            features @ single / np.sqrt(squares @ single**2 + 1e-30),
        )
        n_tests = len(z) - (not sums[4].any())  # most cohorts have no classes of gaps
        fires.append(bool(np.abs(z).max() > norm.isf(0.025 / n_tests)))
    return fires


def _bends(linear: Array) -> Array:
    """Add curves, steps and products to standardised covariates, all centred."""
    first, second = np.triu_indices(min(len(linear), _MOST_PAIRED), k=1)
    shapes = linear, np.abs(linear), np.sin(2 * linear), linear > 0.7, linear < -0.7
    features = np.vstack([*shapes, linear[first] * linear[second]])
    features -= features.mean(axis=1, keepdims=True)
    return features * (np.abs(features).max(axis=1, keepdims=True, initial=0) > 1e-5)


def _harm(ours: Fit, default: Fit) -> str:
    """Describe the largest move of an estimate or a contrast, if it matters."""
    given = ours.strategies.given
    picked = np.unique(np.linspace(0, len(given) - 1, 8).round().astype(int))
    # Halving and doubling too, since evaluate() may be asked for them later.
    members = [*(given.members[k] for k in picked), 0.5, 2.0]
    names = [given.axis.describe(np.array([k])) for k in picked]
    names += ["theta = 0.5", "theta = 2"]
    theta = ours.read(GivenTheta(Axis(label_array(names), "theta", "named"), members))

    def estimates(fit: Fit) -> list[Estimates]:
        levels = fit.estimate(fit.terms(fit.evaluate(theta, *fit.main_outcomes)))
        return [levels, levels.relative_to(levels.references)]

    a, b = estimates(ours), estimates(default)
    old, new = (np.array([e.values[:-1] for e in pair]) for pair in (a, b))
    errors = np.min([[e.std_errors()[:-1] for e in pair] for pair in (a, b)], axis=0)
    moves = ratio(np.abs(new - old), errors)
    kind, k = np.unravel_index(np.argmax(moves), moves.shape)
    if moves[kind, k] < _HARM:
        return ""
    return (
        f"With the default hazard model, the {('estimate', 'contrast')[kind]} for "
        f"{names[k]} moves from {old[kind, k]:.4g} to {new[kind, k]:.4g}, which is "
        f"{moves[kind, k]:.1f} standard errors"
    )
