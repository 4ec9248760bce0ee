"""A report can leave the building: nothing on one person, and nothing but itself."""

import pickle
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skincr import (
    IncrementalEffectEstimator,
    IncrementalIPWEstimator,
    make_event_target,
    make_target,
)
from skincr._present.tables import Disclosure, _show

from .pages import Page, assert_shows

pytestmark = pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
N = 300
COLUMN, LEVEL, ARM = "<i>$x$</i>", r"<u>$\b$", "<script>$y$"
LABELS = {"outcome": '"><s>$o$', "treatment": "{{$t$}}&lt;", "time": "<q>$日$"}


@pytest.fixture(scope="module")
def people():
    """Three are lost, two die early, and a few have values that nobody shares."""
    rng = np.random.default_rng(0)
    df = pd.DataFrame(index=[f"Person-{k}" for k in range(N)])
    df["days"] = np.append([5432, 6789, np.nan], rng.normal(6000, 80, N - 3))
    df[COLUMN] = rng.permutation(
        [LEVEL] * 150 + ["town"] * 128 + ["village"] * 20 + ["Lighthouse"] * 2
    )
    df["rare_flag"] = rng.permutation(np.arange(N) < 3)
    df["start"] = rng.exponential(10, N)
    df["end"] = np.concatenate(
        [[0.3, 0.6], rng.uniform(3, 9.9, 81), np.full(N - 83, 10)]
    )
    df["died"] = np.arange(N) < 80
    df["start"] = df["start"].where(df["start"] < df["end"])
    return df


@pytest.fixture(scope="module")
def model(people):
    y = make_event_target(people["start"], people["end"], people["died"], horizon=10)
    splits = list(KFold(2, shuffle=True, random_state=0).split(people))
    model = IncrementalEffectEstimator(theta={ARM: 2, "far": 300}, cv=splits)
    return model.set_params(random_state=0).fit(people.iloc[:, :3], y)


@pytest.fixture(scope="module")
def report(model):
    with plt.style.context("dark_background"):
        return model.report(labels=LABELS)


@pytest.fixture(scope="module")
def page(report):
    return Page(report)


def test_markup_and_dollars_stay_text(page):
    assert not {tag for tag, _ in page.tags} & {"i", "u", "s", "q", "script"}
    for words in (COLUMN, LEVEL, ARM, *LABELS.values()):
        assert words in page.text
    assert f"{COLUMN} = {LEVEL}" in page.words_in("balance")
    assert ARM in page.words_in("curve")
    for words in (ARM, LABELS["outcome"], LABELS["time"]):
        assert words in page.words_in("risk_over_time")


def test_the_file_refers_to_nothing_outside_itself(page):
    allowed = {"class", "id", "alt", "lang", "charset", "data-name", "name", "content"}
    for _, attrs in page.tags:
        assert attrs.keys() <= allowed | {"http-equiv", "src"}
        assert attrs.get("src", "data:").startswith("data:")
    text = re.sub(r'xmlns(:xlink)?="http://www.w3.org/[^"]*"', "", page.everything)
    assert not re.search(r'://|@import|url\((?!#)|href="(?!#)', text)


def test_figures_are_on_white_whatever_the_style_and_none_stays_open(page):
    for figure in page.figures.values():
        ground = next(figure.iter("{http://www.w3.org/2000/svg}path"))
        assert "#ffffff" in ground.get("style")
    assert not plt.get_fignums()


def test_nothing_is_about_one_person(model, report, page):
    stored = pickle.dumps(report).decode("utf-8", "ignore")
    for secret in ("Person-", "Lighthouse", "max_weight"):
        assert secret not in stored + page.everything
    assert not re.search(r"5,?432|6,?789", page.text)
    assert "rare_flag" not in page.words_in("balance")
    assert "2 splits, from a list" in page.text
    # The fit's warnings are there, but not their numbers.
    assert len(report.to_frame("warnings")) > 0
    assert not any(
        w in page.text
        for w in model.summary().to_frame("warnings")["warning"]
        if "as low as" in w
    )
    assert pickle.loads(pickle.dumps(report))._html == report._html


def test_small_counts_are_hidden_with_what_gives_them_away(people, report, page):
    cohort, baseline = page.tables["cohort"], page.tables["baseline"]
    assert cohort["Lost to follow-up"] == ["hidden", ""]
    assert cohort["Followed to the end"] == ["hidden", ""]
    assert page.tables["support"]["Usual care"][0] == "hidden"  # about N − 3
    assert baseline["blank"] == baseline["all levels"] == ["hidden"]
    assert baseline["other levels, pooled"] == ["22 (7.3%)"]
    assert baseline[LEVEL] == ["150 (50.0%)"]
    assert_shows(baseline["days"][0], people["days"].agg(["mean", "std"]))
    assert report.to_frame("cohort")["value"].isna().sum() == 2
    # Two deaths come before time 3, which the first steps of a curve would show.
    assert report.to_frame("risk_over_time").index.unique(1)[0] == 4


