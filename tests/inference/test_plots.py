"""What makes a plot fit for a journal."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

from ..helpers import fit
from .test_display import close_figures, legend  # noqa: F401


@pytest.fixture(scope="module")
def risks(followed):
    return followed.risk_curves(times=np.linspace(0.25, 2, 8))


@pytest.fixture(scope="module")
def groups(followed):
    return followed.subgroup_curves(lambda X: np.asarray(X)[:, 0] > 0)


@pytest.fixture(scope="module")
def plots(followed, risks, groups):
    results = followed, risks, groups, followed.sensitivity()
    return [*(result.plot for result in results), followed.plot_balance]


def line(ax, name):
    (found,) = (line for line in ax.lines if line.get_label() == name)
    return found


def ticks(axis):
    axis.figure.canvas.draw()
    return {t.get_text(): t.get_position()[1] for t in axis.get_ticklabels()}


def test_risk_curves_begin_at_the_origin_and_list_no_hidden_line(risks):
    ax = risks.plot()
    assert legend(ax) == ["θ = 0.5", "θ = 1", "θ = 2", "95% band, over all curves"]
    assert_allclose(line(ax, "θ = 2").get_xdata(), [0, *risks[2].theta])
    assert_allclose(line(ax, "θ = 2").get_ydata(), [0, *risks[2].estimate])
    assert ax.get_xlabel() == "Time since baseline"
    alone = line(risks[2].plot(), "No intervention")
    assert_allclose(alone.get_ydata(), [0, *risks[1].estimate])


def test_a_ratio_of_risks_is_not_drawn_from_zero(risks):
    ax = risks[2].contrast(scale="ratio").plot()
    assert_allclose(line(ax, "Estimate").get_xdata(), risks[2].theta)


def test_three_curves_differ_without_colour_and_have_bars_for_regions(risks):
    ax = risks.plot()
    lines = [line(ax, name) for name in legend(ax)[:3]]
    assert len({k.get_linestyle() for k in lines}) == 3
    assert len({k.get_marker() for k in lines}) == 3
    assert not any(isinstance(c, PolyCollection) for c in ax.collections)
    band = risks.uniform_band().to_frame().loc[2]
    for (time, lower), (_, upper) in ax.collections[-1].get_segments():
        assert_allclose([lower, upper], band.loc[time, ["lower", "upper"]])


def test_nothing_joins_a_few_points(followed):
    sensitivity = followed.sensitivity([0.5, 2])
    ax = sensitivity.plot(gamma=0.05)
    assert line(ax, "Estimate").get_linestyle() == "None"
    assert "Bounds at Γ = 5 points" in legend(ax)
    bars = np.array([c.get_segments() for c in ax.collections])
    assert (bars[..., 0] == [[0.5], [2]]).all()
    bounds = sensitivity.bounds(0.05)
    assert_allclose(bars[0, ..., 1], bounds[["lower", "upper"]])
    assert_allclose(bars[1, ..., 1], bounds[["lower_bound", "upper_bound"]])


def test_sensitivity_bounds_close_at_no_intervention(fitted):
    ax = fitted.sensitivity([0.5, 0.6, 0.7, 1.5, 1.6, 1.8, 2]).plot(gamma=0.1)
    for region in ax.collections:
        x, y = region.get_paths()[0].vertices.T
        assert set(y[x == 1]) == {0}


def test_risks_read_in_percent_and_their_differences_in_points(followed, groups):
    curve = followed.effect_curve_
    for text, value in ticks(curve.plot().yaxis).items():
        assert text == f"{100 * value:g}%"
    for difference in (curve.contrast(), groups.difference(True, False)):
        ax = difference.plot()
        assert " ".join(ax.get_ylabel().split()).endswith("(percentage points)")
        for text, value in ticks(ax.yaxis).items():
            assert float(text.replace("−", "-")) == pytest.approx(100 * value)
    assert not any("%" in t for t in ticks(curve.contrast(scale="ratio").plot().yaxis))


def test_a_gap_is_set_against_zero(groups):
    ax = groups.difference(True, False).plot()
    assert_allclose(line(ax, "No difference").get_ydata(), 0)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_the_legend_is_clear_of_the_axes_and_inside_the_figure(plots, layout):
    for plot in plots:
        figure, ax = plt.subplots(layout=layout)
        assert plot(ax, xlabel="$ across $", ylabel=r"$\up") is ax
        figure.canvas.draw()  # fails on bad TeX
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("$ across $", r"$\up")
        box = ax.get_legend().get_window_extent()
        assert not box.overlaps(ax.bbox)
        assert not box.overlaps(ax.xaxis.label.get_window_extent())
        assert all(figure.bbox.contains(*corner) for corner in box.corners())


def test_the_user_can_reword_the_legend_and_the_rows(fitted, risks):
    ax = risks.plot(labels={2: "Twice", "θ = 1": "Usual care"})
    assert legend(ax)[:3] == ["θ = 0.5", "Usual care", "Twice"]
    ax = fitted.evaluate({"a": 2}).plot(labels={"a": "Fast", "Observed": "Today"})
    assert (list(ticks(ax.yaxis)), legend(ax)[-1]) == (["Fast"], "Today")
    with pytest.raises(TypeError, match="labels must map"):
        risks.plot(labels=["a", "b", "c"])


def test_a_dark_style_gets_a_dark_ground_and_light_lines(plots):
    with plt.style.context(["dark_background", {"figure.figsize": (7, 3)}]):
        for plot in plots:
            ax = plot()
            assert to_rgb(ax.figure.get_facecolor()) == (0, 0, 0)
            assert ax.figure.get_figwidth() == 7
            assert min(np.mean(to_rgb(k.get_color())) for k in ax.lines) > 0.6


def test_the_plot_of_balance_holds_its_table(fitted):
    ax, table = fitted.plot_balance(labels={"x0": "Age"}), fitted.balance()
    assert list(ticks(ax.yaxis)) == ["Age", *table.index[1:]]
    assert_allclose(line(ax, "θ = 2").get_xdata(), table[2])
    ax, table = fitted.plot_balance(at="start"), fitted.balance(at="start")
    assert legend(ax)[:2] == ["unadjusted", "adjusted"]
    assert_allclose(line(ax, "adjusted").get_xdata(), table["adjusted"])


def test_the_gap_before_and_after_matching_has_a_row_each(fitted):
    gap = fitted.match_uptake(lambda X: X["x1"] > 0, True).difference(False, True)
    ax = gap.plot()
    assert list(ticks(ax.yaxis)) == ["observed", "matched"]
    assert_allclose(line(ax, "Estimate").get_xdata(), gap.estimate)
    assert_allclose(line(ax, "No difference").get_xdata(), 0)


def test_the_risk_of_any_yes_or_no_outcome_reads_in_percent(cohort):
    X, y = cohort
    y["outcome"] = y["outcome"] > 0.8
    assert all(text.endswith("%") for text in ticks(fit(X, y, cv=2).plot().yaxis))


def test_a_plot_of_a_risk_can_be_pickled(followed):
    opened = pickle.loads(pickle.dumps(followed.plot().figure))
    assert ticks(opened.axes[0].yaxis) == ticks(followed.plot().yaxis)
    assert all(text.endswith("%") for text in ticks(opened.axes[0].yaxis))
