"""Users' own metrics: functions of the fitted pricer and of labels that the fit never saw."""

import inspect
import math
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import SupportsFloat

from dml_lightning.errors import InputError, LabelWarning
from dml_lightning.labels.labels import Labels
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.training.terms.samples import guarded

Metric = Callable[[Pricer, Labels], SupportsFloat]
_BUILT_IN = (
    r"(price|delta|gamma|validation)_(rmse|max_error|relative_error|error_at_spot|label_noise)"
    r"|price_(dual_gap|step_bias)|(policy|label|audit|fit)_seconds|\w+_stderr|(\w+_)?loss"
    r"|audit_score|pilot_lambda|reference_paths|rounds|target_met|seconds|weights"
)


def checked_metrics(metrics: object) -> dict[str, Metric]:
    """The functions by their names. None stands for no function."""
    if not isinstance(metrics, Mapping | None):
        raise InputError(f"metrics must map names to functions, not be {metrics!r}.")
    functions = {name: each for name, each in (metrics or {}).items() if each is not None}
    for name, function in functions.items():
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w{0,99}", name)):
            raise InputError(
                f"A metric cannot be named {name!r}. Start with a letter, and go on with "
                "letters, digits and _."
            )
        if re.fullmatch(_BUILT_IN, name):
            raise name_is_taken(name)
        if not _takes_two(function):
            raise InputError(
                f"The metric {name} must be a function of (pricer, labels), not {function!r}. "
                f"In YAML, write `{name}: {{_target_: MODULE.FUNCTION}}`."
            )
    return functions


def name_is_taken(name: str) -> InputError:
    """The refusal of a name that a run's own figures have."""
    return InputError(f"The name {name} is kept for a run's own figures. Rename your metric.")


def measured(metrics: Mapping[str, Metric], pricer: Pricer, labels: Labels) -> dict[str, float]:
    """Each metric's value. One that is not finite is left out, with a warning."""
    values = {}
    for name, function in metrics.items():
        # Each gets its own copy, so that one that edits the labels cannot spoil the next.
        value = guarded(f"The metric {name}", function, pricer, labels.map(lambda x: x.clone()))
        number = None
        with suppress(TypeError, ValueError, RuntimeError):
            number = float(value) if isinstance(value, SupportsFloat) else None
        if number is None:
            raise InputError(f"The metric {name} gave {type(value).__name__}. Return one number.")
        if math.isfinite(number):
            values[name] = number
        else:
            message = f"The metric {name} is {number}, so it is left out."
            warnings.warn(message, LabelWarning, stacklevel=2)
    return values


def _takes_two(function: object) -> bool:
    if not callable(function):
        return False
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # a built-in with no signature
        pass
    return True
