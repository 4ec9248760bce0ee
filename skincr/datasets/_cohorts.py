"""Samples from the designs, their true effects, and their true models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._columns.tables import cross_with_times, row_blocks
from .._learners import KnownHazard, KnownOutcome
from .._pickles import Stored, recorded
from .._reading.target import make_target
from .._strategies.deadlines import StartWithin
from .._strategies.forms import Member, ThetaFunction, read_theta
from .._strategies.strategy import Strategy
from .._utils.settings import check_choice, check_count, draw_seed
from .._utils.typing import Array, Seed, Table, Theta
from . import _baseline_designs
from ._adherence import ADHERENCE_DESIGNS
from ._baseline_designs import DESIGNS, HORIZON, NOISE, BaselineDesign, sobol_points
from ._clinic_designs import CLINIC_DESIGNS
from ._continuous import FOLLOW_UP_DESIGNS, FollowUpDesign, true_mean
from ._forward import HEALTH_RECORDS, AnyDesign, carry_forward

_Multiplier = Callable[[Array, Array], Array]  # theta at times and rows, (times, rows)


def make_cohort(
    n_samples: int = 1000,
    *,
    design: str = "linear",
    as_frame: bool = False,
    random_state: Seed = None,
) -> tuple[Table, Array]:
    """Simulate a cohort whose true effects are known.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of subjects.
    design : str, default="linear"
        "linear" (the paper's), "periods" (tied times), "nonlinear", "crossing"
        (hazards that are not proportional), "ineligible" (some can never be treated)
        or "rare" (a rare 0/1 outcome). The horizon is always 2.
    as_frame : bool, default=False
        Whether `X` is a pandas frame, with columns ``x0``, ``x1``, ...
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    X : ndarray or data frame of shape (n_samples, n_features)
        One covariate for "linear" and "periods", five for the others.
    y : ndarray of shape (n_samples,)
        The target, as from :func:`~skincr.make_target`.

    Examples
    --------
    >>> from skincr.datasets import make_cohort
    >>> X, y = make_cohort(200, design="nonlinear", random_state=0)
    >>> X.shape, y.dtype.names
    ((200, 5), ('treated', 'time', 'outcome', 'horizon'))
    """
    check_choice(design, "design", tuple(DESIGNS))
    law = DESIGNS[design]
    n = check_count(n_samples, "n_samples", 1)
    rng = np.random.default_rng(draw_seed(random_state))
    X = rng.uniform(*law.bounds, size=(n, law.n_covariates))
    with np.errstate(divide="ignore"):  # a rate of 0 means never
        start = (rng.exponential(size=n) / law.rate(X.T)) ** (1 / law.shape(X.T))
    if law.n_periods is not None:
        start = np.ceil(start * law.n_periods / HORIZON) * HORIZON / law.n_periods
    treated, time = start <= HORIZON, np.minimum(start, HORIZON)
    mean = law.mean(time, X.T, treated)
    outcome = rng.random(n) < mean if law.is_binary else rng.normal(mean, NOISE)
    y = make_target(time, outcome, treated=treated, horizon=HORIZON)
    return _baseline_designs.as_frame(X) if as_frame else X, y


def oracle_models(design: str = "linear") -> tuple[KnownOutcome, KnownHazard]:
    """Give a design's true outcome regression and hazard.

    With follow-up, the first is the expected outcome under no intervention, from any
    state and time.

    Parameters
    ----------
    design : str, default="linear"
        A design of :func:`make_cohort` or :func:`make_follow_up`, other than the
        health records.

    Returns
    -------
    outcome_model : KnownOutcome
    hazard_model : KnownHazard

    Examples
    --------
    >>> from skincr import IncrementalEffectEstimator
    >>> from skincr.datasets import oracle_models
    >>> oracle = IncrementalEffectEstimator(*oracle_models("crossing"), cv=1)
    """
    law = _get_design(design)
    if isinstance(law, HEALTH_RECORDS):
        raise ValueError(
            f"The design {design!r} has no oracle models, because its outcome depends "
            "on a severity that is hidden. true_effect gives its exact effects."
        )
    outcome = KnownOutcome(_TrueModel(design, "mean_outcome"))
    return outcome, KnownHazard(_TrueModel(design, "cumulative_hazard"))


@recorded("TrueModel")
@dataclass(frozen=True)
class _TrueModel(Stored):
    """A method of a design, which a pickle knows by the design's public name."""

    design: str
    method: str

    def __call__(self, *arguments: Any) -> Array:
        return getattr(_get_design(self.design), self.method)(*arguments)


def true_effect(theta: Theta, *, design: str = "linear") -> float | Array:
    """Compute a design's mean outcome under interventions, by quadrature.

    Parameters
    ----------
    theta : float, callable, StartWithin, Strategy, sequence, mapping, Family or None
        Interventions, as for :class:`~skincr.IncrementalEffectEstimator`. Functions
        get `X` as an array or, if they fail on that, as the design's data frame;
        with follow-up, and as a deadline's `when`, always as the frame.
    design : str, default="linear"
        A design of :func:`make_cohort` or :func:`make_follow_up`.

    Returns
    -------
    float or ndarray of shape (n_interventions,)
        A float if `theta` is one intervention. The error is about 1e-5. It is about
        1e-4 for a deadline, or if a function jumps in the covariates or, with
        follow-up, in time. In health records, a `when` that reads ``x0`` or ``x1``
        has an error of up to 1e-3, and can take a minute; so does any function
        of those in a design with stops. A :class:`~skincr.StopWithin` takes no `when`.

    Examples
    --------
    >>> from skincr.datasets import true_effect
    >>> true_effect([0.5, 1, 2]).round(4)
    array([1.5537, 1.1486, 0.8084])
    """
    law = _get_design(design)
    interventions = read_theta(theta)
    values = np.array([_true_mean(law, member) for member in interventions.members])
    return float(values[0]) if interventions.is_single else values


def _true_mean(law: AnyDesign, theta: Member) -> float:
    if isinstance(law, HEALTH_RECORDS) or isinstance(theta, StartWithin | Strategy):
        return carry_forward(law, theta).outcome
    if isinstance(law, FollowUpDesign):
        return true_mean(law, theta)
    return _integrate(law, theta)


def _get_design(name: str) -> AnyDesign:
    designs = DESIGNS | FOLLOW_UP_DESIGNS | CLINIC_DESIGNS | ADHERENCE_DESIGNS
    check_choice(name, "design", tuple(designs))
    return designs[name]


def _covariate_points(law: BaselineDesign) -> Array:
    """Give equally weighted points: midpoints in x0, a Sobol net in the rest."""
    # A multiple of 10 puts the eligibility threshold between two points.
    n = 2000 if law.n_covariates == 1 else 10 * 2**12
    first = (np.arange(n) + 0.5) / n
    points = first[:, None]
    if law.n_covariates > 1:
        net = sobol_points(law.n_covariates - 1, (0, 1), 12)
        points = np.column_stack([first, np.tile(net, (10, 1))])
    low, high = law.bounds
    return low + (high - low) * points


def _integrate(law: BaselineDesign, theta: float | ThetaFunction) -> float:
    X = _covariate_points(law)
    multiplier = _on_points(theta, X)
    if law.n_periods is not None:
        edges = np.linspace(0, HORIZON, law.n_periods + 1)
        return _sum_over_bins(law, X, multiplier, edges, edges[1:])

    # Edges crowd towards 0, where hazards can be infinite and fast treatment happens.
    edges = HORIZON * np.linspace(0, 1, 97) ** 3
    edges = np.union1d(edges, _find_jumps(multiplier, X[:: len(X) // 61]))
    halves = np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
    coarse = _sum_over_bins(law, X, multiplier, edges, (edges[:-1] + edges[1:]) / 2)
    fine = _sum_over_bins(law, X, multiplier, halves, (halves[:-1] + halves[1:]) / 2)
    return fine + (fine - coarse) / 3  # Richardson's extrapolation


def _on_points(theta: float | ThetaFunction, X: Array) -> _Multiplier:
    if not callable(theta):
        return lambda times, rows: np.full((len(times), 1), theta)
    try:
        theta(np.ones(2), X[:2])
        convert: Callable[[Array], Table] = np.asarray
    except ValueError:
        convert = _baseline_designs.as_frame

    def multiplier(times: Array, rows: Array) -> Array:
        return theta(*cross_with_times(convert(rows), times)).reshape(len(times), -1)

    return multiplier


def _find_jumps(multiplier: _Multiplier, probe: Array) -> Array:
    """Bracket the largest abrupt changes in time, to within 1e-5."""

    def changes(times: Array) -> Array:
        return np.abs(np.diff(multiplier(times, probe), axis=0)).mean(axis=1)

    times = np.linspace(1e-9, HORIZON, 2001)
    change = changes(times)
    abrupt = change - 2 * np.minimum(np.roll(change, 1), np.roll(change, -1))
    brackets = []
    for gap in np.argsort(-abrupt)[: min(np.count_nonzero(abrupt > 1e-4), 32)]:
        finer = np.linspace(times[gap], times[gap + 1], 101)
        brackets += list(finer[np.argmax(changes(finer)) :][:2])
    return np.array(brackets)


def _sum_over_bins(
    law: BaselineDesign, X: Array, multiplier: _Multiplier, edges: Array, nodes: Array
) -> float:
    total = 0.0
    for block in row_blocks(len(X), 512):
        x = X[block].T
        hazard = np.diff(law.rate(x) * edges[:, None] ** law.shape(x), axis=0)
        waiting = np.exp(-np.cumsum(multiplier(nodes, X[block]) * hazard, axis=0))
        starting = -np.diff(waiting, axis=0, prepend=1)
        total += (starting * law.mean(nodes[:, None], x, np.array(True))).sum()
        total += waiting[-1] @ law.mean(np.array(HORIZON), x, np.array(False))
    return float(total / len(X))
