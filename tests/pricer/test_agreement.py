"""A table, a single row, a saved file, C and ONNX give the same values and the same flags."""

import json
from dataclasses import replace

import numpy as np
import onnxruntime
import pytest
import torch
from numpy.testing import assert_allclose
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from benchmarks.compiled import Compiled
from dml_lightning import InputError, Pricer, export_c, export_onnx
from dml_lightning.inputs.domain import Domain
from dml_lightning.pricer.activations import ACTIVATIONS
from dml_lightning.pricer.exact_values import ExactValues, KnockOut
from dml_lightning.pricer.network import Network
from tests.pricer.support import made
from tests.pricer.test_c_source import C99

NAMES = "spot", "barrier", "rebate", "rate", "time"


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture(scope="module")
def barrier():
    """Dead above `barrier` or below 0.7, and then worth `rebate`, paid two years from today."""
    forms = tensor([[-1, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, -0.7]])
    rebate = tensor([[0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, -1, 2]])
    domain = replace(
        Domain.between(tensor([0.7, 1.2, 0, 0, 0]), tensor([1.6, 1.6, 1, 0.1, 1])),
        ellipsoid=tensor([2.5, 0, 1, 0, 0]).diag(),
        logarithmic=tensor([1, 0, 0, 0, 0]),
        barriers=forms,
    )
    plain = made(Network(3, 6, 2, "silu"), NAMES, assets=1, regions=1)
    middle = plain.evaluate(domain.sample(100), 0)[0].median(1).values
    scaling = replace(plain.scaling, price_mean=plain.scaling.price_mean - middle)
    exact = ExactValues(True, KnockOut(forms, rebate))
    return Pricer(**plain.parts() | {"training_range": domain, "scaling": scaling, "exact": exact})


@pytest.fixture(params=["barrier", "plain"])
def floored(request, barrier):
    if request.param == "barrier":
        return barrier
    return Pricer(**barrier.parts() | {"exact": ExactValues(nonnegative=True)})


def rows_around(pricer, count=300):
    shares = np.random.default_rng(0).uniform(-0.05, 1.05, (count, len(pricer.inputs)))
    shares[:, 0] = 1.6 * shares[:, 0] - 0.3
    return torch.lerp(*pricer.domain.box, torch.from_numpy(shares)).numpy()


def outputs(greeks):
    gradient = np.stack(list(greeks.sensitivities.values()), 1)
    return greeks.price, gradient, greeks.gamma, greeks.outside


def assert_agree(found, pricer, rows):
    for got, expected in zip(found, outputs(pricer.predict(rows)), strict=True):
        assert_allclose(got, expected, rtol=1e-10, atol=1e-11)


def test_a_dead_option_is_its_discounted_rebate_at_any_spot(barrier):
    rows = np.array([[spot, 1.3, 0.5, 0.04, 0.5] for spot in (1.3, 1.31, 9, 0.7, 0.01)])
    greeks, value = barrier.predict(rows), 0.5 * np.exp(-0.04 * 1.5)
    slopes = [0, 0, value / 0.5, -1.5 * value, 0.04 * value]
    assert_allclose(greeks.price, value, rtol=1e-14)
    assert_allclose(outputs(greeks)[1], [slopes] * 5, rtol=1e-14)
    assert not greeks.gamma.any() and not greeks.outside.any()
    assert barrier.predict([1.31, 1.3, 0.5, 0.04, 3]).outside


def test_a_price_at_the_floor_has_no_greeks_unless_a_barrier_brings_it_there(floored):
    greeks = floored.predict(rows_around(floored))
    at_floor, flat = greeks.price == 0, floored.exact.knock_out is None
    assert at_floor.any() and greeks.price[~greeks.outside].min() == 0
    assert greeks.delta[at_floor].any() == greeks.gamma[at_floor].any() != flat


@pytest.mark.parametrize("replications", [1, 3])
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_one_row_is_as_in_a_table(activation, replications):
    pricer = made(Network(2, 7, 3, activation), replications=replications, regions=2)
    rows = rows_around(pricer, 20) * np.geomspace(0.05, 1e3, 20)[:, None]
    table = pricer.predict(rows).columns()
    for index, row in enumerate(rows):
        for name, [value] in pricer.predict(row).columns().items():
            assert_allclose(value, table[name][index], rtol=1e-9, atol=1e-11, err_msg=name)


def test_single_rows_with_exact_values(floored):
    rows = rows_around(floored)
    each = [outputs(floored.predict(row)) for row in rows]
    assert_agree(map(np.concatenate, zip(*each, strict=True)), floored, rows)
    assert 0.2 < floored.predict(rows).outside.mean() < 0.9


def test_the_file(floored, tmp_path):
    floored.save(path := tmp_path / "pricer.safetensors")
    assert_agree(outputs(Pricer.load(path).predict(rows := rows_around(floored))), floored, rows)
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["dml_lightning"])
    assert header["format_version"] == 3
    del header["sha256"]
    save_file(load_file(path), tmp_path / "other", {"dml_lightning": json.dumps(header)})
    with pytest.raises(InputError, match="damaged: it lacks 'sha256'"):
        Pricer.load(tmp_path / "other")


def test_c(floored, tmp_path):
    export_c(floored, tmp_path / "p.c")
    compiled, rows = Compiled(tmp_path / "p.c", floored, C99), rows_around(floored)
    rows[:2, 0] = 0.7, rows[1, 1]
    assert_agree(compiled.predict(rows), floored, rows)
    assert compiled.predict(np.array([[np.nan, 1.3, 0, 0, 0], [2, 1.3, np.nan, 0, 0]]))[3].all()


def test_onnx(floored, tmp_path):
    export_onnx(floored, tmp_path / "p.onnx")
    session, rows = onnxruntime.InferenceSession(tmp_path / "p.onnx"), rows_around(floored)
    rows[:2, 0] = 0.7, rows[1, 1]
    names = ["price", "sensitivities", "gamma", "outside_range"]
    assert_agree(session.run(names, {"inputs": rows}), floored, rows)
