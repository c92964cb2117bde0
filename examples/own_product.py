"""Your own payoff and SDE from Python, with no Hydra and no MLflow."""

import torch

from dml_lightning import Euler, Product, rmse, train, true_values


def one_touch(path):  # (paths, dates, assets) -> (paths,)
    return path[:, :, 0].amax(1) > 1.2


local_vol = Euler(
    drift=lambda spot, time: 0.02 * spot,
    diffusion=lambda spot, time: 0.2 * (1 - 0.4 * torch.tanh(2 * (spot - 1))) * spot,
    rate=0.02,
)
product = Product(local_vol, one_touch, maturity=1.0, steps=4)
pricer = train(product, paths=100)
greeks = pricer.predict([0.9, 1.0, 1.1])
print(greeks.price, greeks.delta[:, 0])
print(rmse(pricer, true_values(product)))
