"""The memory that a fit says it needs, beside what it then takes."""

import gc
import threading
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import psutil

from skincr import IncrementalEffectEstimator
from skincr._engine import fit as fitting
from skincr._estimators import base
from skincr._utils import machine
from skincr.datasets import make_follow_up

from . import cells, study
from .shapes import draw_records

SHAPES = {
    "60,000 people, 10 visits, 150 hospitals": partial(
        draw_records, 60_000, 10, n_hospitals=150
    ),
    "20,000 people, 20 visits, 500 codes": partial(
        draw_records, 20_000, 20, n_codes=500
    ),
    "2,000 people, 700 visits": partial(draw_records, 2000, 700),
    "`clinic`, 150,000 people": partial(
        make_follow_up, 150_000, design="clinic", random_state=0
    ),
}


@contextmanager
def watching_memory():
    """Give a list that gets the process's size every few milliseconds."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    (thread := threading.Thread(target=watch)).start()
    try:
        yield sizes
    finally:
        done.set()
        thread.join()


def measure(X, y, history) -> tuple[float, float]:
    """Fit as where memory is short, and so keep nothing for later questions."""
    gc.collect()
    with (
        patch.object(fitting, "MOST_BYTES_KEPT", 0),
        patch.object(base, "check_memory") as check,
        watching_memory() as sizes,
    ):
        IncrementalEffectEstimator(random_state=0).fit(X, y, history=history)
    said = machine.in_all(*check.call_args.args, **check.call_args.kwargs)
    return said / 1e9, (max(sizes) - sizes[0]) / 1e9


def estimates(run: study.Run) -> study.Rows:
    rows = []
    for name, draw in SHAPES.items():
        # Drawn elsewhere, or the fit would reuse what drawing has freed, unseen.
        said, taken = study.alone(measure, *study.alone(draw))
        rows.append(
            {
                "Cohort": name,
                "Estimate, GB": cells.number(said),
                "Measured, GB": cells.number(taken),
                "Ratio": cells.number(said / taken),
            }
        )
    return rows
