"""Where the YAML options are, and the `--help` that lists them. Imports no library."""

import itertools
from pathlib import Path

_HEAD = """\
Train a fast pricer with good Greeks on simulated labels.

Usage:
  dml-lightning [KEY=VALUE ...]                  train once
  dml-lightning -m KEY=A,B [KEY=VALUE ...]       sweep every combination
  dml-lightning predict PRICER SCENARIOS         price and Greeks for each row of a table
  dml-lightning check RUN SCENARIOS              the price's error on each row of a table
  dml-lightning export PRICER --c|--onnx         write the pricer as a C file or an ONNX graph
  dml-lightning simulate FILE [KEY=VALUE ...]    write a product's labels
  dml-lightning dashboard                        open MLflow on the runs
`python -m dml_lightning` is the same. Each command has its own --help."""

_TAIL = """\
Common settings (--cfg job shows them all):
  lambda, lambda_gamma    weights of the delta and gamma losses
  samples, paths          training spots, and paths for each
  seed, replications      the first seed, and how many independent fits
  product.*, model.*      such as product.dynamics.vol and product.payoff.strike
  trainer.*               passed to Lightning's Trainer
  tracking.uri            MLflow's store; by default mlflow.db in this folder
  hydra.sweep.dir         a sweep's folder; name it again to resume

Flags:
  -m, --multirun          sweep over comma-separated values
  --config-dir FOLDER     add your own YAML options
  --config-name NAME      start from your own top YAML file
  --config-path FOLDER    and look for it there, as in a run's .hydra
  --cfg job|hydra|all     show the settings and stop; takes --resolve and --package KEY
  --info defaults-tree    show which files the settings come from
  -sc install=bash        tab completion; pass what it prints to eval
  --hydra-help, --version

Examples:
  dml-lightning product=digital
  dml-lightning product=heston labels=lrm -m lambda=0.1,1,10
  dml-lightning -m labels=none,pathwise,lrm replications=8 hydra/launcher=cpus
  dml-lightning experiment=digital hydra.sweep.dir=multirun/digital"""

_GROUPS = (
    *("product", "labels", "recipe", "model", "loss", "optimizer", "sampling"),
    *("callbacks", "logger"),
)


def config_folder() -> Path:
    """Return the packaged options: inside the package in a wheel, else the checkout's conf/."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def help_text(config_dir: Path | None = None) -> str:
    """Return the help, with the options in the user's `config_dir` beside the packaged ones."""
    roots = [config_folder()] if config_dir is None else [config_dir, config_folder()]
    sections = [_HEAD]
    for group in (*_GROUPS, "experiment", "hydra/launcher", "hydra/sweeper"):
        options = {file.stem: file for root in roots for file in (root / group).glob("*.yaml")}
        lines = [f"  {name:<15} {_description(options[name])}" for name in sorted(options)]
        sections.append("\n".join([f"{group}=", *map(str.rstrip, lines)]))
    return "\n\n".join([*sections, _TAIL])


def _description(option: Path) -> str:
    """Return the comment that opens a YAML file."""
    lines = option.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    comments = (line[1:].strip() for line in itertools.takewhile(lambda x: x[:1] == "#", lines))
    return next((comment for comment in comments if not comment.startswith("@package")), "")
