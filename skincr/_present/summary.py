"""One screen on a fit: what was read, what was found, and what to check."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape

import numpy as np
import pandas as pd

from .._columns.covariates import (
    ColumnValues,
    Covariate,
    LabelledNumbers,
    Levels,
    read_covariates,
)
from .._columns.series import read_labels
from .._engine.fit import Fit
from .._inference import SHARE, EffectCurve
from .._inference.display import TextTable, format_labels, format_pvalue, number_format
from .._inference.results import Result
from .._model.cohort import Cohort
from .._nuisances.outcomes import START
from .._pickles import recorded
from .._strategies.forms import Axis, Interventions
from .._utils.composites import describe
from .._utils.messages import show_values
from .._utils.settings import check_choice
from .._utils.typing import Array
from .facts import unadjusted_risk

_MOST_COVARIATES = 10
_MOST_INTERVENTIONS = 5
_MOST_ARMS = 8


@recorded("FitSummary")
@dataclass(frozen=True, eq=False, repr=False)
class FitSummary(Result):
    """The result of an estimator's ``summary()``: show it, or export its tables."""

    _title: str
    _frames: dict[str, pd.DataFrame]
    _estimates: TextTable

    def to_frame(self, table: str = "estimates") -> pd.DataFrame:
        """Export one of the tables, with its numbers unrounded.

        Parameters
        ----------
        table : {"estimates", "cohort", "covariates", "learners", "warnings"}
            Which one; by default the estimates.

        Returns
        -------
        DataFrame
        """
        check_choice(table, "table", tuple(self._frames))
        return self._frames[table].copy()

    def __repr__(self) -> str:
        warnings = [
            textwrap.fill(text, 88, initial_indent="! ", subsequent_indent="  ")
            for text in self._frames["warnings"]["warning"]
        ]
        tables = (table.as_text() for table in self._tables())
        return "\n\n".join(
            [self._title, *tables, "\n".join(warnings) or "No warnings."]
        )

    def _repr_html_(self) -> str:
        columns = "".join(f"<div>{table.as_html()}</div>" for table in self._tables())
        box = "border-left:3px solid #e69f00;padding-left:0.6em;margin-top:0.5em"
        row = "display:flex;flex-wrap:wrap;gap:0.8em 2.5em;margin:0.6em 0"
        warnings = "".join(
            f'<div style="{box}"><b>Warning.</b> {escape(text)}</div>'
            for text in self._frames["warnings"]["warning"]
        )
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f'<div style="font-weight:600;font-size:1.15em">{escape(self._title)}</div>'
            f'<div style="{row}">{columns}</div>'
            f"{warnings or 'No warnings.'}</div>"
        )

    def _tables(self) -> list[TextTable]:
        cohort, covariates, learners = (
            self._frames[k] for k in ("cohort", "covariates", "learners")
        )
        counts = [
            [
                name,
                f"{value:,.6g}" if value < 1e5 else f"{value:,.0f}",
                "" if pd.isna(share) else f"{share:.1%}",
            ]
            for name, value, share in cohort.itertuples()
        ]
        read = covariates["read_as"].reset_index().to_numpy().tolist()
        more = f"to_frame('covariates') has all {len(read):,}" * (
            len(read) > _MOST_COVARIATES
        )
        models = learners[["model", "verdict"]].reset_index().to_numpy().tolist()
        return [
            TextTable("", ["Cohort", "", ""], counts),
            TextTable(
                "",
                ["Covariate", "Read as"],
                read[:_MOST_COVARIATES] or [["none", ""]],
                more,
                2,
            ),
            TextTable(
                "", ["Model of", "Learner", "How well it predicts"], models, "", 3
            ),
            self._estimates,
        ]


def summarise(
    fit: Fit,
    curve: EffectCurve,
    scores: dict[str, float],
    warnings: list[str],
    method: str,
    n_capped: Array,
) -> FitSummary:
    """Describe a fit, whose main result is `curve`; `n_capped` is by intervention."""
    estimates = _estimates(fit, curve)
    frames = {
        "estimates": estimates,
        "cohort": pd.DataFrame(
            _counts(fit.cohort), columns=["", "value", "share"]
        ).set_index(""),
        "covariates": _covariates(fit.cohort),
        "learners": _learners(fit, scores),
        "warnings": pd.DataFrame({"warning": [w.text for w in warnings]}, dtype=object),
    }
    title = f"{fit.outcome_name}, had treatment started sooner or later ({method})"
    table = _estimates_table(estimates, curve, fit.cohort)
    notes = (textwrap.fill(note, 96) for note in _notes(fit, curve, n_capped))
    return FitSummary(title, frames, replace(table, note="\n".join(notes)))


