"""Coverage and width where few people follow the strategy, and where many do.

"Plain" intervals count the spread of the influence values alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from skincr import History, IncrementalEffectEstimator, StartWithin
from skincr._strategies.forms import read_theta
from skincr.datasets import make_cohort, make_follow_up
from skincr.datasets._baseline_designs import DESIGNS, sobol_points
from skincr.datasets._clinic_designs import CLINIC_DESIGNS
from skincr.datasets._cohorts import _true_mean
from skincr.datasets._continuous import (
    FOLLOW_UP_DESIGNS,
    FollowUpDesign,
    simulate,
    true_mean,
)
from skincr.datasets._forward import carry_forward

from . import cells, study, unseen


class Triage(FollowUpDesign):
    """A score at the horizon. Those whose marker is worst are treated within weeks."""

    first_marker = (0.5, 0.3, 0.2)
    has_event = False

    def start(self, t, x, L):
        return 0.5 * np.exp(1.1 * L + 0.5 * x[0])

    def dropout(self, t, x, L, A):
        return 0.1 * np.exp(0.4 * L - 0.5 * A)

    def moves(self, x, L, A):
        return 0.5 * 0.3**A * (L < 2), 0.2 * 4.0**A * (L > 0)

    def at_horizon(self, x, L, A):
        return 3 - 0.6 * L + 0.5 * x[0] + 0.3 * x[1] + A * (0.3 + 0.2 * L)


class Rollout(FollowUpDesign):
    """An income at the horizon, and no follow-up. Those who gain most enrol first."""

    has_event = False

    def start(self, t, x, L):
        return 1.5 * np.exp(1.2 * x[0] + 0.4 * x[1])

    def dropout(self, t, x, L, A):
        return 0.0

    def at_horizon(self, x, L, A):
        return x[0] + 0.5 * x[2] ** 2 + A * (0.5 + 0.3 * x[0])


class Wages(Rollout):
    """The same, but all gain alike, and the covariates tell most of the outcome."""

    def at_horizon(self, x, L, A):
        return 2 * x[0] + x[1] + 0.5 * A


class Rehab(Triage):
    """The same, but the worst wait for months."""

    def start(self, t, x, L):
        return 0.7 * np.exp(0.6 * L + 0.5 * x[0])


# The variance was not tuned on these two.
class Training(Rollout):
    """Earnings, with enrolment that picks up over time, and a gain that varies."""

    def start(self, t, x, L):
        return (0.6 + 0.9 * t) * np.exp(0.9 * x[1] - 0.6 * x[3])

    def at_horizon(self, x, L, A):
        return 0.4 * x[1] - 0.5 * np.abs(x[3]) + 0.3 * x[4] + A * (0.3 + 0.2 * x[4])


class Dialysis(FollowUpDesign):
    """Two causes of death, a marker that only worsens, and a treatment that harms."""

    first_marker = (0.7, 0.3)

    def start(self, t, x, L):
        return 0.9 * np.exp(1.2 * L + 0.5 * x[2])

    def dropout(self, t, x, L, A):
        return 0.15 * np.exp(0.5 * x[3])

    def event(self, t, x, L, A):
        return 0.1 * np.exp(0.9 * L + 0.6 * x[2] + 0.3 * A + 0.2 * t)

    def competing(self, t, x, L, A):
        return 0.08 * np.exp(0.5 * x[0])

    def moves(self, x, L, A):
        return 0.4 * (L == 0), 0.0


OWN_LAWS = {
    "hidden_frailty": unseen.HiddenFrailty(),
    "training": Training(),
    "dialysis": Dialysis(),
    "triage": Triage(),
    "rehab": Rehab(),
    "rollout": Rollout(),
    "wages": Wages(),
}
LAWS = DESIGNS | FOLLOW_UP_DESIGNS | CLINIC_DESIGNS | OWN_LAWS


def draw_people(design, n, seed):
    """Give X, y and the other arguments of `fit`."""
    if design in DESIGNS:
        return *make_cohort(n, design=design, random_state=seed), {}
    if design in FOLLOW_UP_DESIGNS | CLINIC_DESIGNS:
        X, y, history = make_follow_up(n, design=design, random_state=seed)
    else:
        X, y, visits = simulate(LAWS[design], n, np.random.default_rng(seed))
        history = None if visits is None else History(visits, id="id", time="time")
    return X, y, {"history": history}


def draw_villages(design, n, seed):
    """Draw villages of 20 who share a hidden x2, with weights of 1 or 3."""
    rng = np.random.default_rng(seed)
    X, y, _ = simulate(LAWS[design], 200 * n, rng)
    village = rng.choice(10 * n, n // 20, replace=False)
    rows = np.argsort(X.pop("x2").to_numpy()).reshape(-1, 20)[village].ravel()
    X = X.iloc[rows].reset_index(drop=True)
    y = pd.DataFrame(y[rows]).assign(cluster=np.repeat(village, 20))
    return X, y, {"sample_weight": rng.choice([1, 3], n)}


SLOWER = {"θ = 0": 0, "θ = ½": 0.5}


@dataclass(frozen=True)
class Study:
    """Samples of n subjects from a design, and how they are fitted."""

    design: str
    n: int = 1000
    theta: dict = field(default_factory=SLOWER.copy)
    draw: Callable = draw_people
    outcome_model: object = None
    n_samples: int = 400


FOREST = RandomForestRegressor(30, min_samples_leaf=20, max_features=0.5)
STUDIES = {
    "`fast_track`": Study("fast_track"),
    "`clinic`, 2,000": Study(
        "clinic", 2000, SLOWER | {"Within 30 days": StartWithin(30)}
    ),
    "`waiting_list`": Study(
        "waiting_list", 1000, SLOWER | {"Within 0.05": StartWithin(0.05)}
    ),
    "`fast_track`, with clusters and weights": Study("fast_track", draw=draw_villages),
    "`wages`: all gain alike": Study("wages"),
    "`rehab`: the worst gain most": Study("rehab"),
    "`triage`: the same, and they never wait": Study("triage"),
    "`rollout`: those who gain most never wait": Study("rollout"),
    "`rollout`, with a wrong line": Study("rollout", outcome_model=LinearRegression()),
    "`fast_track`, with a forest": Study(
        "fast_track", outcome_model=FOREST, n_samples=100
    ),
    "`training`†": Study("training"),
    "`dialysis`†, with a history": Study("dialysis"),
    "`hidden_frailty`†": Study("hidden_frailty"),
    "`waiting_list`, 5,000": Study(
        "waiting_list", 5000, SLOWER | {"Within 0.5": StartWithin(0.5)}, n_samples=100
    ),
}
FIRST_SEED = 1000  # the variance was tuned on lower ones


def true_changes(name: str) -> np.ndarray:
    plan = STUDIES[name]
    members = read_theta(plan.theta | {"none": 1}).members
    *means, usual = (_true_mean(LAWS[plan.design], theta) for theta in members)
    return np.array(means) - usual


def fit(plan: Study, seed: int) -> IncrementalEffectEstimator:
    X, y, more = plan.draw(plan.design, plan.n, seed)
    model = IncrementalEffectEstimator(plan.outcome_model, theta=plan.theta)
    return model.set_params(random_state=seed).fit(X, y, **more)


def plain(curve):
    """Take off the rows for the values' error."""
    estimates = curve._estimates
    n_rows = len(estimates.R) - len(() if estimates.added is None else estimates.added)
    return replace(
        curve, _estimates=replace(estimates, R=estimates.R[:n_rows], added=None)
    )


