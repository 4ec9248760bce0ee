"""The questions that a fitted AIPW estimator answers, with no refit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._answers import curves, matching, sensitivity, solver, subgroups
from .._answers.curves import read_quantity
from .._engine.fit import Fit
from .._inference import EffectCurve, EffectCurves, Sensitivity
from .._utils.messages import repeat_lasting
from .._utils.typing import Array, Column, Theta


class QuestionsMixin:
    """Methods that each hand over to one of `_answers`."""

    influence_values_: Array
    _reference: Array
    _warnings: list[str]
    _fitted: Callable[[], Fit]

    def evaluate(self, theta: Theta) -> EffectCurve:
        """Estimate the mean outcome under other interventions, with no refit.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family
            Interventions, in any form that the constructor takes.

        Returns
        -------
        EffectCurve
        """
        return read_quantity(self._asked(), "outcome").under(theta)

    def uptake_curve(self, theta: Theta = None) -> EffectCurve:
        """Estimate the share of subjects who would be treated by the horizon.

        A share is skewed near 0 and 1, so its limits lean towards a half.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        EffectCurve
        """
        return read_quantity(self._asked(), "uptake").under(theta)

    def uptake_over_time(
        self, theta: Theta = None, times: Column | None = None
    ) -> EffectCurves:
        """Estimate the share who have started by each time, under each intervention.

        Those who exit untreated never start, so this is a cumulative incidence. Each
        curve never falls, and ends on the value of `uptake_curve`.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions, with the default of `risk_curves`.
        times : array-like, optional
            Times since baseline. By default 20 equal steps to the horizon.

        Returns
        -------
        EffectCurves
            A curve over time for each intervention.
        """
        return curves.uptake_over_time(self._asked(), theta, times)

    def risk_curves(
        self, theta: Theta = None, times: Column | None = None
    ) -> EffectCurves:
        """Estimate the risk of the event over time, under each intervention.

        This needs a target from :func:`make_event_target`. With competing events, a
        risk is a cumulative incidence. Each curve never falls, and ends on the value of
        `evaluate`.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions. By default those of `fit` if there are at most five, and
            otherwise the first, no intervention, and the last.
        times : array-like, optional
            Times since baseline. By default 20 equal steps to the horizon.

        Returns
        -------
        EffectCurves
            A curve over time for each intervention. Contrasts and tests are against no
            intervention at the same time.
        """
        return curves.risk_curves(self._asked(), theta, times)

    def restricted_mean(self, theta: Theta = None) -> EffectCurve:
        """Estimate the mean time free of either event, up to the horizon.

        This needs a target from :func:`make_event_target`.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        EffectCurve
        """
        return read_quantity(self._asked(), "restricted_mean").under(theta)

    def subgroup_curves(
        self, by: Any, theta: Theta = None, *, quantity: str = "outcome"
    ) -> EffectCurves:
        """Estimate the curve within groups of subjects, with no refit.

        Parameters
        ----------
        by : str, int or callable
            A column of X, by name or position, or a function of X that returns a label
            for each row. It is read at baseline. Blank labels form the group "missing".
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.
        quantity : {"outcome", "uptake", "restricted_mean"}, default="outcome"
            What to estimate: as in `evaluate`, `uptake_curve` or `restricted_mean`.

        Returns
        -------
        EffectCurves
            A curve for each group. ``contrast().homogeneity_test()`` tests whether the
            effect differs between them.
        """
        asked = read_quantity(self._asked(), quantity)
        known = self._phi_of_fit() if theta is None and quantity == "outcome" else None
        return subgroups.subgroup_curves(asked, by, theta, known)

    def match_uptake(
        self, by: Any, reference: Any, *, times: Column | None = None
    ) -> EffectCurves:
        """Estimate each group's outcome, had it been treated as soon as another.

        Each group gets its own theta, constant between `times`, at which its share
        treated by each of them equals the reference's. Its covariates stay its own. The
        intervals allow for theta being estimated.

        Parameters
        ----------
        by : str, int or callable
            The groups, as in `subgroup_curves`.
        reference : label
            The group whose uptake the others are given.
        times : array-like, optional
            Times since baseline at which to match. The horizon is always one, and by
            default the only one. Every group needs starts between each and the next.

        Returns
        -------
        EffectCurves
            For each group, the points "observed" and "matched". ``contrast()`` is what
            matching would change, and ``difference(group, reference)`` is the gap
            before and after.

        Examples
        --------
        >>> from skincr import IncrementalEffectEstimator
        >>> from skincr.datasets import make_cohort
        >>> X, y = make_cohort(2000, design="crossing", as_frame=True, random_state=0)
        >>> model = IncrementalEffectEstimator(theta=1, random_state=0).fit(X, y)
        >>> groups = model.match_uptake(lambda X: X["x1"] > 0, reference=False)
        >>> groups.difference(True, False).to_frame().index.tolist()
        ['observed', 'matched']
        """
        return matching.match(self._asked(), by, reference, times).curves()

    def theta_to_match(
        self, by: Any, reference: Any, *, times: Column | None = None
    ) -> pd.DataFrame:
        """Find the multipliers that give each group the uptake of another.

        Parameters
        ----------
        by, reference, times
            As in `match_uptake`.

        Returns
        -------
        DataFrame
            Indexed by group and time, with the ``estimate`` of theta since the time
            before, its ``std_error``, and 95% limits ``lower`` and ``upper`` from the
            log scale. ``uptake`` is the share treated by then, which it reaches.
        """
        return matching.match(self._asked(), by, reference, times).multipliers()

    def at_uptake(self, shares: float | Column) -> EffectCurve:
        """Estimate the mean outcome if a target share were treated by the horizon.

        Each share is reached by its own constant theta. The intervals allow for that
        theta being estimated.

        Parameters
        ----------
        shares : float or array-like
            Between 0 and 1. One that the data cannot support is an error.

        Returns
        -------
        EffectCurve
            Over the shares.
        """
        return solver.at_uptake(self._asked(), shares)

    def theta_for_uptake(self, shares: float | Column) -> float | Array:
        """Find the constant theta at which a target share would be treated.

        Parameters
        ----------
        shares : float or array-like
            As in `at_uptake`.

        Returns
        -------
        float or ndarray of shape (n_shares,)
            The smallest such theta; a float if `shares` is one number.
        """
        return solver.theta_for_uptake(self._asked(), shares)

    def sensitivity(self, theta: Theta = None) -> Sensitivity:
        """Bound the effects, should a confounder have been missed.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Multipliers; by default those of `fit`. Deadlines have no such bounds.

        Returns
        -------
        Sensitivity
        """
        fit = self._asked()
        known = self._phi_of_fit() if theta is None else None
        return sensitivity.sensitivity(fit, fit.read(theta), known)

    def _asked(self) -> Fit:
        fit = self._fitted()
        repeat_lasting(self._warnings)
        return fit

    def _phi_of_fit(self) -> Array:
        return np.column_stack([self.influence_values_, self._reference])
