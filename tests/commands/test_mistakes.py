"""What a user's slip or Ctrl-C leads to."""

import signal
import time
import weakref
from contextlib import suppress
from pathlib import Path

import pytest

from dml_lightning.app.jobs.unread import unread_keys
from dml_lightning.app.sweeps.catalog import config_folder
from dml_lightning.app.sweeps.compose import Composer
from tests.commands.support import QUICK, SWEEP, cli, runs, state, succeed

pytestmark = pytest.mark.usefixtures("workspace")


def warnings_of(*overrides):
    return unread_keys([Composer().compose(overrides)], config_folder())


@pytest.mark.parametrize(
    ("key", "nearest"),
    [
        ("lamda", "lambda"),
        ("ckpt_path", "trainer.ckpt_path"),
        ("vol", "product.dynamics.vol"),
        ("epochs", "optimizer.epochs"),
        ("reference.path", "reference.paths"),
        ("tracking.url", "tracking.uri"),
    ],
)
def test_an_unread_key_is_named_with_the_nearest_setting(key, nearest):
    [warning] = warnings_of(f"+{key}=1")
    assert warning.startswith(f"'{key}' is not a setting") and warning.endswith(f"'{nearest}'?")


def test_no_packaged_key_and_none_that_is_referred_to_gets_a_warning():
    assert not warnings_of("+v=0.3", "product.dynamics.vol=${v}")
    assert not warnings_of("+tag.a=x", "hydra.run.dir=runs/${oc.select:tag.a,none}")
    assert not warnings_of("recipe=paper", "experiment=phoenix", "callbacks=checkpoint")
    assert len(warnings_of("+v=1", "+vv=0.3", "product.dynamics.vol=${vv}")) == 1


@pytest.mark.parametrize("mode", [[], [*SWEEP, "seed=1,2"]], ids=["run", "sweep"])
@pytest.mark.slow
def test_a_tagged_command_runs_and_warns_once(mode):
    result = succeed(*QUICK, *mode, "+lamda=10", "reference.paths=0")
    assert result.err.count("Did you mean 'lambda'?") == 1
    assert runs()[-1].data.params["lamda"] == "10"


@pytest.mark.parametrize(
    "setting",
    [
        "product.dynamics={_target_:dml_lightning.Euler,drift:${f},diffusion:${f}}",
        "trainer.callbacks={_target_:pytorch_lightning.callbacks.LambdaCallback,on_fit_start:${f}}",
    ],
    ids=["SDE", "callback"],
)
def test_an_exception_in_the_users_function_names_its_line(setting):
    Path("slip.py").write_text("def function(state, time):\n    return 1 / 0\n")
    function = "+f={_target_:slip.function,_partial_:true}"
    without = ["~product.dynamics"] * setting.startswith("product")
    result = cli(*QUICK, *without, function, f"+{setting}")
    assert result.status == 1 and "at slip.py line 2" in result.err


def in_a_weak_references_callback():
    weakref.finalize(set(), signal.raise_signal, signal.SIGINT)
    for _ in range(3000):  # a long job, which must not run to its end
        time.sleep(0.01)
    Path("ran on").touch()


def swallowed():
    with suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def replaced():
    swallowed()
    raise ValueError("Invalid bounding box")  # as from matplotlib's C++


@pytest.mark.parametrize("lose", [in_a_weak_references_callback, swallowed, replaced])
def test_a_ctrl_c_that_a_library_drops_still_stops_the_sweep(monkeypatch, lose):
    monkeypatch.setattr("dml_lightning.app.jobs.record.write_predictions", lambda *_: lose())
    monkeypatch.setattr("dml_lightning.app.reports.summary.draw", lambda *_: [])
    result = cli(*QUICK, *SWEEP, "seed=1,2")
    assert result.status == 130 and "To resume" in result.err and "Traceback" not in result.err
    assert state("sweep/0")["status"] == ("finished" if lose is swallowed else "interrupted")
    assert state("sweep/1")["started"] is None and not Path("ran on").exists()


@pytest.mark.parametrize(
    ("setting", "fix"),
    [
        (["hydra.run.dir=file/run"], "hydra.run.dir"),
        (["-m", "hydra.sweep.dir=file/run"], "hydra.sweep.dir"),
        (["tracking.uri=file/run/runs.db"], "tracking.uri"),
    ],
)
def test_a_folder_that_cannot_be_written_is_named(setting, fix):
    Path("file").touch()  # permissions would not stop root
    result = cli(*QUICK, *setting)
    assert result.status == 1 and f"folder {Path('file/run').absolute()} (" in result.err
    assert fix in result.err and "Errno" not in result.err