def test_a_min_count_of_one_hides_nothing(model, tmp_path):
    page = Page(model.report(tmp_path / "é.html", min_count=1, theta=2))
    assert (tmp_path / "é.html").read_text("utf-8") == page.html
    assert "hidden" not in str(page.tables["cohort"]) + str(page.tables["baseline"])
    assert page.tables["cohort"]["Lost to follow-up"] == ["3", "1.0%"]
    assert page.tables["baseline"]["Lighthouse"] == ["2 (0.7%)"]


def test_uptake_is_hidden_when_few_never_start():
    rng = np.random.default_rng(0)
    start = np.append(rng.uniform(size=97), [np.nan] * 3)
    y = make_target(start, rng.normal(size=100), horizon=1)
    model = IncrementalEffectEstimator(theta=2, cv=2, random_state=0).fit(None, y)
    report = model.report()
    page = Page(report)
    assert "uptake" not in report.to_frame()
    assert list(page.figures) == ["curve"]
    assert not {"sensitivity", "baseline"} & set(page.tables)
    assert not re.search(r"\b97\b", page.text)


def test_a_risk_that_is_a_small_count_is_refused(model):
    with pytest.raises(ValueError, match="could work out their number"):
        model.report(min_count=81)


@given(st.lists(st.integers(1, 30), min_size=1, max_size=20), st.integers(1, 11))
def test_no_shown_count_and_no_remainder_is_small(counts, min_count):
    counts, rules = np.array(counts), Disclosure(min_count)
    if counts.sum() < min_count:
        return
    shown, pooled = rules.hide(counts), rules.to_pool(counts)
    assert not (shown < min_count).any()
    assert np.isnan(shown).sum() != 1
    assert not 0 < counts.sum() - np.nansum(shown) < min_count
    assert (counts[~pooled] >= min_count).all()
    assert not 0 < counts[pooled].sum() < min_count
    steps = np.arange(len(counts))
    kept = rules.spaced(steps, np.repeat(steps, counts))
    assert (np.diff(np.cumsum(counts)[kept], prepend=0) >= min_count).all()


def test_a_learners_settings_are_shown_without_its_levels():
    encoder = OneHotEncoder(categories=[["Lighthouse", "town"]])
    text = _show(make_pipeline(make_column_transformer((encoder, ["site"])), Ridge(3)))
    assert "Ridge(alpha=3)" in text
    assert "Lighthouse" not in text


def test_a_failure_leaves_the_old_file_as_it_was(model, report, tmp_path, monkeypatch):
    (path := tmp_path / "report.html").write_text("old")
    with pytest.raises(ValueError, match="takes only 'outcome'"):
        model.report(path, labels={"outcom": "death"})

    def fill_the_disk(self, data):
        self.write_text("half")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_the_disk)
        with pytest.raises(OSError, match="No space"):
            report.save(path)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]
    report.save(str(path))
    assert [p.read_text("utf-8") for p in tmp_path.iterdir()] == [report._html]


def test_a_notebook_gets_the_page_in_a_frame(report):
    frame = Page(type("Shown", (), {"_html": report._repr_html_()}))
    ((tag, attrs),) = frame.tags
    assert (tag, attrs["srcdoc"], "sandbox" in attrs) == ("iframe", report._html, True)


def test_mistakes_get_advice(fitted, cohort, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments, error, advice in [
        ({"path": [0.5, 2]}, TypeError, "as theta="),
        ({"path": tmp_path}, ValueError, "must name a file"),
        ({"path": "cohort.csv"}, ValueError, "must end in .html"),
        ({"path": "no/report.html"}, FileNotFoundError, "Create it first"),
        ({"labels": ["death"]}, TypeError, "labels must map"),
        ({"min_count": 0}, ValueError, "at least 1"),
    ]:
        with pytest.raises(error, match=advice):
            fitted.report(**arguments)
    X, y = cohort
    wait, year = pd.to_timedelta(182.5 * y["time"], unit="D"), pd.Timedelta(days=365)
    y = make_target(wait, y["outcome"], treated=y["treated"], horizon=year)
    ipw = IncrementalIPWEstimator(theta=2, n_bootstrap=2, random_state=0).fit(X, y)
    with pytest.raises(ValueError, match="a label converts nothing"):
        ipw.report(labels={"time": "Years"})
    with pytest.raises(ValueError, match="only the interventions of its fit"):
        ipw.report(theta=3)
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match=r"needs jinja2.*skincr\[plot\]"):
        fitted.report()
