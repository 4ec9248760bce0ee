"""Cohorts in the shapes of real records: many hospitals, many codes, or many visits."""

import numpy as np
import pandas as pd

from skincr import History, make_event_target

N_DAYS = 365
N_SEVERE = 5  # codes that raise the rates of both the start and the event


def draw_records(
    n: int, n_visits: int, *, n_hospitals: int = 2, n_codes: int = 0, seed: int = 0
):
    """Give X, y and the history of people with irregular visits, deaths and dropout.

    Each visit has a lab value or, with `n_codes`, one diagnosis. A few codes are common
    and most are rare. Hospitals differ in how soon they treat, and in their deaths.
    """
    rng = np.random.default_rng(seed)
    waited = np.cumsum(0.05 + rng.exponential(size=(n, n_visits + 1)), axis=1)
    edges = np.column_stack([np.zeros(n), N_DAYS * waited / waited[:, -1:]])
    days = edges[:, 1:-1]
    hospital, age = rng.integers(n_hospitals, size=n), rng.normal(size=n)
    X = pd.DataFrame(
        {
            "age": (62 + 12 * age).round(),
            "sex": rng.choice(["f", "m"], n),
            "hospital": [f"H{number}" for number in hospital],
        }
    )
    if n_codes:
        shares = 1 / (np.arange(n_codes) + n_codes / 10)
        codes = rng.choice(n_codes, (n, n_visits), p=shares / shares.sum())
        has_had = np.maximum.accumulate(codes < N_SEVERE, axis=1)
        score = np.column_stack([np.zeros(n), has_had])
        recorded = {"code": np.char.add("D", codes.astype(str))}
    else:
        drift = rng.normal(0, n_visits**-0.5, (n, n_visits + 1)).cumsum(axis=1)
        lab = (rng.normal(size=(n, 1)) + drift).round(2)
        X["lab"], score, recorded = lab[:, 0], 0.5 * lab, {"lab": lab[:, 1:]}

    def first_time(rate: np.ndarray, since: np.ndarray | float = 0) -> np.ndarray:
        lengths = np.diff(np.maximum(edges, np.reshape(since, (-1, 1))), axis=1)
        total = np.cumsum(rate / N_DAYS * lengths, axis=1)
        needed = rng.exponential(size=n)
        k = (total < needed[:, None]).sum(axis=1)
        at = np.arange(n), np.minimum(k, n_visits)
        time = edges[:, 1:][at] - (total[at] - needed) * N_DAYS / rate[at]
        return np.where(k <= n_visits, time, np.inf)

    keen, other = rng.normal(size=(2, n_hospitals, 1))[:, hospital]
    start = first_time(0.7 * np.exp(score - 0.2 * age[:, None] + 0.5 * keen))
    dying = 0.2 * np.exp(score + 0.3 * age[:, None] + 0.25 * keen + 0.2 * other)
    untreated = first_time(dying)
    treated = first_time(0.6 * dying, np.minimum(start, N_DAYS))
    death = np.where(untreated < start, untreated, treated)
    end = np.minimum(death, first_time(0.15 * np.exp(0.4 * score))).clip(max=N_DAYS)
    y = make_event_target(
        np.where(start < end, start, np.nan),
        end,
        death <= end,
        horizon=N_DAYS,
        ids=np.arange(n),
    )
    seen = days < end[:, None]
    columns = {"id": np.nonzero(seen)[0], "day": days[seen]}
    table = pd.DataFrame(columns | {k: values[seen] for k, values in recorded.items()})
    return X, y, History(table, id="id", time="day", name="code" if n_codes else None)
