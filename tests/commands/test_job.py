"""What a job leaves in its folder."""

import hashlib
import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

from dml_lightning import Pricer
from dml_lightning.app.cli import main
from dml_lightning.app.jobs.plan import Point, make_plan
from dml_lightning.app.sweeps.compose import Composer
from tests.commands.support import cli, succeed


@pytest.fixture(autouse=True)
def folder(workspace):
    return workspace


@pytest.fixture
def examples(folder, pytestconfig, monkeypatch):
    copy = shutil.copytree(pytestconfig.rootpath / "examples/conf", folder / "conf")
    monkeypatch.syspath_prepend(copy)
    yield copy
    for name in ("corridor", "local_vol", "own_constants"):
        sys.modules.pop(name, None)


def run(folder, overrides, config_dir=None):
    own = ["--config-dir", config_dir] if config_dir else []
    succeed(*own, *overrides.split(), "hydra.run.dir=.")
    return [json.loads((folder / name).read_text()) for name in ("metrics.json", "notes.json")]


def test_the_files_agree_with_each_other(folder):
    metrics, notes = run(folder, "samples=256 labels.gamma=true labels=conditional")
    table, pricer = pd.read_csv("predictions.csv"), Pricer.load(folder)
    np.testing.assert_allclose(table["gamma_spot"], pricer.predict(table).gamma[:, 0, 0])
    for kind, column in {"price": "price", "delta": "delta_spot", "gamma": "gamma_spot"}.items():
        error = ((table[column] - table[f"true_{column}"]) ** 2).mean() ** 0.5
        assert metrics[f"{kind}_rmse"] == pytest.approx(error)
    assert metrics["label_seconds"] > 0 and metrics["fit_seconds"] > 0
    assert (notes["labels"], notes["audit"], notes["warnings"]) == ("conditional", "passed", [])
    assert pricer.settings["samples"] == 256
    curves = ["loss", "price_loss", "delta_loss", "gamma_loss"]
    assert list(pd.read_csv("losses.csv")) == ["epoch", *curves]
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_truth_does_not_reach_the_fit(folder):
    weights, errors = [], []
    for paths in (16, 1024):
        metrics, notes = run(folder, f"product=heston samples=128 paths=8 reference.paths={paths}")
        weights.append(Pricer.load(folder).weights)
        errors.append(metrics["price_rmse"])
        assert paths > 16 or "raise reference.paths" in notes["warnings"][0]
    assert weights[0].equal(weights[1]) and errors[0] != errors[1]


def test_biased_labels_warn_twice(folder):
    _, notes = run(folder, "labels=pathwise optimizer.epochs=5 replications=2")
    assert notes["audit"] == "failed"
    assert "Use labels=conditional" in notes["warnings"][0]
    assert "audit failed" in notes["warnings"][1]


def test_a_diverged_fit_saves_nothing(folder):
    assert "diverged" in cli("recipe=paper", "optimizer.learning_rate=1e9", "hydra.run.dir=.").err
    assert not list(folder.glob("*.safetensors"))


def test_the_pilots_choice_is_fitted(folder):
    common = "labels=pathwise samples=256 optimizer.epochs=10"
    piloted, _ = run(folder, f"{common} pilot.lambdas=[10,0] pilot.samples=64 pilot.replications=2")
    assert piloted["pilot_lambda"] == 0
    assert piloted["price_rmse"] == run(folder, f"{common} lambda=0")[0]["price_rmse"]


def test_simulate_then_train_on_the_file(folder):
    main(["simulate", "labels.csv", "product=call", "+product.vary.vol=[0.1,0.4]", "samples=500"])
    assert list(pd.read_csv("labels.csv")) == ["spot", "vol", "price", "delta_spot", "delta_vol"]
    metrics, notes = run(folder, "product=file product.path=labels.csv optimizer.epochs=30")
    assert metrics["price_rmse"] < 2 * metrics["price_label_noise"] and notes["audit"] == "passed"
    assert any("100 held-out rows, so they include label noise" in note for note in notes["notes"])
    digest = hashlib.sha256((folder / "labels.csv").read_bytes()).hexdigest()
    assert Pricer.load(folder).settings["hashes"] == {"path": digest}


def test_a_columns_name_stays_text_in_the_plot_and_the_table(folder):
    spots = np.linspace(0, 1, 50)
    pd.DataFrame({r"=$\frac$": spots, "price": spots**2}).to_csv("labels.csv", index=False)
    run(folder, "product=file product.path=labels.csv recipe=paper optimizer.epochs=2")
    assert (folder / "predictions.csv").read_text().startswith(r"'=$\frac$,price")


@pytest.mark.parametrize("product", ["corridor", pytest.param("local_vol", marks=pytest.mark.slow)])
def test_the_example_products(folder, examples, product):
    metrics, notes = run(folder, f"product={product} reference.paths=16384", examples)
    assert notes["audit"] == "passed"
    assert metrics["price_rmse"] < 0.002 and metrics["delta_rmse"] < 0.03


def test_editing_a_module_that_yours_imports_makes_another_job(examples):
    def plan():
        return make_plan(Composer(examples).compose(["product=corridor"]), Point([]))[0]

    module, constants = examples / "corridor.py", examples / "own_constants.py"
    module.write_text(module.read_text() + "\nfrom own_constants import SIGN\n")
    constants.write_text("SIGN = 1\n")
    before = plan()
    constants.write_text("SIGN = -1\n")
    assert list(before.settings["hashes"]) == ["corridor", "own_constants"]
    assert before.fingerprint != plan().fingerprint
