"""Every packaged option composes and builds, and bad settings are refused."""

import pytest

from dml_lightning import (
    Adam,
    BlackScholes,
    Digital,
    GaussNewton,
    Independent,
    InputError,
    Job,
    Loss,
    Model,
    Product,
    Sobol,
)
from dml_lightning.app.jobs.build import build
from dml_lightning.app.sweeps.catalog import config_folder
from dml_lightning.app.sweeps.compose import Composer, job_config

GROUPS = (
    "product",
    "product/dynamics",
    "product/payoff",
    "product/spots",
    "labels",
    "model",
    "optimizer",
    "sampling",
    "recipe",
)
OPTIONS = [
    f"{g}={file.stem}" for g in GROUPS for file in sorted((config_folder() / g).glob("*.yaml"))
]


def parts(overrides):
    return build(job_config(Composer().compose(overrides.split())))


@pytest.mark.parametrize("option", [option for option in OPTIONS if option != "product=file"])
@pytest.mark.filterwarnings("ignore::dml_lightning.errors.LabelWarning")
def test_every_option_gives_labels(option):
    dated = "product.payoff.dates=4" * option.endswith(("payoff=barrier", "payoff=autocall"))
    if option.endswith(("=bermudan", "product=max_call", "=callable_phoenix", "=hedged")):
        dated = "product=max_call " * option.endswith("hedged") + "product.exercise.paths=64"
    labels = parts(f"{option} {dated} samples=64 paths=2").source.run()
    assert labels.price.shape == (1, 64) and labels.price.std() > 0


@pytest.mark.parametrize(
    ("name", "encoding", "message"),
    [("desk.yaml", "utf-16", r"desk\.yaml is not UTF-8"), ("desk.yml", "utf-8", r"Rename .*\.yml")],
)
def test_a_file_that_hydra_cannot_read_is_named(tmp_path, name, encoding, message):
    (tmp_path / "product").mkdir()
    for folder in (tmp_path, tmp_path / "product"):
        (folder / name).write_text("seed: 1\n", encoding=encoding)
    with pytest.raises(InputError, match=message):
        Composer(tmp_path).compose(["product=desk"])
    with pytest.raises(InputError, match=message):
        Composer(tmp_path, name).compose([])


def test_pythons_defaults_are_the_tuned_recipe():
    tuned = parts("")
    made = tuned.model, tuned.optimizer, tuned.loss, tuned.source.sampling
    assert list(map(vars, made)) == list(map(vars, (Model(), GaussNewton(), Loss(), Sobol())))


def test_an_explicit_choice_wins_over_the_recipe():
    paper, mixed = (
        parts("recipe=paper"),
        parts("optimizer=gauss_newton recipe=paper weighting=noise"),
    )
    assert vars(paper.optimizer) == vars(Adam()) and paper.source.estimator.name == "lrm"
    assert type(mixed.optimizer) is GaussNewton and type(mixed.source.sampling) is Independent
    assert mixed.loss.weighting == "noise"
    assert parts("product=heston labels=lrm").source.estimator.name == "lrm"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("product.dynamics.vol=-1", "In product.dynamics: vol must be at least 0"),
        ("lambda=-1", "lambda must be at least 0"),
        ("lambda=nan", "finite number"),
        ("samples=0", "samples must be at least 1"),
        ("paths=many", "finite number"),
        ("seed=-1", "seed must be at least 0"),
        ("product=basket product.dynamics.correlation=-0.5", "not positive semidefinite"),
        ("labels=lrm product.dynamics.vol=0", "vol is 0"),
        ("labels=lrm_gamma model.activation=relu", "no gamma"),
        ("+product.payoff.strik=1", "Cannot build product.payoff.*strik"),
        ("product.payoff._target_=nowhere.payoff", "--config-dir"),
        ("trainer.precision=17", "refuses the trainer's settings"),
        ("model.width=200 optimizer.tolerance=1", "whole matrix"),
        ("+trainer.gradient_clip_val=1", "optimizer=adam"),
        ("product=file", "product.path=FILE"),
        ("product=file product.path=absent.csv", "absent.csv: there is no such file"),
        ("pilot.lambdas=[1,-1]", "pilot.lambdas must be at least 0"),
        ("reference.paths=1", "reference.paths must be at least 16"),
    ],
)
def test_refusals(overrides, message):
    with pytest.raises(InputError, match=message):
        parts(overrides)


@pytest.mark.parametrize(
    ("overrides", "terms"),
    [
        ("product=digital", {}),
        ("product=digital +product.vary.vol=[0.1,0.4]", {"vary": {"vol": [0.1, 0.4]}}),
        ("product=digital product.steps=4", {"steps": 4}),
    ],
)
def test_python_and_the_command_line_take_the_same_sizes(overrides, terms):
    typed = parts(overrides)
    called = Job(Product(BlackScholes(), Digital(1.1), maturity=1 / 3, **terms))
    assert (typed.samples, typed.paths) == (called.samples, called.paths)
    assert typed.source.estimator.name == called.source.estimator.name
