"""Speed and memory with follow-up and many columns, and beside other programs.

One thread. Times are processor seconds, and each ratio is taken within one run.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from skincr import History, IncrementalEffectEstimator
from skincr._fitting._cross_fitting import Learners
from skincr._utils import _memory
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import ProportionalHazard

from .peers import COMPARISONS
from .speed import peak_gigabytes, run_studies, seconds

RELEASE = "fa1675f"
TIMED_FIT = """
import time, skincr
X, y = skincr.datasets.make_cohort(100_000, design="nonlinear", random_state=0)
start = time.process_time()
skincr.IncrementalEffectEstimator(random_state=0).fit(X, y)
print(time.process_time() - start)
"""


def default_fit(X, y, history=None, repeats: int = 1) -> float:
    model = IncrementalEffectEstimator(random_state=0)
    return seconds(lambda: model.fit(X, y, history=history), repeats, time.process_time)


def nonlinear(n: int):
    return make_cohort(n, design="nonlinear", random_state=0)


def against_release() -> None:
    """Needs the repository's history."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "skincr"],
            cwd=root,
            check=True,
            capture_output=True,
        )
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        command = [sys.executable, "-c", TIMED_FIT]
        rounds = [
            [float(subprocess.check_output(command, cwd=d)) for d in (release, root)]
            for _ in range(5)
        ]
    old, new = np.transpose(rounds)
    print(
        f"n = 100,000: {np.median(new):.1f} s, {np.sort(old / new).round(2)} times as "
        "fast as 0.1"
    )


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


def follow_up() -> None:
    plain = default_fit(*nonlinear(30_000), repeats=3)
    for design in ("waiting_list", "marker"):
        small, large = (
            default_fit(
                *make_follow_up(n, design=design, random_state=0), repeats=repeats
            )
            for n, repeats in ((30_000, 2), (300_000, 1))
        )
        print(
            f"{design}: {small:.1f} s, {small / plain:.1f} times `nonlinear`; ten "
            f"times the subjects take {large / small:.1f} times as long"
        )


def measurements() -> None:
    n, rng = 5000, np.random.default_rng(1)
    X, y, _ = make_follow_up(n, design="attrition", random_state=0)
    for count in (10, 100):
        ids = np.repeat(np.arange(n), count)
        table = {
            "id": ids,
            "time": rng.uniform(0, y["end_time"][ids]),
            "x4": rng.uniform(-1, 1, len(ids)),
        }
        history = History(pd.DataFrame(table), id="id", time="time")
        took = default_fit(X, y, history)
        tracemalloc.start()
        # The check for free memory reserves address space, which would count as used.
        with mock.patch.object(_memory, "_BYTES_FOR_BLOCKS", np.inf):
            default_fit(X, y, history)
        print(
            f"{count} measurements each: {took:.1f} s, "
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()


def screen() -> None:
    for n in (1000, 30_000):
        X, y = make_cohort(n, design="rare", random_state=0)
        for name, outcome_model in {
            "default": None,
            "linear": LinearRegression(),
        }.items():
            model = IncrementalEffectEstimator(
                outcome_model, ProportionalHazard(), random_state=0
            )
            rounds = []
            for _ in range(7):
                with_screen = seconds(
                    lambda m=model, X=X, y=y: m.fit(X, y), 1, time.process_time
                )
                with mock.patch.object(Learners, "may_underfit", False):
                    rounds.append(
                        with_screen
                        / seconds(
                            lambda m=model, X=X, y=y: m.fit(X, y), 1, time.process_time
                        )
                    )
            print(
                f"n = {n:,}, {name} outcome model: the screen adds "
                f"{np.median(rounds) - 1:.0%}"
            )


def against_cleverly() -> None:
    """Needs the `benchmark` extra."""
    from cleverly.interventions import Incremental
    from cleverly.longitudinal import IPSI

    long, months = COMPARISONS[1].table(), range(12)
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

    ours = default_fit(*COMPARISONS[1].read(long), repeats=5)
    other = seconds(theirs, 5, time.process_time)
    print(
        f"Ours {ours:.1f} s, cleverly {other:.1f} s: {other / ours:.1f} times as fast"
    )


def million_on_marker() -> None:
    took = default_fit(*make_follow_up(1_000_000, design="marker", random_state=0))
    print(f"A million on `marker`: {took:.0f} s, {peak_gigabytes():.1f} GB")


def ten_million() -> None:
    took = default_fit(*nonlinear(10_000_000))
    print(f"Ten million on `nonlinear`: {took:.0f} s, {peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    run_studies(
        "scale",
        __doc__,
        [
            against_release,
            width,
            follow_up,
            measurements,
            screen,
            against_cleverly,
            million_on_marker,
            ten_million,
        ],
    )
