"""What the two estimators share: fitting, scikit-learn's contract, and showing."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._answers.weighting import balance, heaviest
from .._checks.cohort import warn_about_cohort
from .._checks.columns import warn_about_columns
from .._checks.visits import warn_about_visits
from .._columns.tables import read_table, with_text_names
from .._engine.fit import Fit, bin_theta
from .._engine.limits import bytes_to_evaluate, bytes_to_fit, check_size, read_cap
from .._inference import EffectCurve, UniformBand
from .._inference.plotting import Words, draw_balance
from .._intervals.inferring import on_grid
from .._intervals.timeline import build_timeline
from .._learners import SplineOutcome
from .._model.grid import TimeGrid
from .._nuisances.choosing import choose_learners, reads_covariates_itself
from .._nuisances.folds import Learners
from .._nuisances.splits import Split, make_splits
from .._pickles import Record, Stored
from .._present.page import build_report
from .._present.report import Report, check_path
from .._present.summary import FitSummary, _round_positions, summarise
from .._reading.cohort import (
    check_covariates,
    check_estimable,
    check_width,
    read_cohort,
)
from .._reading.history import History
from .._strategies.forms import read_interventions
from .._utils.memory import check_memory
from .._utils.settings import draw_seed
from .._utils.typing import Array, Column, Seed, Table, Theta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ShowingMixin:
    """Shortcuts to the main curve, and the summary."""

    effect_curve_: EffectCurve
    _method: ClassVar[str]
    _scores: dict[str, float]
    _warnings: list[str]
    _n_capped: Array
    _fitted: Callable[[], Fit]
    balance: Callable[..., pd.DataFrame]

    def uniform_band(
        self,
        confidence_level: float = 0.95,
        *,
        n_draws: int = 10_000,
        multiplier: str = "auto",
        random_state: Seed = None,
    ) -> UniformBand:
        """Compute limits that cover all of ``effect_curve_`` at once.

        See :meth:`EffectCurve.uniform_band` for the parameters.
        """
        check_is_fitted(self)
        return self.effect_curve_.uniform_band(
            confidence_level,
            n_draws=n_draws,
            multiplier=multiplier,
            random_state=random_state,
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        confidence_level: float = 0.95,
        band: bool = True,
        label: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw ``effect_curve_``.

        See :meth:`EffectCurve.plot` for the parameters.
        """
        check_is_fitted(self)
        return self.effect_curve_.plot(
            ax,
            confidence_level=confidence_level,
            band=band,
            label=label,
            xlabel=xlabel,
            ylabel=ylabel,
            labels=labels,
        )

    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        theta: Theta = None,
        at: str = "baseline",
        xlabel: str | None = None,
        ylabel: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw the table of `balance`, with a row of dots for each covariate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default up to five of those of `fit`.
        at : {"baseline", "start"}, default="baseline"
            The view, as in `balance`.
        xlabel, ylabel : str, optional
            Your words for the axes.
        labels : mapping, optional
            Your words for any row or column of the table.

        Returns
        -------
        matplotlib Axes
        """
        words = Words(xlabel, ylabel, labels or {})
        frame = self.balance(theta, at=at)
        if theta is None and at == "baseline":
            frame = frame.iloc[:, _round_positions(self.effect_curve_._axis)]
        if frame.empty:
            raise ValueError(
                "There is no balance to plot, as the fit has no covariates."
            )
        return draw_balance(frame, ax, words)

    def summary(self) -> FitSummary:
        """Show on one screen what was read, what was found, and what to check.

        It has the counts, how each covariate was read, the learners, a few of the
        interventions, the test of no effect, and the warnings of `fit`.

        Returns
        -------
        FitSummary
            It prints as text, and as HTML in a notebook. ``to_frame(table)`` exports
            its "estimates" (the default), "cohort", "covariates", "learners" or
            "warnings".
        """
        fit = replace(self._fitted(), verbose=0)
        return summarise(
            fit,
            self.effect_curve_,
            self._scores,
            self._warnings,
            self._method,
            self._n_capped,
        )

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        theta: Theta = None,
        labels: Mapping[Any, str] | None = None,
        min_count: int = 5,
    ) -> Report:
        """Write the analysis up as one HTML file, for readers who do not use Python.

        It has the finding, the target trial, the cohort, the estimates, the checks and
        a methods paragraph. It holds no id, minimum, maximum or small count, which
        helps a disclosure check and does not replace it. Needs the ``plot`` extra.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save it to at once, ending in ``.html``.
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`. The IPW estimator takes no others.
        labels : mapping, optional
            The reader's words for "outcome", "treatment", "time" (its unit) and any
            covariate, as in ``{"outcome": "death", "treatment": "surgery"}``.
        min_count : int, default=5
            Counts above 0 and under this are hidden, with the numbers that would give
            them away, and rare levels are pooled. 1 hides nothing.

        Returns
        -------
        Report
            It shows in a notebook, and has ``save(path)`` and ``to_frame(table)``.
        """
        fit = self._fitted()
        if path is not None:
            check_path(path)  # before the wait
        report = build_report(self, fit, self._warnings, theta, labels, min_count)
        if path is not None:
            report.save(path)
        return report


class BaseIncrementalEstimator(Stored, ShowingMixin, BaseEstimator):
    """Base class; fitted attributes are set all at once, or not at all."""

    # What a search or pipeline is given must never be left behind.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "history": True}

    _default_learners: ClassVar[dict[str, type]]
    _method: ClassVar[str]
    theta: Theta
    weight_cap: float | str | None
    time_grid: Any
    n_jobs: int | None
    random_state: Seed
    verbose: int
    effect_curve_: EffectCurve

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including those of a learner that is still None.

        Parameters
        ----------
        **params : dict
            Parameters, with nested ones as in ``hazard_model__n_knots``.

        Returns
        -------
        self
        """
        for name, default in (
            self._default_learners | {"visit_model": SplineOutcome}
        ).items():
            is_tuned = any(key.startswith(f"{name}__") for key in params)
            if is_tuned and params.get(name, getattr(self, name)) is None:
                params[name] = default()
        return super().set_params(**params)

    def diagnostics(self, theta: Theta = None) -> pd.DataFrame:
        """Show how hard each intervention leans on a few subjects.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.

        Returns
        -------
        DataFrame
            Per intervention, the ``effective_sample_size``, the ``max_weight`` and
            the ``mean_weight``, which should be near 1. These are the weights before
            the cap, and they also make up for dropout. With a deadline among the
            interventions, also ``share_pushed``, who start by appointment, and
            ``n_stand_ins``, the effective number who really started at such times.
        """
        fit = self._fitted()
        if theta is None:
            return self._diagnostics.copy()
        binned = fit.read(theta)
        return fit.diagnose(binned, fit.ask(binned), see=False)

    def heaviest(self, theta: Theta = None, *, n: int = 10) -> pd.DataFrame:
        """List the subjects who have the most influence on an estimate.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.
        n : int, default=10
            How many subjects to list.

        Returns
        -------
        DataFrame
            A row per subject, by id or row label, at the ``intervention`` that they
            move most: their ``weight`` before the cap, whether it was ``capped``,
            whether they were ``treated``, their ``wait`` and ``outcome``, and the
            estimate's ``change_without`` them, with the learners as they are. Their
            baseline covariates follow.
        """
        return heaviest(self._fitted(), theta, n)

    def balance(self, theta: Theta = None, *, at: str = "baseline") -> pd.DataFrame:
        """Show what the hazard models leave unadjusted.

        Parameters
        ----------
        theta : float, callable, sequence, mapping or Family, optional
            Interventions; by default those of `fit`. Only for ``at="baseline"``.
        at : {"baseline", "start"}, default="baseline"
            "baseline" compares the weighted cohort with the whole one: an intervention
            changes who is treated when, and not who is in the cohort. "start" compares
            those who start with those still waiting then, in their current values. Only
            that view sees a confounder that changes.

        Returns
        -------
        DataFrame
            Differences in standard deviations, with a row per covariate or level. At
            baseline there is a column per intervention, which should be near 0; a
            covariate that varies only later is blank. At the start the columns are
            ``unadjusted``, and ``adjusted`` by the hazard model, which should be near
            0.
        """
        return balance(self._fitted(), theta, at)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        # X reaches the learners untouched, and the default ones take all of these.
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags

    def _prepare(
        self,
        X: Any,
        y: Any,
        sample_weight: Column | None,
        history: History | None,
        cv: Any = 1,
        n_repeats: int = 1,
    ) -> tuple[Fit, Learners, list[Split]]:
        """Do all that needs no learner fitted; the fit has no folds yet."""
        seed = draw_seed(self.random_state)
        cohort = read_cohort(X, y, sample_weight, history)
        n_theta = len(read_interventions(self.theta))
        check_size(len(cohort), n_theta)
        cap = read_cap(self.weight_cap, cohort)
        given = cohort
        cohort, timeline = build_timeline(self.time_grid, cohort, seed)
        learners = choose_learners(vars(self), self._default_learners, cohort, timeline)
        if is_ours := reads_covariates_itself(learners):
            check_width(cohort.X)
        check_estimable(given)
        splits = make_splits(cv, n_repeats, cohort, seed)
        n_features = check_covariates(
            read_table(X, len(cohort)), splits[0][0] if is_ours else None, history
        )
        evaluating = bytes_to_evaluate(
            cohort, n_theta, learners.outcome is not None, len(splits)
        )
        check_memory(max(evaluating, bytes_to_fit(cohort, n_features)))
        theta = bin_theta(self.theta, cohort, timeline)
        warn_about_cohort(given)
        warn_about_columns(given)
        warn_about_visits(given)
        fit = Fit(cohort, timeline, [], theta, seed, cap, self.n_jobs, self.verbose)
        return fit, learners, splits

    def _remember(
        self,
        fit: Fit,
        curve: EffectCurve,
        diagnostics: pd.DataFrame,
        scores: dict[str, float],
        warnings: list[str],
        n_capped: Array,
    ) -> None:
        self._check_columns(fit.cohort.given_X, reset=True)
        self._fit, self._diagnostics = fit, diagnostics
        self._scores, self._warnings, self._n_capped = scores, warnings, n_capped
        self.effect_curve_ = curve
        self.dropout_models_ = [f.dropout.model for f in fit.folds if f.dropout]
        hazards = [f.hazard for f in fit.folds] + [f.dropout for f in fit.folds]
        self.visit_models_ = [h.at_visits.model for h in hazards if h and h.at_visits]
        self.time_grid_ = fit.timeline.starting.grid.edges.copy()
        self.horizon_ = fit.timeline.horizon

    def _from_record(self, record: Record) -> None:
        super()._from_record(record)
        if "_fit" in record and isinstance(self._fit.timeline.starting, TimeGrid):
            cohort, timeline = self._fit.cohort, self._fit.timeline
            timeline = replace(
                timeline,
                starting=on_grid(cohort, timeline.starting, is_dropout=False),
                dropping=on_grid(cohort, timeline.dropping, is_dropout=True),
            )
            self._fit = replace(self._fit, timeline=timeline)

    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return replace(self._fit, n_jobs=self.n_jobs, verbose=self.verbose)

    def _check_columns(self, X: Table, *, reset: bool) -> None:
        table = with_text_names(X)
        validate_data(
            self, table, y="no_validation", reset=reset, skip_check_array=True
        )
