"""Signs of what is amiss with the learners: before they are fitted, and after.

If a hazard is right, martingale residuals are unrelated to any function of the past.
That screen is cheap, but in a large cohort it finds every harmless flaw too. So when it
fires, the fit is compared with one that has the default hazard model.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.stats import norm

from .._adapters import hazard_uses_weights
from .._columns.covariates import CovariateBasis
from .._columns.tables import sample_rows
from .._engine.fit import Fit
from .._engine.kernel import Evaluation
from .._engine.scores import Scores
from .._findings import Finding, Found, check
from .._formulas.runs import ratio
from .._formulas.scores import BrierSums
from .._inference import Estimates
from .._learners import SplineHazard
from .._learners.constants import MAX_CHANCE
from .._model.cohort import Cohort
from .._model.transitions import DROPOUT, KINDS
from .._nuisances.folds import Nuisances, Split
from .._nuisances.learners import Learners, Unfitted
from .._strategies.forms import Axis, GivenTheta, label_array
from .._utils.composites import describe
from .._utils.parallel import Runner, single_threaded
from .._utils.typing import Array
from .weights import deciding_covariate

_LARGEST_GAIN = 0.03  # in the Brier skill of who is still waiting
_ALMOST_NO_CHANCE, _SHARE_WITHOUT_CHANCE = 0.05, 0.02
_MOST_FEATURES, _MOST_PAIRED, _MOST_CELLS = 200, 8, 1_000_000
_HARM = 1.25  # standard errors, at which a 95% interval covers in three samples of four


def check_settings(fit: Fit, learners: Learners, splits: list[Split]) -> list[Finding]:
    """Run the checks that need no learner fitted."""
    findings = _repeated_splits(splits, len(fit.cohort))
    return findings + _weights_ignored(fit.cohort, learners)


def check_learners(
    fit: Fit, evaluation: Evaluation, learners: Learners, splits: list[Split]
) -> list[Finding]:
    """Run the checks of the fitted learners, which need no strategy."""
    scores = evaluation.scores
    assert scores is not None
    findings = _treatment_ignored(fit.folds) + _unscaled_columns(fit.folds)
    findings += _overfitting(fit, scores) or underfitting(fit, scores, learners, splits)
    findings += _certain_starts(fit.cohort, scores)
    return findings + _unlikely_to_stay(fit.cohort, evaluation.hazards[DROPOUT])


@check("fit")
def _repeated_splits(splits: list[Split], n_subjects: int) -> Found:
    """`n_repeats` repeats the same splits."""
    n_repeats = sum(len(test) for _, test in splits) // n_subjects
    n_like_first = sum(np.array_equal(test, splits[0][1]) for _, test in splits)
    if n_like_first == n_repeats > 1:
        yield Finding(
            f"n_repeats={n_repeats} repeats the same splits. Pass a number of folds "
            "as cv, or a shuffling splitter without a random_state.",
            shareable="The repeats of the cross-fitting all used the same splits.",
        )


@check("fit")
def _weights_ignored(cohort: Cohort, learners: Learners) -> Found:
    """There are sampling weights, and [a learner](learners.md) does not use them."""
    if cohort.weights is None:
        return
    for name, model in learners.by_role.items():
        if not hazard_uses_weights(model):
            yield Finding(
                f"{name}_model {describe(model)} does not use sample_weight. The "
                "average is weighted, but that learner describes the sample rather "
                "than the population. Use one that takes weights, such as the default.",
                shareable=True,
            )


@check("fit")
def _treatment_ignored(folds: list[Nuisances]) -> Found:
    """The preprocessing of the outcome model drops the treatment columns."""
    if all(fold.outcome and fold.outcome.drops_time for fold in folds):
        yield Finding(
            "outcome_model ignores treatment_time and treated, which costs precision "
            "and makes predict flat. Its preprocessing drops them: in a "
            "ColumnTransformer, list them or pass remainder='passthrough'.",
            shareable=True,
        )


@check("fit")
def _unscaled_columns(folds: list[Nuisances]) -> Found:
    """The outcome model's columns differ hugely in scale, and it suffers from that."""
    if any(fold.outcome and fold.outcome.is_badly_scaled for fold in folds):
        yield Finding(
            "The scales of outcome_model's columns differ more than 100,000-fold, as "
            "when time is in seconds. It then neglects the small ones, which costs "
            "precision. Put a StandardScaler before it, in a pipeline.",
            shareable=True,
        )


