"""Bias, coverage and warnings on health records, and with deadlines.

One fit answers all the interventions of a study.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from sklearn.dummy import DummyRegressor

from skincr import IncrementalEffectEstimator, IncrementalIPWEstimator, StartWithin
from skincr._utils.settings import draw_seed
from skincr.datasets import make_cohort, make_follow_up, true_effect
from skincr.datasets._clinic_designs import CLINIC_DESIGNS
from skincr.learners import KaplanMeierHazard

from . import cells, paired, study, unseen_records, visits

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
    **HALF_AND_DOUBLE,
    "`StartWithin(180)`": StartWithin(180),
    "`StartWithin(90)`, once `lab` is 2": StartWithin(90, when=is_worst),
    "`StartWithin(0)`, once `lab` is 1 or 2": StartWithin(0, when=is_raised),
}
WINDOWS = {
    "`StartWithin(0.5)`": StartWithin(0.5),
    "`StartWithin(0.5, during=0)`": StartWithin(0.5, during=0),
    "`StartWithin(0.5, catch_up=0.125)`": StartWithin(0.5, catch_up=0.125),
    "`StartWithin(0.5, after=0.5)`": StartWithin(0.5, after=0.5),
}
FIXED_WINDOW = {"during=0": StartWithin(1, during=0)}
WRONG = {
    "Wrong hazard": {"hazard_model": KaplanMeierHazard()},
    "Wrong outcome model": {"outcome_model": DummyRegressor()},
}
WRONG["Both"] = WRONG["Wrong hazard"] | WRONG["Wrong outcome model"]
WHEN_PEOPLE_START = {
    "clinic": "At a visit, or within 14 days",
    "clinic_no_benefit": "The same; treatment does nothing",
    "last_contact": "The same; dropout is dated at a visit",
    "next_day": "The day after a visit",
    "4_visits": "Only at visits, 4 on average",
    "12_visits": "Only at visits, 12 on average",
    "pharmacy": "3 to about 30 days after a result",
    "referral": "At a bad result, or exactly a week later",
    "ipw": "As on `clinic`, but with the IPW estimator",
}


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
    }


def paired_sample(plan: Study, seed: int) -> study.Record:
    thetas = list(plan.theta.values())
    if plan.design in OTHER_RECORDS:
        module, law = OTHER_RECORDS[plan.design]
        return {"change": module.paired_changes(law, plan.n, seed, thetas)}
    law, rng = CLINIC_DESIGNS[plan.design], np.random.default_rng(draw_seed(seed))
    return {"change": paired.on_clinic(law, plan.n, rng, thetas)}


# Only its estimates are of interest, so it draws the least bootstrap that it can.
WEIGHTING = partial(IncrementalIPWEstimator, n_bootstrap=2)
STUDIES = {
    **{f"bias {d}": Study(d, 30_000, 10) for d in (*CLINICS, *OTHER_RECORDS)},
    "bias ipw": Study("clinic", 30_000, 10, estimator=WEIGHTING),
    "clinic": Study("clinic", 2000, 300, ON_CLINIC),
    **{d: Study(d, 2000, 200) for d in CLINICS[1:]},
    "waiting_list": Study("waiting_list", 2000, 300, WINDOWS),
    **{
        f"{name} {d}": Study(
            d, 10_000, 10, FIXED_WINDOW, partial(IncrementalEffectEstimator, **learners)
        )
        for d in ("nonlinear", "marker")
        for name, learners in WRONG.items()
    },
}


def simulate(run: study.Run, name: str, sample=one_sample) -> dict[str, np.ndarray]:
    plan, label = STUDIES[name], f"records {name} {sample.__name__}"
    return run.simulate(label, partial(sample, plan), plan.n_samples)


def judged(run: study.Run, name: str) -> dict[str, np.ndarray]:
    """Add the errors in standard errors, and whether the intervals cover."""
    found, (*means, usual) = simulate(run, name), run.once(true_values, name)
    for quantity, truth in {"mean": means, "change": np.subtract(means, usual)}.items():
        estimate, std_error, lower, upper = np.moveaxis(found[quantity], -1, 0)
        found[f"{quantity} error"] = (estimate - truth) / np.median(std_error, axis=0)
        found[f"{quantity} covers"] = (lower <= truth) & (truth <= upper)
    return found


def bias(run: study.Run) -> study.Rows:
    rows = []
    for design, when in WHEN_PEOPLE_START.items():
        found = simulate(run, name := f"bias {design}")
        errors = found["change"][..., 0] - simulate(run, name, paired_sample)["change"]
        # IPW's own are from two replicates, so the default's measure its bias too.
        usual = simulate(run, f"bias {STUDIES[name].design}")["change"][..., 1]
        slower, faster = map(cells.mean, (errors / np.median(usual, axis=0)).T)
        rows.append(
            {
                "Design": f"`{STUDIES[name].design}`",
                "When people start": when,
                "Samples": len(errors),
                "θ = ½": slower,
                "θ = 2": faster,
                "Fits that warn": found["warns"].any(axis=1).sum(),
            }
        )
    return rows


def coverage(run: study.Run) -> study.Rows:
    rows = []
    for design in CLINICS:
        found = judged(run, design)
        rows.append(
            {
                "Design": f"`{design}`",
                "Samples": len(found["rejects"]),
                "Risks": cells.percents(found["mean covers"][:, :2]),
                "Changes": cells.percents(found["change covers"][:, :2]),
                "The test of no effect rejects": cells.percent(found["rejects"]),
            }
        )
    return rows


def deadlines(run: study.Run) -> study.Rows:
    rows = []
    for design in ("clinic", "waiting_list"):
        found = judged(run, design)
        rows += [
            {
                "Design": f"`{design}`",
                "Deadline": label,
                "Samples": len(found["warns"]),
                "Bias": cells.mean(found["mean error"][:, k]),
                "Covers the risk": cells.percents(found["mean covers"][:, k]),
                "The change": cells.percents(found["change covers"][:, k]),
                "Fits that warn": cells.percents(found["warns"][:, k]),
            }
            for k, label in enumerate(STUDIES[design].theta)
            if label not in HALF_AND_DOUBLE
        ]
    return rows


def wrong_models(run: study.Run) -> study.Rows:
    rows = []
    for design, kind in {
        "nonlinear": "without follow-up",
        "marker": "with a history",
    }.items():
        errors = {k: judged(run, f"{k} {design}")["mean error"] for k in WRONG}
        row = {"Design": f"`{design}`, {kind}", "Samples": len(errors["Both"])}
        rows.append(row | {k: cells.mean(own, 1) for k, own in errors.items()})
    return rows
