"""`hydra/launcher=gpus`: Ray queues the jobs, and shows each one only its own GPU."""

import logging
import os
import signal
import sys
from collections.abc import Mapping
from typing import Any

from hydra.core.utils import JobReturn

from dml_lightning.app.sweeps.launchers.base import (
    DIED,
    Launcher,
    Work,
    failed,
    plain,
    require_extra,
    whole_number,
)
from dml_lightning.errors import InputError
from dml_lightning.messages import reason, warn

_NO_GPU = (
    "Ray finds no GPU on this machine. Use hydra/launcher=cpus, or set hydra.launcher.address."
)


class GpuLauncher(Launcher):
    """Runs `jobs_per_gpu` jobs on each GPU of a private Ray, or of the cluster at `address`."""

    gives_gpus = True

    def __init__(
        self,
        jobs_per_gpu: int = 1,
        cpus_per_job: int = 1,
        address: str | None = None,
        init: Mapping[str, Any] | None = None,
    ) -> None:
        require_extra("ray", "ray")
        self.resources: dict[str, Any] = {
            "num_gpus": 1 / whole_number("jobs_per_gpu", jobs_per_gpu),
            "num_cpus": whole_number("cpus_per_job", cpus_per_job, least=0),
        }
        self.init = {
            "address": address or os.environ.get("RAY_ADDRESS") or "local",
            "logging_level": logging.ERROR,
            "log_to_driver": False,
            **plain(init or {}),
        }
        self.on_cluster = self.init["address"] != "local"
        self._remote: Any = None
        if not self.on_cluster:
            import torch

            if not self.init.setdefault("num_gpus", torch.cuda.device_count()):
                raise InputError(_NO_GPU)
            self.init.setdefault("include_dashboard", False)
            self.init.setdefault("object_store_memory", 100 * 2**20)  # results go to disk
        self._jobs_per_gpu = jobs_per_gpu

    def capacity(self) -> int:
        self._remote = self._remote or self._start()
        import ray

        cores, total = self.resources["num_cpus"], 0
        for has in (node["Resources"] for node in ray.nodes() if node["Alive"]):
            jobs = int(has.get("GPU", 0)) * self._jobs_per_gpu
            total += min(jobs, int(has.get("CPU", 0)) // cores) if cores else jobs
        return max(total, 1)  # one waiting job makes an empty cluster grow

    def run(self, jobs: list[Work]) -> list[JobReturn]:
        self._remote = self._remote or self._start()
        import ray

        returns = []
        for pending in [self._remote.remote(job) for job in jobs]:
            try:
                while not ray.wait([pending], timeout=0.5)[0]:  # a longer wait would hold signals
                    pass
                returns.append(ray.get(pending))
            except ray.exceptions.RayTaskError as error:
                returns.append(failed(reason(error.cause)))
            except ray.exceptions.RayError:
                returns.append(failed(DIED))
        return returns

    def close(self) -> None:
        if ray := sys.modules.get("ray"):
            ray.shutdown()  # which ends this driver's tasks, on a shared cluster too

    def _start(self) -> Any:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        if not self.on_cluster:  # despite its name, this holds Ray to loopback on Linux too
            os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
        import ray

        handler = signal.getsignal(signal.SIGTERM)
        ray.init(**self.init)
        signal.signal(signal.SIGTERM, handler)  # Ray's own would exit with no summary
        available = ray.cluster_resources()
        if not available.get("GPU") or available.get("CPU", 0) < self.resources["num_cpus"]:
            if not self.on_cluster:
                raise InputError("hydra.launcher.cpus_per_job is more than this machine has.")
            warn("The Ray cluster lacks the GPU or the cores for a job. Jobs wait until it grows.")
        return ray.remote(max_retries=0, **self.resources)(_run)


def _run(job: Work) -> JobReturn:
    return job()
