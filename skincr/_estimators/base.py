"""What the two estimators share: fitting, scikit-learn's contract, and showing."""

import copy
import os
import pickle
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._answers.curves import Answer, Value, mean_curve
from .._answers.weighting import balance, heaviest
from .._checks.cohort import check_cohort
from .._checks.learners import check_learners, check_settings
from .._checks.weights import Weighting, check_weights
from .._columns.tables import read_table, with_text_names
from .._engine.bootstrap import draw_replicates, group_replicates, with_replicates
from .._engine.closed_form import choose_kernel
from .._engine.fit import (
    Fit,
    FitResults,
    check_size,
    read_cap,
)
from .._engine.memory import bytes_of, bytes_to_evaluate, bytes_to_fit
from .._findings import Finding, warn_of
from .._formulas.thin_data import Summands
from .._inference import UniformBand
from .._inference.plots import Words, draw_balance
from .._intervals.inferring import support_on_grid
from .._intervals.strategies import Fingerprints
from .._learners import SplineOutcome
from .._model.grid import TimeGrid
from .._model.outcomes import OUTCOME
from .._model.transitions import DROPOUT, RESTART, STOP
from .._nuisances.clusters import learns_within_clusters
from .._nuisances.folds import Split, make_splits
from .._nuisances.learners import Learners, choose_learners
from .._pickles import Record, Stored
from .._present.facts import Facts, round_positions
from .._present.report import Report, build_report, check_path
from .._present.summary import FitSummary, summarise
from .._present.tables import ReportLayout
from .._reading.cohort import (
    check_covariates,
    check_estimable,
    check_width,
    infinite_covariate,
    read_cohort,
)
from .._reading.history import History
from .._strategies.forms import default_theta, read_theta
from .._utils.machine import check_memory, explaining_memory
from .._utils.parallel import start_runner
from .._utils.settings import draw_seed, is_integer
from .._utils.typing import Column, Learner, Seed, Table, Theta

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The user may change these, so each is a copy. It is made only if asked for, since it
# can take as much memory as the rest of the fit.
_ROLES = "outcome", "hazard", "stop", "choice", "restart", "dropout", "visit"
COPIED_WHEN_READ = "influence_values_", *(f"{role}_models_" for role in _ROLES)
_OF_CHANCES = "visit_model", "choice_model"


class Resampling(NamedTuple):
    """How an estimator splits the cohort, and how often it refits for its errors."""

    cv: Any = 1
    n_repeats: int = 1
    n_bootstrap: int = 0


