"""Warnings of what the fitted learners show."""

import numpy as np

from .._engine.fit import Fit
from .._engine.kernel import Evaluation
from .._engine.weights import deciding_covariate
from .._formulas.scores import BrierSums
from .._nuisances.folds import Fold, Learners
from .._nuisances.splits import Split
from .._utils.messages import warn
from .underfitting import warn_of_underfitting

_ALMOST_NO_CHANCE = 0.05


def warn_about_learners(
    fit: Fit, result: Evaluation, learners: Learners, splits: list[Split]
) -> None:
    """Run every check that needs no intervention."""
    cohort, performance, overfits = fit.cohort, result.performance, False
    assert performance is not None
    _warn_about_outcome(fit.folds)
    n_repeats = sum(len(fold.rows) for fold in fit.folds) // len(cohort)
    for name in performance.names:
        if _overfits(sums := performance.brier(name, n_repeats), fit.timeline.is_plain):
            overfits, gain = True, 100 * sums.gain_from_shrinking()
            warn(
                f"{name}_model overfits: shrinking its predictions towards the average "
                f"would gain {gain:.2g} points of Brier skill. That biases the "
                "estimates while standard errors look fine. Try larger leaves "
                "(min_samples_leaf), more penalty, or the default hazard model.",
                shareable=f"The {name} model overfits, which can bias the estimates.",
            )
    if learners.may_underfit and not overfits:
        warn_of_underfitting(fit, performance.surprise, learners, splits)
    n_capped = np.count_nonzero(performance.near_certain)
    everybody_treated = cohort.treated.all()  # has a warning of its own
    if n_capped > max(3, 0.01 * len(cohort)) and not everybody_treated:
        warn(
            f"hazard_model gives {n_capped:,} subjects a chance of treatment of 0.99 "
            "or more within one bin; jumps above that were capped. Results for "
            "theta < 1 depend on the cap. Try the default hazard model, which is "
            "exact for tied times, larger leaves, or an earlier horizon.",
            shareable="The hazard model finds it all but certain that some subjects "
            "start, so results for slower treatment are unreliable.",
        )
    to_stay = result.hazards[:, 1]
    unlikely = np.exp(-to_stay) < _ALMOST_NO_CHANCE
    if (share := np.average(unlikely, weights=cohort.weights)) > 0.02:
        cause = deciding_covariate(cohort, to_stay)
        decides = (
            f"{cause!r} largely decides who is censored."
            if cause
            else "Often a covariate such as the year of entry decides who is censored."
        )
        warn(
            f"{share:.0%} of subjects have almost no chance (under "
            f"{_ALMOST_NO_CHANCE:.0%}) of staying to the horizon, so the data cannot "
            f"tell their outcomes, and the estimates can be far off. {decides} Choose "
            "an earlier horizon, leave out those who entered too late to reach it, or "
            "drop that covariate if it confounds nothing.",
            shareable="Some subjects have almost no chance of staying to the horizon, "
            f"so the estimates can be far off. {decides}",
            lasting=True,
        )


def _overfits(sums: BrierSums, is_plain: bool) -> bool:
    gain = sums.gain_from_shrinking()
    if is_plain:
        return gain > 0.03
    # In a short time, skills are as small as the chances, so the noise is set against
    # those: it must near the size of a typical chance, and be beyond what luck
    # explains.
    noise = gain * sums.observed / max(sums.crude, 1e-300)
    return sums.observed > 20 and noise > 0.75 + 80 / sums.observed


def _warn_about_outcome(folds: list[Fold]) -> None:
    if all(fold.outcome and fold.outcome.drops_time for fold in folds):
        warn(
            "outcome_model ignores treatment_time and treated, which costs precision "
            "and makes predict flat. Its preprocessing drops them: in a "
            "ColumnTransformer, list them or pass remainder='passthrough'.",
            shareable=True,
        )
    if any(fold.outcome and fold.outcome.is_badly_scaled for fold in folds):
        warn(
            "The scales of outcome_model's columns differ more than 100,000-fold, as "
            "when time is in seconds. It then neglects the small ones, which costs "
            "precision. Put a StandardScaler before it, in a pipeline.",
            shareable=True,
        )
