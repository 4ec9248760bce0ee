"""Speed as ratios within one run, and peak memory. One thread unless stated.

The floor is np.exp over rows × bins × interventions values, in cache-sized blocks.
The baseline is the paper's estimator, summed over all treatment times.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import numpy as np
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.linear_model import LinearRegression
from sksurv.ensemble import RandomSurvivalForest
from threadpoolctl import threadpool_limits

from skincr import IncrementalEffectEstimator
from skincr._columns._tables import row_blocks
from skincr._fitting._closed_form import influence_in_blocks
from skincr._timeline._blocks import block_size
from skincr.datasets import make_cohort
from skincr.learners import ClassifierHazard, ProportionalHazard

from .baseline import paper_estimate
from .study import PAPER_THETA


def seconds(
    action: Callable[[], object], repeats: int = 3, clock=time.perf_counter
) -> float:
    def once() -> float:
        start = clock()
        action()
        return clock() - start

    return min(once() for _ in range(repeats))


def in_floors(action: Callable[[], object], n_values: int) -> float:
    """Alternate the action with the floor, so that both meet the same machine load."""
    block = -np.random.default_rng(0).uniform(0, 4, 16_384)
    out = np.empty_like(block)

    def floor() -> None:
        for _ in range(round(n_values / len(block))):
            np.exp(block, out=out)

    return float(np.median([seconds(action, 1) / seconds(floor) for _ in range(5)]))


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def against_baseline() -> None:
    X, y = make_cohort(5000, random_state=0)
    model = IncrementalEffectEstimator(
        LinearRegression(), ProportionalHazard(), theta=PAPER_THETA, cv=1
    )
    ours = seconds(lambda: model.fit(X, y))
    theirs = seconds(lambda: paper_estimate(X, y, list(PAPER_THETA.values())))
    print(f"n = 5,000: {ours:.3f} s, {theirs / ours:.0f} times as fast as the baseline")


def influence_step() -> None:
    n_rows, n_bins = 100_000, 72
    sizes = [
        rows.stop - rows.start for rows in row_blocks(n_rows, block_size(5, n_bins))
    ]
    rng, n = np.random.default_rng(0), sizes[0]
    delta, mu = rng.uniform(0, 0.06, (n_bins, n)), rng.normal(size=(n_bins + 1, n))
    bins, outcome = rng.integers(n_bins + 1, size=n), rng.normal(size=n)
    general = rng.uniform(0.5, 2, (8, n_bins, n)).transpose(1, 0, 2)
    for name, theta, count in [
        ("25 constants", np.geomspace(0.5, 2, 25), 25),
        ("8 functions", general, 8),
    ]:
        step = partial(influence_in_blocks, delta, mu, theta, bins, outcome)
        cells = n * len(sizes) * n_bins * count
        ratio = in_floors(lambda step=step: [step() for _ in sizes], cells)
        print(f"Influence step, {name}: {ratio:.1f} times the floor")


def default_fit() -> None:
    X, y = make_cohort(100_000, design="nonlinear", random_state=0)
    model = IncrementalEffectEstimator(random_state=0).fit(X, y)
    cells = model.influence_values_.size * (len(model.time_grid_) - 1)
    ratio = in_floors(lambda: model.fit(X, y), cells)
    print(f"Default fit, n = 100,000: {ratio:.1f} times the floor")


def scaling() -> None:
    def timed(n_rows: int, repeats: int, n_jobs: int = 1) -> tuple[float, float]:
        X, y = make_cohort(n_rows, design="nonlinear", random_state=0)
        model = IncrementalEffectEstimator(n_jobs=n_jobs, random_state=0)
        return seconds(lambda: model.fit(X, y), repeats), seconds(model.uniform_band)

    # In turns, so that all three meet the same machine load.
    rounds = [
        (timed(100_000, 3)[0], *timed(1_000_000, 1), timed(1_000_000, 1, n_jobs=2)[0])
        for _ in range(3)
    ]
    small, large, band, parallel = np.transpose(rounds)
    print(f"n = 100,000: {small.round(1)} s; 1,000,000: {large.round(1)} s")
    print(f"  growth {(large / small).round(1)}; peak {peak_gigabytes():.2f} GB")
    print(f"  n_jobs=2: {(large / parallel).round(2)} times as fast")
    print(f"  band: {np.median(band / large):.3%} of the fit")


@contextmanager
def time_inside(*methods: tuple[type, str]) -> Iterator[list[float]]:
    spans: list[float] = []

    def clocked(method):
        def wrapper(*args, **kwargs):
            start = time.perf_counter()
            result = method(*args, **kwargs)
            spans.append(time.perf_counter() - start)
            return result

        return wrapper

    with ExitStack() as stack:
        for owner, name in methods:
            patch = mock.patch.object(owner, name, clocked(getattr(owner, name)))
            stack.enter_context(patch)
        yield spans


def overhead() -> None:
    X, y = make_cohort(20_000, design="nonlinear", random_state=0)
    hazards = {
        "boosting": ClassifierHazard(HistGradientBoostingClassifier()),
        "survival forest": RandomSurvivalForest(50, min_samples_leaf=50),
    }
    for name, hazard in hazards.items():
        outcome = HistGradientBoostingRegressor()
        model = IncrementalEffectEstimator(outcome, hazard, random_state=0)
        with time_inside(
            (HistGradientBoostingRegressor, "fit"),
            (HistGradientBoostingRegressor, "predict"),
            (HistGradientBoostingClassifier, "fit"),
            (HistGradientBoostingClassifier, "predict_proba"),
            (RandomSurvivalForest, "fit"),
            (RandomSurvivalForest, "predict_cumulative_hazard_function"),
        ) as spans:
            took = seconds(lambda model=model: model.fit(X, y), repeats=1)
        print(f"Boosting and {name}: {took:.1f} s, we add {took / sum(spans) - 1:.1%}")


def forest_memory() -> None:
    X, y = make_cohort(20_000, design="nonlinear", random_state=0)
    model = IncrementalEffectEstimator(None, RandomSurvivalForest(), random_state=0)
    took = seconds(lambda: model.fit(X, y), repeats=1)
    print(
        f"RandomSurvivalForest(), n = 20,000: {took:.0f} s, {peak_gigabytes():.2f} GB"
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
            against_baseline,
            influence_step,
            default_fit,
            scaling,
            overhead,
            forest_memory,
        ],
    )
