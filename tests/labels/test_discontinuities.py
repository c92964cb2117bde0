"""What tracing finds in users' code, and the labels that `auto` then takes."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from benchmarks import term_sheets
from dml_lightning import (
    CEV,
    Bachelier,
    BlackScholes,
    Conditional,
    Digital,
    Euler,
    FunctionPayoff,
    Heston,
    InputError,
    LabelWarning,
    LikelihoodRatio,
    Localised,
    Malliavin,
    Merton,
    Pathwise,
    Product,
    Simulation,
    Vanilla,
)
from dml_lightning.labels.analysis import payoff_discontinuities
from dml_lightning.labels.conditioning import traced_roots
from dml_lightning.labels.estimators import conditional
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.testing import LIMIT, EachInput, Trial, hold_each_to_claim


def product(payoff, dates=3, dynamics=None):
    """`payoff` takes the first asset's path, (paths, dates)."""
    return Product(dynamics or BlackScholes(), lambda path: payoff(path[:, :, 0]), steps=dates)


def choice(made):
    simulation = Simulation(made)
    simulation.dry_run()
    assert simulation.bias_warning is None
    return simulation.estimator.name, simulation.reason


def knocked_out_in_a_loop(s):
    alive = torch.ones(len(s), dtype=torch.bool)
    for spot in s.unbind(1):
        alive &= spot < 1.3
    return alive


def through_a_view(s):
    cash = torch.zeros_like(s)
    last = cash[:, -1]
    last += s[:, 0] > 1
    return cash


def by_assignment(s):
    cash = s[:, -1].clone()
    cash[s[:, 0] < 0.9] = 0.0
    return cash


def first_call(s):
    called = s > 1.1
    return called.any(1) * s.new_tensor([1.0, 2.0, 3.0])[called.int().argmax(1)]


def tarf_that_stops_counting(s):
    total, cash = torch.zeros_like(s[:, 0]), []
    for spot in s.unbind(1):
        cash.append((total < 0.2) * (spot - 1).relu())
        total = total + cash[-1]
    return torch.stack(cash, 1)


def rarely(s):
    return s[:, -1] * (s[:, 0] - 9).sign().relu() + s[:, 0]


def with_a_branch(s):
    return s[:, -1] if s.max() < 50 else s[:, -1] > 1


def without_gradients(s):
    with torch.no_grad():
        return s[:, -1] * 2


class Step(torch.autograd.Function):
    @staticmethod
    def forward(context, spot):
        return (spot > 1).double()


