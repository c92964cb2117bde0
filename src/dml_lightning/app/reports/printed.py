"""What the user reads when a run or a sweep starts and ends."""

import shlex
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from dml_lightning.messages import estimate, warn
from dml_lightning.store.destination import PRICER, Destination

Row = Mapping[str, Any]


def print_run(
    folder: Path, metrics: Row, notes: Row, destination: Destination, run_id: str | None
) -> None:
    """Print a finished run's errors, its notes and where its outputs are."""
    print(notes.get("table", ""), end="\n\n")
    _print_notes({"": notes})
    seconds = [
        f"{key[:-8]} {value:.1f} s" for key, value in metrics.items() if key[-8:] == "_seconds"
    ]
    files = {"pricer": PRICER, "plot": "fit.png", "values": "predictions.csv"}
    places = {"time": ", ".join(seconds)}
    places |= {
        label: short(folder / file) for label, file in files.items() if (folder / file).exists()
    }
    if run_id is not None:
        places["MLflow"] = f"runs:/{run_id}, {_dashboard(destination)}"
    _print_places(places)


def print_sweep(
    rows: Sequence[Row],
    swept: Sequence[str],
    goal: tuple[str, bool],
    notes: Mapping[str, Row],
    files: Sequence[Path],
    destination: Destination,
) -> None:
    """Print a sweep's table, its failures, notes and outputs.

    `goal` is the metric that marks the best row, and whether higher is better.
    """
    metric, highest = goal
    metric = metric if metric in rows[0] else "validation_rmse"  # as with the reference off
    errors = list(dict.fromkeys([*_errors(rows), *[metric] * (metric in rows[0])]))
    scored = [row for row in rows if row.get(metric) is not None]
    best = (max if highest else min)(scored, key=lambda row: row[metric], default=None)
    table = [
        [
            "*" if row is best else "",
            row["folder"],
            *("" if row[key] is None else str(row[key]) for key in swept),
            row["status"],
            *(_error(row, key) for key in errors),
        ]
        for row in rows
    ]
    print(tabulate(table, ["", "job", *swept, "status", *errors], disable_numparse=True))
    print(f"* {'highest' if highest else 'lowest'} {metric}\n" if best else "")
    failures: dict[str, list[str]] = {}
    for row in rows:
        if row["error"]:
            failures.setdefault(row["error"], []).append(row["folder"])
    for error, names in failures.items():
        print(f"{_jobs(names)}: {error}")
    _print_notes(notes, len(rows))
    labels = {"summary.csv": "summary", "summary.png": "plot"}
    places = {labels.get(file.name, file.stem): short(file) for file in files}
    if best:
        places["best"] = short(files[0].parent / best["folder"] / PRICER)
    _print_places(places | {"MLflow": _dashboard(destination)})


def sweep_start(jobs: int, finished: int, folder: Path) -> str:
    """Say what a sweep is about to do, and name the folder that resumes it."""
    reused = f", {finished} already finished" if finished else ""
    return f"{jobs} job{'s' * (jobs != 1)} in {short(folder)}{reused}"


def same_command(key: str, folder: Path) -> str:
    """Say how to take up the work in `folder`, in a form that can be pasted into a shell."""
    name = short(folder)
    if shlex.quote(name) != name or set(name) & set("=,"):
        name = '"{}"'.format(name.replace('"', '\\"').replace("${", "\\${"))
    return f"run the same command with {shlex.quote(f'{key}={name}')}"


def not_published(failure: str, key: str, folder: Path) -> str:
    """Say that MLflow lacks results that the disk has."""
    return (
        f"The results are on disk, but did not reach MLflow ({failure}). "
        f"To upload them with no new fit, {same_command(key, folder)}"
    )


def warn_about_cluster(folder: Path, destination: Destination) -> None:
    """Warn of what a sweep over several machines needs and seems to lack."""
    local = [
        Path(name).resolve() for name in (tempfile.gettempdir(), "/tmp", "/var/tmp", "/dev/shm")
    ]
    if any(folder.resolve().is_relative_to(root) for root in local):
        warn(
            f"{folder} is in a temporary folder, which other nodes seldom see. "
            "Put hydra.sweep.dir on a shared folder."
        )
    if destination.database is not None:
        warn(
            "The runs go to SQLite, whose locks are not safe on a cluster's network folders. "
            "Set tracking.uri to an MLflow server."
        )


def short(path: Path) -> str:
    """Return `path` from the current folder, if it is inside it."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _errors(rows: Sequence[Row]) -> list[str]:
    names = dict.fromkeys(key for row in rows for key in row if key.endswith("_rmse"))
    worst = ["price_max_error"] * ("price_max_error" in rows[0])
    return sorted([*names, *worst], key=lambda name: name == "validation_rmse")


def _error(row: Row, key: str) -> str:
    return "" if row.get(key) is None else estimate(row[key], row.get(f"{key}_stderr"))


def _jobs(names: Sequence[str]) -> str:
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return f"Job{'s' * (len(names) > 1)} {', '.join(names[:8])}{more}"


def _print_notes(notes: Mapping[str, Row], jobs: int = 1, limit: int = 6) -> None:
    """Print each sentence once, naming its jobs unless all said it."""
    for kind, show in (("contracts", print), ("notes", print), ("warnings", warn)):
        said: dict[str, list[str]] = {}
        for job, its in notes.items():
            contracts = [its["contract"]] if job and "contract" in its else []  # else in its table
            for sentence in contracts if kind == "contracts" else its.get(kind, []):
                said.setdefault(sentence, []).append(job)
        shown = list(said.items()) if jobs == 1 else list(said.items())[:limit]
        for sentence, names in shown:
            show(sentence if len(names) >= jobs else f"{_jobs(names)}: {sentence}")
        if len(said) > len(shown):
            show(f"{len(said) - len(shown)} more {kind} are in the jobs' notes.json.")


def _dashboard(destination: Destination) -> str:
    if destination.is_server:
        return f"at {destination}"
    default = destination.database == Path.cwd() / "mlflow.db"
    store = "" if default else " " + shlex.quote(f"tracking.uri={destination}")
    return f"see `dml-lightning dashboard{store}`"


def _print_places(places: Mapping[str, str]) -> None:
    for label, place in places.items():
        print(f"{label + ':':<9}{place}")
