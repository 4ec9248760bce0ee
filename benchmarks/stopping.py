"""Bias and coverage for strategies that change stops or the choice, and their cost."""

import time
from functools import partial

import numpy as np
import pandas as pd

from skincr import IncrementalEffectEstimator, StartWithin, StopWithin, Strategy
from skincr.datasets import make_follow_up, true_effect

from . import study

DESIGNS = "adherence", "adherence_no_benefit", "refills", "two_drugs"
ARMS = {
    "usual care": 1,
    "stop=0": Strategy(stop=0),
    "stop=0.5": Strategy(stop=0.5),
    "stop=2": Strategy(stop=2),
    "start=2, stop=0": Strategy(2, stop=0),
    "within 90, stop=0": Strategy(StartWithin(90), stop=0),
    "six to nine months": Strategy(stop=StopWithin(90, after=180), restart=0),
}
DRUG_ARMS = {
    "usual care": 1,
    "A": Strategy(choose="A"),
    "B": Strategy(choose="B"),
    "three times the odds of B": Strategy(choose={"B": 3}),
    "A, stop=0": Strategy(choose="A", stop=0),
    "B, stop=0": Strategy(choose="B", stop=0),
}
OF_START = [0.5, 2]


def arms_of(design: str) -> tuple[dict, list[tuple[str, str]]]:
    """Give the strategies, and the pairs of them that are compared."""
    arms = DRUG_ARMS if design == "two_drugs" else ARMS
    pairs = [(arm, "usual care") for arm in list(arms)[1:]]
    if design == "two_drugs":
        pairs += [("B", "A"), ("B, stop=0", "A, stop=0")]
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


def judge(design: str, options) -> None:
    name = f"stopping {design} {options.n}"
    found = study.simulate(name, partial(estimate, design, options.n), options)
    arms, pairs = arms_of(design)
    risks = pd.Series(true_effect(arms, design=design), list(arms))
    truth = np.append(risks, [risks[arm] - risks[other] for arm, other in pairs])
    errors = (found["estimate"] - truth) / found["std_error"].mean(axis=0)
    covered = (found["lower"] <= truth) & (truth <= found["upper"])
    table = pd.DataFrame(
        {
            "truth": truth,
            "std_error": found["std_error"].mean(axis=0),
            "bias_in_se": errors.mean(axis=0),
            "±": study.monte_carlo_error(errors),
            "spread_in_se": errors.std(axis=0, ddof=1),
            "coverage": covered.mean(axis=0),
        },
        [*arms, *(f"{arm} less {other}" for arm, other in pairs)],
    )
    by_sample = covered.mean(axis=1)
    print(f"{design}, {len(errors)} samples of {options.n:,}", table.round(4), sep="\n")
    print(f"coverage {by_sample.mean():.4f} ± {study.monte_carlo_error(by_sample):.4f}")
    print(
        pd.Series(found["codes"]).replace("", "no warning").value_counts(), flush=True
    )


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


def compare(design: str, options) -> None:
    name = f"both ways {design} {options.n}"
    found = study.simulate(name, partial(both_ways, design, options.n), options)
    apart, (plain, full) = found["apart"], found["seconds"].T
    print(f"{design}, {len(apart)} samples of {options.n:,}; risks, then changes")
    print("with stops less without, in standard errors:", apart.mean(axis=0).round(3))
    print("±", study.monte_carlo_error(apart).round(3), "largest", abs(apart).max())
    ratio = full / plain
    print(
        f"{plain.mean():.1f} s without, {full.mean():.1f} s with: "
        f"{ratio.mean():.2f} ± {study.monte_carlo_error(ratio):.2f} times as long"
    )


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=400)
    parser.add_argument("--n", type=int, default=2000)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument(
        "--both-ways", action="store_true", help="fit with the stops in y, and without"
    )
    options = parser.parse_args()
    with pd.option_context("display.width", 120, "display.max_columns", None):
        for design in options.only:
            (compare if options.both_ways else judge)(design, options)


if __name__ == "__main__":
    main()
