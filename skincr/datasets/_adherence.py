"""Health records in which people stop treatment, and take it up again."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from .._reading.target import make_event_target
from .._utils.typing import Array
from ._baseline_designs import as_frame
from ._clinic_designs import DAILY_MOVE, FIRST_SEVERITY, N_DAYS, YEAR

_FIRST_REFILL, SUPPLY = 60, 30
DRUGS = "A", "B"


@dataclass(frozen=True)
class AdherenceDesign:
    """Daily hazards and chances, for the severity Z and its last measurement M.

    A change of treatment has the chance 1 - exp(-hazard), and u is the number of days
    since the course began. With `refills`, stops come only as a supply runs out.
    If it `has_drugs`, `benefit` and `stopping` have a factor for each of the `DRUGS`.
    Arguments broadcast.
    """

    benefit: Any = 0.5
    refills: bool = False
    stopping: Any = 1.0
    has_drugs: bool = False

    def on_drug(self, drug: Any) -> Self:
        """Give the design for those who take a drug, by its position."""
        if not self.has_drugs:
            return self
        benefit, stopping = (np.take(v, drug) for v in (self.benefit, self.stopping))
        return replace(self, benefit=benefit, stopping=stopping, has_drugs=False)

    def second_drug(self, x0: Array, M: Any) -> Any:
        """Give the chance that a first start is of the second drug."""
        return expit(-0.6 + 0.8 * M - 0.6 * x0)

    def visit(self, Z: Any) -> Any:
        """Give the chance of a visit."""
        return 2 * 2.0**Z / YEAR

    def start(self, x0: Array, M: Any, at_visit: Any) -> Any:
        """Give the hazard of the first start."""
        return np.exp(0.4 * M + 0.4 * x0) * np.where(at_visit, 0.06, 0.002)

    def may_stop(self, u: Any) -> Any:
        """Mark the days of a course on which it can end."""
        return (u >= _FIRST_REFILL) & (u % SUPPLY == 0) if self.refills else u >= 1

    def stop(self, x0: Array, M: Any, at_visit: Any, u: Any) -> Any:
        """Give the hazard of stopping."""
        if self.refills:
            usual = np.where(u == _FIRST_REFILL, 0.1, 0.025)
        else:
            usual = np.where(u <= 60, 0.002, 0.0005) + 0.01 * at_visit
        return np.exp(0.6 * M - 0.5 * x0) * usual * self.may_stop(u) * self.stopping

    def restart(self, M: Any, at_visit: Any) -> Any:
        """Give the hazard of starting again."""
        return np.exp(0.3 * M) * (0.0005 + 0.02 * at_visit)

    def event(self, x0: Array, Z: Any, is_on: Any) -> Any:
        """Give the chance of the event."""
        usual = 0.05 * np.exp(1.1 * Z + 0.5 * x0) / YEAR
        return usual * np.where(is_on, self.benefit, 1)

    def dropout(self, M: Any, is_on: Any) -> Any:
        """Give the chance of being lost, on a day without the event."""
        return 0.08 * np.exp(0.3 * M - 0.4 * is_on) / YEAR


ADHERENCE_DESIGNS = {
    "adherence": AdherenceDesign(),
    "adherence_no_benefit": AdherenceDesign(benefit=1),
    "refills": AdherenceDesign(refills=True),
    "two_drugs": AdherenceDesign((0.7, 0.4), stopping=(1, 1.5), has_drugs=True),
}


class Today(NamedTuple):
    """What a clinic knows on one `day`, and everyone's `luck` with their treatment."""

    day: int
    x0: Array
    M: Array
    at_visit: Array
    is_followed: Array
    luck: Array


class Courses:
    """Who is on which `drug`. `changes` has the first start, stop and restart."""

    def __init__(self, law: AdherenceDesign, n: int, rng: np.random.Generator) -> None:
        self.law, self.changes = law, np.full((3, n), np.nan)
        self.drug, self._n_changes, self._changed_on = np.zeros((3, n), int)
        self._rng = rng

    def go_on(self, today: Today) -> Array:
        """Change the treatment at most once, and mark those who are then on it."""
        if_on = self.law.on_drug(self.drug).stop(
            today.x0, today.M, today.at_visit, today.day - self._changed_on
        )
        self._change(today, -np.expm1(-if_on))
        return self._n_changes % 2

    def _change(self, today: Today, chance_of_stop: Array) -> Array:
        law, n_changes = self.law, self._n_changes
        start = law.start(today.x0, today.M, today.at_visit)
        if_off = np.where(n_changes == 0, start, law.restart(today.M, today.at_visit))
        chance = np.where(n_changes % 2, chance_of_stop, -np.expm1(-if_off))
        changing = np.flatnonzero(today.is_followed & (today.luck < chance))
        if law.has_drugs:
            new = changing[n_changes[changing] == 0]
            second = law.second_drug(today.x0[new], today.M[new])
            self.drug[new] = self._rng.random(len(new)) < second
        recorded = changing[n_changes[changing] < len(self.changes)]
        self.changes[n_changes[recorded], recorded] = today.day
        n_changes[changing] += 1
        self._changed_on[changing] = today.day
        return changing


