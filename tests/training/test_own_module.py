"""A researcher's own nn.Module, and the optimisers of torch.optim."""

from functools import partial

import onnxruntime
import pytest
import torch
from hydra.utils import instantiate
from torch import nn
from torch.testing import assert_close

from dml_lightning import (
    DifferentialModule,
    InputError,
    Pricer,
    export_onnx,
    fit,
    rmse,
    true_values,
)
from dml_lightning.pricer.storage import module_name
from dml_lightning.training.optimizers.settings import TorchOptimizer
from tests.training.support import DIGITAL, SPOTS, Net, noisy_data, prices


def fitted(model, optimizer=None, data=None, seed=0, **trainer):
    module = DifferentialModule(model, optimizer or TorchOptimizer(epochs=3), seed=seed)
    return fit(module, data or noisy_data(), **trainer)


@pytest.fixture(scope="module")
def pricer():
    config = {"_target_": "tests.training.support.Net", "_partial_": True, "width": 12}
    return fitted(instantiate(config), TorchOptimizer(epochs=200, learning_rate=0.03))


def test_it_learns_the_price_and_its_greeks_are_the_prices_derivatives(pricer):
    errors = rmse(pricer, true_values(DIGITAL))
    assert errors["price_rmse"] < 0.015 and errors["price_rmse_stderr"] > 0
    greeks, up, down = (pricer.predict(SPOTS.numpy() + bump) for bump in (0, 1e-6, -1e-6))
    assert_close(greeks.delta[:, 0], (up.price - down.price) / 2e-6)
    assert_close(greeks.gamma[:, 0], (up.delta - down.delta) / 2e-6, atol=1e-6, rtol=0)


def test_loading_needs_the_class_that_was_trained(pricer, tmp_path):
    pricer.save(path := tmp_path / "pricer.safetensors")
    assert module_name(path) == "tests.training.support.Net"
    with torch.inference_mode():
        assert torch.equal(prices(Pricer.load(path, module=Net)), prices(pricer))
    with pytest.raises(InputError, match=r"module=Net\), or --module tests.training.support.Net"):
        Pricer.load(path)
    for other in (partial(Net, activation=nn.Tanh), partial(Net, width=5)):
        with pytest.raises(InputError, match="does not give the prices"):
            Pricer.load(path, module=other)


@pytest.mark.slow
def test_it_exports_to_onnx(pricer, tmp_path):
    export_onnx(pricer, tmp_path / "pricer.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "pricer.onnx")
    found, greeks = session.run(None, {"inputs": SPOTS.numpy()}), pricer.predict(SPOTS.numpy())
    assert_close(found[:3], [greeks.price, greeks.delta, greeks.gamma])


@pytest.mark.slow
def test_a_graph_that_would_not_run_is_not_written(tmp_path):
    with pytest.raises(InputError, match="Erf"):
        export_onnx(fitted(partial(Net, activation=nn.GELU)), tmp_path / "pricer.onnx")
    assert not list(tmp_path.iterdir())


def test_a_seed_gives_the_same_fit_alone_and_in_a_stack():
    before, longer = torch.get_rng_state(), TorchOptimizer(epochs=20)
    stack, alone = fitted(Net, longer), fitted(Net, longer, noisy_data(1, 1), seed=1)
    assert_close(prices(stack)[1], prices(alone)[0])
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("model", [None, Net])
@pytest.mark.parametrize(
    "optimizer",
    [
        TorchOptimizer("LBFGS", 3, 1.0, max_iter=5, line_search_fn="strong_wolfe"),
        TorchOptimizer("SGD", 20, 0.03, momentum=0.9),
        partial(torch.optim.AdamW, lr=0.03, weight_decay=0.1),
    ],
    ids=["lbfgs", "sgd", "partial"],
)
def test_any_torch_optimiser(model, optimizer):
    module = DifferentialModule(model, optimizer)
    fit(module, noisy_data(), max_epochs=min(20, module.optimizer.epochs))
    losses = module.losses()["loss"]
    assert losses[-1] < 0.8 * losses[0] and len(losses) == 1 + module.trainer.max_epochs


class Unregistered(Net):
    def __init__(self, inputs):
        super().__init__(inputs)
        self.shift = torch.randn(inputs)

    def forward(self, rows):
        return super().forward(rows + self.shift)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Net(1), "_partial_: true"),
        ({"width": 3}, "_target_"),
        (partial(Net, depth=3), "unexpected keyword argument 'depth'"),
        (lambda inputs: nn.Linear(inputs, 2), r"shape \(16, 2\)"),
        (lambda inputs: nn.Linear(inputs + 1, 1), "fails on float64 rows"),
        (lambda inputs: nn.Sequential(nn.BatchNorm1d(inputs), Net(inputs)), "LayerNorm"),
        (Unregistered, "register_buffer"),
    ],
)
def test_a_module_that_cannot_be_a_pricer(model, message):
    with pytest.raises(InputError, match=message):
        fitted(model)


def test_the_default_optimiser_names_the_fix():
    with pytest.raises(InputError, match="add optimizer=torch"):
        fit(DifferentialModule(Net), noisy_data())


def test_a_wrong_option_of_the_optimiser():
    with pytest.raises(InputError, match="momentum"):
        fitted(None, TorchOptimizer(momentum=0.9))
