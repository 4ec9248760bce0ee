"""Health records in which people stop treatment, and take it up again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._reading.target import make_event_target
from .._utils.typing import Array
from ._baseline_designs import as_frame
from ._clinic_designs import DAILY_MOVE, FIRST_SEVERITY, N_DAYS, YEAR

_FIRST_REFILL, _SUPPLY = 60, 30


@dataclass(frozen=True)
class AdherenceDesign:
    """Daily hazards and chances, for the severity Z and its last measurement M.

    A change of treatment has the chance 1 - exp(-hazard), and u is the number of days
    since the course began. With `refills`, stops come only as a supply runs out.
    Arguments broadcast.
    """

    benefit: float = 0.5
    refills: bool = False

    def visit(self, Z: Any) -> Any:
        """Give the chance of a visit."""
        return 2 * 2.0**Z / YEAR

    def start(self, x0: Array, M: Any, at_visit: Any) -> Any:
        """Give the hazard of the first start."""
        return np.exp(0.4 * M + 0.4 * x0) * np.where(at_visit, 0.06, 0.002)

    def may_stop(self, u: Any) -> Any:
        """Mark the days of a course on which it can end."""
        return (u >= _FIRST_REFILL) & (u % _SUPPLY == 0) if self.refills else u >= 1

    def stop(self, x0: Array, M: Any, at_visit: Any, u: Any) -> Any:
        """Give the hazard of stopping."""
        if self.refills:
            usual = np.where(u == _FIRST_REFILL, 0.1, 0.025)
        else:
            usual = np.where(u <= 60, 0.002, 0.0005) + 0.01 * at_visit
        return np.exp(0.6 * M - 0.5 * x0) * usual * self.may_stop(u)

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
}


def simulate_adherence(
    law: AdherenceDesign, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, Array, pd.DataFrame]:
    """Give X, y and the visits, day by day."""
    X = rng.uniform(-1, 1, size=(n, 2))
    first = rng.choice(3, n, p=FIRST_SEVERITY)
    x0, Z, M = X[:, 0], first, first
    n_changes, changed_on = np.zeros((2, n), int)
    changes = np.full((3, n), np.nan)  # the first start, stop and restart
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

        if_off = np.where(
            n_changes == 0, law.start(x0, M, at_visit), law.restart(M, at_visit)
        )
        if_on = law.stop(x0, M, at_visit, day - changed_on)
        chance = -np.expm1(-np.where(n_changes % 2, if_on, if_off))
        changing = np.flatnonzero(is_followed & (luck[2] < chance))
        recorded = changing[n_changes[changing] < len(changes)]
        changes[n_changes[recorded], recorded] = day
        n_changes[changing] += 1
        changed_on[changing] = day

        is_on = n_changes % 2
        event = law.event(x0, Z, is_on)
        had_event |= is_followed & (luck[3] < event)
        either = event + (1 - event) * law.dropout(M, is_on)
        end[is_followed & (luck[3] < either)] = day + 0.5

    start, stop, restart = changes
    y = make_event_target(
        start,
        end,
        had_event,
        horizon=N_DAYS,
        treated=~np.isnan(start),
        ids=np.arange(n),
        stop_time=stop,
        restart_time=restart,
    )
    ids, times, labs = map(np.concatenate, zip(*visits, strict=True))
    order = np.argsort(ids, kind="stable")
    table = pd.DataFrame({"id": ids[order], "time": times[order], "lab": labs[order]})
    return as_frame(X).assign(lab=first), y, table
