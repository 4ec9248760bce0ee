"""One HTML file on a fit, for readers who do not use Python."""

from ._build import build_report
from ._report import Report, check_path

__all__ = ["Report", "build_report", "check_path"]
