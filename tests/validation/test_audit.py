import warnings
from dataclasses import replace

import pytest
import torch

from benchmarks import jobs
from benchmarks.desk import alarms
from dml_lightning import (
    BlackScholes,
    Euler,
    FunctionPayoff,
    LabelWarning,
    LikelihoodRatio,
    Pathwise,
    PathwiseLikelihoodRatio,
    Product,
    Simulation,
    Vanilla,
    audit,
)
from dml_lightning.validation.consistency import check_consistency


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
@pytest.mark.parametrize("product", ["digital", "barrier", "basket", "heston", "autocall"])
def test_it_catches_pathwise_labels(product, recipe):
    assert alarms(f"product={product} recipe={recipe} labels=pathwise", seeds=1) == 1


@pytest.mark.parametrize("recipe", ["tuned", "paper"])
@pytest.mark.parametrize(
    "overrides",
    [
        "product=digital labels=lrm_gamma",
        "product=portfolio labels=pw_lr",
        "product=barrier paths=4 samples=512",
        "product=digital +product.vary.vol=[0.1,0.4]",
    ],
)
def test_false_alarms_are_rare(overrides, recipe):
    assert alarms(f"{overrides} recipe={recipe}", seeds=100) <= 2


def test_skewed_gamma_labels_raise_few_false_alarms():
    assert alarms("product=digital sampling=independent", seeds=300) <= 3


def test_it_catches_a_hidden_jump():
    def call_with_bonus(path, bonus):
        return (path[:, -1, 0] - 1).relu() + bonus * (path[:, -1, 0] > 1.2)

    def verdict(bonus):
        product = Product(
            BlackScholes(), FunctionPayoff(call_with_bonus, continuous=True, bonus=bonus)
        )
        with warnings.catch_warnings(action="ignore", category=LabelWarning):
            labels = Simulation(product, Pathwise()).run()
        return audit(product, labels).verdict, Simulation(product).estimator.name

    assert (verdict(0), verdict(0.03)) == (("passed", "pw_lr"), ("failed", "lrm_gamma"))


def test_it_catches_wrong_gammas_and_vegas():
    made = jobs.simulation("product=call labels=pw_lr +product.vary.vol=[0.1,0.4] samples=4096")
    labels = made.run()
    assert audit(made.product, labels).verdict == "passed"
    assert (
        "gamma labels disagree"
        in audit(made.product, replace(labels, gamma=0 * labels.gamma)).message
    )
    labels.delta[..., 1] *= -1
    assert "delta labels disagree" in audit(made.product, labels).message


def test_it_measures_the_noise():
    made = jobs.simulation("recipe=paper labels=none paths=1 samples=4096")
    labels = made.run()
    verdict = audit(made.product, labels)
    chance = (((labels.inputs / 1.1).log() - 0.02 / 3) / (0.2 / 3**0.5) / 2**0.5).erf() / 2 + 0.5
    assert verdict.verdict == "skipped"
    assert verdict.noise["price"] == pytest.approx(
        (chance * (1 - chance)).mean().item() ** 0.5, rel=0.1
    )


FILES = [
    "product=digital",
    "product=call +product.vary.vol=[0.1,0.4] samples=4096",
    "product=basket paths=2",
]


@pytest.mark.parametrize("overrides", FILES)
@pytest.mark.parametrize(
    ("factor", "said"),
    [
        (1, "deltas agree"),
        (-1, "sign looks wrong"),
        (0.01, "per 1%"),
        (0, "all zero"),
        (100, "times"),
    ],
)
def test_a_files_deltas_are_checked_for_sign_and_scale(overrides, factor, said):
    labels = jobs.simulation(f"{overrides} recipe=paper").run()
    verdict = check_consistency(replace(labels, delta=factor * labels.delta))
    assert said in verdict.message
    assert verdict.verdict == ("passed" if factor == 1 else "failed")


def test_one_wrong_column_is_named():
    labels = jobs.simulation(
        "product=call +product.vary.vol=[0.1,0.6] product.maturity=2 samples=4096"
    ).run()
    labels.delta[..., 1] *= 0.01
    message = check_consistency(labels).message
    assert "delta_vol" in message and "delta_spot" not in message


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1, "passed"), *((x, "failed") for x in (0, -1, 1.2))]
)
def test_a_spreads_gammas_are_checked(factor, verdict):
    spread = FunctionPayoff(lambda path: (path[:, -1, 0] - path[:, -1, 1]).relu(), continuous=True)
    product = Product(BlackScholes(assets=2), spread)
    labels = Simulation(product, PathwiseLikelihoodRatio(True), samples=2048).run()
    assert audit(product, replace(labels, gamma=factor * labels.gamma)).verdict == verdict


def test_many_assets_pass_and_can_fail():
    made = jobs.simulation("product=basket product.dynamics.assets=500 paths=2 samples=1024")
    labels = made.run()
    assert audit(made.product, labels).verdict == "passed"
    assert audit(made.product, replace(labels, delta=0 * labels.delta)).verdict == "failed"


@pytest.mark.slow
def test_five_hundred_assets_pass_with_noisy_labels():
    noisy = "labels=lrm labels.control_variate=true"
    assert alarms(f"product=basket product.dynamics.assets=500 paths=2 {noisy}", seeds=2) == 0


@pytest.mark.parametrize("contract", ["", "product.maturity=0.004", "product/spots=uniform"])
def test_exact_labels_pass(contract):
    assert alarms(f"product=digital labels=conditional {contract}", seeds=20) == 0


@pytest.mark.filterwarnings("ignore::dml_lightning.LabelWarning")
def test_a_failure_names_the_cause_and_another_estimator():
    def message(product, estimator, factor=1):
        labels = Simulation(product, estimator, paths=64).run()
        return audit(product, replace(labels, delta=factor * labels.delta), estimator).message

    dynamics = Euler(lambda s, t: 0 * s, lambda s, t: torch.where(s < 1, 0.35, 0.15) * s)
    jumping = message(Product(dynamics, Vanilla(1), steps=8), Pathwise())
    assert "SDE's coefficients" in jumping and "labels=lrm" in jumping and "payoff" not in jumping
    score = message(Product(BlackScholes(), Vanilla(1)), LikelihoodRatio(), factor=2)
    assert "audit failed" in score and "labels=lrm" not in score
