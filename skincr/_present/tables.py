"""A report's tables, and the rules that keep small counts out of them."""

import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.metadata import version
from inspect import signature
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._answers.curves import (
    mean_curve,
    risk_curves,
    sensitivity,
    share_on_treatment,
    uptake_over_time,
)
from .._answers.weighting import balance, compared_labels
from .._checks.weights import Weighting
from .._columns.covariates import (
    Covariate,
    LabelledNumbers,
    Numbers,
    finite_or_missing,
    read_covariates,
)
from .._columns.packed import ColumnValues
from .._columns.series import read_labels
from .._inference import EffectCurves
from .._model.cohort import Cohort
from .._model.outcomes import ON_TREATMENT, OUTCOME
from .._model.transitions import CHOICE, RESTART, START, STOP
from .._strategies.forms import GivenTheta, ThetaFunction
from .._utils.settings import check_count, is_integer, is_number
from .._utils.typing import Array, Table
from .facts import Facts, prefixed
from .fixed_arms import pairs_apart, with_figures
from .wording import Arm, Scale, Wording, choose_arms, foremost

_MOST_LEVELS = 12
_BLANK = "blank"
# The mean and spread of so few distinct values would give their counts away.
_FEW_VALUES = 5
_N_TIMES, _MOST_PERIODS = 10, 24
_LIBRARIES = "numpy", "scipy", "pandas", "scikit-learn", "scikit-survival"
_WITHOUT_EFFECT = "n_jobs", "verbose"
_MAY_LIST_LEVELS = "categories", "vocabulary"
_LONGEST_LIST = 30


@dataclass(frozen=True)
class Disclosure:
    """Counts from 1 to `min_count` − 1 are small."""

    min_count: int

    def is_small(self, counts: Array | float) -> Array:
        """Mark the counts that may not be shown."""
        return np.logical_and(np.greater(counts, 0), np.less(counts, self.min_count))

    def splits_off_few(self, counts: Array | float, total: float) -> Array:
        """Mark the counts that are small, or that leave a small rest of the total."""
        return self.is_small(counts) | self.is_small(np.subtract(total, counts))

    def part_of(self, count: float, total: float) -> float:
        """Blank a count that splits off few, or whose total is blank."""
        return np.nan if np.isnan(total) or self.splits_off_few(count, total) else count

    def is_dominated(self, values: Array) -> bool:
        """Tell whether one value holds most of the spread, and so follows from it."""
        squares = (values - values.mean()) ** 2
        return bool(self.min_count > 1 and 2 * squares.max() > squares.sum())

    def hide(self, parts: Array) -> Array:
        """Blank the small parts of a known total, and the largest to cover them."""
        hidden = self.is_small(parts)
        if hidden.any():
            hidden[np.argmax(parts)] = True
        return np.where(hidden, np.nan, parts)

    def to_pool(self, counts: Array) -> Array:
        """Mark the rarest levels, so that neither a level nor their pool is small."""
        order = np.argsort(counts, kind="stable")
        n_pooled = int(self.is_small(counts).sum())
        if len(counts) > _MOST_LEVELS:
            n_pooled = max(n_pooled, len(counts) - _MOST_LEVELS + 1)
        n_pooled += int(self.is_small(counts[order[:n_pooled]].sum()))
        return np.isin(np.arange(len(counts)), order[:n_pooled])

    def spaced(self, candidates: Array, times: Array) -> Array:
        """Keep the last candidate, and others with no small count of `times` between.

        A curve's step, times the size of the cohort, is such a count.
        """
        counts = np.searchsorted(np.sort(times), candidates, side="right")
        kept = []
        so_far = 0
        for candidate, count in zip(candidates[:-1], counts, strict=False):
            if not self.splits_off_few(count - so_far, counts[-1] - so_far):
                kept.append(candidate)
                so_far = count
        return np.array([*kept, candidates[-1]])