def _counts(cohort: Cohort) -> Iterator[tuple[str, float, float]]:
    n, unit = len(cohort), f", in {cohort.unit}" * bool(cohort.unit)

    def share(name: str, marked: Array) -> tuple[str, float, float]:
        return name, marked.sum(), marked.mean()

    yield "Subjects", n, np.nan
    if cohort.weights is not None:
        yield (
            "Worth, given their weights",
            round(n**2 / (cohort.weights**2).sum()),
            np.nan,
        )
    if cohort.clusters is not None:
        yield "Clusters", len(np.unique(cohort.clusters)), np.nan
    yield f"Horizon{unit}", cohort.horizon, np.nan
    if (
        cohort.notes.get("n_rows") == n
        and cohort.notes.get("longest", 0) > cohort.horizon
    ):
        yield (
            f"Latest time in the data{unit}",
            float(f"{cohort.notes['longest']:.4g}"),
            np.nan,
        )
    yield share("Started treatment", cohort.treated)
    yield (
        f"  their median wait{unit}",
        float(f"{np.median(cohort.time[cohort.treated]):.3g}"),
        np.nan,
    )
    if cohort.notes.get("n_rows") == n and (late := cohort.notes.get("n_late", 0)):
        yield "Started too late to count", late, late / n
    known = cohort.outcome[~cohort.dropped]
    if cohort.has_events:
        yield share("Had the event", cohort.outcome == 1)
        if (competing := cohort.exited & (cohort.outcome == 0)).any():
            yield share("Had a competing event", competing)
    elif np.isin(known, (0, 1)).all():
        yield share("Had the outcome", cohort.outcome == 1)
    else:
        yield "Mean of the known outcomes", float(f"{known.mean():.4g}"), np.nan
    if cohort.exited.any() and not cohort.has_events:
        yield share("Left early with an outcome", cohort.exited)
    if cohort.exited.any():
        yield share("Exits before treatment", cohort.exited & ~cohort.treated)
    yield share("Dropped out", cohort.dropped)
    yield share("Followed to the horizon", ~(cohort.exited | cohort.dropped))
    if cohort.notes.get("n_rows") == n:
        if stopped := cohort.notes.get("n_stopped"):
            yield "Stopped treatment again", stopped, stopped / n
        if left_out := cohort.notes.get("n_rows_after_end"):
            yield "Rows after an event, left out", left_out, np.nan
    if cohort.row_counts is not None:
        yield "Measurements used", cohort.row_counts.used, np.nan
        yield "Measurements outside follow-up", cohort.row_counts.ignored, np.nan
        if cuts := cohort.row_counts.markers:
            yield "Rows that only mark the start (not visits)", cuts, np.nan
        if unmeasured := cohort.row_counts.unmeasured:
            yield "Subjects without measurements", unmeasured, unmeasured / n


def _covariates(cohort: Cohort) -> pd.DataFrame:
    rows = {}
    for name, covariate, (label, values) in read_covariates(cohort.X):
        is_blank = (
            pd.isna(values)
            if covariate is None
            else read_labels(pd.Series(values), label)[0] < 0
        )
        n_blank, changes = int(is_blank.sum()), name in cohort.visits.names
        words = [
            _kind(covariate, label, values),
            "changing" * changes,
            f"{n_blank:,} blank" * (n_blank > 0),
        ]
        rows[name] = "; ".join(filter(None, words)), n_blank, changes
    columns = ["read_as", "blanks", "changing"]
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="covariate"), columns
    )


