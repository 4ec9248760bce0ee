"""Coverage of subgroup curves, target uptakes and sensitivity bounds, at n = 2,000."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import qmc

from skincr import IncrementalEffectEstimator, make_target
from skincr.datasets import make_cohort, make_follow_up, true_effect
from skincr.datasets._baseline_designs import DESIGNS
from skincr.datasets._continuous import FOLLOW_UP_DESIGNS

from . import cells, study

N, THETA, SHARES = 2000, [0.5, 2], [0.4, 0.75]
NET = 2 * qmc.Sobol(5, scramble=False).random_base2(13).T - 1 + 2**-13


def by_x0(X):
    return X["x0"] > 0


def conditional(design: str, theta: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the true mean outcome and uptake at each point of the net."""
    if law := FOLLOW_UP_DESIGNS.get(design):
        mean = law.values(NET, lambda _: np.array(theta), np.linspace(0, 2, 41))[
            0, 0, 0
        ]
        start = theta * law.start(0, NET, 0)
        total = start + law.event(0, NET, 0, 0) + law.competing(0, NET, 0, 0)
        return mean, start / total * -np.expm1(-2 * total)
    law, edges = DESIGNS[design], 2 * np.linspace(0, 1, 401)[:, None] ** 3
    waiting = np.exp(-theta * law.rate(NET) * edges ** law.shape(NET))
    means = law.mean((edges[:-1] + edges[1:]) / 2, NET, True)
    mean = (-np.diff(waiting, axis=0) * means).sum(axis=0) + waiting[-1] * law.mean(
        2, NET, False
    )
    return mean, 1 - waiting[-1]


@cache
def truth(design: str) -> dict[str, np.ndarray]:
    means = np.array([conditional(design, theta)[0] for theta in (*THETA, 1)])
    groups = np.array(
        [means[:, side].mean(axis=1) for side in (NET[0] <= 0, NET[0] > 0)]
    )
    thetas = [
        brentq(lambda t, s=s: conditional(design, t)[1].mean() - s, 0, 9)
        for s in SHARES
    ]
    return {
        "groups": groups[:, :2].ravel(),
        "contrasts": (groups[:, :2] - groups[:, 2:]).ravel(),
        "uptake": true_effect(thetas, design=design),
    }


def fit(X, y, seed: int, theta=THETA) -> IncrementalEffectEstimator:
    return IncrementalEffectEstimator(theta=theta, random_state=seed).fit(X, y)


def draw(design: str, seed: int):
    if design in FOLLOW_UP_DESIGNS:
        return make_follow_up(N, design=design, random_state=seed)[:2]
    return make_cohort(N, design=design, as_frame=True, random_state=seed)


def score_groups(model, true: dict) -> study.Record:
    curves = model.subgroup_curves(by_x0)
    band = curves.uniform_band(n_draws=2000).to_frame()
    return {
        "group intervals cover": study.covers(curves.to_frame(), true["groups"]),
        "their contrasts cover": study.covers(
            curves.contrast().to_frame(), true["contrasts"]
        ),
        "the joint band covers": study.covers(band, true["groups"]).all(),
        "homogeneity is rejected": curves.contrast()
        .homogeneity_test(n_draws=2000)
        .pvalue
        <= 0.05,
    }


def plain(design: str, seed: int) -> study.Record:
    with study.reliability_warnings():
        model = fit(*draw(design, seed), seed)
        at_uptake = model.at_uptake(SHARES).to_frame()
        record = score_groups(model, truth(design))
    return record | {
        "at_uptake covers": study.covers(at_uptake, truth(design)["uptake"])
    }


def clustered(design: str, is_nested: bool, seed: int) -> study.Record:
    """Form 40 clusters across the groups, or 5 in each; on `crossing` with a shock."""
    (X, y), rng = draw(design, seed), np.random.default_rng([seed, 1])
    n_clusters = 5 if is_nested else 40
    cluster = (
        rng.integers(n_clusters, size=N) + is_nested * n_clusters * by_x0(X).to_numpy()
    )
    y = pd.DataFrame(y).assign(cluster=cluster)
    if design not in FOLLOW_UP_DESIGNS:
        y["outcome"] += rng.normal(0, 0.3, 2 * n_clusters)[cluster]
    with study.reliability_warnings():
        return score_groups(fit(X, y, seed), truth(design))


