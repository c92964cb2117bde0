"""Recognise the jobs in a sweep folder of an earlier format, whose configs lack later keys."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import yaml

from dml_lightning.app.jobs.folders import FORMAT, JobFolder, State
from dml_lightning.app.jobs.plan import Plan, decisive, fingerprint, with_present_targets
from dml_lightning.app.jobs.settings import PLACE, flatten, override_key, resolve
from dml_lightning.errors import DmlError

_SIZES = ("samples", "paths")


@dataclass
class _EarlierJob:
    folder: JobFolder
    state: State
    config: dict[str, Any]  #: flat, as it was saved
    overrides: list[str]

    def is_repeated_by(self, plan: Plan, config: dict[str, Any], filled_in: dict[str, Any]) -> bool:
        """Whether `plan` asks for this job. Its saved `config` lacks the secrets of `filled_in`.

        A key added since must be off. A null, which means "choose", matches an earlier default.
        Neither holds for a key that is typed, as a typed 0 or null may differ from the default.
        """
        old = with_present_targets(self.config)
        typed = {override_key(text) for text in (*plan.point.overrides, *self.overrides)}

        def is_default(key: str) -> bool:
            return not any(key == name or key.startswith(f"{name}.") for name in typed - groups)

        groups = {group.replace("/", ".") for group in plan.choices}
        if any(config[key] or not is_default(key) for key in config.keys() - old):
            return False
        changed = {key for key in old if config.get(key) != old[key]}
        if any(config.get(key) is not None or not is_default(key) for key in changed):
            return False
        if changed and not self._chose_the_options_of(plan):
            return False
        kept = changed | {key for key in old if old[key] != self.config[key]}
        settings = {k: self.config[k] if k in kept else filled_in.get(k) for k in old}
        settings["hashes"] = plan.settings["hashes"]
        if self.state.format > 1:  # it counts the sizes that the job chose
            chosen = [name for name in _SIZES if settings[name] is None]
            settings |= {name: self._sizes.get(name, plan.settings[name]) for name in chosen}
        return fingerprint(settings, {**plan.config.hydra.job.env_set}) == self.state.fingerprint

    def _chose_the_options_of(self, plan: Plan) -> bool:
        """Whether every option that was typed for this job, such as an experiment, still holds."""
        return all(
            text in plan.point.overrides
            for text in self.overrides
            if (key := override_key(text)) not in self.config
            and key.partition(".")[0] not in ("hydra", "tracking", "figure")
        )

    @cached_property
    def _sizes(self) -> dict[str, Any]:
        from dml_lightning.pricer.pricer import Pricer

        with suppress(DmlError):
            return dict(Pricer.load(self.folder.path).settings)
        return {}


class EarlierJobs:
    """The finished jobs among `folders` that an earlier release fitted."""

    def __init__(self, folders: list[JobFolder]) -> None:
        self._jobs = []
        for folder in folders:
            state, saved = folder.state(), folder.path / ".hydra"
            if state and state.format < FORMAT and state.status == "finished" and saved.is_dir():
                config, overrides = (
                    yaml.safe_load((saved / name).read_text(encoding="utf-8"))
                    for name in ("config.yaml", "overrides.yaml")
                )
                config = dict(flatten(decisive(config)))
                self._jobs.append(_EarlierJob(folder, state, config, overrides))

    def adopt(self, plan: Plan) -> Plan:
        """`plan` under the fingerprint of the earlier job that it repeats, if there is one."""
        if not self._jobs or plan.refusal:
            return plan
        config, filled_in = (
            with_present_targets(decisive(values))
            for values in (plan.saved, resolve(plan.config, "", unless=PLACE))
        )
        for job in self._jobs:
            same = job.state.fingerprint == plan.fingerprint
            if same or job.is_repeated_by(plan, config, filled_in):
                return replace(plan, fingerprint=job.state.fingerprint)
        return plan
