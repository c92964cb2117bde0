"""Check a job before anything runs, and work out how it is known on disk and in MLflow."""

import hashlib
import json
import re
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from dml_lightning.app.jobs.settings import (
    PLACE,
    PRIVATE,
    as_hydra_config,
    flatten,
    job_config,
    public,
    resolve,
)
from dml_lightning.app.jobs.sources import file_hashes, is_users
from dml_lightning.errors import InputError
from dml_lightning.files import write_text
from dml_lightning.messages import reason, redact
from dml_lightning.moved import present_home

_NOT_IN_NAMES = re.compile(r"[+~]*(hydra[./]|tracking[.=]|(product|labels|experiment)=)")


@dataclass(frozen=True)
class Point:
    """One job of a command. `cells` has each swept key's value, or None if its grid has none."""

    overrides: list[str]
    cells: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Plan:
    """A job that is ready to launch, or else the `refusal` that says why it is not."""

    point: Point
    fingerprint: str  #: a digest that two jobs share only if their settings are the same
    saved: dict[str, Any]  #: its config, free of secrets
    settings: dict[str, Any]  #: of those, all that decides its result, with its files' hashes
    choices: dict[str, str]  #: the option of each group
    config: DictConfig
    refusal: Exception | None = None
    product_key: str = ""  #: a digest of the product and its files, which names its reference

    @property
    def label(self) -> str:
        """What tells this job from the rest of its sweep, such as `labels=lrm lambda=0.1`."""
        cells = self.point.cells.items()
        return redact(" ".join(f"{key}={value}" for key, value in cells if value is not None))

    @property
    def name(self) -> str:
        """A name that leads with what was swept, such as `lambda=0.1 heston lrm`."""
        groups = [key for key in ("product", "labels") if key not in self.point.cells]
        chosen = [self.choices[group] for group in groups if group in self.choices]
        if self.label:
            return " ".join([re.sub(r"(?<!\S)product\.\w+\.", "", self.label), *chosen])[:120]
        typed = [redact(text) for text in self.point.overrides if not _NOT_IN_NAMES.match(text)]
        return " ".join([*chosen, *(re.sub(r"=.*/(?=.)", "=", text) for text in typed)])[:120]

    @property
    def parameters(self) -> dict[str, str]:
        """Every setting, each chosen option and each swept key, as flat text."""
        cells = {key: value for key, value in self.point.cells.items() if value is not None}
        values = public(cells) | dict(flatten(self.settings)) | self.choices
        return {key: str(value) for key, value in values.items()}

    @property
    def error(self) -> str:
        """Why the job was refused."""
        return "" if self.refusal is None else explained(self.refusal)

    @property
    def searched(self) -> bool:
        """Whether a sweeper chooses the next job by this one's result."""
        return not self.config.hydra.sweeper._target_.endswith(("GridSweeper", "BasicSweeper"))

    def save(self, folder: Path) -> None:
        """Write the config where Hydra does, with final values, and clear its files of secrets."""
        if (subfolder := self.config.hydra.output_subdir) is not None:
            folder = folder / subfolder
            for file in folder.glob("*.yaml"):
                write_text(file, redact(file.read_text(encoding="utf-8")))
            write_text(folder / "config.yaml", yaml.safe_dump(self.saved, sort_keys=False))


def make_plan(config: DictConfig, point: Point) -> tuple[Plan, Any]:
    """Check the job that `config` describes. Return its plan, and the `Job` if it is sound."""
    with as_hydra_config(config):
        return _checked(config, point)


def _checked(config: DictConfig, point: Point) -> tuple[Plan, Any]:
    from dml_lightning.app.jobs.build import build
    from dml_lightning.training.model import Model

    values, job, refusal, product_key = job_config(config), None, None, ""
    extra: dict[str, Any] = {}
    try:
        job = build(values)
        if OmegaConf.select(config, "tracking.log_model") and not isinstance(job.model, Model):
            raise InputError("MLflow cannot serve your own module. Set tracking.log_model=false.")
        extra = {"samples": job.samples, "paths": job.paths}
        extra["hashes"] = file_hashes(resolve(values, ""))
        product = decisive({"product": resolve(values, "product")})
        product_key = fingerprint(with_present_targets(product), file_hashes(product))
    except Exception as error:  # the user's own classes may raise anything
        refusal = error
    saved = public(resolve(config, "", unless=PRIVATE))
    known = decisive(resolve(config, "", unless=PLACE)) | extra
    environment = resolve(config, "hydra.job.env_set")
    digest = fingerprint(with_present_targets(known), environment, refusal is not None)
    choices = {
        str(group): str(option)
        for group, option in config.hydra.runtime.choices.items()
        if option is not None and not group.startswith("hydra/")
    }
    settings = decisive(saved) | extra
    return Plan(point, digest, saved, settings, choices, config, refusal, product_key), job


def explained(error: BaseException) -> str:
    """Why a job failed, with the last line of the user's own code that an exception left."""
    text, frames = reason(error), traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if is_users(Path(frame.filename))]
    if not theirs or not text.startswith(type(error).__name__):  # it has a message of ours
        return text
    return f"{text} (at {Path(theirs[-1].filename).name} line {theirs[-1].lineno})"


def decisive(values: Mapping[str, Any]) -> dict[str, Any]:
    """A config without the settings that leave a job's result as it is."""
    kept = {key: value for key, value in values.items() if key not in ("tracking", "figure")}
    if isinstance(product := kept.get("product"), Mapping):  # these two are only defaults
        kept["product"] = {k: v for k, v in product.items() if k not in ("samples", "paths")}
    return kept


def with_present_targets(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` by dotted keys, with each `_target_` under the present path of its module."""

    def present(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [present("", each) for each in value]
        if isinstance(value, dict):
            return {name: present(str(name), each) for name, each in value.items()}
        is_target = key.rpartition(".")[2] == "_target_" and isinstance(value, str)
        return (present_home(value) or value) if is_target else value

    return {key: present(key, value) for key, value in flatten(settings)}


def fingerprint(settings: Mapping[str, Any], environment: object, refused: bool = False) -> str:
    """A digest of `settings`, in which `lambda=1` and `lambda=1.0` agree."""
    values = [
        (key, repr(int(value) if isinstance(value, float) and value.is_integer() else value))
        for key, value in flatten(settings)
    ]
    text = json.dumps([sorted(values), environment, refused], default=str)
    return hashlib.sha256(text.encode()).hexdigest()
