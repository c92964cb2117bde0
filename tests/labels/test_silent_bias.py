"""Ordinary payoffs that invite a biased label, or a failure, from `labels=auto`."""

import math

import pytest
import torch

from dml_lightning import (
    CEV,
    Bachelier,
    Barrier,
    BlackScholes,
    Conditional,
    Digital,
    Euler,
    LabelWarning,
    Pathwise,
    Product,
    Simulation,
    Vanilla,
    audit,
    true_values,
)
from dml_lightning.labels.estimators import ranking
from dml_lightning.testing import LIMIT, Trial, hold_to_claim
from examples.conf.tarf import Tarf

THREE = BlackScholes(vol=0.25, rate=0.03, assets=3, correlation=0.4)


def auto_labels(product, point, paths=8192):
    """The means and standard errors of the price and the deltas at `point`."""
    generator = torch.Generator().manual_seed(0)
    shape = product.steps, 64, paths // 64, product.dynamics.factors
    inputs = torch.tensor(point).double().repeat(64, 1).requires_grad_()
    draws = torch.randn(shape, generator=generator, dtype=torch.float64)
    estimate = Simulation(product).estimator.estimate(product, inputs, draws)
    both = torch.cat([estimate.price[:, None], estimate.delta], 1)
    return both.mean(0).tolist(), (both.std(0) / 8).tolist()


def test_a_payoff_that_edits_its_path_in_place_has_its_exact_price():
    def in_place(path):
        first = path[:, -1, 0]
        first -= 0.05
        return first > path[:, -1, 1]

    product = Product(Bachelier(vol=0.25, assets=2, correlation=0.4), in_place)
    mean, stderr = auto_labels(product, [1, 1])
    assert mean[0] == pytest.approx(0.5 * math.erfc(0.05 / 0.25 / 2.4**0.5), abs=4 * stderr[0])
    assert 4 * stderr[0] < 0.03  # applied twice, the edit gave 0.07 less


def test_an_sde_that_edits_its_state_in_place_steps_as_one_that_does_not():
    def in_place(state, time):
        state -= 1
        return -state

    models = (Euler(drift, lambda x, t: 0.2 * x) for drift in (in_place, lambda x, t: 1 - x))
    first, second = (Simulation(Product(m, Vanilla(1), steps=3), samples=8).run() for m in models)
    torch.testing.assert_close((first.price, first.delta), (second.price, second.delta))


def ranked_note(path):
    worst, second, best = path[:, -1].sort(1).values.unbind(1)
    return worst.clamp(max=1) + 0.05 * (worst > 1) + 0.03 * (second > 1) + 0.02 * (best > 1)


def lead_bonus(path):
    best, second = path[:, -1].topk(2, 1).values.unbind(1)
    return (best - 1).relu() + 0.2 * (best - second > 0.1)


@pytest.mark.parametrize("payoff", [ranked_note, lead_bonus])
def test_two_ranks_of_one_sort_are_two_numbers(payoff):
    product = Product(THREE, payoff, spot=[1.1, 0.95, 0.95])
    assert Pathwise().bias(product)
    estimator, trial = Simulation(product).estimator, Trial(product, 1.0, 2048)
    assert (
        trial.mismatch(trial.labels(estimator)) < LIMIT < trial.mismatch(trial.labels(Pathwise()))
    )


def note_with_a_ramp(width):
    def note(path):
        worst = path.amin(2)
        coupons = 0.02 * ((worst - 0.9) / width).clamp(0, 1)
        return torch.where(worst[:, -1] < 0.7, worst[:, -1], 1.0) + coupons.sum(1)

    return Product(THREE, note, steps=3)


@pytest.mark.parametrize("width", [1e-4, 1e-6, 1e-8])
def test_a_small_leg_that_is_a_tight_ramp_gets_a_score(width):
    product = note_with_a_ramp(width)
    assert "as good as discontinuous" in Simulation(product).reason
    assert "as good as discontinuous" in Simulation(product, Conditional()).bias_warning


@pytest.mark.slow
def test_its_delta_is_that_of_the_digital_coupon():
    mean, stderr = auto_labels(note_with_a_ramp(1e-8), [1, 1.03, 1.06], 2**22)
    assert mean[1] == pytest.approx(0.229, abs=4 * stderr[1]) and 4 * stderr[1] < 0.02


