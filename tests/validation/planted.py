"""A stand-in for a pricer, whose error is known because a test plants it."""

import torch

from dml_lightning import Simulation
from dml_lightning.labels.estimators.base import differentiate, with_autograd
from dml_lightning.pricer.training_range import TrainingRange
from dml_lightning.validation.exact import exact_price


class Planted:
    """The exact price of `exact` plus `error(inputs)`, on the training range of `product`."""

    replications = 1

    def __init__(self, product, error, exact=None):
        self.report = {}
        self.inputs, self.assets = product.inputs, product.assets
        self.training_range = TrainingRange.around(Simulation(product, paths=1).run().inputs)
        self.price, self.error = exact_price(exact or product), error

    def outside(self, rows):
        return self.training_range.outside(rows)

    def chunks(self, rows, order):
        return [rows]

    def evaluate(self, rows, order):
        with with_autograd():
            rows = rows.clone().requires_grad_()
            found = differentiate(self.price(rows) + self.error(rows), rows, 2, self.assets)
        return [value[None] for value in (found.price, found.delta, found.gamma)[: order + 1]]


def bump(height, at, width):
    """An error of `height` around one spot."""
    return lambda rows: height * torch.exp(-(((rows[:, 0] - at) / width) ** 2) / 2)
