"""Bias and coverage for strategies that change stops or the choice, and their cost."""

import time
from functools import partial

import numpy as np
import pandas as pd

from skincr import IncrementalEffectEstimator, StartWithin, StopWithin, Strategy
from skincr.datasets import make_follow_up, true_effect

from . import cells, study

DESIGNS = "adherence", "adherence_no_benefit", "refills", "two_drugs"
ARMS = {
    "Usual care": 1,
    "`stop=0`": Strategy(stop=0),
    "`stop=0.5`": Strategy(stop=0.5),
    "`stop=2`": Strategy(stop=2),
    "`start=2, stop=0`": Strategy(2, stop=0),
    "`StartWithin(90), stop=0`": Strategy(StartWithin(90), stop=0),
    "`stop=StopWithin(90, after=180), restart=0`": Strategy(
        stop=StopWithin(90, after=180), restart=0
    ),
}
DRUG_ARMS = {
    "Usual care": 1,
    "A": Strategy(choose="A"),
    "B": Strategy(choose="B"),
    "Three times the odds of B": Strategy(choose={"B": 3}),
    "A, `stop=0`": Strategy(choose="A", stop=0),
    "B, `stop=0`": Strategy(choose="B", stop=0),
}
OF_START = [0.5, 2]


def arms_of(design: str) -> tuple[dict, list[tuple[str, str]]]:
    """Give the strategies, and the pairs of them that are compared."""
    arms = DRUG_ARMS if design == "two_drugs" else ARMS
    pairs = [(arm, "Usual care") for arm in list(arms)[1:]]
    if design == "two_drugs":
        pairs += [("B", "A"), ("B, `stop=0`", "A, `stop=0`")]
    return arms, pairs


def without_stops(y: np.ndarray) -> pd.DataFrame:
    """Drop them, and any choice."""
    later = ["stop_time", "restart_time", "choice"]
    return pd.DataFrame(y).drop(columns=later, errors="ignore")


def estimate(design: str, n: int, seed: int) -> study.Record:
    """Give the risks and then their differences, with limits."""
    X, y, history = make_follow_up(n, design=design, random_state=seed)
    arms, pairs = arms_of(design)
    model = IncrementalEffectEstimator(theta=arms, random_state=seed)
    with study.reliability_warnings() as caught:
        curve = model.fit(X, y, history=history).effect_curve_
    changes = (curve.contrast(other).to_frame().loc[[arm]] for arm, other in pairs)
    table = pd.concat([curve.to_frame(), *changes])
    codes = " ".join(dict.fromkeys(warning.message.code for warning in caught))
    return {name: table[name].to_numpy() for name in table} | {"codes": codes}


def true_risks(design: str) -> np.ndarray:
    return true_effect(arms_of(design)[0], design=design)


def judged(run: study.Run, design: str, n: int, count: int) -> dict[str, np.ndarray]:
    """Give errors in standard errors, whether intervals cover, and if fits warn."""
    found = run.simulate(f"stopping {design} {n}", partial(estimate, design, n), count)
    arms, pairs = arms_of(design)
    risks = pd.Series(run.once(true_risks, design), list(arms))
    truth = np.append(risks, [risks[arm] - risks[other] for arm, other in pairs])
    return {
        "errors": (found["estimate"] - truth) / found["std_error"].mean(axis=0),
        "covers": (found["lower"] <= truth) & (truth <= found["upper"]),
        "warns": found["codes"] != "",
    }


def by_strategy(designs: list[str], n_large: int, run: study.Run) -> study.Rows:
    """Give each strategy's risk and change, and then any further differences."""
    rows = []
    for design in designs:
        arms, pairs = arms_of(design)
        small = judged(run, design, 2000, 400)
        large = judged(run, design, 20_000, n_large)
        places = {arm: [k] for k, arm in enumerate(arms)}
        for k, (arm, other) in enumerate(pairs, len(arms)):
            label = arm if other == "Usual care" else f"{arm} less {other}"
            places.setdefault(label, []).append(k)
        rows += [
            {
                "Design": f"`{design}`",
                "Strategy": label,
                "Coverage": cells.percents(small["covers"][:, own]),
                "Spread": cells.each(small["errors"][:, own].std(axis=0, ddof=1)),
                "Bias": cells.each(large["errors"][:, own].mean(axis=0)),
            }
            for label, own in places.items()
        ]
        counts = [
            f"{own['warns'].sum()} of {len(own['warns'])}" for own in (small, large)
        ]
        start = {"Design": f"`{design}`", "Strategy": "All together"}
        rows += [
            start
            | {
                "Coverage": cells.percent(small["covers"]),
                "Bias": cells.mean(large["errors"]),
            },
            start
            | {"Strategy": "Fits that warn", "Coverage": counts[0], "Bias": counts[1]},
        ]
    return rows


stops = partial(by_strategy, DESIGNS[:3], 40)
choice = partial(by_strategy, DESIGNS[3:], 100)


def both_ways(design: str, n: int, seed: int) -> study.Record:
    """Change only the start, with the stops in y and without; then time five arms."""
    X, y, history = make_follow_up(n, design=design, random_state=seed)

    def timed(target, theta):
        model = IncrementalEffectEstimator(theta=theta, random_state=seed)
        began = time.process_time()
        with study.reliability_warnings():
            model.fit(X, target, history=history)
        return model, time.process_time() - began

    plain, plain_seconds = timed(without_stops(y), [0.5, 0.75, 1.5, 2, 3])
    full, seconds = timed(y, list(arms_of(design)[0].values())[-5:])
    with study.reliability_warnings():
        ours, theirs = (model.evaluate(OF_START) for model in (full, plain))
    pairs = (ours, theirs), (ours.contrast(), theirs.contrast())
    apart = [(a.estimate - b.estimate) / b.std_error for a, b in pairs]
    return {"apart": np.concatenate(apart), "seconds": [plain_seconds, seconds]}


def unchanged_stops(run: study.Run) -> study.Rows:
    rows = []
    for design in DESIGNS[:3]:
        found = run.simulate(
            f"both ways {design}", partial(both_ways, design, 2000), 12
        )
        apart, (plain, full) = found["apart"], found["seconds"].T
        rows.append(
            {
                "Design": f"`{design}`",
                "Samples": len(apart),
                "Largest mean move": cells.mean(
                    apart[:, abs(apart.mean(axis=0)).argmax()]
                ),
                "Largest move": cells.number(abs(apart).max()),
                "Time with stops, over that without": cells.mean(full / plain, 1),
            }
        )
    return rows
