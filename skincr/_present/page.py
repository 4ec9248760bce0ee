"""Put a report together: ask, hide, draw, and fill in the page."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from .._columns.tables import iter_columns
from .._engine.fit import Fit
from .._formulas.influence import NO_CAP
from .._inference import EffectCurve, EffectCurves
from .._inference.display import format_pvalue
from .._inference.plot_axes import height_of_rows, import_for_plots
from .._inference.plotting import Words, draw_balance
from .._learners.base import UntidyInputMixin
from .._strategies.forms import read_interventions
from .._utils.composites import describe
from .._utils.messages import ReliabilityWarning, recording, shareable_text
from .._utils.settings import check_count
from .._utils.typing import Theta
from .arms import USUAL_CARE, Strategy, choose_strategies, foremost
from .facts import unadjusted_risk
from .people import Disclosure, check_outcomes, count_people, describe_baseline
from .report import Report
from .settings import list_settings
from .tables import Findings
from .wording import (
    Scale,
    Wording,
    brief,
    fixed,
    listed,
    mean_and_sd,
    percent,
    sentence_case,
)

MOST_BALANCE_ROWS = 20
_WIDTH, _HEIGHT = 5.6, 3.7  # inches; narrow, so that a phone can still show the text
# The page is white whatever the user's style. A fixed salt makes the file repeatable.
_STYLE = "default", {"svg.fonttype": "none", "svg.hashsalt": "skincr"}
_NO_SPINES = {"axes.spines.top": False, "axes.spines.right": False}
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def build_report(
    model: Any,
    fit: Fit,
    fit_warnings: list[str],
    theta: Theta,
    labels: Mapping[Any, str] | None,
    min_count: int,
) -> Report:
    """Write up a fitted estimator, for its own interventions or for `theta`."""
    template = _load_template()
    rules = Disclosure(check_count(min_count, "min_count", 1))
    cohort = fit.cohort
    if not (counted := cohort.weights_or_ones > 0).all():
        cohort = cohort.take(np.flatnonzero(counted))
    wording = Wording.read(labels, cohort)
    check_outcomes(cohort, rules)
    if theta is not None and not hasattr(model, "evaluate"):
        raise ValueError(
            f"{type(model).__name__} estimates only the interventions of its fit. "
            "Pass theta to the constructor and fit again."
        )
    with recording() as new_warnings:
        curve = model.effect_curve_ if theta is None else model.evaluate(theta)
    given = fit.theta.interventions if theta is None else read_interventions(theta)
    strategies = choose_strategies(given, wording)
    leading = foremost(strategies, given)

    notices = dict.fromkeys(map(shareable_text, [*fit_warnings, *new_warnings]))
    with warnings.catch_warnings():
        # The same interventions would only draw the same warnings again.
        warnings.simplefilter("ignore", ReliabilityWarning)
        findings = Findings(model, fit, curve, strategies, cohort, wording, rules)
        tables, figures = _gather(findings, leading)
    tables["warnings"] = pd.DataFrame({"warning": list(notices)}, dtype=object)
    tables["settings"] = list_settings(model, fit)

    title = f"The timing of {wording.treatment}, and the {wording.quantity}"
    test = curve.no_effect_test()
    html = template.render(
        title=title,
        words=wording,
        scale=Scale.of(tables["estimates"], wording.is_risk),
        tables=tables,
        figures=figures,
        strategies=strategies,
        leading=leading,
        pvalue="= " * (not test._at_floor) + format_pvalue(test.pvalue, test._at_floor),
        min_count=min_count,
        facts=_facts(findings),
    )
    return Report(title, html, tables)


def _gather(
    findings: Findings, leading: list[Strategy]
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """Give the tables and the figures of the parts that apply."""
    cohort, wording, rules = findings.cohort, findings.wording, findings.rules
    curve = findings.curve
    tables = {
        "estimates": findings.estimates(),
        "curve": curve.contrast().to_frame(),
        "cohort": count_people(cohort, wording, rules),
        "support": findings.support(),
    }
    figures = {"curve": draw_contrast(curve, wording)}
    if cohort.X.shape[1]:
        tables["baseline"] = describe_baseline(cohort, wording, rules)
    if (sensitivity := findings.sensitivity()) is not None:
        tables["sensitivity"] = sensitivity
    started = f"share who have started {wording.treatment}"
    for name, curves, quantity in (
        ("risk_over_time", findings.risk_over_time(leading), wording.measure),
        ("uptake_over_time", findings.uptake_over_time(leading), started),
    ):
        if curves is not None:
            tables[name] = curves.to_frame()
            figures[name] = draw_over_time(curves, quantity, wording)
    for name, frame in (
        ("balance", findings.balance(leading)),
        ("balance_at_start", findings.balance_at_start()),
    ):
        if frame is not None:
            tables[name], figures[name] = frame, draw_differences(frame)
    return tables, figures


def _facts(findings: Findings) -> dict[str, Any]:
    """Give what the prose needs to know of the design and the methods."""
    cohort, model, fit = findings.cohort, findings.model, findings.fit
    fold = fit.folds[0]
    n_repeats = round(sum(len(f.rows) for f in fit.folds) / len(fit.cohort))
    learners = {k: getattr(fold, k) for k in ("hazard", "dropout", "outcome")}
    at_visits = fold.hazard.at_visits
    changing = cohort.visits.names if cohort.later_visits else []
    return {
        "n": len(cohort),
        "n_interventions": len(findings.curve.theta),
        "has_events": cohort.has_events,
        "has_competing": cohort.has_events
        and (cohort.outcome[cohort.exited] == 0).any(),
        "has_exits": cohort.exited.any(),
        "has_dropout": cohort.dropped.any(),
        "has_weights": cohort.weights is not None,
        "has_clusters": cohort.clusters is not None,
        "has_deadline": any(s.is_deadline for s in findings.strategies),
        "is_plain": cohort.is_plain,
        "is_augmented": findings.can_evaluate,
        "covariates": list(findings.wording.covariates.values()),
        "changing": [findings.wording.covariate(name) for name in changing],
        "learners": {k: describe(v.model) for k, v in learners.items() if v},
        "has_blanks": any(pd.isna(v).any() for _, v in iter_columns(cohort.X)),
        "has_own_learners": all(
            isinstance(v.model, UntidyInputMixin) for v in learners.values() if v
        ),
        "unadjusted_risk": unadjusted_risk(cohort) if cohort.has_events else None,
        "moved": [
            s.name
            for s in findings.strategies
            if s.position is not None and findings.curve._clipped[s.position]
        ],
        "visit_learner": describe(at_visits.model) if at_visits else None,
        "sees_past": any(fold.hazard.sees_past),
        "cap": fit.cap if fit.cap < NO_CAP else None,
        "n_folds": len(fit.folds) // n_repeats,
        "n_repeats": n_repeats,
        "n_bootstrap": getattr(model, "n_bootstrap", None),
        "most_balance_rows": MOST_BALANCE_ROWS,
    }


def _load_template() -> Any:
    import_for_plots("matplotlib", "A report")
    jinja2 = import_for_plots("jinja2", "A report")
    folder = files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["nan"] = pd.isna
    for write in (
        sentence_case,
        fixed,
        percent,
        brief,
        listed,
        mean_and_sd,
    ):
        environment.filters[write.__name__] = write
    return environment.get_template("report.html")


def draw_contrast(curve: EffectCurve, wording: Wording) -> str:
    """Draw the change from usual care, under every intervention."""
    contrast = replace(
        curve.contrast(), _in_percent=wording.is_risk
    )  # old ones lack it
    change = f"Change in the {wording.measure}"
    change += "\n(percentage points)" * wording.is_risk
    words: dict[str, Any] = {"labels": {"No effect": USUAL_CARE}}
    if curve._axis.kind == "named" or len(set(curve.theta)) == 1:
        height = height_of_rows(len(curve.theta), 10)
        return _svg(contrast.plot, height, xlabel=change, **words)
    if curve._axis.kind == "constant":
        words["xlabel"] = (
            f"Rate of starting {wording.treatment}, against usual care (θ)"
        )
    return _svg(contrast.plot, _HEIGHT, ylabel=change, **words)


def draw_over_time(curves: EffectCurves, quantity: str, wording: Wording) -> str:
    """Draw a curve for each strategy."""
    return _svg(
        curves.plot,
        _HEIGHT,
        xlabel=f"{sentence_case(wording.unit or 'time')} since baseline",
        ylabel=sentence_case(quantity),
    )


def draw_differences(frame: pd.DataFrame) -> str:
    """Draw a table of balance or, of a long one, the rows that are furthest from 0."""
    largest = frame.abs().max(axis=1).rank(method="first", ascending=False)
    frame = frame[largest <= MOST_BALANCE_ROWS]
    height = height_of_rows(0.7 * len(frame), 10)
    return _svg(lambda ax: draw_balance(frame, ax, Words()), height)


def _svg(plot: Callable[..., Any], height: float, **words: Any) -> str:
    """Give a data URL. In an image, the figure's ids and styles stay its own."""
    style = import_for_plots("matplotlib.style")
    text = io.StringIO()
    with style.context([*_STYLE, _NO_SPINES]), warnings.catch_warnings():
        # The browser sets the text, with fonts for scripts that ours lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does")
        figure = import_for_plots("matplotlib.figure").Figure(
            (_WIDTH, height), layout="constrained"
        )
        plot(figure.subplots(), **words)
        no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", metadata=no_metadata)
    svg = text.getvalue()
    svg = _NOT_IN_XML.sub(" ", re.sub(r"\s+", " ", svg[svg.index("<svg") :]))
    return "data:image/svg+xml," + quote(svg, safe=" =:/,;()")