def count_people(facts: Facts, wording: Wording, rules: Disclosure) -> pd.DataFrame:
    """Say who was followed, and what became of them."""
    cohort, counts, n = facts.cohort, facts.counts, facts.counts.people
    started, waiting = rules.hide(np.array([counts.started, n - counts.started]))
    rows: dict[str, tuple[str, float]] = {
        "People": ("cohort", n),
        f"Started {wording.treatment}": ("treatment", started),
    }
    if not np.isnan(started):
        chosen = _count_choices(counts.chosen, rules)
        rows |= {name: ("treatment", count) for name, count in chosen.items()}
    if not cohort.starts_at_baseline:
        rows["Did not start while followed"] = "treatment", waiting
    stopped = rules.part_of(counts.stopped, started)
    if counts.stopped or cohort.has_stops:
        rows["Started, and later stopped"] = "treatment", stopped
    if RESTART in cohort.transitions:
        restarted = rules.part_of(counts.restarted, stopped)
        rows["Stopped, and later restarted"] = "treatment", restarted
    had = "Had the outcome"
    had += f" ({wording.outcome})" if wording.outcome else ""
    ends = {"Left early, with a known outcome": counts.exited}
    if cohort.has_events:
        rows[had] = "follow-up", counts.cases
        ends = {"Had a competing event": counts.competing}
    ends["Lost to follow-up"] = counts.dropped
    ends["Followed to the end"] = counts.completed
    shown = zip(ends, rules.hide(np.array(list(ends.values()))), strict=True)
    rows |= {name: ("follow-up", count) for name, count in shown if count != 0}
    if wording.is_risk and not cohort.has_events:
        # The cases over the risk are those who were not lost.
        cases = np.nan if rules.is_small(counts.dropped) else counts.cases
        rows[had] = "outcome", cases

    unit = f", in {wording.unit}" if wording.unit else ""
    # A median needs enough people on either side of it.
    if counts.started >= 2 * rules.min_count and not cohort.starts_at_baseline:
        rows[f"Median wait of those who started{unit}"] = "other", facts.median_wait
    if counts.stopped >= 2 * rules.min_count and cohort.has_stops:
        rows[f"Median course of those who stopped{unit}"] = "other", facts.median_course
    if (cohort.end < cohort.horizon).sum() >= rules.min_count:
        rows[f"Mean follow-up{unit}"] = "other", cohort.end.mean()
    if (clusters := counts.clusters) is not None:
        rows["Clusters"] = "other", np.nan if rules.is_small(clusters) else clusters
    frame = pd.DataFrame(list(rows.values()), list(rows), ["part", "value"])
    return frame.assign(share=frame["value"].where(frame["part"] != "other") / n)


def _count_choices(chosen: dict[Any, int], rules: Disclosure) -> dict[str, int]:
    """Count the starts of each treatment, with the rare ones pooled."""
    counts = np.array(list(chosen.values()))
    pooled = rules.to_pool(counts)
    listed = zip(chosen.items(), pooled, strict=True)
    rows = {f"Started on “{k}”": count for (k, count), is_rare in listed if not is_rare}
    if rows and pooled.any():
        rows["Started on any other"] = counts[pooled].sum()
    return rows


class Row(NamedTuple):
    """A line on a covariate; a number that is hidden or does not apply is NaN."""

    level: str
    people: float = np.nan
    mean: float = np.nan
    sd: float = np.nan


def describe_baseline(
    cohort: Cohort, wording: Wording, rules: Disclosure
) -> pd.DataFrame:
    """Give each quantity's mean and spread, and each level's count."""
    rows = [
        (wording.covariate(name), *row)
        for name, covariate, (label, values) in read_covariates(cohort.X)
        for row in _describe(covariate, label, values, rules)
    ]
    frame = pd.DataFrame(rows, columns=["covariate", "level", "count", "mean", "sd"])
    frame.insert(3, "share", frame["count"] / len(cohort))
    return frame.set_index(["covariate", "level"])


def _describe(
    covariate: Covariate | None, label: str, values: ColumnValues, rules: Disclosure
) -> Iterator[Row]:
    if covariate is None:
        yield Row("not described")
        return
    if has_labels := isinstance(covariate, LabelledNumbers):
        values = pd.Series(values).astype(object)
        values = values.where(values.map(is_number)).to_numpy(float, na_value=np.nan)
    elif isinstance(covariate, Numbers):
        values = finite_or_missing(label, values)
    else:
        yield from _levels(label, pd.Series(values), rules)
        return
    present = values[~np.isnan(values)]
    distinct, counts = np.unique(present, return_counts=True)
    if len(distinct) <= _FEW_VALUES or rules.is_small(len(present) - counts.max()):
        yield from _levels(label, pd.Series(values), rules)
        return
    if rules.is_dominated(present):
        yield Row("mean (SD)")
    else:
        yield Row("mean (SD)", mean=present.mean(), sd=present.std(ddof=1))
    if n_blank := len(values) - len(present):
        name = "blank or labelled" if has_labels else _BLANK
        yield Row(name) if rules.is_small(n_blank) else Row(name, n_blank)


