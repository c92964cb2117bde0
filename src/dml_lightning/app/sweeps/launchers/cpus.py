"""`hydra/launcher=cpus`: worker processes on this machine, from joblib's loky."""

import gc
import os
import signal
import threading
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import joblib
from hydra.core.utils import JobReturn
from joblib.externals.loky import ProcessPoolExecutor
from tqdm import tqdm

from dml_lightning.app.sweeps.launchers.base import DIED, Launcher, Work, failed, whole_number
from dml_lightning.messages import reason

_THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class CpuLauncher(Launcher):
    """Runs `n_jobs` jobs at a time. Each worker is a pool of its own, so that it dies alone."""

    def __init__(self, n_jobs: int = -1) -> None:
        self.slots = joblib.cpu_count() if n_jobs == -1 else whole_number("n_jobs", n_jobs)
        self._idle: list[Any] = []

    def run(self, jobs: list[Work]) -> list[JobReturn]:
        threads = str(max(1, joblib.cpu_count() // min(self.slots, len(jobs))))
        # With a GPU in sight, every job would take the first one.
        environment = dict.fromkeys(_THREADS, threads) | {"CUDA_VISIBLE_DEVICES": ""}
        options = {"initializer": _prepare_worker, "initargs": (os.getpid(),), "env": environment}
        waiting, returns = jobs[::-1], {}
        busy: dict[Future[JobReturn], tuple[Any, int]] = {}
        try:
            while waiting or busy:
                while waiting and len(busy) < self.slots:
                    worker = self._idle.pop() if self._idle else ProcessPoolExecutor(1, **options)
                    job = waiting.pop()
                    busy[worker.submit(_run, job)] = worker, job.number
                for ended in wait(busy, return_when=FIRST_COMPLETED).done:
                    worker, number = busy.pop(ended)
                    if (error := ended.exception()) is None:
                        returns[number] = ended.result()
                        self._idle.append(worker)
                    else:
                        died = isinstance(error, BrokenProcessPool)
                        returns[number] = failed(DIED if died else reason(error))
                        worker.shutdown()
        finally:
            for worker, _ in busy.values():
                worker.shutdown(kill_workers=True)
        return [returns[job.number] for job in jobs]

    def close(self) -> None:
        while self._idle:
            self._idle.pop().shutdown(kill_workers=True)


def _run(job: Work) -> JobReturn:
    returned = job()
    # loky collects garbage after each job. Spare it the libraries' objects, which never die.
    gc.collect()
    gc.freeze()
    return returned


def _prepare_worker(driver: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the driver ends its workers
    tqdm.set_lock(threading.RLock())  # its own lock is a semaphore, which a killed worker leaks
    threading.Thread(target=_end_with, args=(driver,), daemon=True).start()


def _end_with(driver: int) -> None:
    """End this worker when the driver dies, even by kill -9."""
    while os.getppid() == driver or os.name != "posix":
        time.sleep(0.2)
    os._exit(1)
