"""Run the benchmarks, and write their tables into the manual.

A table in `docs/` names the function that makes it, and the code that it was run on.
Without names, this runs every table that is from other code than today's.
"""

import argparse
import ast
import hashlib
import importlib
import re
import warnings
from pathlib import Path
from typing import NamedTuple

from .study import Rows, Run, Unavailable

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "docs" / "benchmarks.md", ROOT / "docs" / "paper.md"
BLOCK = re.compile(r"<!-- table (\S+), from code (\w+) -->\n.*?<!-- end -->", re.S)
_FIGURE = re.compile(r"[−\d]|$")


class Table(NamedTuple):
    """Its `name` is that of a function in this folder, as in `speed.shapes`."""

    name: str
    code: str
    page: Path

    @property
    def function(self):
        module, function = self.name.split(".")
        return getattr(importlib.import_module(f"benchmarks.{module}"), function)


def list_tables(pages=PAGES) -> list[Table]:
    found = ((page, BLOCK.findall(page.read_text("utf-8"))) for page in pages)
    return [Table(*block, page) for page, blocks in found for block in blocks]


def fingerprint(package: Path = ROOT / "skincr") -> str:
    """Name the package's code, whatever its layout, comments and docstrings."""
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        tree = ast.parse(path.read_text("utf-8"))
        for node in ast.walk(tree):
            has_one = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if has_one and ast.get_docstring(node) is not None:
                del node.body[0]
        digest.update(ast.unparse(tree).encode())
    return digest.hexdigest()[:8]


def as_markdown(rows: Rows) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    body = [[str(row.get(name, "")) for name in names] for row in rows]
    are_figures = (all(map(_FIGURE.match, cells)) for cells in zip(*body, strict=True))
    rule = ["---:" if is_figure else "---" for is_figure in are_figures]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [names, rule, *body])


def write(table: Table, text: str, code: str) -> None:
    """Replace that table, and nothing else on its page."""
    new = f"<!-- table {table.name}, from code {code} -->\n\n{text}\n\n<!-- end -->"
    page = table.page.read_text("utf-8")
    page = BLOCK.sub(lambda old: new if old[1] == table.name else old[0], page)
    table.page.write_text(page, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser("./run benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="tables, or how their names begin")
    parser.add_argument("--list", action="store_true", help="only list the tables")
    parser.add_argument("--samples", type=int, help="take so many, and only print")
    parser.add_argument("--first-seed", type=int, help="start there, and only print")
    parser.add_argument("--jobs", type=int, default=-1)
    options, code, tables = parser.parse_args(), fingerprint(), list_tables()
    is_trial = options.samples is not None or options.first_seed is not None
    chosen = [own for own in tables if own.code != code or is_trial or options.list]
    if options.names:
        chosen = [
            own for k in options.names for own in tables if own.name.startswith(k)
        ]
        if not chosen:
            parser.error("no table has such a name; --list shows them")
    cache = ROOT / "benchmarks" / "results" / code
    run = Run(cache, options.jobs, options.samples, options.first_seed)
    warnings.simplefilter("ignore")
    for table in chosen:
        print(table.name, "" if table.code == code else "(from other code)", flush=True)
        if options.list:
            continue
        try:
            print(text := as_markdown(table.function(run)), end="\n\n", flush=True)
        except Unavailable as lack:
            print(f"Left as it is: it {lack}.\n")
        else:
            if not is_trial:
                write(table, text, code)


if __name__ == "__main__":
    main()
