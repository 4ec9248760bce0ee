"""Read which treatment each subject started."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._columns.series import as_text, is_date, read_labels
from .._model.choices import NO_LABEL, Choices
from .._utils.messages import count_rows, show_values
from .._utils.settings import MAX_CHOICES, is_number
from .._utils.typing import Array
from .follow_up import FollowUp

BLANK_IF_UNTREATED = (
    "choice is blank for the untreated, so make any label such as 'none' missing."
)
LABEL_EVERY_START = (
    "Every start needs a label: fill in the treatment, or give these a label of their "
    "own, such as 'other'."
)
_LARGEST_EXACT = 2**53  # a float would merge longer codes of drugs


def with_choices(follow_up: FollowUp, column: pd.Series, has_start: Array) -> FollowUp:
    """Add the labels of the starts that count. One who `has_start` later loses it."""
    codes, labels = read_labels(column, "choice")
    if (idle := (codes >= 0) & ~has_start).any():
        raise ValueError(
            f"choice has a label with no start in {count_rows(idle, column)}: "
            f"{show_values([labels[k] for k in np.unique(codes[idle])], 3)}. If they "
            f"were treated, fill in treatment_time. Otherwise {BLANK_IF_UNTREATED}"
        )
    if (unlabelled := follow_up.treated & (codes < 0)).any():
        raise ValueError(
            f"choice is blank for a start in {count_rows(unlabelled, column)}. "
            f"{LABEL_EVERY_START}"
        )
    return replace(follow_up, choices=code_choices(codes, labels, follow_up.treated))


def code_choices(codes: Array, labels: list, treated: Array) -> Choices:
    """Keep the labels that the treated have, in order, as numbers or else as text."""
    used = np.unique(codes[treated])
    own = [int(v) if isinstance(v, bool) else v for v in (labels[k] for k in used)]
    if len(own) > MAX_CHOICES or any(map(is_date, own)):
        raise ValueError(
            f"choice has {len(own):,} labels ({show_values(own, 3)}), and takes up to "
            f"{MAX_CHOICES} names or codes of treatments. Group them, as by the class "
            "of drug, and call the rare ones 'other'."
        )
    if all(is_number(v) and abs(v) <= _LARGEST_EXACT for v in own):
        own = [int(v) if v % 1 == 0 else float(v) for v in own]
    else:
        own = list(map(as_text, own))
    ordered = sorted(set(own))
    positions = np.full(len(labels) + 1, NO_LABEL, np.int8)
    positions[used] = list(map(ordered.index, own))
    return Choices(tuple(ordered), np.where(treated, positions[codes], NO_LABEL))