def changes_of(curves) -> study.Record:
    def table(each):
        return pd.concat(curve.contrast().to_frame() for curve in each)

    return {"change": table(curves), "plain": table(map(plain, curves))}


def one_sample(plan: Study, seed: int) -> study.Record:
    with study.reliability_warnings() as caught:
        model = fit(plan, seed)
    curve = model.effect_curve_
    return changes_of([curve]) | {
        "modelled": model.diagnostics(modelled=True)["share_modelled"],
        "warns": study.warned_of(caught, list(plan.theta), plan.theta),
    }


QUESTIONS = "The risk by 0.5", "The risk by 1.25", "Event-free time", "Uptake at θ = ¼"
QUESTIONS += "The healthier half", "The sicker half"


def ask_questions(seed: int) -> study.Record:
    """Ask `fast_track` about other outcomes and about groups, at θ = 0."""
    with study.reliability_warnings():
        model = fit(Study("fast_track", theta={"never": 0}), seed)
        curves = [*model.risk_curves(times=[0.5, 1.25]).values()]
        curves += [model.restricted_mean(), model.uptake_curve(0.25)]
        return changes_of(
            [*curves, *model.subgroup_curves(lambda X: X["x0"] > 0).values()]
        )


def true_answers() -> np.ndarray:
    law = LAWS["fast_track"]
    x, times = sobol_points(5, law.bounds, 12).T, np.linspace(0, 2, 41)

    def at(theta, slower):
        V = law.values(x, lambda t: np.full(1, theta), times)[0, 0, 0]
        risks = [true_mean(law, theta, until) for until in (0.5, 1.25)]
        others = (
            true_mean(law, theta, event_free=True),
            carry_forward(law, slower).uptake,
        )
        return np.array([*risks, *others, V[x[0] <= 0].mean(), V[x[0] > 0].mean()])

    return at(0, 0.25) - at(1, 1)


def summarise(found: dict, truth: np.ndarray, k: int) -> dict[str, str]:
    """Give the cells for the k-th answer."""
    ours, plain = found["change"][:, k], found["plain"][:, k]
    errors, std_error = ours[:, 0] - truth[k], ours[:, 1].mean()

    def coverage(limits: np.ndarray) -> str:
        return cells.percents((limits[:, -2] <= truth[k]) & (truth[k] <= limits[:, -1]))

    return {
        "Samples": str(len(errors)),
        "Plain covers": coverage(plain),
        "Covers": coverage(ours),
        "Width": cells.number(std_error / plain[:, 1].mean()),
        "Mean SE": cells.number(std_error / errors.std(ddof=1)),
        "Bias": cells.number(errors.mean() / errors.std(ddof=1), 1),
    }


def changes(run: study.Run) -> study.Rows:
    rows = []
    for name, plan in STUDIES.items():
        sample, truth = partial(one_sample, plan), run.once(true_changes, name)
        found = run.simulate(f"thin {name}", sample, plan.n_samples, FIRST_SEED)
        rows += [
            {"Design": name, "Strategy": label}
            | summarise(found, truth, k)
            | {"Share modelled": cells.number(found["modelled"][:, k].mean())}
            | {"Warns": cells.number(100 * found["warns"][:, k].mean(), 0)}
            for k, label in enumerate(plan.theta)
        ]
    return rows


def questions(run: study.Run) -> study.Rows:
    found = run.simulate("thin questions", ask_questions, 400, FIRST_SEED)
    truth = run.once(true_answers)
    return [
        {"Question": label} | summarise(found, truth, k)
        for k, label in enumerate(QUESTIONS)
    ]
