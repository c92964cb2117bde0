"""Keys that nothing reads. Users tag runs with them, so they get a warning and no refusal."""

import difflib
import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from dml_lightning.app.jobs.settings import flatten

#: Any other group is built into an object, which refuses an argument that it does not take.
_READ_BY_NAME = ("reference", "tracking")
#: Arguments of Lightning's Trainer that other projects keep at the top of their configs.
_OF_THE_TRAINER = ("ckpt_path", "max_steps", "max_time", "deterministic", "gradient_clip_val")


def unread_keys(configs: Iterable[DictConfig], packaged: Path) -> list[str]:
    """A warning for each key in `configs` that is no setting, and that none refers to."""
    return list(dict.fromkeys(text for each in configs for text in _warnings(each, packaged)))


def _warnings(config: DictConfig, packaged: Path) -> Iterator[str]:
    known = _settings(packaged)
    added = [str(key) for key in config if key not in known]
    for group in _READ_BY_NAME:
        if isinstance(config.get(group), DictConfig):
            added += [f"{group}.{key}" for key in config[group] if key not in known[group]]
    if not added:
        return
    values: Any = OmegaConf.to_container(config)
    texts = [str(value) for _, value in flatten(values) if "${" in str(value)]
    names = [*known, *(f"trainer.{name}" for name in _OF_THE_TRAINER)]
    names += [
        key for key, _ in flatten(values) if key.partition(".")[0] in known.keys() - {"hydra"}
    ]
    for key in added:
        reference = rf"\$\{{(?:[^}}]*[:,\s])?\.*{re.escape(key)}(?!\w)"
        if not any(re.search(reference, text) for text in texts):
            nearest = _nearest(key, [name for name in names if name not in added])
            hint = f" Did you mean '{nearest}'?" if nearest else ""
            yield f"'{key}' is not a setting, so it only tags the run.{hint}"


def _nearest(key: str, names: list[str]) -> str | None:
    """The setting whose whole name, or else whose last part, is most like `key`."""
    spellings = {name.rpartition(".")[2]: name for name in reversed(names)}
    spellings |= {name: name for name in names}
    found = difflib.get_close_matches(key, spellings, n=1, cutoff=0.7)
    return spellings[found[0]] if found else None


@cache
def _settings(packaged: Path) -> dict[str, Any]:
    """The top keys of the packaged configs."""
    known: dict[str, Any] = {group.name: None for group in packaged.iterdir() if group.is_dir()}
    for file in [*sorted(packaged.glob("recipe/*.yaml")), packaged / "config.yaml"]:
        known |= yaml.safe_load(file.read_text(encoding="utf-8"))
    del known["defaults"]
    return known
