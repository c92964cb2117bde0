"""What is on disk: the state of a job and of a sweep. Everything else is rebuilt from it."""

import csv
import json
import os
import socket
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from importlib import metadata
from itertools import chain, count
from pathlib import Path
from typing import Any, Literal, get_args

from filelock import FileLock, Timeout

from dml_lightning.errors import InputError
from dml_lightning.files import write_text

FORMAT = 3
_RELEASES = {1: "0.1.0", 2: "0.2.0"}  # by the formats that record no version
PRICER = "pricer.safetensors"
METRICS = "metrics.json"  # a job writes it last
REPLICATIONS = "replications.csv"
_TABLES = ("predictions.csv", "losses.csv", "rounds.csv", REPLICATIONS)
RESULTS = (METRICS, PRICER, "fit.png", "notes.json", *_TABLES)
TEST_POINTS = "test_points.safetensors"  # of a sweep's job with a Monte Carlo reference
TRACEBACK = "traceback.txt"

Status = Literal["queued", "running", "finished", "failed", "interrupted"]


@dataclass(frozen=True)
class State:
    """A job's job.json. Times are in milliseconds since 1970, as in MLflow."""

    fingerprint: str
    status: Status = "queued"
    error: str = ""
    started: int | None = None
    ended: int | None = None
    host: str | None = None
    offered_gpus: str | None = None  #: those that the launcher showed it
    device: str | None = None  #: the one that it ran on
    gpus: str | None = None  #: `offered_gpus`, if it ran on one
    number: int | None = None  #: its place in its sweep
    version: str | None = None  #: of the package that ran it
    format: int = FORMAT

    @property
    def in_sweep(self) -> bool:
        """Whether it is one of a sweep's jobs."""
        return self.number is not None


@dataclass(frozen=True)
class JobFolder:
    """The folder of one job."""

    path: Path

    def state(self) -> State | None:
        """Return the job's state, or None if the folder holds no job."""
        saved = _read(self.path / "job.json", "fingerprint")
        if saved is None:
            return None
        known = {field.name for field in fields(State)}
        if saved.keys() - known or saved.get("status") not in get_args(Status):
            raise _damaged(self.path / "job.json")
        complete = (self.path / METRICS).exists() and (self.path / PRICER).exists()
        if complete and saved["status"] != "finished":  # killed just after its last file
            written = (self.path / METRICS).stat().st_mtime
            saved |= {"status": "finished", "error": "", "ended": int(1000 * written)}
        elif not complete and saved["status"] == "finished":
            saved |= {"status": "failed", "error": "Its results were deleted."}
        saved.setdefault("version", _RELEASES.get(saved["format"]))
        return State(**saved)

    @property
    def status(self) -> Status | None:
        """The job's status, or None if the folder holds no job."""
        state = self.state()
        return None if state is None else state.status

    def queue(self, fingerprint: str, number: int | None = None) -> None:
        """Record that the job with this `fingerprint` is about to be launched."""
        _write(self.path / "job.json", vars(State(fingerprint, number=number)))

    def start(self) -> None:
        """Record that this process runs the job, and clear what a broken attempt left."""
        earlier = (self.path / name for name in (*RESULTS, TEST_POINTS, TRACEBACK))
        for file in [*earlier, *self._scratch()]:
            file.unlink(missing_ok=True)
        gpus, host = os.environ.get("CUDA_VISIBLE_DEVICES"), socket.gethostname()
        place = {"host": host, "offered_gpus": gpus, "version": metadata.version("dml-lightning")}
        self._update(status="running", error="", started=_now(), ended=None, **place)

    def end(self, status: Status, error: str = "", device: str | None = None) -> None:
        """Record how the job ended."""
        gpus = os.environ.get("CUDA_VISIBLE_DEVICES") if "cuda" in str(device) else None
        self._update(status=status, error=error, ended=_now(), device=device, gpus=gpus)

    def abandon(self, status: Status, error: str) -> None:
        """Record an end for a job that has not recorded its own."""
        if self.status in ("queued", "running"):
            self.end(status, error)

    def set_results_aside(self) -> None:
        """Move an earlier run's files into the first free previous-N folder."""
        if (self.path / METRICS).exists() or (self.path / PRICER).exists():
            number = 1
            while (aside := self.path / f"previous-{number}").exists():
                number += 1
            aside.mkdir()
            for name in (*RESULTS, TEST_POINTS, "job.json", ".hydra"):
                if (self.path / name).exists():
                    (self.path / name).replace(aside / name)

    def metrics(self) -> dict[str, float]:
        """Return a finished job's metrics."""
        return dict(_load(self.path / METRICS))

    def write_metrics(self, metrics: Mapping[str, float]) -> None:
        """Write metrics.json, which marks the job as finished."""
        write_text(self.path / METRICS, json.dumps(metrics, indent=2) + "\n")

    def replications(self) -> dict[str, list[float]]:
        """Return each replication's seed and errors. A job of an earlier release kept none."""
        if not (file := self.path / REPLICATIONS).exists():
            return {}
        try:
            rows = list(csv.DictReader(file.read_text(encoding="utf-8-sig").splitlines()))
            return {name: [float(row[name] or "nan") for row in rows] for name in rows[0]}
        except (ValueError, IndexError, TypeError):
            raise _damaged(file) from None

    def write_replications(self, columns: Mapping[str, Sequence[float]]) -> None:
        """Write a row for each replication."""
        from dml_lightning.tables import write_table

        seeds = [int(seed) for seed in columns["seed"]]
        write_table(self.path / REPLICATIONS, {**columns, "seed": seeds})

    def outcome(self) -> tuple[dict[str, float], str | None]:
        """Return the job's metrics if it has finished, and else why it has not."""
        if (state := self.state()) is None:
            return {}, "Its folder was deleted."
        return (self.metrics(), None) if state.status == "finished" else ({}, state.error)

    def notes(self) -> dict[str, Any]:
        """Return what a finished job has to say about its labels."""
        file = self.path / "notes.json"
        return _load(file) if file.exists() else {}

    def _scratch(self) -> list[Path]:
        return list(self.path.glob(f".{'[0-9a-f]' * 32}.tmp*"))

    def _update(self, **changes: object) -> None:
        file = self.path / "job.json"
        _write(file, (_read(file, "fingerprint") or {}) | changes)


