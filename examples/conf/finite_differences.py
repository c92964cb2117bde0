"""An estimator of your own: central differences on common random numbers."""

import torch

from dml_lightning import Estimate, Estimator


class FiniteDifferences(Estimator):
    name = "finite_differences"

    def __init__(self, bump=0.01):
        self.bump = bump  # in each input's own units

    def estimate(self, product, inputs, draws):
        def price(at):  # (samples, inputs) -> (samples,)
            paths = product.chain(at.detach(), draws)
            return paths.value(paths.run()).mean(1)

        bumps = self.bump * torch.eye(inputs.shape[1]).to(inputs)
        deltas = [(price(inputs + bump) - price(inputs - bump)) / (2 * self.bump) for bump in bumps]
        return Estimate(price(inputs), torch.stack(deltas, 1))

    def cost(self, product):  # in plain paths; `Auto` weighs the variance by it
        return 1 + 2 * len(product.inputs)