def _levels(label: str, values: pd.Series, rules: Disclosure) -> Iterator[Row]:
    codes, levels = read_labels(values, label)
    is_flag = values.dtype == float and set(levels) <= {0, 1}
    names = [
        ("no", "yes")[int(v)] if is_flag else f"{v:.10g}" if is_number(v) else str(v)
        for v in levels
    ]
    order = _order(values, levels, label)
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))[order]
    names = [names[k] for k in order]
    if n_blank := (codes < 0).sum():
        names, counts = [*names, _BLANK], np.append(counts, n_blank)
    pooled = rules.to_pool(counts)
    for k in np.flatnonzero(~pooled):
        yield Row(names[k], counts[k])
    if pooled.all():
        yield Row("all levels")
    elif pooled.any():
        name = "other levels or blank" if n_blank and pooled[-1] else "other levels"
        yield Row(f"{name}, pooled", counts[pooled].sum())


def _order(values: pd.Series, levels: list[object], label: str) -> Array:
    """Sort levels as declared, or else by value: never by who comes first."""
    keys: list = levels if all(map(is_number, levels)) else list(map(str, levels))
    if isinstance(values.dtype, pd.CategoricalDtype):
        declared = read_labels(pd.Series(values.dtype.categories), label)[1]
        keys = [declared.index(level) for level in levels]
    return np.argsort(keys)


