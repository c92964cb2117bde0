"""Users' loss terms: what they see, that optimisers honour them, and that checkpoints keep them."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from dml_lightning import (
    Adam,
    BlackScholes,
    DeltaError,
    DifferentialModule,
    GammaError,
    GaussNewton,
    InputError,
    Job,
    LabelData,
    Labels,
    LikelihoodRatio,
    Loss,
    LossTerm,
    Model,
    NegativeGamma,
    Pathwise,
    PriceError,
    Product,
    Soap,
    TorchOptimizer,
    Vanilla,
    fit,
    pilot_search,
)
from dml_lightning.pricer.input_transform import InputTransform
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.training.optimizers.jacobian import own_blocks
from dml_lightning.training.preparation.targets import Targets
from dml_lightning.training.saving.settings import described, rebuilt
from dml_lightning.training.terms.arguments import TensorGreeks
from dml_lightning.training.terms.samples import TermSamples
from tests.training.support import DIGITAL, SPOTS, Net, noisy_data, prices, shorten_rounds

pytestmark = pytest.mark.filterwarnings("ignore::dml_lightning.LabelWarning")


class Level(LossTerm):
    """With weight w, the best price is (the label's mean + w × level) / (1 + w)."""

    def __init__(self, weight=1.0, level=1.0):
        super().__init__(weight)
        self.level = level

    def residuals(self, greeks, inputs):
        return greeks.price - self.level


def term(function, weight=1.0):
    return type("Mine", (LossTerm,), {"residuals": lambda _, *both: function(*both)})(weight)


def random_fit(seed, axes, transformed):
    """Two networks on two spots and a parameter, with made-up scalings and labels."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    warp = (
        InputTransform(draw(2, 3, 1), draw(2, 3, 1).abs(), draw(2, 3, 1).abs())
        if transformed
        else None
    )
    scaling = Scaling(draw(2, 3), draw(2, 3, axes), draw(2), 1 + draw(2).abs(), warp)
    values = draw(1, 70, 3).repeat(2, 1, 1), draw(2, 70), draw(2, 70, 3), draw(2, 70, 2, 2)
    network = Network(axes, 3, 2, "silu")
    labels = Labels.dense(["spot_1", "spot_2", "vol"], 2, *values)
    return network, draw(2, network.size) / 2, scaling, labels


@given(st.integers(0, 999), st.integers(1, 3), st.booleans(), st.booleans())
def test_a_term_sees_the_pricers_greeks(seed, axes, transformed, diagonal):
    network, weights, scaling, labels = random_fit(seed, axes, transformed)
    parts = fitted().parts() | {"inputs": labels.names, "assets": 2, "network": network}
    pricer = Pricer(**parts | {"weights": weights, "scaling": scaling, "exact": None})
    price, gradient, gamma = (each.flatten(0, 1) for each in pricer.evaluate(labels.inputs[0], 2))
    along = scaling.projection[:, :2].mT if diagonal else None
    outputs = network.evaluate(network.layers(weights), scaling.points(labels.inputs), 2, along)
    greeks = TensorGreeks(outputs, scaling, labels)
    torch.testing.assert_close(greeks.price, price)
    torch.testing.assert_close(greeks.delta, gradient[:, :2])
    torch.testing.assert_close(greeks.sensitivities["vol"], gradient[:, 2])
    torch.testing.assert_close(greeks.gamma_diagonal, gamma.diagonal(0, 1, 2))
    if not diagonal:
        torch.testing.assert_close(greeks.gamma, gamma)


def fitted(known=[]):  # noqa: B006
    if not known:
        known.append(fit(DifferentialModule(optimizer=GaussNewton(1)), noisy_data()))
    return known[0]


@pytest.mark.parametrize(
    "function",
    [
        lambda greeks, inputs: greeks.price.square() * inputs["vol"],
        lambda greeks, inputs: greeks.delta.sin() + inputs[:, :2],
        lambda greeks, inputs: greeks.gamma.tanh() * greeks.price[:, None, None],
        lambda greeks, inputs: greeks.gamma_diagonal - greeks.sensitivities["vol"][:, None],
    ],
)
def test_gauss_newtons_rows_are_a_terms_jacobian(function):
    network, weights, scaling, labels = random_fit(0, 2, True)
    own = TermSamples.of({"first": Level(), "second": term(function)}, labels, scaling)
    points = scaling.points(labels.inputs)

    def second(weights):
        return own.residuals(network.evaluate(network.layers(weights), points, own.order))[1][1]

    rows = torch.autograd.functional.jacobian(second, weights, vectorize=True)[:, :, 1].flatten(
        0, 1
    )
    blocks = own_blocks(network, weights, Targets(points, points[:, :0], [], [], own=own))
    found = [(misses[1], block[1]) for place, misses, block in blocks if place == 1]
    torch.testing.assert_close(sum(block @ block.T for _, block in found), rows.T @ rows)
    gradient = sum(block @ misses for misses, block in found)
    torch.testing.assert_close(gradient, rows.T @ second(weights).flatten())


@pytest.mark.parametrize(
    ("model", "optimizer"),
    [
        (None, GaussNewton()),
        (None, GaussNewton(curvature_samples=64)),
        (None, Soap(20)),
        (None, Adam(100)),
        (Net, TorchOptimizer("RMSprop", 50)),
    ],
)
def test_each_optimiser_finds_the_weighted_optimum(model, optimizer):
    spots = torch.linspace(90, 110, 1024).double()[torch.arange(1024) * 397 % 1024].expand(2, -1)
    labels = Labels.dense(["spot"], 1, spots[..., None], 2 * spots)
    loss = Loss(weighting="noise", terms=[Level(3, level=200)])
    pricer = fit(DifferentialModule(model, optimizer, loss), LabelData(labels))
    found = pricer.evaluate(torch.tensor([[92.0], [108.0]]).double(), 0)[0]
    # A weight of 2.5 would be 0.57 away.
    assert found.flatten().tolist() == pytest.approx([196, 204] * 2, abs=0.2)


@pytest.mark.parametrize("optimizer", [GaussNewton(), Soap(30), Adam()])
def test_the_penalty_removes_negative_gamma(optimizer):
    def negative(weight):
        loss = Loss(0, 0, terms=[NegativeGamma(weight)])
        settings = {"samples": 256, "paths": 1, "replications": 2, "optimizer": optimizer}
        job = Job(
            Product(BlackScholes(), Vanilla(1.0)), estimator=Pathwise(), loss=loss, **settings
        )
        result = job.fit()
        gamma = result.pricer.evaluate(result.module.data.labels.inputs[0], 2)[2]
        return gamma.clamp(max=0).square().mean().sqrt()

    assert negative(1) < negative(0) / 5


@pytest.mark.parametrize("optimizer", [GaussNewton(8), Adam(8)])
def test_a_term_is_logged_and_one_of_no_weight_changes_nothing(optimizer, tmp_path):
    logger = CSVLogger(tmp_path)
    module = DifferentialModule(None, optimizer, Loss(terms={"flat": Level(0), "off": None}))
    pricer = fit(module, noisy_data(), logger=logger)
    plain = fit(DifferentialModule(None, optimizer), noisy_data())
    torch.testing.assert_close(prices(pricer), prices(plain), atol=1e-5, rtol=0)
    losses, logged = module.losses(), pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert list(losses) == ["loss", "price_loss", "delta_loss", "flat_loss"]
    assert logged["flat_loss"].dropna().tolist() == pytest.approx(losses["flat_loss"][1:])


def test_the_built_in_errors_are_terms():
    """Subclasses are called as any term is, and give the residuals of the quick evaluation."""
    copies = [
        type(f"My{kind.__name__}", (kind,), {})() for kind in (PriceError, DeltaError, GammaError)
    ]
    loss = Loss(2, 3, "scale", copies)
    assert loss.weights() == [0, 0, 0, 1, 2, 3]
    result = Job(
        DIGITAL,
        estimator=LikelihoodRatio(True),
        samples=64,
        loss=loss,
        model=Model(warp=False),
        optimizer=GaussNewton(2),
    ).fit()
    errors, rate = result.module.history.epochs[-1][0], result.pricer.scaling.projection.item()
    assert errors[3:].tolist() == pytest.approx(
        [errors[k].item() * rate ** (2 * k) for k in range(3)], rel=1e-4
    )
    assert Loss(2, terms=[PriceError(), DeltaError(3)]).weights() == Loss(6).weights()


def test_the_pilot_and_the_rounds_keep_a_term(monkeypatch):
    shorten_rounds(monkeypatch, 0.1)
    loss = Loss(0, 0, "noise", [Level(1)])
    scores = [
        pilot_search(DifferentialModule(loss=each), noisy_data(), [0], 64, 1)[0]
        for each in (loss, Loss(0, 0))
    ]
    assert scores[0] > scores[1] + 0.1
    for settings in ({"pilot": {"lambdas": [0], "replications": 1}}, {"target_error": 1e-3}):
        result = Job(DIGITAL, loss=loss, **settings).fit()
        assert result.pricer.predict([0.7]).price == pytest.approx(0.5, abs=0.01)
    assert len(result.outcome.rounds) > 1


class Tagged(Loss):
    def __init__(self, level):
        super().__init__(terms=[Level(0.1, level)])
        self.kind = "mine"


@pytest.mark.parametrize("optimizer", [GaussNewton(9, tolerance=0), Adam(9)])
def test_a_checkpoint_keeps_the_loss(optimizer, tmp_path):
    def module(loss=None):
        return DifferentialModule(None, optimizer, loss or Tagged(torch.tensor(0.5)))

    unbroken, path = module(), tmp_path / "epoch=6.ckpt"
    fit(unbroken, noisy_data(), callbacks=ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1))
    fit(resumed := module(), noisy_data(), ckpt_path=path)
    assert resumed.losses() == unbroken.losses()
    loaded = DifferentialModule.load_from_checkpoint(path, weights_only=True)
    assert (type(loaded.loss), type(loaded.loss.terms[0])) == (Tagged, Level)
    assert loaded.settings() == unbroken.settings() and loaded.loss.kind == "mine"
    assert loaded.losses()["level_loss"] == unbroken.losses()["level_loss"][:8]
    with pytest.raises(InputError, match="has the terms level, and this fit's has no further"):
        fit(module(Loss()), noisy_data(), ckpt_path=path)


plain_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner)
        | st.dictionaries(st.integers() | st.sampled_from(["object", "term"]), inner)
    ),
    max_leaves=6,
)


@given(plain_values)
def test_a_terms_settings_come_back_as_they_were(value):
    assert rebuilt(described(Level(2, value))).level == value
    assert rebuilt(described(Level(2, np.float32([0.1])))).level == np.float32(0.1)


@pytest.mark.parametrize("cause", ["class", "value"])
def test_a_loss_that_cannot_be_rebuilt_imports_nothing_and_does_not_train(
    cause, tmp_path, monkeypatch
):
    (tmp_path / "stranger.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    path, level = tmp_path / "end.ckpt", Level(0.1)
    if cause == "value":
        level.function = abs
    module = DifferentialModule(None, GaussNewton(3), Loss(terms=[level]))
    pricer = fit(module, noisy_data(), callbacks=ModelCheckpoint(tmp_path, "end"))
    if cause == "class":
        saved = torch.load(path)
        saved["dml_lightning"]["settings"]["loss"]["terms"][0]["term"]["class"] = "stranger.Level"
        torch.save(saved, path)
    loaded = DifferentialModule.load_from_checkpoint(path)
    assert torch.equal(prices(loaded.pricer()), prices(pricer)) and "stranger" not in sys.modules
    with pytest.raises(InputError, match=r"stranger\.Level|could not keep the builtins\.abs"):
        fit(loaded, noisy_data())
    fit(DifferentialModule.load_from_checkpoint(path, loss=module.loss), noisy_data())


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda greeks, _: greeks.price.square().mean(), r"shape \(\) for 13 samples"),
        (lambda greeks, _: greeks.price - greeks.price.mean(), "mixes samples"),
        (lambda greeks, _: greeks.price.cumsum(0), "mixes samples"),
        (lambda greeks, _: greeks.price < 0, "no gradient"),
        (lambda greeks, _: greeks.price.detach().numpy(), "returned ndarray"),
        (lambda greeks, _: greeks.vega, r"test_terms.py line \d+: AttributeError"),
        (lambda _, inputs: inputs["spots"], "no input 'spots'. Did you mean 'spot'"),
    ],
)
def test_a_faulty_term_is_refused_before_the_labels_are_made(function, message):
    with pytest.raises(InputError, match=message):
        Job(DIGITAL, loss=Loss(terms=[term(function)]))


def test_other_refusals():
    for terms in ([NegativeGamma], [abs], {"price": Level()}, {"=1+1": Level()}):
        with pytest.raises(InputError, match=r"classes|no dml_lightning\.LossTerm|cannot be named"):
            Loss(terms=terms)
    with pytest.raises(InputError, match="relu network has no gamma"):
        Job(DIGITAL, model=Model(activation="relu"), loss=Loss(terms=[NegativeGamma()]))
    for function in (lambda g, _: (g.price - 9).log(), lambda g, _: (0 * g.price).sqrt()):
        with pytest.raises(InputError, match="NaN or infinite"):
            Job(DIGITAL, loss=Loss(terms=[term(function)])).fit()

    class Reversed(LabelData):
        def setup(self, stage):
            super().setup(stage)
            self.targets = replace(self.targets, points=self.targets.points.flip(2))

    with pytest.raises(InputError, match="own targets"):
        fit(DifferentialModule(loss=Tagged(1)), Reversed(noisy_data().make_labels("cpu")))


class Penalised(DifferentialModule):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) + 10 * self.weights.square().sum()


class Penalty(Callback):
    def on_after_backward(self, trainer, module):
        (10 * module.weights.square().sum()).backward()


@pytest.mark.parametrize(("kind", "callback"), [(Penalised, None), (DifferentialModule, Penalty())])
def test_a_penalty_outside_the_loss_is_applied_or_refused(kind, callback):
    with pytest.raises(InputError, match=r"would ignore.*LossTerm"):
        fit(kind(), noisy_data(), callbacks=callback)
    for optimizer in (Adam(30), Soap(30)):
        pricer = fit(kind(optimizer=optimizer), noisy_data(), callbacks=callback)
        assert np.ptp(pricer.predict(SPOTS).price) < 0.1  # the digital's own is 1


def test_the_pilot_keeps_a_training_step_and_a_logging_one_is_not_refused():
    class Logged(DifferentialModule):
        def training_step(self, batch, batch_idx):
            self.log("mine", loss := super().training_step(batch, batch_idx))
            return {"loss": loss}

    plain = fit(DifferentialModule(), noisy_data())
    assert torch.equal(prices(fit(Logged(), noisy_data())), prices(plain))
    with pytest.raises(InputError, match="would ignore"):
        pilot_search(Penalised(), noisy_data(), [1], 64, 1)
