"""A default pricer on several assets holds over its whole box, by a search that is not its own."""

import pytest
import torch

from benchmarks import domain, several_assets
from dml_lightning import NoLabels
from dml_lightning.validation import batches

#: Bounds in bp on the worst error and today's, at about twice what seeds 1 to 3 give.
BOUNDS = [(2.5, 0.8), (20, 4), (70, 10), (20, 8)]


@pytest.mark.parametrize(
    "contract",
    [*domain.NAMED, *(several_assets.random_payoff(100, index) for index in range(5))],
    ids=lambda contract: contract.kind,
)
def test_the_benchmarks_prices_are_the_products(contract):
    product = contract.product
    spots = product.centre * torch.tensor([[0.7], [1.0], [1.1]]).double()

    def batch(index):
        normals = next(batches.draws(product, index, 2**15))
        return batches.estimate(product, NoLabels(), spots, normals)["price"]

    mean, stderr = batches.mean_and_stderr(torch.stack([batch(index) for index in range(16)]))
    error = (contract.price(spots, 2**15) - mean).abs()
    assert (error < 5 * stderr + 1e-4 * contract.notional).all()
    assert stderr.max() < 0.003 * contract.notional  # so a price 2% of that off would fail


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(BOUNDS)))
def test_the_worst_error_anywhere_inside(index):
    found, (worst, today) = domain.outcome(domain.NAMED[index], seed=1), BOUNDS[index]
    assert found.worst < min(worst, 2 * found.reported) and found.today < today