def _kind(covariate: Covariate | None, label: str, values: ColumnValues) -> str:
    if covariate is None:
        return "left to your learners"
    if isinstance(covariate, Levels):
        labels = read_labels(pd.Series(values), label)[1]
        shown = show_values(sorted(str(v)[:16] for v in labels), 3).replace("'", "")
        return f"{len(labels):,} level{'s' * (len(labels) != 1)} ({shown})"
    numbers = covariate.expand(label, values)[0]
    low, high = (
        np.format_float_positional(v, 4, fractional=False, trim="-")
        for v in (numbers.min(), numbers.max())
    )
    if isinstance(covariate, LabelledNumbers):
        labelled = show_values(filter(None, covariate.labels.levels), 2)
        return f"a quantity from {low} to {high}" + f", or {labelled}" * bool(labelled)
    if low == high:
        return "the same for all"
    is_flag = np.isin(numbers, (0, 1, covariate.fill)).all() and (low, high) == (
        "0",
        "1",
    )
    return "yes or no" if is_flag else f"a quantity from {low} to {high}"


def _learners(fit: Fit, scores: dict[str, float]) -> pd.DataFrame:
    fold, rows = fit.folds[0], {}
    starting, dropping = fold.hazard, fold.dropout
    # If everything happens at visits, the hazard model has nothing to learn.
    is_used = [
        s.has_rate or len(s.instants)
        for s in (fit.timeline.starting, fit.timeline.dropping)
    ]
    between = " between visits" * fit.timeline.starting.at_visits
    for subject, name, fitted in [
        ("The outcome", "outcome", fold.outcome),
        (f"Starting treatment{between}", "hazard", starting if is_used[0] else None),
        ("Starting at a visit", "visit", starting.at_visits),
        ("Dropping out", "dropout", dropping if is_used[1] else None),
        ("Being last seen at a visit", "last visit", dropping and dropping.at_visits),
    ]:
        if fitted is not None:
            score = next((v for k, v in scores.items() if k.startswith(name)), np.nan)
            what = "the variation" if name == "outcome" else "who does so when"
            verdict = (
                f"explains {100 * score:.2g}% of {what}"
                if score >= 5e-4
                else "no better than the average"
            )
            verdict = verdict if score < 0.995 else f"explains all of {what}"
            rows[subject] = (
                describe(fitted.model),
                score,
                "" if np.isnan(score) else verdict,
            )
    return pd.DataFrame(
        list(rows.values()),
        pd.Index(list(rows), name="of"),
        ["model", "score", "verdict"],
    )


def _estimates(fit: Fit, curve: EffectCurve) -> pd.DataFrame:
    given, picked = fit.theta.interventions, _round_positions(curve._axis)
    axis = Axis(given.axis.labels[picked], given.axis.name, given.axis.kind)
    theta = fit.read(Interventions(axis, [given.members[k] for k in picked]))
    if fit.folds[0].outcome is None:
        weights = fit.ask(theta).weights[:, :-1] * fit.cohort.weights_or_ones[:, None]
        uptake = fit.cohort.treated @ weights / np.maximum(weights.sum(axis=0), 1e-300)
    else:
        uptake = fit.estimate(fit.ask(theta, START).phi[0]).within(SHARE).values[:-1]
    levels, contrasts = (c.to_frame().iloc[picked] for c in (curve, curve.contrast()))
    names = {k: "contrast" if k == "estimate" else f"contrast_{k}" for k in contrasts}
    added = {names[k]: values.to_numpy() for k, values in contrasts.items()}
    return levels.assign(uptake=uptake, **added)[["uptake", *levels, *added]]


def _round_positions(axis: Axis) -> Array:
    """Pick a few interventions: the ends, and any round ones between them."""
    size = len(axis.labels)
    if axis.kind == "named" and size <= _MOST_ARMS:  # none lies between two others
        return np.arange(size)
    evenly = np.unique(
        np.linspace(0, size - 1, min(size, _MOST_INTERVENTIONS)).round().astype(int)
    )
    if axis.kind != "constant" or size <= _MOST_INTERVENTIONS:
        return evenly
    found = [
        k
        for value in (1, 0.5, 2, 1.5, 0.75, 3, 0.25)
        if (k := axis.find(value)) is not None
    ]
    picked = list(dict.fromkeys([0, size - 1, *found]))[:_MOST_INTERVENTIONS]
    return np.sort(picked) if len(picked) > 2 else evenly


