"""What a curve can estimate: the outcome, the uptake, or the time free of events."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from .._columns.clock import is_at, read_times
from .._columns.series import as_series
from .._engine.fit import Fit
from .._inference import ANY, SHARE, EffectCurve, EffectCurves, Estimates
from .._intervals.strategies import BinnedTheta
from .._nuisances.outcomes import OUTCOME, START, Question
from .._strategies.forms import Axis, Interventions, label_array
from .._utils.messages import show_values
from .._utils.settings import MAX_TIMES, check_choice
from .._utils.typing import Array, Theta

_MOST_CURVES = 5
_N_STEPS = 20


@dataclass(frozen=True, eq=False)
class Quantity:
    """A question, its name and its range. The fit knows those of its own outcome."""

    fit: Fit
    question: Question = OUTCOME
    name: str | None = None
    possible: tuple[float, float] = ANY

    def curve(self, estimates: Estimates, axis: Axis) -> EffectCurve:
        """Label estimates, and keep them in range."""
        is_share = self.possible is SHARE  # a horizon may be 1 too
        return self.fit.curve(
            estimates.within(self.possible), axis, self.name, is_share=is_share
        )

    def under(self, theta: Theta) -> EffectCurve:
        """Estimate it under some interventions."""
        binned = self.fit.read(theta)
        phi = self.fit.answer(binned, self.question)[0]
        return self.curve(self.fit.estimate(phi), binned.interventions.axis)


def read_quantity(fit: Fit, name: str) -> Quantity:
    """Give the quantity that a user names."""
    check_choice(name, "quantity", ("outcome", "uptake", "restricted_mean"))
    if name == "uptake":
        return Quantity(fit, START, "Share treated", SHARE)
    if name == "restricted_mean":
        check_events(fit, name)
        horizon = fit.cohort.horizon
        words = f"Mean event-free time, out of {fit.cohort.show(horizon)}"
        return Quantity(fit, Question("event_free_time"), words, (0.0, horizon))
    return Quantity(fit)


def check_events(fit: Fit, method: str) -> None:
    """Refuse a question about time that the target cannot answer."""
    if not fit.cohort.has_events:
        raise ValueError(
            f"{method} needs the times of an event, and this outcome is measured at "
            "the horizon. Build y with make_event_target."
        )


def risk_curves(fit: Fit, theta: Theta, times: Any) -> EffectCurves:
    """Estimate the risk by each time, under each intervention."""
    check_events(fit, "risk_curves")
    risk = Quantity(fit, OUTCOME, f"Risk{fit.of_outcome}", SHARE)
    return _over_time(risk, Question("risk"), theta, times)


def uptake_over_time(fit: Fit, theta: Theta, times: Any) -> EffectCurves:
    """Estimate the share who have started by each time, under each intervention."""
    uptake = read_quantity(fit, "uptake")
    return _over_time(uptake, uptake.question, theta, times)


def _over_time(
    quantity: Quantity, earlier: Question, theta: Theta, wanted: Any
) -> EffectCurves:
    """Ask the quantity's own question at the horizon, and `earlier` before it."""
    fit, horizon = quantity.fit, quantity.fit.cohort.horizon
    binned = _few(fit) if theta is None else fit.read(theta)
    labels = binned.interventions.axis
    if len(set(labels.labels.tolist())) < len(binned):
        raise ValueError(
            "Each curve over time needs a label of its own, but theta repeats one."
        )
    steps = np.linspace(0, horizon, _N_STEPS + 1)[1:]
    times = steps if wanted is None else read_times_asked(fit, wanted)
    # The horizon is asked even if it is not wanted, since no curve may pass its value.
    asked = np.union1d(times, horizon)
    questions = [replace(earlier, until=time) for time in asked[:-1]]
    phi = fit.answer(binned, *questions, quantity.question)

    weights = fit.cohort.weights_or_ones / fit.cohort.weights_or_ones.sum()
    shown = np.searchsorted(asked, times)
    means = np.einsum("i,qig->gq", weights, phi)
    axis, curves = Axis(times, fit.cohort.unit or "time", "family"), []
    for g in range(len(binned)):
        estimates = fit.estimate(phi[shown, :, g].T, phi[shown, :, -1].T)
        values = np.concatenate([_rising(means[k])[shown] for k in (g, -1)])
        curve = quantity.curve(estimates.clipped_to(values), axis)
        curves.append(replace(curve, _is_over_time=True))
    return EffectCurves(tuple(curves), labels)


def _rising(values: Array) -> Array:
    """Give the nearest curve that never falls, and ends on the same value.

    See Westling, van der Laan and Carone (2020) for such projections.
    """
    return np.append(isotonic_regression(values[:-1]).x, np.inf).clip(None, values[-1])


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


def read_times_asked(fit: Fit, times: Any) -> Array:
    """Check the argument `times`, and give it in the unit of the target."""
    horizon = fit.cohort.horizon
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
