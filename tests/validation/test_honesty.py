"""The report against the continuous model, on contracts that nobody chose."""

import numpy as np
import pytest
import torch

from benchmarks import honesty
from benchmarks.contracts import generate
from dml_lightning.validation.exact import exact_price


def test_the_outside_truths_agree_with_the_exact_prices():
    checked = 0
    for contract in generate(seed=0, count=24):
        if (price := exact_price(contract.product)) is not None:
            inputs = contract.product.test_inputs(121)[::10]
            ours, theirs = price(inputs).numpy(), contract.price(inputs.numpy())
            np.testing.assert_allclose(ours, theirs, atol=2e-6 * np.abs(theirs).max())
            checked += 1
    assert checked >= 10


def test_a_seed_gives_the_same_contracts():
    first, again, other = ([*generate(seed, 3)][-1].product for seed in (0, 0, 1))
    assert torch.equal(first.loadings, again.loadings) and first.spot != other.spot


@pytest.mark.parametrize("index", range(3))
def test_the_first_contracts_real_errors_are_near_their_reported_ones(index):
    assert 0.3 < honesty.measure(honesty.SEED, index).ratio < 2


@pytest.mark.slow
def test_the_real_error_is_under_twice_the_reported_one():
    ratios = np.array([each.ratio for each in honesty.outcomes(honesty.SEED, 60, jobs=1)])
    assert (ratios < 2).mean() >= 0.95
    assert np.median(ratios) > 0.7


@pytest.mark.slow
def test_lewiss_heston_calls_with_no_steps_given():
    assert max(map(abs, honesty.lewis_errors().values())) < 0.1
