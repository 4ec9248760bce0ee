"""Whether targeting finds gains that are there, and none that are not."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.special import expit

from skincr import (
    IncrementalEffectEstimator,
    StartWithin,
    Strategy,
    make_event_target,
    make_target,
)
from skincr._answers.targeting import judging
from skincr.datasets import make_cohort, make_follow_up, oracle_models

from . import cells, study

N_SUBJECTS, N_NEW = 2000, 40_000


class Design(NamedTuple):
    """`draw(n, seed)` gives X and y, and `benefit(X)` how much `theta` lowers y."""

    draw: Callable
    benefit: Callable
    theta: Any = 2
    gains_differ: bool = True


def start_rate(X):
    return 0.6 * np.exp(0.6 * X[:, 0] - 0.4 * X[:, 1])


def alike(n, seed, size=None):
    """Treatment works best for those whom θ = 2 moves least, so all gain 0.2.

    Any clusters, of a `size`, share a covariate and part of their effect.
    """
    rng = np.random.default_rng(seed)
    X, own = rng.uniform(-1, 1, (n, 5)), rng.normal(0, 0.3, n)
    clusters = None if size is None else np.arange(n) // size
    if size is not None:
        X[:, 2], own = X[clusters, 2], own[clusters]
    rate = start_rate(X)
    wait, moved = rng.exponential(1 / rate), np.exp(-rate) - np.exp(-2 * rate)
    outcome = X[:, 0] + X[:, 2] - (wait < 1) * (0.2 / moved + own) + rng.normal(size=n)
    return X, make_target(wait, outcome, horizon=1, clusters=clusters)


def death_rate(X):
    return 0.6 * np.exp(0.5 * X[:, 0] + 0.3 * X[:, 3])


def hazard_ratio(X):
    """Treatment helps most people, and harms a few."""
    return 0.5 * np.exp(1.2 * X[:, 2])


def deaths(n, seed, ratio=hazard_ratio):
    """Draw deaths and dropout. A start multiplies the hazard by a `ratio`."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 5))
    wait, death = rng.exponential(1 / np.array([start_rate(X), death_rate(X)]))
    death = np.where(death < wait, death, wait + (death - wait) / ratio(X))
    end = np.minimum(death, rng.exponential(12, n))
    start = np.where(wait < end, wait, np.nan)
    return X, make_event_target(start, end, death == end, horizon=2)


def risk(X, theta=1, deadline=np.inf):
    """Give the risk by time 2, from the chance of not yet being due to start."""
    edges = np.linspace(0, 2, 201)[:, None]
    waiting = np.exp(-theta * start_rate(X) * edges) * (1 - edges / deadline).clip(0)
    start = (edges[1:] + edges[:-1]) / 2
    alive = np.exp(-death_rate(X) * (start + hazard_ratio(X) * (2 - start)))
    of_treated = (-np.diff(waiting, axis=0) * alive).sum(axis=0)
    return 1 - of_treated - waiting[-1] * np.exp(-2 * death_rate(X))


def two_drugs(n, seed):
    """Draw new users, of whom some fare better on B and some on A."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 5))
    gets_b = rng.random(n) < expit(X[:, 0])
    outcome = X[:, 0] - gets_b * advantage_of_b(X) + rng.normal(size=n)
    return X, make_target(0, outcome, horizon=1, choice=np.where(gets_b, "B", "A"))


def advantage_of_b(X):
    return np.where(X[:, 1] > 0.3, 1, -0.3) + 0.4 * X[:, 2]


def packaged(name):
    """Take a design of `make_cohort`, whose true models give each person's gain."""

    def draw(n, seed):
        return make_cohort(n, design=name, random_state=seed)

    def benefit(X):
        oracle = IncrementalEffectEstimator(*oracle_models(name), theta=[1, 2], cv=1)
        return -np.diff(oracle.fit(*draw(N_SUBJECTS, 0)).predict(X))[:, 0]

    return Design(draw, benefit)


def constant(value):
    return lambda X: np.full(len(X), value)


