"""Small fits that the training tests share."""

from dataclasses import replace

import torch
from torch import nn

from dml_lightning import BlackScholes, Digital, LikelihoodRatio, Product, SimulatedData, Simulation
from dml_lightning.recipe import recipe_for

DIGITAL = Product(BlackScholes(), Digital(1.1), maturity=1 / 3)
SPOTS = torch.linspace(0.6, 1.5, 10, dtype=torch.float64)[:, None]


def noisy_data(seed=0, replications=2):
    labels = LikelihoodRatio(control_variate=True)
    return SimulatedData(Simulation(DIGITAL, labels, None, 256, 10, seed, replications))


def shorten_rounds(monkeypatch, first_seconds):
    def shorter(inputs):
        recipe = recipe_for(inputs)
        return replace(recipe, rounds=replace(recipe.rounds, first_seconds=first_seconds))

    monkeypatch.setattr("dml_lightning.app.jobs.refine.recipe_for", shorter)


def prices(pricer):
    """Each replication's prices."""
    return pricer.evaluate(SPOTS, 0)[0]


class Net(nn.Module):
    """A researcher's module, with random features in a buffer."""

    def __init__(self, inputs, width=16, dropout=0.0, activation=nn.SiLU):
        super().__init__()
        self.register_buffer("mix", 1 + 0.1 * torch.randn(inputs))
        self.layers = nn.Sequential(
            nn.Linear(inputs, width),
            activation(),
            nn.Dropout(dropout),
            nn.Linear(width, width),
            activation(),
            nn.Linear(width, 1),
        )

    def forward(self, rows):
        return self.layers(rows * self.mix)
