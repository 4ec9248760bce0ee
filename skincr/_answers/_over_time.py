"""The course of an event target: risk over time, and time free of events."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._columns._clock import is_at, read_times
from .._columns._series import as_series
from .._fitting._fit import Fit
from .._inference import EffectCurve, EffectCurves
from .._theta._binned_theta import BinnedTheta
from .._theta._interventions import Axis, Interventions, label_array
from .._utils._messages import show_values
from .._utils._settings import MAX_TIMES
from .._utils._typing import Array, Theta
from .._values._questions import Question

_MOST_CURVES = 5
_N_STEPS = 20


def risk_curves(fit: Fit, theta: Theta, times: Any) -> EffectCurves:
    """Estimate the risk by each time, under each intervention."""
    _check_events(fit, "risk_curves")
    binned = _few(fit) if theta is None else fit.read(theta)
    times = _read_times(fit, times)
    labels = binned.interventions.axis
    if len(set(labels.labels.tolist())) < len(binned):
        raise ValueError(
            "Each risk curve needs a label of its own, but theta repeats one."
        )
    phi = fit.answer(binned, *(Question("risk", time) for time in times))
    axis = Axis(times, fit.cohort.unit or "time", "family")
    members = (
        fit.estimate(phi[:, :, g].T, phi[:, :, -1].T) for g in range(len(binned))
    )
    curves = (
        fit.curve(m, axis, f"Risk{fit.of_outcome}", is_share=True) for m in members
    )
    return EffectCurves(tuple(replace(c, _is_over_time=True) for c in curves), labels)


def restricted_mean(fit: Fit, theta: Theta) -> EffectCurve:
    """Estimate the mean time free of either event, under each intervention."""
    _check_events(fit, "restricted_mean")
    quantity = f"Mean event-free time, out of {fit.cohort.show(fit.cohort.horizon)}"
    return fit.curve_over(theta, Question("event_free_time"), quantity)


def _check_events(fit: Fit, method: str) -> None:
    if not fit.cohort.has_events:
        raise ValueError(
            f"{method} needs the times of an event, and this outcome is measured at "
            "the horizon. Build y with make_event_target."
        )


def _few(fit: Fit) -> BinnedTheta:
    """Take the fit's interventions or, of many, the first, none and the last."""
    given = fit.theta.interventions
    if len(given) <= _MOST_CURVES:
        return fit.theta
    (first, last), name = given.axis.labels[[0, -1]].tolist(), given.axis.name
    none = 1.0 if given.axis.kind == "constant" else "no intervention"
    members = {first: given.members[0], none: 1.0, last: given.members[-1]}
    kind = "constant" if none == 1 else "named"
    axis = Axis(label_array(list(members)), name, kind)  # type: ignore[arg-type]
    return fit.read(Interventions(axis, list(members.values())))


def _read_times(fit: Fit, times: Any) -> Array:
    horizon = fit.cohort.horizon
    if times is None:
        return np.linspace(0, horizon, _N_STEPS + 1)[1:]
    read = read_times(
        as_series([times] if np.ndim(times) == 0 else times, "times"), "times"
    )
    if read.in_days and not fit.cohort.unit:
        raise TypeError(
            "times are durations, but those of y are bare numbers. Use numbers."
        )
    values = np.where(is_at(read.values, horizon), horizon, read.values)
    if not 0 < len(values) <= MAX_TIMES:
        raise ValueError(
            f"times needs from 1 to {MAX_TIMES:,} values; got {len(values):,}."
        )
    if (outside := ~((values >= 0) & (values <= horizon))).any():
        raise ValueError(
            f"times must lie between 0 and the horizon ({fit.cohort.show(horizon)}); "
            f"got {show_values(values[outside])}."
        )
    return values
