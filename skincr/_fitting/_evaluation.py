"""Evaluate each fold's learners on its held-out rows, in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._cohort._cohort import Cohort
from .._columns._tables import row_blocks
from .._theta._binned_theta import BinnedTheta
from .._timeline._blocks import Block, iter_blocks
from .._timeline._slots import Slots
from .._timeline._timeline import Timeline
from .._utils._parallel import Runner
from .._utils._typing import Array
from .._values._questions import Question
from .._values._value_regression import fit_values
from .._values._values import Values
from ._backward import Backward
from ._closed_form import ClosedForm
from ._cross_fitting import Fold
from ._limits import ROWS_PER_TASK
from ._report import Report, Yardstick, report_on


@dataclass(eq=False)
class Evaluation:
    """phi for each question, (Q, n, G + 1), and the weights w, (n, G + 1).

    The last column is for no intervention. `values` has each fold's, unless this is the
    paper's case.
    """

    phi: Array
    weights: Array
    report: Report | None
    values: list[list[Values]]

    @classmethod
    def zeros(
        cls,
        cohort: Cohort,
        slots: Slots,
        n_questions: int,
        n_theta: int,
        yardstick: Yardstick | None,
    ) -> Self:
        """Start an evaluation that those of some rows are then added to."""
        shape = (len(cohort), n_theta + 1)
        report = Report.zeros(cohort, slots, yardstick.screening) if yardstick else None
        return cls(np.zeros((n_questions, *shape)), np.zeros(shape), report, [])


def count_tasks(held_out: list[Array], slots: Slots, asks: bool) -> int:
    """Count the tasks that evaluating these folds will take."""
    chunks = sum(len(list(row_blocks(len(rows), ROWS_PER_TASK))) for rows in held_out)
    return chunks + len(held_out) * (asks and not slots.is_plain)


def evaluate_folds(
    runner: Runner,
    folds: list[Fold],
    cohort: Cohort,
    slots: Slots,
    theta: BinnedTheta | None,
    questions: list[Question],
    *,
    scoring: bool = False,
    screening: bool = False,
) -> Evaluation:
    """Evaluate each fold on its rows, and average over the repeats.

    Without `questions` there are only weights, and without `theta` only scores.
    `screening` adds to the scores what the check for underfitting needs.
    """
    timeline = Timeline(cohort, slots)
    yardsticks = [
        Yardstick.of(timeline, f.rows, screening) if scoring else None for f in folds
    ]
    total = Evaluation.zeros(
        cohort, slots, len(questions), len(theta or ()), yardsticks[0]
    )
    total.values = _learn_values(runner, folds, cohort, slots, theta, questions)
    chunks = [
        (replace(fold, rows=fold.rows[block], sample=None), values, yardstick)
        for fold, values, yardstick in zip(folds, total.values, yardsticks, strict=True)
        for block in row_blocks(len(fold.rows), ROWS_PER_TASK)
    ]
    tasks = (
        (fold, cohort.take(fold.rows), slots, theta, questions, *rest)
        for fold, *rest in chunks
    )
    share = len(cohort) / sum(len(fold.rows) for fold in folds)
    parts = runner.map("Evaluating", _evaluate_rows, tasks)
    for part, (fold, *_) in zip(parts, chunks, strict=True):
        for whole, new in zip(
            (*total.phi, total.weights), (*part.phi, part.weights), strict=True
        ):
            whole[fold.rows] = new if share == 1 else whole[fold.rows] + share * new
        if total.report is not None:
            states = timeline.states.of_subjects(fold.rows)
            total.report.add(part.report, fold.rows, states, share)
    if theta is not None:
        for whole in (*total.phi, total.weights):
            check_finite(whole, theta)
    return total


def check_finite(values: Array, theta: BinnedTheta) -> None:
    """Refuse values, a column per intervention and one for none, that overflowed."""
    invalid = ~(np.maximum(values.max(axis=0), -values.min(axis=0)) < 1e140)
    if invalid[-1] and invalid.all():
        raise ValueError(
            "The estimate is not finite: dropout_model finds it almost impossible that "
            "some subjects stayed as long as they did. Regularise it more, or choose "
            "an earlier horizon."
        )
    if invalid[:-1].any():
        which = theta.interventions.axis.describe(invalid[:-1])
        raise ValueError(
            f"The estimate is not finite for {which}: hazard_model finds it almost "
            "impossible that some subjects waited as long as they did. Regularise it "
            "more, or keep theta nearer to 1."
        )


def _learn_values(
    runner: Runner,
    folds: list[Fold],
    cohort: Cohort,
    slots: Slots,
    theta: BinnedTheta | None,
    questions: list[Question],
) -> list[list[Values]]:
    if slots.is_plain or theta is None or not questions:
        return [[] for _ in folds]
    tasks = (
        (
            (fold.hazard, fold.dropout),
            fold.sample,
            cohort.take(fold.sample.subjects),
            slots,
            theta,
            questions,
        )
        for fold in folds
        if fold.sample
    )
    return list(runner.map("Learning values", fit_values, tasks))


@np.errstate(over="ignore", invalid="ignore")  # check_finite reports these
def _evaluate_rows(
    fold: Fold,
    cohort: Cohort,
    slots: Slots,
    theta: BinnedTheta | None,
    questions: list[Question],
    values: list[Values],
    yardstick: Yardstick | None,
) -> Evaluation:
    result = Evaluation.zeros(
        cohort, slots, len(questions), len(theta or ()), yardstick
    )
    bounds = cohort.states.bounds
    for rows, block in iter_blocks(cohort, slots):
        hazards, formula = block.hazards(fold.hazard, fold.dropout), None
        if questions and fold.outcome:
            arguments = block, hazards, fold.outcome, questions
            formula = (
                ClosedForm(*arguments)
                if slots.is_plain
                else Backward(*arguments, values)
            )
        for positions, batch in _with_no_intervention(block, theta):
            result.weights[rows, positions] = block.weights(hazards, batch).T
            for phi, part in zip(
                result.phi,
                formula.influence(positions, batch) if formula else (),
                strict=True,
            ):
                phi[rows, positions] = part
        if result.report is not None and yardstick is not None:
            predicted = formula.predicted if formula else []
            report = report_on(block, hazards, fold.outcome, predicted, yardstick)
            result.report.add(report, rows, slice(*bounds[[rows.start, rows.stop]]), 1)
    return result


def _with_no_intervention(
    block: Block, theta: BinnedTheta | None
) -> Iterator[tuple[Array, Any]]:
    """Yield the batches of theta, with a last column of 1 among the constants."""
    if theta is None:
        return
    if theta.is_function.all():
        yield np.array([len(theta)]), np.ones(1)
    for positions, values in block.theta_batches(theta):
        if values.ndim == 1:
            positions, values = np.append(positions, len(theta)), np.append(values, 1)
        yield positions, values