def level_alone(seed: int) -> study.Record:
    """Take three groups that differ in their mean and noise, but not in effect."""
    rng = np.random.default_rng(seed)
    group, z = rng.choice(3, N, p=[0.5, 0.3, 0.2]), rng.normal(size=N)
    wait = rng.exponential(np.exp(-0.5 * z))
    outcome = rng.normal(2 * group + z + np.minimum(wait, 2), 0.5 + 0.5 * group)
    with study.reliability_warnings():
        model = fit(
            np.column_stack([group, z]), make_target(wait, outcome, horizon=2), seed
        )
        test = model.subgroup_curves(0).contrast().homogeneity_test(n_draws=2000)
    return {"homogeneity is rejected": test.pvalue <= 0.05}


def hidden_cohort(n: int, rng: np.random.Generator):
    """Give x, a hidden u that hastens treatment, and the wait."""
    x, u = rng.choice([-1.0, 1.0], (2, n))
    return x, u, rng.exponential(np.exp(-0.4 * x - 0.5 * u))


def hidden_mean(x, u, wait):
    return x + 0.5 * u + np.minimum(wait, 2)


@cache
def hidden_truth() -> tuple[np.ndarray, np.ndarray]:
    """Carry each intervention out, given x alone; give the effects and gammas."""
    rng, n, grid = np.random.default_rng(0), 2_000_000, np.linspace(0, 2, 2001)
    x, u, wait = hidden_cohort(n, rng)
    effects, gammas = [], []
    for theta in THETA:
        new, usual = wait.copy(), np.empty(n)
        for level in (-1, 1):
            rows = np.flatnonzero(x == level)
            rates = np.exp(0.4 * level + 0.5 * np.array([[-1], [1]]))
            waiting = np.exp(-rates * grid)
            hazard = -np.log(waiting.mean(axis=0))
            draws = rng.exponential(size=len(rows))
            if theta > 1:  # starts are added
                new[rows] = np.minimum(
                    wait[rows], np.interp(draws / (theta - 1), hazard, grid)
                )
            else:  # starts are cancelled, and those people wait on
                later = np.interp(
                    np.interp(wait[rows], grid, hazard) + draws / theta, hazard, grid
                )
                new[rows] = np.where(rng.random(len(rows)) < theta, wait[rows], later)
            # The mean of u among those who start at each time anyway; last, who never
            # do.
            density = np.append((rates * waiting)[:, :-1], waiting[:, -1:], axis=1)
            mean_u = (density[1] - density[0]) / density.sum(axis=0)
            usual[rows] = mean_u[np.minimum((new[rows] * 1000).astype(int), 2000)]
        moved = np.minimum(new, 2) != np.minimum(wait, 2)
        effects.append((hidden_mean(x, u, new) - hidden_mean(x, u, wait)).mean())
        gammas.append(abs(0.5 * (u - usual)[moved].mean()))
    return np.array(effects), np.array(gammas)


def hidden_confounder(seed: int) -> study.Record:
    rng = np.random.default_rng([seed, 2])
    x, u, wait = hidden_cohort(N, rng)
    y = make_target(wait, rng.normal(hidden_mean(x, u, wait), 0.5), horizon=2)
    with study.reliability_warnings():
        sensitivity = fit(x[:, None], y, seed).sensitivity()
    effects, gammas = hidden_truth()
    return {
        "the limits hold the effect": [
            study.covers(sensitivity.bounds(g), effects)[k]
            for k, g in enumerate(gammas)
        ],
        "the plain interval does": study.covers(sensitivity.bounds(0), effects),
    }


STUDIES = {
    "`crossing`": partial(plain, "crossing"),
    "In 40 clusters, across the groups": partial(clustered, "crossing", False),
    "In 5 clusters in each group": partial(clustered, "crossing", True),
    "Groups that differ only in level": level_alone,
    "A hidden confounder": hidden_confounder,
}


def coverage(run: study.Run) -> study.Rows:
    return [
        {
            "Cohort": name,
            "What happens": event.replace("at_uptake", "`at_uptake`").capitalize(),
            "Samples": cells.number(len(happened), 0),
            "How often": cells.percent_span(happened),
        }
        for name, sample in STUDIES.items()
        for event, happened in run.simulate(f"questions {name}", sample, 1000).items()
    ]
