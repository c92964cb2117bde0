"""What the user reads when a run or a sweep starts and ends."""

import shlex
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from dml_lightning.app.reports import sweep_table
from dml_lightning.app.reports.comparison import SweepResults
from dml_lightning.messages import warn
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
    results: SweepResults,
    advice: str | None,
    notes: Mapping[str, Row],
    files: Sequence[Path],
    destination: Destination,
) -> None:
    """Print a sweep's table and what it shows, then its failures, notes and outputs."""
    table = sweep_table.columns(results)
    rows = list(zip(*(column.cells for column in table), strict=True))
    print(tabulate(rows, [column.heading for column in table], disable_numparse=True))
    verdicts = [*sweep_table.verdicts(results), *filter(None, [advice])]
    print("\n".join([*verdicts, *sweep_table.legend(results, table), ""]))
    failures: dict[str, list[str]] = {}
    for job in results.jobs:
        if job.error:
            failures.setdefault(job.error, []).append(job.folder)
    for error, names in failures.items():
        print(f"{_jobs(names)}: {error}")

    leading = results.leading_job()
    first = [leading.folder] if leading else []  # or its notes might be among those left out
    _print_notes(
        {job: _not_on_reference(notes[job]) for job in (*first, *notes)}, len(results.jobs)
    )
    places: dict[str, str] = {}
    for file in files:
        label = "plot" if file.name in ("summary.png", "summary.pdf") else file.stem
        places[label] = f"{places[label]}, {file.suffix}" if label in places else short(file)
    contests = results.contests
    if files and leading and len(contests) == 1 and contests[0].settings == results.scored:
        unproven = "highest" if results.highest else "lowest"
        label = unproven if contests[0].ranking.tied else "best"
        places[label] = short(files[0].parent / leading.folder / PRICER)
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


def _not_on_reference(notes: Row) -> Row:
    """A job's notes but that on its own reference, for which the sweep's stands."""
    own = notes.get("reference")
    kept = {k: [text for text in notes.get(k, []) if text != own] for k in ("notes", "warnings")}
    return {**notes, **kept}


def _in_order(name: str) -> tuple[int, str]:
    return len(name), name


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
            show(
                sentence
                if len(names) >= jobs
                else f"{_jobs(sorted(names, key=_in_order))}: {sentence}"
            )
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