def test_a_wide_ramp_keeps_its_conditional_labels():
    assert Simulation(note_with_a_ramp(0.02)).estimator.name == "conditional"


def test_a_barrier_at_no_vol_gets_no_delta_labels():
    barrier = Barrier(48, 52, "up", rebate=2, monitoring="continuous")
    product = Product(BlackScholes(vol=0, rate=0.06), barrier, spot=50)
    assert Simulation(product).estimator.order == 0 and Pathwise().bias(product)


def test_a_rebate_that_is_due_now_is_not_discounted():
    barrier = Barrier(20, 18, rebate=1.5, monitoring="continuous")
    product = Product(BlackScholes(0.12, 0.09, 0.03), barrier, spot=17.5, maturity=5)
    truth = true_values(product).values
    knocked = truth.inputs[0, :, 0] < 18
    assert knocked.any() and truth.price[0, knocked].tolist() == pytest.approx(
        [1.5] * knocked.sum()
    )


def own_heston(eta):
    def drift(state, time):
        return torch.stack([0 * state[:, 0], 2 * (0.04 - state[:, 1].clamp(min=0))], 1)

    def diffusion(state, time):
        vol = state[:, 1].clamp(min=0).sqrt()
        return torch.stack([vol * state[:, 0], eta * vol], 1)

    return Product(Euler(drift, diffusion, initial=[0.04]), Digital(1))


@pytest.mark.parametrize("eta", [0.15, 0.2, 0.3])
def test_a_variance_that_is_seldom_truncated_gets_the_first_steps_score(eta):
    assert Simulation(own_heston(eta)).estimator.name == "lrm"


def test_a_singular_step_that_every_probe_missed_changes_the_estimator(monkeypatch):
    monkeypatch.setattr(ranking, "may_turn_singular", lambda product: False)
    simulation = Simulation(own_heston(0.2), samples=1024, paths=100)
    assert simulation.estimator.name != "lrm"
    with pytest.warns(LabelWarning, match="changed to lrm"):
        assert simulation.run().delta.isfinite().all()


@pytest.mark.parametrize(
    "payoff",
    [
        lambda path, strike=1.0: torch.heaviside(path[:, -1, 0] - strike, path.new_ones(())),
        lambda path, strike=1.0: path[:, -1, 0] // strike,
        lambda path, strike=1.0: (path[:, -1, 0] - strike).sign(),
    ],
)
def test_a_staircase_in_a_varied_strike_leaves_the_strike_without_a_label(payoff):
    product = Product(BlackScholes(), payoff, vary={"strike": [0.9, 1.1]})
    assert Simulation(product, samples=16).run().delta_inputs == [0]


def test_a_long_tarf_gets_the_estimator_of_least_variance_times_cost():
    short, long = (Simulation(Product(BlackScholes(0.25), Tarf(dates=n))) for n in (6, 48))
    assert (short.estimator.name, long.estimator.name) == ("conditional", "localised")
    assert "would cost more than it gains" in long.reason


def test_a_drift_that_is_discontinuous_in_the_spot_is_named_as_the_cause():
    model = Euler(lambda s, t: torch.where(s > 1.05, -0.4, 0.1) * s, lambda s, t: 0.2 * s)
    simulation = Simulation(Product(model, Vanilla(1), steps=6), samples=8192, paths=64)
    verdict = audit(simulation.product, simulation.run(), simulation.estimator)
    assert verdict.verdict == "failed" and "and so is the price" in verdict.message
    assert "biased" not in verdict.message
    assert "and so is the price" in simulation.notes()[0]


def test_a_cliquet_that_divides_by_positive_spots_gets_pathwise_deltas():
    def cliquet(path, spot):
        fixings = torch.cat([spot, path[:, :, 0]], 1)
        return (fixings[:, 1:] / fixings[:, :-1] - 1).clamp(-0.05, 0.05).sum(1).relu() * spot[:, 0]

    product = Product(CEV(), cliquet, steps=4)
    assert Simulation(product).estimator.name == "pathwise"
    hold_to_claim(Pathwise(), product)
    assert Pathwise().bias(Product(Bachelier(), cliquet, steps=4))  # its spots can cross 0
