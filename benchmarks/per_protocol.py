"""Always against never, on a monthly panel: our risks and pySEQTarget's, with times.

It needs the `benchmark` extra.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from skincr import IncrementalEffectEstimator, StartWithin, Strategy, from_intervals

N_MONTHS = 12
ARMS = {"never": 0, "always": Strategy(StartWithin(0), stop=0)}


def simulate(n: int, seed: int, forced: int | None = None) -> pd.DataFrame:
    """Let a marker drive starts, stops and the event, and treatment lower it."""
    rng = np.random.default_rng(seed)
    x, marker = rng.normal(size=(2, n))
    treated, alive, months = np.zeros(n, int), np.ones(n, bool), []
    for month in range(N_MONTHS):
        if month:
            marker = 0.8 * marker - 0.2 * treated + rng.normal(0, 0.5, n)
        usual = np.where(treated, 2.8, -2.8) if month else 0
        treated = 1 * (rng.random(n) < expit(usual + 0.5 * marker + 0.3 * x))
        treated = treated if forced is None else np.full(n, forced)
        event = rng.random(n) < expit(-3.8 + 0.6 * marker + 0.3 * x - 0.4 * treated)
        columns = {"x": x, "marker": marker, "treated": treated, "event": 1 * event}
        months.append(
            pd.DataFrame({"id": np.arange(n), "month": month} | columns)[alive]
        )
        alive = alive & ~event
    return pd.concat(months).sort_values(["id", "month"], ignore_index=True)


def ours(panel: pd.DataFrame) -> pd.DataFrame:
    roles = {"id": "id", "start": "month", "treated": "treated", "event": "event"}
    X, y, history = from_intervals(
        panel,
        **roles,
        covariates=["x", "marker"],
        horizon=N_MONTHS,
        discontinuation=True,
    )
    model = IncrementalEffectEstimator(theta=ARMS, random_state=0)
    curve = model.fit(X, y, history=history).effect_curve_
    return curve.to_frame()[["estimate", "lower", "upper"]]


def theirs(panel: pd.DataFrame, n_bootstrap: int) -> pd.DataFrame:
    """Censor at a deviation, with weights, in the one trial that begins at month 0."""
    import polars as pl
    from pySEQTarget import SEQopts, SEQuential

    options = SEQopts(
        weighted=True,
        weight_preexpansion=False,
        km_curves=True,
        trial_include=False,
        bootstrap_nboot=n_bootstrap,
        bootstrap_sample=1.0,
        seed=0,
    )
    table = pl.from_pandas(panel.assign(eligible=1 * (panel["month"] == 0)))
    roles = "id", "month", "eligible", "treated", "event"
    trial = SEQuential(table, *roles, ["marker"], ["x"], "censoring", options)
    trial.expand()
    trial.bootstrap()
    trial.fit()
    trial.survival()
    curves = trial.km_data.to_pandas().query("estimate == 'risk'")
    last = curves[curves["followup"] == curves["followup"].max()]
    risks = last.sort_values("treated")[["pred", "LCI", "UCI"]].to_numpy()
    return pd.DataFrame(risks, list(ARMS), ["estimate", "lower", "upper"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=5000)
    parser.add_argument("--bootstrap", type=int, default=200)
    options = parser.parse_args()
    truth = [simulate(10**6, 1, arm)["event"].sum() / 10**6 for arm in (0, 1)]
    print("true risks, from a million people each:", np.round(truth, 4))
    panel = simulate(options.n, 0)
    programs = {"skincr": ours, "pySEQTarget": lambda p: theirs(p, options.bootstrap)}
    for name, estimate in programs.items():
        began = time.process_time()
        risks = estimate(panel)
        print(f"{name}, {time.process_time() - began:.1f} s", risks.round(4), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
