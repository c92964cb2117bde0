"""Compose configs with Hydra, and say in plain words why one does not compose."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import yaml
from hydra import initialize_config_dir
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dml_lightning.app.jobs import presets
from dml_lightning.app.jobs.settings import first_lines, flatten
from dml_lightning.app.jobs.settings import job_config as job_config
from dml_lightning.app.jobs.unread import unread_keys
from dml_lightning.app.sweeps.catalog import config_folder
from dml_lightning.errors import InputError, suggest
from dml_lightning.messages import warn

_EXTRA: ContextVar[Sequence[Path]] = ContextVar("folders", default=())


class _Folders(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in _EXTRA.get():
            search_path.append("dml_lightning", f"file://{folder}")


class Composer:
    """The packaged options, those in `config_path` before them, and in `config_dir` after."""

    def __init__(
        self,
        config_dir: Path | None = None,
        config_name: str | None = None,
        config_path: Path | None = None,
    ) -> None:
        presets.register()
        given = {"dir": config_dir, "name": config_name, "path": config_path}
        self.flags = [f"--config-{key}={value}" for key, value in given.items() if value]
        self.config_name = config_name or "config"
        first, last = _folder("--config-path", config_path), _folder("--config-dir", config_dir)
        named = config_name in ("config", "config.yaml")
        if named and last and not first and (last[0] / "config.yaml").exists():
            first, last = last, []  # or the packaged config.yaml would hide it
        self.own_folders, self.folders = first + last, [*first, config_folder(), *last]
        with self.searching(), initialize_config_dir(str(self.folders[0]), version_base="1.3"):
            self.loader = GlobalHydra.instance().config_loader()

    @contextmanager
    def searching(self) -> Iterator[None]:
        """Let a Hydra that starts from the first of `folders` search the rest."""
        Plugins.instance().register(_Folders)
        GlobalHydra.instance().clear()
        token = _EXTRA.set(self.folders[1:])
        try:
            yield
        finally:
            _EXTRA.reset(token)

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        """Return the config of one job, or of a sweep, with its `hydra` node."""
        parsed = self.parse(overrides)
        for override in parsed if mode == RunMode.RUN else []:
            if override.is_sweep_override():
                raise InputError(
                    f"{override.input_line} gives several values. To sweep over them, train "
                    "with -m; for one list, write [A,B]."
                )
        try:
            return self.loader.load_configuration(self.config_name, list(overrides), mode)
        except MissingConfigException as error:
            self._refuse_yml(error.missing_cfg_file or "")
            group, _, option = (error.missing_cfg_file or "").rpartition("/")
            if not group or not (options := self.loader.get_group_options(group)):
                raise InputError(first_lines(error)) from error
            hint = suggest(option, options)
            raise InputError(f"There is no {group} '{option}'. {hint}") from error
        except UnicodeDecodeError as error:
            raise InputError(
                f"{self._holding(error.object)} is not UTF-8, the only encoding that Hydra reads. "
                "Save it as UTF-8."
            ) from error
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise InputError(self._unknown_key(error, parsed) or first_lines(error)) from error
        except yaml.YAMLError as error:
            raise InputError(f"A YAML file is not valid: {' '.join(str(error).split())}") from error

    def parse(self, overrides: Sequence[str]) -> list[Override]:
        """Parse overrides by Hydra's grammar."""
        parser, parsed = OverridesParser.create(self.loader), []
        for text in overrides:
            try:
                parsed += parser.parse_overrides([text])
            except HydraException as error:
                raise InputError(
                    f"Cannot read the setting {text} . Write KEY=VALUE with no spaces, and quote a "
                    "value that has special characters twice: \"KEY='VALUE'\"."
                ) from error
        return parsed

    def groups(self, beside: str) -> list[str]:
        """List the groups that share a folder with `beside`."""
        parent = beside.rpartition("/")[0]
        return [f"{parent}/{name}".lstrip("/") for name in self.loader.list_groups(parent)]

    def _refuse_yml(self, name: str) -> None:
        stem = name.removesuffix(".yaml").removesuffix(".yml")
        for folder in self.own_folders:
            if (file := folder / f"{stem}.yml").is_file():
                raise InputError(f"Hydra reads only files that end in .yaml. Rename {file}.")

    def _holding(self, content: bytes) -> str:
        """The user's YAML file that has this content."""
        files = (file for folder in self.own_folders for file in folder.rglob("*.yaml"))
        return next((str(file) for file in files if content in file.read_bytes()), "A YAML file")

    def _unknown_key(self, error: Exception, overrides: list[Override]) -> str | None:
        found = re.match(r"Could not override '([^']+)'", str(error))
        if found is None or (key := found[1]) in (groups := self.groups(key)):
            return None  # or a real group, which the chosen options do not use
        chosen = [str(o.input_line) for o in overrides if o.key_or_group in self.groups(key)]
        config: Any = self.loader.load_configuration(self.config_name, chosen, RunMode.MULTIRUN)
        keys = [*groups, "hydra/launcher", *dict(flatten(OmegaConf.to_container(config)))]  # type: ignore[arg-type]
        keys = [k for k in keys if k[-1] != "_" and (key[:5] == "hydra" or k[:6] != "hydra.")]
        parent, dot, name = key.rpartition(".")
        moved = [known for known in keys if known.endswith(f".{name}")]
        below = [
            known.removeprefix(parent + dot) for known in keys if known.startswith(parent + dot)
        ]
        hint = suggest(name, dict.fromkeys(known.partition(".")[0] for known in below))
        if moved or not below:
            hint = suggest(key, moved or keys)
            if not hint.startswith("Did"):
                hint = f"Did you mean '{moved[0]}'?" if moved else "--cfg job lists them."
        else:
            hint = hint.replace("mean '", f"mean '{parent}{dot}")
        if parent == "trainer":
            hint += f" For another argument of Lightning's Trainer, write +{key}=..."
        return f"There is no setting '{key}'. {hint}"


def warn_of_unread_keys(configs: Sequence[DictConfig]) -> None:
    """Name each key of these jobs that changes nothing."""
    for sentence in unread_keys(configs, config_folder()):
        warn(sentence)


def literal(key: str, text: object) -> str:
    """An override that sets `key` to exactly this text."""
    return f"{key}=" + QuotedString(str(text).replace("${", "\\${"), Quote.single).with_quotes()


def _folder(flag: str, path: Path | None) -> list[Path]:
    if path is not None and not path.expanduser().is_dir():
        raise InputError(f"{flag} must name a folder, and {path} is not one.")
    return [] if path is None else [path.expanduser().resolve()]
