"""The finished report: show it, save it, or export its tables."""

import os
import shutil
from dataclasses import dataclass
from html import escape
from pathlib import Path
from uuid import uuid4

import pandas as pd

from .._inference.results import Result
from .._pickles import recorded
from .._utils.settings import check_choice


@recorded("Report")
@dataclass(frozen=True, eq=False, repr=False)
class Report(Result):
    """An analysis, written up for readers who do not use Python.

    Get one from :meth:`IncrementalEffectEstimator.report`. It shows in a notebook, and
    holds only its page and that page's tables: no models, and no rows of the cohort.

    Examples
    --------
    >>> from skincr import IncrementalEffectEstimator
    >>> from skincr.datasets import make_cohort
    >>> X, y = make_cohort(500, random_state=0)
    >>> model = IncrementalEffectEstimator(theta=[0.5, 2], random_state=0).fit(X, y)
    >>> model.report().to_frame("estimates").index.tolist()
    ['θ = 0.5', 'Usual care', 'θ = 2']
    """

    _title: str
    _html: str
    _frames: dict[str, pd.DataFrame]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file, which needs no network and no scripts.

        Parameters
        ----------
        path : str or path-like
            The file. One that exists is replaced, but only once the new one is whole.
        """
        target = check_path(path)
        draft = target.with_name(f".{uuid4().hex}.part")
        try:
            draft.write_bytes(self._html.encode())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def to_frame(self, table: str = "estimates") -> pd.DataFrame:
        """Export the numbers of a table or figure, unrounded; hidden ones are NaN.

        Parameters
        ----------
        table : str, default="estimates"
            "estimates", "curve", "cohort", "support", "warnings" or "settings". Where
            they apply, also "baseline", "risk_over_time", "uptake_over_time",
            "balance", "balance_at_start" and "sensitivity".

        Returns
        -------
        DataFrame
        """
        check_choice(table, "table", tuple(self._frames))
        return self._frames[table].copy()

    def __repr__(self) -> str:
        return f"Report: {self._title}\nsave(path) writes it as one HTML file."

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles and the notebook's TeX apart.
        return (
            f'<iframe sandbox title="Report" srcdoc="{escape(self._html)}" '
            'style="width:100%;height:42rem;border:1px solid #8886"></iframe>'
        )


def check_path(path: str | os.PathLike[str]) -> Path:
    """Give the file that a path leads to, if a report can be written there."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file's name, such as 'report.html'; got {path!r}. Pass "
            "interventions as theta=."
        )
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name a file, and {str(path)!r} is not one.")
    if target.suffix.lower() not in (".html", ".htm"):
        raise ValueError(
            f"A report is HTML, so path must end in .html; got {target.name!r}. For a "
            "PDF, print it from a browser. For a table, use to_frame()."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {str(target.parent)!r} does not exist. Create it first."
        )
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{str(path)!r} is read-only. Choose another path.")
    return target
