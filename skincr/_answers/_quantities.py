"""What a curve can estimate: the outcome, the uptake, or the time free of events."""

from dataclasses import dataclass

from .._fitting._fit import Fit
from .._inference import ANY, SHARE, EffectCurve, Estimates
from .._theta._interventions import Axis
from .._utils._settings import check_choice
from .._utils._typing import Theta
from .._values._questions import OUTCOME, START, Question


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
