"""What the dashboard opens on, and what a sweep's own run shows."""

import csv
import json
import re
import socket
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dml_lightning.app.tracking import dashboard
from dml_lightning.app.tracking.tracker import Tracker, _markdown, _name
from dml_lightning.store.destination import Destination, absolute_uri
from tests.commands.support import QUICK, SWEEP, client, runs, succeed
from tests.released.archive import unpack

pytestmark = pytest.mark.usefixtures("empty_folder")
ERRORS = [f"metrics.`{name}_rmse`" for name in ("price", "delta", "gamma")]


def opening_view():
    """The columns and the runs that MLflow would show."""
    page = dashboard.opening_page(Destination(absolute_uri()))
    experiment, key = re.fullmatch(r"/#/experiments/(\d+)/runs\?.*ShareKey=(\w+)", page).groups()
    view = json.loads(client().get_experiment(experiment).tags[f"mlflow.sharedViewState.{key}"])
    return view["selectedColumns"], client().search_runs([experiment], view["searchFilter"])


def test_the_latest_sweep_is_shown_with_its_swept_keys_and_errors():
    unpack(".")
    columns, shown = opening_view()
    assert columns == ["params.`product`", *ERRORS]
    assert sorted(run.data.params["product"] for run in shown) == ["barrier", "digital"]

    later = ("lambda=1,2", "product/payoff=put", "tracking.experiment=later")
    succeed(*QUICK, "-m", "hydra.sweep.dir=later", *later)
    columns, shown = opening_view()
    assert columns[:3] == ["params.`lambda`", *ERRORS[:2]]
    assert sorted(float(run.data.params["lambda"]) for run in shown) == [1, 2]


def test_with_no_sweep_the_latest_runs_are_shown(workspace):
    assert dashboard.opening_page(Destination(absolute_uri())) == "/"
    succeed(*QUICK)
    columns, shown = opening_view()
    assert {"params.`samples`", ERRORS[0]} <= set(columns) and len(shown) == 1


def test_a_sweeps_run_shows_its_summary_and_a_job_all_its_notes(workspace):
    succeed(*QUICK, *SWEEP, "lambda=1,2")
    parent, job, _ = runs()
    header, _, first, _ = parent.data.tags["mlflow.note.content"].splitlines()
    row = dict(zip(header.split(), first.split(), strict=True))
    assert (row["lambda"], row["status"]) == ("1", "finished")
    assert float(row["price_rmse"]) == pytest.approx(job.data.metrics["price_rmse"], rel=5e-3)
    notes = json.loads(Path("sweep/0/notes.json").read_text())
    assert {key for key, value in notes.items() if value} <= job.data.tags.keys()


def test_a_long_summary_is_cut_at_a_row_and_says_so(workspace):
    with Path("summary.csv").open("w", newline="") as file:
        rows = [[seed, "finished", 0.5] for seed in range(2000)]
        csv.writer(file).writerows([["seed", "status", "price_rmse"], *rows])
    tracker = Tracker(Destination(absolute_uri()))
    tracker.open_sweep("long", [])
    tracker.close_sweep("FINISHED", [Path("summary.csv")])
    text = runs()[0].data.tags["mlflow.note.content"]
    rest = re.search(r"0\.5\n\n(\d+) more rows are in summary.csv", text)
    assert text.count("finished") + int(rest[1]) == 2000


@given(st.text(st.sampled_from("a1 .|*`<>[]()#&\r\né")))
def test_a_cell_stays_text_inside_the_block_of_code(tmp_path_factory, cell):
    summary = tmp_path_factory.getbasetemp() / "cell.csv"
    with summary.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["path", "status", "price_rmse"], [cell, "failed", ""]])
    lines = _markdown(summary).splitlines()
    assert len(lines) == 3 and all(line.startswith("    ") for line in lines)
    assert lines[2].split() == [*cell.split(), "failed"]


def test_a_key_is_spelled_as_mlflow_allows():
    assert _name("hashes./data/../my labels (1).csv") == "hashes._data_.._my labels _1_.csv"


def test_a_port_that_answers_is_taken_even_where_it_can_be_bound(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as airplay:
        monkeypatch.setattr(socket, "create_server", lambda _: socket.socket())  # as on macOS
        with pytest.raises(ValueError, match="is not free"):
            dashboard._free_port(airplay.getsockname()[1])
