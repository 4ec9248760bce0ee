"""The command that runs the studies, and writes their tables into the manual."""

import numpy as np
import pytest

from benchmarks import __main__ as command
from benchmarks import cells
from benchmarks.study import Run

PAGE = """\
Before

<!-- table a.first, from code old -->
stale
<!-- end -->

Between

<!-- table a.first_too, from code old -->
kept
<!-- end -->
"""


def test_every_table_of_the_manual_names_a_study():
    tables = command.list_tables()
    assert {table.page for table in tables} == set(command.PAGES)
    assert all(callable(table.function) for table in tables)
    assert len({table.name for table in tables}) == len(tables)


def test_writing_a_table_changes_nothing_else(tmp_path):
    (page := tmp_path / "page.md").write_text(PAGE)
    rows = [{"Design": r"a\1", "Bias": cells.number(-0.014)}, {"Design": "b"}]
    command.write(command.list_tables([page])[0], command.as_markdown(rows), "new")
    table = "| Design | Bias |\n| --- | ---: |\n| a\\1 | −0.01 |\n| b |  |"
    assert page.read_text("utf-8") == PAGE.replace(
        "old -->\nstale", f"new -->\n\n{table}\n"
    )


@pytest.mark.parametrize(
    ("source", "is_same"),
    [
        ('"""Other."""\ndef f(x):\n    """Words."""\n    return (x+1)  # why\n', True),
        ("def f(x):\n    return x + 2\n", False),
    ],
)
def test_only_a_change_of_code_outdates_the_tables(source, is_same, tmp_path):
    (tmp_path / "part").mkdir()
    (module := tmp_path / "part" / "module.py").write_text("def f(x): return x + 1\n")
    before = command.fingerprint(tmp_path)
    module.write_text(source)
    assert (command.fingerprint(tmp_path) == before) == is_same


def test_an_interrupted_study_resumes_with_the_samples_that_it_lacks(tmp_path):
    drawn, run = [], Run(tmp_path, jobs=1)

    def one_sample(seed):
        drawn.append(seed)
        return {"values": np.array([seed, seed**2])}

    run.simulate("a study", one_sample, 3)
    (log,) = tmp_path.iterdir()
    log.write_text(log.read_text()[:-4])  # as if cut off in the last line
    found = run.simulate("a study", one_sample, 4)
    assert drawn == [0, 1, 2, 2, 3]
    assert found["values"].tolist() == [[0, 0], [1, 1], [2, 4], [3, 9]]


def test_a_share_has_the_binomial_error():
    assert cells.percent(np.arange(400) < 380) == "95.0 ± 1.1"
