"""Random cohorts in which every assumption holds, and whose answers are known.

A seed draws a world's traits, and then its people. Covariates do not respond to the
treatment, so each truth is an integral over the sample's own paths. With stops, it is
an average over many courses that are drawn on those paths.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from skincr import History, make_event_target

N_DAYS = 364
DAYS = np.arange(N_DAYS)


def carried(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    last = np.maximum.accumulate(np.where(seen, DAYS, 0), axis=1)
    return np.take_along_axis(values, last, axis=1)


def days_since(happened: np.ndarray) -> np.ndarray:
    return DAYS - np.maximum.accumulate(np.where(happened, DAYS, -10_000), axis=1)


def first_time(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """Invert a hazard that is constant within each day."""
    total, needed = np.cumsum(rate, axis=1), rng.exponential(size=len(rate))
    day = (total < needed[:, None]).sum(axis=1)
    at = np.arange(len(rate)), np.minimum(day, N_DAYS - 1)
    unused = (total[at] - needed) / np.maximum(rate[at], 1e-300)
    return np.where(day < N_DAYS, day + 1 - unused, np.inf)


@dataclass
class People:
    """Their `columns` at baseline, and a `lab` value on each day, as last `seen`.

    `dated` has each column of the history: its values, and the days of its records.
    Each driver gives a score that raises the rates of both the start and the event.
    """

    rng: np.random.Generator
    columns: dict[str, Any]
    lab: np.ndarray
    seen: np.ndarray
    dated: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    @property
    def previous(self) -> np.ndarray:
        return carried(np.column_stack([self.lab[:, 0], self.lab[:, :-1]]), self.seen)

    def add_flags(self) -> np.ndarray:
        """Add rare diagnoses that go together, and give the quarter that matter."""
        n, rng = len(self.lab), self.rng
        frailty, k = rng.normal(size=(n, 1)), rng.choice([30, 80])
        luck = rng.random((n, k))
        has = luck < np.exp(rng.uniform(np.log(0.008), np.log(0.1), k) + 0.6 * frailty)
        self.columns |= {f"dx{j}": has[:, j].astype(int) for j in range(k)}
        return has[:, : k // 4]

    def add_numbers(self, k: int) -> np.ndarray:
        values = self.rng.normal(size=(k, len(self.lab), 1)).round(2)
        self.columns |= {f"test{j}": values[j, :, 0] for j in range(k)}
        return values

    def linear(self):
        return 0.6 * self.lab

    def rule(self):
        is_old = self.columns["age"][:, None] > self.rng.integers(55, 66)
        return 1.5 * ((self.lab > 0.3) & is_old)

    def flags(self):
        return 1.3 * self.add_flags().any(axis=1, keepdims=True) + 0.2 * self.lab

    def running_mean(self):
        return np.cumsum(self.lab * self.seen, axis=1) / np.cumsum(self.seen, axis=1)

    def change(self):
        return 0.9 * np.abs(self.lab - self.previous)

    def admission(self):
        admitted = self.rng.random(self.lab.shape) < 1.0 / N_DAYS
        admitted[:, 0], self.columns["admissions"] = False, 0
        self.dated["admissions"] = np.cumsum(admitted, axis=1), admitted
        fading = np.exp(-days_since(admitted) / self.rng.choice([15, 40]))
        return np.log1p(12 * fading) + 0.2 * self.lab

    def two_flags(self):
        return 1.5 * (self.add_flags().sum(axis=1, keepdims=True) >= 2) + 0.2 * self.lab

    def hidden_pair(self):
        """Two of many columns matter, but neither does alone."""
        first, second = self.add_numbers(20)[[7, 15]]
        return 0.6 * (first * second).clip(-3, 3)

    def three_signs(self):
        signs = self.add_numbers(6)[:3] > self.rng.uniform(-0.5, 0.3, (3, 1, 1))
        return 1.5 * signs.all(axis=0)

    def stage(self):
        """Let the lab value matter in a few of the stages."""
        stages = self.rng.integers(12, size=len(self.lab))
        self.columns["stage"] = [f"S{k}" for k in stages]
        return 0.9 * self.lab * (stages[:, None] % 3 == 0)

    def ever_high(self):
        return 1.3 * (np.maximum.accumulate(self.lab, axis=1) > 1.2)

    def sharp_fall(self):
        return 1.5 * (self.lab - self.previous < -0.7) + 0.2 * self.lab

    def many_tests(self):
        return 0.8 * np.log(np.cumsum(self.seen, axis=1))

    def share_high(self):
        """No summary holds this one."""
        n_high = np.cumsum((self.lab > 0.5) & self.seen, axis=1)
        return 1.8 * n_high / np.cumsum(self.seen, axis=1)


def _early(rng: np.random.Generator) -> np.ndarray:
    noon = DAYS + 0.5
    return np.exp(-(np.log(noon / rng.choice([2, 6])) ** 2) / 2) / noon + 1e-4


TIMINGS = {
    "flat": lambda rng: np.ones(N_DAYS),
    "early": _early,
    "late": lambda rng: 0.03 + np.exp(-(((DAYS - rng.uniform(100, 250)) / 40) ** 2)),
    "window": lambda rng: 1.0 * (7 * rng.integers(6, 20) > DAYS),
    "campaigns": lambda rng: 0.1 + (DAYS // 7 % 13 < 2),
}
AT_BASELINE = (
    "linear",
    "rule",
    "flags",
    "two_flags",
    "hidden_pair",
    "three_signs",
    "stage",
)
# The worlds on which the search for features was built.
BASIC: dict[str, list] = {
    "clock": ["exact", "dates", "days elapsed", "weeks"],
    "visits": ["none", "scheduled", "jittered", "when ill"],
    "starts": ["any time", "at visits", "after visits"],
    "timing": ["flat", "early", "late"],
    "driver": ["linear", "rule", "flags", "running_mean", "change", "admission"],
    "sites": ["none", "none", "column", "column and clusters"],
    "dropout": ["none", "informative", "closing date"],
    "effect": [1.0, 0.5, 1.4],
}
WIDER = BASIC | {
    "timing": list(TIMINGS),
    "driver": [
        *AT_BASELINE,
        "running_mean",
        "change",
        "admission",
        "ever_high",
        "sharp_fall",
        "many_tests",
        "share_high",
    ],
    "instrument": ["none", "distance", "any programme"],
}
WITH_STOPS = WIDER | {
    "stops": ["steady", "early", "at visits", "refills"],
    "who stops": ["the ill", "the well"],
    "restarts": ["none", "any time", "soon", "not recorded"],
    "entry": ["waiting", "waiting", "on treatment"],
}
WITH_CHOICE = WIDER | {
    "drugs": ["AB", "AB", "ABC"],
    "who gets B": ["the ill", "the well"],
    "entry": ["waiting", "on treatment"],
}
POTENCY = np.array([1.0, 0.7, 1.2])  # of each drug, as factors of the effect
# The shape of each hazard, by the days on its own clock.
STOPPING = {
    "steady": lambda u: np.ones(u.shape),
    "early": lambda u: 0.3 + 3 * np.exp(-u / 20),
    "at visits": lambda u: np.ones(u.shape),
    "refills": lambda u: 28.0 * (u % 28 == 0) * (1 + 2 * (u == 28)),
}
N_COURSES = 8  # for each person; a truth is then off by a tenth of a standard error


def draw_traits(seed: int, options: dict[str, list]) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 0])
    traits = {name: kinds[rng.integers(len(kinds))] for name, kinds in options.items()}
    if traits["visits"] == "none" and traits["driver"] not in AT_BASELINE:
        traits["visits"] = "jittered"
    if traits["visits"] == "none" or traits["clock"] in ("weeks", "days elapsed"):
        traits["starts"] = "any time"
    is_brief = traits["timing"] == "early" or traits["driver"] == "admission"
    if traits["clock"] == "weeks" and is_brief:
        traits["clock"] = "dates"  # weeks would hide what drives the start
    if traits["starts"] == "at visits" and traits["timing"] == "early":
        traits["timing"] = "flat"  # nearly everybody would start on day 0
    if traits.get("stops") == "at visits" and (
        traits["visits"] == "none" or traits["clock"] in ("weeks", "days elapsed")
    ):
        traits["stops"] = "steady"
    return traits


class World:
    """`X`, `y` and any `history` of a sample, with its `truth`."""

    def __init__(self, traits: dict[str, Any], n: int, seed: Any) -> None:
        self._traits, self._rng = traits, np.random.default_rng(seed)
        self._step = step = 7 if traits["clock"] == "weeks" else 1
        rng = self._rng
        level = rng.normal(size=(n, 1)) + rng.normal(0, 0.04, (n, N_DAYS)).cumsum(
            axis=1
        )
        self._seen = seen = self._visits(level)
        lab = carried((0.8 * level + rng.normal(0, 0.6, level.shape)).round(2), seen)
        columns = {"age": rng.integers(35, 90, n), "sex": rng.choice(["f", "m"], n)}
        people = People(rng, columns | {"lab": lab[:, 0]}, lab, seen)
        if traits["visits"] != "none":
            people.dated["lab"] = lab, seen
        score = np.broadcast_to(getattr(people, traits["driver"])(), lab.shape)
        score = score[:, DAYS // step * step]  # a panel records each week's first day
        age = (columns["age"][:, None] - 62) / 16
        site, keen, sick = self._sites(people)
        keen = keen + self._instrument(people)

        since = days_since(seen)
        soon = (since >= 1) & (since <= 10)
        where = {"any time": 1, "at visits": seen + 0.004, "after visits": soon + 0.03}
        starting = TIMINGS[traits["timing"]](rng) * where[traits["starts"]]
        starting = starting * np.exp(score - 0.2 * age + keen)
        starting *= rng.choice([0.3, 0.7, 1.2]) / np.median(starting.sum(axis=1))
        dying = np.exp(score + 0.3 * age + sick + 0.3 * level)
        self._starting, self._dying = (
            starting,
            dying * (0.2 / np.median(dying.sum(axis=1))),
        )
        if "stops" in traits:
            self._set_up_stops(people, score - score.mean(), age, keen)
        self._odds, self._drug = np.ones((1, 1, 1)), np.zeros(n, int)
        if "drugs" in traits:
            self._set_up_choice(people, score - score.mean(), age, keen)
        self.X = pd.DataFrame(people.columns)
        self._follow(people, age, site)

    def truth(
        self, theta: float, window: int | None = None, odds: Any = 1
    ) -> tuple[float, float]:
        """Give the risk and the uptake, under a multiplier and any deadline.

        `odds` multiply those of each drug.
        """
        step, dying = self._step, self._dying
        waiting = np.exp(-theta * np.cumsum(self._starting, axis=1))
        if window:
            waiting *= np.clip(
                1 - (DAYS // step + 1) / (window // step + (step > 1)), 0, 1
            )
        total = np.cumsum(dying, axis=1)
        before = (
            total - dying / 2 if step == 1 else (total - dying)[:, DAYS // step * step]
        )
        if self._traits.get("entry") == "on treatment":
            waiting, before = 0 * waiting, 0 * before
        starts = -np.diff(waiting, axis=1, prepend=1)
        after = self._traits["effect"] * (total[:, -1:] - before)
        alive = waiting[:, -1] * np.exp(-total[:, -1])
        tilted = self._odds * np.reshape(odds, (-1, 1, 1))
        for share, potency in zip(tilted / tilted.sum(axis=0), POTENCY, strict=False):
            alive += (share * starts * np.exp(-before - potency * after)).sum(axis=1)
        return 1 - alive.mean(), (starts * np.exp(-before)).sum(axis=1).mean()

    def risk_with_stops(self, start: float, stop: float, restart: float) -> float:
        """Give the risk under three multipliers, on the same luck for any."""
        rng, alive = np.random.default_rng(0), []
        for _ in range(N_COURSES):
            course = self._draw_course(rng, start, stop, restart)
            alive.append(np.exp(-self._dying_in(course).sum(axis=1)).mean())
        return 1 - np.mean(alive)

    def _set_up_stops(self, people: People, score: Any, age: Any, keen: Any) -> None:
        traits, rng = self._traits, self._rng
        sign = 0.7 if traits["who stops"] == "the ill" else -0.7
        where = people.seen + 0.004 if traits["stops"] == "at visits" else 1
        stopping = where * np.exp(sign * score + 0.2 * age - 0.5 * keen)
        self._stopping = stopping * rng.choice([0.4, 0.8]) / np.median(stopping.sum(1))
        usual = 0 if traits["restarts"] == "none" else 0.8 / N_DAYS
        self._restarting = usual * np.exp(0.4 * people.lab)

    def _set_up_choice(self, people: People, score: Any, age: Any, keen: Any) -> None:
        sign = 1 if self._traits["who gets B"] == "the ill" else -1
        of_b = sign * score + 0.3 * age + keen - np.mean(keen)
        every = np.exp([0 * of_b, of_b, 0.5 * people.lab - 0.3 * age - 0.5])
        self._odds = every[: len(self._traits["drugs"])]

    def _draw_drugs(self, start: np.ndarray) -> np.ndarray:
        day = np.minimum(start, N_DAYS - 1).astype(int)
        odds = self._odds[:, np.arange(len(day)), day].cumsum(axis=0)
        return (odds < self._rng.random(len(day)) * odds[-1]).sum(axis=0)

    def _draw_course(
        self, rng: np.random.Generator, start=1.0, stop=1.0, restart=1.0
    ) -> list[np.ndarray]:
        """Give the start, and any stop and restart. People stay on after a restart."""
        traits, step = self._traits, self._step
        first = self._dated(first_time(rng, start * self._starting), traits["starts"])
        first = np.zeros(len(first)) if traits.get("entry") == "on treatment" else first
        if "stops" not in traits:
            return [first]

        def following(entry: np.ndarray, rate: np.ndarray, shape: Any) -> np.ndarray:
            days = DAYS - np.minimum(np.floor(entry), N_DAYS).astype(int)[:, None]
            by_day = np.append(shape(DAYS) * (step <= DAYS), 0)
            return first_time(rng, rate * by_day[days.clip(-1)])

        second = following(first, stop * self._stopping, STOPPING[traits["stops"]])
        second = self._dated(second, traits["stops"])
        if traits["stops"] == "refills":  # whole supplies after the start
            second = np.floor(second) + np.nan_to_num(first, posinf=0) % 1
        shape = STOPPING["early" if traits["restarts"] == "soon" else "steady"]
        third = following(second, restart * self._restarting, shape)
        return [first, second, self._dated(third, "any time")]

    def _dated(self, time: np.ndarray, when: str) -> np.ndarray:
        """Move a change to any visit on its day, or to the opening of its week."""
        if when == "at visits":
            day = np.minimum(time, N_DAYS - 1).astype(int)
            time = np.where(self._seen[np.arange(len(time)), day], np.floor(time), time)
        return np.floor(time / self._step) * self._step if self._step > 1 else time

    def _dying_in(self, course: list[np.ndarray]) -> np.ndarray:
        """Give each day's hazard of the event."""
        passed = [np.clip(DAYS + 1 - time[:, None], 0, 1) for time in course]
        treated = sum(passed[::2]) - sum(passed[1::2])
        effect = self._traits["effect"] * POTENCY[self._drug, None]
        return self._dying * (1 + (effect - 1) * treated)

    def _visits(self, level: np.ndarray) -> np.ndarray:
        rng, step, kind = self._rng, self._step, self._traits["visits"]
        gap, seen = rng.choice([28, 56, 91]), np.zeros(level.shape, bool)
        if kind == "scheduled":
            seen |= DAYS % gap == 0
        elif kind == "jittered":
            days = rng.integers(gap, size=(len(level), N_DAYS // gap + 1))
            seen = np.repeat(days, gap, axis=1)[:, :N_DAYS] // step * step == DAYS % gap
        elif kind == "when ill":
            chance = step * np.exp(0.5 * level) / gap
            seen = (rng.random(level.shape) < chance) & (DAYS % step == 0)
        seen[:, 0] = True
        return seen

    def _sites(self, people: People) -> tuple[Any, Any, Any]:
        """Give each person's hospital, and its effects on the start and the event."""
        if self._traits["sites"] == "none":
            return None, 0.0, 0.0
        k = self._rng.choice([40, 150])
        site = self._rng.integers(k, size=len(people.lab))
        keen, other = self._rng.normal(size=(2, k, 1))[:, site]
        people.columns["site"] = [f"H{number}" for number in site]
        return site, 0.5 * keen, 0.25 * keen + 0.2 * other

    def _instrument(self, people: People) -> Any:
        """Add what moves the start alone. It is still part of the hazard."""
        n, kind = len(people.lab), self._traits.get("instrument")
        if kind == "distance":
            people.columns["distance"] = distance = self._rng.lognormal(2, 1, n).round(
                1
            )
            return -0.6 * np.log1p(distance[:, None])
        if kind == "any programme":
            has = self._rng.random((n, 12)) < 0.05
            people.columns |= {f"programme{j}": has[:, j] for j in range(12)}
            return 1.5 * has.any(axis=1, keepdims=True)
        return 0.0

    def _follow(self, people: People, age: np.ndarray, site: Any) -> None:
        """Draw the course, the event and dropout, and record them on the clock."""
        rng, traits, step, n = self._rng, self._traits, self._step, len(age)
        course = self._draw_course(rng)
        if "drugs" in traits:
            self._drug = self._draw_drugs(course[0])
        start, event = course[0], first_time(rng, self._dying_in(course))
        lost = np.full(n, np.inf)
        if traits["dropout"] == "informative":
            score = 0.4 * people.lab - 0.2 * age - 0.5 * (start[:, None] <= DAYS)
            lost = first_time(rng, 0.2 / N_DAYS * np.exp(score))
        elif traits["dropout"] == "closing date":
            lost = rng.uniform(30, 3 * N_DAYS, n)
        if step > 1:  # the others close theirs
            lost = np.ceil(lost / step) * step
        end = followed = np.minimum(np.minimum(event, lost), N_DAYS)
        times, died = np.where(np.less(course, end), course, np.nan), event <= end
        if traits["clock"] == "dates":
            times, end = np.floor(times), np.floor(end)
        elif traits["clock"] != "exact":
            times, end = np.ceil(times), np.ceil(end / step) * step
        later = dict(zip(["stop_time", "restart_time"], times[1:], strict=False))
        if traits.get("restarts") == "not recorded":
            del later["restart_time"]
        if "drugs" in traits:
            labels = np.take(list(traits["drugs"]), self._drug)
            later["choice"] = np.where(np.isnan(times[0]), "", labels)
        self.y = make_event_target(
            times[0],
            end,
            died,
            horizon=N_DAYS,
            ids=np.arange(n) if people.dated else None,
            clusters=site if traits["sites"] == "column and clusters" else None,
            ties="exit_first" if step > 1 else None,
            treated=~np.isnan(times[0]),
            **later,
        )
        tables = []
        for name, (values, recorded) in people.dated.items():
            who, day = np.nonzero(recorded & (DAYS > 0))
            table = pd.DataFrame({"id": who, "day": day, name: values[who, day]})
            tables.append(History(table[day < followed[who]], id="id", time="day"))
        self.history = History.combine(*tables) if tables else None
