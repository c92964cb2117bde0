"""Differential machine learning: fast pricers with good Greeks from simulated labels.

`__init__.pyi` lists the public names. Each is imported on first use, so that loading a pricer never
imports Lightning.
"""

import ast
import importlib
import pkgutil
from typing import Any

from dml_lightning import moved

moved.install()

_MODULES = {
    name.name: str(line.module)
    for line in ast.parse(pkgutil.get_data(__name__, "__init__.pyi") or b"").body
    if isinstance(line, ast.ImportFrom)
    for name in line.names
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
