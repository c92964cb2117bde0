"""The TARF and the cliquet in examples/ pay by their terms."""

from pathlib import Path

import pytest
import torch
from hydra.utils import instantiate
from omegaconf import OmegaConf

from dml_lightning import BlackScholes, Product

EXAMPLES = Path(__file__).parents[2] / "examples/conf"


def value(name, monkeypatch, spot, path):
    monkeypatch.syspath_prepend(EXAMPLES)
    config = OmegaConf.load(EXAMPLES / f"product/{name}.yaml")
    payoff = instantiate(config.payoff, _convert_="all")
    product = Product(BlackScholes(), payoff, today=config.get("today"))
    chain = product.chain(torch.tensor([[spot]]).double(), torch.zeros(len(path), 1, 1, 1).double())
    return chain.value(torch.tensor(path).double().log().view(-1, 1, 1, 1)).item()


def test_the_tarf_ends_at_its_target(monkeypatch):
    path = [1.2, 0.95, 1.1, *[0.5] * 9]
    assert value("tarf", monkeypatch, 1, path) == pytest.approx(0.2 - 2 * 0.05 + 0.1, 1e-5)


def test_the_cliquet_caps_each_return_from_its_fixing(monkeypatch):
    found = value("cliquet", monkeypatch, 1, [1.01, 4, 4, 3.92])
    assert found == pytest.approx(0.01 + 0.05 - 0.02, 1e-5)
