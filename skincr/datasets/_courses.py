"""True values with stops: the risk from a start on, by going back from the horizon."""

from typing import Any

import numpy as np
import pandas as pd

from .._model.transitions import RESTART, STOP
from .._strategies.deadlines import StopWithin
from .._utils.typing import Array
from ._adherence import AdherenceDesign
from ._baseline_designs import read_rule
from ._clinic_designs import DAILY_MOVES, N_DAYS

_LEVELS = np.arange(3)


def risk_from_start(
    law: AdherenceDesign, parts: dict[str, Any], table: pd.DataFrame
) -> Array:
    """Give the risk of one who starts on each day, (day, Z, M, point).

    `parts` say what is done to the first stop and restart. The `table` has the
    covariates for each level of M and each point.
    """
    x0 = table["x0"].to_numpy()[: len(table) // 3]
    at_visit, u, M, _ = np.indices((2, N_DAYS + 1, 3, 1), sparse=True)
    shape = 2, N_DAYS + 1, 3, len(x0)
    stop = np.broadcast_to(law.stop(x0, M, at_visit, u), shape)
    restart = np.broadcast_to(law.restart(M, at_visit), shape)
    # The first course and the first break, and then those that follow in turn.
    staying = [
        _staying(law, stop, parts.get(STOP, 1), table),
        _staying(law, restart, parts.get(RESTART, 1), table),
        np.exp(-stop),
        np.exp(-restart),
    ]
    Z = _LEVELS[:, None, None]
    events = [law.event(x0, Z, is_on) for is_on in (1, 0, 1, 0)]
    # The risk in each of those spells once a day's change is over, (u, Z, M, point).
    risks = [np.broadcast_to(event, (N_DAYS, 3, 3, len(x0))) for event in events]
    from_start = [risks[0][0]]
    for _ in range(N_DAYS - 1):
        spells = zip(events, staying, risks, (1, 2, 3, 2), strict=True)
        risks = [
            event + (1 - event) * _tomorrow(law, stays, own[1:], risks[following][0])
            for event, stays, own, following in spells
        ]
        from_start.append(risks[0][0].copy())
    return np.array(from_start[::-1])


def _tomorrow(
    law: AdherenceDesign, stays: Array, if_not: Array, if_changed: Array
) -> Array:
    """Average over the next day's severity, visit and change."""
    quiet, visited = stays[:, 1 : len(if_not) + 1]
    gain = if_not - if_changed
    unseen = if_changed + quiet[:, None] * gain
    seen = if_changed[_LEVELS, _LEVELS] + visited * gain[:, _LEVELS, _LEVELS]
    chance = law.visit(_LEVELS)[:, None, None]
    risk = (1 - chance) * unseen + chance * seen[:, :, None]
    return (DAILY_MOVES @ risk.reshape(len(risk), 3, -1)).reshape(risk.shape)


def _staying(
    law: AdherenceDesign, hazard: Array, part: Any, table: pd.DataFrame
) -> Array:
    """Give the chance of no change under an intervention, (at_visit, u, M, point)."""
    days = np.arange(N_DAYS + 1.0)
    if callable(part):
        return np.exp(-hazard * [read_rule(part, day, table, 3) for day in days])
    if not isinstance(part, StopWithin):
        return np.exp(-hazard * part)
    if part.when is not None:
        raise ValueError(
            "true_effect cannot follow a StopWithin that has a condition. Leave when "
            "out, or give the rule as a multiplier that is a function."
        )
    rule = part._in_numbers(in_days=True)
    closes = rule.after + rule.length
    in_window = np.arange(np.ceil(rule.after), min(closes, 1e6) // 1 + 1)
    if len(possible := in_window[law.may_stop(in_window)]) == 0:
        raise ValueError(
            f"{part!r} has a window that holds no day on which people stop."
        )
    due = possible[possible >= min(closes - rule.catch_up, possible[-1])]
    push = np.isin(days, due) / np.maximum(len(due) - np.searchsorted(due, days), 1)
    theta = np.where(days >= rule.after, rule.during, rule.before)
    return np.exp(-hazard * theta[:, None, None]) * (1 - push[:, None, None])
