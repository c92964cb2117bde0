"""Lightning's own features, under each kind of optimiser."""

import signal
from functools import partial
from itertools import chain, repeat
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.strategies import SingleDeviceStrategy

from dml_lightning import (
    Adam,
    DifferentialModule,
    GaussNewton,
    InputError,
    LabelData,
    LabelWarning,
    Loss,
    Model,
    Simulation,
    fit,
    pilot_search,
)
from dml_lightning.training.optimizers.settings import TorchOptimizer
from dml_lightning.training.saving import autosave
from dml_lightning.training.saving.checkpoints import INTERVAL_VARIABLE
from tests.training.support import Net, noisy_data, prices

MODULES = {  # 9 epochs pass the first measuring of the noise; an epoch of Adam has 4 batches
    "adam": lambda: DifferentialModule(optimizer=Adam(9, batch_size=64)),
    "gauss_newton": lambda: DifferentialModule(optimizer=GaussNewton(9, tolerance=0)),
    "own": lambda: DifferentialModule(
        partial(Net, width=4, dropout=0.1), TorchOptimizer("AdamW", 9, batch_size=128)
    ),
}
ALL = pytest.mark.parametrize("kind", MODULES)
BOTH = pytest.mark.parametrize("kind", ["adam", "gauss_newton"])


def outcome(kind, data=None, **arguments):
    module = MODULES[kind]()
    pricer = fit(module, data or noisy_data(), **arguments)
    return prices(pricer).tolist(), module.losses(), module.trainer.global_step


class At(Callback):
    """Does something once the fit has taken `step` steps, and counts its own steps."""

    def __init__(self, step=None, action=None):
        self.step, self.action, self.steps, self.monitor = step, action, 0, "nothing"

    def on_train_batch_end(self, trainer, *_):
        self.steps += 1
        if trainer.global_step == self.step:
            self.action()


@ALL
@pytest.mark.parametrize("every", [{"every_n_epochs": 3}, {"every_n_train_steps": 7}])
def test_a_resumed_fit_equals_an_unbroken_one(kind, every, tmp_path):
    saver = ModelCheckpoint(tmp_path, save_top_k=-1, **every)
    unbroken = outcome(kind, callbacks=saver)
    assert unbroken == outcome(kind) and list(tmp_path.iterdir())
    for path in tmp_path.iterdir():
        counter, done = At(), torch.load(path, weights_only=True)["global_step"]
        assert outcome(kind, ckpt_path=path, callbacks=counter) == unbroken, path
        assert counter.steps == unbroken[2] - done


@BOTH
def test_max_steps_ends_a_fit_that_can_go_on(kind, tmp_path):
    saver = ModelCheckpoint(tmp_path, "cut")
    assert outcome(kind, max_steps=6, callbacks=saver)[2] == 6
    assert outcome(kind, ckpt_path=tmp_path / "cut.ckpt") == outcome(kind)
    assert outcome(kind, ckpt_path=tmp_path / "cut.ckpt", max_steps=8) == outcome(kind, max_steps=8)


@BOTH
def test_a_fit_that_validates_resumes_with_its_callbacks_state(kind, tmp_path):
    def run(**arguments):
        stop = EarlyStopping("validation_rmse", min_delta=10, patience=5)
        saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1, enable_version_counter=False)
        return outcome(kind, callbacks={"stop": stop, "save": saver}, **arguments)

    unbroken = run()
    assert len(unbroken[1]["loss"]) == 1 + 6
    assert run(ckpt_path=tmp_path / "epoch=2.ckpt") == unbroken


def test_a_converged_fit_takes_no_further_step(tmp_path):
    first = fit(DifferentialModule(), noisy_data(), callbacks=ModelCheckpoint(tmp_path, "end"))
    counter = At()
    again = fit(
        DifferentialModule(), noisy_data(), ckpt_path=tmp_path / "end.ckpt", callbacks=counter
    )
    assert counter.steps == 0 and torch.equal(prices(again), prices(first))


