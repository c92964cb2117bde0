"""The errors and the warning that users are meant to read."""

import difflib
from collections.abc import Iterable


class DmlError(Exception):
    """A failure whose message says all: the command line prints it with no traceback."""


class InputError(DmlError, ValueError):
    """Bad input. The message names the cause and the fix."""


class DivergedError(DmlError, ArithmeticError):
    """A fit that gave no usable pricer."""


class LabelWarning(UserWarning):
    """The labels are biased, or disagree with each other."""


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
