"""The domain that a product declares, and the draws that fill it."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from dml_lightning import (
    Bachelier,
    Barrier,
    BlackScholes,
    Conditional,
    Digital,
    LognormalSpots,
    NormalSpots,
    Pathwise,
    Product,
    Simulation,
    UniformSpots,
    Vanilla,
    audit,
)
from dml_lightning.labels.sampling import Independent
from dml_lightning.training.preparation.input_transform import find_input_transform
from tests.released.program import Narrow

SPOTS = st.sampled_from([None, NormalSpots(), UniformSpots(), LognormalSpots(0.2), Narrow()])


def normals(count, inputs, seed=0):
    return torch.randn(count, inputs, generator=torch.Generator().manual_seed(seed)).double()


def basket(assets, payoff=None, **settings):
    return Product(BlackScholes(assets=assets, correlation=0.5), payoff or Vanilla(1), **settings)


@settings(max_examples=30)
@given(SPOTS, st.integers(1, 30), st.sampled_from([{}, {"vol": [0.1, 0.3]}]), st.integers(0, 99))
def test_a_domain_holds_today_its_samples_and_what_is_projected(spots, assets, vary, seed):
    product = basket(assets, spots=spots, vary=vary)
    domain, far = product.space.domain, 3 * normals(64, len(product.inputs), seed)
    inside = torch.cat([product.today_inputs[None], product.test_inputs(), domain.sample(64, seed)])
    assert domain.contains(inside).all() and not domain.contains(far).all()
    assert domain.contains(domain.project(far)).all()
    assert_close(domain.project(inside), inside)


@pytest.mark.parametrize("spots", [NormalSpots(), LognormalSpots(0.3), Narrow()])
def test_independent_spots_flag_the_corners_and_joint_moves_that_they_never_draw(spots):
    product = basket(10, spots=spots)
    domain, signs = product.space.domain, normals(1, 10).sign()
    assert domain.contains(product.place(normals(20_000, 10))).double().mean() > 0.98
    unseen = torch.cat([2.5 * signs, -1.5 * signs.abs()])  # 7.9 and 4.7 deviations out
    assert not domain.contains(product.place(unseen)).any()


@pytest.mark.parametrize(("assets", "inside"), [(5, True), (10, False)])
def test_a_uniform_box_of_many_assets_flags_the_joint_moves_that_it_never_draws(assets, inside):
    product = basket(assets, spots=UniformSpots(0.5, 1.5))
    domain = product.space.domain
    assert domain.contains(product.place(normals(20_000, assets))).double().mean() > 0.999
    corners = torch.tensor([[0.5] * assets, [1.5] * assets, ([0.5, 1.5] * assets)[:assets]])
    assert domain.contains(corners.double()).tolist() == [inside, inside, True]


@pytest.mark.parametrize("assets", [2, 5, 10])
def test_the_default_for_several_assets_is_the_whole_box(assets):
    today = torch.linspace(50, 4000, assets).double()
    product = basket(assets, Vanilla(2000), spot=today.tolist())
    corners = torch.cartesian_prod(*[torch.tensor([0.4, 1.6], dtype=torch.float64)] * assets)
    assert product.space.domain.contains(corners * today).all()
    assert not product.space.domain.contains(torch.cat([corners * 0.99, corners * 1.01]) * today)[
        [0, -1]
    ].any()
    drawn = product.place(normals(16_384, assets)) / today
    crashes, near_corners = (drawn < 0.6).all(1), ((drawn - 1).abs() > 0.45).all(1)
    assert crashes.sum() > 300 and (near_corners & ~crashes & (drawn < 1).any(1)).sum() > 200


def test_the_box_follows_test_range():
    domain = basket(3, spots=LognormalSpots(test_range=[0.1, 3])).space.domain
    assert [*domain.low, *domain.high] == pytest.approx([0.1] * 3 + [3] * 3)


@settings(max_examples=30)
@given(st.integers(2, 40), st.floats(1 / 365, 5), st.floats(0.5, 1.5), st.integers(0, 99))
def test_joint_spots_have_an_inverse(assets, maturity, strike, seed):
    product = basket(assets, Digital(strike), maturity=maturity)
    drawn = normals(64, assets, seed)
    assert product.place(3 * drawn).min() > 0.35
    assert_close(product.normals(product.place(drawn)), drawn, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("assets", "maturity"), [(2, 1), (5, 0.02), (10, 1)])
def test_the_audit_of_joint_spots_passes_right_deltas_and_fails_those_a_tenth_off(assets, maturity):
    def worst_of(path):
        return (1 - path[:, -1].amin(1)).relu()

    product = basket(assets, worst_of, maturity=maturity)
    for seed in range(3):
        labels = Simulation(product, Pathwise(), Independent(), 16_384, 8, seed).run()
        assert audit(product, labels).verdict == "passed"
    labels.delta.mul_(1.1)
    assert audit(product, labels).verdict == "failed"


def test_the_audit_of_joint_spots_takes_gammas_only_with_their_cross_terms():
    product = basket(2, spot=[0.5, 1.5])
    whole, diagonal = (
        Simulation(product, estimator, samples=16_384).run()
        for estimator in (Conditional(gamma=True), Conditional(gamma=True, cross_gamma=False))
    )
    assert "gammas were not" in audit(product, diagonal).message
    assert audit(product, whole).verdict == "passed"
    whole.gamma.mul_(1.2)
    assert "the gamma labels disagree" in audit(product, whole).message


@pytest.mark.parametrize(
    ("product", "logarithms"),
    [
        (basket(8, lambda path: path[:, -1].amin(1)), True),
        (basket(8, lambda path: path[:, -1].amin(1), spots=UniformSpots(0.8, 1.2)), False),
        (basket(8), False),
        (Product(Bachelier(0.9, assets=8), lambda p: p[:, -1].amin(1), spots=NormalSpots()), False),
    ],
)
def test_wide_spots_enter_by_their_logarithms_unless_their_sum_sets_the_price(product, logarithms):
    labels = Simulation(product, samples=1024, paths=32).run()
    transform = find_input_transform(labels)
    assert (transform is not None) == logarithms
    if logarithms:
        pair = torch.stack([transform.applied(labels.inputs), labels.inputs.log()])[:, 0, :, 0]
        assert pair.corrcoef()[0, 1] > 1 - 1e-9


@pytest.mark.parametrize(
    ("payoff", "stretched"),
    [
        (Digital(1), False),
        (lambda path: path[:, -1].log().mean(1) > 0, False),
        (Digital(1, weights=[1, 0, 0, 0]), True),
    ],
)
def test_spots_are_stretched_at_their_own_levels_and_not_at_a_baskets(payoff, stretched):
    labels = Simulation(basket(4, payoff, maturity=0.02), samples=16_384, paths=8).run()
    transform = find_input_transform(labels)
    assert bool(transform and transform.regions) == stretched


@pytest.mark.parametrize("spots", [None, UniformSpots(), NormalSpots()])
@pytest.mark.parametrize("vary", [{}, {"barrier": [1.1, 1.4], "second_barrier": [0.7, 0.9]}])
def test_training_stops_at_continuous_barriers_and_the_audit_holds(spots, vary):
    option = Barrier(1, 1.2, "up", second_barrier=0.8, monitoring="continuous")
    product = Product(BlackScholes(), option, 1, 0.25, spots=spots, vary=vary).stopped_at_barriers()
    labels = Simulation(product, samples=4096).run()
    spot, *levels = labels.inputs[0].T
    upper, lower = levels or (1.2, 0.8)
    assert 0 < (upper - spot).min() < 1e-3 and 0 < (spot - lower).min() < 1e-3
    assert product.space.domain.contains(product.space.domain.sample(256)).all()
    assert audit(product, labels).verdict == "passed"
    labels.delta.mul_(1.2)
    assert audit(product, labels).verdict == "failed"