class OutputFolder:
    """The folder of a run or a sweep, which one command at a time may hold."""

    def __init__(self, path: Path, file: str, key: str = "hydra.sweep.dir") -> None:
        self.path = Path(os.path.abspath(path.expanduser()))  # noqa: PTH100 (links stay, as in Hydra)
        self._file, self._key = self.path / file, key
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{key} must name a folder, and {self.path} is a file.")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Hold the folder, or refuse. The lock ends with the process, however that ends."""
        lock = FileLock(self.path / ".command.lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()  # an earlier run may have left the lock
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another command is working in {self.path}. Wait for it, or name another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder {self.path} ({error.strerror}). "
                f"Set {self._key} to another."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def identity(self, renew: bool = False) -> str:
        """Return the random name by which MLflow and Slurm know this folder's work."""
        saved = _read(self._file, "id")
        if saved is None or renew:
            saved = {"id": uuid.uuid4().hex}
            _write(self._file, saved)
        return str(saved["id"])

    def jobs(self, depth: int = 1) -> list[JobFolder]:
        """The jobs that lie `depth` folders down."""
        return [
            JobFolder(file.parent) for file in sorted(self.path.glob("*/" * depth + "job.json"))
        ]

    def name(self, job: JobFolder) -> str:
        """A job's folder, from this one."""
        return job.path.relative_to(self.path).as_posix()

    def assign(self, wanted: dict[str, str]) -> dict[str, JobFolder]:
        """Give each fingerprint the subfolder that holds it, or a free one like that `wanted`."""
        folders: dict[str, JobFolder] = {}
        for depth in {len(Path(name).parts) for name in wanted.values()} - {0}:
            folders |= {
                state.fingerprint: job for job in self.jobs(depth) if (state := job.state())
            }
        last = max((int(p.name) for p in self.path.iterdir() if p.name.isdecimal()), default=-1)
        for fingerprint, name in wanted.items():
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(f"hydra.sweep.subdir must lie inside the sweep, unlike {name}.")
            if fingerprint not in folders:
                others = (
                    map(str, count(last + 1))
                    if name.isdecimal()
                    else (f"{name}_{n}" for n in count(1))
                )
                free = next(n for n in chain([name], others) if not (self.path / n).exists())
                last = max(last, int(free) if free.isdecimal() else -1)
                folders[fingerprint] = JobFolder(self.path / free)
                folders[fingerprint].queue(fingerprint)
        return folders


def _now() -> int:
    return time.time_ns() // 1_000_000


def _write(file: Path, content: dict[str, Any]) -> None:
    write_text(file, json.dumps({"format": FORMAT, **content}, indent=2) + "\n")


def _read(file: Path, required: str) -> dict[str, Any] | None:
    if not file.exists():
        return None
    content = _load(file)
    version = content.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{file} has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade dml-lightning, or name another folder."
        )
    if version not in (*_RELEASES, FORMAT) or required not in content:
        raise _damaged(file)
    return content


def _load(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_text(encoding="utf-8"))
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise _damaged(file)
    return content


def _damaged(file: Path) -> InputError:
    return InputError(f"{file} is damaged or not ours. Delete it, or name another folder.")
