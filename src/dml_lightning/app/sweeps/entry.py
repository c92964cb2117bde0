"""Hand a command line to Hydra, after the checks that must come before it writes anything."""

import io
import logging
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import env_override
from hydra.errors import HydraException
from hydra.types import RunMode, TaskFunction
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dml_lightning.app.jobs.plan import explained
from dml_lightning.app.jobs.settings import first_lines, job_config, resolve
from dml_lightning.app.jobs.task import Task
from dml_lightning.app.sweeps.compose import Composer, warn_of_unread_keys
from dml_lightning.app.sweeps.single import Unplanned, run_single
from dml_lightning.app.sweeps.sweep import Command, without_credentials
from dml_lightning.errors import DmlError, InputError
from dml_lightning.messages import reason, redact
from dml_lightning.store.destination import Destination

_OURS = "hydra_plugins._dml_lightning."
_FOR_ALL_JOBS = ("hydra", "tracking", "experiment", "figure")


def train(composer: Composer, overrides: Sequence[str], multirun: bool) -> None:
    """Run one job, or a sweep if `multirun` or the config's `hydra.mode` asks for one."""
    task = make_task(composer)
    config, passed = _outline(composer, overrides)
    if not multirun and config.hydra.mode != RunMode.MULTIRUN:
        if config.hydra.runtime.choices["hydra/launcher"] != "basic":
            raise InputError("A launcher runs the jobs of a sweep. Add -m, even for one job.")
        if config.hydra.sweeper._target_.endswith("OptunaSweeper"):
            raise InputError("A search is a sweep. Add -m.")
        if passed != list(overrides) or any(o.is_sweep_override() for o in composer.parse(passed)):
            config = composer.compose(overrides)  # which says why that is not one job
        run_single(config, overrides, lambda folder: run_hydra(composer, task, [*passed, folder]))
        return

    from hydra_plugins._dml_lightning import PLUGINS

    for plugin in PLUGINS:
        Plugins.instance().register(plugin)
    launcher, sweeper = config.hydra.launcher._target_, config.hydra.sweeper._target_
    renamed = []
    if launcher.startswith("dml_lightning."):  # as in a copy of release 0.1.0's YAML
        renamed.append(f"hydra.launcher._target_={_OURS}{launcher.rpartition('.')[2]}")
    if sweeper.endswith(".BasicSweeper"):  # ours does all that it does, and resumes
        renamed.append(f"hydra.sweeper._target_={_OURS}GridSweeper")
    elif not sweeper.startswith(_OURS):
        alone = Unplanned(task, Destination.from_settings(resolve(config, "tracking")))
        run_hydra(composer, alone, ["--multirun", *overrides, *renamed])
        return
    command = Command(task, composer, list(overrides))
    run_hydra(composer, command, ["--multirun", *passed, *renamed])
    if command.failure:  # raised only now, so that Hydra has called on_multirun_end
        raise command.failure


def show(composer: Composer, overrides: Sequence[str], flags: Sequence[str]) -> None:
    """Print what Hydra does for flags such as --cfg, with no secret."""
    if flags[0].startswith(("--cfg", "--info")):
        composer.compose(overrides)  # for the plainer error
    try:
        with redirect_stdout(io.StringIO()) as text:
            run_hydra(composer, Task(), [*flags, *overrides])
    except ValueError as error:
        raise InputError(str(error)) from error
    finally:  # --hydra-help exits
        print(redact(text.getvalue()), end="")


def simulate(composer: Composer, overrides: Sequence[str], output: Path) -> None:
    """Write the labels that `overrides` describe to `output`."""
    make_task(composer)
    warn_of_unread_keys([composed := composer.compose(overrides)])
    config = job_config(composed)

    from dml_lightning.app.jobs import simulate as labels

    try:
        labels.simulate(config, output)
    except (DmlError, OSError):
        raise
    except Exception as error:  # the user's own classes may raise anything
        raise DmlError(explained(error)) from error


def run_hydra(composer: Composer, task: TaskFunction, arguments: Sequence[str]) -> None:
    """Call Hydra's entry point with these flags and overrides."""
    root, argv = logging.getLogger(), sys.argv
    level, handlers, outer = root.level, list(root.handlers), HydraConfig.instance().cfg
    sys.argv = [argv[0], *without_credentials(arguments)]
    try:
        with composer.searching(), env_override({"HYDRA_FULL_ERROR": "1"}):  # so that it raises
            hydra.main(str(composer.folders[0]), composer.config_name, "1.3")(task)()
    except (HydraException, OmegaConfBaseException, ImportError) as error:
        ours = isinstance(error.__cause__, DmlError)
        raise InputError(reason(error) if ours else first_lines(error)) from error
    finally:
        sys.argv, root.handlers = argv, handlers
        root.setLevel(level)
        HydraConfig.instance().cfg = outer  # after --cfg or --info, ${hydra:...} would go stale


def make_task(composer: Composer) -> Task:
    """The task, which imports from the user's config folders, and from those of a saved run."""
    folders = list(composer.own_folders)
    for saved in composer.own_folders:
        with suppress(OSError, OmegaConfBaseException):
            sources = OmegaConf.load(saved / "hydra.yaml").hydra.runtime.config_sources
            own = [Path(source.path) for source in sources if source.schema == "file"]
            folders += [folder for folder in own if folder not in composer.folders]
    task = Task([each for folder in folders for each in (folder, folder.parent)])
    task.allow_imports()
    return task


def _outline(composer: Composer, overrides: Sequence[str]) -> tuple[DictConfig, list[str]]:
    """The command's config, and the overrides from which Hydra can compose it.

    Hydra refuses a key that exists only under a swept option. Our sweepers still give it to jobs.
    """
    parsed = composer.parse(overrides)
    for override in parsed:
        if override.is_sweep_override() and _root(override.key_or_group) in _FOR_ALL_JOBS:
            raise InputError(f"A sweep has one {override.key_or_group}. Run a command for each.")
    try:
        return composer.compose(overrides, RunMode.MULTIRUN), list(overrides)
    except InputError:
        roots = [*_FOR_ALL_JOBS, *composer.groups("")]
        kept = [
            str(override.input_line)
            for override in parsed
            if override.key_or_group in roots or _root(override.key_or_group) == "hydra"
        ]
        return composer.compose(kept, RunMode.MULTIRUN), kept


def _root(key: str) -> str:
    return key.replace("/", ".").partition(".")[0]
