"""One screen on a fit: what was read, what was found, and what to check."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape
from itertools import chain

import numpy as np
import pandas as pd

from .._columns.covariates import (
    Covariate,
    LabelledNumbers,
    Levels,
    read_covariates,
)
from .._columns.packed import ColumnValues
from .._columns.series import read_labels
from .._columns.tables import column_labels
from .._engine.fit import Fit
from .._inference.results import (
    Result,
    TextTable,
    format_labels,
    number_format,
    significant,
)
from .._model.cohort import Cohort
from .._model.outcomes import OUTCOME
from .._model.transitions import CHOICE, DROPOUT, KINDS, RESTART, STOP
from .._pickles import recorded
from .._strategies.forms import GivenTheta
from .._utils.composites import describe
from .._utils.messages import show_values
from .._utils.settings import check_choice
from .blanks import are_blank
from .facts import AT_VISITS, Facts, prefixed, round_positions
from .wording import listed, percent

_MOST_COVARIATES = _MOST_PAIRS = 10
_SHARES = {"uptake": "Treated", "on_treatment": "Still on"}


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
        table : str, default="estimates"
            Or "support", with the ``share_modelled`` of each estimate, "cohort",
            "covariates", "learners" or "warnings". If two strategies differ only in the
            treatment that all get, also "head_to_head".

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
        last = "\n".join(warnings) or "No warnings."
        return "\n\n".join([self._title, *tables, last])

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
        counts = [
            [
                name,
                f"{value:,.6g}" if value < 1e5 else f"{value:,.0f}",
                "" if pd.isna(share) else f"{share:.1%}",
            ]
            for name, value, share in self._frames["cohort"].itertuples()
        ]
        read = self._frames["covariates"]["read_as"].reset_index().to_numpy().tolist()
        shown = read[:_MOST_COVARIATES] or [["none", ""]]
        is_cut = len(read) > _MOST_COVARIATES
        more = f"to_frame('covariates') has all {len(read):,}" if is_cut else ""
        learners = self._frames["learners"]
        models = learners[["model", "verdict"]].reset_index().to_numpy().tolist()
        of_models = ["Model of", "Learner", "How well it predicts"]
        return [
            TextTable("", ["Cohort", "", ""], counts),
            TextTable("", ["Covariate", "Read as"], shown, more, n_labels=2),
            TextTable("", of_models, models, n_labels=3),
            self._estimates,
        ]


def summarise(facts: Facts) -> FitSummary:
    """Say what a fit read and found, in words for a clinician."""
    estimates = _estimates(facts)
    counts = pd.DataFrame(_counts(facts), columns=["", "value", "share"])
    frames = {
        "estimates": estimates.drop(columns="share_modelled"),
        "support": estimates[["share_modelled"]],
        "cohort": counts.set_index(""),
        "covariates": _covariates(facts.cohort),
        "learners": _learners(facts),
        "warnings": facts.warnings(finding.text for finding in facts.findings),
    }
    names = dict(enumerate(facts.given.axis.labels))
    if (pairs := facts.head_to_head(names, with_ratio=False)) is not None:
        frames["head_to_head"] = pairs
    method = "cross-fitted AIPW" if facts.fit.is_augmented else "weighting alone"
    name = OUTCOME.quantity(facts.cohort).name
    verbs = " or ".join(KINDS[changed].done for changed in facts.changed[:2])
    ways = [f"{verbs} sooner or later"] if verbs else []
    ways += ["been chosen otherwise"] if facts.chooses else []
    title = f"{name}, had treatment {', or '.join(ways)} ({method})"
    return FitSummary(title, frames, _estimates_table(estimates, pairs, facts))


def _counts(facts: Facts) -> Iterator[tuple[str, float, float]]:
    cohort, counts, n = facts.cohort, facts.counts, facts.counts.people
    unit = f", in {cohort.unit}" if cohort.unit else ""
    notes = counts.noted

    def share(name: str, count: int) -> tuple[str, float, float]:
        return name, count, count / n

    yield "Subjects", n, np.nan
    if n_weightless := len(facts.fit.cohort) - n:
        yield "Left out, with a weight of 0", n_weightless, np.nan
    if (weights := cohort.weights) is not None:
        worth = round(weights.sum() ** 2 / (weights**2).sum())
        yield "Worth, given their weights", worth, np.nan
    if counts.clusters is not None:
        yield "Clusters", counts.clusters, np.nan
    yield f"Horizon{unit}", cohort.horizon, np.nan
    if (longest := notes.get("longest", 0)) > cohort.horizon:
        yield f"Latest time in the data{unit}", float(f"{longest:.4g}"), np.nan
    if cohort.starts_at_baseline:
        yield share("On treatment from baseline", counts.started)
    else:
        yield share("Started treatment", counts.started)
        yield f"  their median wait{unit}", float(f"{facts.median_wait:.3g}"), np.nan
    for label, count in counts.chosen.items():
        yield share(f"  got {label!r}", count)
    if late := notes.get("n_late"):
        yield share("Started too late to count", late)
    if cohort.is_binary:
        had = "Had the event" if cohort.has_events else "Had the outcome"
        yield share(had, counts.cases)
    else:
        mean = cohort.outcome[~cohort.dropped].mean()
        yield "Mean of the known outcomes", float(f"{mean:.4g}"), np.nan
    if counts.competing:
        yield share("Had a competing event", counts.competing)
    if counts.exited and not cohort.has_events:
        yield share("Left early with an outcome", counts.exited)
    if counts.exited and not cohort.starts_at_baseline:
        yield share("Exits before treatment", counts.exited_untreated)
    yield share("Dropped out", counts.dropped)
    yield share("Followed to the horizon", counts.completed)
    if counts.stopped or cohort.has_stops:
        yield share("Stopped treatment again", counts.stopped)
    if counts.stopped and cohort.has_stops:
        lasted = float(f"{facts.median_course:.3g}")
        yield f"  their median time on it{unit}", lasted, np.nan
    if RESTART in cohort.transitions:
        yield share("Restarted", counts.restarted)
    if left_out := notes.get("n_rows_after_end"):
        yield "Rows after an event, left out", left_out, np.nan
    if (rows := cohort.row_counts) is not None:
        yield "Measurements used", rows.used, np.nan
        yield "Measurements outside follow-up", rows.ignored, np.nan
        if rows.markers:
            yield "Rows that only mark the start (not visits)", rows.markers, np.nan
        if rows.unmeasured and not n_weightless:
            yield share("Subjects without measurements", rows.unmeasured)


def _covariates(cohort: Cohort) -> pd.DataFrame:
    rows = {}
    for name, covariate, (label, values) in read_covariates(cohort.X):
        n_blank = int(are_blank(covariate, label, values).sum())
        changes = name in cohort.visits.names
        words = _kind(covariate, label, values)
        words += "; changing" if changes else ""
        words += f"; {n_blank:,} blank" if n_blank else ""
        rows[name] = words, n_blank, changes
    index = pd.Index(list(rows), name="covariate")
    return pd.DataFrame(list(rows.values()), index, ["read_as", "blanks", "changing"])


def _kind(covariate: Covariate | None, label: str, values: ColumnValues) -> str:
    if covariate is None:
        return "left to your learners"
    if isinstance(covariate, Levels):
        labels = read_labels(pd.Series(values), label)[1]
        shown = show_values(sorted(str(v)[:16] for v in labels), 3).replace("'", "")
        return f"{_counted(len(labels), 'level')} ({shown})"
    numbers = covariate.expand(label, values)[0]
    low, high = significant(numbers.min(), 4), significant(numbers.max(), 4)
    quantity = f"a quantity from {low} to {high}"
    if isinstance(covariate, LabelledNumbers):
        labelled = show_values(filter(None, covariate.labels.levels), 2)
        return f"{quantity}, or {labelled}" if labelled else quantity
    if low == high:
        return "the same for all"
    if (low, high) == ("0", "1") and np.isin(numbers, (0, 1, covariate.fill)).all():
        return "yes or no"
    return quantity


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _learners(facts: Facts) -> pd.DataFrame:
    supports = facts.fit.timeline.supports
    subjects = {"outcome": "The outcome", "dropout": "Dropping out"}
    subjects[CHOICE] = "The choice of treatment"
    subjects["last visit"] = "Being last seen at a visit"
    for name in supports.keys() - {DROPOUT}:
        doing = KINDS[name].doing.capitalize()
        between = " between visits" if supports[name].at_visits else ""
        subjects[KINDS[name].role] = f"{doing} treatment{between}"
        subjects[AT_VISITS[name]] = f"{doing} at a visit"
    # If everything happens at visits, the hazard model has nothing to learn.
    empty = (k for k, s in supports.items() if not (s.has_rate or len(s.atoms)))
    idle = [KINDS[name].role for name in empty]
    blamed = (finding.numbers.get("decided") for finding in facts.findings)
    decided = [KINDS[name].role for name in blamed if name]
    rows = {}
    for role, model in facts.learners.items():
        scores = (v for k, v in facts.results.scores.items() if k.startswith(role))
        if role not in idle:
            score = next(scores, np.nan)
            verdict = _verdict(role, score, role in decided)
            rows[subjects[role]] = describe(model), score, verdict
    index = pd.Index(list(rows), name="of")
    return pd.DataFrame(list(rows.values()), index, ["model", "score", "verdict"])


def _verdict(role: str, score: float, is_decided: bool) -> str:
    predicted = {"outcome": "the variation", CHOICE: "who gets which"}
    what = predicted.get(role, "who does so when")
    if np.isnan(score):
        return ""
    if score < 5e-4:  # which a few subjects can bring about, though a covariate matters
        return "unclear" if is_decided else "no better than the average"
    return f"explains {f'{100 * score:.2g}%' if score < 0.995 else 'all'} of {what}"


def _estimates(facts: Facts) -> pd.DataFrame:
    given, curve = facts.given, facts.curve
    picked = round_positions(given.axis)
    axis = replace(given.axis, labels=given.axis.labels[picked])
    shares = facts.shares(GivenTheta(axis, [given.members[k] for k in picked]))
    contrasts = prefixed(curve.contrast(), "contrast")
    frame = pd.concat([curve.to_frame(), contrasts], axis=1).iloc[picked]
    for position, (name, values) in enumerate(shares.people.items()):
        frame.insert(position, name, values)
    return frame.assign(share_modelled=shares.modelled)


def _estimates_table(
    frame: pd.DataFrame, pairs: pd.DataFrame | None, facts: Facts
) -> TextTable:
    digits = number_format(frame)
    rows, shares = [], [name for name in _SHARES if name in frame]
    for label, row in zip(format_labels(frame.index), frame.itertuples(), strict=True):
        level = _with_limits(row.estimate, row.lower, row.upper, digits)
        change = "none"
        if row.contrast_std_error or row.contrast:
            lower, upper = row.contrast_lower, row.contrast_upper
            change = _with_limits(row.contrast, lower, upper, f"+{digits}")
        of_people = (f"{getattr(row, name):.0%}" for name in shares)
        rows.append([label, *of_people, level, change])
    first = "Speed θ" if facts.curve._axis.kind == "constant" else str(frame.index.name)
    quantity = "Risk" if facts.cohort.has_events else "Mean"
    measure = f"{quantity} (95% interval)"
    header = [first, *(_SHARES[name] for name in shares), measure]
    header.append("Change from no intervention")
    if facts.fit.is_augmented:
        header.append("Modelled")
        for cells, share in zip(rows, frame["share_modelled"], strict=True):
            cells.append(f"{share:.0%}")
    compared = []
    for pair in () if pairs is None else pairs.head(_MOST_PAIRS).itertuples():
        names = " against ".join(format_labels(list(pair.Index)))
        limits = pair.contrast_lower, pair.contrast_upper
        compared.append(
            f"{names}: {_with_limits(pair.contrast, *limits, '+' + digits)}"
        )
    notes = (textwrap.fill(note, 96) for note in chain(compared, _notes(facts)))
    return TextTable("", header, rows, "\n".join(notes))


def _with_limits(value: float, lower: float, upper: float, digits: str) -> str:
    return f"{value:{digits}} ({lower:{digits}} to {upper:{digits}})"


def _notes(facts: Facts) -> Iterator[str]:
    """Yield what a reader of the estimates should know, a sentence or two at a time."""
    fit, cohort, curve = facts.fit, facts.cohort, facts.curve
    axis, n_capped = facts.given.axis, facts.results.n_capped
    n_given = len(facts.given)
    scope = f", over all {n_given} interventions" if n_given > 1 else ""
    yield f"Test of no effect{scope}: p {facts.pvalue}"
    if fit.is_augmented:
        yield "Modelled (share_modelled) is what rests on the outcome model alone."
    if cohort.has_events and facts.counts.dropped:
        digits = number_format(curve.to_frame())
        method, risk = facts.unadjusted
        yield (
            f"Risk with no intervention: {facts.usual_level:{digits}}; "
            f"unadjusted ({method}): {risk:{digits}}"
        )
    if cohort.has_stops:
        yield "Still on is the share alive and on their first course at the horizon."
    for name in (
        own.name for own in cohort.course if own.name in fit.timeline.supports
    ):
        if reading := _how_time_was_read(fit, name):
            yield f"{name.capitalize()}s were read as coming {reading}."
    if found := facts.found:
        yield f"The default models found these to matter: {show_values(found, 6)}."
    if blanks := facts.blanks:
        yield _on_blanks(blanks, facts.counts.people)
    if n_capped.any():
        count = _counted(int(n_capped.max()), "subject")
        if np.ptp(n_capped[n_capped > 0]) > 0:
            count = f"up to {count}"
        yield f"The weights of {count} were capped, for {axis.describe(n_capped > 0)}."
    if curve._clipped.any():
        yield (
            f"The estimate for {axis.describe(curve._clipped)} fell outside 0 to 1, "
            "and was moved to the nearest possible value."
        )
    if cohort.choices is not None:
        yield "The choice is of the first treatment, whatever is taken later."
    if cohort.has_stops:
        last = cohort.course[-1].name
        yield (
            "A change to stopping acts on the first course, and what follows a "
            f"{last} is left as it was."
        )
    elif cohort.notes.get("n_stopped"):
        yield (
            "Only the first start is changed: stopping treatment is left as it was. To "
            "change that too, pass discontinuation=True to from_intervals."
        )
    if _depends_on_the_folds(facts):
        yield (
            "With data this few, results vary with the random folds. Set n_repeats=10 "
            "before you report them."
        )


def _on_blanks(blanks: dict[str, int], n: int) -> str:
    most_first = sorted(blanks.items(), key=lambda item: -item[1])
    each = [
        f"{name!r} has {count:,} ({percent(count / n)})" for name, count in most_first
    ]
    return (
        "Blanks in covariates that go with both treatment and the outcome can leave "
        f"confounding: {listed(each, 5)}. If whoever treated knew the values, impute "
        "them and use skincr.pool: see the manual's recipe 'Blanks in a confounder'."
    )


def _how_time_was_read(fit: Fit, name: str) -> str:
    """Say when a transition can happen, unless that is simply at any time."""
    support = fit.timeline.supports[name]
    after = {STOP: " after the start", RESTART: " after the stop"}.get(name, "")
    unit = f" {fit.cohort.unit}".rstrip()
    ways = []
    if len(support.periods):
        ways.append(f"in {len(support.periods):,} periods{after}")
    elif len(support.atoms):
        ways.append(f"at the times {show_values(support.atoms, 3)}{unit}{after}")
    if support.at_visits or support.at_baseline:
        at_once = f"at once{after}" if after else "at baseline"
        ways.append("at visits" if support.at_visits else at_once)
    if len(support.gaps):
        ways.append(f"at a delay of {show_values(support.gaps, 3)}{unit} from a visit")
    if len(support.cuts):
        cuts = show_values(float(f"{cut:.3g}") for cut in support.cuts)
        ways.append(
            f"at a rate that changes with the time since a visit (at {cuts}{unit})"
        )
    labels = column_labels(fit.cohort.X)
    for clock in support.clocks:
        cuts = show_values(float(f"{cut:.3g}") for cut in clock.cuts)
        what = "changed" if clock.which == "time_since_change" else "was recorded"
        since = f"{labels[clock.position]!r} {what} (at {cuts}{unit})"
        ways.append(f"at a rate that changes with the time since {since}")
    if ways and support.has_rate and not support.n_cuts:
        ways.append("at any other time")
    return ", and ".join(ways)


def _depends_on_the_folds(facts: Facts) -> bool:
    fit, counts = facts.fit, facts.counts
    n_units = counts.clusters or counts.people
    is_small = counts.people < 500 or counts.started < 100 or n_units < 50
    return is_small and len(fit.folds) > fit.n_repeats and fit.n_repeats < 5
