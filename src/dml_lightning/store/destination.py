"""Find, create and open an MLflow store. MLflow itself is imported only to open one."""

import logging
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

from filelock import FileLock

from dml_lightning.errors import DmlError, InputError
from dml_lightning.messages import reason, redact
from dml_lightning.store import sqlite

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

MLFLOW_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # Wait 30 s for a busy server. MLflow's own limit is 4 minutes, or 7 s under Retry-After: 1.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "5",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER": "false",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
}
PROBE_SECONDS = 5.0
PRICER = "pricer.safetensors"
_NO_RUN = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")
_SQLITE = "sqlite:///"


@dataclass(frozen=True)
class Destination:
    """Where runs go. `str()` gives the URI without its credentials."""

    uri: str = field(repr=False)
    experiment: str = "dml_lightning"
    log_model: bool = False
    experiment_id: str | None = None  # of one that exists, in place of the name

    @classmethod
    def from_settings(cls, tracking: Mapping[str, Any] | None) -> "Destination":
        """Read the config's `tracking` node, and MLflow's variables for what it leaves null."""
        if not isinstance(tracking, Mapping):
            raise InputError("tracking is a group of settings, such as tracking.uri.")
        uri, name, number = absolute_uri(tracking.get("uri")), tracking.get("experiment"), None
        if name is None and not (name := os.environ.get("MLFLOW_EXPERIMENT_NAME")):
            name, number = cls.experiment, os.environ.get("MLFLOW_EXPERIMENT_ID") or None
        if not isinstance(name, str | int | float) or not 0 < len(str(name).strip()) <= 256:
            raise InputError("tracking.experiment must be a name of 1 to 256 characters.")
        if uri.startswith("databricks") and not (number or str(name).startswith("/")):
            raise InputError(f"Databricks needs a path: tracking.experiment=/Users/YOU/{name}")
        if not isinstance(log_model := tracking.get("log_model", False), bool):
            raise InputError(f"tracking.log_model must be true or false, not {log_model!r}.")
        return cls(uri, str(name), log_model, number)

    def __str__(self) -> str:
        return redact(self.uri)

    @property
    def is_server(self) -> bool:
        """Whether the store is a server or a plug-in's service, which keeps the files too."""
        return not re.match(r"(sqlite|postgresql|mysql|mssql)[+:]", self.uri)

    @property
    def database(self) -> Path | None:
        """The store's file, if it is SQLite."""
        path = unquote(self.uri.removeprefix(_SQLITE).partition("?")[0])
        return Path(path) if self.uri.startswith(_SQLITE) else None

    def check_reachable(self) -> None:
        """Refuse, within seconds, a server or a database that MLflow would retry for minutes."""
        if self.database or (self.is_server and not self.uri.startswith(("http:", "https:"))):
            return
        import requests
        from sqlalchemy import NullPool, create_engine

        def probe() -> None:
            try:
                if not self.is_server:
                    create_engine(self.uri, poolclass=NullPool).connect().close()
                elif "AirTunes" in requests.head(health, timeout=60).headers.get("Server", ""):
                    raise DmlError("macOS's AirPlay holds that port, so use another")
                problems.append("")
            except requests.exceptions.SSLError:  # it is up, and MLflow has its own certificates
                problems.append("")
            except Exception as error:  # from requests, SQLAlchemy or a database driver
                problems.append("no connection" if isinstance(error, OSError) else reason(error))

        health, problems = f"{self.uri.rstrip('/')}/health", [f"waited {PROBE_SECONDS:g} s"]
        thread = threading.Thread(target=probe, daemon=True)  # drivers share no timeout setting
        thread.start()
        thread.join(PROBE_SECONDS)
        if problem := problems[-1]:
            raise DmlError(
                f"The MLflow server at {self} does not answer ({problem}). Start it, or keep the "
                "runs in this folder with tracking.uri=sqlite:///mlflow.db"
            )

    def open(self) -> tuple["MlflowClient", str]:
        """Return a client and the experiment's id, creating the store and experiment if new."""
        if database := self.database:
            _check_writable(database.parent)
        # Processes that create a database or an experiment together would fail.
        with self.in_use(), FileLock(f"{database}.lock") if database else nullcontext():
            if database and not database.exists():
                sqlite.create(database)
            client = self.client()
            return client, self._experiment_id(client)

    def client(self) -> "MlflowClient":
        """Return a client of a store that exists, wherever its folder now is."""
        with self.in_use():
            from mlflow import MlflowClient

            if self.database and os.access(self.database, os.W_OK):
                sqlite.follow_move(self.database)
            return MlflowClient(self.uri)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """For a block, apply the defaults that the user has not set, and explain failures."""
        try:
            with ExitStack() as undo:
                for name in MLFLOW_DEFAULTS.keys() - os.environ.keys():
                    os.environ[name] = MLFLOW_DEFAULTS[name]
                    undo.callback(os.environ.pop, name, None)
                import mlflow  # noqa: F401  (it reads the telemetry switch, and sets its log level)

                for logger in map(logging.getLogger, ("mlflow", "urllib3")):
                    undo.callback(logger.setLevel, logger.level)
                    logger.setLevel(os.environ.get("MLFLOW_LOGGING_LEVEL", "ERROR").upper())
                yield
        except DmlError:
            raise
        except Exception as error:  # from MLflow, SQLAlchemy, a database driver or requests
            cause = "no plug-in for it is installed" if "StoreURI" in repr(error) else reason(error)
            check = "tracking.uri" + (" and MLFLOW_EXPERIMENT_ID" if self.experiment_id else "")
            message = f"Cannot use the MLflow store {self} ({cause}). Check {check}."
            raise DmlError(message) from None  # the error itself may spell out credentials

    def _experiment_id(self, client: "MlflowClient") -> str:
        found: Experiment | None
        if self.experiment_id:
            found = client.get_experiment(self.experiment_id)
        elif (found := client.get_experiment_by_name(self.experiment)) is None:
            folder = (self.database.parent if self.database else Path.cwd()) / sqlite.ARTIFACTS
            files = None if self.is_server else folder.as_uri()
            try:
                return client.create_experiment(self.experiment, files, sqlite.EXPERIMENT_TAGS)
            except Exception:  # another machine may have been faster
                if (found := client.get_experiment_by_name(self.experiment)) is None:
                    raise
        if found.lifecycle_stage != "active":
            fix = "Restore it, or set tracking.experiment to another name."
            raise InputError(f"The MLflow experiment '{found.name}' was deleted. {fix}")
        return str(found.experiment_id)


