"""A simulated register, as untidy as a real one."""

import numpy as np
import pandas as pd

from .._utils.settings import check_count, draw_seed
from .._utils.typing import Array, Seed

_REGIONS = {"North": -0.4, "East": 0.0, "South": 0.3, "West": 0.1}
_YEAR = 365.25


def make_register(n_samples: int = 2000, *, random_state: Seed = None) -> pd.DataFrame:
    """Simulate a waiting list for surgery, as a register would hold it.

    People are listed from 2015 to 2020, and followed until they die, move away, or the
    register closes at the end of 2022. Older and sicker people die sooner and are
    operated on sooner. Surgery halves the rate of death.

    Parameters
    ----------
    n_samples : int, default=2000
        The number of people.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``id``; the dates ``listed``, ``operated`` (blank if never) and ``last_seen``;
        ``died`` ("yes" or "no"); and the covariates ``age``, ``sex``, ``smoker``,
        ``region`` and ``bmi`` (with blanks).

    Examples
    --------
    >>> from skincr.datasets import make_register
    >>> make_register(100, random_state=0).shape
    (100, 10)
    """
    n = check_count(n_samples, "n_samples", 1)
    rng = np.random.default_rng(draw_seed(random_state))
    age = rng.normal(66, 10, n).clip(35, 92).round().astype(int)
    male, smoker = rng.random(n) < 0.55, rng.random(n) < 0.25
    region, bmi = rng.choice(list(_REGIONS), n), rng.normal(27, 4, n).clip(16).round(1)
    frailty = 0.05 * (age - 66) + 0.6 * smoker + 0.2 * male

    def wait(per_year: Array | float) -> Array:
        return rng.exponential(size=n) * _YEAR / per_year

    surgery = wait(
        0.7 * np.exp(0.5 * frailty + pd.Series(region).map(_REGIONS).to_numpy())
    )
    death = wait(0.16 * np.exp(frailty + 0.02 * (bmi - 27)))
    death = np.where(death > surgery, 2 * death - surgery, death)
    first_day, closing = pd.Timestamp("2015-01-01"), pd.Timestamp("2022-12-31")
    listed = first_day + pd.to_timedelta(rng.integers(6 * 365, size=n), unit="D")
    leaving = np.minimum(
        wait(0.08 * np.exp(-0.03 * (age - 66))), (closing - listed).days
    )
    end = np.minimum(death, leaving)

    def date(days: Array) -> pd.DatetimeIndex:
        return listed + pd.to_timedelta(np.ceil(days), unit="D")

    return pd.DataFrame(
        {
            "id": [f"P{number:05d}" for number in range(1, n + 1)],
            "listed": listed,
            "operated": date(np.where(surgery < end, surgery, np.nan)),
            "last_seen": date(end),
            "died": np.where(death < leaving, "yes", "no"),
            "age": age,
            "sex": np.where(male, "male", "female"),
            "smoker": np.where(smoker, "yes", "no"),
            "region": region,
            "bmi": np.where(rng.random(n) < 0.08, np.nan, bmi),
        }
    )