CONTINUOUS = {
    "lookback": lambda s: s.max(dim=1).values - s.amin(axis=1),
    "cliquet": lambda s: (s[:, 1:] / s[:, :-1] - 1).clamp(-0.05, 0.1).sum(1),
    "variance": lambda s: s.log().diff(dim=1).square().mean(1).sqrt() + s.std(1),
    "geometric": lambda s: F.relu(s.prod(1) ** (1 / 3) - 1),
    "call by where": lambda s: torch.where(s[:, -1] > 1, s[:, -1] - 1, 0.0),
    "put by product": lambda s: (s[:, -1] <= 1.1) * (2.2 - 2 * s[:, -1]),
    "median": lambda s: s.sort(1).values[:, 1] + s @ torch.from_numpy(np.ones(3)),
    "never false": lambda s: s[:, -1] * (s[:, 0] > 0),
    "float32": lambda s: torch.maximum(s[:, -1].float(), torch.tensor(1.0)),
}
JUMPS = {
    "digital": (lambda s: s[:, -1] >= 1, 1),
    "any": (lambda s: (s > 1.2).any(1), 1),
    "loop": (knocked_out_in_a_loop, 1),
    "cumprod": (lambda s: (s > 0.8).double().cumprod(1)[:, -1], 1),
    "all between": (lambda s: ((s > 0.8) & (s < 1.2)).all(1), 2),
    "both sides of one test": (lambda s: (s[:, 0] > 1) * 2.0 - (s[:, 0] <= 1) * s[:, 1], 1),
    "view": (through_a_view, 1),
    "assignment": (by_assignment, 1),
    "sign by a power": (lambda s: (-1.0) ** (s > 1).sum(1) > 0, 3),
    "where as a method": (lambda s: s[:, 0].where(s[:, 1] > 1, 0.5), 1),
    "count": (lambda s: (s > 1).sum(1) >= 2, 3),
    "first call": (first_call, 3),
    "flat at 0": (lambda s: (s.mean(1) - 1).relu() > 0, 1),
    "steep at 0": (lambda s: (s[:, -1] - 1).relu().sqrt() > 0, 1),
    "capped": (lambda s: s.log().sum(1).clamp(max=0.2) >= 0.2, 1),
    "no formula": (lambda s: (s.T.flatten().sqrt().float() > 1).view(3, -1).sum(0), 3),
    "tarf": (lambda s: term_sheets.tarf(s[:, :, None]), 2),
}
NOT_MONOTONE = {
    "abs": (lambda s: (s[:, -1] - 1).abs() < 0.1, "monotone"),
    "spread": (lambda s: s[:, -1] > s[:, 0], "monotone"),
    "only on rare paths": (lambda s: s[:, -1] - 2 * (s[:, 0] - 9).relu() > 1, "monotone"),
    "nested": (tarf_that_stops_counting, "is itself discontinuous"),
}
HIDDEN = {
    "sign()": lambda s: (s[:, -1] - 1).sign(),
    "floor()": lambda s: (10 * s[:, -1]).floor(),
    "round()": lambda s: s[:, -1].round(),
    "heaviside()": lambda s: torch.heaviside(s[:, -1] - 1, s.new_zeros(())),
    "div()": lambda s: torch.div(s[:, -1], 0.3, rounding_mode="floor"),
    "a cast to torch.int64": lambda s: s[:, -1].long(),
    "a cast to torch.bool": lambda s: (s[:, -1] - 1).relu().bool(),
    "a test for equality": lambda s: (s[:, -1] - 1).relu() == 0,
    "a division that can be by 0": lambda s: (s[:, -1] - 1) / (s[:, -1] - 1).abs(),
    "the position of a largest": lambda s: s.argmax(1) + s.sort(1).indices[:, 0],
    "indexing": lambda s: s[torch.arange(len(s)), (s > 1).sum(1) - 1],
    "indexing by values": lambda s: s[:, 0] + 0 * s[s > 99].sum(),
    "bucketize()": lambda s: torch.bucketize(s[:, -1].contiguous(), s.new_tensor([1, 1.1])),
    "threshold()": lambda s: F.threshold(s[:, -1], 1, 0),
    "item()": lambda s: s[:, 0] + 0 * s.max().item(),
    "an `if`": with_a_branch,
    "detach()": lambda s: s[:, -1].detach(),
    "numpy()": lambda s: torch.as_tensor(s.detach().numpy()[:, -1] > 1),
    "code that runs without gradients": without_gradients,
    "code that runs without": lambda s: Step.apply(s[:, -1]),
    "code that mixes paths": lambda s: s[:, -1] > s[:, -1].mean(),
    "random numbers": lambda s: s[:, -1] > 2 * torch.rand(len(s)),
    "sign": rarely,
    "a test for NaN": lambda s: (s[:, -1] - 1).sqrt().isnan(),
    "a comparison with a root": lambda s: (s[:, -1] - 1).log() < -2,
    "a power of what can be 0": lambda s: 0.0 ** (s[:, -1] - 1).relu(),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_payoff_with_no_jump_gets_pathwise_labels(name):
    assert choice(product(CONTINUOUS[name]))[0] == "pw_lr"


@pytest.mark.parametrize("name", JUMPS)
def test_jumps_are_counted_and_integrated_out(name):
    payoff, count = JUMPS[name]
    made = product(payoff)
    assert (choice(made)[0], payoff_discontinuities(made).count) == ("conditional", count)
    trial = Trial(made, 0.9, 1024)
    assert trial.mismatch(trial.labels(Conditional())) < LIMIT


@pytest.mark.parametrize("name", NOT_MONOTONE)
def test_other_comparisons_get_the_localised_score(name):
    payoff, cause = NOT_MONOTONE[name]
    made = product(payoff, dates=12)
    labels, reason = choice(made)
    assert labels == "localised" and cause in reason
    with pytest.raises(InputError, match=cause):
        Simulation(made, Conditional())


@pytest.mark.parametrize("cause", HIDDEN)
def test_a_jump_that_cannot_be_seen_gets_a_score(cause):
    made = product(HIDDEN[cause])
    labels, reason = choice(made)
    assert labels == "lrm" and f"may hide its discontinuities in {cause}" in reason
    assert {each.name for each in unbiased(made, 2)} == {"lrm", "lrm_gamma", "none"}


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
def test_compiled_code_is_not_taken_for_a_constant():
    step = torch.jit.CompilationUnit("def step(x):\n    return x > 99\n").step
    assert "compiled code" in choice(product(lambda s: s[:, 0] + step(s[:, -1])))[1]


@pytest.mark.parametrize("labels", ["conditional", "localised"])
def test_an_exercise_boundary_is_a_jump_like_any_other(labels):
    """The put is exercised on the first date if it is worth more than a network says."""
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.SiLU(), torch.nn.Linear(4, 1))
    network = network.double() if labels == "localised" else lambda s: 0.05 + 0.1 * s

    def bermudan(s):
        early = 1 - s[:, 0] > 0.1 + 0.1 * network(s[:, :1])[:, 0]
        return torch.where(early, 1 - s[:, 0], (0.8 - s[:, -1]).relu())

    trial = Trial(product(bermudan, dates=4), 0.9, 1024)
    assert choice(trial.product)[0] == labels
    assert trial.mismatch(trial.labels(Simulation(trial.product).estimator)) < LIMIT
    assert trial.mismatch(trial.labels(Pathwise())) > LIMIT


