"""Health records that played no part in building the estimator. Do not tune on them.

A hidden, continuous severity drifts from week to week. It drives the visits and the
event, and a visit measures it with noise. Treatment changes how often people come.
"""

import numpy as np
import pandas as pd

from skincr import History, make_event_target

from . import paired

N_DAYS = 365


class Pharmacy:
    """A drug is collected 3 to about 30 days after a result, and is then monitored."""

    drift = 0.02, -0.04  # a week, without and with treatment
    benefit = 1.0
    visits_if_treated = 2.5
    share_with_second_lab = 0.0

    def start(self, age, lab, previous, second, delay):
        """Give the day's hazard of starting."""
        since = np.maximum(delay - 2, 0) / 5
        rise = 0.7 * lab + 0.3 * (lab - previous) + 0.3 * age
        return (0.0002 + 0.012 * since * np.exp(-since)) * np.exp(rise.clip(max=2.5))

    def dropout(self, lab, treated, delay):
        """Give the day's chance of being lost."""
        return 0.0004 * np.exp(-0.3 * lab - 0.5 * treated)


class Referral(Pharmacy):
    """Surgery on the day of a bad result or exactly a week later; then fewer visits."""

    drift = 0.01, 0.01
    benefit = 0.6
    visits_if_treated = 0.4
    share_with_second_lab = 0.6

    def start(self, age, lab, previous, second, delay):
        """Give the day's hazard of starting."""
        urgent = 0.12 / (1 + np.exp(-3 * (lab - 1))) * (delay == 0)
        booked = 0.05 * np.exp(0.5 * np.tanh(lab) + 0.4 * second) * (delay == 7)
        return (urgent + booked + 0.0003 * (delay < 60)) * np.exp(-0.3 * age)

    def dropout(self, lab, treated, delay):
        """Give the day's chance of being lost, which is larger long after a visit."""
        return 0.0003 * np.exp(0.3 * lab) * (1 + (delay > 90))


def draw(law: Pharmacy, n: int, seed: int):
    """Give X, y and the history."""
    people, visits = _follow(law, n, np.random.default_rng(seed), 1)
    y = _target(people)
    table = pd.concat(map(pd.DataFrame, visits)).dropna(axis=1, how="all")
    table = table[table["day"] < y["end_time"][table["id"]]]
    first = table[table["day"] == 0].drop(columns=["id", "day"])
    return people[["age"]].join(first), y, History(table, id="id", time="day")


def truth(law: Pharmacy, theta: list[float]) -> np.ndarray:
    """Carry each theta out on the same 300,000 people; changes are within 0.0002."""
    runs = (_follow(law, 300_000, np.random.default_rng([0, 1]), t) for t in theta)
    return np.array([people["risk"].mean() for people, _ in runs])


def paired_changes(law: Pharmacy, n: int, seed: int, thetas: list[float]) -> np.ndarray:
    people, visits = _follow(law, n, np.random.default_rng(seed), 1)
    y = _target(people)
    age, start, death, loss = people[["age", "start", "death", "loss"]].to_numpy().T

    def steps():
        lab, previous, second, seen = np.zeros((4, n))
        for day, visit in enumerate(visits):
            came, result = visit["id"], visit["lab"]
            previous[came], lab[came] = lab[came] if day else result, result
            second[came] = np.where(
                np.isnan(visit["second"]), second[came], visit["second"]
            )
            seen[came] = day
            hazard = law.start(age, lab, previous, second, day - seen)
            staying = (loss > day + 1) * np.exp(
                law.dropout(lab, start <= day, day - seen)
            )
            rate = (
                0.2 * np.exp(0.4 * (age + lab)) * np.where(start < day, law.benefit, 1)
            )
            columns = (
                -np.expm1(-rate * (1 - day / N_DAYS)),
                hazard * (start > day),
                hazard * (start == day),
                np.where(death < day + 1, 1, staying),
            )
            rows = np.flatnonzero(y["end_time"] > day)
            yield paired.Step(rows, *(column[rows] for column in columns))

    return paired.changes(steps(), y, thetas)


def _target(people: pd.DataFrame) -> np.ndarray:
    end = people[["death", "loss"]].min(axis=1).clip(upper=N_DAYS)
    start, died = people["start"].where(people["start"] < end), people["death"] == end
    return make_event_target(start, end, died, horizon=N_DAYS, ids=people.index)


def _follow(law: Pharmacy, n: int, rng: np.random.Generator, theta: float):
    """Follow everyone to the horizon, as if neither death nor loss ended anything."""
    age, severity = rng.normal(size=(2, n)).clip(-2.5, 2.5) * [[1], [0.8]]
    lab, previous, second, delay = np.zeros((4, n))
    # Each thing happens once its hazard has used up an exponential draw.
    to_start, to_death, to_loss = rng.exponential(size=(3, n))
    start, death, loss = np.full((3, n), np.inf)
    treated, hazard, visits = np.zeros(n, bool), np.zeros(n), []
    for day in range(N_DAYS):
        if day % 7 == 0:
            drift = np.where(treated, *law.drift[::-1])
            severity = 0.95 * severity + drift + rng.normal(0, 0.28, n)
            noise = rng.normal(0, 0.4, (2, n))
            coming = 2 / N_DAYS * np.exp(1.2 * severity.clip(max=2))
            dying = 0.15 / N_DAYS * np.exp(1.1 * severity + 0.4 * age)
        chance = np.where(treated, law.visits_if_treated, 1) * coming if day else 1
        came = np.flatnonzero((draws := rng.random(n) / chance) < 1)
        result, other = (severity[came] + noise[:, came] * [[1], [2]]).round(2)
        is_taken = draws[came] < (law.share_with_second_lab if day else 1)
        is_taken &= law.share_with_second_lab > 0
        previous[came], lab[came] = lab[came] if day else result, result
        second[came[is_taken]], delay[came] = other[is_taken], 0
        other = np.where(is_taken, other, np.nan)
        visits.append({"id": came, "day": day, "lab": result, "second": other})

        to_start -= theta * law.start(age, lab, previous, second, delay)
        start[(to_start < 0) & ~treated] = day
        treated = to_start < 0
        hazard += np.where(treated, law.benefit, 1) * dying
        death[(hazard > to_death) & (death == np.inf)] = day + 0.5
        to_loss -= law.dropout(lab, treated, delay)
        loss[(to_loss < 0) & (loss == np.inf)] = day + 0.5
        delay += 1
    columns = {"age": age, "start": start, "death": death, "loss": loss}
    return pd.DataFrame(columns | {"risk": -np.expm1(-hazard)}), visits
