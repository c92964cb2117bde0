"""The habits of Hydra's users work as its manual says."""

import json
import shutil
import sys
from pathlib import Path
from types import ModuleType

import pytest
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper

from dml_lightning import Pricer
from tests.commands.support import (
    NAME,
    OWN,
    OWN_FOLDER,
    QUICK,
    SCRIPTED,
    SWEEP,
    cli,
    order,
    runs,
    started,
    state,
    succeed,
    summary,
)

pytestmark = pytest.mark.usefixtures("workspace")
RECORDER = "+hydra.callbacks.mine={_target_:recorders.Recorder,file:calls.txt}"


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


@pytest.mark.parametrize("flag", ["--config-path", "--config-dir"])
def test_a_saved_config_repeats_its_run(flag):
    succeed("product=call", "labels=lrm", "lambda=3", *QUICK, "hydra.run.dir=first")
    succeed(flag, "first/.hydra", "--config-name", "config", "hydra.run.dir=again")
    first, again = Pricer.load("first"), Pricer.load("again")
    assert again.settings == first.settings and again.weights.equal(first.weights)


def test_a_saved_config_finds_the_users_modules_again(start):
    succeed(*OWN, *SWEEP, "+copy=a,b", "seed=${hydra:job.num}")
    assert start("--config-path=sweep/1/.hydra", "hydra.run.dir=again").result().status == 0
    assert Pricer.load("again").weights.allclose(Pricer.load("sweep/1").weights, atol=1e-3)


def test_your_own_top_file_can_use_the_packaged_groups():
    Path("mine").mkdir()
    Path("mine/top.yaml").write_text(
        "defaults: [config, override product: call, _self_]\nseed: 4\n"
    )
    shown = succeed("--config-path=mine", "--config-name=top", "--cfg=job").out
    assert "Vanilla" in shown and "seed: 4" in shown


def test_callbacks_hear_of_every_job_and_of_the_end_of_a_sweep_that_failed():
    succeed(*OWN, RECORDER)
    order("a", "raise")
    assert cli(*OWN, RECORDER, *SWEEP, f"{NAME}=a,b").status == 1
    single = ["run_start", "COMPLETED", "run_end"]
    sweep = ["multirun_start", "FAILED", "COMPLETED", "multirun_end"]
    assert Path("calls.txt").read_text().split() == single + sweep


def test_chdir_runs_the_job_in_its_folder_and_label_files_are_still_found():
    succeed(*OWN, "hydra.job.chdir=true", "hydra.run.dir=run")
    assert Path("run/a.started").exists()
    succeed("simulate", "labels.csv", "samples=128")
    file = ["product=file", "product.path=labels.csv", "optimizer.epochs=2"]
    succeed(*file, *SWEEP, "hydra.job.chdir=true")


def test_subdir_names_the_jobs_and_they_resume_in_it():
    named = [*QUICK, *SWEEP, "hydra.sweep.subdir=fits/weight_${lambda}"]
    succeed(*named, "lambda=1,2")
    assert [row["folder"] for row in summary()] == ["fits/weight_1", "fits/weight_2"]
    assert "1 already finished" in succeed(*named, "lambda=2", "seed=0,1").err
    assert [row["folder"] for row in summary()] == ["fits/weight_2", "fits/weight_2_1"]


def test_a_job_sees_its_own_folder_and_keeps_its_number_on_resuming():
    succeed("--cfg=job")  # which must leave no config behind for `${hydra:...}` to read
    named = [*OWN, *SWEEP, f"{NAME}=a,b,c", "seed=${hydra:job.num}"]
    orders = [order(name, "raise") for name in "ac"]
    assert cli(*named).status == 1
    for file in orders:
        file.unlink()
    succeed(*named)
    assert [Pricer.load(f"sweep/{job}").settings["seed"] for job in range(3)] == [0, 1, 2]
    succeed(*OWN, NAME + "=${hydra:runtime.output_dir}/here", "hydra.run.dir=run")
    assert Path("run/here.started").exists()


def test_a_key_that_only_the_swept_options_have_can_be_set():
    succeed(*QUICK, *SWEEP, "labels=lrm,lrm_gamma", "labels.control_variate=true")
    assert Pricer.load("sweep/1").settings["labels"]["control_variate"] is True


