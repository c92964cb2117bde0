import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import jobs
from dml_lightning import (
    CEV,
    Antithetic,
    Barrier,
    BlackScholes,
    Conditional,
    Digital,
    Heston,
    Independent,
    InputError,
    LabelWarning,
    LikelihoodRatio,
    Malliavin,
    NoLabels,
    Pathwise,
    Product,
    Simulation,
    Sobol,
)
from dml_lightning.labels import sampling, simulation

DIGITAL = Product(BlackScholes(), Digital(1.1))
BARRIER = Product(BlackScholes(assets=2, correlation=0.3), Barrier(1, 0.85), steps=5)
SAMPLINGS = [Independent(), Antithetic(), Sobol()]


@given(st.sampled_from(SAMPLINGS), st.integers(0, 2**40), st.integers(1, 40), st.integers(1, 5))
def test_estimators_and_replications_share_paths(sampling, seed, samples, paths):
    stack = Simulation(BARRIER, Malliavin(), sampling, samples, paths, seed, replications=2).run()
    alone = Simulation(BARRIER, NoLabels(), sampling, samples, paths, seed + 1).run()
    torch.testing.assert_close(stack.inputs[1], alone.inputs[0])
    torch.testing.assert_close(stack.price[1], alone.price[0])
    assert not torch.equal(stack.inputs[0], stack.inputs[1])


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_draws_are_uncorrelated_standard_normals(sampling):
    draws = sampling.draws(BARRIER, 10_000, 0, torch.device("cpu"))
    paths = draws.paths(range(10_000), 2).permute(1, 2, 0, 3).flatten(2)
    normals = torch.cat([draws.inputs[:, None].expand(-1, 2, -1), paths], 2).flatten(0, 1)
    limit = 4.5 * (2 / 10_000) ** 0.5
    assert normals.mean(0).abs().max() < limit
    assert (normals.T.cov() - torch.eye(12)).abs().max() < limit


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_more_paths_than_a_chunk_holds_all_count(sampling, monkeypatch):
    monkeypatch.setattr(simulation, "CHUNK_DRAWS", 64)
    labels = Simulation(DIGITAL, NoLabels(), sampling, samples=5, paths=40_001).run()
    true = torch.special.ndtr(((labels.inputs[..., 0] / 1.1).log() - 0.02) / 0.2)
    assert (labels.price - true).abs().max() < 4.5 * 0.5 / 40_001**0.5


@pytest.mark.parametrize("dynamics", [Heston(), CEV()])
def test_only_malliavin_noise_stays_level_as_steps_shrink(dynamics):
    def growth(estimator):
        products = (Product(dynamics, Digital(1), steps=steps) for steps in (4, 64))
        few, many = (
            Simulation(p, estimator, Independent(), 4096, 1).run().delta.std() for p in products
        )
        return many / few

    assert growth(Malliavin(control_variate=False)) < 1.3 < 3 < growth(LikelihoodRatio())


@pytest.mark.parametrize(
    ("overrides", "chosen"),
    [
        ("product=digital", "conditional"),
        ("product=basket", "conditional"),
        ("product=portfolio", "conditional"),
        ("product=asian", "pw_lr"),
        ("product=barrier", "conditional"),
        ("product=heston", "conditional"),
        ("product=autocall", "conditional"),
        ("product=digital product.steps=8", "conditional"),
        ("product=digital product/dynamics=cev product.steps=8", "localised"),
        ("product=digital labels=noisy", "lrm_gamma"),
        ("product=basket labels=noisy", "lrm"),
        ("product=portfolio labels=noisy", "pw_lr"),
        ("product=barrier labels=noisy", "conditional"),
        ("product=heston labels=noisy", "conditional"),
        ("product=call product.dynamics.vol=0", "pathwise"),
        ("product=digital product.dynamics.vol=0", "none"),
    ],
)
def test_auto(overrides, chosen):
    made = jobs.simulation(overrides)
    assert (made.estimator.name, made.bias_warning) == (chosen, None)
    assert made.reason


def test_a_biased_choice_runs_and_names_the_right_one():
    with pytest.warns(LabelWarning, match="labels=pathwise is biased.*Use labels=conditional"):
        assert Simulation(DIGITAL, Pathwise()).run().delta.shape == (1, 1024, 1)


@pytest.mark.parametrize(
    ("product", "settings", "message"),
    [
        (Product(BlackScholes(0), Digital(1)), {"estimator": LikelihoodRatio()}, "vol is 0"),
        (Product(Heston(rho=-1), Digital(1)), {"estimator": LikelihoodRatio()}, "rho is -1"),
        (
            Product(BlackScholes(), torch.ones_like),
            {"estimator": Conditional()},
            "its discontinuities",
        ),
        (
            Product(Heston(), Barrier(1, 0.8), steps=4, vary={"eta": [0.1, 1]}),
            {"estimator": LikelihoodRatio()},
            "no score in eta",
        ),
        (DIGITAL, {"samples": 0}, "samples must be at least 1"),
        (DIGITAL, {"paths": 2.5}, "whole number"),
        (DIGITAL, {"samples": 2**24, "paths": 2**24}, "past the limit"),
    ],
)
def test_refusals(product, settings, message):
    with pytest.raises(InputError, match=message):
        Simulation(product, **settings)


def test_auto_takes_exact_labels_where_they_exist():
    labels = Simulation(DIGITAL, samples=64, paths=1).run()
    true = torch.special.ndtr(((labels.inputs[..., 0] / 1.1).log() - 0.02) / 0.2)
    torch.testing.assert_close(labels.price, true)


@pytest.mark.parametrize("estimator", [None, Malliavin(gamma=True)])
def test_inference_mode_changes_no_label_and_spoils_no_product(estimator):
    def labels(product):
        return Simulation(product, estimator, samples=16).run().columns()

    def new():
        return Product(BlackScholes(assets=2, correlation=0.3), Barrier(1, 0.85), steps=3)

    product = new()
    with torch.inference_mode():
        inside = labels(product)
    torch.testing.assert_close(inside, labels(new()))
    torch.testing.assert_close(inside, labels(product))
    assert inside["delta_spot_1"].any()


def test_sobol_paths_go_on_where_the_sequence_ends(monkeypatch):
    assert sampling._SEQUENCE_LENGTH == 2**30
    draws = Sobol().draws(BARRIER, 4, 0, torch.device("cpu"))
    unbroken = [draws.paths(range(4), 256) for _ in range(2)]
    monkeypatch.setattr(sampling, "_SEQUENCE_LENGTH", 1024)
    draws = Sobol().draws(BARRIER, 4, 0, torch.device("cpu"))
    first, second = (draws.paths(range(4), 256) for _ in range(2))
    assert torch.equal(first, unbroken[0])
    assert not any(torch.allclose(second, earlier) for earlier in unbroken)
    assert second.mean().abs() < 0.01 and abs(second.std() - 1) < 0.01


def test_hessians_made_in_parts_are_the_same(monkeypatch):
    made = Simulation(BARRIER, LikelihoodRatio(True, True), samples=33, replications=2)
    whole = made.run().columns()
    monkeypatch.setattr(simulation, "_CHUNK_GAMMAS", 20)
    torch.testing.assert_close(made.run().columns(), whole)


def test_hessians_count_towards_the_limit_with_their_working_copies():
    basket = Product(BlackScholes(assets=125), Digital(1))
    with pytest.raises(InputError, match=r"past the limit.*cross_gamma=false"):
        Simulation(basket, LikelihoodRatio(gamma=True, cross_gamma=True), samples=16_384, paths=2)
