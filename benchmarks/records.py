"""Bias, coverage and warnings on health records, and with deadlines.

One fit answers all the interventions of a study.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from joblib import Memory
from sklearn.dummy import DummyRegressor

from skincr import IncrementalEffectEstimator, IncrementalIPWEstimator, StartWithin
from skincr._utils.settings import draw_seed
from skincr.datasets import make_cohort, make_follow_up, true_effect
from skincr.datasets._clinic_designs import CLINIC_DESIGNS
from skincr.learners import KaplanMeierHazard

from . import paired, study, unseen_records, visits

CLINICS = list(CLINIC_DESIGNS)
OTHER_RECORDS = {
    "4_visits": (visits, visits.AtVisits(2)),
    "12_visits": (visits, visits.AtVisits(6)),
    "pharmacy": (unseen_records, unseen_records.Pharmacy()),
    "referral": (unseen_records, unseen_records.Referral()),
}


def is_worst(t, X):
    return X["lab"] == 2


def is_raised(t, X):
    return X["lab"] >= 1


HALF_AND_DOUBLE = {"θ = 1/2": 0.5, "θ = 2": 2}
ON_CLINIC = {
    "θ = 0": 0,
    **HALF_AND_DOUBLE,
    "θ = 3 while worst": lambda t, X: np.where(is_worst(t, X), 3, 1),
    "within 180": StartWithin(180),
    "within 90 of worst": StartWithin(90, when=is_worst),
    "at once when raised": StartWithin(0, when=is_raised),
}
WINDOWS = {
    "within 0.5": StartWithin(0.5),
    "during=0": StartWithin(0.5, during=0),
    "catch_up=0.125": StartWithin(0.5, catch_up=0.125),
    "after=0.5": StartWithin(0.5, after=0.5),
}
TWO_WINDOWS = {"within 1": StartWithin(1), "during=0": StartWithin(1, during=0)}
WRONG = {
    "hazard": {"hazard_model": KaplanMeierHazard()},
    "outcome": {"outcome_model": DummyRegressor()},
}
WRONG["both"] = WRONG["hazard"] | WRONG["outcome"]


@dataclass(frozen=True)
class Study:
    """Samples of n subjects from a design, and how they are fitted."""

    design: str
    n: int
    n_samples: int
    theta: dict = field(default_factory=HALF_AND_DOUBLE.copy)
    estimator: Callable = IncrementalEffectEstimator


def draw(design: str, n: int, seed: int):
    """Give X, y and the history."""
    if design in OTHER_RECORDS:
        module, law = OTHER_RECORDS[design]
        return module.draw(law, n, seed)
    if design == "nonlinear":
        return *make_cohort(n, design=design, as_frame=True, random_state=seed), None
    return make_follow_up(n, design=design, random_state=seed)


def true_values(name: str) -> np.ndarray:
    """Give a study's true means, and last that with no intervention."""
    design, theta = STUDIES[name].design, STUDIES[name].theta | {"none": 1}
    if design in OTHER_RECORDS:
        module, law = OTHER_RECORDS[design]
        return module.truth(law, list(theta.values()))
    return true_effect(theta, design=design)


def one_sample(plan: Study, seed: int) -> study.Record:
    X, y, history = draw(plan.design, plan.n, seed)
    model = plan.estimator(theta=plan.theta, random_state=seed)
    with study.reliability_warnings() as caught:
        curve = model.fit(X, y, history=history).effect_curve_
    columns = ["estimate", "std_error", "lower", "upper"]
    return {
        "mean": curve.to_frame()[columns],
        "change": curve.contrast().to_frame()[columns],
        "rejects": curve.no_effect_test(n_draws=2000).pvalue <= 0.05,
        "warns": study.warned_of(caught, list(plan.theta), plan.theta),
        "warnings": "\n".join(str(warning.message) for warning in caught),
    }


def paired_sample(plan: Study, seed: int) -> study.Record:
    thetas = list(plan.theta.values())
    if plan.design in OTHER_RECORDS:
        module, law = OTHER_RECORDS[plan.design]
        return {"change": module.paired_changes(law, plan.n, seed, thetas)}
    law, rng = CLINIC_DESIGNS[plan.design], np.random.default_rng(draw_seed(seed))
    return {"change": paired.on_clinic(law, plan.n, rng, thetas)}


def in_standard_errors(errors: np.ndarray, typical: np.ndarray) -> dict:
    return {
        "bias/SE": errors.mean(axis=0) / typical,
        "its error": study.monte_carlo_error(errors) / typical,
    }


def summarise(results: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    estimate, std_error, lower, upper = np.moveaxis(results, -1, 0)
    errors, typical = estimate - truth, np.median(std_error, axis=0)
    return {
        "truth": truth,
        "bias": errors.mean(axis=0),
        "SE": typical,
        **in_standard_errors(errors, typical),
        "RMSE": study.rmse(errors),
        "covers": ((lower <= truth) & (truth <= upper)).mean(axis=0),
    }


def run(name: str, options: argparse.Namespace) -> None:
    plan = STUDIES[name]
    n_samples = options.samples or plan.n_samples
    options = argparse.Namespace(**vars(options) | {"samples": n_samples})
    results = study.simulate(name, partial(one_sample, plan), options)
    *means, usual = Memory(options.cache, verbose=0).cache(true_values)(name)
    truths = {"mean": np.array(means), "change": np.array(means) - usual}
    tables = {
        quantity: pd.DataFrame(summarise(results[quantity], truth), list(plan.theta))
        .assign(warns=results["warns"].mean(axis=0))
        .round(4)
        for quantity, truth in truths.items()
    }
    if name.startswith("bias"):
        exact = study.simulate(f"{name} paired", partial(paired_sample, plan), options)
        errors = results["change"][..., 0] - exact["change"]
        tables["paired"] = pd.DataFrame(
            {"bias": errors.mean(axis=0)}
            | in_standard_errors(errors, np.median(results["change"][..., 1], axis=0)),
            list(plan.theta),
        ).round(4)
    print(f"\n{name}: {n_samples} samples of {plan.n:,}")
    print(pd.concat(tables).to_string(na_rep=""))
    print(
        f"The test of no effect rejects in {results['rejects'].mean():.1%}", flush=True
    )


# Only its estimates are of interest, so it draws the least bootstrap that it can.
WEIGHTING = partial(IncrementalIPWEstimator, n_bootstrap=2)
STUDIES = {
    **{f"bias_{d}": Study(d, 30_000, 30) for d in (*CLINICS, *OTHER_RECORDS)},
    "bias_ipw": Study("clinic", 30_000, 30, estimator=WEIGHTING),
    "coverage_clinic": Study("clinic", 2000, 400, ON_CLINIC),
    **{f"coverage_{d}": Study(d, 2000, 400) for d in CLINICS[1:]},
    "coverage_waiting_list": Study("waiting_list", 2000, 400, WINDOWS),
    "no_effect": Study("clinic_no_benefit", 5000, 400),
    **{
        f"wrong_{name}_{d}": Study(
            d, 10_000, 20, TWO_WINDOWS, partial(IncrementalEffectEstimator, **learners)
        )
        for d in ("nonlinear", "marker")
        for name, learners in WRONG.items()
    },
}


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=None)
    parser.add_argument("--only", nargs="+", default=[""], help="beginnings of names")
    options = parser.parse_args()
    names = [name for name in STUDIES if name.startswith(tuple(options.only))]
    if not names:
        parser.error(f"the studies are {', '.join(STUDIES)}")
    for name in names:
        run(name, options)


if __name__ == "__main__":
    main()
