"""What the map of the code, and the table of warnings, say of the package."""

import ast
import re
import runpy
from collections import Counter

from skincr._findings import CHECKS

from .helpers import ROOT

PACKAGE = ROOT / "skincr"
TREES = [ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")]
NODES = [node for tree in TREES for node in tree.body]


def test_no_two_classes_share_a_name():
    names = (node.name.lstrip("_") for node in NODES if isinstance(node, ast.ClassDef))
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_no_two_checks_share_a_code():
    decorators = [d for node in NODES for d in getattr(node, "decorator_list", [])]
    assert sum(ast.unparse(d).startswith("check(") for d in decorators) == len(CHECKS)


def test_the_table_of_warnings_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs" / "write_warnings.py"))
    assert script["PAGE"].read_text("utf-8") == script["render"]()


def test_the_map_names_every_folder_and_only_files_that_exist():
    page = (ROOT / "docs" / "code-map.md").read_text("utf-8")
    paths = re.findall(r"`([\w/]+(?:\.py|\.json|/))`", page)
    missing = [p for p in paths if not any((r / p).exists() for r in (ROOT, PACKAGE))]
    assert len(paths) > 20
    assert missing == []
    folders = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert [name for name in folders if f"`{name}`" not in page] == []
