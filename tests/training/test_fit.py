import subprocess
import sys

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import CSVLogger

from benchmarks import jobs
from dml_lightning import (
    Adam,
    Barrier,
    BlackScholes,
    DifferentialModule,
    Digital,
    DivergedError,
    GaussNewton,
    InputError,
    LabelWarning,
    LikelihoodRatio,
    Loss,
    Model,
    NoLabels,
    Pathwise,
    Product,
    SimulatedData,
    Simulation,
    fit,
    pilot_search,
    rmse,
    train,
    true_values,
)
from dml_lightning.training.optimizers import levenberg_marquardt

DIGITAL = Product(BlackScholes(), Digital(1.1), maturity=1 / 3)
SPOTS = np.linspace(0.6, 1.5, 10)
OPTIMIZERS = pytest.mark.parametrize(
    "optimizer", [Adam(8), GaussNewton(8)], ids=["adam", "gauss_newton"]
)


def prices(**settings):
    pricer = train(DIGITAL, samples=512, **settings)
    return pricer.evaluate(torch.from_numpy(SPOTS)[:, None], 0)[0]


@OPTIMIZERS
def test_a_seed_gives_the_same_fit_alone_and_in_a_stack(optimizer):
    settings = {"optimizer": optimizer, "precision": "64-true"}
    stack = prices(replications=3, **settings)
    torch.testing.assert_close(stack[2], prices(seed=2, **settings)[0])
    assert (stack[0] - stack[1]).abs().max() > 1e-4
    assert torch.equal(prices(optimizer=optimizer), prices(optimizer=optimizer))


@OPTIMIZERS
def test_lambda_zero_is_training_on_prices_alone(optimizer):
    alone = prices(optimizer=optimizer, estimator=NoLabels())
    settings = {"optimizer": optimizer, "estimator": LikelihoodRatio(gamma=True)}
    assert torch.equal(prices(loss=Loss(0, 0), **settings), alone)
    assert not torch.equal(prices(**settings), alone)


def test_gauss_newton_does_not_depend_on_its_chunks(monkeypatch):
    settings = {
        "optimizer": GaussNewton(4, curvature_samples=200),
        "precision": "64-true",
        "replications": 2,
    }
    whole = prices(**settings)
    monkeypatch.setattr(levenberg_marquardt, "_BLOCK_VALUES", 1)
    torch.testing.assert_close(prices(**settings), whole)


def test_gauss_newton_stops_by_itself():
    losses = jobs.run("product=digital labels=lrm_gamma optimizer.epochs=1000").module.losses()
    assert list(losses) == ["loss", "price_loss", "delta_loss", "gamma_loss"]
    assert len(losses["loss"]) < 100 and losses["price_loss"][-1] < 0.01 * losses["price_loss"][0]


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_train_works_with_autograd_off(mode):
    with mode():
        product = Product(BlackScholes(), Digital(1.1), maturity=1 / 3)
        inside = train(product, max_epochs=5)
    assert torch.equal(inside.weights, train(product, max_epochs=5).weights)


@pytest.mark.parametrize(
    ("overrides", "most"),
    [
        ("product=basket product.dynamics.assets=3", 1e-4),
        ("product=digital +product.vary={rate:[0,0.0001],dividend:[0,0.0001]}", 1e-3),
        ("product=call +product.vary={rate:[0,0.0001]} recipe=paper", 0.01),
    ],
)
def test_a_direction_that_hardly_moves_the_price_does_not_spoil_the_fit(overrides, most):
    assert jobs.run(f"{overrides} samples=1024 replications=2").errors["price"].max() < most


def test_the_kink_at_a_continuous_barrier_is_fitted():
    put = Barrier(1.04, 1.3, "up", kind="put", monitoring="continuous")
    metrics = train(Product(BlackScholes(0.58), put, maturity=4.5)).report["metrics"]
    assert metrics["price_max_error"] < 0.005


def test_a_diverged_fit_gives_no_pricer():
    with pytest.raises(DivergedError, match=r"Lower optimizer\.learning_rate"):
        train(DIGITAL, optimizer=Adam(10, learning_rate=1e9))


def test_biased_labels_fail_the_audit_before_training():
    with pytest.warns(LabelWarning) as caught:
        train(DIGITAL, estimator=Pathwise(), max_epochs=3)
    assert any("audit failed" in str(warning.message) for warning in caught)


def test_constant_prices_give_a_constant_pricer_and_a_warning():
    with pytest.warns(LabelWarning, match="Every price label is 0"):
        greeks = train(Product(BlackScholes(), Digital(100))).predict(SPOTS)
    assert abs(greeks.price).max() < 1e-14 and abs(greeks.gamma).max() < 1e-14


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": Model(activation="relu"), "estimator": LikelihoodRatio(gamma=True)}, "no gamma"),
        (
            {"model": Model(width=100), "optimizer": GaussNewton(tolerance=1)},
            "at most 5,000 weights",
        ),
        ({"precision": "bf16-mixed"}, "needs trainer.precision"),
        ({"devices": 2, "accelerator": "cpu"}, "one CPU or CUDA device"),
        ({"max_epoch": 3}, "Did you mean 'max_epochs'"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        train(DIGITAL, **settings)


def test_an_interrupt_is_not_an_exit():
    class Interrupt(Callback):
        def on_train_epoch_end(self, *_):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(DIGITAL, callbacks=[Interrupt()])


@OPTIMIZERS
@pytest.mark.filterwarnings("ignore")
def test_it_works_with_your_own_trainer_and_logger(optimizer, tmp_path):
    module = DifferentialModule(optimizer=optimizer)
    trainer = Trainer(
        max_epochs=4, logger=CSVLogger(tmp_path), default_root_dir=tmp_path, accelerator="cpu"
    )
    trainer.fit(module, SimulatedData(Simulation(DIGITAL)))
    assert trainer.callback_metrics["loss"].item() == pytest.approx(module.losses()["loss"][-1])
    assert module.pricer().inputs == ["spot"]


def test_the_pilot_turns_down_a_lambda_that_does_harm():
    data = SimulatedData(Simulation(DIGITAL, Pathwise()))
    scores = pilot_search(DifferentialModule(optimizer=GaussNewton(20)), data, [0, 10], 128, 2)
    assert scores[0] < scores[10] / 2


def test_errors_are_means_over_replications():
    pricer, truth = train(DIGITAL, replications=3, max_epochs=5), true_values(DIGITAL).values
    each = (pricer.evaluate(truth.inputs[0], 0)[0] - truth.price).square().mean(1).sqrt()
    metrics = rmse(pricer, truth)
    assert metrics["price_rmse"] == pytest.approx(each.mean().item())
    assert metrics["price_rmse_stderr"] == pytest.approx(each.std().item() / 3**0.5)


def test_the_python_example_runs_with_no_hydra_or_mlflow(pytestconfig):
    code = (
        "import runpy, sys; found = runpy.run_path('examples/own_product.py');"
        "assert 0.2 < found['greeks'].price[1] < 0.4;"
        "assert not {'hydra', 'mlflow'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "delta_rmse" in done.stdout


def test_a_subclass_can_change_the_targets_in_its_own_setup():
    class Halved(SimulatedData):
        def setup(self, stage):
            super().setup(stage)
            self.targets = self.targets.take(slice(len(self.targets) // 2))

    data = Halved(Simulation(DIGITAL, samples=256))
    fit(DifferentialModule(optimizer=GaussNewton(8)), data)
    assert len(data.targets) == 128