@ALL
@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_load_from_checkpoint_gives_the_pricer(kind, precision, tmp_path):
    module, path = MODULES[kind](), tmp_path / "end.ckpt"
    pricer = fit(
        module, noisy_data(), callbacks=ModelCheckpoint(tmp_path, "end"), precision=precision
    )
    if kind == "own":
        with pytest.raises(InputError, match="model=CLASS"):
            DifferentialModule.load_from_checkpoint(path)
    own = {"model": Net} if kind == "own" else {}
    loaded = DifferentialModule.load_from_checkpoint(path, weights_only=True, **own)
    assert torch.equal(prices(loaded.pricer()), prices(pricer))
    assert (loaded.losses(), loaded.settings()) == (module.losses(), module.settings())


@pytest.mark.filterwarnings("ignore")
def test_a_loaded_module_validates_and_trains_on(tmp_path):
    module, loaded = MODULES["gauss_newton"](), MODULES["gauss_newton"]()
    fit(module, noisy_data())
    loaded.load_state_dict(module.state_dict())
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    [scores] = trainer.validate(loaded, noisy_data(), verbose=False)
    assert scores["validation_rmse"] == pytest.approx(module.validation_rmse())
    with pytest.raises(InputError, match="other labels"):
        fit(loaded, noisy_data(seed=5))
    fit(loaded, noisy_data())
    assert loaded.losses()["loss"][0] < module.losses()["loss"][0] / 2


@BOTH
@pytest.mark.parametrize("metric", ["loss", "validation_rmse"])
def test_early_stopping_needs_no_logger(kind, metric):
    _, losses, _ = outcome(kind, callbacks=EarlyStopping(metric, min_delta=1e3, patience=2))
    assert len(losses["loss"]) == 1 + 3


@BOTH
def test_a_logger_gets_each_epoch_and_changes_nothing(kind, tmp_path):
    logger, module = CSVLogger(tmp_path), MODULES[kind]()
    pricer = fit(module, noisy_data(), logger={"csv": logger}, callbacks=LearningRateMonitor())
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert logged["loss"].dropna().tolist() == pytest.approx(module.losses()["loss"][1:])
    scores = logged["validation_rmse"].dropna().tolist()
    assert len(scores) == 9 and scores[-1] == pytest.approx(module.validation_rmse())
    assert prices(pricer).tolist() == outcome(kind)[0]


def test_the_pilot_leaves_callbacks_and_loggers_alone(tmp_path):
    counter, arguments = At(), {"logger": CSVLogger(tmp_path), "default_root_dir": tmp_path}
    pilot_search(MODULES["adam"](), noisy_data(), [1], 64, 1, callbacks=[counter], **arguments)
    assert counter.steps == 0 and not list(tmp_path.iterdir())