DESIGNS = {
    "alike": Design(alike, constant(0.2), gains_differ=False),
    "alike-clusters": Design(partial(alike, size=20), constant(0.2), 2, False),
    "useless": Design(partial(deaths, ratio=constant(1)), constant(0), 2, False),
    "useless-deadline": Design(
        partial(deaths, ratio=constant(1)), constant(0), StartWithin(0.5), False
    ),
    "crossing": packaged("crossing"),
    "nonlinear": packaged("nonlinear"),
    "rare": packaged("rare"),
    "deaths": Design(deaths, lambda X: risk(X) - risk(X, 2)),
    "deadline": Design(deaths, lambda X: risk(X) - risk(X, 1, 0.5), StartWithin(0.5)),
    "drug": Design(
        two_drugs, lambda X: expit(-X[:, 0]) * advantage_of_b(X), Strategy(choose="B")
    ),
}


def new_people(name):
    X, _ = DESIGNS[name].draw(N_NEW, 2**31)
    return X, DESIGNS[name].benefit(X)


def true_gain(scores, benefit, shares):
    """Give what a ranking gains over a random offer; tied people share their offers."""
    _, group, counts = np.unique(-scores, return_inverse=True, return_counts=True)
    gained = np.cumsum(np.bincount(group, benefit - benefit.mean())) / len(scores)
    return np.interp(shares, [0, *np.cumsum(counts) / len(scores)], [0, *gained])


def with_rules(model, theta, **options):
    """Give the result of targeting, and the rule that each block was judged by."""
    with patch.object(judging, "predict_with", wraps=judging.predict_with) as spy:
        result = model.targeting(theta, better="lower", **options)
    return result, [
        replace(result._rule, learner=c.args[0]) for c in spy.call_args_list
    ]


def one_sample(name, X, benefit, seed):
    """Judge one cohort's rules by the true `benefit` of new people with these `X`."""
    design = DESIGNS[name]
    with study.reliability_warnings() as caught:
        model = IncrementalEffectEstimator(theta=design.theta, random_state=seed)
        model.fit(*design.draw(N_SUBJECTS, seed))
        result, rules = with_rules(model, design.theta)
    shares = result.gain.theta
    gain = np.mean([true_gain(r.score(X), benefit, shares) for r in rules], axis=0)
    changes = -np.append(shares * benefit.mean() + gain, shares * benefit.mean())
    record = {
        "Fits that warn": bool(caught),
        "The test rejects": result.gain.no_effect_test().pvalue <= 0.05,
        "Band of `gain`": study.covers(
            result.gain.uniform_band().to_frame(), gain
        ).all(),
        "Band of `curves`": study.covers(
            result.curves.uniform_band().to_frame(), changes
        ).all(),
    }
    if design.gains_differ:
        best = true_gain(benefit, benefit, shares).sum()
        final = true_gain(result.priority(X), benefit, shares).sum()
        record["Of the best gain: `priority`"] = final / best
        record["The judged rules"] = gain.sum() / best
    return record


def gains(run: study.Run) -> study.Rows:
    rows = []
    for name in DESIGNS:
        sample = partial(one_sample, name, *new_people(name))
        found = run.simulate(f"targeting {name}", sample, 400)
        warns = found.pop("Fits that warn")
        rows.append(
            {"Design": f"`{name}`", "Samples": len(warns), "That warn": warns.sum()}
            | {label: cells.percent(values) for label, values in found.items()}
        )
    return rows


def shares_of_fit(make: Callable, name: str, n: int, seed: int) -> list[float]:
    X, y, *history = make(n, design=name, random_state=seed)
    model = IncrementalEffectEstimator(random_state=seed)
    fit = study.seconds(lambda: model.fit(X, y, history=next(iter(history), None)))
    asked = (partial(model.targeting, theta, better="lower") for theta in (2, 1.8))
    return [study.seconds(own) / fit for own in asked]


def timed() -> study.Rows:
    rows = []
    for make, names in [
        (make_cohort, ["linear", "crossing", "nonlinear"]),
        (make_follow_up, ["waiting_list", "marker"]),
    ]:
        for n in (2000, 20_000):
            every = [
                [shares_of_fit(make, k, n, seed) for seed in range(5)] for k in names
            ]
            known, new = map(cells.span, np.median(every, axis=1).T)
            designs = ", ".join(f"`{name}`" for name in names)
            row = {"Designs": designs, "People": f"{n:,}"}
            rows.append(row | {"θ is among the fit's": known, "It is not": new})
    return rows


def cost(run: study.Run) -> study.Rows:
    return study.alone(timed)
