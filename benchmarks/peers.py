"""Our estimates beside those that three other programs gave on the same cohorts."""

from dataclasses import dataclass

import pandas as pd

from skincr import EffectCurve, IncrementalEffectEstimator, from_intervals

from .study import REFERENCE

_CLOCKS = {
    "continuous": {"start": "start", "stop": "stop", "horizon": 1},
    "monthly": {"start": "month", "horizon": 12},
}


@dataclass(frozen=True)
class Comparison:
    """Another program's risk under one intervention."""

    cohort: str
    program: str
    theta: float
    risk: float
    std_error: float

    def table(self) -> pd.DataFrame:
        """Give the cohort in long form."""
        return pd.read_csv(REFERENCE / f"intervals_{self.cohort}.csv")

    def read(self, table: pd.DataFrame):
        """Give X, y and the history."""
        roles = {"id": "id", "treated": "treated", "event": "event"}
        return from_intervals(
            table, **roles, **_CLOCKS[self.cohort], covariates=["x", "marker"]
        )

    def ours(self) -> EffectCurve:
        """Fit the defaults."""
        X, y, history = self.read(self.table())
        model = IncrementalEffectEstimator(theta=self.theta, random_state=0)
        return model.fit(X, y, history=history).effect_curve_


COMPARISONS = [
    Comparison("continuous", "MultiStateTMLE", 2, 0.3296, 0.0169),
    Comparison("monthly", "ltmle", 0, 0.4215, 0.0183),
    Comparison("monthly", "cleverly", 1, 0.3240, 0.0114),
]


def main() -> None:
    for other in COMPARISONS:
        (risk,), (error,) = (curve := other.ours()).estimate, curve.std_error
        print(
            f"{other.program}: {other.risk:.4f} ({other.std_error:.4f}); ours "
            f"{risk:.4f} ({error:.4f}), {abs(risk - other.risk) / other.std_error:.2f} "
            "errors apart"
        )


if __name__ == "__main__":
    main()
