"""A report's tables: the facts and some answers, less what may not be shown."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._answers.curves import mean_curve, risk_curves, uptake_over_time
from .._answers.sensitivity import sensitivity
from .._answers.weighting import balance
from .._checks.weights import Weighting
from .._inference import EffectCurve, EffectCurves
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME
from .._utils.settings import check_count
from .._utils.typing import Array
from .arms import Arm, choose_arms, foremost
from .facts import Facts
from .people import Disclosure, check_outcomes, common_features
from .wording import Wording

_N_TIMES, _MOST_PERIODS = 10, 24


class ReportLayout(NamedTuple):
    """The reader's words, and the rules for small counts."""

    wording: Wording
    rules: Disclosure

    @classmethod
    def read(
        cls, cohort: Cohort, labels: Mapping[Any, str] | None, min_count: int
    ) -> Self:
        """Check the arguments of `report`, and that the cohort can be reported."""
        rules = Disclosure(check_count(min_count, "min_count", 1))
        wording = Wording.read(labels, cohort)
        check_outcomes(cohort, rules)
        return cls(wording, rules)


class ReportTables:
    """Each method gives one part, or None if that part does not apply.

    The `leading` arms are as many as a figure can hold.
    """

    def __init__(self, facts: Facts, layout: ReportLayout) -> None:
        self.facts, self.fit, self.cohort = facts, facts.fit, facts.cohort
        self.wording, self.rules = layout
        self.arms = choose_arms(facts.given, self.wording)
        self.leading = foremost(self.arms, facts.given)
        # Uptake gives away how many started.
        self.shows_uptake = not self.rules.splits_off_few(
            facts.counts.started, facts.counts.people
        )

    def estimates(self) -> pd.DataFrame:
        """Give each arm's uptake, outcome and contrasts with usual care."""
        curve, usual_level = self.facts.curve, self.facts.usual_level
        frames = [curve.to_frame(), _prefixed(curve.contrast(), "contrast")]
        if self.wording.is_risk and min(*curve.estimate, usual_level) > 0:
            frames.append(_prefixed(curve.contrast(scale="ratio"), "ratio"))
        frame = pd.concat([f.reset_index(drop=True) for f in frames], axis=1)
        frame = frame.reindex([arm.position for arm in self.arms])
        frame.index = pd.Index([arm.name for arm in self.arms], name="strategy")
        for added in (arm.name for arm in self.arms if arm.position is None):
            usual = {"estimate": usual_level}
            if self.fit.is_augmented:
                usual = (
                    mean_curve(self.fit, 1, OUTCOME).value.to_frame().iloc[0].to_dict()
                )
            frame.loc[added, list(usual)] = list(usual.values())
        if self.shows_uptake:
            frame.insert(0, "uptake", self.facts.uptake(_as_theta(self.arms)))
        return frame

    def risk_over_time(self) -> EffectCurves | None:
        """Give risk curves, at times between which no few people had the event."""
        cohort = self.cohort
        if not (self.fit.is_augmented and cohort.has_events):
            return None
        times = self.rules.spaced(self._times()[1:], cohort.end[cohort.outcome == 1])
        if len(times) == 1:
            return None
        return risk_curves(self.fit, _as_theta(self.leading), times).value

    def uptake_over_time(self) -> EffectCurves | None:
        """Give curves of uptake, at times between which no few people started."""
        if not (self.fit.is_augmented and self.shows_uptake):
            return None
        times = self.rules.spaced(self._times(), self.cohort.time[self.cohort.treated])
        if (times > 0).sum() == 1:
            return None
        return uptake_over_time(self.fit, _as_theta(self.leading), times).value

    def weights(self) -> pd.DataFrame:
        """Give the diagnostics, but for the largest weight, which is one person's."""
        fit, rules, n = self.fit, self.rules, self.facts.counts.people
        evaluation = fit.evaluate(fit.read(_as_theta(self.arms)), *fit.main_outcomes)
        frame = Weighting(fit, evaluation).to_frame().drop(columns="max_weight")
        frame["n_capped"] = evaluation.count_capped(fit.cohort).astype(float)
        # Where weights are near 0 or 1, an effective size is as good as a count.
        size = frame["effective_sample_size"]
        frame.loc[rules.splits_off_few(size.round(), n), size.name] = np.nan
        people_per_unit = {"n_capped": 1, "n_stand_ins": 1, "share_pushed": n}
        for name in frame.columns.intersection(people_per_unit):
            frame.loc[rules.is_small(people_per_unit[name] * frame[name]), name] = (
                np.nan
            )
        return frame.rename_axis("strategy")

    def balance(self) -> pd.DataFrame | None:
        """Compare the weighted cohort with the whole one, at baseline."""
        frame = balance(self.fit, _as_theta(self.leading), "baseline")
        return self._common(frame, over_time=False)

    def balance_at_start(self) -> pd.DataFrame | None:
        """Compare those who start with those who are still waiting."""
        if not self.shows_uptake:
            return None
        return self._common(balance(self.fit, None, "start"), over_time=True)

    def sensitivity(self) -> pd.DataFrame | None:
        """Give the hidden confounding that would explain each effect away."""
        chosen = [arm for arm in self.arms if not (arm.is_usual or arm.is_deadline)]
        if not (chosen and self.fit.is_augmented and self.shows_uptake):
            return None
        frame = sensitivity(self.fit, _as_theta(chosen)).value.to_frame()
        return frame.rename_axis("strategy")

    def _times(self) -> Array:
        horizon = self.cohort.horizon
        has_periods = horizon <= _MOST_PERIODS and not (self.cohort.time % 1).any()
        n_times = round(horizon) if has_periods and horizon >= 1 else _N_TIMES
        return np.linspace(0, horizon, n_times + 1)

    def _common(self, frame: pd.DataFrame, *, over_time: bool) -> pd.DataFrame | None:
        words = common_features(
            self.cohort, self.wording, self.rules, over_time=over_time
        )
        frame = frame[frame.index.isin(list(words))].dropna(how="all")
        return None if frame.empty else frame.rename(index=words)


def _as_theta(arms: list[Arm]) -> dict[str, Any]:
    return {arm.name: arm.member for arm in arms}


def _prefixed(curve: EffectCurve, name: str) -> pd.DataFrame:
    frame = curve.to_frame().add_prefix(f"{name}_")
    return frame.rename(columns={f"{name}_estimate": name})
