"""Stores that are busy, down or foreign, played by mocks on loopback."""

import json
import logging
import os
import socket
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
import sqlalchemy
from urllib3.util import retry

from dml_lightning import Pricer
from dml_lightning.app.tracking.tracker import Tracker
from dml_lightning.errors import DmlError, InputError
from dml_lightning.store import destination
from dml_lightning.store.destination import MLFLOW_DEFAULTS, Destination, absolute_uri
from tests.commands.support import QUICK, cli, client, free_port

pytestmark = pytest.mark.usefixtures("empty_folder")
EXPERIMENT = {"experiment": {"experiment_id": "1", "lifecycle_stage": "active"}}


@pytest.fixture(autouse=True)
def nothing_set(monkeypatch):
    for name in (*MLFLOW_DEFAULTS, "MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"):
        monkeypatch.delenv(name, raising=False)


@contextmanager
def mock_server(status, name="mock"):
    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(status())
            self.send_header("Retry-After", "1")
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(json.dumps(EXPERIMENT).encode())

        do_GET = do_HEAD = do_POST = answer

        def version_string(self):
            return name

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize(("code", "seconds"), [(429, 5), (503, 25), (503, 600)])
def test_a_busy_server_is_given_half_a_minute(code, seconds, monkeypatch):
    waits, busy_until = [], 0
    monkeypatch.setattr(retry, "time", SimpleNamespace(sleep=waits.append))
    with mock_server(lambda: code if sum(waits) < busy_until else 200) as uri:
        tracker = Tracker(Destination(uri))
        busy_until = seconds
        tracker.follow("abc")
    assert min(seconds, 30) <= sum(waits) < 40
    assert (tracker.failure is None) == (seconds < 30)


def test_a_server_that_dies_is_not_waited_for(monkeypatch):
    waits = []
    monkeypatch.setattr(retry, "time", SimpleNamespace(sleep=waits.append))
    with mock_server(lambda: 200) as uri:
        tracker = Tracker(Destination(uri))
    tracker.follow("abc")
    assert "does not answer" in tracker.failure and not waits


def test_airplay_is_not_taken_for_mlflow():
    with mock_server(lambda: 403, "AirTunes/760.20.1") as uri:
        result = cli(*QUICK, f"tracking.uri={uri}")
    assert result.status == 1 and "AirPlay holds that port" in result.err


@pytest.mark.parametrize("problem", ["no connection", "waited"])
def test_a_database_that_is_down_or_silent_is_tried_once(problem, monkeypatch, empty_folder):
    attempts = []

    def driver():
        attempts.append(port)
        with socket.create_connection(("127.0.0.1", port)) as connection:
            connection.recv(1)

    create = sqlalchemy.create_engine
    monkeypatch.setattr(
        sqlalchemy, "create_engine", lambda _, **more: create("sqlite://", creator=driver, **more)
    )
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = free_port()
        if problem == "waited":
            port = silent.getsockname()[1]
            monkeypatch.setattr(destination, "PROBE_SECONDS", 1)
        result = cli(*QUICK, f"tracking.uri='postgresql://ann:secret@127.0.0.1:{port}/runs'")
    assert result.status == 1 and f"does not answer ({problem}" in result.err
    assert attempts == [port] and "secret" not in result.err
    assert not list(empty_folder.iterdir())


def test_nothing_is_left_in_the_callers_environment(workspace, monkeypatch):
    client()
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "77")

    def settings():
        return dict(os.environ), [logging.getLogger(name).level for name in ("mlflow", "urllib3")]

    before = settings()
    with pytest.raises(InputError, match="no run abc"):
        Pricer.load("runs:/abc")
    tracker = Tracker(Destination(absolute_uri()))
    tracker.open_sweep("sweep", [])
    assert os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] == "77"
    tracker.close_sweep("FINISHED", [])
    assert settings() == before and not MLFLOW_DEFAULTS.keys() <= os.environ.keys()


def test_the_experiment_is_the_setting_then_mlflows_name_then_its_id(workspace, monkeypatch):
    def opened(name=None):
        store, experiment = Destination.from_settings({"experiment": name}).open()
        return store.get_experiment(experiment).name

    assert opened() == "dml_lightning"
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "99")
    with pytest.raises(DmlError, match="MLFLOW_EXPERIMENT_ID"):
        opened()
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", client().create_experiment("by id"))
    assert opened() == "by id"
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "by name")
    assert (opened(), opened("typed")) == ("by name", "typed")


@pytest.mark.parametrize(
    "uri",
    [
        "arn:aws:sagemaker:eu-west-1:000000000000:mlflow-tracking-server/runs",
        "azureml://example.invalid/mlflow/v1.0/workspaces/runs",
        "databricks",
        "databricks://profile",
        "my-plugin:/runs.db",
    ],
)
def test_a_plug_ins_uri_is_passed_on_as_a_service_that_keeps_its_own_files(uri):
    store = Destination.from_settings({"uri": uri, "experiment": "/Users/ann/runs"})
    assert (store.uri, store.is_server, store.database) == (uri, True, None)


def test_a_missing_plug_in_is_named():
    with pytest.raises(DmlError, match="no plug-in for it is installed"):
        Destination("my-plugin:/runs").open()


def test_databricks_asks_for_a_path_as_the_experiment():
    with pytest.raises(InputError, match=r"tracking\.experiment=/Users/YOU/dml_lightning"):
        Destination.from_settings({"uri": "databricks", "experiment": None})
