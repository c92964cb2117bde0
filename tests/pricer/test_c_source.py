"""The C file compiles with no warning, as C99 and as C++, and gives what `Pricer` gives."""

import ctypes
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from benchmarks.compiled import Compiled
from dml_lightning import InputError, export_c
from dml_lightning.app.cli import main
from dml_lightning.pricer.activations import ACTIVATIONS
from dml_lightning.pricer.module_network import ModuleNetwork
from dml_lightning.pricer.network import Network
from tests.pricer.support import made

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
C99, CPP = ["cc", "-std=c99", *STRICT], ["c++", "-x", "c++", "-std=c++11", *STRICT]


def assert_same(compiled, pricer):
    low, high = (bound.numpy() for bound in pricer.training_range.box)
    rng = np.random.default_rng(0)
    rows = rng.uniform(low, high, (200, len(low))) * rng.uniform(0, 1.2, (200, 1)) ** 2
    greeks, (*values, outside) = pricer.predict(rows), compiled.predict(rows)
    wanted = greeks.price, np.stack(list(greeks.sensitivities.values()), 1), greeks.gamma
    for got, expected in zip(values, wanted, strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-10, atol=1e-10)
    assert (outside == greeks.outside).all() and 0 < outside.sum() < len(rows)
    diagonal = greeks.gamma.diagonal(axis1=1, axis2=2)
    np.testing.assert_allclose(greeks.gamma_diagonal, diagonal, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_each_activation_with_an_input_transform_and_replications(tmp_path, activation):
    pricer = made(Network(2, 7, 3, activation), regions=2)
    export_c(pricer, tmp_path / "p.c")
    assert_same(compiled := Compiled(tmp_path / "p.c", pricer, C99), pricer)
    price, *_, outside = compiled.predict(np.array([[0, np.nan, 0]]))
    assert np.isnan(price[0]) and outside[0]


@pytest.mark.parametrize(
    ("network", "inputs", "assets"),
    [(Network(1, 1, 1, "silu"), 1, 1), (Network(53, 104, 3, "silu"), 53, 3)],
)
def test_the_smallest_and_a_large_network(tmp_path, network, inputs, assets):
    pricer = made(network, [f"x_{i}" for i in range(inputs)], assets, replications=1)
    export_c(pricer, tmp_path / "p.c")
    assert_same(Compiled(tmp_path / "p.c", pricer, C99), pricer)


def test_the_command_on_a_trained_pricer_as_cpp_and_from_threads(pricer, stored, tmp_path):
    shutil.copy(stored, tmp_path)
    main(["export", str(tmp_path), "--c"])
    compiled = Compiled(tmp_path / "pricer.c", pricer, [*CPP, "-O2"])
    assert_same(compiled, pricer)
    rows = np.random.default_rng(1).uniform(0.1, 1.3, (4, 2000, 3))
    with ThreadPoolExecutor(4) as threads:  # ctypes lets go of the interpreter's lock
        for part, got in zip(rows, threads.map(compiled.predict, rows), strict=True):
            np.testing.assert_allclose(got[2], pricer.predict(part).gamma, rtol=1e-10, atol=1e-10)


def test_it_needs_only_libm_and_has_nothing_to_write_to(pricer, tmp_path):
    export_c(pricer, tmp_path / "p.c")
    flags = ["-c", "-O1", "-fno-pic", "-fno-stack-protector"]
    subprocess.run([*C99, *flags, "p.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output(["nm", "-P", tmp_path / "p.o"], text=True).splitlines()
    kinds = {name.lstrip("_"): kind for name, kind, *_ in map(str.split, symbols)}
    outside = {name for name, kind in kinds.items() if kind == "U"}
    assert "exp" in outside and outside <= {"exp", "log", "sqrt", "memset", "memcpy"}
    assert not set("bBdDC") & set(kinds.values())


def test_names_stay_text(tmp_path):
    names = ['*/ "); system("x', "??/\n#include <nothing>\\", "échéance $name %s 1"]
    pricer = made(Network(2, 3, 1, "tanh"), names)
    export_c(pricer, tmp_path / "p.c")
    library = Compiled(tmp_path / "p.c", pricer, C99).library
    held = (ctypes.c_char_p * 3).in_dll(library, "pricer_input_names")
    assert [name.decode() for name in held] == names


def test_two_pricers_share_a_program_and_outputs_may_be_null(pricer, tmp_path):
    other = made(Network(2, 3, 2, "tanh"))
    export_c(pricer, tmp_path / "one.c", "one")
    export_c(other, tmp_path / "two.c", "two")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "one.c"\n#define TWO_DECLARATIONS\n#include "two.c"\n'
        "int main(void) { double x[] = {1, 1, 0.25}, price, gamma[TWO_ASSETS * TWO_ASSETS];"
        "one_evaluate(x, &price, NULL, NULL); two_evaluate(x, NULL, NULL, gamma);"
        'printf("%.17g %.17g", price, gamma[1]); return 0; }\n'
    )
    subprocess.run([*C99, "main.c", "two.c", "-lm"], cwd=tmp_path, check=True)
    printed = list(map(float, subprocess.check_output(tmp_path / "a.out").split()))
    row = [1, 1, 0.25]
    assert printed == pytest.approx(
        [pricer.predict(row).price[0], other.predict(row).gamma[0, 0, 1]]
    )


def linear(inputs):
    return torch.nn.Linear(inputs, 1)


def test_refusals_write_nothing(pricer, tmp_path, capsys):
    own = made(ModuleNetwork(linear, 2))
    own.save(tmp_path / "pricer.safetensors")
    with pytest.raises(InputError, match=r"your own module.*--onnx"):
        export_c(own, tmp_path / "p.c")
    with pytest.raises(SystemExit, match="1"):
        main(["export", str(tmp_path), "--c"])
    assert "only the built-in network" in capsys.readouterr().err
    with pytest.raises(InputError, match="must be a C name"):
        export_c(pricer, tmp_path / "p.c", "a;b")
    assert not list(tmp_path.glob("*.c"))
