import subprocess
import sys
from importlib.metadata import version

import pytest

from dml_lightning.app.sweeps.catalog import config_folder
from tests.commands.support import OWN_FOLDER, QUICK, cli, free_port, runs, succeed, summary

HEAVY = {"hydra", "matplotlib", "mlflow", "numpy", "omegaconf", "pytorch_lightning", "torch"}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


def test_the_first_command_of_the_readme_runs_quietly_in_a_new_folder():
    command = ["-m", "dml_lightning", "product=heston", "labels=lrm", "-m", "lambda=0.1,1,10"]
    result = python(*command, *QUICK, "reference.paths=1024", "hydra.sweep.dir=sweep")
    lines = [line for line in result.stderr.splitlines() if not line.startswith("Warning: Job")]
    assert [line for line in lines if not line.startswith("Warning: The")] == [
        "3 jobs in sweep",
        "[1/3] lambda=0.1 finished",
        "[2/3] lambda=1 finished",
        "[3/3] lambda=10 finished",
    ]
    assert result.stdout.split()[:4] == ["job", "lambda", "price_rmse", "delta_rmse"]
    assert "No winner" in result.stdout and "*" not in result.stdout
    assert [row["status"] for row in summary()] == ["finished"] * 3
    assert [(run.info.run_name, run.info.status) for run in runs()] == [
        (f"{name} heston lrm", "FINISHED")
        for name in ("sweep of lambda:", "lambda=0.1", "lambda=1", "lambda=10")
    ]


def test_help_imports_no_heavy_library():
    result = python("-X", "importtime", "-m", "dml_lightning", "--help")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "dml_lightning.app.cli" in imported
    assert not imported & HEAVY


def test_help_describes_every_option_and_the_users_own():
    text = succeed("--config-dir", OWN_FOLDER / "conf", "--help").out
    described = {line.split()[0] for line in text.splitlines() if len(line.split()) > 2}
    groups = ("product", "labels", "recipe", "optimizer", "experiment", "hydra/launcher")
    options = {file.stem for group in groups for file in (config_folder() / group).glob("*.yaml")}
    assert {"heston", "slurm"} <= options
    assert options | {"scripted"} <= described


def test_version():
    assert succeed("--version").out.strip() == version("dml-lightning")


def test_settings_may_stand_on_both_sides_of_flags_that_take_values():
    flags = ["--cfg", "job", "product.maturity=2", "--package", "product"]
    shown = succeed("product=heston", *flags, "product.steps=7").out
    assert all(text in shown for text in ("Heston", "maturity: 2", "steps: 7"))


def test_info_shows_where_settings_come_from():
    assert "labels: lrm" in succeed("recipe=paper", "--info", "defaults-tree").out


def test_a_password_is_not_shown():
    shown = succeed("tracking.uri='https://ann:secret@localhost/x'", "--cfg", "job").out
    assert "https://localhost/x" in shown and "secret" not in shown


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("product=hestn", "no product 'hestn'. Did you mean 'heston'?"),
        ("-m product=digital,hestn", "Did you mean 'heston'?"),
        ("prodcut=heston", "Did you mean 'product'?"),
        ("lamda=1", "no setting 'lamda'. Did you mean 'lambda'?"),
        ("product.vol=0.3", "Did you mean 'product.dynamics.vol'?"),
        ("product.payoff.strik=1", "Did you mean 'product.payoff.strike'?"),
        ("trainer.deterministic=true", "write +trainer.deterministic="),
        ("lambda=-1", "lambda must be at least 0"),
        ("lambda=nan", "lambda must be a finite number"),
        ("lambda=lots", "lambda must be a finite number"),
        ("lambda=0.1,1", "with -m"),
        ("lambda=(", "Cannot read the setting"),
        ("lambda=${nothing}", "Cannot fill in lambda"),
        ("~lambda", "lambda"),
        ("samples=0", "samples must be at least"),
        ("product.dynamics.vol=-0.2", "vol must be"),
        ("-m product.dynamics.vol=-0.2,-0.1", "vol must be"),
        ("dashbord", "Did you mean 'dashboard'?"),
        ("--multirn", "See --help"),
        ("--config-dir nowhere", "must name a folder"),
        ("--config-name nothing", "nothing"),
        ("--resolve", "go with --cfg"),
        ("hydra/launcher=cpus", "Add -m"),
        ("-m hydra/launcher=cpu", "Did you mean 'cpus'?"),
        ("-m hydra/launcher=cpus hydra.launcher.n_jobs=0", "n_jobs must be"),
        ("-m tracking.experiment=a,b", "A sweep has one tracking.experiment"),
        ("-m hydra/launcher=cpus,gpus", "A sweep has one hydra/launcher"),
        ("-m hydra/sweeper=optuna", "nothing to search"),
        ("-m hydra/sweeper=optuna lambda=tag(log,interval(0,1))", "Cannot search"),
        ("-m hydra/sweeper=optuna lambda=interval(-2,-1)", "lambda must be at least 0"),
        ("-m hydra/sweeper=optuna hydra.sweeper.sampler.name=TPE seed=1,2", "sampler.name cannot"),
        ("hydra/sweeper=optuna", "Add -m"),
        ("--config-path nowhere", "must name a folder"),
        ("tracking.uri=./mlruns", "not an MLflow store"),
        ("tracking.experiment=", "must be a name"),
        ("tracking.log_model=maybe", "true or false"),
        ("simulate product=heston", "Name the file first"),
        ("dashboard", "There are no runs"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, command, message):
    result = cli(*command.split())
    assert result.status == 1
    assert message in result.err
    assert result.err.startswith("Error: ") and result.err.count("\n") == 1
    assert len(result.err) < 300
    assert not list(tmp_path.iterdir())


def test_a_yaml_file_that_is_not_valid_is_named(tmp_path):
    (tmp_path / "product").mkdir()
    (tmp_path / "product/mine.yaml").write_text("spot: [1,\nsteps: 2\n")
    result = cli("--config-dir=.", "product=mine")
    assert result.status == 1 and "mine.yaml" in result.err and "line" in result.err


@pytest.mark.parametrize("mode", [[], ["-m"]])
def test_a_server_that_is_down_is_named_before_any_work(tmp_path, mode):
    address = f"127.0.0.1:{free_port()}"
    result = cli(*mode, f"tracking.uri='http://ann:secret@{address}'")
    assert result.status == 1
    assert f"http://{address} does not answer" in result.err and "secret" not in result.err
    assert not list(tmp_path.iterdir())
