"""Serve MLflow's pages for a store, to this machine only."""

import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import webbrowser
from contextlib import suppress

from dml_lightning.app.tracking.tracker import ERRORS, PARENT
from dml_lightning.errors import DmlError, InputError
from dml_lightning.store.destination import MLFLOW_DEFAULTS, Destination, absolute_uri

_LOOPBACK = "127.0.0.1"


def serve(uri: str | None = None, port: int | None = None) -> None:
    """Serve the store at `uri` until interrupted, and open a browser if run from a terminal."""
    store = Destination(absolute_uri(uri))
    if store.database and not store.database.is_file():
        fix = "Start the dashboard in the folder where you trained, or add tracking.uri=URI."
        raise InputError(f"There are no runs at {store.database}. {fix}")
    store.check_reachable()
    if store.is_server:
        page = opening_page(store) if store.uri.startswith("http") else ""
        print(f"The runs are on an MLflow server. Open {str(store).rstrip('/')}{page}")
        return
    port = _free_port(port)
    address = f"http://{_LOOPBACK}:{port}{opening_page(store)}"
    environment = MLFLOW_DEFAULTS | dict(os.environ)
    environment["MLFLOW_BACKEND_STORE_URI"] = store.uri  # on a command line, `ps` would show it
    environment["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"  # with one worker: 0.5 GB, not 3
    command = [sys.executable, "-m", "mlflow", "server", "--workers=1"]
    command += [f"--host={_LOOPBACK}", f"--port={port}"]
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        try:
            while server.poll() is None and not _listens(port):
                time.sleep(0.2)
            if server.poll() is None:
                print(f"MLflow shows {store} until Ctrl-C, at\n{address}", flush=True)
                if sys.stdout.isatty():
                    webbrowser.open(address)
            server.wait()
        finally:
            server.terminate()
            server.wait()
        log.seek(0)
        last_line = log.read().strip().rpartition("\n")[2]
        raise DmlError(f"The MLflow server stopped: {last_line}")


def opening_page(store: Destination) -> str:
    """Save a view of the latest sweep's jobs, else of the latest runs, and return its page."""
    with store.in_use():
        client = store.client()
        ids = [experiment.experiment_id for experiment in client.search_experiments()]
        jobs = client.search_runs(ids, f"tags.`{PARENT}` != ''", max_results=1)
        if not (latest := jobs or client.search_runs(ids, max_results=1)):
            return "/"
        experiment = latest[0].info.experiment_id
        condition = f"tags.`{PARENT}` = '{jobs[0].data.tags[PARENT]}'" if jobs else ""
        order = ["metrics.price_rmse"] if jobs else None
        runs = client.search_runs([experiment], condition, max_results=100, order_by=order)
        # Runs with no tag, such as those of 0.1.0, have the keys in their names.
        words = " ".join(run.data.tags.get("dml.swept", run.info.run_name) for run in runs)
        known = {key for run in runs for key in run.data.params}
        keys = [key for key in dict.fromkeys(re.findall(r"([\w./@-]+)=", words)) if key in known]
        errors = [key for key in ERRORS if any(key in run.data.metrics for run in runs)]
        # A narrow column would cut the exponent off 1.2345678e-7.
        tiny = any(run.data.metrics.get(key, 1) < 1e-6 for run in runs for key in errors)
        widths = {f"params.`{key}`": 30 + 7 * len(key) for key in keys}
        widths |= {f"metrics.`{key}`": 190 if tiny else 35 + 7 * len(key) for key in errors}
        view: dict[str, object] = {"searchFilter": condition, "runsHiddenMode": "SHOW_ALL"}
        view |= {"selectedColumns": [*widths], "columnOrder": [*widths], "columnWidths": widths}
        if jobs:  # in any order but by date, jobs are not folded under their parent
            view |= {"orderByKey": "metrics.`price_rmse`", "orderByAsc": True}
        page = f"/#/experiments/{experiment}/runs?workflowType=machine_learning"
        with suppress(Exception):  # as the Share button does, unless we may only read
            client.set_experiment_tag(experiment, "mlflow.sharedViewState.latest", json.dumps(view))
            page += "&viewStateShareKey=latest"
        return page


def _free_port(wanted: int | None) -> int:
    if wanted is not None and not 0 < wanted < 65536:
        raise InputError(f"--port must be from 1 to 65535, not {wanted}.")
    for port in range(5000, 5100) if wanted is None else [wanted]:
        if not _listens(port):  # macOS lets us bind 5000 on loopback although AirPlay holds it
            with suppress(OSError), socket.create_server((_LOOPBACK, port)):
                return port
    raise InputError(f"Port {port} is not free. Choose another with --port.")


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_LOOPBACK, port)) == 0
