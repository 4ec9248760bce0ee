"""The standing test of the defaults: fit them to random worlds, and judge each."""

import time
from functools import partial

import numpy as np

from skincr import IncrementalEffectEstimator, StartWithin, Strategy

from . import cells, study
from .worlds import BASIC, WIDER, WITH_CHOICE, WITH_STOPS, World, draw_traits

THETA = [0.5, 2]
WINDOW = 182
N_PEOPLE = 20_000
# The traits, the first seed and the number of worlds.
WORLDS = {
    "Basic traits, on which the search was built": (BASIC, 0, 60),
    "Basic traits": (BASIC, 1000, 30),
    "Wider traits": (WIDER, 100, 30),
    "With stops, on which it was extended": (WITH_STOPS, 2000, 30),
    "With stops": (WITH_STOPS, 3000, 30),
    "With a choice": (WITH_CHOICE, 1000, 30),
}
VERDICTS = "Sound", "Warn", "Wrong in silence", "Crash"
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


def judge(options: dict[str, list], seed: int) -> study.Record:
    """Give the z of five answers; NaN if not asked."""
    traits = draw_traits(seed, options)
    world = World(traits, N_PEOPLE, [seed, 1])
    z, error, began = np.full(5, np.nan), "", time.process_time()
    with study.reliability_warnings() as caught:
        try:
            ask = ask_of_stops if "stops" in traits else ask_of_starts
            (ask_of_choice if "drugs" in traits else ask)(world, traits, z)
        except Exception as raised:  # a crash is one of the verdicts
            error = f"{type(raised).__name__}: {raised}"
    codes = " ".join(dict.fromkeys(warning.message.code for warning in caught))
    verdict = "Wrong in silence" if (np.abs(z) > WRONG).any() else "Sound"
    verdict = "Crash" if error else "Warn" if codes else verdict
    seconds = time.process_time() - began
    return {"z": z, "verdict": verdict, "detail": error or codes, "seconds": seconds}


def random_cohorts(run: study.Run) -> study.Rows:
    rows = []
    for name, (traits, first, count) in WORLDS.items():
        found = run.simulate(f"worlds {name}", partial(judge, traits), count, first)
        z, verdicts, seeds = (
            np.abs(found["z"]),
            found["verdict"],
            run.seeds(count, first),
        )
        for k in np.flatnonzero(verdicts != "Sound"):
            traits_of = draw_traits(seeds[k], traits)
            print(seeds[k], verdicts[k], found["detail"][k], z[k].round(1), traits_of)
        # The answers of one world go together, so the worlds give the error.
        counts, covered = np.isfinite(z).sum(axis=1), (z < 1.96).sum(axis=1)
        share = covered.sum() / counts.sum()
        error = study.monte_carlo_error(covered - share * counts) / counts.mean()
        rows.append(
            {"Worlds": name, "Seeds": f"{seeds[0]} to {seeds[-1]}"}
            | {verdict: np.sum(verdicts == verdict) for verdict in VERDICTS}
            | {
                "Worst answer with no warning": cells.number(
                    np.nanmax(z[verdicts != "Warn"], initial=0), 1
                ),
                "Intervals": counts.sum(),
                "That cover": cells.with_error(100 * share, 100 * error, 1),
                "Seconds: median, most": cells.each(
                    np.quantile(found["seconds"], [0.5, 1]), 0
                ),
            }
        )
    return rows
