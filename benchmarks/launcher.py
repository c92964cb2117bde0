"""Jobs done on two cores against one, by `hydra/launcher=cpus` on a long grid.

Run it on an idle Linux machine: `python -m benchmarks.launcher [JOBS]`.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.measure import show

JOB = ("product=digital", "recipe=paper", "replications=30")


def sweep_seconds(jobs: int, cores: list[int], *launcher: str) -> float:
    """Time a whole command, with its imports and its MLflow store, on the given cores."""
    pinned = ["taskset", "--cpu-list", ",".join(map(str, cores)), sys.executable]
    command = [*pinned, "-m", "dml_lightning", "-m", f"seed=range({jobs})", *JOB, *launcher]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        ours = {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db", "CUDA_VISIBLE_DEVICES": ""}
        subprocess.run(command, cwd=folder, env=os.environ | ours, capture_output=True, check=True)
        return time.perf_counter() - start


def main(jobs: int = 64) -> None:
    """Print the time of a serial sweep on one core, and of a parallel one on two.

    Two unrelated commands with half the jobs each show what the machine allows: two cores that
    are threads of one physical core stay far below twice the jobs.
    """
    cores = sorted(os.sched_getaffinity(0))[:2]
    if len(cores) < 2:
        sys.exit("This benchmark needs two cores.")
    one = sweep_seconds(jobs, cores[:1])
    two = sweep_seconds(jobs, cores, "hydra/launcher=cpus")
    with ThreadPoolExecutor() as pool:
        halves = max(pool.map(lambda core: sweep_seconds(jobs // 2, [core]), cores))
    runs = {"one core, serial": one, "two cores, cpus": two, "two unrelated halves": halves}
    show(
        f"{jobs} jobs of {' '.join(JOB)}",
        ["", "seconds", "jobs done, against one core"],
        [[name, f"{seconds:.0f}", f"{one / seconds:.2f}×"] for name, seconds in runs.items()],
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
