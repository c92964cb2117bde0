"""Jobs done on two cores against one, by `hydra/launcher=cpus` on a long grid.

Run it on an idle Linux machine: `python -m benchmarks.launcher [JOBS]`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

JOB = ("product=digital", "recipe=paper", "replications=30", "trainer.accelerator=cpu")


def sweep_seconds(jobs: int, cores: list[int], *launcher: str) -> float:
    """Time a whole command, with its imports and its MLflow store, on the given cores."""
    command = [sys.executable, "-m", "dml_lightning", "-m", f"seed=range({jobs})", *JOB, *launcher]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run(
            [*command, f"tracking.uri={Path(folder, 'mlflow.db')}"],
            cwd=folder,
            preexec_fn=lambda: os.sched_setaffinity(0, cores),
            capture_output=True,
            check=True,
        )
        return time.perf_counter() - start


def main(jobs: int = 48) -> None:
    """Print the jobs a minute of a serial sweep on one core, and of a parallel one on two."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("This benchmark needs two cores.")
    one = sweep_seconds(jobs, cores[:1])
    two = sweep_seconds(jobs, cores[:2], "hydra/launcher=cpus")
    print(f"{jobs} jobs of {' '.join(JOB)}")
    for name, seconds in (("one core, serial", one), ("two cores, cpus", two)):
        print(f"{name:<18}{seconds:7.1f} s{60 * jobs / seconds:7.1f} jobs a minute")
    print(f"two cores do {one / two:.2f} times the jobs")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
