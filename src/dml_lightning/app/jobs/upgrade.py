"""Recognise the jobs in a sweep folder of format 1, whose configs lack the keys added since."""

from dataclasses import replace

import yaml

from dml_lightning.app.jobs.folders import JobFolder
from dml_lightning.app.jobs.plan import Plan, decisive, fingerprint
from dml_lightning.app.jobs.settings import flatten


class EarlierJobs:
    """The finished jobs of format 1 among `folders`."""

    def __init__(self, folders: list[JobFolder]) -> None:
        self._jobs = {}
        for folder in folders:
            state, saved = folder.state(), folder.path / ".hydra"
            if state and (state.format, state.status) == (1, "finished") and saved.is_dir():
                config, typed = (
                    yaml.safe_load((saved / name).read_text(encoding="utf-8"))
                    for name in ("config.yaml", "overrides.yaml")
                )
                keys = {override.partition("=")[0].lstrip("+") for override in typed}
                self._jobs[state.fingerprint] = dict(flatten(decisive(config))), keys

    def adopt(self, plan: Plan) -> Plan:
        """`plan` under the fingerprint of the earlier job that it repeats, if there is one.

        A key added since must be off. A null, which means "choose", matches an earlier default.
        """
        if not self._jobs or plan.refusal:
            return plan
        new = dict(flatten(decisive(plan.saved)))
        files = {"hashes": plan.settings["hashes"]}
        for digest, (old, typed) in self._jobs.items():
            chosen = {key for key in old if new.get(key) is None and key not in typed}
            same = all(new.get(key) == old[key] for key in old.keys() - chosen)
            added = any(new[key] for key in new.keys() - old)
            if (
                same
                and not added
                and fingerprint(old | files, {**plan.config.hydra.job.env_set}) == digest
            ):
                return replace(plan, fingerprint=digest)
        return plan
