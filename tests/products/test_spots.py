import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import jobs
from dml_lightning import (
    Autocall,
    Bachelier,
    Barrier,
    BlackScholes,
    Digital,
    InputError,
    LognormalSpots,
    NormalSpots,
    Product,
    Simulation,
    UniformSpots,
    audit,
)
from dml_lightning.pricer.training_range import TrainingRange

NORMALS = torch.special.ndtri((torch.arange(4096, dtype=torch.float64) + 0.5) / 4096)[:, None]


def share(product, level, width, asset=0):
    """The share of the training spots within `width` of `level`."""
    spots = Simulation(product, samples=4096, paths=1).run().inputs[0, :, asset]
    return ((spots / level).log().abs() < width).double().mean().item()


@pytest.mark.parametrize("name", ["call", "digital", "portfolio", "barrier", "heston", "asian"])
def test_the_default_products_keep_the_papers_spots(name):
    product = jobs.simulation(f"product={name}").product
    spots = product.place(NORMALS.expand(-1, product.assets))
    assert torch.allclose(spots, (0.3 * NORMALS - 0.045).exp(), rtol=1e-14)
    grid = torch.linspace(0.4, 1.6, 121, dtype=torch.float64)
    assert torch.allclose(product.test_inputs()[:, 0], grid, rtol=1e-14)


@given(st.floats(1e-3, 0.8), st.floats(1 / 365, 2), st.floats(0.5, 2), st.floats(0.01, 5e4))
def test_any_default_spots_rise_smoothly_and_cover_the_usual_range(vol, maturity, strike, spot):
    product = Product(BlackScholes(vol), Digital(strike * spot), spot, maturity)
    normals = torch.linspace(-5, 5, 401, dtype=torch.float64)[:, None].requires_grad_()
    spots = product.place(normals)
    (slope,) = torch.autograd.grad(spots.sum(), normals)
    assert (spots.diff(dim=0) > 0).all()
    assert torch.allclose(product.normals(spots), normals, atol=1e-7)
    bumped = (product.place(normals + 1e-7) - product.place(normals - 1e-7)) / 2e-7
    assert torch.allclose(slope, bumped, rtol=1e-3)
    assert (product.test_inputs()[[0, -1], 0] / spot).tolist() == pytest.approx([0.4, 1.6])


def test_spots_gather_at_a_short_dated_strike_unless_a_spread_is_given():
    terms = BlackScholes(0.15), Digital(4200), 4200, 1 / 252
    assert share(Product(*terms), 4200, 0.024) > 0.4
    assert share(Product(*terms, spots=LognormalSpots(0.3)), 4200, 0.024) < 0.07


@pytest.mark.parametrize(
    "payoff",
    [
        Barrier(1, 0.8, dates=100),
        lambda path: (path[:, -1, 0] - 1).relu() * (path[:, :, 0].amin(1) > 0.8),
    ],
)
def test_spots_gather_at_a_barrier(payoff):
    assert share(Product(BlackScholes(), payoff, steps=100), 0.8, 0.04) > 0.35


def test_spots_gather_at_each_assets_trigger():
    note = Autocall([4200, 62], trigger=0.9, dates=[0.02, 1])
    product = Product(BlackScholes(assets=2), note, [4000, 70])
    assert min(share(product, 3780, 0.05), share(product, 55.8, 0.05, asset=1)) > 0.25


def test_the_audit_holds_on_gathered_spots():
    product = Product(BlackScholes(0.15), Digital(4200), 4200, 1 / 252)
    labels = Simulation(product).run()
    assert audit(product, labels).verdict == "passed"
    labels.delta.mul_(1.1)
    assert audit(product, labels).verdict == "failed"


@pytest.mark.parametrize(
    "product",
    [
        Product(BlackScholes(0.15), Digital(4200), 4200, 1 / 52, spots=NormalSpots()),
        Product(Bachelier(), Digital(0), spot=0, spots=NormalSpots()),
        Product(Bachelier(), Digital(-1), spot=-1, spots=NormalSpots()),
        Product(BlackScholes(), Digital(1), spots=LognormalSpots(0.05)),
        Product(BlackScholes(), Digital(1), spots=UniformSpots(0.9, 1.2)),
        Product(BlackScholes(assets=2), Digital(1), spots=UniformSpots([0.5, 0.9], 1.2)),
    ],
)
def test_the_test_points_fill_the_domain_and_stay_inside(product):
    trained = Simulation(product, samples=2048, paths=1).run().inputs
    test = product.test_inputs(256)
    assert product.space.domain.contains(test).all()
    assert not TrainingRange.around(trained).outside(test).any()
    assert (test.std(0) > 0.8 * trained[0].std(0)).all()


def test_a_box_is_uniform():
    spots = UniformSpots([0.5, 0.9], 1.2)
    product = Product(BlackScholes(assets=2), Digital(1), [100, 2], spots=spots)
    shares = (torch.arange(4096)[:, None] + 0.5) / 4096
    expected = torch.tensor([50, 1.8]) + shares * torch.tensor([70, 0.6])
    assert torch.allclose(product.place(NORMALS.expand(-1, 2)).float(), expected)
    assert torch.allclose(product.normals(product.place(NORMALS.expand(-1, 2))), NORMALS)
    configured = jobs.simulation("product/spots=uniform product.spots.high=1.1").product
    assert configured.test_inputs()[[0, -1], 0].tolist() == pytest.approx([0.4, 1.1])


@pytest.mark.parametrize(
    ("dynamics", "spot", "ends", "said"),
    [
        (BlackScholes(), 1, (1.2, 0.8), "low must be below high"),
        (BlackScholes(), 1, (0, 2), "low must be above 0"),
        (BlackScholes(), 1, ("a", 2), "low must be a finite number"),
        (BlackScholes(), 1, ([0.5, 0.6], 2), "low must hold 1 numbers"),
        (Bachelier(), 0, (0.5, 2), "product/spots=normal"),
    ],
)
def test_a_bad_box_is_refused(dynamics, spot, ends, said):
    with pytest.raises(InputError, match=said):
        Product(dynamics, Digital(1), spot, spots=UniformSpots(*ends)).test_inputs()
