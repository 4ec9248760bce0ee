"""Warnings of what the fitted learners show."""

import numpy as np

from .._fitting._cross_fitting import Fold, Learners
from .._fitting._fit import Fit
from .._fitting._report import HAZARD_NAMES, Report
from .._fitting._splits import Split
from .._formulas._scores import BrierSums
from .._utils._messages import warn
from ._underfitting import warn_of_underfitting

_ALMOST_NO_CHANCE = 0.05


def warn_about_learners(
    fit: Fit, report: Report, learners: Learners, splits: list[Split]
) -> None:
    """Run every check that needs no intervention."""
    cohort, overfits = fit.cohort, False
    _warn_about_outcome(fit.folds)
    for name, (_, sums) in zip(HAZARD_NAMES, report.brier, strict=False):
        if _overfits(sums):
            overfits, gain = True, 100 * sums.gain_from_shrinking()
            warn(
                f"{name}_model overfits: shrinking its predictions towards the average "
                f"would gain {gain:.2g} points of Brier skill. That biases the "
                "estimates while standard errors look fine. Try larger leaves "
                "(min_samples_leaf), more penalty, or the default hazard model."
            )
    if learners.may_underfit and not overfits:
        warn_of_underfitting(fit, report, learners, splits)
    n_capped = np.count_nonzero(report.capped)
    everybody_treated = cohort.treated.all()  # has a warning of its own
    if n_capped > max(3, 0.01 * len(cohort)) and not everybody_treated:
        warn(
            f"hazard_model gives {n_capped:,} subjects a chance of treatment of 0.99 "
            "or more within one bin; jumps above that were capped. Results for "
            "theta < 1 depend on the cap. Try the default hazard model, which is "
            "exact for tied times, larger leaves, or an earlier horizon."
        )
    unlikely = report.staying < _ALMOST_NO_CHANCE
    if (share := np.average(unlikely, weights=cohort.weights)) > 0.02:
        warn(
            f"{share:.0%} of subjects have almost no chance (under "
            f"{_ALMOST_NO_CHANCE:.0%}) of staying to the horizon, so the data cannot "
            "tell their outcomes, and the estimates can be far off. Often a covariate "
            "such as the year of entry decides who is censored. Choose an earlier "
            "horizon, leave out those who entered too late to reach it, or drop that "
            "covariate if it confounds nothing."
        )


def _overfits(sums: BrierSums) -> bool:
    gain = sums.gain_from_shrinking()
    if sums.crude == 0:
        return gain > 0.03
    # By slot, skills are as small as the chances, so the noise is set against those:
    # it must near the size of a typical chance, and be beyond what luck explains.
    noise = gain * sums.observed / sums.crude
    return sums.observed > 20 and noise > 0.75 + 80 / sums.observed


def _warn_about_outcome(folds: list[Fold]) -> None:
    if all(fold.outcome and fold.outcome.drops_time for fold in folds):
        warn(
            "outcome_model ignores treatment_time and treated, which costs precision "
            "and makes predict flat. Its ColumnTransformer drops them unless you list "
            "them, or pass remainder='passthrough'."
        )
    if any(fold.outcome and fold.outcome.is_badly_scaled for fold in folds):
        warn(
            "outcome_model is linear, and the scales of its columns differ more than "
            "100,000-fold, as when time is in seconds. Its solver may then ignore the "
            "small ones, which costs precision. Put a StandardScaler before it, in a "
            "pipeline."
        )