def _check_writable(folder: Path) -> None:
    """SQLite keeps a journal beside its file, so it needs the whole folder."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot keep the MLflow store in the folder {folder} ({error.strerror}). Run from "
            "another folder, or set tracking.uri."
        ) from None


def absolute_uri(uri: object = None) -> str:
    """Return `uri`, else MLFLOW_TRACKING_URI, else mlflow.db here, with any path made absolute."""
    text = str(uri or os.environ.get("MLFLOW_TRACKING_URI") or "mlflow.db").strip()
    if re.match(r"(?!file:|sqlite:)[a-z][\w+.-]+:/|arn:|databricks(-uc)?$", text):
        return text
    path, mark, options = text, "", ""
    if text.startswith(_SQLITE) and ":memory:" not in text:
        path, mark, options = text.removeprefix(_SQLITE).partition("?")
        path = unquote(path)
    elif text.startswith(("file:", "sqlite:")) or not text.endswith((".db", ".sqlite")):
        raise InputError(
            f"'{redact(text)}' is not an MLflow store. Set tracking.uri to a database, such as "
            "sqlite:///runs.db, or a server, such as http://localhost:5001."
        )
    path = Path(path).expanduser().absolute().as_posix()
    return _SQLITE + re.sub(r"\?|%(?=[0-9a-fA-F]{2})", lambda s: quote(s[0]), path) + mark + options


def download_pricer(uri: str, folder: Path) -> Path:
    """Return the pricer file of the run `runs:/<id>`, copied into `folder` if it is not local."""
    if not (found := re.fullmatch(rf"runs:/+([\w-]+)(?:/|/{re.escape(PRICER)})?", uri)):
        raise InputError(f"'{uri}' does not name a run. Write runs:/<id>.")
    run, mlflow = found[1], sys.modules.get("mlflow")
    chosen = mlflow.get_tracking_uri() if mlflow and mlflow.is_tracking_uri_set() else None
    store = Destination(absolute_uri(chosen))
    advice = "Set MLFLOW_TRACKING_URI to the store that holds the run."
    if store.database and not store.database.is_file():
        raise InputError(f"There is no MLflow store at {store.database}. {advice}")
    beside = store.database and store.database.with_name(sqlite.ARTIFACTS) / run / "artifacts"
    if beside and (beside / PRICER).exists():  # needs neither MLflow nor the right to write
        return beside / PRICER
    store.check_reachable()
    with store.in_use():
        client = store.client()
        try:
            if PRICER not in [file.path for file in client.list_artifacts(run)]:
                raise InputError(f"The run {run} has no pricer. Name a finished job's run.")
        except Exception as error:
            if getattr(error, "error_code", "") in _NO_RUN:
                raise InputError(f"There is no run {run} in {store}. {advice}") from None
            raise
        return Path(client.download_artifacts(run, PRICER, str(folder)))