def test_too_many_jumps_get_the_localised_score():
    labels, reason = choice(product(lambda s: ((s > 0.9) & (s < 1.1)).sum(1), dates=30))
    assert labels == "localised" and "60 discontinuities" in reason


@pytest.mark.parametrize(("width", "labels"), [(0.05, "pw_lr"), (1e-4, "lrm"), (1e-12, "lrm")])
def test_a_ramp_too_steep_for_paths_to_see_gets_a_score(width, labels):
    assert choice(product(lambda s: ((s[:, -1] - 1) / width).clamp(0, 1)))[0] == labels


def changed_in_place(s):
    alive, cash = torch.ones_like(s[:, 0]), 0
    for spot in s.unbind(1):
        cash = cash + alive * spot
        alive *= spot < 1.2
    return cash


@pytest.mark.parametrize("dynamics", [BlackScholes(), CEV()], ids=["additive", "euler"])
@pytest.mark.parametrize(
    ("payoff", "cause"),
    [
        (changed_in_place, "in place"),
        (lambda s: torch.where(s[:, -1] > 1, (s[:, -1] - 1).sqrt(), 0.0), "NaN"),
    ],
)
def test_a_payoff_that_autograd_cannot_follow_still_gets_a_score(payoff, cause, dynamics):
    made = product(payoff, dynamics=dynamics)
    assert choice(made)[0] == "lrm"
    assert cause in choice(made)[1] or dynamics.additive_steps is False
    assert Simulation(made, samples=64).run().delta.any()


@pytest.mark.parametrize(
    "dynamics", [Bachelier(), Heston(), Merton(), Merton(assets=2, correlation=0.5)]
)
def test_every_model_with_additive_moves_is_covered(dynamics):
    assert choice(product(JUMPS["any"][0], dynamics=dynamics))[0] == "conditional"


def test_a_digital_of_ones_own_gets_the_closed_form():
    own = Product(BlackScholes(rate=0.03), lambda path: path[:, 0, 0] > 1.1)
    built_in = Product(BlackScholes(rate=0.03), Digital(1.1))
    ours, exact = (Simulation(each, samples=64).run().columns() for each in (own, built_in))
    torch.testing.assert_close(ours, exact, rtol=3e-4, atol=1e-7)


def test_a_strike_set_today_moves_with_the_spot():
    made = Product(BlackScholes(), lambda path, spot: path[:, -1, 0] > spot[:, 0], steps=2)
    assert choice(made)[0] == "conditional"
    assert Simulation(made, samples=64).run().delta.abs().max() < 1e-3


def test_a_changed_constant_is_seen():
    terms = {"strike": 1.0, "side": 1}
    made = product(lambda s: terms["side"] * (s[:, -1] - terms["strike"]) > 0)
    simulation = Simulation(made, samples=8)
    terms["strike"] = 1.2
    stale, fresh = simulation.run(), Simulation(made, samples=8).run()
    torch.testing.assert_close(stale.delta, fresh.delta, rtol=1e-3, atol=1e-4)
    terms["side"] = -1
    with pytest.raises(InputError, match="has changed"):
        simulation.run()
    assert (Simulation(made, samples=8).run().delta <= 0).all()


