"""Hashes of the files behind a config, so that an edited file makes another job."""

import ast
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from dml_lightning.app.jobs.settings import flatten

_LIBRARIES = ("dml_lightning.", "torch.", "pytorch_lightning.")
_INSTALLED = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
_PACKAGE = str(Path(__file__).parents[2])


def file_hashes(settings: dict[str, Any]) -> dict[str, str]:
    """SHA-256 of each file that the product names, by its key, and of the user's modules."""
    files = {
        key: Path(value).expanduser()
        for key, value in flatten(settings["product"])
        if isinstance(value, str) and "." in value and os.path.isfile(os.path.expanduser(value))  # noqa: PTH111, PTH113 (these never raise)
    }
    for target in _targets(settings):
        while target and target not in sys.modules:  # building the job has imported it
            target = target.rpartition(".")[0]
        _add_modules(sys.modules.get(target), files, target.partition(".")[0])
    return {name: _digest(file) for name, file in sorted(files.items())}


def is_users(file: Path) -> bool:
    """Whether a file of code is neither installed nor part of this package."""
    return file.is_file() and not any(map(file.is_relative_to, [*_INSTALLED, _PACKAGE]))


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _targets(node: object) -> Iterator[str]:
    if isinstance(node, dict):
        if "_target_" in node and not node["_target_"].startswith(_LIBRARIES):
            yield node["_target_"]
        node = list(node.values())
    if isinstance(node, list):
        for child in node:
            yield from _targets(child)


def _add_modules(module: ModuleType | None, files: dict[str, Path], package: str) -> None:
    """Add the module's file, and those that it imports from its `package` or from no library."""
    file = Path(getattr(module, "__file__", None) or "")
    if module is None or module.__name__ in files or not file.is_file():
        return
    name = f"{module.__name__}."
    installed = name.startswith(_LIBRARIES) or any(map(file.is_relative_to, _INSTALLED))
    if installed and not name.startswith(f"{package}."):
        return
    files[module.__name__] = file
    with suppress(SyntaxError, ValueError):  # a compiled module has no source
        for node in ast.walk(ast.parse(file.read_bytes())):
            names = []
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                parent = resolve_name("." * node.level + (node.module or ""), module.__package__)
                names = [parent, *(f"{parent}.{alias.name}" for alias in node.names)]
            for imported in names:
                _add_modules(sys.modules.get(imported), files, package)
