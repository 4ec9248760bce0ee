"""How the page writes numbers and lists. NaN is a number that is hidden."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

HIDDEN = "hidden"


@dataclass(frozen=True)
class Scale:
    """Writes outcomes to the digits that their intervals support; risks in percent."""

    is_percent: bool
    decimals: int

    @classmethod
    def of(cls, estimates: pd.DataFrame, is_percent: bool) -> Self:
        """Suit the narrowest interval that has any width."""
        widths = np.append(
            estimates["upper"] - estimates["lower"],
            estimates["contrast_upper"] - estimates["contrast_lower"],
        )
        narrowest = widths[widths > 1e-9 * np.nanmax(widths)].min(initial=np.inf)
        decimals = _decimals(narrowest * (100 if is_percent else 1))
        return cls(is_percent, min(max(decimals, 1), 3) if is_percent else decimals)

    def size(self, value: float, sign: str = "") -> str:
        """Write a bare number."""
        return fixed(value * (100 if self.is_percent else 1), self.decimals, sign)

    def level(self, value: float) -> str:
        """Write a risk or a mean."""
        return self.size(value) + "%" * self.is_percent

    def change(self, value: float) -> str:
        """Write a difference, with its sign."""
        return self.size(value, "+")

    @property
    def points(self) -> str:
        """The unit that follows a difference."""
        return " percentage points" * self.is_percent


def fixed(value: float, decimals: int = 0, sign: str = "") -> str:
    """Round, with a true minus sign."""
    if pd.isna(value):
        return HIDDEN
    return f"{value:{sign},.{decimals}f}".replace("-", "−").replace("inf", "∞")


def percent(share: float, decimals: int = 0) -> str:
    """Write a share; one that is only near 0 or 1 must not read as none or all."""
    if pd.isna(share):
        return ""
    step = 10.0**-decimals
    if 1e-9 < share < step / 200:
        return f"<{step:g}%"
    if 1e-9 < 1 - share < step / 200:
        return f">{100 - step:g}%"
    return fixed(100 * share, decimals) + "%"


def brief(value: float) -> str:
    """Write a whole number in full, and any other to three digits."""
    return fixed(value, 0 if value % 1 == 0 else _decimals(abs(value) / 10))


def mean_and_sd(row: Any) -> str:
    """Write both to the digits that the spread supports."""
    decimals = _decimals(row["sd"])
    return f"{fixed(row['mean'], decimals, 'z')} ({fixed(row['sd'], decimals)})"


def listed(names: list[str], most: int = 30) -> str:
    """Join names as in a sentence."""
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    if any("," in name for name in names):
        return "; ".join(names)
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _decimals(size: float) -> int:
    """Give the decimals that show two digits of a size."""
    return max(1 - int(np.floor(np.log10(size))), 0) if 0 < size < np.inf else 2