class ReportLayout(NamedTuple):
    """The reader's words, and the rules for small counts."""

    wording: Wording
    rules: Disclosure

    @classmethod
    def read(
        cls, cohort: Cohort, labels: Mapping[Any, str] | None, min_count: int
    ) -> Self:
        """Check the arguments of `report`, and that the result is no small count."""
        rules = Disclosure(check_count(min_count, "min_count", 1))
        wording = Wording.read(labels, cohort)
        known = cohort.outcome[~cohort.dropped]
        # A risk is of everyone, and a mean is of those whose outcome is known.
        outcomes = np.nan_to_num(cohort.outcome) if cohort.has_events else known
        n_alike = np.unique(outcomes, return_counts=True)[1].max()
        if rules.is_small(len(outcomes) - n_alike) or rules.is_small(len(known)):
            raise ValueError(
                f"Fewer than min_count={rules.min_count} people have the outcome, or "
                "lack it, and a reader could work out their number from the estimates. "
                "If the report stays where the data are, pass min_count=1."
            )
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
        self._names = {a.position: a.name for a in self.arms if a.position is not None}
        # A share gives away a count: of those who started, stopped, or are still on.
        counts, cohort, rules = facts.counts, facts.cohort, self.rules
        started = rules.part_of(counts.started, counts.people)
        self.shows_uptake = not (np.isnan(started) or cohort.starts_at_baseline)
        self.shows_stops = cohort.has_stops and not (
            np.isnan(rules.part_of(counts.stopped, started))
            or rules.is_small(ON_TREATMENT.in_the_end(cohort) @ ~cohort.dropped)
        )

    def estimates(self) -> pd.DataFrame:
        """Give each arm's uptake, outcome and contrasts with usual care."""
        curve, usual_level = self.facts.curve, self.facts.usual_level
        frames = [curve.to_frame(), prefixed(curve.contrast(), "contrast")]
        if self.wording.is_risk and min(*curve.estimate, usual_level) > 0:
            frames.append(prefixed(curve.contrast(scale="ratio"), "ratio"))
        frame = pd.concat([f.reset_index(drop=True) for f in frames], axis=1)
        frame = frame.reindex([arm.position for arm in self.arms])
        frame.index = pd.Index([arm.name for arm in self.arms], name="strategy")
        for added in (arm.name for arm in self.arms if arm.position is None):
            usual = {"estimate": usual_level}
            if self.fit.is_augmented:
                unchanged = mean_curve(self.fit, 1, OUTCOME).value
                usual = unchanged.to_frame().iloc[0].to_dict()
            frame.loc[added, list(usual)] = list(usual.values())
        if self.shows_uptake or self.shows_stops:
            shares = self.facts.shares(_as_theta(self.arms)).people
            if self.shows_stops:
                frame.insert(0, "on_treatment", shares["on_treatment"])
            if self.shows_uptake:
                frame.insert(0, "uptake", shares["uptake"])
        return frame

    def head_to_head(self, *, with_ratio: bool) -> pd.DataFrame | None:
        """Compare the arms that differ only in the treatment that all get."""
        return self.facts.head_to_head(self._names, with_ratio=with_ratio)

    def needed_to_treat(self, *, with_ratio: bool) -> pd.DataFrame | None:
        """Compare the risks of arms that fix everybody's treatment differently."""
        if not self.wording.is_risk:
            return None
        arms = {arm.position: arm for arm in self.arms if arm.position is not None}
        pairs = pairs_apart(arms, self.cohort)
        frame = self.facts.compare(pairs, self._names, with_ratio=with_ratio)
        return None if frame is None else with_figures(frame)

    def blanks(self, baseline: pd.DataFrame | None) -> dict[str, float]:
        """Count the blanks that matter, as far as the table of covariates does."""
        shown = [] if baseline is None else baseline["count"].items()
        counts = {name: count for (name, level), count in shown if level == _BLANK}
        names = map(self.wording.covariate, self.facts.blanks)
        return {name: counts.get(name, np.nan) for name in names}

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

    def share_on_treatment(self) -> EffectCurves | None:
        """Give its curves, at times between which no few started, stopped or exited."""
        if not (self.fit.is_augmented and self.shows_stops):
            return None
        cohort, times = self.cohort, self._times()
        changes = [own.time[own.happened] for own in cohort.course[:2]]
        for own in (*changes, cohort.end[cohort.exited]):
            times = self.rules.spaced(times, own)
        if (times > 0).sum() == 1:
            return None
        return share_on_treatment(self.fit, _as_theta(self.leading), times).value

    def weights(self) -> tuple[pd.DataFrame, list[str]]:
        """Give the diagnostics, but for the largest weight, which is one person's.

        Also name the arms whose effective sample size is hidden for being small.
        """
        fit, rules, n = self.fit, self.rules, self.facts.counts.people
        evaluation = fit.evaluate(fit.read(_as_theta(self.arms)), *fit.main_outcomes)
        weighting = Weighting(fit, evaluation)
        frame = weighting.to_frame().drop(columns="max_weight")
        frame["n_capped"] = evaluation.count_capped(fit.cohort).astype(float)
        # Where weights are near 0 or 1, an effective size is as good as a count.
        size = frame["effective_sample_size"].round()
        hidden = rules.splits_off_few(size, n)
        if rules.is_small(self.facts.counts.dropped):
            hidden |= np.array([arm.is_usual for arm in self.arms])
        frame.loc[hidden, size.name] = np.nan
        people_per_unit = {"n_capped": 1, "n_stand_ins": 1, "share_pushed": n}
        for name in frame.columns.intersection(people_per_unit):
            counts = people_per_unit[name] * frame[name]
            frame.loc[rules.is_small(counts), name] = np.nan
        if rules.is_small(np.array([*self.facts.counts.chosen.values()])).any():
            # These tell how many got a treatment, and so how many got the rare one.
            telling = frame.columns.drop(["mean_weight", "n_capped"])
            frame.loc[[arm.name for arm in self.arms if arm.rules_out], telling] = (
                np.nan
            )
        frame["share_modelled"] = weighting.share_modelled
        return frame.rename_axis("strategy"), list(frame.index[rules.is_small(size)])

    def scale(self, estimates: pd.DataFrame) -> Scale:
        """Choose the digits: with too many, a risk shows how few were lost."""
        scale, counts = Scale.of(estimates, self.wording.is_risk), self.facts.counts
        if not (scale.is_percent and self.rules.is_small(counts.dropped)):
            return scale
        moved = 100 * self.rules.min_count * counts.cases / counts.people**2
        most = np.clip(-np.log10(moved), 0, scale.decimals) if moved else scale.decimals
        return replace(scale, decimals=int(most))

    def balance(self) -> pd.DataFrame | None:
        """Compare the weighted cohort with the whole one, at baseline."""
        frame = balance(self.fit, _as_theta(self.leading), "baseline")
        return self._common(frame, self.cohort.X, np.arange(len(self.cohort)))

    def balance_at_start(self) -> pd.DataFrame | None:
        """Compare those who start with those who are still waiting."""
        if not self.shows_uptake:
            return None
        return self._at_transition(START)

    def balance_at_choice(self) -> pd.DataFrame | None:
        """Compare those who start one treatment with those who start another."""
        if (choices := self.cohort.choices) is None:
            return None
        counts = choices.counts()[compared_labels(self.cohort)]
        if len(counts) < 2 or self.rules.is_small(counts).any():
            return None
        starts = self.cohort.starts()
        frame = balance(self.fit, None, CHOICE)
        return self._common(frame, self.cohort.covariates(starts.visit), starts.subject)

    def balance_at_stop(self) -> pd.DataFrame | None:
        """Compare those who stop with those who are still on treatment."""
        if not (self.shows_stops and self.facts.counts.stopped):
            return None
        return self._at_transition(STOP)

    def sensitivity(self) -> pd.DataFrame | None:
        """Give the hidden confounding that would explain each effect away."""
        chosen = [arm for arm in self.arms if arm.changes_only_a_rate_of_starting]
        if not (chosen and self.fit.is_augmented and self.shows_uptake):
            return None
        frame = sensitivity(self.fit, _as_theta(chosen)).value.to_frame()
        return frame.rename_axis("strategy")

    def _times(self) -> Array:
        horizon = self.cohort.horizon
        first = self.cohort.first_timed
        has_periods = horizon <= _MOST_PERIODS and not (first.time % 1).any()
        n_times = round(horizon) if has_periods and horizon >= 1 else _N_TIMES
        return np.linspace(0, horizon, n_times + 1)

    def _at_transition(self, name: str) -> pd.DataFrame | None:
        cohort, frame = self.cohort, balance(self.fit, None, name)
        return self._common(frame, cohort.covariates(), cohort.visits.subject)

    def _common(
        self, frame: pd.DataFrame, X: Table, subject: Array
    ) -> pd.DataFrame | None:
        """Word the rows of a table of balance, and drop those that single out a few.

        It was made from the rows X, each of which has its `subject`.
        """
        words = {}
        for name, covariate, column in read_covariates(X):
            if covariate is None:
                continue
            features = covariate.expand(*column)
            for part, values in zip(covariate.parts(), features, strict=True):
                # If nearly everyone shares a value, it is the median.
                unusual = np.bincount(subject, values != np.median(values)) > 0
                if unusual.sum() >= self.rules.min_count:
                    words[name + part] = self.wording.covariate(name) + part
        frame = frame[frame.index.isin(list(words))].dropna(how="all")
        return None if frame.empty else frame.rename(index=words)


