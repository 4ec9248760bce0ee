"""Time and peak memory against an earlier commit. One thread; processor seconds."""

import argparse
import gc
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import skincr
from skincr import IncrementalEffectEstimator, IncrementalIPWEstimator
from skincr.datasets import make_cohort, make_follow_up

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = {f"{k}_NUM_THREADS": "1" for k in ("OMP", "OPENBLAS", "MKL")}


def paper(n: int):
    return *make_cohort(n, design="nonlinear", as_frame=True, random_state=0), None


def follow_up(design: str, n: int):
    return make_follow_up(n, design=design, random_state=0)


def panel(n: int):
    """Twelve periods, with a marker that drives both the start and the event."""
    rng = np.random.default_rng(0)
    marker = rng.normal(0, 0.3, (n, 12)).cumsum(axis=1)
    on = (rng.random((n, 12)) < 0.08 * np.exp(0.5 * marker)).cumsum(axis=1) > 0
    died = rng.random((n, 12)) < 0.03 * np.exp(0.5 * (marker - on))
    rows = who, period = np.nonzero(died.cumsum(axis=1) == died)
    table = pd.DataFrame({"id": who, "period": period, "x0": rng.random(n)[who]})
    table = table.assign(marker=marker[rows], on=on[rows], died=died[rows])
    roles = {"id": "id", "start": "period", "treated": "on", "event": "died"}
    return skincr.from_intervals(
        table, **roles, covariates=["x0", "marker"], horizon=12
    )


def targeted(t, X, speed=2):
    return np.where(X["x0"] > 0.5, speed, 1) * (1 + 0.1 * t / (1 + t))


FITS = {
    "paper_1000": lambda: paper(1000),
    "paper_100000": lambda: paper(100_000),
    "functions_10000": lambda: paper(10_000),
    "waiting_list_5000": lambda: follow_up("waiting_list", 5000),
    "marker_300": lambda: follow_up("marker", 300),
    "clinic_5000": lambda: follow_up("clinic", 5000),
    "panel_2000": lambda: panel(2000),
    "ipw_2000": lambda: follow_up("waiting_list", 2000),
}
QUESTIONS = {
    "numbers": lambda model, X: model.evaluate([0.7, 1.3, 1.7]),
    "function": lambda model, X: model.evaluate(targeted),
    "deadline": lambda model, X: model.evaluate(skincr.StartWithin(model.horizon_ / 2)),
    "uptake_curve": lambda model, X: model.uptake_curve(),
    "risk_curves": lambda model, X: model.risk_curves(),
    "subgroup_curves": lambda model, X: model.subgroup_curves(lambda X: X["x0"] > 0.5),
    "sensitivity": lambda model, X: model.sensitivity(),
    "at_uptake": lambda model, X: model.at_uptake(0.6),
    "balance": lambda model, X: model.balance(),
    "predict": lambda model, X: model.predict(X),
    "summary": lambda model, X: model.summary(),
    "report": lambda model, X: model.report(),
    "pickle": lambda model, X: pickle.loads(pickle.dumps(model)),
}
ASKED = {
    "paper_1000": [name for name in QUESTIONS if name not in ("risk_curves", "report")],
    "waiting_list_5000": list(QUESTIONS),
    "clinic_5000": ["numbers", "function", "deadline", "predict", "summary", "pickle"],
}


def make_model(case: str):
    if case.startswith("ipw"):
        return IncrementalIPWEstimator(n_bootstrap=20, random_state=0)
    family = skincr.Family(targeted, np.geomspace(0.5, 2, 8))
    theta = family if case.startswith("functions") else None
    return IncrementalEffectEstimator(theta=theta, random_state=0)


def serve() -> None:
    """Answer each line of the input with seconds, or with bytes."""
    warnings.simplefilter("ignore")
    read = cache(lambda case: FITS[case]())
    for case, task, traced in map(json.loads, sys.stdin):
        X, y, history = read(case)
        if task == "fit":
            model = make_model(case)
        gc.collect()
        if traced:
            tracemalloc.start()
        start = time.process_time()
        if task == "fit":
            model.fit(X, y, history=history)
        else:
            QUESTIONS[task](model, X)
        seconds = time.process_time() - start
        print(tracemalloc.get_traced_memory()[1] if traced else seconds, flush=True)
        tracemalloc.stop()


def start_worker(folder: str | Path) -> subprocess.Popen:
    """Run this file with the skincr of `folder`, which comes first on the path."""
    code = f"import runpy; runpy.run_path({__file__!r})['serve']()"
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def measure(
    workers: list[subprocess.Popen], case: str, task: str, *, traced: bool = False
) -> list[float]:
    """Give these workers a task at the same time."""
    for worker in workers:
        print(json.dumps([case, task, traced]), file=worker.stdin, flush=True)
    if not all(answers := [worker.stdout.readline() for worker in workers]):
        sys.exit(f"{task} failed on {case}.")
    return list(map(float, answers))


def compare(
    workers: list[subprocess.Popen], case: str, repeats: int, fits_only: bool
) -> None:
    """Each round fits anew, so that no question is answered from the round before."""
    tasks = ["fit"] if fits_only else ["fit", *ASKED.get(case, [])]
    seconds = np.empty((repeats, len(tasks), 2))
    for repeat, k, turn in np.ndindex(seconds.shape):
        side = (turn + repeat) % 2
        (seconds[repeat, k, side],) = measure([workers[side]], case, tasks[k])
    # A shared machine's speed drifts, so each ratio is of two neighbouring turns.
    ratios = seconds[:, :, 1] / seconds[:, :, 0]
    resampled = np.random.default_rng(0).choice(ratios, (1000, repeats))
    errors = np.median(resampled, axis=1).std(axis=0)
    for k, task in enumerate(tasks):
        old, new = measure(workers, case, task, traced=True)
        print(
            f"| {case} | {task} | {np.median(ratios[:, k]):.2f} ± {errors[k]:.2f} "
            f"| {1000 * np.median(seconds[:, k, 0]):,.0f} "
            f"| {new / old:.2f} | {old / 1e6:,.1f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="what to compare the working tree with")
    parser.add_argument("--repeats", type=int, default=11, help="the median counts")
    parser.add_argument("--only", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--fits-only", action="store_true", help="ask no questions")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    archive = subprocess.check_output(
        ["git", "archive", options.commit, "skincr"], cwd=ROOT
    )
    with ExitStack() as stack:
        release = stack.enter_context(tempfile.TemporaryDirectory())
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        workers = [stack.enter_context(start_worker(k)) for k in (release, ROOT)]
        print(
            "| Case | Task | Time, new/old | Old, ms | Memory, new/old | Old, MB |\n"
            "| --- | --- | ---: | ---: | ---: | ---: |"
        )
        for case in options.only:
            compare(workers, case, options.repeats, options.fits_only)


if __name__ == "__main__":
    main()
