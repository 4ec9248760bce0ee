"""Signs of what is amiss with the learners: before they are fitted, and after."""

from typing import Any

import numpy as np

from .._engine.fit import Fit
from .._engine.kernel import Evaluation
from .._engine.scores import Scores
from .._findings import Finding, Found, check
from .._formulas.scores import BrierSums
from .._learners.constants import MAX_CHANCE
from .._model.cohort import Cohort
from .._model.transitions import CHOICE, DROPOUT, RESTART, START, parameter_for
from .._nuisances.folds import Nuisances, Split
from .._nuisances.learners import Learners
from .._utils.composites import describe
from .._utils.typing import Array, Column
from .underfitting import check_hazards
from .weights import deciding_covariate

_LARGEST_GAIN = 0.03  # in the Brier skill of who is still waiting
_GAIN_BY_LUCK = 4.0  # in the sum of squares, which a few chance effects can cost
_ALMOST_NO_CHANCE, _SHARE_WITHOUT_CHANCE = 0.05, 0.02


def check_settings(fit: Fit, learners: Learners, splits: list[Split]) -> list[Finding]:
    """Run the checks that need no learner fitted."""
    findings = _repeated_splits(splits, len(fit.cohort))
    return findings + _weights_ignored(fit.cohort, learners)


def check_learners(
    fit: Fit,
    evaluation: Evaluation,
    learners: Learners,
    splits: list[Split],
    time_grid: Any,
) -> list[Finding]:
    """Run the checks of the fitted learners, which need no strategy."""
    scores = evaluation.scores
    assert scores is not None
    findings = _treatment_ignored(fit.folds) + _unscaled_columns(fit.folds)
    findings += _overfitting(fit, scores) or check_hazards(
        fit, scores, learners, splits, time_grid
    )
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
    for name, own in learners.by_role.items():
        if not own.uses_weights:
            yield Finding(
                f"{parameter_for(name)} {describe(own.model)} does not use "
                "sample_weight. The average is weighted, but that learner describes "
                "the sample rather than the population. Use one that takes weights, "
                "such as the default.",
                shareable=True,
            )


@check("fit")
def unweighted_score(fitted: Cohort, sample_weight: Column | None) -> Found:
    """`fit` had sampling weights, and `score` has none."""
    if fitted.weights is not None and sample_weight is None:
        yield Finding(
            "fit had sample_weight, but score has none, so it describes the sample "
            "rather than the population. A search over a pipeline, and cross_validate, "
            "hand weights to score only after sklearn.set_config("
            "enable_metadata_routing=True): then pass them as sample_weight=, with no "
            "prefix. For an unweighted score, pass weights of 1.",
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
    """Shrinking a hazard, visit or choice model towards the average would predict
    clearly better.
    """
    for name in scores.names:
        sums = scores.brier(name, fit.n_repeats)
        if _overfits(sums, name, fit.kernel.rounds_to_bins):
            gain = 100 * sums.gain_from_shrinking()
            yield Finding(
                f"{parameter_for(name)} overfits: shrinking its predictions towards "
                f"the average would gain {gain:.2g} points of Brier skill. That biases "
                "the estimates while standard errors look fine. Try larger leaves "
                "(min_samples_leaf), more penalty, or the default model.",
                shareable=f"The {name} model overfits, which can bias the estimates.",
                numbers={"gain": gain},
            )


def _overfits(sums: BrierSums, name: str, is_by_bins: bool) -> bool:
    gain = sums.gain_from_shrinking()
    if name == CHOICE:  # a rare label leaves little variation, and so much to luck
        return (gain - _LARGEST_GAIN) * sums.observed > _GAIN_BY_LUCK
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
    which is capped. Likewise for stopping or restarting.
    """
    for transition, capped in zip(cohort.course, scores.near_certain.T, strict=True):
        name, n_capped = transition.name, np.count_nonzero(capped)
        if name == START and cohort.treated.all():  # which has a check of its own
            continue
        if name == RESTART and not transition.duration[transition.is_reached].any():
            continue  # every stop is a switch
        if n_capped > max(3, 0.01 * len(cohort)):
            what = "treatment" if name == START else transition.kind.doing
            yield Finding(
                f"{parameter_for(transition.kind.role)} gives {n_capped:,} subjects a "
                f"chance of {what} of {MAX_CHANCE} or more within one bin; jumps above "
                "that were capped. Results for theta < 1 depend on the cap. Try the "
                "default hazard model, which is exact for tied times, larger leaves, "
                "or an earlier horizon.",
                shareable="The hazard model finds it all but certain that some "
                f"subjects {name}, so results for slower {what} are unreliable.",
                numbers={"n_subjects": n_capped},
            )


@check("fit", lasting=True)
def _unlikely_to_stay(cohort: Cohort, dropout_hazard: Array) -> Found:
    """Over {_SHARE_WITHOUT_CHANCE:.0%} of subjects have less than a
    {_ALMOST_NO_CHANCE:.0%} chance of not dropping out.
    """
    unlikely = np.exp(-dropout_hazard) < _ALMOST_NO_CHANCE
    if (share := np.average(unlikely, weights=cohort.weights)) > _SHARE_WITHOUT_CHANCE:
        cause = deciding_covariate(cohort, dropout_hazard, np.arange(len(cohort)))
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
            numbers={"share": share, "decided": DROPOUT if cause else None},
        )