def test_a_yaml_file_that_changes_during_a_sweep_fails_its_jobs(start):
    shutil.copytree(OWN_FOLDER, "own")
    wait = order("a", "wait")
    command = start("--config-dir=own/conf", *SCRIPTED, *SWEEP, f"{NAME}=a,b")
    command.wait_until(lambda: started("a"))
    file = Path("own/conf/product/scripted.yaml")
    file.write_text(file.read_text() + "maturity: 2\n")
    wait.unlink()
    assert command.result().status == 1
    assert "changed after the launch" in summary()[1]["error"]


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("product=he", "product=heston"),
        ("lam", "lambda="),
        ("pre", "predict"),
        ("", "dashboard"),
        ("simulate labels.csv product=he", "product=heston"),
        (f"seed=1,2 -m --config-dir {OWN[1]} paths=1 product=", "product=scripted"),
        (f"-cd {OWN[1]} product=scripted product.payoff.na", "product.payoff.name="),
    ],
)
def test_tab_completion(monkeypatch, line, word):
    assert "complete -o" in succeed("-sc", "install=bash").out
    monkeypatch.setenv("COMP_LINE", f"dml-lightning {line}")
    assert word in succeed("-sc", "query=bash").out.split()


@pytest.mark.parametrize("line", ["predict ", "simulate ", "--config-dir ", "product=hestn lam"])
def test_completion_leaves_files_to_the_shell_and_prints_no_error(monkeypatch, line):
    monkeypatch.setenv("COMP_LINE", f"dml-lightning {line}")
    result = succeed("-sc", "query=bash")
    assert not (result.out + result.err).strip()


@pytest.mark.parametrize("mode", [["hydra.run.dir=run"], SWEEP], ids=["run", "sweep"])
def test_secrets_reach_no_file_and_no_output(monkeypatch, mode):
    monkeypatch.setenv("MY_KEY", "sesame1")
    secrets = ["+login=${oc.env:MY_KEY}", "+copy=x${login}", "+service.api_key=sesame2"]
    result = succeed(*QUICK, *mode, *secrets)
    written = [file.read_bytes() for file in Path().rglob("*") if file.is_file()]
    assert "sesame" not in repr([result, written])
    assert runs()[-1].data.params["login"] == "${oc.env:MY_KEY}"


def test_a_setting_from_the_environment_is_used_and_makes_another_job(monkeypatch):
    for value in "12":
        monkeypatch.setenv("WEIGHT", value)
        succeed(*QUICK, *SWEEP, "lambda='${oc.decode:${oc.env:WEIGHT}}'")
    assert metrics("sweep/0")["price_rmse"] != metrics("sweep/1")["price_rmse"]


def test_another_packages_sweeper_gets_each_jobs_validation_error(monkeypatch):
    returned = []

    class Twice(Sweeper):
        __module__, __qualname__ = "hydra_plugins.twice", "Twice"

        def __init__(self, **_):
            pass

        def setup(self, *, hydra_context, task_function, config):
            plugins = Plugins.instance()
            self.launcher = plugins.instantiate_launcher(hydra_context, task_function, config)

        def sweep(self, arguments):
            jobs = self.launcher.launch([[*arguments, f"seed={seed}"] for seed in (1, 2)], 0)
            returned.extend(job.return_value for job in jobs)

    module = ModuleType(Twice.__module__)
    module.Twice = Twice
    monkeypatch.setitem(sys.modules, module.__name__, module)
    Plugins.instance().register(Twice)
    succeed(*QUICK, *SWEEP, "hydra.sweeper._target_=hydra_plugins.twice.Twice")
    assert returned == [metrics(f"sweep/{job}")["validation_rmse"] for job in (0, 1)]
    assert [run.info.status for run in runs()] == ["FINISHED"] * 2


def test_the_basic_sweeper_and_a_launcher_named_as_in_the_first_release_still_work():
    old = "hydra.launcher._target_=dml_lightning.experiments.launchers.cpus.CpuLauncher"
    succeed(*QUICK, *SWEEP, "hydra/sweeper=basic", "hydra/launcher=cpus", old)
    assert (state("sweep/0")["device"], state("sweep/0")["gpus"]) == ("cpu", None)


def test_seeds_that_overlap_are_named():
    warned = succeed(*QUICK, *SWEEP, "seed=0,1", "replications=2").err
    assert "share fits" in warned and "range(0,16,2)" in warned
    assert "share fits" not in succeed(*QUICK, *SWEEP, "seed=0,2", "replications=2").err
