"""The checks that `test_device.py` runs in its worker, on the test device."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint

import dml_lightning as dml
from dml_lightning.app.jobs.build import build
from dml_lightning.app.sweeps.compose import Composer, job_config
from dml_lightning.devices import full_precision, simulating_on
from dml_lightning.training.saving.checkpoints import INTERVAL_VARIABLE
from tests.devices.device import DEVICE, NAME, TRAINER, watched
from tests.training.support import DIGITAL, Net, noisy_data, prices, shorten_rounds

torch.set_num_threads(1)
warnings.simplefilter("ignore")
EXAMPLES = Path(__file__).parents[2] / "examples/conf"
ON_CPU = "simulated on the CPU"


def job(overrides, device=True):
    placed = [f"trainer.accelerator={NAME}", f"+trainer.strategy={NAME}"] * device
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(EXAMPLES)
        return build(job_config(Composer(EXAMPLES).compose([*overrides.split(), *placed])))


def fell_back(notes):
    return [note for note in notes if ON_CPU in note]


def the_device_keeps_cudas_rules():
    there, here = torch.ones(2, device=DEVICE), torch.ones(2)
    for mistake in (
        lambda: there + here,
        lambda: torch.stack([there[0], here[0]]),
        lambda: here[there.long()],
        lambda: here[0].add_(there[0]),
        lambda: there.numpy(),
        lambda: np.asarray(there),
        lambda: there.long() @ there.long(),
        lambda: torch.randn(2, device=DEVICE, generator=torch.Generator()),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    with watched(host=True) as usage:
        assert (there[here.long()] * here[0]).sum().item() == 2
    assert (usage.operations, usage.waits.total(), usage.uploads.total()) == (4, 1, 1)
    assert (usage.values, usage.host_values) == (5, 2)


def labels_are_the_cpus(overrides):
    """Sobol's points are the same on any device, so the labels differ only by rounding."""
    simulation = job(f"{overrides} samples=64 paths=4", device=False).source
    found, expected = simulation.run(DEVICE), simulation.run()
    assert found.price.device == DEVICE and not fell_back(simulation.notes()), simulation.notes()
    if not isinstance(simulation.sampling, dml.Sobol):
        assert (found.price.mean().item() - expected.price.mean()).abs() < expected.price.std()
        return
    for name in ("inputs", "price", "delta", "gamma"):
        theirs = getattr(expected, name)
        assert (getattr(found, name).cpu() - theirs).norm() <= 1e-5 * theirs.norm(), name


def a_run_gives_the_cpus_pricer(overrides):
    """Labels, fit and report."""
    found, expected = (job(overrides, device).run() for device in (True, False))
    assert found.module.fit_device == str(DEVICE) and not fell_back(found.report.notes)
    assert found.module.data.labels.price.device == DEVICE
    assert found.metrics.keys() == expected.metrics.keys()
    for name in ("price_rmse", "validation_rmse"):
        assert found.metrics[name] == pytest.approx(expected.metrics[name], rel=0.25), name


def each_stage_computes_on_the_device(overrides):
    """Of all the numbers that a stage computes, nearly all come from the device."""
    made = job(overrides)
    made.fit()  # for the trials and analyses, which are small and stay on the CPU
    shares = {}

    def stage(name, function):
        def counted(*arguments, **keywords):
            with watched(host=True) as usage:
                result = function(*arguments, **keywords)
            shares.setdefault(name, []).append(usage)
            return result

        return counted

    from dml_lightning.exercise import learning
    from dml_lightning.validation import duality, reference

    made = job(overrides)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dml.Simulation, "run", stage("labels", dml.Simulation.run))
        patch.setattr(learning, "learn", stage("policy", learning.learn))
        patch.setattr(duality, "dual_gap", stage("dual gap", duality.dual_gap))
        patch.setattr(reference.Reference, "at", stage("reference", reference.Reference.at))
        made.run()
    exercise = ["policy", "dual gap"] if made.source.product.exercise else []
    assert shares.keys() == {"labels", "reference", *exercise}
    for name, usages in shares.items():
        device, host = (sum(getattr(u, kind) for u in usages) for kind in ("values", "host_values"))
        assert device > 4 * host, (name, device, host)


def phoenix_usage():
    simulation = job("product=phoenix samples=2048 paths=64", device=False).source
    simulation.run(DEVICE)
    with watched() as usage:
        simulation.run(DEVICE)
    return usage.operations, usage.waits + usage.uploads


MODULES = {
    "gauss_newton": lambda loss: dml.DifferentialModule(
        None, dml.GaussNewton(9, 0, None, 64), loss
    ),
    "soap": lambda loss: dml.DifferentialModule(None, dml.Soap(9), loss),
    "adam": lambda loss: dml.DifferentialModule(None, dml.Adam(9, batch_size=64), loss),
    "own module": lambda loss: dml.DifferentialModule(
        partial(Net, width=4, dropout=0.1), dml.TorchOptimizer("AdamW", 9, batch_size=64), loss
    ),
}


def a_fit_with_a_term_resumes(kind):
    def run(**arguments):
        module = MODULES[kind](dml.Loss(terms=[dml.NegativeGamma(1e-4)]))
        return prices(dml.fit(module, noisy_data(), **arguments))

    with tempfile.TemporaryDirectory() as folder:
        saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1, monitor="validation_rmse")
        unbroken, path = run(callbacks=saver, **TRAINER), Path(folder, "epoch=6.ckpt")
        assert torch.equal(run(ckpt_path=path, **TRAINER), unbroken)
        torch.testing.assert_close(run(ckpt_path=path), unbroken, atol=0.01, rtol=0)  # on the CPU


