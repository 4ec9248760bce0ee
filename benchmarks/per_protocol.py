"""Always against never, on a monthly panel: our risks and pySEQTarget's, with times.

It needs the `benchmark` extra.
"""

import time

import numpy as np
import pandas as pd
from scipy.special import expit

from skincr import IncrementalEffectEstimator, StartWithin, Strategy, from_intervals

from . import cells, study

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


def timed() -> study.Rows:
    truth = [simulate(10**6, 1, arm)["event"].sum() / 10**6 for arm in (0, 1)]
    risks = (cells.with_error(p, (p * (1 - p) / 10**6) ** 0.5, 4) for p in truth)
    rows = [
        {"Program": "The truth"} | dict(zip(("Never", "Always"), risks, strict=True))
    ]
    panel = simulate(5000, 0)
    programs = {"skincr": ours, study.version("pySEQTarget"): lambda p: theirs(p, 200)}
    for name, estimate in programs.items():
        began, row = time.process_time(), {"Program": name}
        for arm, (risk, *limits) in estimate(panel).iterrows():
            row[arm.capitalize()] = f"{risk:.3f} ({cells.span(limits, 3)})"
        rows.append(row | {"Seconds": cells.number(time.process_time() - began, 1)})
    return rows


def beside_pyseqtarget(run: study.Run) -> study.Rows:
    study.needs("pySEQTarget")
    return study.alone(timed)
