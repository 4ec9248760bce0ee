"""The published analyses, and all code that users are shown."""

import contextlib
import re
import runpy

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from numpy.testing import assert_allclose

import skincr
from skincr.datasets import fetch_hpv, fetch_minimum_wage, make_follow_up

from .helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def among_the_examples(monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    yield
    plt.close("all")


def code_of(page):
    return "".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))


def test_the_hpv_cohort_has_the_published_counts(outside_data):
    groups = fetch_hpv().groupby("technology")
    assert groups.size().to_dict() == {"DNA": 1147, "RNA": 281}
    assert groups[["treated", "outcome"]].sum().to_numpy().tolist() == [
        [641, 10],
        [176, 16],
    ]


@pytest.mark.slow
def test_the_hpv_example_gives_the_papers_results(outside_data):
    example = runpy.run_path("03_hpv.py")
    assert round(example["hazard_ratio"], 3) == 0.677
    percent = 100 * example["slower"].to_frame()[["estimate", "lower", "upper"]]
    assert_allclose(percent.iloc[:2], [[3.4, 1.7, 5.1], [4.3, 2.2, 6.4]], atol=0.15)
    band = example["model"].uniform_band()
    assert (band.theta.min(), band.theta.max()) == (0.5, 1.1)
    assert band.lower.min() > 0.009
    ipw, *others = (e.effect_curve_.estimate for e in example["estimators"].values())
    assert_allclose(others, [ipw, ipw], atol=0.001)


def test_minimum_wages_run_with_states_as_clusters(outside_data):
    counties = fetch_minimum_wage()
    starts = counties.loc[counties["treated"], "time"].value_counts().to_dict()
    assert starts == {1: 20, 3: 40, 4: 131}
    assert counties["state"].nunique() == 29
    example = runpy.run_path("04_minimum_wage.py")
    clustered, naive = (example[name].effect_curve_ for name in ("model", "naive"))
    assert_allclose(clustered.to_frame().loc[1, "estimate"], -0.008219, atol=1e-6)
    assert (clustered.std_error > naive.std_error).all()


@pytest.fixture(scope="module")
def csv_example():
    with contextlib.chdir(ROOT / "examples"):
        return runpy.run_path("02_from_a_csv.py")


def test_the_csv_example_finds_that_faster_surgery_saves_lives(csv_example):
    assert (np.diff(csv_example["model"].effect_curve_.estimate) < 0).all()


@pytest.mark.parametrize(
    "save",
    [
        lambda df: df.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
        lambda df: df.to_csv(index=False, sep="\t").encode("utf-16"),
        lambda df: ("Région\n\n" + df.to_csv(index=False) + ",,,,,,,,,\n").encode(
            "cp1252"
        ),
        lambda df: df.rename(columns=str.upper).to_csv(index=False).encode("utf-8-sig"),
    ],
)
def test_the_csv_example_reads_files_as_spreadsheets_save_them(
    csv_example, save, tmp_path
):
    (path := tmp_path / "saved.csv").write_bytes(save(csv_example["df"]))
    pd.testing.assert_frame_equal(
        csv_example["read_register"](path), csv_example["df"], check_dtype=False
    )


@pytest.mark.slow
def test_the_naive_analysis_of_the_heart_data_overstates_the_benefit(outside_data):
    example = runpy.run_path("07_heart_transplants.py")
    ours, naive = (
        example[name].effect_curve_.contrast() for name in ("model", "naive")
    )
    assert naive.estimate[-1] < ours.estimate[-1] - ours.std_error[-1]


def as_case(page):
    starts_workers = page.name == "large-data.md"
    marks = [pytest.mark.slow] if starts_workers else []
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if code_of(page)])
@pytest.mark.slow
def test_the_code_in_the_manual_runs_and_fits_a_model(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # it must run anywhere
    names = {}
    exec(code_of(page), names)
    assert np.isfinite(names["model"].effect_curve_.estimate).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
def test_every_call_on_the_manuals_first_page_gives_an_answer(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    X, y, history = make_follow_up(2000, design="two_drugs", random_state=0)
    X = X.assign(
        age=60 + 10 * X["x0"],
        cd4=400 + 100 * X["x1"],
        sex=np.resize(["f", "m"], len(X)),
        region=np.resize(["town", "town", "rural"], len(X)),
    ).drop(columns=["x0", "x1"])
    model = skincr.IncrementalEffectEstimator(theta=2, random_state=0)
    names = vars(skincr) | {"np": np, "model": model.fit(X, y, history=history)}
    page = (ROOT / "docs" / "index.md").read_text("utf-8")
    calls = re.findall(r"\| `(model\..*?)`", page)
    assert len(calls) > 10
    assert all(eval(call, names) is not None for call in calls)


@pytest.mark.slow
def test_a_notebook_fits_with_progress_displays_and_plots(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    sources = [
        "import skincr; X, y = skincr.datasets.make_cohort(500, random_state=0)",
        "skincr.IncrementalEffectEstimator(verbose=1, n_jobs=2, random_state=0)",
        "model = _.fit(X, y)",
        "model.uniform_band()",
        "model.plot();",
    ]
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    notebook = NotebookClient(nbformat.v4.new_notebook(cells=cells)).execute()
    _, (estimator,), (bar,), (table,), (picture,) = (c.outputs for c in notebook.cells)
    assert "text/html" in estimator.data
    assert "application/vnd.jupyter.widget-view+json" in bar.data
    (widgets,) = notebook.metadata.widgets.values()
    states = [widget["state"] for widget in widgets["state"].values()]
    assert [s["value"] == s["max"] for s in states if "bar_style" in s] == [True]
    assert "uniform band" in table.data["text/html"]
    assert "image/png" in picture.data


@pytest.mark.parametrize("module", [skincr, skincr.learners, skincr.datasets])
def test_the_reference_lists_exactly_the_public_names(module):
    public = {name for name in vars(module) if not name.startswith("_")}
    assert public == set(module.__all__)
    reference = (ROOT / "docs" / "api.rst").read_text("utf-8")
    listed = re.findall(rf"^ +~?{module.__name__}\.(\w+)$", reference, re.M)
    assert set(listed) == public - {"learners", "datasets"}


def test_three_tables_become_a_report_on_two_drugs_in_fifteen_lines():
    code = code_of(ROOT / "docs" / "choice.md")
    steps = code.partition("make_dispensings(random_state=0)")[2].strip().splitlines()
    assert steps[-1].endswith(".report()")
    assert len(steps) <= 15
