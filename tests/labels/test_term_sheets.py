"""The figures of `python -m benchmarks discontinuities`, for plain functions of the path."""

import sys

import pytest
import torch

from benchmarks import jobs, term_sheets
from benchmarks.discontinuities import SEED, compare, daily_knock_in
from dml_lightning import Conditional, Simulation, Sobol, train, true_values
from dml_lightning.testing import LIMIT

#: How many times less noisy than LRM's the delta labels were measured to be.
GAINS = {
    "up-and-out call, daily": 16.1,
    "double no-touch, daily": 21.0,
    "worst-of phoenix, quarterly": 6.3,
    "the same, next date in 10 days": 8.6,
    "TARF, 12 dates": 6.4,
    "the daily call under Heston": 17.3,
    "the daily call under local vol": 2.8,
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("daily" in n)) for n in GAINS]
)
def test_the_gain_over_lrm(name):
    _, ours, lrm = compare(term_sheets.PRODUCTS[name](), 2**13 if "daily" in name else 2**12)
    assert lrm.delta / ours.delta > 0.93 * GAINS[name]


def test_the_built_in_phoenix_gets_the_labels_of_a_users_own():
    own, built_in = term_sheets.seasoned_phoenix(), jobs.simulation("product=phoenix").product
    ours, theirs = (Simulation(each, samples=256, paths=4).run() for each in (own, built_in))
    torch.testing.assert_close(ours.price, theirs.price, rtol=0, atol=1e-6)
    # Each takes the put's slope at points of its own, so the deltas agree in the mean.
    gaps = (ours.delta - theirs.delta)[0] * own.centre
    assert (gaps.mean(0).abs() < 4 * gaps.std(0) / 256**0.5).all() and gaps.std(0).max() < 0.1


@pytest.mark.slow
def test_the_seasoned_phoenix_is_fitted_to_a_few_basis_points():
    note = term_sheets.seasoned_phoenix()
    levels = torch.quasirandom.SobolEngine(3, scramble=True, seed=1).draw(31).double()
    inputs = torch.cat([torch.ones(1, 3), 0.6 + 0.6 * levels]) * note.centre
    draws = Sobol().draws(note, 1, 2**60, "cpu").paths(range(1), 2**14)
    true = Conditional().estimate(note, inputs.clone().requires_grad_(), draws)
    fitted = train(note, samples=16_384, paths=32, seed=SEED, reference_paths=0).predict(inputs)
    misses = 1e4 * (torch.as_tensor(fitted.price) - true.price)
    slips = (torch.as_tensor(fitted.delta) - true.delta) * note.centre
    assert misses.square().mean().sqrt() < 5 and misses.abs().max() < 25
    assert slips.abs().max() < 0.06 * (true.delta * note.centre).abs().max()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_daily_knock_in_stays_within_its_memory():
    labels, _, gigabytes = daily_knock_in(288)  # more than one chunk of draws
    assert labels == "conditional" and float(gigabytes) < 1.3


@pytest.mark.slow
def test_the_autocall_reference_agrees_with_bump_and_revalue():
    product, batches = jobs.simulation("product=autocall").product, 100
    reference, generator = true_values(product, 2**12), torch.Generator().manual_seed(2)
    normals = torch.randn(product.steps, batches, 4_000, 3, generator=generator).double()
    for row in range(4):
        start = reference.values.inputs[:, row].expand(batches, -1)
        for asset, bump in enumerate(0.005 * torch.eye(3).double()):
            chains = (product.chain(start + sign * bump, normals) for sign in (1, -1))
            up, down = (chain.value(chain.run()).mean(1) for chain in chains)
            slopes = (up - down) / 0.01
            error = (slopes.var() / batches + reference.stderr.delta[0, row, asset] ** 2).sqrt()
            assert abs(slopes.mean() - reference.values.delta[0, row, asset]) < LIMIT * error + 1e-5
