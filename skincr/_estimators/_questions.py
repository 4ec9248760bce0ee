"""The questions that a fitted AIPW estimator answers, with no refit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._answers import _moved, _over_time, _subgroups, _target_uptake
from .._fitting._fit import Fit
from .._inference import EffectCurve, EffectCurves, Sensitivity
from .._theta._binned_theta import BinnedTheta
from .._utils._typing import Array, Column, Theta
from .._values._questions import OUTCOME, START


class QuestionsMixin:
    """Methods that each hand over to one of `_answers`."""

    influence_values_: Array
    _reference: Array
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
        return self._fitted().curve_over(theta, OUTCOME)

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
        return self._fitted().curve_over(theta, START, "Share treated", is_share=True)

    def risk_curves(
        self, theta: Theta = None, times: Column | None = None
    ) -> EffectCurves:
        """Estimate the risk of the event over time, under each intervention.

        This needs a target from :func:`make_event_target`. With competing events, a
        risk is a cumulative incidence.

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
        return _over_time.risk_curves(self._fitted(), theta, times)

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
        return _over_time.restricted_mean(self._fitted(), theta)

    def subgroup_curves(self, by: Any, theta: Theta = None) -> EffectCurves:
        """Estimate the curve within groups of subjects, with no refit.

        Parameters
        ----------
        by : str, int or callable
            A column of X, by name or position, or a function of X that returns a label
            for each row. It is read at baseline. Blank labels form the group "missing".
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        EffectCurves
            A curve for each group. ``contrast().homogeneity_test()`` tests whether the
            effect differs between them.
        """
        fit = self._fitted()
        return _subgroups.subgroup_curves(
            fit, *_subgroups.read_groups(fit, by), *self._influence(theta)
        )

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
        return _target_uptake.at_uptake(self._fitted(), shares)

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
        return _target_uptake.theta_for_uptake(self._fitted(), shares)

    def sensitivity(self, theta: Theta = None) -> Sensitivity:
        """Bound the effects, should a confounder have been missed.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        Sensitivity
        """
        return _moved.sensitivity(self._fitted(), *self._influence(theta))

    def _influence(self, theta: Theta) -> tuple[BinnedTheta, Array]:
        fit = self._fitted()
        if theta is None:
            return fit.theta, np.column_stack([self.influence_values_, self._reference])
        return (binned := fit.read(theta)), fit.answer(binned, OUTCOME)[0]
