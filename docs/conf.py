"""Settings for Sphinx; `./run docs` builds the manual."""

import contextlib
import os
import re
from pathlib import Path

import skincr

project = "skincr"
release = skincr.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "literal"
templates_path = ["_templates"]

html_theme = "furo"
html_title = "skincr"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

# The build downloads nothing: an example whose data is absent is shown unexecuted.
_DATA = Path(os.environ.get("SKINCR_DATA", ""))
_FILES = {
    "fetch_hpv": "sim_data.RData",
    "fetch_minimum_wage": "mpdta.rda",
    "fetch_heart_transplant": "heart.rda",
    "fetch_diabetes_register": "DMlate.rda",
}
_SKIPPED = [
    example.stem
    for example in (Path(__file__).parents[1] / "examples").glob("*.py")
    for fetch in re.findall(r"(fetch_\w+)\(", example.read_text("utf-8"))
    if not (_DATA / _FILES[fetch]).is_file()
]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$" + "".join(rf"(?<!{name}\.py)" for name in _SKIPPED),
    "within_subsection_order": "FileNameSortKey",
    "run_stale_examples": True,  # the package may have changed under them
    "download_all_examples": False,
    "write_computation_times": False,
    "image_srcset": ["2x"],
}


def write_report(app, error):
    """Run the first example of the page on reporting, which links to its file."""
    if error is None and app.builder.format == "html":
        page = (Path(app.srcdir) / "reporting.md").read_text("utf-8")
        with contextlib.chdir(app.outdir):
            exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], {})


def setup(app):
    """Register our step of the build."""
    app.connect("build-finished", write_report)
