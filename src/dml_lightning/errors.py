"""The errors and the warning that users are meant to read."""

import difflib
from collections.abc import Iterable
from typing import Self


class DmlError(Exception):
    """A failure whose message says all: the command line prints it with no traceback."""


class InputError(DmlError, ValueError):
    """Bad input. The message names the cause and the fix."""


class UserCodeError(InputError):
    """An exception in a function that a user wrote. `line` names its file and line."""

    line: str = ""


class DivergedError(DmlError, ArithmeticError):
    """A fit that gave no usable pricer."""


class LabelWarning(UserWarning):
    """The labels are biased, or disagree with each other."""


class Unmet(str):
    """A requirement that is not met. It reads as its `cause`, followed by its `fix`.

    >>> Unmet("vol is 0")
    'vol is 0. Use labels=auto.'
    """

    cause: str
    fix: str

    def __new__(cls, cause: str, fix: str = "Use labels=auto.") -> Self:
        unmet = super().__new__(cls, f"{cause}. {fix}")
        unmet.cause, unmet.fix = cause, fix
        return unmet

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.cause, self.fix


def cause_of(reason: str) -> str:
    """The cause alone. A user's estimator may give a plain sentence, which is all cause."""
    return reason.cause if isinstance(reason, Unmet) else reason.rstrip(".")


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that points from a mistyped `word` to the valid `choices`.

    >>> suggest("hestn", ["call", "heston"])
    "Did you mean 'heston'?"
    >>> suggest("swap", ["call", "heston"])
    'Choose from: call, heston.'
    """
    options = list(choices)
    nearest = difflib.get_close_matches(word, options, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(options)}."