def test_formulas_parts_and_shared_draws_change_no_label(monkeypatch):
    def labels(samples):
        made = term_sheets.seasoned_phoenix()
        draws = torch.randn(6, 1, 24, 3, generator=torch.Generator().manual_seed(0)).double()
        inputs = (torch.tensor([[0.7], [0.9], [1.0]]) * made.centre).requires_grad_()
        estimate = Conditional().estimate(made, inputs, draws.expand(-1, samples, -1, -1))
        return estimate.price, estimate.delta * made.centre

    whole = labels(3)
    monkeypatch.setattr(traced_roots, "_FORMULA_STEPS", 0)
    monkeypatch.setattr(conditional, "_CACHED_STATES", 0)
    monkeypatch.setattr(conditional, "_FEWEST_PATHS", 10)
    torch.testing.assert_close(labels(1), whole, rtol=0, atol=1e-4)


def sde(diffusion, payoff=None, **parameters):
    dynamics = Euler(lambda state, time: 0 * state, diffusion, **parameters)
    return Product(dynamics, payoff or Vanilla(1), steps=8)


@pytest.mark.parametrize(
    ("diffusion", "cause"),
    [
        (lambda s, t: torch.where(s < 1, 0.35, 0.15) * s, "discontinuous in the state"),
        (lambda s, t: (0.2 + 0.1 * (s > 1) * (t > 0.8)) * s, "discontinuous in the state"),
        (lambda s, t: (0.2 + 0.1 * (s - 1).sign()) * s, "hide a discontinuity in sign()"),
    ],
)
def test_a_jump_in_an_sde_rules_out_derivatives_along_the_path(diffusion, cause):
    made = sde(diffusion)
    labels, reason = choice(made)
    assert labels == "lrm" and cause in reason
    assert [each.name for each in unbiased(made, 2)] == ["lrm_gamma", "lrm", "none"]
    for estimator in (Pathwise(), Malliavin(), Localised(1), Conditional()):
        with pytest.warns(LabelWarning, match=r"SDE's coefficients.*Use labels=lrm\."):
            Simulation(made, estimator, samples=4).run()


def test_the_delta_under_a_vol_that_jumps():
    trial = Trial(sde(lambda s, t: torch.where(s < 1, 0.35, 0.15) * s), 1.1, 4096)
    delta = trial.labels(Simulation(trial.product).estimator)["delta"] / trial.bumps
    assert abs(delta.mean() - 0.63) < 0.005 + 4 * delta.std() / len(delta) ** 0.5


def test_a_jump_in_time_alone_is_none():
    assert choice(sde(lambda s, t: torch.where(t < 0.5, 0.35, 0.15) * s))[0] == "pw_lr"


@pytest.mark.parametrize(
    ("made", "cause"),
    [
        (sde(lambda s, t: 0.2 * s.detach()), "autograd cannot follow"),
        (
            sde(
                lambda s, t: 0.2 * s, FunctionPayoff(lambda path, spot: (path[:, -1] > spot)[:, 0])
            ),
            "inputs move the payoff's discontinuities",
        ),
        (sde(lambda s, t: s * s.new_tensor([0.2, 0]), Digital(1), assets=2), "singular"),
    ],
)
def test_where_no_delta_is_unbiased_there_is_none(made, cause):
    labels, reason = choice(made)
    assert labels == "none" and cause in reason


def test_a_parameter_that_moves_a_jump_in_the_sde_trains_on_prices():
    model = Euler(lambda s, t: 0 * s, lambda s, t, at: 0.2 + 0.1 * (s < at), at=1.0)
    made = Simulation(Product(model, Vanilla(1), steps=2, vary={"at": [0.9, 1.1]}), samples=8)
    assert made.run().delta_inputs == [0]
    assert "may move a discontinuity" in made.notes()[0]
    hold_each_to_claim(EachInput(made.product, 1.1, 256), {"auto": made.estimator})


def test_a_noiseless_state_gets_labels_and_advice_that_works():
    def made(payoff):
        return sde(lambda s, t: s * s.new_tensor([0.2, 0]), payoff, initial=[1])

    assert [choice(made(payoff))[0] for payoff in (Vanilla(1), Digital(1))] == ["pathwise", "lrm"]
    assert [each.name for each in unbiased(made(Vanilla(1)))] == ["pathwise", "lrm", "none"]
    with pytest.raises(InputError, match=r"a state has no noise.*labels=auto"):
        Simulation(made(Digital(1)), Malliavin())
    assert Simulation(made(Digital(1)), LikelihoodRatio(), samples=8).run().delta.any()