def test_the_advice_on_half_precision_works():
    for kind in ("adam", "gauss_newton"):
        with pytest.raises(InputError, match="bf16-mixed"):
            outcome(kind, precision="bf16-true")
    losses = outcome("adam", precision="bf16-mixed")[1]["price_loss"]
    assert losses[-1] < losses[0] / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gradient_clip_val": 1.0}, "no gradient to clip"),
        ({"accumulate_grad_batches": 2}, "no batches to accumulate"),
        ({"callbacks": {"stop": {"monitor": "loss"}}}, "no Lightning Callback"),
        ({"logger": "csv"}, "no Lightning Logger"),
        ({"ckpt_path": "missing.ckpt"}, "no checkpoint at"),
        ({"callbacks": EarlyStopping("val_loss")}, "`val_loss` which is not available"),
        ({"callbacks": ModelCheckpoint(monitor="val_loss")}, "could not find the monitored key"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        outcome("gauss_newton", **arguments)


@pytest.mark.filterwarnings("ignore")
def test_apples_gpu_is_refused_in_a_trainer_of_your_own(monkeypatch):
    data = noisy_data()
    data.trainer = Trainer(accelerator="cpu", logger=False)
    monkeypatch.setattr(SingleDeviceStrategy, "root_device", torch.device("mps"))
    with pytest.raises(InputError, match='accelerator="cpu"'):
        data.setup("fit")


@pytest.mark.filterwarnings("ignore")
def test_subclasses_work_in_a_trainer_of_your_own(tmp_path):
    class Ready(LabelData):
        def make_labels(self, device):
            return noisy_data().make_labels(device)

        def train_dataloader(self):
            return torch.utils.data.DataLoader(
                [(part.points, part.values) for part in self.targets.split(64)], batch_size=None
            )

    class Logged(DifferentialModule):
        def training_step(self, batch, batch_idx):
            points, _ = batch
            self.log("samples", float(points.shape[2]), on_epoch=True)
            return super().training_step(batch, batch_idx)

    for data in (Ready(), noisy_data()):
        module = Logged(optimizer=Adam(9, batch_size=64))
        trainer = Trainer(max_epochs=9, accelerator="cpu", default_root_dir=tmp_path)
        trainer.fit(module, data)
        # Ready labels come with no product, so nothing says that their price is never negative.
        assert prices(module.pricer()).clamp(min=0).tolist() == outcome("adam")[0]
        assert module.data is data and module.fit_device == "cpu"


def test_a_short_fit_saves_nothing(tmp_path):
    outcome("gauss_newton", checkpoint=tmp_path / "fit.ckpt")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Where a fit saves itself before every step."""
    monkeypatch.setenv(INTERVAL_VARIABLE, "0")
    return tmp_path / "fit.ckpt"


@BOTH
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_a_long_fit(kind, number, path, monkeypatch):
    handlers = [signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)]
    unbroken = outcome(kind)
    clock = chain([0], repeat(10))  # one interval passes, so only the signal saves a later step
    monkeypatch.setattr(autosave, "time", SimpleNamespace(monotonic=clock.__next__))
    monkeypatch.setenv(INTERVAL_VARIABLE, "1e-9")
    with pytest.raises(KeyboardInterrupt):
        outcome(kind, checkpoint=path, callbacks=At(7, partial(signal.raise_signal, number)))
    assert handlers == [signal.getsignal(each) for each in (signal.SIGTERM, signal.SIGINT)]
    monkeypatch.delenv(INTERVAL_VARIABLE)
    data, counter = noisy_data(), At()
    data.make_labels = None  # they took over an interval, so the checkpoint has them
    assert outcome(kind, data, checkpoint=path, callbacks=counter) == unbroken
    assert counter.steps == unbroken[2] - 7


def test_a_second_ctrl_c_does_not_wait(path):
    def twice():
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        outcome("gauss_newton", checkpoint=path, callbacks=At(3, twice))
    assert torch.load(path)["global_step"] == 2


def test_a_finished_fit_is_not_run_again(path):
    def run(counter):
        stop = EarlyStopping("loss", min_delta=1e3, patience=2)
        return outcome("gauss_newton", checkpoint=path, callbacks=[stop, counter])

    assert run(At()) == run(counter := At()) and counter.steps == 0


@pytest.mark.parametrize("cause", ["cut", "flipped", "settings", "simulation", "ready labels"])
def test_a_checkpoint_that_does_not_fit_is_dropped(cause, path):
    def run(seed=0, loss=None, **arguments):
        data = noisy_data(seed)
        if cause == "ready labels":
            data = LabelData(Simulation.run(data.simulation))
        return prices(fit(DifferentialModule(Model(), GaussNewton(3), loss), data, **arguments))

    run(checkpoint=path)
    content, changes = path.read_bytes(), {}
    if cause == "cut":
        path.write_bytes(content[:-100])
    elif cause == "flipped":
        weights = torch.load(path)["state_dict"]["weights"].numpy().tobytes()
        path.write_bytes(content.replace(weights, weights[::-1]))
    else:
        changes = {"loss": Loss(2)} if cause == "settings" else {"seed": 7}
    with pytest.warns(LabelWarning, match="starts again"):
        assert torch.equal(run(checkpoint=path, **changes), run(**changes))
