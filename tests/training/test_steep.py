"""Steep prices, and exact labels."""

import json

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from torch.testing import assert_close

from benchmarks import jobs
from dml_lightning import (
    BlackScholes,
    DifferentialModule,
    Digital,
    GaussNewton,
    LabelData,
    Labels,
    Model,
    Pricer,
    Product,
    Simulation,
    export_onnx,
    fit,
    train,
)
from dml_lightning.pricer.input_transform import InputTransform
from dml_lightning.training.preparation.input_transform import (
    find_input_transform,
    transformed_labels,
)
from dml_lightning.training.preparation.targets import standardise
from tests.training.support import DIGITAL, noisy_data

DEVIATION = 0.15 / 365**0.5
ONE_DAY = Product(BlackScholes(vol=0.15), Digital(4200), spot=4200, maturity=1 / 365)
NEAR = 4200 * (DEVIATION * torch.linspace(-2.5, 2.5, 501, dtype=torch.float64)).exp()
WIDE = 4200 * torch.linspace(0.4, 1.6, 2001, dtype=torch.float64)


def worst(pricer, spots):
    """The worst error of the one-day digital, over the replications too."""
    true = torch.special.ndtr((spots / 4200).log() / DEVIATION - DEVIATION / 2)
    return (pricer.evaluate(spots[:, None], 0)[0] - true).abs().max()


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def labels_of(price, inputs):
    """The exact labels of `price`, a function of one row."""
    slope = torch.func.grad(price)
    values = [torch.vmap(each)(inputs)[None] for each in (price, slope, torch.func.jacrev(slope))]
    return Labels.dense(["a", "b"][: inputs.shape[1]], inputs.shape[1], inputs[None], *values)


def test_a_one_day_digital_with_no_setting_changed():
    pricer = train(ONE_DAY, replications=4, reference_paths=0)
    assert worst(pricer, NEAR) < 5e-4 and worst(pricer, WIDE) < 10e-4
    assert not pricer.predict(WIDE.numpy()).outside.any()


def test_the_warp_can_be_turned_off():
    model, optimizer = Model(warp=False), GaussNewton(30)
    pricer = train(ONE_DAY, replications=4, reference_paths=0, model=model, optimizer=optimizer)
    assert pricer.scaling.warp is None and worst(pricer, WIDE) > 10e-4


@given(st.floats(0.2, 0.8), st.floats(0.003, 0.02), st.booleans(), st.sampled_from([0, 0.01]))
def test_a_bend_is_found_with_its_width(centre, width, kink, noise):
    inputs = uniform(1, 4096, 1)
    distance = (inputs[..., 0] - centre) / width
    price = (
        width * torch.nn.functional.softplus(distance, 1.7) if kink else (1.7 * distance).sigmoid()
    )
    price = price + noise * price.std() * (uniform(1, 4096, seed=1) - 0.5)
    warp = find_input_transform(Labels.dense(["a"], 1, inputs, price))
    assert abs(warp.centre[0, 0, 0] - centre) < 1.5 * width
    assert 1 < 1 / (warp.slope[0, 0, 0] * width) < 9


@pytest.mark.parametrize("labels", ["auto", "noisy", "none sampling=independent"])
@pytest.mark.parametrize("product", ["call", "digital", "portfolio"])
def test_gentle_prices_and_their_noise_get_no_warp(product, labels):
    simulation = jobs.simulation(f"product={product} labels={labels} replications=4")
    assert find_input_transform(simulation.run()) is None


def test_warped_labels_are_the_derivatives_by_the_stretched_inputs():
    warp, inputs = (
        InputTransform(uniform(1, 2, 2), 30 * uniform(1, 2, 2, seed=1), uniform(1, 2, 2)),
        uniform(9, 2),
    )

    def price(row):
        return row[0].sin() * row[1].square()

    found = transformed_labels(
        labels_of(lambda row: price(warp.applied(row[None])[0, 0]), inputs), warp
    )
    assert_close(found.columns(), labels_of(price, warp.applied(inputs)[0]).columns())


def test_several_strikes_each_get_a_bend():
    strikes = torch.tensor([0.2, 0.45, 0.6, 0.85], dtype=torch.float64)

    def price(row):
        return torch.special.ndtr((row - strikes) / 0.006).mean()

    pricer = fit(DifferentialModule(), LabelData(labels_of(price, uniform(1024, 1))))
    assert_close(pricer.scaling.warp.centre[0, 0].sort().values, strikes, atol=0.004, rtol=0)
    rows = 0.01 + 0.98 * uniform(4096, 1, seed=1)
    assert (pricer.evaluate(rows, 0)[0] - torch.vmap(price)(rows)).abs().max() < 40e-4


@pytest.fixture(scope="module")
def pricer():
    labels = labels_of(lambda row: (row[0] * 200 - 80).tanh() * (1 + row[1]), uniform(2048, 2))
    return fit(DifferentialModule(optimizer=GaussNewton(10)), LabelData(labels))


def test_the_warp_is_stored_and_the_greeks_follow_it(pricer, tmp_path):
    assert (pricer.scaling.warp.slope[0] > 0).any(1).tolist() == [True, False]
    pricer.save(path := tmp_path / "pricer.safetensors")
    with safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["dml_lightning"])["format_version"] == 2
    rows = uniform(300, 2, seed=1).numpy()
    greeks = Pricer.load(path).predict(rows)
    for index, bump in enumerate(1e-7 * np.eye(2)):
        up, down = pricer.predict(rows + bump), pricer.predict(rows - bump)
        assert_close(greeks.delta[:, index], (up.price - down.price) / 2e-7, rtol=1e-5, atol=1e-5)
        assert_close(greeks.gamma[:, index], (up.delta - down.delta) / 2e-7, rtol=1e-5, atol=1e-3)


@pytest.mark.slow
def test_the_warp_is_exported(pricer, tmp_path):
    rows = uniform(300, 2, seed=1).numpy()
    greeks = pricer.predict(rows)
    export_onnx(pricer, tmp_path / "pricer.onnx")
    found = onnxruntime.InferenceSession(tmp_path / "pricer.onnx").run(None, {"inputs": rows})
    assert_close(found[:3], [greeks.price, greeks.delta, greeks.gamma])


def test_exact_labels_are_told_from_noisy_ones():
    exact, noisy = Simulation(DIGITAL, samples=256).run(), noisy_data().simulation.run()
    assert standardise(exact, True)[1].exact().all()
    assert not standardise(noisy, True)[1].exact().any()


def test_a_fit_of_exact_labels_is_close_and_stops_unless_told_to_go_on():
    job = jobs.run("product=digital replications=4")
    assert job.mean("price") < 5e-5 and len(job.module.losses()["loss"]) < 60
    longer = jobs.run("product=digital replications=4 optimizer.tolerance=0.1 optimizer.epochs=99")
    assert longer.mean("price") < job.mean("price") / 1.5
