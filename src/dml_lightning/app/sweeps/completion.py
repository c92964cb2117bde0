"""Tab completion: Hydra's own, plus our commands and the options in the user's folders."""

import argparse
import io
import os
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path

from hydra.core.utils import env_override

from dml_lightning.app.jobs.task import Task
from dml_lightning.app.sweeps.compose import Composer
from dml_lightning.app.sweeps.entry import run_hydra
from dml_lightning.errors import DmlError


def complete(
    query: str, commands: Sequence[str], parse: Callable[[list[str]], argparse.Namespace]
) -> list[str]:
    """What the last word of the shell's COMP_LINE may become. With none, the shell offers files.

    Args:
        query: Such as `query=bash`.
        parse: Reads the flags and the settings of a command that trains.
    """
    line = os.environ.get("COMP_LINE", "")
    *before, word = [*line.split()[1:], *[""] * (line[-1:].isspace() or len(line.split()) < 2)]
    found = [] if before else [name for name in commands if name.startswith(word)]
    if before[:1] == ["simulate"] and len(before) > 1:
        before = before[2:]  # settings follow its file
    elif word.startswith("-") or (before and before[0] in commands):
        return []
    with suppress(DmlError, SystemExit), redirect_stdout(io.StringIO()) as printed:
        args = parse(before)
        folders = [p and Path(os.path.expandvars(p)) for p in (args.config_dir, args.config_path)]
        composer = Composer(folders[0], args.config_name, folders[1])
        # Hydra would refuse our other flags, and settings on both sides of one.
        words = ["dml-lightning", *["-m"] * args.multirun, *args.overrides, word]
        with env_override({"COMP_LINE": " ".join(words)}):
            run_hydra(composer, Task(), ["--shell-completion", query])
        found += printed.getvalue().split()
    return found
