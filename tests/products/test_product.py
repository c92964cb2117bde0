import copy
import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dml_lightning import (
    CEV,
    Autocall,
    Bachelier,
    Barrier,
    BlackScholes,
    Digital,
    Euler,
    Heston,
    InputError,
    LikelihoodRatio,
    NormalSpots,
    Pathwise,
    Product,
    Simulation,
    Vanilla,
    true_values,
)
from dml_lightning.validation.exact import exact_price

vols, rates, strikes = st.floats(0.05, 1), st.floats(-0.05, 0.1), st.floats(0.5, 2)
SPOTS = torch.tensor([[0.7], [1.0], [1.4]], dtype=torch.float64)


def price(dynamics, payoff, scale=1, **settings):
    return exact_price(Product(dynamics, payoff, scale, **settings))(scale * SPOTS)


@given(vols, rates, strikes, st.floats(0.01, 5))
def test_put_call_parity(vol, rate, strike, maturity):
    call, put = (
        price(BlackScholes(vol, rate), Vanilla(strike, kind), maturity=maturity)
        for kind in ("call", "put")
    )
    torch.testing.assert_close(call - put, SPOTS[:, 0] - strike * math.exp(-rate * maturity))


@given(vols, strikes, st.sampled_from([0.01, 100]))
def test_a_barrier_scales_with_its_spot(vol, strike, scale):
    unit, scaled = (
        price(BlackScholes(vol), Barrier(strike * s, 0.85 * s), s, steps=3) for s in (1, scale)
    )
    torch.testing.assert_close(scaled / scale, unit)


@pytest.mark.parametrize("dynamics", [BlackScholes(assets=2), Bachelier(assets=2)])
@pytest.mark.parametrize("spots", [None, NormalSpots()])
def test_normals_invert_place(dynamics, spots):
    product = Product(dynamics, Digital(1), [1, 50], spots=spots, vary={"maturity": [0.5, 2]})
    normals = torch.randn(20, 3, generator=torch.Generator().manual_seed(0)).double()
    torch.testing.assert_close(product.normals(product.place(normals)), normals)
    assert product.inputs == ["spot_1", "spot_2", "maturity"]


def test_autocall_pays_by_its_terms():
    paths = torch.tensor(
        [
            [[101, 51], [10, 10]],  # redeemed on the first date
            [[120, 49], [101, 51]],  # on the second
            [[10, 10], [150, 36]],  # never, but above the knock-in at maturity
            [[99, 60], [150, 30]],  # knocked in
        ]
    ).double()
    expected = torch.tensor([[1.02, 0], [0, 1.04], [0, 1], [0, 0.6]]).double()
    torch.testing.assert_close(Autocall(fixings=[100, 50])(paths), expected)


def test_heston_spots_stay_positive_where_the_variance_hits_zero():
    product = Product(Heston(v0=0.01, eta=2), Barrier(1, 0.8), maturity=5, steps=20)
    labels = Simulation(product, samples=256).run()
    assert labels.delta.isfinite().all() and labels.price.min() >= 0


def test_a_subclass_with_its_own_formula_gets_no_closed_form():
    class Capped(Vanilla):
        def __call__(self, path):
            return super().__call__(path) * (path[:, -1, 0] < 1.3)

    product = Product(BlackScholes(), Capped(1))
    assert true_values(product, 256).stderr is not None
    assert Simulation(product).estimator.name == "conditional"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BlackScholes(vol=-0.1), "vol must be at least 0"),
        (lambda: BlackScholes(vol=math.nan), "finite number"),
        (lambda: BlackScholes(vol="high"), "finite number"),
        (lambda: BlackScholes(assets=3, correlation=-0.9), "at least -0.5"),
        (lambda: BlackScholes(assets=2, correlation=[[1, 0.1], [0.2, 1]]), "symmetric"),
        (lambda: BlackScholes(assets=2, vol=[0.1]), "2 numbers"),
        (lambda: Heston(rho=-1.2), "rho must be at least -1"),
        (lambda: CEV(vol=-1), "vol must be at least 0"),
        (lambda: Barrier(1, 0.8, direction="dwn"), "Did you mean 'down'"),
        (lambda: Product(BlackScholes(), Digital(1), spot=0), "spot must be greater than 0"),
        (lambda: Product(BlackScholes(), Digital(1), steps=10**6), "at most 2,000"),
        (lambda: Product(BlackScholes(), Barrier(1, 0.8, dates=3), steps=4), "multiple"),
        (lambda: Product(BlackScholes(), Digital(1), vary={"dates": [1, 2]}), "vary time"),
        (lambda: Product(BlackScholes(), Digital(1), vary={"voll": [1, 2]}), "mean 'vol'"),
        (lambda: Product(BlackScholes(), Digital(1), vary={"vol": [0.4, 0.1]}), "low below high"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def still(state, time):
    return 0 * state


@pytest.mark.parametrize(
    ("dynamics", "payoff", "message"),
    [
        (BlackScholes(), lambda path: path, r"payoff returned shape \(77, 2, 1\)"),
        (BlackScholes(), lambda path: (path[:, -1, 0] - 1).log(), "payoff returned NaN"),
        (BlackScholes(), lambda path: 1.0, "Return a torch tensor"),
        (BlackScholes(), lambda path: path[:, 9, 0], "test_product.py line .*IndexError"),
        (Euler(lambda state, time: state[:, 0], still), Digital(1), "drift returned shape"),
        (Euler(still, still), Digital(1), "diffusion is singular"),
        (
            Euler(still, lambda state, time: state.new_ones(len(state), 2, 2), assets=2),
            Digital(1),
            "diffusion is singular",
        ),
    ],
)
def test_faults_in_users_code_are_named(dynamics, payoff, message):
    with pytest.raises(InputError, match=message):
        Simulation(Product(dynamics, payoff, steps=2), LikelihoodRatio()).rehearse()


def test_a_product_does_not_change_and_its_copies_are_analysed_afresh():
    product = Product(BlackScholes(), Digital(1.1))
    for name in ("payoff", "dynamics", "maturity", "steps", "vary"):
        with pytest.raises(AttributeError):
            setattr(product, name, getattr(product, name))
    assert Pathwise().bias(product)
    other = copy.copy(product)
    other.payoff = Vanilla(1.1)
    assert not Pathwise().bias(other) and Pathwise().bias(product)
    assert Pathwise().bias(pickle.loads(pickle.dumps(product)))
