"""One screen on a fit: what was read, what was found, and what to check."""

import textwrap
from dataclasses import dataclass
from html import escape

import pandas as pd

from .._utils._settings import check_choice
from ._display import Summary
from ._results import Result

_MOST_COVARIATES = 10


@dataclass(frozen=True, eq=False, repr=False)
class FitSummary(Result):
    """The result of an estimator's ``summary()``: show it, or export its tables."""

    _title: str
    _frames: dict[str, pd.DataFrame]
    _estimates: Summary

    def to_frame(self, table: str = "estimates") -> pd.DataFrame:
        """Export one of the tables, with its numbers unrounded.

        Parameters
        ----------
        table : {"estimates", "cohort", "covariates", "learners", "warnings"}
            Which one; by default the estimates.

        Returns
        -------
        DataFrame
        """
        check_choice(table, "table", tuple(self._frames))
        return self._frames[table].copy()

    def __repr__(self) -> str:
        warnings = [
            textwrap.fill(text, 88, initial_indent="! ", subsequent_indent="  ")
            for text in self._frames["warnings"]["warning"]
        ]
        tables = (table.as_text() for table in self._tables())
        return "\n\n".join(
            [self._title, *tables, "\n".join(warnings) or "No warnings."]
        )

    def _repr_html_(self) -> str:
        columns = "".join(f"<div>{table.as_html()}</div>" for table in self._tables())
        box = "border-left:3px solid #e69f00;padding-left:0.6em;margin-top:0.5em"
        row = "display:flex;flex-wrap:wrap;gap:0.8em 2.5em;margin:0.6em 0"
        warnings = "".join(
            f'<div style="{box}"><b>Warning.</b> {escape(text)}</div>'
            for text in self._frames["warnings"]["warning"]
        )
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f'<div style="font-weight:600;font-size:1.15em">{escape(self._title)}</div>'
            f'<div style="{row}">{columns}</div>'
            f"{warnings or 'No warnings.'}</div>"
        )

    def _tables(self) -> list[Summary]:
        cohort, covariates, learners = (
            self._frames[k] for k in ("cohort", "covariates", "learners")
        )
        counts = [
            [
                name,
                f"{value:,.6g}" if value < 1e5 else f"{value:,.0f}",
                "" if pd.isna(share) else f"{share:.1%}",
            ]
            for name, value, share in cohort.itertuples()
        ]
        read = covariates["read_as"].reset_index().to_numpy().tolist()
        more = f"to_frame('covariates') has all {len(read):,}" * (
            len(read) > _MOST_COVARIATES
        )
        models = learners[["model", "verdict"]].reset_index().to_numpy().tolist()
        return [
            Summary("", ["Cohort", "", ""], counts),
            Summary(
                "",
                ["Covariate", "Read as"],
                read[:_MOST_COVARIATES] or [["none", ""]],
                more,
                2,
            ),
            Summary("", ["Model of", "Learner", "How well it predicts"], models, "", 3),
            self._estimates,
        ]
