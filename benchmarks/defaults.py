"""The standing test of the defaults: fit them to random worlds, and judge each."""

import time
from functools import partial

import numpy as np
import pandas as pd

from skincr import IncrementalEffectEstimator, StartWithin, Strategy

from . import study
from .worlds import BASIC, WIDER, WITH_CHOICE, WITH_STOPS, World, draw_traits

THETA = [0.5, 2]
WINDOW = 182
WRONG = 3.3  # standard errors; luck takes one of five answers so far in 1 world of 200


def distance(curve, truth) -> np.ndarray:
    return (curve.estimate - truth) / np.maximum(curve.std_error, 1e-9)


def ask_of_starts(world: World, traits: dict, z: np.ndarray) -> None:
    """Fill in the z of the changes, the uptakes and any deadline."""
    usual = world.truth(1)[0]
    risks, uptakes = np.transpose([world.truth(theta) for theta in THETA])
    model = IncrementalEffectEstimator(theta=THETA, random_state=0)
    model.fit(world.X, world.y, history=world.history)
    z[:2] = distance(model.effect_curve_.contrast(), risks - usual)
    z[2:4] = distance(model.uptake_curve(), uptakes)
    # Elsewhere a deadline may lack support. Its warning excuses it alone.
    if traits["starts"] == "any time" and traits["timing"] == "flat":
        with study.reliability_warnings() as of_deadline:
            change = model.evaluate(StartWithin(WINDOW)).contrast()
        if not of_deadline:
            z[4:] = distance(change, world.truth(1, WINDOW)[0] - usual)


def ask_of_stops(world: World, traits: dict, z: np.ndarray) -> None:
    """Fill in the z of the changes, under as many strategies as the world allows."""
    asked = [(1, 0, 1), (1, 0.5, 1), (1, 2, 1)]
    asked += [(2, 0.5, 1)] * (traits["entry"] == "waiting")
    asked += [(1, 1, 0)] * (traits["restarts"] in ("any time", "soon"))
    usual, *risks = (world.risk_with_stops(*theta) for theta in [(1, 1, 1), *asked])
    theta = [Strategy(first, stop=stop, restart=again) for first, stop, again in asked]
    model = IncrementalEffectEstimator(theta=theta, random_state=0)
    change = model.fit(world.X, world.y, history=world.history).effect_curve_.contrast()
    z[: len(asked)] = distance(change, np.subtract(risks, usual))


def ask_of_choice(world: World, traits: dict, z: np.ndarray) -> None:
    """Fill in the z of the changes for each drug and tripled odds; then B less A."""
    drugs = np.array(list(traits["drugs"]))
    odds = [*(drugs == drug for drug in drugs), 1 + 2 * (drugs == "B")]
    usual, *risks = (world.truth(1, odds=own)[0] for own in [1, *odds])
    theta = [Strategy(choose=choose) for choose in [*drugs, {"B": 3}]]
    model = IncrementalEffectEstimator(theta=theta, random_state=0)
    curve = model.fit(world.X, world.y, history=world.history).effect_curve_
    z[: len(theta)] = distance(curve.contrast(), np.subtract(risks, usual))
    z[-1] = distance(curve.contrast("A"), risks[1] - risks[0])[1]


def judge(options: dict[str, list], n: int, sample: int, seed: int) -> study.Record:
    """Give the z of five answers; NaN if not asked."""
    traits = draw_traits(seed, options)
    world = World(traits, n, [seed, sample])
    z, error, began = np.full(5, np.nan), "", time.process_time()
    with study.reliability_warnings() as caught:
        try:
            ask = ask_of_stops if "stops" in traits else ask_of_starts
            (ask_of_choice if "drugs" in traits else ask)(world, traits, z)
        except Exception as raised:  # a crash is one of the verdicts
            error = f"{type(raised).__name__}: {raised}"
    codes = " ".join(dict.fromkeys(warning.message.code for warning in caught))
    verdict = "wrong in silence" if (np.abs(z) > WRONG).any() else "sound"
    verdict = "crash" if error else "warns" if codes else verdict
    seconds = time.process_time() - began
    return {"z": z, "verdict": verdict, "detail": error or codes, "seconds": seconds}


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=60)
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--basic", action="store_true", help="only the basic traits")
    parser.add_argument("--stops", action="store_true", help="with stops and restarts")
    parser.add_argument("--choice", action="store_true", help="with a choice of drugs")
    parser.add_argument("--sample", type=int, default=1, help="another of each world")
    options = parser.parse_args()
    traits = WITH_STOPS if options.stops else BASIC if options.basic else WIDER
    traits = WITH_CHOICE if options.choice else traits
    name = f"defaults {len(traits)} {options.n} {options.sample}"
    results = study.simulate(
        name, partial(judge, traits, options.n, options.sample), options
    )
    seeds = range(options.first_seed, options.first_seed + options.samples)
    table = pd.DataFrame([draw_traits(seed, traits) for seed in seeds], seeds)
    z = results.pop("z")
    table = table.assign(worst_z=np.fmax.reduce(np.abs(z), axis=1), **results)
    print(
        table.round(1).to_string(),
        table["verdict"].value_counts().to_string(),
        sep="\n",
    )
    # The answers of one world go together, so the worlds give the error.
    counts, covered = np.isfinite(z).sum(axis=1), (np.abs(z) < 1.96).sum(axis=1)
    share = covered.sum() / counts.sum()
    error = study.monte_carlo_error(covered - share * counts) / counts.mean()
    print(f"{share:.1%} ± {100 * error:.1f} of {counts.sum()} intervals cover")


if __name__ == "__main__":
    main()
