"""Time and memory of reading a table with a row per lab result, as it grows."""

import tracemalloc

import numpy as np
import pandas as pd

from skincr import History, make_event_target
from skincr._reading.cohort import read_cohort

from . import cells, study

ROWS_EACH = 100


def simulate(n_rows, n_names):
    """Draw results with text ids and names, of which few share a visit."""
    rng, n = np.random.default_rng(0), n_rows // ROWS_EACH
    ids = pd.Series([f"P{number:07d}" for number in range(n)])
    names = pd.Series([f"test {number}" for number in range(n_names)])
    who, day, name = (rng.integers(k, size=n_rows) for k in (n, 4000, n_names))
    labs = pd.DataFrame(
        {
            "id": ids.array.take(who),
            "day": day - 350,
            "test": names.array.take(name),
            "result": np.sin(who + 0.1 * day + name).round(3),
        }
    )
    start, end = rng.integers(1, 9000, n), np.full(n, 3650)
    start = np.where(start < end, start, np.nan)
    y = make_event_target(start, end, np.zeros(n), horizon=3650, ids=ids)
    return pd.DataFrame({"age": rng.integers(20, 90, n)}), y, labs


def read(X, y, labs):
    """Do what a fit does before it fits any learner to the history."""
    history = History(labs, id="id", time="day", name="test", value="result")
    return read_cohort(X, y, None, history)[0]


def measure(n_rows, n_names=200):
    """Read once for the time, and again for the memory, as tracing slows it."""
    tables = simulate(n_rows, n_names)
    seconds = study.seconds(lambda: read(*tables))
    tracemalloc.start()
    n_visits = len(read(*tables).visits.since)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "Rows": f"{n_rows:,}",
        "Seconds": cells.number(seconds, 1),
        "Memory, GB": cells.number(peak / 1e9),
        "A table of visits × names, GB": cells.number(8 * n_visits * n_names / 1e9, 1),
    }


def reading(run: study.Run) -> study.Rows:
    return [study.alone(measure, n_rows) for n_rows in (10**6, 3 * 10**6, 10**7)]
