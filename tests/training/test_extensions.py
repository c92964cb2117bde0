"""Users' metrics, and a researcher's loss, metric and module from the command line."""

import csv
import inspect
import json
import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning.callbacks import ModelCheckpoint

from dml_lightning import (
    DifferentialModule,
    InputError,
    Job,
    LabelFile,
    LabelWarning,
    Model,
    fit,
    train,
)
from tests.commands.support import cli, succeed
from tests.training.support import DIGITAL, noisy_data

OWN = """
from dml_lightning import Loss, LossTerm
from tests.training.support import Net

class Cap(LossTerm):
    def residuals(self, greeks, inputs):
        return (greeks.price - 0.5).relu()

class Prices(Loss):
    def __init__(self, lambda_delta, lambda_gamma, weighting):
        super().__init__(0, 0, weighting)

def price_at(pricer, labels, spot):
    return pricer.predict([spot]).price[0]
"""
QUICK = ("--config-dir", "conf", "samples=256", "reference.paths=0")


@pytest.fixture
def own_folder(empty_folder):
    files = {
        "researcher.py": OWN,
        "loss/cap.yaml": "terms: {cap: {_target_: researcher.Cap, weight: 100}}",
        "model/net.yaml": "{_target_: researcher.Net, _partial_: true, width: 4}",
    }
    for name, text in files.items():
        Path("conf", name).parent.mkdir(parents=True, exist_ok=True)
        Path("conf", name).write_text(text)
    yield
    sys.modules.pop("researcher", None)


def curves(folder):
    return pd.read_csv(f"{folder}/losses.csv")


def test_a_term_and_a_metric_sweep_against_the_built_in_loss(own_folder):
    metric = "+metrics.high={_target_:researcher.price_at,spot:1.4}"
    succeed(*QUICK, "-m", "loss=default,cap", metric, "hydra.sweep.dir=sweep")
    plain, capped = (json.loads(Path(f"sweep/{job}/metrics.json").read_text()) for job in (0, 1))
    assert plain["high"] > 0.9 and capped["high"] < 0.55
    assert "cap_loss" in curves("sweep/1") and "cap_loss" not in curves("sweep/0")
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{Path('mlflow.db').resolve()}")
    runs = client.search_runs([client.get_experiment_by_name("dml_lightning").experiment_id])
    [logged] = (run.data.metrics for run in runs if "cap_loss" in run.data.metrics)
    assert logged["high"] == capped["high"]


def test_the_loss_group_takes_a_subclass_and_refuses_what_it_would_ignore(own_folder):
    succeed(*QUICK, "+loss._target_=researcher.Prices", "hydra.run.dir=run")
    assert list(curves("run")) == ["epoch", "loss", "price_loss"]
    for setting, message in {
        "+loss.lambda_delta=3": "Set lambda, and not",
        "+loss.weight=3": "under loss.terms.NAME",
        "+loss.terms.cap.weight=3": "no dml_lightning.LossTerm",
        "+metrics.high=researcher.price_at": "_target_: MODULE.FUNCTION",
    }.items():
        refused = cli(*QUICK, setting)
        assert refused.status and message in refused.err


def test_a_users_module_resumes_from_the_command_line(own_folder):
    net = (*QUICK, "model=net", "optimizer=torch", "optimizer.epochs=6")
    succeed(*net, "hydra.run.dir=whole")
    succeed(*net, "callbacks=checkpoint", "+trainer.max_steps=3", "hydra.run.dir=cut")
    succeed(*net, "+trainer.ckpt_path=cut/checkpoints/last.ckpt", "hydra.run.dir=resumed")
    assert curves("resumed").equals(curves("whole"))


def test_early_stopping_ends_a_fit_whose_gains_are_negligible(empty_folder):
    adam = ("labels=lrm", "optimizer=adam", "reference.paths=0", "callbacks=early_stopping")
    adam += ("callbacks.early_stopping.patience=10", "optimizer.learning_rate=1e-7")
    succeed(*adam, "hydra.run.dir=chosen")
    succeed(*adam, "callbacks.early_stopping.min_delta=0", "hydra.run.dir=zero")
    assert len(curves("chosen")) == 12 and len(curves("zero")) > 80


def test_a_metric_gets_the_pricer_and_fresh_labels():
    def delta_miss(pricer, labels):
        seen.append(labels)
        return np.abs(pricer.predict(labels.inputs[0]).delta - labels.delta[0].numpy()).mean()

    seen = []
    job = Job(DIGITAL, metrics={"miss": delta_miss, "none": lambda *_: math.nan}, reference_paths=0)
    with pytest.warns(LabelWarning, match="none is nan"):
        result = job.run()
    assert 0 < result.metrics["miss"] < 0.01 and "none" not in result.metrics
    assert result.pricer.report["metrics"]["miss"] == result.metrics["miss"]
    assert not np.isin(seen[0].inputs, result.module.data.labels.inputs).any()


@pytest.mark.filterwarnings("ignore")
def test_a_metric_sees_neither_a_test_file_nor_rows_of_the_fit(tmp_path):
    for name, spots in {"train": np.arange(200) * 37 % 200, "test": 1000 + np.arange(20)}.items():
        with (tmp_path / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([("spot", "price"), *((s, s * s) for s in spots)])
    seen, source = [], LabelFile(tmp_path / "train.csv", test_path=tmp_path / "test.csv")
    result = Job(source, metrics={"rows": lambda _, labels: seen.append(labels) or 0}).run()
    trained, given = (
        set(each.inputs.flatten().tolist()) for each in (result.module.data.labels, *seen)
    )
    assert given and not given & trained and given | trained == set(range(200))


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([abs], "map names"),
        ({"price_rmse": min}, "kept for"),
        ({"a b": min}, "cannot be named"),
        ({"one": lambda pricer: 0}, r"function of \(pricer, labels\)"),
        ({"many": lambda _, labels: labels.price}, "Return one number"),
        ({"fails": lambda pricer, _: pricer.vega}, r"test_extensions.py line \d+: AttributeError"),
    ],
)
def test_a_faulty_metric_is_named(metrics, message):
    with pytest.raises(InputError, match=message):
        train(DIGITAL, samples=64, metrics=metrics, reference_paths=0)


def test_train_shows_the_keywords_of_job():
    shown, own = (dict(inspect.signature(each).parameters) for each in (train, Job))
    del shown["progress"]
    assert shown == own


def test_a_checkpoint_of_weights_only_names_the_fix(tmp_path):
    saver, path = ModelCheckpoint(tmp_path, "end", save_weights_only=True), tmp_path / "end.ckpt"
    fit(DifferentialModule(), noisy_data(), callbacks=saver)
    with pytest.raises(InputError, match=r"weights only.*load_from_checkpoint"):
        fit(DifferentialModule(), noisy_data(), ckpt_path=path)
    fit(module := DifferentialModule.load_from_checkpoint(path), noisy_data())
    assert module.losses()["loss"][0] == pytest.approx(module.losses()["loss"][-1], rel=0.05)


def test_too_many_weights_are_refused_before_any_is_made():
    with pytest.raises(InputError, match=r"1,007,\d+,\d+ weights.*model\.width"):
        Job(DIGITAL, model=Model(1024, 16), replications=64)