def _as_theta(arms: list[Arm]) -> dict[str, Any]:
    return {arm.name: arm.member for arm in arms}


def list_settings(facts: Facts, estimator: str) -> pd.DataFrame:
    """Give the versions, seed and settings that reproduce a fit, but no data."""
    ours = import_module("skincr").__version__  # an editable install's metadata lags
    rows = {"skincr": ours, "Python": platform.python_version()}
    rows |= {name: version(name) for name in _LIBRARIES}
    rows["estimator"] = estimator
    fit, params = facts.fit, facts.results.parameters
    rows |= {k: _show(v) for k, v in params.items() if k not in _WITHOUT_EFFECT}
    # What the fit drew or read, where the parameter would not tell.
    rows["random_state"] = str(fit.seed)
    if params["theta"] is not None:
        rows["theta"] = _show_interventions(fit.strategies.given)
    if not is_integer(cv := params.get("cv", 1)):  # splits are positions of people
        rows["cv"] = f"{len(fit.folds)} splits, from a {type(cv).__name__}"
    return pd.DataFrame({"value": rows}).rename_axis("setting")


def _show_interventions(given: GivenTheta) -> str:
    texts = [
        _show(member.function) if isinstance(member, ThetaFunction) else repr(member)
        for member in given.members
    ]
    if given.axis.kind != "constant":
        labels = given.axis.labels.tolist()
        texts = [f"{k!r}: {text}" for k, text in zip(labels, texts, strict=True)]
    return _join(texts)


def _show(value: Any) -> str:
    """Write a setting like `repr`, but only name what may hold data."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool) or is_number(value):
        return repr(value)
    if hasattr(value, "get_params") and not isinstance(value, type):
        defaults = signature(type(value)).parameters
        changed = (
            f"{name}={'...' if name in _MAY_LIST_LEVELS else text}"
            for name, own in value.get_params(deep=False).items()
            if (text := _show(own))
            != (_show(defaults[name].default) if name in defaults else "None")
        )
        return f"{type(value).__name__}({', '.join(changed)})"
    if isinstance(value, dict) and len(value) <= _LONGEST_LIST:
        return "{" + _join([f"{k!r}: {_show(v)}" for k, v in value.items()]) + "}"
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    if is_list and len(value) <= _LONGEST_LIST:
        return f"[{_join([_show(item) for item in value])}]"
    return getattr(value, "__name__", f"<{type(value).__name__}>")


def _join(texts: list[str]) -> str:
    if len(texts) > _LONGEST_LIST:
        texts = [*texts[:3], "...", texts[-1]]
    return ", ".join(texts)
