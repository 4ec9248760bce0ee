"""Designs like a health record: a hidden severity, and visits that measure it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._reading.target import make_event_target
from .._utils.typing import Array
from ._baseline_designs import as_frame

N_DAYS = 730
YEAR = 365
FIRST_SEVERITY = (0.5, 0.3, 0.2)
DAILY_MOVE = 1 / YEAR  # the chance that severity goes up, and that it goes down
DAILY_MOVES = np.eye(3) + DAILY_MOVE * np.array([[-1, 1, 0], [1, -2, 1], [0, 1, -1]])

_MOVE, _VISIT, _START, _EVENT, _DROPOUT = range(5)  # the steps of a day, in order


@dataclass(frozen=True)
class ClinicDesign:
    """Daily chances, for the severity Z, its last measurement M and the one before, P.

    A is the treated flag. Arguments broadcast.
    """

    # The hazard of starting, by days since the last visit. The last holds from then on.
    by_gap: tuple[float, ...] = (0.03, *[0.002] * 14, 0.0002)
    worsening: float = 0.3  # how much a rise since the visit before hastens a start
    benefit: float = 0.5
    is_lost_at_visits: bool = False

    def visit(self, Z: Any) -> Any:
        """Give the chance of a visit."""
        return 1.5 * 3.0**Z / YEAR

    def urgency(self, x0: Array, M: Any, P: Any) -> Any:
        """Give the factor of `by_gap` in the hazard of starting."""
        return np.exp(0.6 * M + self.worsening * (M - P) + 0.4 * x0)

    def event(self, x0: Array, Z: Any, A: Any) -> Any:
        """Give the chance of the event."""
        return 0.04 * np.exp(1.2 * Z + 0.5 * x0) * np.where(A, self.benefit, 1) / YEAR

    def dropout(self, M: Any, A: Any) -> Any:
        """Give the chance of being lost: at a visit, or else on any day."""
        usual = 0.03 if self.is_lost_at_visits else 0.08 / YEAR
        return usual * np.exp(0.3 * M - 0.4 * A)


CLINIC_DESIGNS = {
    "clinic": ClinicDesign(),
    "clinic_no_benefit": ClinicDesign(benefit=1),
    "last_contact": ClinicDesign(is_lost_at_visits=True),
    "next_day": ClinicDesign(by_gap=(0, 0.08, 0.0001), worsening=0),
}


def simulate_clinic(
    law: ClinicDesign, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """Give X, y and the visits, by jumping to each subject's next eventful day."""
    X = rng.uniform(-1, 1, size=(n, 2))
    first = rng.choice(3, n, p=FIRST_SEVERITY)
    Z, M, P = first.copy(), first.copy(), first.copy()
    day, last_visit = np.zeros((2, n))
    last_step = np.full(n, _VISIT)
    start = np.full(n, np.inf)
    by_gap = np.pad(law.by_gap, (0, N_DAYS + 1), mode="edge")
    accrued = np.concatenate([[0], np.cumsum(by_gap)])

    def wait(chance: Array) -> Array:
        return np.floor(rng.exponential(size=len(chance)) / -np.log1p(-chance))

    active = np.arange(n)
    visits = [(active, np.zeros(n), first)]
    while len(active):
        x0, z, m, A = X[active, 0], Z[active], M[active], start[active] < np.inf
        seen = last_visit[active]
        # A step that has had its turn today comes tomorrow at the earliest.
        due = day[active] + (np.arange(5)[:, None] <= last_step[active])
        due[_MOVE] += wait(DAILY_MOVE * (1 + (z == 1)))
        due[_VISIT] += wait(law.visit(z))
        needed = rng.exponential(size=len(active)) / law.urgency(x0, m, P[active])
        needed += accrued[(due[_START] - seen).astype(int)]
        due[_START] = np.where(A, np.inf, seen + np.searchsorted(accrued, needed) - 1)
        due[_EVENT] += wait(law.event(x0, z, A))
        due[_DROPOUT] += wait(law.dropout(m, A))
        if law.is_lost_at_visits:
            due[_DROPOUT, (due[_DROPOUT] > seen) | (seen == 0)] = np.inf
            due[_EVENT, due[_DROPOUT] < np.inf] = np.inf

        step, day[active] = due.argmin(axis=0), due.min(axis=0)
        in_time = day[active] < N_DAYS
        active, step = active[in_time], step[in_time]
        last_step[active] = step
        moved, came, started = (active[step == k] for k in (_MOVE, _VISIT, _START))
        Z[moved] = np.where(Z[moved] == 1, 2 * rng.integers(2, size=len(moved)), 1)
        P[came], M[came], last_visit[came] = M[came], Z[came], day[came]
        visits.append((came, day[came], M[came]))
        start[started] = day[started]
        active = active[step < _EVENT]

    at_visit = law.is_lost_at_visits & (last_step == _DROPOUT)
    end = np.minimum(day + np.where(at_visit, 0, 0.5), N_DAYS)
    y = make_event_target(
        start,
        end,
        last_step == _EVENT,
        horizon=N_DAYS,
        treated=start < np.inf,
        ids=np.arange(n),
    )
    ids, times, labs = map(np.concatenate, zip(*visits, strict=True))
    order = np.argsort(ids, kind="stable")
    table = pd.DataFrame({"id": ids[order], "time": times[order], "lab": labs[order]})
    return as_frame(X).assign(lab=first), y, table
