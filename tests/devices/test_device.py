"""Everything that a GPU would run, on a second device that keeps CUDA's rules (`device.py`).

That device changes torch for the whole process, so the checks, in `cases.py`, run in a worker.
"""

import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from dml_lightning.app.sweeps.catalog import config_folder

slow = pytest.mark.slow
OPTIMISERS = ["gauss_newton", "soap", "adam", "own module"]
SMALL_POLICY = "product.exercise.paths=512"


def options(group, root=None):
    return sorted(file.stem for file in ((root or config_folder()) / group).glob("*.yaml"))


def with_small_policy(product):
    exercised = product in ("bermudan", "max_call", "callable_phoenix")
    return f"product={product} {SMALL_POLICY * exercised}"


def first_quick(cases):
    return [cases[0], *(pytest.param(each, marks=slow) for each in cases[1:])]


PHOENIX = with_small_policy("phoenix")
EXAMPLES = options("product", Path(__file__).parents[2] / "examples/conf")
PRODUCTS = [with_small_policy(name) for name in options("product") + EXAMPLES if name != "file"]
# A whole run is slow on this device, so one product stands for each way of finding a reference.
FAMILIES = [
    with_small_policy(name)
    for name in ("digital", "basket", "barrier", "heston", "autocall", "bermudan", "tarf")
]
LABELS = [
    *PRODUCTS,
    *(f"product=asian product/dynamics={name}" for name in options("product/dynamics")),
    *(f"product=call product/spots={name}" for name in ("lognormal", "normal", "uniform")),
    *(
        f"product=call labels={name}"
        for name in options("labels")
        if name not in ("hedged", "localised")
    ),
    *(f"product=phoenix labels={name}" for name in ("localised", "lrm", "malliavin")),
    *(f"product=heston labels={name}" for name in ("lrm", "malliavin", "conditional")),
    *(f"product=phoenix sampling={name}" for name in options("sampling")),
    "product=barrier product.payoff.monitoring=continuous",
    "product=phoenix product.payoff.knock_in_daily=true",
    "product=basket replications=2 labels=pw_lr",
]


def _call(name, *arguments):
    try:
        return getattr(importlib.import_module("tests.devices.cases"), name)(*arguments)
    except pytest.fail.Exception as failure:  # it cannot be pickled
        raise AssertionError(str(failure)) from failure


@pytest.fixture(scope="module")
def on_device():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        yield lambda *call: worker.submit(_call, *call).result()


def test_the_device_keeps_cudas_rules(on_device):
    on_device("the_device_keeps_cudas_rules")


@pytest.mark.parametrize(
    "overrides", first_quick([PHOENIX, *(each for each in LABELS if each != PHOENIX)])
)
def test_labels_are_the_cpus(on_device, overrides):
    on_device("labels_are_the_cpus", overrides)


@slow
@pytest.mark.parametrize(
    "overrides", [*FAMILIES, "pilot.lambdas=[1] pilot.replications=1", "recipe=paper"]
)
def test_a_run_gives_the_cpus_pricer(on_device, overrides):
    sizes = "samples=256 paths=4 optimizer.epochs=7 reference.paths=32"
    on_device("a_run_gives_the_cpus_pricer", f"{overrides} {sizes}")


@slow
@pytest.mark.parametrize("product", ["phoenix", "bermudan product.exercise.paths=4096"])
def test_labels_policies_and_references_are_made_on_the_device(on_device, product):
    sizes = "samples=1024 paths=64 optimizer.epochs=2 reference.paths=1024"
    on_device("each_stage_computes_on_the_device", f"product={product} {sizes}")


@slow
def test_a_notes_labels_take_few_operations_and_waits(on_device):
    """Release 0.2.0 took 82,783 operations and 615 waits for these 131,072 paths."""
    operations, waits = on_device("phoenix_usage")
    assert operations < 8_278 and waits.total() < 30, waits


@pytest.mark.parametrize("kind", first_quick(OPTIMISERS))
def test_a_fit_with_a_term_resumes(on_device, kind):
    on_device("a_fit_with_a_term_resumes", kind)


@slow
@pytest.mark.parametrize("kind", OPTIMISERS)
def test_a_step_waits_only_to_accept_or_reject_a_move(on_device, kind):
    waits = on_device("waits_in_a_step", kind)
    assert len(waits) == (2 if kind == "gauss_newton" else 0), waits


@slow
@pytest.mark.parametrize(
    "overrides", ["labels=lrm", "product=basket product.dynamics.assets=4", "product=heston"]
)
def test_rounds_run_and_resume(on_device, overrides):
    on_device("rounds_run_and_resume", f"{overrides} target_error=1e-6")


@slow
def test_a_time_limit_runs(on_device):
    on_device("a_time_limit_runs")


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("constant", {}),
        pytest.param("torch", {}, marks=slow),
        pytest.param("contract", {}, marks=slow),
        pytest.param("contract", {"exercise": True}, marks=slow),
        pytest.param("contract with a constant", {}, marks=slow),
        pytest.param("numpy", {}, marks=slow),
        pytest.param("torch", {"exercise": True}, marks=slow),
        pytest.param("constant", {"exercise": True}, marks=slow),
        pytest.param("numpy", {"job": {"target_error": 1}}, marks=slow),
    ],
)
def test_a_users_payoff_runs(on_device, kind, settings):
    on_device("a_users_payoff_runs", kind, settings)


@slow
def test_a_check_that_is_put_off_still_names_the_fault(on_device):
    on_device("faults_are_named")


@slow
def test_a_label_file_runs(on_device):
    on_device("a_label_file_runs")


@pytest.mark.parametrize("switch", first_quick(["overall", "backend"]))
def test_tf32_changes_nothing(on_device, switch):
    on_device("tf32_changes_nothing", switch)