def _estimates_table(
    frame: pd.DataFrame, curve: EffectCurve, cohort: Cohort
) -> TextTable:
    digits = number_format(frame)
    labels = format_labels(frame.index)
    rows = [
        [
            label,
            f"{row.uptake:.0%}",
            f"{row.estimate:{digits}} ({row.lower:{digits}} to {row.upper:{digits}})",
            f"{row.contrast:+{digits}} ({row.contrast_lower:+{digits}} to "
            f"{row.contrast_upper:+{digits}})"
            if row.contrast_std_error or row.contrast
            else "none",
        ]
        for label, row in zip(labels, frame.itertuples(), strict=True)
    ]
    first = "Speed θ" if curve._axis.kind == "constant" else str(frame.index.name)
    header = [
        first,
        "Treated",
        f"{'Risk' if cohort.has_events else 'Mean'} (95% interval)",
        "Change from no intervention",
    ]
    return TextTable("", header, rows)


def _notes(fit: Fit, curve: EffectCurve, n_capped: Array) -> Iterator[str]:
    """Yield what a reader of the estimates should know, a sentence or two at a time."""
    cohort, axis, test = fit.cohort, curve._axis, curve.no_effect_test()
    pvalue = format_pvalue(test.pvalue, test._at_floor)
    scope = f", over all {len(curve.theta)} interventions" * (len(curve.theta) > 1)
    yield f"Test of no effect{scope}: p {'= ' * (not test._at_floor)}{pvalue}"
    if cohort.has_events and cohort.dropped.any():
        competes = (cohort.exited & (cohort.outcome == 0)).any()
        digits = number_format(curve.to_frame())
        yield (
            f"Risk with no intervention: {curve._estimates.values[-1]:{digits}}; "
            f"unadjusted ({'Aalen–Johansen' if competes else 'Kaplan–Meier'}): "
            f"{unadjusted_risk(cohort):{digits}}"
        )
    if reading := _how_time_was_read(fit):
        yield f"Starts were read as coming {reading}."
    if n_capped.any():
        most, varies = int(n_capped.max()), np.ptp(n_capped[n_capped > 0]) > 0
        count = f"{'up to ' * bool(varies)}{most:,} subject{'s' * (most > 1)}"
        yield f"The weights of {count} were capped, for {axis.describe(n_capped > 0)}."
    if curve._clipped.any():
        yield (
            f"The estimate for {axis.describe(curve._clipped)} fell outside 0 to 1, "
            "and was moved to the nearest possible value."
        )
    if cohort.notes.get("n_stopped"):
        yield "Only the first start is changed: stopping treatment is left as it was."
    if _depends_on_the_folds(fit):
        yield (
            "With data this few, results vary with the random folds. Set n_repeats=10 "
            "before you report them."
        )


def _how_time_was_read(fit: Fit) -> str:
    """Say when people can start, unless that is simply at any time."""
    schedule, unit = fit.timeline.starting, f" {fit.cohort.unit}".rstrip()
    ways = []
    if len(schedule.periods):
        ways.append(f"in {len(schedule.periods):,} periods")
    elif len(schedule.instants):
        ways.append(f"at the times {show_values(schedule.instants, 3)}{unit}")
    if schedule.at_visits or schedule.at_baseline:
        ways.append("at visits" if schedule.at_visits else "at baseline")
    if len(schedule.delays):
        ways.append(
            f"at a delay of {show_values(schedule.delays, 3)}{unit} from a visit"
        )
    if len(schedule.cuts):
        cuts = show_values(float(f"{cut:.3g}") for cut in schedule.cuts)
        ways.append(
            f"at a rate that changes with the time since a visit (at {cuts}{unit})"
        )
    elif ways and schedule.has_rate:
        ways.append("at any other time")
    return ", and ".join(ways)


def _depends_on_the_folds(fit: Fit) -> bool:
    cohort = fit.cohort
    n_repeats = sum(len(fold.rows) for fold in fit.folds) / len(cohort)
    n_units = len(cohort) if cohort.clusters is None else cohort.clusters.max() + 1
    is_small = len(cohort) < 500 or cohort.treated.sum() < 100 or n_units < 50
    return bool(is_small and len(fit.folds) > n_repeats and n_repeats < 5)