class Supplies(Courses):
    """Courses that consist of `dispensings`. The drug acts only while a supply lasts.

    A refill is due a few days before or after that. Then some quit instead, and a
    quarter of those are given the other drug should they come back.
    """

    def __init__(self, law: AdherenceDesign, n: int, rng: np.random.Generator) -> None:
        super().__init__(law, n, rng)
        self._due, self._runs_out = np.zeros((2, n), int)
        self.dispensings: list[tuple[Array, Array, Array]] = []

    def go_on(self, today: Today) -> Array:
        """Dispense what is due, and mark those who have a supply."""
        day, is_due = today.day, self._due == today.day
        hazard = self.law.on_drug(self.drug).stop(today.x0, today.M, False, N_DAYS)
        changing = self._change(today, is_due * -np.expm1(-2 * SUPPLY * hazard))
        is_due[changing] = True
        who = np.flatnonzero(is_due & today.is_followed & (self._n_changes % 2 == 1))
        returning = changing[np.isin(changing, who) & (self._n_changes[changing] > 1)]
        self.drug[returning] ^= self._rng.random(len(returning)) < 0.25
        self._runs_out[who] = day + SUPPLY
        self._due[who] = day + SUPPLY - 3 + self._rng.geometric(0.25, len(who))
        self.dispensings.append((who, np.full(len(who), day), self.drug[who]))
        return day < self._runs_out


class Followed(NamedTuple):
    """The covariates, the visits, and when and how each subject's follow-up ended."""

    X: pd.DataFrame
    visits: pd.DataFrame
    end: Array
    had_event: Array


def follow_daily(courses: Courses, rng: np.random.Generator) -> Followed:
    """Simulate severity, visits, treatment and the end of follow-up, day by day."""
    law, n = courses.law, len(courses.drug)
    X = rng.uniform(-1, 1, size=(n, 2))
    first = rng.choice(3, n, p=FIRST_SEVERITY)
    x0, Z, M = X[:, 0], first, first
    end, had_event = np.full(n, float(N_DAYS)), np.zeros(n, bool)
    visits = []
    for day in range(N_DAYS):
        is_followed, luck = end == N_DAYS, rng.random((4, n))
        if day > 0:
            moves = (luck[0] < DAILY_MOVE) * 1 - (luck[0] > 1 - DAILY_MOVE)
            Z = (Z + moves).clip(0, 2)
        at_visit = is_followed & ((luck[1] < law.visit(Z)) | (day == 0))
        M, came = np.where(at_visit, Z, M), np.flatnonzero(at_visit)
        visits.append((came, np.full(len(came), float(day)), M[came]))

        is_on = courses.go_on(Today(day, x0, M, at_visit, is_followed, luck[2]))
        event = law.on_drug(courses.drug).event(x0, Z, is_on)
        had_event |= is_followed & (luck[3] < event)
        either = event + (1 - event) * law.dropout(M, is_on)
        end[is_followed & (luck[3] < either)] = day + 0.5

    ids, times, labs = map(np.concatenate, zip(*visits, strict=True))
    order = np.argsort(ids, kind="stable")
    table = pd.DataFrame({"id": ids[order], "time": times[order], "lab": labs[order]})
    return Followed(as_frame(X).assign(lab=first), table, end, had_event)


def simulate_adherence(
    law: AdherenceDesign, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """Give X, y and the visits."""
    courses = Courses(law, n, rng)
    X, visits, end, had_event = follow_daily(courses, rng)
    start, stop, restart = courses.changes
    treated = ~np.isnan(start)
    drug = np.where(treated, np.take(DRUGS, courses.drug), "")
    y = make_event_target(
        start,
        end,
        had_event,
        horizon=N_DAYS,
        treated=treated,
        ids=np.arange(n),
        stop_time=stop,
        restart_time=restart,
        choice=drug if law.has_drugs else None,
    )
    return X, y, visits
