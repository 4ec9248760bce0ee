"""The estimate with follow-up, for one who knows the true hazards and values."""

import numpy as np

from skincr import EffectCurve
from skincr._cohort._cohort import read_cohort
from skincr._fitting._fit import Fit, bin_theta
from skincr._formulas._recursion import follow_back
from skincr._timeline._blocks import Block
from skincr._timeline._slots import build_slots
from skincr._values._questions import Question


class Oracle:
    """Runs the recursion on the estimator's own slots, with nothing learned."""

    def __init__(self, law, X, y, history, theta: dict) -> None:
        cohort = read_cohort(X, y, None, history).ranked()
        slots = build_slots("auto", cohort, 0)
        self.fit = Fit(cohort, slots, [], bin_theta(theta, cohort, slots), 0)
        self.law, self.X, self.theta = law, X, [*theta.values(), 1]
        self.block = block = Block(cohort, slots)
        self.x = X.to_numpy(float).T[: law.n_covariates]
        processes = block.starting, block.dropping
        marker = np.asarray(block.X.get("marker", np.zeros(len(block.X), int)))
        self.L = slots.merge(*(p.by_cell(marker[p.state]) for p in processes))
        self.A = slots.merge(*(p.by_cell(p.treated) * 1 for p in processes))
        middles = (
            slots.merge(*(p.grid.edges[:-1] + p.grid.edges[1:] for p in processes)) / 2
        )
        widths = slots.merge(*(np.diff(p.grid.edges) for p in processes))
        self.is_start = (slots.order < slots.treatment.n_bins)[:, None]
        t = middles[:, None]
        rates = law.start(t, self.x, self.L), law.dropout(t, self.x, self.L, self.A)
        at_risk = slots.merge(*(p.at_risk for p in processes))
        self.delta = np.where(self.is_start, *rates) * widths[:, None] * at_risk
        self.a = slots.merge(*(p.happened for p in processes))

    def curve(self, question: Question) -> EffectCurve:
        """Give the curve over theta."""
        estimates = self.fit.estimate(self.influence(question))
        is_share = self.law.has_event and question.kind != "event_free_time"
        axis = self.fit.theta.interventions.axis
        return self.fit.curve(estimates, axis, "Oracle", is_share=is_share)

    def influence(self, question: Question) -> np.ndarray:
        """Give phi, with a last column for no intervention."""
        return np.column_stack([self._phi(question, theta) for theta in self.theta])

    def _phi(self, question: Question, theta) -> np.ndarray:
        slots, subjects = self.fit.slots, np.arange(len(self.X))
        levels = range(len(self.law.first_marker))
        # The policies of these studies depend on the marker, but not on time.
        multiplier = np.array(
            [
                theta(0, self.X.assign(marker=L)) if callable(theta) else [theta]
                for L in levels
            ]
        )
        until = min(question.until, slots.horizon)
        is_time = question.kind == "event_free_time"
        n_steps = int(np.ceil(12 * until))
        V = self.law.values(
            self.x,
            lambda _: multiplier,
            np.linspace(0, until, n_steps + 1),
            event_free=is_time,
        )
        position = (slots.times[:, None] / until * n_steps).clip(0, n_steps - 1e-9)

        def value(A):
            low, high = (
                V[position.astype(int) + k, A, self.L, subjects] for k in (0, 1)
            )
            return low + position % 1 * (high - low) + is_time * slots.times[:, None]

        V0, V1 = value(self.A), value(1)
        by_cell = np.broadcast_to(multiplier, (len(levels), len(subjects)))[
            self.L, subjects
        ]
        late = self.a & ~self.is_start & self.block.cohort.treated
        Y = question.outcome(self.block)
        Y = np.where(np.isnan(Y), (V0 * late).sum(axis=0), Y)
        cells = (
            self.delta * ~late,
            self.a & ~late,
            (by_cell * self.is_start)[:, None],
            V1,
            (V0 - V1)[:, None],
        )
        matter = question.slots_that_matter(slots)
        return follow_back(*(array[matter] for array in cells), Y)[0]
