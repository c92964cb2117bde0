"""Each experiment's grid, with small fits, gives its figure and table."""

from pathlib import Path

import pytest

from dml_lightning.app.sweeps.catalog import config_folder
from tests.commands.support import succeed, summary

FILES = sorted((config_folder() / "experiment").glob("*.yaml"))
NAMES = [file.stem for file in FILES if "\nfigure:" in file.read_text()]
SMALL = ["samples=32", "paths=2", "replications=2", "optimizer.epochs=1", "reference.paths=64"]
FEWER = {
    "ablation": ["product=digital"],
    "basket": ["product.dynamics.assets=3"],
    "lambda_table": ["lambda=0.1,1"],
    "gamma": ["samples=32,64"],
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "digital")) for name in NAMES]
)
def test_experiment(name, workspace, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.touch())
    monkeypatch.setattr("dml_lightning.app.tracking.tracker.Tracker.publish", lambda *_, **__: None)
    succeed(f"experiment={name}", *SMALL, *FEWER.get(name, []), "hydra.sweep.dir=sweep")
    rows, table = summary(), Path("sweep/table.md").read_text()
    assert len(table.splitlines()) == len(rows) + 2
    shown = rows[-1].get("price_rmse_bound") or rows[-1]["price_rmse"]
    assert name == "ablation" or f"{float(shown):#.3g}" in table
    assert Path("sweep/figure.png").exists() and Path("sweep/figure.pdf").exists()
