"""What the summary and the report say of the choice."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skincr import Strategy, make_target

from ..present.pages import Page, assert_shows
from .cohorts import b_if_positive, event_target, fit, later_starts, new_users


def sooner(t, X):
    return 1.5 + 0 * t


ARMS = {
    "A": Strategy(choose="A"),
    "more B": Strategy(choose={"B": 3}),
    "A, sooner": Strategy(sooner, choose="A"),
    "B": Strategy(choose="B"),
    "B, sooner": Strategy(sooner, choose="B"),
    "B, twice as fast": Strategy(2, choose="B"),
    "by x": Strategy(choose=b_if_positive),
    "twice as fast": 2,
}
PAIRS = [("B", "A"), ("B, sooner", "A, sooner")]
N = 1200


@pytest.fixture(scope="module")
def y():
    return event_target(later_starts(N)[1])


@pytest.fixture(scope="module")
def model(y):
    return fit(later_starts(N)[0], y, theta=ARMS)


@pytest.fixture(scope="module")
def report(model):
    return model.report(labels={"treatment": "a statin"})


def test_the_summary_counts_each_treatment_and_compares_them(model, y):
    summary = model.summary()
    counts = summary.to_frame("cohort")["value"]
    assert [counts[f"  got '{k}'"] for k in "AB"] == [
        sum(y["choice"] == k) for k in "AB"
    ]
    score = summary.to_frame("learners").loc["The choice of treatment", "score"]
    assert score == model.nuisance_scores_["choice_brier_skill"]
    pairs = summary.to_frame("head_to_head")
    assert pairs.index.tolist() == PAIRS
    expected = model.effect_curve_.contrast("A").to_frame().loc["B"]
    assert_allclose(pairs.iloc[0], expected)
    line = next(own for own in repr(summary).splitlines() if "B against A:" in own)
    assert_shows(line, expected[["estimate", "lower", "upper"]])


def test_the_report_puts_each_choice_into_words(report):
    text = Page(report).text
    for sentence in (
        "The timing and choice of a statin",
        "Everyone who starts a statin gets “B”.",
        "the odds of “B” are multiplied by 3.",
        "Spell out the rule behind “A, sooner”",
        "“by x”",
        "Likewise for who gets which treatment",
        "For everyone who is given a treatment, some people like them really got it.",
        "the choice of treatment by penalised splines (SplineOutcome)",
        "What follows a start, such as stopping, is left as it was.",
    ):
        assert sentence in text
    assert report.to_frame("sensitivity").index.tolist() == ["twice as fast"]


def test_the_reports_numbers_are_the_models(model, report, y):
    page, n_b = Page(report), sum(y["choice"] == "B")
    assert_shows(
        " ".join(page.tables["cohort"]["Started on “B”"]), [n_b, 100 * n_b / N]
    )
    assert report.to_frame("head_to_head").index.tolist() == PAIRS
    cells = page.tables["head_to_head"]["“B, sooner” against “A, sooner”"]
    for cell, scale, unit in zip(cells, ("difference", "ratio"), (100, 1), strict=True):
        row = model.effect_curve_.contrast("A, sooner", scale=scale).to_frame()
        assert_shows(cell, unit * row.loc["B, sooner", ["estimate", "lower", "upper"]])
    assert_allclose(report.to_frame("balance_at_choice"), model.balance(at="choice"))
    assert "balance_at_choice" in page.figures


def test_a_report_on_new_users_speaks_of_no_hazard_or_timing():
    text = Page(fit(*new_users(400)).report()).text
    assert "The choice of treatment, and the mean outcome" in text
    assert "The choice of treatment was modelled by" in text
    assert "would make the mean" in text
    assert "hazard of" not in text
    assert "still waiting" not in text


@pytest.mark.parametrize(("labels", "shown"), [("ABC", ["A"]), ("AC", [])])
def test_a_report_neither_counts_nor_names_a_rare_treatment(labels, shown):
    X, y = new_users(400)
    drug = np.where((np.arange(400) % 3 == 0) & ("B" in labels), "B", "A").astype(
        object
    )
    drug[:3] = "rarity"
    model = fit(X, make_target(0, y["outcome"], choice=drug, horizon=1), theta=1)
    report = model.report()
    page = Page(report)
    assert "rarity" not in page.everything
    rows = [name for name in page.tables["cohort"] if name.startswith("Started on “")]
    assert rows == [f"Started on “{label}”" for label in shown]
    assert ("balance_at_choice" in page.figures) == bool(shown)
    assert (
        model.report(min_count=1).to_frame("cohort")["value"]["Started on “rarity”"]
        == 3
    )


def test_the_support_of_a_choice_does_not_give_a_rare_treatment_away():
    y = new_users(400)[1]
    drug = np.where(np.arange(400) < 3, "rarity", y["choice"])
    y = make_target(0, y["outcome"], choice=drug, horizon=1)
    model = fit(None, y, theta=Strategy(choose="B"))
    counts = ["effective_sample_size", "share_pushed", "n_stand_ins"]
    assert model.report().to_frame("support").iloc[-1][counts].isna().all()
    assert model.report(min_count=3).to_frame("support").iloc[-1][counts].notna().all()
