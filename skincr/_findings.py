"""Findings: what the checks return, and the one place where they become warnings."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeAlias

from ._pickles import recorded

Scope = Literal["data", "fit", "strategies", "groups"]
Arguments = ParamSpec("Arguments")

_NOT_THE_USERS = {"skincr", "sklearn", "joblib", "contextlib"}


class ReliabilityWarning(UserWarning):
    """A result was computed, but it may not be trustworthy.

    The message gives the cause and what to try. To stop on any of them, call
    ``warnings.simplefilter("error", skincr.ReliabilityWarning)``.

    Attributes
    ----------
    code : str
        A short name, such as ``"extreme_weights"``, that stays when the wording
        changes. The manual lists them all.
    """

    code = ""


@recorded("Finding")
@dataclass(frozen=True)
class Finding:
    """A sign that a result may be wrong; its check fills in the last three fields.

    `shareable` is a sentence for the readers of a report, or True if the text will do.
    It may name columns and strategies, but has no id, value, count or share. A
    `lasting` finding of a fit spoils all its answers, so later questions repeat it.
    """

    text: str
    shareable: str | Literal[True]
    numbers: dict[str, Any] = field(default_factory=dict)
    code: str = ""
    scope: Scope = "data"
    lasting: bool = False

    @property
    def report_text(self) -> str:
        """The text that a report shows."""
        return self.text if self.shareable is True else self.shareable


Found: TypeAlias = Iterator[Finding]
Check: TypeAlias = Callable[Arguments, list[Finding]]
CHECKS: dict[str, tuple[Scope, Callable[..., Found]]] = {}


def check(
    scope: Scope, *, lasting: bool = False
) -> Callable[[Callable[Arguments, Found]], Check[Arguments]]:
    """Make a check of a pure function. Its name is the code, which users rely on.

    Its docstring tells users when it fires, and may name its module's constants in
    braces. The manual's table of warnings is made from these.
    """

    def declare(find: Callable[Arguments, Found]) -> Check[Arguments]:
        code = find.__name__.lstrip("_")
        CHECKS[code] = scope, find

        @wraps(find)
        def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> list[Finding]:
            found = find(*args, **kwargs)
            return [replace(f, code=code, scope=scope, lasting=lasting) for f in found]

        return run

    return declare


def warn_of(findings: Iterable[Finding]) -> None:
    """Warn, pointing at the user's own line: outside this package and its plumbing."""
    frame, level = inspect.currentframe(), 1
    while (
        frame
        and str(frame.f_globals.get("__name__")).partition(".")[0] in _NOT_THE_USERS
    ):
        frame, level = frame.f_back, level + 1
    for finding in findings:
        warning = ReliabilityWarning(finding.text)
        warning.code = finding.code
        warnings.warn(warning, stacklevel=level)
