"""Serve MLflow's pages for a store, to this machine only."""

import os
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser

from dml_lightning.errors import DmlError, InputError
from dml_lightning.experiments.store import MLFLOW_DEFAULTS, Destination, absolute_uri

_LOOPBACK = "127.0.0.1"


def serve(uri: str | None = None, port: int | None = None) -> None:
    """Serve the store at `uri` until interrupted, and open a browser if run from a terminal."""
    store = Destination(absolute_uri(uri))
    if store.is_server:
        store.check_reachable()
        print(f"The runs are on an MLflow server. Open {store}")
        return
    if store.database and not store.database.is_file():
        raise InputError(
            f"There are no runs at {store.database}. Start the dashboard in the folder where you "
            "trained, or add tracking.uri=URI."
        )
    port = _free_port(port)
    environment = MLFLOW_DEFAULTS | dict(os.environ)
    environment["MLFLOW_BACKEND_STORE_URI"] = store.uri  # on a command line, `ps` would show it
    environment["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"  # with one worker: 0.5 GB, not 3
    command = [sys.executable, "-m", "mlflow", "server", "--workers=1"]
    command += [f"--host={_LOOPBACK}", f"--port={port}"]
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        try:
            while server.poll() is None and not _listening(port):
                time.sleep(0.2)
            if server.poll() is None:
                address = f"http://{_LOOPBACK}:{port}"
                print(f"MLflow shows {store} at {address} (Ctrl-C stops it)", flush=True)
                if sys.stdout.isatty():
                    webbrowser.open(address)
            server.wait()
        finally:
            server.terminate()
            server.wait()
        log.seek(0)
        last_line = log.read().strip().rpartition("\n")[2]
        raise DmlError(f"The MLflow server stopped: {last_line}")


def _free_port(wanted: int | None) -> int:
    if wanted is not None and not 0 < wanted < 65536:
        raise InputError(f"--port must be from 1 to 65535, not {wanted}.")
    for port in range(5000, 5100) if wanted is None else [wanted]:
        try:
            socket.create_server((_LOOPBACK, port)).close()
        except OSError:
            continue
        return port
    raise InputError(f"Port {port} is not free. Choose another with --port.")


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_LOOPBACK, port)) == 0