@check("fit")
def _overfitting(fit: Fit, scores: Scores) -> Found:
    """Shrinking a hazard or visit model towards the average would predict clearly
    better.
    """
    for name in scores.names:
        sums = scores.brier(name, fit.n_repeats)
        if _overfits(sums, fit.kernel.rounds_to_bins):
            gain = 100 * sums.gain_from_shrinking()
            yield Finding(
                f"{name}_model overfits: shrinking its predictions towards the average "
                f"would gain {gain:.2g} points of Brier skill. That biases the "
                "estimates while standard errors look fine. Try larger leaves "
                "(min_samples_leaf), more penalty, or the default hazard model.",
                shareable=f"The {name} model overfits, which can bias the estimates.",
                numbers={"gain": gain},
            )


def _overfits(sums: BrierSums, is_by_bins: bool) -> bool:
    gain = sums.gain_from_shrinking()
    if is_by_bins:
        return gain > _LARGEST_GAIN
    # In a short time, skills are as small as the chances, so the noise is set against
    # those: it must near the size of a typical chance, and be beyond what luck
    # explains.
    noise = gain * sums.observed / sums.crude if sums.crude else np.inf
    return sums.observed > 20 and noise > 0.75 + 80 / sums.observed


@check("fit")
def _certain_starts(cohort: Cohort, scores: Scores) -> Found:
    """Over 1% of subjects get a chance of {MAX_CHANCE:.0%} of starting in one bin,
    which is capped.
    """
    n_capped = np.count_nonzero(scores.near_certain)
    everybody_treated = cohort.treated.all()  # has a check of its own
    if n_capped > max(3, 0.01 * len(cohort)) and not everybody_treated:
        yield Finding(
            f"hazard_model gives {n_capped:,} subjects a chance of treatment of "
            f"{MAX_CHANCE} or more within one bin; jumps above that were capped. "
            "Results for theta < 1 depend on the cap. Try the default hazard model, "
            "which is exact for tied times, larger leaves, or an earlier horizon.",
            shareable="The hazard model finds it all but certain that some subjects "
            "start, so results for slower treatment are unreliable.",
            numbers={"n_subjects": n_capped},
        )


@check("fit", lasting=True)
def _unlikely_to_stay(cohort: Cohort, dropout_hazard: Array) -> Found:
    """Over {_SHARE_WITHOUT_CHANCE:.0%} of subjects have less than a
    {_ALMOST_NO_CHANCE:.0%} chance of not dropping out.
    """
    unlikely = np.exp(-dropout_hazard) < _ALMOST_NO_CHANCE
    if (share := np.average(unlikely, weights=cohort.weights)) > _SHARE_WITHOUT_CHANCE:
        cause = deciding_covariate(cohort, dropout_hazard)
        decides = (
            f"{cause!r} largely decides who is censored."
            if cause
            else "Often a covariate such as the year of entry decides who is censored."
        )
        yield Finding(
            f"{share:.0%} of subjects have almost no chance (under "
            f"{_ALMOST_NO_CHANCE:.0%}) of staying to the horizon, so the data cannot "
            f"tell their outcomes, and the estimates can be far off. {decides} Choose "
            "an earlier horizon, leave out those who entered too late to reach it, or "
            "drop that covariate if it confounds nothing.",
            shareable="Some subjects have almost no chance of staying to the horizon, "
            f"so the estimates can be far off. {decides}",
            numbers={"share": share},
        )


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
