"""Imports point one way. Late imports and those for type checking count too."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import dml_lightning

ROOT = Path(dml_lightning.__file__).parent
LAYERS = [
    *("moved", "errors", "checks", "files", "columns", "progress", "messages", "devices"),
    *("user_code", "per_sample", "sorting", "work", "recipe", "tables", "store", "market"),
    *("models", "contracts", "inputs", "simulation", "exercise", "product", "tracing", "labels"),
    *("pricer", "validation", "training", "testing", "app.reports", "app.jobs", "app.tracking"),
    *("app.sweeps", "app", "__main__"),
]
HOMES = {
    "pytorch_lightning": {"training"},
    "hydra": {"app.jobs", "app.sweeps"},
    "mlflow": {"store", "app.tracking"},
}
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in ROOT.rglob("*.py")
    if file != ROOT / "__init__.py"
}


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def ours(source):
    """The modules of this package that `source` imports."""
    for name in imported(source):
        if name.startswith("dml_lightning."):
            name = name.removeprefix("dml_lightning.")
            public = name in dml_lightning.__all__
            home = getattr(dml_lightning, name).__module__.partition(".")[2] if public else name
            yield home if home in FILES else home.rpartition(".")[0]


def layer(module):
    return next(name for name in LAYERS if f"{module}.".startswith(f"{name}."))


def upward(graph):
    rank = {module: LAYERS.index(layer(module)) for module in graph}
    return [(user, used) for user in graph for used in graph[user] if rank[used] > rank[user]]


@pytest.fixture(scope="module")
def graph():
    return {name: set(ours(file.read_text(encoding="utf-8"))) for name, file in FILES.items()}


def test_imports_point_down_with_no_cycle(graph):
    assert upward(graph) == []
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)


def test_the_same_check_catches_a_late_import_of_a_higher_layer(graph):
    spoilt = graph | {"product": set(ours("def f():\n from dml_lightning import train"))}
    assert upward(spoilt) == [("product", "app.jobs.job")]
    with pytest.raises(CycleError):
        TopologicalSorter(spoilt).prepare()


def test_each_framework_has_its_home_and_is_used_through_public_names():
    for module, file in FILES.items():
        for name in imported(file.read_text(encoding="utf-8")):
            library, folder = name.partition(".")[0], layer(module)
            assert folder in HOMES.get(library, {folder}), (module, name)
            assert not name.startswith("hydra._"), (module, name)


FORKS = """
import os, signal, torch
torch.set_num_threads(2)
import dml_lightning.app.jobs.job

if not os.fork():
    signal.alarm(60)  # only so that a hang ends
    torch.ones(2**20).exp()
    os._exit(0)
print(os.wait()[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_process_can_fork_after_the_import():
    """If the import started torch's threads, the child would hang at its first large operation."""
    assert subprocess.check_output([sys.executable, "-c", FORKS]).split() == [b"0"]
