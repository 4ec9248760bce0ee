"""Results as text, as HTML and as pictures."""

import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skincr import Family, make_target

from ..helpers import fit, messages

AWKWARD = ["<b>bold</b> & more", r"$5 to $\notex", "_first"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def named(fitted):
    return fitted.evaluate(dict(zip(AWKWARD, [0.5, 1.5, 2], strict=True)))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def html_rows(result):
    table = ElementTree.fromstring(result._repr_html_())
    return [[cell.text for cell in row] for row in table.iter("tr")]


@pytest.mark.parametrize("show", [lambda c: c, lambda c: c.uniform_band()])
def test_text_and_html_hold_the_frame_to_a_tenth_of_a_standard_error(fitted, show):
    curve = fitted.effect_curve_
    result = show(curve)
    frame = result.to_frame().reset_index()
    text_rows = [line.split() for line in repr(result).splitlines()[1:-1]]
    assert text_rows == html_rows(result)
    assert text_rows[0] == list(frame.columns)
    shown = np.array(text_rows[1:], dtype=float)
    assert_allclose(shown, frame, atol=curve.std_error.min() / 10)


def test_a_long_table_is_shortened_and_says_so(fitted):
    text = repr(fitted.evaluate(np.linspace(1, 1.001, 200)))
    labels = [line.split()[0] for line in text.splitlines()[2:-1]]
    assert len(set(labels)) == len(labels) < 25
    assert "all 200 rows" in text


def test_a_test_result_is_a_table(fitted):
    result = fitted.effect_curve_.no_effect_test(n_draws=999)
    assert html_rows(result)[1] == ["contrast", f"{result.statistic:.3f}", "< 0.001"]


def test_labels_stay_plain_text(named):
    assert [row[0] for row in html_rows(named)[1:]] == AWKWARD
    ax = named.contrast(AWKWARD[1]).plot(label=AWKWARD[2])
    named.plot(ax, label=AWKWARD[1])
    ax.figure.canvas.draw()  # fails on bad TeX
    assert [tick.get_text() for tick in ax.get_yticklabels()] == AWKWARD
    assert legend(ax)[:2] == [AWKWARD[2], AWKWARD[1]]


def test_a_curve_shows_the_estimate_both_limits_and_the_observed_mean(fitted):
    curve = fitted.evaluate([2, 1.7, 1.3, 1, 0.8, 0.6, 0.5])
    ax = curve.plot(confidence_level=0.9)
    pointwise = curve.to_frame(0.9).sort_index()
    estimate, observed = ax.lines
    assert_allclose(estimate.get_data(), [pointwise.index, pointwise["estimate"]])
    assert_allclose(observed.get_ydata(), pointwise.loc[1, "estimate"])
    frames = curve.uniform_band(0.9).to_frame(), pointwise
    for area, frame in zip(ax.collections, frames, strict=True):
        heights = np.unique(area.get_paths()[0].vertices[:, 1])
        assert_allclose(heights, np.unique(frame[["lower", "upper"]]))
    names = ["Estimate", "90% uniform band", "90% pointwise interval", "Observed"]
    assert legend(ax) == names
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        "Hazard multiplier θ",
        "Mean outcome at time 2",
    )


@pytest.mark.parametrize(
    ("theta", "scale", "label"),
    [
        ([0.5, 2], "log", "Hazard multiplier θ"),
        ([0, 2], "linear", "Hazard multiplier θ"),
        (Family(lambda t, X, b: b + t, [0.5, 1], name="$b"), "linear", "$b"),
    ],
)
@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_the_axis_suits_the_interventions(fitted, theta, scale, label):
    ax = fitted.evaluate(theta).plot()
    assert (ax.get_xscale(), ax.get_xlabel()) == (scale, label)


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1)])
def test_a_contrast_shows_its_null_line(fitted, named, scale, null):
    ax = fitted.effect_curve_.contrast(scale=scale).plot(band=False)
    assert_allclose(ax.lines[-1].get_ydata(), null)
    assert legend(ax) == ["Estimate", "95% pointwise interval", "No effect"]
    assert_allclose(named.contrast(scale=scale).plot().lines[-1].get_xdata(), null)


def test_two_curves_share_axes(fitted):
    ax = fitted.plot(label="first")
    assert fitted.evaluate([0.8, 3]).plot(ax, label="second") is ax
    assert legend(ax)[:2] == ["first", "second"]
    assert len(legend(ax)) == 5
    assert len({line.get_color() for line in ax.lines}) == 3


def test_without_matplotlib_the_error_names_the_extra(fitted, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"skincr\[plot\]"):
        fitted.plot()


def test_panels_that_share_an_axis_keep_each_point_beside_its_label(fitted):
    policies = {"$slow$": 0.5, "fast": 2}
    curves = (
        fitted.evaluate(policies),
        fitted.evaluate(dict(reversed(policies.items()))),
    )
    figure, panels = plt.subplots(1, 2, sharey=True)
    for curve, ax in zip(curves, panels, strict=True):
        curve.plot(ax)
    figure.canvas.draw()
    labels = [tick.get_text() for tick in panels[0].get_yticklabels()]
    for curve, ax in zip(curves, panels, strict=True):
        assert [
            labels[round(row)] for row in ax.lines[0].get_ydata()
        ] == curve.theta.tolist()
    assert not any(tick.get_parse_math() for tick in panels[0].get_yticklabels())


def test_a_family_may_be_named_with_dollars(fitted):
    family = Family(lambda t, X, value: value, [1, 2], name="$ per 1% of $")
    ax = fitted.evaluate(family).contrast(2).plot()
    ax.figure.canvas.draw()  # fails on bad TeX
    assert "$ per 1% of $ = 2" in " ".join(ax.get_ylabel().split())


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_zero_leaves_room_for_the_multipliers_near_one(fitted):
    ax = fitted.evaluate([0, 0.5, 1, 2, 50]).plot()
    x = (ax.transData + ax.transAxes.inverted()).transform(
        [[v, 0] for v in (0, 0.5, 1, 2)]
    )[:, 0]
    assert x[0] > 0
    assert (np.diff(x) > 0.1).all()


def test_a_p_value_that_no_draw_reached_is_shown_as_a_bound(fitted):
    assert "< 0.0001" in repr(fitted.effect_curve_.no_effect_test())
    assert "<" not in repr(fitted.evaluate(1).no_effect_test())


def test_diagnostics_does_not_send_the_reader_to_itself(fitted):
    assert "see diagnostics()" in messages(200, using=fitted.evaluate)
    text = messages(200, using=fitted.diagnostics)
    assert "Few subjects" in text
    assert "see diagnostics()" not in text


def test_the_axis_names_the_outcome_and_the_horizon(cohort):
    X, y = cohort
    wait, year = pd.to_timedelta(182.5 * y["time"], unit="D"), pd.Timedelta(days=365)
    y = make_target(wait, pd.Series(y["outcome"], name="HbA1c"), horizon=year)
    assert (
        fit(X[:200], y[:200], cv=2).plot().get_ylabel() == "Mean of 'HbA1c' at 365 days"
    )
