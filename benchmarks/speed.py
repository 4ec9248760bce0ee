"""Speed as ratios within one run, and peak memory. One thread; processor seconds."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from threadpoolctl import threadpool_limits

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import ProportionalHazard

from . import peers
from .baseline import paper_estimate
from .study import PAPER_THETA

RELEASE = "b903bc1"  # version 0.2
TIMED_FIT = """
import resource, sys, time, warnings, skincr
warnings.simplefilter("ignore")
design, n, repeats = sys.argv[1], *map(int, sys.argv[2:])
times = []
for seed in range(repeats):
    X, y, history = skincr.datasets.make_follow_up(n, design=design, random_state=seed)
    start = time.process_time()
    skincr.IncrementalEffectEstimator(random_state=0).fit(X, y, history=history)
    times.append(time.process_time() - start)
print(sorted(times)[repeats // 2], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def seconds(action: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        start = time.process_time()
        action()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def default_fit(X, y, history=None, repeats: int = 1) -> float:
    model = IncrementalEffectEstimator(random_state=0)
    return seconds(lambda: model.fit(X, y, history=history), repeats)


def nonlinear(n: int):
    return make_cohort(n, design="nonlinear", random_state=0)


def follow_up(design: str, n: int):
    return make_follow_up(n, design=design, random_state=0)


def questions() -> None:
    """Time each question the first time that it is asked."""
    X, y, history = follow_up("marker", 100_000)
    model = IncrementalEffectEstimator(random_state=0)
    fit = seconds(lambda: model.fit(X, y, history=history), 1)
    print(f"`marker`, n = 100,000: the fit takes {fit:.1f} s")
    for name, ask in {
        "summary": model.summary,
        "evaluate": partial(model.evaluate, 1.7),
        "risk_curves": model.risk_curves,
        "at_uptake": partial(model.at_uptake, 0.7),
        "report": model.report,
    }.items():
        print(f"  {name}: {seconds(ask, 1) / fit:.1%} of the fit", flush=True)


def against_release() -> None:
    """Needs the repository's history."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "skincr"], cwd=root
        )
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for design, n, repeats in [
            ("marker", 300, 5),
            ("marker", 30_000, 1),
            ("waiting_list", 30_000, 1),
        ]:
            command = [sys.executable, "-c", TIMED_FIT, design, str(n), str(repeats)]
            rounds = [
                [
                    subprocess.check_output(command, cwd=d).split()
                    for d in (release, root)
                ]
                for _ in range(3)
            ]
            (then, now), (old_peak, peak) = np.array(rounds, float).T
            print(
                f"`{design}`, n = {n:,}: {np.median(now):.2f} s, "
                f"{np.sort(then / now).round(2)} times as fast as 0.2, in "
                f"{np.median(peak / old_peak):.2f} of its memory",
                flush=True,
            )


def growth() -> None:
    marker, clinic = (
        default_fit(*follow_up(design, 30_000), repeats=2)
        for design in ("marker", "clinic")
    )
    large = default_fit(*follow_up("clinic", 300_000))
    print(
        f"`clinic`, n = 30,000: {clinic:.1f} s, {clinic / marker:.2f} times `marker`; "
        f"ten times the subjects take {large / clinic:.1f} times as long"
    )


def million_on_clinic() -> None:
    took = default_fit(*follow_up("clinic", 1_000_000))
    print(f"A million on `clinic`: {took:.0f} s, {peak_gigabytes():.2f} GB")


def million_on_nonlinear() -> None:
    took = default_fit(*nonlinear(1_000_000))
    print(f"A million on `nonlinear`: {took:.0f} s, {peak_gigabytes():.2f} GB")


def width() -> None:
    rng = np.random.default_rng(1)
    for n in (300, 5000):
        X, y = nonlinear(n)
        few, many = (
            default_fit(np.hstack([X, rng.normal(size=(n, p - 5))]), y, repeats=2)
            for p in (150, 600)
        )
        print(
            f"n = {n:,}: 600 columns take {many:.1f} s, {many / few:.1f} times as long "
            "as 150"
        )
        tables = (
            pd.DataFrame(X).assign(code=pd.Categorical(rng.integers(p, size=n)))
            for p in (100, 400)
        )
        few, many = (default_fit(table, y, repeats=2) for table in tables)
        print(
            f"n = {n:,}: 400 levels take {many:.1f} s, {many / few:.1f} times as long "
            "as 100"
        )


def against_baseline() -> None:
    X, y = make_cohort(5000, random_state=0)
    model = IncrementalEffectEstimator(
        LinearRegression(), ProportionalHazard(), theta=PAPER_THETA, cv=1
    )
    ours = seconds(lambda: model.fit(X, y))
    theirs = seconds(lambda: paper_estimate(X, y, list(PAPER_THETA.values())))
    print(f"n = 5,000: {ours:.3f} s, {theirs / ours:.0f} times as fast as the baseline")


def against_cloning() -> None:
    """Needs the `benchmark` extra."""
    long, three = peers.MONTHLY.table(), dict(list(peers.DEADLINES.items())[:3])
    ours = seconds(partial(peers.our_deadlines, long, three), 5)
    theirs = seconds(lambda: print(peers.clone_censor_weight(long, 200)), 1)
    print(
        f"Ours {ours:.2f} s, clone-censor-weight {theirs:.0f} s: {theirs / ours:.0f} "
        "times as fast"
    )


def against_cleverly() -> None:
    """Needs the `benchmark` extra."""
    from cleverly.interventions import Incremental
    from cleverly.longitudinal import IPSI

    long, months = peers.MONTHLY.table(), range(12)
    long["seen"] = long["event"].notna() * 1.0
    wide = long.pivot(
        index="id", columns="month", values=["marker", "treated", "seen", "event"]
    )
    wide["event"] = wide["event"].where(
        wide["event"].cummax(axis=1).ffill(axis=1) != 1, 1
    )
    wide.columns = [f"{name}{month}" for name, month in wide.columns]
    wide["x"] = long.groupby("id")["x"].first()

    def names(prefix: str) -> list[str]:
        return [f"{prefix}{month}" for month in months]

    def theirs() -> None:
        learners = {
            f"{role}_learner": LogisticRegression(max_iter=1000)
            for role in ("treatment", "censoring")
        }
        learners |= {
            f"{role}_learner": LinearRegression() for role in ("outcome", "pseudo")
        }
        IPSI(
            [Incremental(odds) for odds in (0.5, 1.0, 2.0)],
            n_folds=2,
            random_state=0,
            **learners,
        ).fit(
            wide,
            outcome=names("event"),
            treatment=names("treated"),
            censoring=names("seen"),
            baseline=["x"],
            time_varying=[[name] for name in names("marker")],
        )

    ours = default_fit(*peers.MONTHLY.read(long), repeats=5)
    other = seconds(theirs, 5)
    print(
        f"Ours {ours:.1f} s, cleverly {other:.1f} s: {other / ours:.1f} times as fast"
    )


def run_studies(
    module: str, description: str | None, functions: list[Callable[[], None]]
) -> None:
    """Run each in a process of its own, so that peak memory is the study's."""
    studies = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    names = parser.parse_args().only
    if len(names) > 1:
        for name in names:
            command = [sys.executable, "-m", f"benchmarks.{module}", "--only", name]
            subprocess.run(command, check=True)
        return
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        studies[names[0]]()


if __name__ == "__main__":
    run_studies(
        "speed",
        __doc__,
        [
            questions,
            against_release,
            growth,
            million_on_clinic,
            million_on_nonlinear,
            width,
            against_baseline,
            against_cloning,
            against_cleverly,
        ],
    )
