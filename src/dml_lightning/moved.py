"""The module paths of earlier releases, which programs, YAML files and saved configs name.

Importing one gives a stand-in that looks each name up in the module's present home.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PACKAGE = "dml_lightning"
#: The present home of a module, or of a folder with all that is not listed by itself.
_HOMES = {
    "cli": "app.cli",
    "commands": "app.commands",
    "jobs": "app.jobs",
    "reports": "app.reports",
    "sweeps": "app.sweeps",
    "tracking": "app.tracking",
    "products": "simulation",
    "products.bends": "inputs.high_gamma",
    "products.bridge": "contracts.bridge",
    "products.chain": "simulation.paths",
    "products.conditioning": "labels.conditioning.closed_forms",
    "products.curves": "market.curves",
    "products.dates": "market.dates",
    "products.dynamics": "models",
    "products.dynamics.slips": "models.unit_errors",
    "products.exercise": "exercise",
    "products.jumps": "tracing",
    "products.jumps.analysis": "labels.analysis",
    "products.numbers": "market.parameters",
    "products.payoffs": "contracts",
    "products.payoffs.base": "contracts.payoff",
    "products.per_sample": "per_sample",
    "products.product": "product",
    "products.spots": "inputs.spots",
    "products.user_code": "user_code",
    "products.vary": "inputs.vary",
    "training.targets": "training.preparation.targets",
}
_RENAMED = {"Chain": "Paths", "payoff_survey": "payoff_discontinuities"}


def present_home(module: str) -> str | None:
    """Where a module of an earlier release is now, or None if it has not moved.

    >>> present_home("dml_lightning.products.dynamics.affine")
    'dml_lightning.models.affine'
    """
    package, *parts = module.split(".")
    for length in range(len(parts), 0, -1):
        if package == _PACKAGE and (home := _HOMES.get(".".join(parts[:length]))):
            return ".".join([package, home, *parts[length:]])
    return None


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        home = importlib.import_module(str(present_home(self.__name__)))
        package = importlib.import_module(_PACKAGE)  # a public name may have left that module since
        found_in = package if name in package.__all__ else home
        return getattr(found_in, _RENAMED.get(name, name))


class _Finder:
    """Python's import system asks it for each module that no file holds."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        home = present_home(name)
        if home is None or find_spec(home) is None:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _StandIn(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """A stand-in has no code."""


def install() -> None:
    """Make the earlier paths importable. An upgrade can leave their folders, so this goes first."""
    sys.meta_path.insert(0, _Finder())
