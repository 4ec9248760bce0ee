"""Time and memory of finding courses in a table of dispensings.

Each library gets a process of its own, whose peak includes the table.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import polars as pl

from skincr import from_dispensings

ROWS_EACH = 20


def simulate(n_rows: int) -> pd.DataFrame:
    """Draw rows in no order, with text ids, dates and three drugs."""
    rng, n = np.random.default_rng(0), n_rows // ROWS_EACH
    who, day = rng.integers(n, size=n_rows), rng.integers(700, size=n_rows)
    ids, drugs = pd.Series([f"P{k:07d}" for k in range(n)]), pd.Series([*"ABC"])
    return pd.DataFrame(
        {
            "id": ids.array.take(who),
            "date": np.datetime64("2020-01-01", "ms") + day.astype("m8[D]"),
            "days": rng.choice([30, 90], n_rows),
            "drug": drugs.array.take((who + (rng.random(n_rows) < 0.02)) % 3),
        }
    )


def measure(library: str, n_rows: int) -> dict:
    table = simulate(n_rows)
    table = pl.from_pandas(table) if library == "polars" else table
    began = time.process_time()
    roles = {"id": "id", "time": "date", "supply": "days", "drug": "drug"}
    courses = from_dispensings(table, **roles, stockpile=True)
    return {
        "library": library,
        "people": len(courses),
        "CPU seconds": round(time.process_time() - began, 1),
        "peak GB": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, 2),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    n_rows = parser.parse_args().rows
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        results = list(pool.map(measure, ["pandas", "polars"], [n_rows] * 2))
    print(pd.DataFrame(results).to_string(index=False))