class BaseIncrementalEstimator(Stored, BaseEstimator):
    """Base class; fitted attributes are set all at once, or not at all."""

    # What a search or pipeline is given must never be left behind.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "history": True}

    _default_learners: ClassVar[dict[str, type]]
    _is_augmented: ClassVar[bool]
    theta: Theta
    weight_cap: float | str | None
    time_grid: Any
    n_jobs: int | None
    random_state: Seed
    verbose: int

    def fit(
        self,
        X: Table,
        y: Any,
        sample_weight: Column | None = None,
        *,
        history: History | None = None,
    ) -> Self:
        """Estimate the mean outcome under each intervention.

        Parameters
        ----------
        X : array-like, data frame of shape (n_samples, n_features), or None
            Covariates known at baseline.
        y : structured array or data frame
            From :func:`make_target` or :func:`make_event_target`, or a frame with the
            same columns.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights, not frequencies; only their ratios matter.
        history : History, optional
            Later measurements of the covariates. `y` must then have ids.

        Returns
        -------
        self
        """
        resampling = self._resampling()
        with explaining_memory():
            fit, learners, splits, findings = self._prepare(
                X, y, sample_weight, history, resampling
            )
            warn_of(findings)
            fit = replace(fit, n_jobs=self.n_jobs)
            groups = group_replicates(learners, resampling.n_bootstrap)
            n_tasks = fit.count_tasks([test for _, test in splits], fit.is_augmented)
            n_models = len(learners.by_role.keys() - {"visit"})
            n_tasks += len(splits) * n_models + len(groups)
            with start_runner(self.n_jobs, self.verbose, n_tasks) as runner:
                fit = fit.cross_fitted(runner, learners, splits)
                evaluation = fit.evaluate_and_score(runner)
                replicates = draw_replicates(runner, learners, fit, groups)
            weighting = Weighting(fit, evaluation)
            found = check_learners(fit, evaluation, learners, splits, self.time_grid)
            found += check_weights(weighting)
            warn_of(found)

        assert evaluation.scores is not None
        terms, diagnostics = fit.terms(evaluation), weighting.to_frame()
        scores = evaluation.scores.summary(fit.cohort)
        n_capped = evaluation.count_capped(fit.cohort)
        added = fit.value_error(Summands(terms, evaluation.weights))
        del evaluation, weighting  # the weights are as large as the curve's own matrix
        estimates = with_replicates(fit.estimate(terms, added), fit.cohort, replicates)
        curve = fit.curve(estimates, fit.strategies.axis)
        parameters = {k: _snapshot(v) for k, v in self.get_params(deep=False).items()}
        findings += found
        results = FitResults(parameters, curve, diagnostics, scores, n_capped, findings)
        fit = replace(fit, known=terms if fit.is_augmented else None)
        self._remember(fit, results, history)
        return self

    @cached_property
    def dropout_models_(self) -> list[Learner]:
        """Copies of the fitted dropout models."""
        return self._models_of(DROPOUT)

    @cached_property
    def choice_models_(self) -> list[Learner]:
        """Copies of the fitted models of which treatment is started."""
        return copies(f.choice.model for f in self._fitted().folds if f.choice)

    @cached_property
    def stop_models_(self) -> list[Learner]:
        """Copies of the fitted models of stopping."""
        return self._models_of(STOP)

    @cached_property
    def restart_models_(self) -> list[Learner]:
        """Copies of the fitted models of restarting."""
        return self._models_of(RESTART)

    @cached_property
    def visit_models_(self) -> list[Learner]:
        """Copies of the fitted visit models."""
        folds = self._fitted().folds
        hazards = (fold.hazards[name] for name in folds[0].hazards for fold in folds)
        return copies(h.at_visits.model for h in hazards if h.at_visits)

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
        defaults = self._default_learners | dict.fromkeys(_OF_CHANCES, SplineOutcome)
        for name, default in defaults.items():
            is_tuned = any(key.startswith(f"{name}__") for key in params)
            if is_tuned and params.get(name, getattr(self, name)) is None:
                params[name] = default()
        return super().set_params(**params)

    def diagnostics(
        self, theta: Theta = None, *, modelled: bool = False
    ) -> pd.DataFrame:
        """Show how hard each intervention leans on a few subjects.

        Parameters
        ----------
        theta : float, callable, Strategy, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.
        modelled : bool, default=False
            Whether to add ``share_modelled`` as a last column: the share of the
            estimate that rests on the outcome model alone. It is blank for IPW.

        Returns
        -------
        DataFrame
            Per intervention, the ``effective_sample_size``, the ``max_weight`` and
            the ``mean_weight``, which should be near 1. These are the weights before
            the cap, and they also make up for dropout. With a deadline among the
            interventions, also ``share_pushed``, who start or stop by appointment,
            and ``n_stand_ins``, the effective number who really did so at such times.
            A choice that rules out a treatment pushes those who would have got it. Of
            several such parts of a strategy, these are for the one with the fewest.
        """
        fit = self._fitted()
        if theta is None and not modelled:
            return self._results.diagnostics.copy()
        weighting = Weighting(fit, fit.evaluate(fit.read(theta)))
        last = {"share_modelled": weighting.share_modelled} if modelled else {}
        if theta is None:
            return self._results.diagnostics.assign(**last)
        warn_of(check_weights(weighting, see=""))
        return weighting.to_frame().assign(**last)

    def heaviest(self, theta: Theta = None, *, n: int = 10) -> pd.DataFrame:
        """List the subjects who have the most influence on an estimate.

        Parameters
        ----------
        theta : float, callable, Strategy, sequence, mapping or Family, optional
            Interventions; by default those of `fit`.
        n : int, default=10
            How many subjects to list.

        Returns
        -------
        DataFrame
            A row per subject, by id or row label, at the ``intervention`` that they
            move most: their ``weight`` before the cap, whether it was ``capped``,
            whether they were ``treated``, their ``wait``, any ``choice``, their
            ``outcome``, and the estimate's ``change_without`` them, with the learners
            as they are. Their baseline covariates follow.
        """
        return heaviest(self._fitted(), theta, n)

    def balance(self, theta: Theta = None, *, at: str = "baseline") -> pd.DataFrame:
        """Show what the hazard models leave unadjusted.

        Parameters
        ----------
        theta : float, callable, Strategy, sequence, mapping or Family, optional
            Interventions; by default those of `fit`. Only for ``at="baseline"``.
        at : {"baseline", "start", "choice", "stop", "restart"}, default="baseline"
            "baseline" compares the weighted cohort with the whole one: an intervention
            changes who is treated when, and not who is in the cohort. "start" compares
            those who start with those still waiting then, in their current values. Only
            that view sees a confounder that changes. "stop" and "restart" do the same
            for those who stop or restart, at the same time on that clock. "choice"
            compares the starters of two treatments, the later label less the earlier;
            of more, the two that differ most, among those with at least 30.

        Returns
        -------
        DataFrame
            Differences in standard deviations, with a row per covariate or level. At
            baseline there is a column per intervention, which should be near 0; a
            covariate that varies only later is blank. Otherwise the columns are
            ``unadjusted``, and ``adjusted`` by the model, which should be near 0.
        """
        return balance(self._fitted(), theta, at)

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
        return self._found().curve.uniform_band(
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
        return self._found().curve.plot(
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
        theta : float, callable, Strategy, sequence, mapping or Family, optional
            Interventions; by default up to five of those of `fit`.
        at : {"baseline", "start", "choice", "stop", "restart"}, default="baseline"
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
            frame = frame.iloc[:, round_positions(self._fit.strategies.axis)]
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
            its "estimates" (the default), "support", "cohort", "covariates",
            "learners", "warnings" or, where treatments are compared, "head_to_head".
        """
        fit = replace(self._fitted(), verbose=0)
        fit.read(None)  # which refuses a function that has changed
        return summarise(Facts.of(fit, self._results))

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
        theta : float, callable, Strategy, sequence, mapping or Family, optional
            Interventions; by default those of `fit`. The IPW estimator takes no others.
        labels : mapping, optional
            The reader's words for "outcome", "treatment", "time" (its unit) and any
            covariate, as in ``{"outcome": "death", "treatment": "surgery"}``. With
            stops from dispensings, name their allowed "gap" too, as in "30 days".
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
        layout = ReportLayout.read(fit.cohort.counted(), labels, min_count)
        facts = Facts.of(fit, self._results)
        if theta is None:
            fit.read(None)  # which refuses a function that has changed
        else:
            if not fit.is_augmented:
                raise ValueError(
                    f"{type(self).__name__} estimates only the interventions of its "
                    "fit. Pass theta to the constructor and fit again."
                )
            given = read_theta(theta)
            answer = mean_curve(fit, given, OUTCOME)
            facts = facts.about(given, self._tell(answer), answer.findings)
        report = build_report(facts, layout, type(self).__name__)
        if path is not None:
            report.save(path)
        return report

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        # X reaches the learners untouched, and the default ones take all of these.
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.input_tags.string = True
        return tags

    def _resampling(self) -> Resampling:
        raise NotImplementedError

    def _prepare(
        self,
        X: Any,
        y: Any,
        sample_weight: Column | None,
        history: History | None,
        resampling: Resampling,
    ) -> tuple[Fit, Learners, list[Split], list[Finding]]:
        """Do all that needs no learner fitted; the fit has no folds yet."""
        seed = draw_seed(self.random_state)
        as_read, findings = read_cohort(X, y, sample_weight, history)
        given = read_theta(default_theta(as_read) if self.theta is None else self.theta)
        check_size(len(as_read), len(given))
        cap = read_cap(self.weight_cap, as_read)
        if is_integer(resampling.cv) and learns_within_clusters(as_read):
            as_read = replace(as_read, splits_clusters=True)
        kernel, on_timeline = choose_kernel(as_read, self.time_grid, seed)
        cohort, timeline = kernel.cohort, kernel.timeline
        learners = choose_learners(vars(self), self._default_learners, cohort, timeline)
        if is_ours := learners.read_covariates_themselves:
            check_width(cohort.X)
        check_estimable(as_read, kernel.added_columns)
        splits = make_splits(resampling.cv, resampling.n_repeats, cohort, seed)
        table = read_table(X, len(cohort))
        n_features = check_covariates(table, splits[0][0], history) if is_ours else 0
        n_outcomes = int(self._is_augmented)
        n_folds = len(splits) // resampling.n_repeats
        fitting = bytes_to_fit(kernel, learners, n_features, n_folds)
        evaluating = bytes_to_evaluate(kernel, len(given), n_outcomes, n_folds)
        check_memory(max(evaluating, fitting), held=bytes_of(cohort))
        strategies = kernel.prepare(given)
        fingerprints = Fingerprints.of(strategies, cohort, timeline.grid)
        fit = Fit(kernel, strategies, fingerprints, seed, cap, self._is_augmented)
        fit = replace(fit, widens=fit.is_augmented and self.weight_cap is not None)
        findings += infinite_covariate(table) + check_cohort(as_read.counted())
        findings += on_timeline + check_settings(fit, learners, splits)
        return fit, learners, splits, findings

    def _remember(self, fit: Fit, results: FitResults, history: History | None) -> None:
        self._check_columns(fit.cohort.given_X, reset=True)
        for name in COPIED_WHEN_READ:
            self.__dict__.pop(name, None)
        self._fit, self._results = fit, results
        self.effect_curve_, self.horizon_ = results.curve, fit.timeline.horizon
        self.time_grid_ = fit.timeline.grid.edges.copy()

    def _to_record(self) -> Record:
        return {k: v for k, v in vars(self).items() if k not in COPIED_WHEN_READ}

    def _from_record(self, record: Record) -> None:
        added = {"stop_model": None, "choice_model": None}  # since format 3
        super()._from_record(added | record)
        # Formats 1 and 2 decided no supports, and hold only the grids of their hazards.
        supports: Any = self._fit.timeline.supports if "_fit" in record else {}
        for name, grid in supports.items():
            if isinstance(grid, TimeGrid):
                cohort = self._fit.cohort
                supports[name] = support_on_grid(cohort, cohort.transitions[name], grid)

    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return replace(self._fit, n_jobs=self.n_jobs, verbose=self.verbose)

    def _models_of(self, transition: str) -> list[Learner]:
        hazards = (fold.hazards.get(transition) for fold in self._fitted().folds)
        return copies(hazard.model for hazard in hazards if hazard)

    def _found(self) -> FitResults:
        check_is_fitted(self)
        return self._results

    def _tell(self, answer: Answer[Value]) -> Value:
        """Warn of what a question found, and again of what spoils every answer."""
        lasting = [finding for finding in self._results.findings if finding.lasting]
        warn_of(lasting + answer.findings)
        return answer.value

    def _check_columns(self, X: Table, *, reset: bool) -> None:
        table = with_text_names(X)
        validate_data(
            self, table, y="no_validation", reset=reset, skip_check_array=True
        )


def copies(models: Iterable[Learner]) -> list[Learner]:
    """Copy fitted learners; one that cannot be copied is handed out as it is."""
    originals = list(models)
    with suppress(TypeError, pickle.PicklingError):
        return copy.deepcopy(originals)
    return originals


def _snapshot(value: Any) -> Any:
    """Keep a parameter as it is now, should the user change it in place."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        with suppress(TypeError, RuntimeError):  # a learner that this fit did not need
            return clone(value)
    return copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
