"""Ask the estimator's public methods, and keep what a report may show."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._engine.fit import Fit
from .._inference import EffectCurve, EffectCurves
from .._model.cohort import Cohort
from .._utils.typing import Array
from .arms import Strategy
from .people import Disclosure, common_features
from .wording import Wording

_N_STEPS, _MOST_PERIODS = 10, 24


@dataclass(frozen=True, eq=False)
class Findings:
    """Each method gives one part, or None if that part does not apply."""

    model: Any
    fit: Fit
    curve: EffectCurve
    strategies: list[Strategy]
    cohort: Cohort
    wording: Wording
    rules: Disclosure
    theta: dict[str, Any] = field(init=False)

    def __post_init__(self) -> None:
        vars(self)["theta"] = _as_theta(self.strategies)

    @property
    def can_evaluate(self) -> bool:
        """Whether the estimator answers new questions, as weighting alone cannot."""
        return hasattr(self.model, "evaluate")

    @property
    def shows_uptake(self) -> bool:
        """Whether uptake may be shown: it gives away how many started."""
        n_started = self.cohort.treated.sum()
        return not self.rules.splits_off_few(n_started, len(self.cohort))

    def estimates(self) -> pd.DataFrame:
        """Give each strategy's uptake, outcome and contrasts with usual care."""
        curve, contrast = self.curve, self.curve.contrast()
        frames = [curve.to_frame(), _prefixed(contrast, "contrast")]
        if self.wording.is_risk and min(*curve.estimate, self._usual_level) > 0:
            frames.append(_prefixed(curve.contrast(scale="ratio"), "ratio"))
        frame = pd.concat([f.reset_index(drop=True) for f in frames], axis=1)
        frame = frame.reindex([s.position for s in self.strategies])
        frame.index = pd.Index(list(self.theta), name="strategy")
        for added in (s.name for s in self.strategies if s.position is None):
            usual = {"estimate": self._usual_level}
            if self.can_evaluate:
                usual = self.model.evaluate(1).to_frame().iloc[0].to_dict()
            frame.loc[added, list(usual)] = list(usual.values())
        if self.shows_uptake:
            frame.insert(0, "uptake", self._uptake())
        return frame

    def risk_over_time(self, strategies: list[Strategy]) -> EffectCurves | None:
        """Give risk curves, at times between which no few people had the event."""
        cohort = self.cohort
        if not (self.can_evaluate and cohort.has_events):
            return None
        times = self.rules.spaced(self._steps()[1:], cohort.end[cohort.outcome == 1])
        if len(times) == 1:
            return None
        return self.model.risk_curves(_as_theta(strategies), times)

    def uptake_over_time(self, strategies: list[Strategy]) -> EffectCurves | None:
        """Give curves of uptake, at times between which no few people started."""
        if not (self.can_evaluate and self.shows_uptake):
            return None
        times = self.rules.spaced(self._steps(), self.cohort.time[self.cohort.treated])
        if (times > 0).sum() == 1:
            return None
        return self.model.uptake_over_time(_as_theta(strategies), times)

    def support(self) -> pd.DataFrame:
        """Give the diagnostics, but for the largest weight, which is one person's."""
        binned = self.fit.read(self.theta)
        evaluation = self.fit.ask_outcome(binned)[0]
        frame = self.fit.diagnose(binned, evaluation).drop(columns="max_weight")
        frame["n_capped"] = evaluation.capped[:, :-1].sum(axis=0, dtype=float)
        n, rules = len(self.cohort), self.rules
        # Where weights are near 0 or 1, an effective size is as good as a count.
        size = frame["effective_sample_size"]
        frame.loc[rules.splits_off_few(size.round(), n), size.name] = np.nan
        for name, per_unit in {
            "n_capped": 1,
            "n_stand_ins": 1,
            "share_pushed": n,
        }.items():
            if name in frame:
                frame.loc[rules.is_small(per_unit * frame[name]), name] = np.nan
        return frame.rename_axis("strategy")

    def balance(self, strategies: list[Strategy]) -> pd.DataFrame | None:
        """Compare the weighted cohort with the whole one, at baseline."""
        frame = self.model.balance(_as_theta(strategies))
        return self._common(frame, over_time=False)

    def balance_at_start(self) -> pd.DataFrame | None:
        """Compare those who start with those who are still waiting."""
        if not self.shows_uptake:
            return None
        return self._common(self.model.balance(at="start"), over_time=True)

    def sensitivity(self) -> pd.DataFrame | None:
        """Give the hidden confounding that would explain each effect away."""
        chosen = [s for s in self.strategies if not (s.is_usual or s.is_deadline)]
        if not (chosen and self.can_evaluate and self.shows_uptake):
            return None
        frame = self.model.sensitivity(_as_theta(chosen)).to_frame()
        return frame.rename_axis("strategy")

    @property
    def _usual_level(self) -> float:
        return self.curve.estimate[0] - self.curve.contrast().estimate[0]

    def _uptake(self) -> Array:
        if self.can_evaluate:
            return self.model.uptake_curve(self.theta).estimate
        shown = self.model.summary().to_frame()["uptake"].to_dict()
        labels: dict[int | None, Any] = dict(enumerate(self.curve.theta.tolist()))
        return np.array(
            [shown.get(labels.get(s.position), np.nan) for s in self.strategies]
        )

    def _steps(self) -> Array:
        horizon = self.cohort.horizon
        has_periods = horizon <= _MOST_PERIODS and not (self.cohort.time % 1).any()
        n_steps = round(horizon) if has_periods and horizon >= 1 else _N_STEPS
        return np.linspace(0, horizon, n_steps + 1)

    def _common(self, frame: pd.DataFrame, *, over_time: bool) -> pd.DataFrame | None:
        words = common_features(
            self.cohort, self.wording, self.rules, over_time=over_time
        )
        frame = frame[frame.index.isin(list(words))].dropna(how="all")
        return None if frame.empty else frame.rename(index=words)


def _as_theta(strategies: list[Strategy]) -> dict[str, Any]:
    return {strategy.name: strategy.member for strategy in strategies}


def _prefixed(curve: EffectCurve, name: str) -> pd.DataFrame:
    frame = curve.to_frame().add_prefix(f"{name}_")
    return frame.rename(columns={f"{name}_estimate": name})
