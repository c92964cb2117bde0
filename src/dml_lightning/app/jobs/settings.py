"""A job's config as plain values: those that it runs on, is known by, and may be stored with."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dml_lightning.errors import InputError
from dml_lightning.messages import HIDDEN, SECRET_KEY, redact

#: Interpolations whose value depends on where and when a job runs, and not on what it computes.
PLACE = r"\$\{\s*(now:|hydra[:.](?!job\.num|runtime\.choices))"
#: Those, and the environment's variables, any of which may be a secret.
PRIVATE = PLACE + r"|\$\{\s*oc\.env:"


def resolve(config: DictConfig, key: str, unless: str | None = None) -> Any:
    """The value at `key`, with its interpolations filled in unless they match that pattern.

    The key "" is the whole config but its `hydra` node.
    """
    with as_hydra_config(config):
        if unless is not None:
            raw: Any = OmegaConf.to_container(config)
            hydra = raw["hydra"]  # the rest of it matches both patterns, and is slow to copy
            raw["hydra"] = {
                "job": hydra["job"],
                "runtime": {"choices": hydra["runtime"]["choices"]},
            }
            config = OmegaConf.create(_escaped(raw, unless))
        if key:
            return _select(config, key)
        return {name: _select(config, str(name)) for name in config if name != "hydra"}


def job_config(config: DictConfig) -> DictConfig:
    """Final values for a job, with nothing about Hydra."""
    return OmegaConf.create(_escaped(resolve(config, ""), r"\$\{"), flags={"struct": True})


def public(value: Any) -> Any:
    """`value` with no credentials in its URIs, and no text under a key such as `api_key`."""
    if isinstance(value, Mapping):
        secret = {k for k, v in value.items() if SECRET_KEY.search(str(k)) and _is_literal(v)}
        return {key: HIDDEN if key in secret else public(each) for key, each in value.items()}
    if isinstance(value, list):
        return [public(each) for each in value]
    return redact(value) if isinstance(value, str) else value


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its dotted key."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def override_key(override: str) -> str:
    """The dotted key that an override sets, with dots for the slashes of a group."""
    return override.partition("=")[0].lstrip("+~").replace("/", ".")


def first_lines(error: BaseException) -> str:
    """Join an error to its cause, without Hydra's search path and OmegaConf's node details."""
    texts = [str(error), str(error.__cause__ or "")]
    starts = [re.split(r"\n\s*(?:\n|full_key|Config search path)", text)[0] for text in texts]
    return ": ".join(" ".join(start.split()) for start in starts if start)


def _is_literal(value: object) -> bool:
    return isinstance(value, str) and not value.startswith("${")


def _escaped(node: Any, pattern: str) -> Any:
    if isinstance(node, dict):
        return {key: _escaped(value, pattern) for key, value in node.items()}
    if isinstance(node, list):
        return [_escaped(value, pattern) for value in node]
    return (
        node.replace("${", "\\${") if isinstance(node, str) and re.search(pattern, node) else node
    )


@contextmanager
def as_hydra_config(config: DictConfig) -> Iterator[None]:
    """Let ${hydra:...} read `config`, as it does inside a job, unless it already reads one."""
    holder = HydraConfig.instance()
    if HydraConfig.initialized() or "hydra" not in config:
        yield
        return
    holder.set_config(config)
    try:
        yield
    finally:
        holder.cfg = None
        OmegaConf.set_readonly(config.hydra, False)


def _select(config: DictConfig, key: str) -> Any:
    try:
        if OmegaConf.is_missing(config, key):
            return "???"  # for the job's own check to name
        value = OmegaConf.select(config, key)
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot fill in {error.full_key or key}: {first_lines(error)}") from error