def waits_in_a_step(kind):
    """The waits and uploads of a late step, which measures no noise."""

    class Counter(Callback):
        monitor = "nothing"

        def on_train_batch_start(self, *_):
            self.watch = watched()
            self.usage = self.watch.__enter__()

        def on_train_batch_end(self, *_):
            self.watch.__exit__(None, None, None)

    data = dml.SimulatedData(dml.Simulation(DIGITAL, dml.LikelihoodRatio(gamma=True), samples=256))
    dml.fit(MODULES[kind](None), data, callbacks=(counter := Counter()), **TRAINER)
    assert counter.usage.operations > 50
    return counter.usage.waits + counter.usage.uploads


def rounds_run_and_resume(overrides):
    def interrupt(pricer, last):
        kept.append(last)
        if len(kept) == 2:
            raise KeyboardInterrupt

    kept = []
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        shorten_rounds(patch, 0.1)
        patch.setenv(INTERVAL_VARIABLE, "0")
        made, path = job(overrides), Path(folder, "rounds.ckpt")
        with pytest.raises(KeyboardInterrupt), watched(host=True) as usage:
            made.fit(checkpoint=path, keep=interrupt)
        assert usage.share > 0.5 and kept[1].samples > kept[0].samples
        second = kept.pop()
        with pytest.raises(KeyboardInterrupt):
            made.fit(checkpoint=path, keep=interrupt)
        assert kept[1] == second


def a_time_limit_runs():
    result = dml.Job(DIGITAL, max_seconds=6, **TRAINER).run()
    assert result.metrics["rounds"] >= 2 and result.metrics["price_rmse"] < 1e-3


WEIGHTS = torch.tensor([0.25, 0.75], dtype=torch.float64)


class Accumulator(dml.Contract):
    state = {"gained": 0.0, "hits": 0, "doubled": False}

    def level(self, spots):
        return spots.mean(1)

    def advance(self, date, spots, state):
        gain = self.level(spots) - 1
        changes = {"gained": state["gained"] + gain.relu(), "hits": state["hits"] + (gain > 0)}
        changes |= {"doubled": state["doubled"] | (gain < -0.1), "alive": gain < 0.2}
        return gain * (1 + state["doubled"]), changes


class WeightedAccumulator(Accumulator):
    def level(self, spots):
        return spots @ WEIGHTS


PAYOFFS = {
    "contract": Accumulator(),
    "contract with a constant": WeightedAccumulator(),
    "torch": lambda path: (path[:, -1].amax(1) > 1) * path[:, 0, 0],
    "constant": lambda path: (path[:, -1] @ WEIGHTS - 1).relu(),
    "numpy": lambda path: torch.from_numpy(np.maximum(path.detach().numpy()[:, -1, 0] - 1, 0)),
}


def a_users_payoff_runs(kind, settings):
    def run(**trainer):
        exercise = dml.Exercise(paths=256) if settings.get("exercise") else None
        model = dml.BlackScholes(assets=2)
        product = dml.Product(model, PAYOFFS[kind], steps=2, exercise=exercise)
        sizes = {"samples": 256, "paths": 8, "reference_paths": 64}
        return dml.Job(product, **sizes, **settings.get("job", {}), **trainer).run()

    found, expected = run(**TRAINER), run()
    assert found.module.fit_device == str(DEVICE)
    assert len(fell_back(found.report.notes)) == (kind not in ("torch", "contract")), (
        found.report.notes
    )
    assert found.metrics["price_rmse"] == pytest.approx(expected.metrics["price_rmse"], rel=0.25)


def faults_are_named():
    """Only rare paths meet them, so the trial on the device passes."""
    rooted = dml.Product(dml.BlackScholes(), lambda path: (3.5 - path[:, -1, 0]).sqrt(), steps=2)
    simulation = dml.Simulation(rooted, dml.NoLabels(), samples=4096, paths=64)
    assert simulation.usable(DEVICE) == DEVICE
    with pytest.raises(dml.InputError, match="The payoff returned NaN"):
        simulation.run(DEVICE)


def a_label_file_runs():
    with tempfile.TemporaryDirectory() as folder:
        path, spots = Path(folder, "labels.csv"), np.random.default_rng(0).random(256)
        path.write_text("spot,price,delta\n" + "".join(f"{s},{s * s},{2 * s}\n" for s in spots))
        pilot = {"lambdas": [1], "samples": 64, "replications": 1}
        assert (
            dml.Job(dml.LabelFile(path), pilot=pilot, **TRAINER).run().metrics["price_rmse"] < 1e-3
        )


def tf32_changes_nothing(switch):
    def run(own_trainer):
        module = dml.DifferentialModule(optimizer=dml.GaussNewton(5))
        if own_trainer:
            quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
            Trainer(max_epochs=5, enable_model_summary=False, **quiet, **TRAINER).fit(
                module, noisy_data()
            )
        else:
            dml.fit(module, noisy_data(), **TRAINER)
        return prices(module.pricer())

    def square():
        matrix = torch.full((2, 2), 1 + 2**-14, device=DEVICE)
        return (matrix @ matrix)[0, 0].item()

    expected, matmul = run(False), torch.backends.cuda.matmul
    try:
        if switch == "overall":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        assert torch.equal(run(False), expected) and torch.equal(run(True), expected)
        with simulating_on(DEVICE), full_precision():
            assert square() > 2
        assert square() == 2  # the user's setting is back, and the device does round
    finally:
        torch.set_float32_matmul_precision("highest")
