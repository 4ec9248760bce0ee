"""Small result objects, and what makes results immutable and printable."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._pickles import Record, Stored, recorded
from .._strategies.forms import Axis
from .._utils.typing import Array
from .display import TextTable, format_pvalue


class Result(Stored):
    """Keeps a frozen dataclass's arrays read-only, and shows it as a table."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            array = value.labels if isinstance(value, Axis) else value
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def _from_record(self, record: Record) -> None:
        super()._from_record(record)
        Result.__post_init__(self)  # pickling makes arrays writable again

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _summary(self) -> TextTable:
        raise NotImplementedError


@recorded("UniformBand")
@dataclass(frozen=True, eq=False, repr=False)
class UniformBand(Result):
    """Limits that cover every point of a curve at once.

    Get one from :meth:`EffectCurve.uniform_band`.

    Attributes
    ----------
    estimate, lower, upper : ndarray of shape (n_interventions,)
        The curve and its limits.
    critical_value : float
        The half-width in standard errors; on the log scale, for ratios.
    confidence_level : float
        The chance that the band covers the whole curve.
    """

    estimate: Array
    lower: Array
    upper: Array
    critical_value: float
    confidence_level: float
    _axis: Axis
    _quantity: str

    @property
    def theta(self) -> Array:
        """The labels of the interventions."""
        return self._axis.labels

    def to_frame(self) -> pd.DataFrame:
        """Export the band.

        Returns
        -------
        DataFrame
            Indexed by label, with ``estimate``, ``lower`` and ``upper``.
        """
        columns = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame(columns, index=self._axis.to_index())

    def _summary(self) -> TextTable:
        title = f"{self._quantity}, with {100 * self.confidence_level:g}% uniform band"
        note = f"Critical value {self.critical_value:.3f}"
        return TextTable.of_estimates(title, self.to_frame(), note)


@recorded("NoEffectTest")
@dataclass(frozen=True, repr=False)
class NoEffectTest(Result):
    """The result of :meth:`EffectCurve.no_effect_test`.

    Attributes
    ----------
    statistic : float
        The largest standardised departure from no effect.
    pvalue : float
        The chance of one at least as large, if there is no effect.
    method : str
        "contrast" or "band".
    """

    statistic: float
    pvalue: float
    method: str
    _at_floor: bool = False

    def _summary(self) -> TextTable:
        row = [
            self.method,
            f"{self.statistic:.3f}",
            format_pvalue(self.pvalue, self._at_floor),
        ]
        return TextTable("Test of no effect", ["method", "statistic", "pvalue"], [row])


@recorded("HomogeneityTest")
@dataclass(frozen=True, repr=False)
class HomogeneityTest(Result):
    """The result of :meth:`EffectCurves.homogeneity_test`.

    Attributes
    ----------
    statistic : float
        The largest standardised difference between two curves at one point.
    pvalue : float
        The chance of one at least as large, if the curves are the same.
    """

    statistic: float
    pvalue: float
    _at_floor: bool

    def _summary(self) -> TextTable:
        row = [f"{self.statistic:.3f}", format_pvalue(self.pvalue, self._at_floor)]
        return TextTable("Test of homogeneity", ["statistic", "pvalue"], [row])
