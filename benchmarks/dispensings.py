"""Time and memory of finding courses in a table of dispensings.

Each library gets a process of its own, whose peak includes the table.
"""

import numpy as np
import pandas as pd
import polars as pl

from skincr import from_dispensings

from . import cells, study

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
    roles = {"id": "id", "time": "date", "supply": "days", "drug": "drug"}
    took = study.seconds(lambda: from_dispensings(table, **roles, stockpile=True))
    return {
        "Library": library,
        "Rows": f"{n_rows:,}",
        "Seconds": cells.number(took, 0),
        "Peak of the process, GB": cells.number(study.peak_gigabytes(), 1),
    }


def reading(run: study.Run) -> study.Rows:
    return [study.alone(measure, library, 10**7) for library in ("pandas", "polars")]
