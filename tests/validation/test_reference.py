import pytest
import torch

from dml_lightning import (
    Asian,
    Autocall,
    BlackScholes,
    Digital,
    Euler,
    FunctionPayoff,
    LabelWarning,
    LikelihoodRatio,
    Merton,
    NoLabels,
    Pathwise,
    PathwiseLikelihoodRatio,
    Product,
    Vanilla,
    true_values,
)
from dml_lightning.labels.estimators.base import Estimate
from dml_lightning.validation import batches, integrals, reference

EXACT = Product(BlackScholes(), Digital(1.1))


def digital(path):
    return path[:, -1, 0] > 1.1


def test_the_standard_error_describes_the_error():
    product = Product(BlackScholes(), lambda path: path[:, :, 0].log().mean(1) > 0, steps=4)
    vol = 0.2 * (5 * 9 / 96) ** 0.5  # the geometric mean is lognormal
    exact = true_values(Product(BlackScholes(vol, dividend=0.0125 - vol**2 / 2), Digital(1))).values
    truth = true_values(product, 2**12)
    for kind in ("price", "delta"):
        miss = (getattr(truth.values, kind) - getattr(exact, kind)).norm()
        assert 1 / 3 < miss / getattr(truth.stderr, kind).norm() < 3


def test_the_cache_is_used_until_the_product_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("DML_LIGHTNING_CACHE", str(tmp_path))
    drawn, draws, terms = [], batches.draws, {"sign": 1}
    monkeypatch.setattr(batches, "draws", lambda *a: drawn.append(a[1]) or draws(*a))
    product = Product(BlackScholes(), lambda path: terms["sign"] * digital(path))

    def price():
        drawn.clear()
        return true_values(product, 256, cache_key="the same settings").values.price

    first = price()
    assert torch.equal(price(), first) and set(drawn) == {0}
    for file in tmp_path.glob("*.safetensors"):
        file.write_bytes(b"damaged")
    assert torch.equal(price(), first) and len(set(drawn)) == 16
    terms["sign"] = -1
    assert torch.allclose(price(), -first)


def test_it_is_the_same_under_inference_mode():
    def truths():
        dynamics = BlackScholes(assets=2, correlation=0.5)
        return true_values(Product(dynamics, Asian(1), steps=2), 64), true_values(
            Product(BlackScholes(), Digital(1))
        )

    with torch.inference_mode():
        inside = truths()
    for first, second in zip(inside, truths(), strict=True):
        assert first.values.delta.any() and torch.equal(first.values.delta, second.values.delta)


def test_a_state_with_no_noise_of_its_own():
    dynamics = Euler(
        drift=lambda state, time: torch.stack([0 * state[:, 0], state[:, 0]], 1),
        diffusion=lambda state, time: state * state.new_tensor([0.2, 0]),
        initial=[0],
    )
    plain = Euler(lambda state, time: 0 * state, lambda state, time: 0.2 * state)
    truth, expected = (
        true_values(Product(each, Vanilla(1), steps=4), 2**11) for each in (dynamics, plain)
    )
    error = truth.stderr.delta.hypot(expected.stderr.delta).norm()
    assert (truth.values.delta - expected.values.delta).norm() < 3 * error


@pytest.mark.filterwarnings("ignore::dml_lightning.LabelWarning")
def test_a_jump_in_the_sde_does_not_bias_the_deltas():
    dynamics = Euler(lambda s, t: 0 * s, lambda s, t: torch.where(s < 1, 0.35, 0.15) * s)
    truth = true_values(Product(dynamics, Vanilla(1), steps=8), 2**13)
    slope = (truth.values.price[0, 72] - truth.values.price[0, 68]) / 0.04
    assert truth.values.delta[0, 70, 0] == pytest.approx(0.63, abs=0.03)
    assert slope == pytest.approx(0.63, abs=0.03)


def test_biased_deltas_do_not_pass_as_the_truth(monkeypatch):
    offered = [PathwiseLikelihoodRatio(), Pathwise(), LikelihoodRatio(False, True), NoLabels()]
    monkeypatch.setattr(reference, "unbiased", lambda *_: offered)
    product = Product(BlackScholes(), FunctionPayoff(digital, continuous=True))
    with pytest.warns(LabelWarning, match="pw_lr deltas .* disagree .* takes lrm deltas"):
        truth = true_values(product, 2**12)
    miss = truth.values.delta - true_values(EXACT).values.delta
    assert miss.norm() < 3 * truth.stderr.delta.norm()


def test_rare_jumps_are_not_taken_for_a_bias():
    vary = {"time": [0, 0.0005], "intensity": [0.1, 0.5]}
    product = Product(Merton(), Autocall(dates=4), maturity=0.01, vary=vary)
    found = reference.Reference(product, work=0)
    assert (found.estimator.name, found.warnings) == ("conditional", [])


class Scaled(LikelihoodRatio):
    """An unbiased estimator with one column of its deltas, or its gammas, scaled."""

    def __init__(self, column, delta, gamma):
        super().__init__(gamma=True)
        self.column, self.factors = column, (delta, gamma)

    def estimate(self, product, inputs, draws):
        found = super().estimate(product, inputs, draws)
        found.delta[:, self.column] *= self.factors[0]
        return Estimate(found.price, found.delta, found.gamma * self.factors[1])


@pytest.mark.parametrize(
    ("column", "delta", "gamma", "verdict"),
    [(0, 1, 1, None), (0, 1.05, 1, "delta"), (1, 1.3, 1, "delta"), (0, 1, 1.15, "gamma")],
)
def test_the_check_sees_a_small_bias(column, delta, gamma, verdict):
    product = Product(BlackScholes(), Digital(1.3), vary={"vol": [0.15, 0.3]})
    assert integrals.biased(product, Scaled(column, delta, gamma), 4096, None) == verdict


def test_the_hybrid_gamma_takes_its_control_variate(monkeypatch):
    product = Product(BlackScholes(), Asian(0.5), steps=4)

    def noise(control):
        estimators = [PathwiseLikelihoodRatio(control), NoLabels()]
        with monkeypatch.context() as patch:
            patch.setattr(reference, "unbiased", lambda *_: estimators)
            return true_values(product, 2**12).stderr.gamma[0, 80:].norm()

    assert noise(True) < 0.8 * noise(False)
